"""Running a trace's operations again, with the functions inside them rewritten on the way."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxcg._core import _unstable

# (an inner function's trace, its arguments) -> its outputs
Run = Callable[[Any, list[Any]], list[Any]]


def bind(equation: Any, operands: list[Any]) -> list[Any]:
    primitive = equation.primitive
    with _unstable.written_at(equation.source_info.traceback), equation.ctx.manager:
        output = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return output if primitive.multiple_results else [output]


def is_control_flow(equation: Any) -> bool:
    name = equation.primitive.name
    return name in ("scan", "while") or (name == "cond" and equation.params.get("branches_platforms") is None)


def _while(params: dict[str, Any], values: list[Any], run: Run) -> list[Any]:
    a, b = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    goes_on = lambda carry: run(params["cond_jaxpr"], values[:a] + carry)[0]
    body = lambda carry: run(params["body_jaxpr"], values[a:b] + carry)
    if not params["cond_jaxpr"].out_avals[0].shape:
        return lax.while_loop(goes_on, body, values[b:])

    # A loop under `vmap` has a condition for each lane, and finished lanes keep their values.
    def in_lanes(carry: list[Any]) -> list[Any]:
        going = goes_on(carry)
        pairs = zip(body(carry), carry, strict=True)
        return [lax.select(lax.broadcast_in_dim(going, old.shape, range(going.ndim)), new, old) for new, old in pairs]

    return lax.while_loop(lambda carry: goes_on(carry).any(), in_lanes, values[b:])


def _scan(params: dict[str, Any], values: list[Any], run: Run) -> list[Any]:
    shared, carried = _unstable.scan_counts(params)

    def body(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        output = run(params["jaxpr"], values[:shared] + carry + row)
        return output[:carried], output[carried:]

    options = {key: params[key] for key in ("length", "reverse", "unroll")}
    carry, rows = lax.scan(body, values[shared : shared + carried], values[shared + carried :], **options)
    return carry + rows


def _checkpoint(params: dict[str, Any], values: list[Any], run: Run) -> list[Any]:
    if params["differentiated"] and params["prevent_cse"]:
        values = lax.optimization_barrier(values)
    inner = lambda values: run(params["jaxpr"], values)
    return jax.checkpoint(inner, prevent_cse=bool(params["prevent_cse"]), policy=params["policy"])(values)


def _linear_solve(params: dict[str, Any], values: list[Any], run: Run) -> list[Any]:
    counts = params["const_lengths"]
    first = counts.matvec + counts.vecmat
    return run(params["jaxprs"].solve, values[first : first + counts.solve] + values[sum(counts) :])


def _lane_by_lane(params: dict[str, Any], values: list[Any], run: Run) -> list[Any]:
    # Tracing it first turns the values that `run` closes over into arguments.
    closed = jax.make_jaxpr(lambda values: run(params["call"], values))(values)
    jaxpr = _unstable.without_consts(closed)
    return jax.custom_batching.sequential_vmap(lambda a, b: jax.core.eval_jaxpr(jaxpr, a, *b))(closed.consts, values)


_call = lambda name: lambda params, values, run: run(params[name], values)
_KEEPING: dict[str, Callable[..., list[Any]]] = {
    "while": _while,
    "scan": _scan,
    "cond": lambda params, values, run: lax.switch(
        values[0], [lambda branch=branch: run(branch, values[1:]) for branch in params["branches"]]
    ),
    "remat2": _checkpoint,
    "jit": _call("jaxpr"),
}
# These compute the same values, but lose the operation's own rules for derivatives and for `vmap`.
LOSING_RULES: dict[str, Callable[..., list[Any]]] = {
    "custom_jvp_call": _call("call_jaxpr"),
    "custom_vjp_call": _call("call_jaxpr"),
    "custom_linear_solve": _linear_solve,
    "custom_vmap_call": _lane_by_lane,
}


def bind_inside(equation: Any, operands: list[Any], run: Run) -> list[Any]:
    """As `bind`, with `run` for each function inside the operation."""
    return (_KEEPING | LOSING_RULES)[equation.primitive.name](equation.params, operands, run)
