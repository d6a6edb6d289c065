"""Run array code on `Blocks` and `Paired` vectors, which `jax.numpy` does not accept.

The code is traced on plain arrays, and each operation on a vector is redone as the sum, multiple, choice or inner
product that it stands for. So `jnp.linalg.norm(g)` is preconditioned, and `jnp.where` gathers nothing.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._core._unstable import is_literal
from jaxcg._core._vectors import Blocks, Paired, Vector, dot, dtype_of, size, zeros_like


class NotVectorAlgebra(Exception):
    """An operation depends on a vector's entries, not only on its place in an inner-product space."""


class _Filled(NamedTuple):
    """An array as long as the vectors, with one value throughout."""

    value: Any


class _Product(NamedTuple):
    """Two vectors multiplied entry by entry, which has a meaning only once it is summed."""

    a: Vector
    b: Vector


def is_vector(node: Any) -> bool:
    return isinstance(node, Blocks | Paired)


def _is_zero(value: Any) -> bool:
    return isinstance(value, _Filled) and not isinstance(value.value, jax.core.Tracer) and bool(value.value == 0)


def replay(function: Callable[..., Any], g: Vector, *rest: Any) -> Any:
    """`function(g, *rest)`, where `rest` are pytrees that may hold vectors like `g`."""
    inputs, structure = jax.tree.flatten((g, *rest), is_vector)
    flat = jax.ShapeDtypeStruct((size(g),), dtype_of(g))
    plain = jax.tree.unflatten(structure, [flat if is_vector(leaf) else leaf for leaf in inputs])
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*plain)
    outputs = [_settle(value, g, "an entry-wise operation") for value in _run(program, inputs, g)]
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _settle(value: Any, g: Vector, operation: str) -> Any:
    """`value` as a vector or an ordinary array."""
    if _is_zero(value):
        return zeros_like(g)
    if isinstance(value, _Filled | _Product):
        raise NotVectorAlgebra(operation)
    return value


def _run(program: Any, inputs: Sequence[Any], g: Vector) -> list[Any]:
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if is_literal(v) else values[v] for v in variables]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, _apply(equation, read(equation.invars), g), strict=True))
    return read(jaxpr.outvars)


def _apply(equation: Any, operands: list[Any], g: Vector) -> Sequence[Any]:
    primitive, params, name = equation.primitive, equation.params, equation.primitive.name
    if name == "jit":
        return _run(params["jaxpr"], operands, g)
    if name == "custom_jvp_call":
        return _run(params["call_jaxpr"], operands, g)
    if name == "cond":
        branches = [_run(branch, operands[1:], g) for branch in params["branches"]]
        return [_choose(operands[0], cases, g) for cases in zip(*branches, strict=True)]
    if any(isinstance(v, Blocks | Paired | _Filled | _Product) for v in operands):
        return [_apply_to_vectors(name, params, operands, g)]
    if name == "broadcast_in_dim" and params["shape"] == (size(g),) and jnp.shape(operands[0]) == ():
        return [_Filled(operands[0])]
    if name == "convert_element_type" and not isinstance(operands[0], jax.Array):
        return [params["new_dtype"].type(operands[0])]  # A constant stays one, so that a zero is recognised.
    output = primitive.bind(*operands, **params)
    return output if primitive.multiple_results else [output]


def _choose(which: Any, cases: Sequence[Any], g: Vector) -> Any:
    cases = [_settle(case, g, "an entry-wise choice") for case in cases]
    if jnp.shape(which) != () or len(set(map(is_vector, cases))) > 1:
        raise NotVectorAlgebra("an entry-wise choice")
    return jax.tree.map(lambda *blocks: jax.lax.select_n(which, *blocks), *cases)


def _apply_to_vectors(name: str, params: dict[str, Any], operands: list[Any], g: Vector) -> Any:
    first = operands[0]
    if name == "convert_element_type" and is_vector(first) and jnp.issubdtype(params["new_dtype"], jnp.floating):
        return jax.tree.map(lambda block: block.astype(params["new_dtype"]), first)
    if name == "convert_element_type" and _is_zero(first):
        return _Filled(params["new_dtype"].type(0))
    if name == "select_n":
        return _choose(first.value if isinstance(first, _Filled) else first, operands[1:], g)
    if name == "reduce_sum" and isinstance(first, _Product):
        return dot(*first)

    operands = [_settle(v, g, f"{name} entry by entry") for v in operands]
    kinds = "".join("v" if is_vector(v) else "s" if jnp.shape(v) == () else "a" for v in operands)
    match name, kinds:
        case ("add" | "sub", "vv") | ("mul", "sv" | "vs") | ("neg", "v"):
            return getattr(operator, name)(*operands)
        case "div", "vs":
            return operands[0] / operands[1]
        case "dot_general", "vv" if params["dimension_numbers"][0][0]:
            return dot(*operands)
        case "mul", "vv":
            return _Product(*operands)
        case "square" | "integer_pow", "v" if params.get("y", 2) == 2:
            return _Product(operands[0], operands[0])
        case "copy" | "stop_gradient", "v":
            return operands[0]
    raise NotVectorAlgebra(f"{name} entry by entry")
