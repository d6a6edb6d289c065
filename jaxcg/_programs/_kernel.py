"""Compiling the small operations of a CPU program as few kernels.

XLA compiles and launches each fused operation separately, which for scalars and short vectors costs many times the
arithmetic. It can compile a call whole, loops and all, if that holds only certain operations on small arrays. `fused`
gathers those into such calls: a small solve becomes one, and otherwise the large operations are left between them.
"""

import collections
import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._core import _unstable
from jaxcg._core._unstable import inner_jaxprs, is_literal, opened
from jaxcg._core._vectors import once, total
from jaxcg._programs import _rebinding
from jaxcg._programs._bundle import DTYPES

# From 4096 elements XLA hands reductions to a library that a kernel cannot call.
MAX_ELEMENTS = 2048
# Fewer operations than this XLA fuses well enough itself.
_WORTH_A_KERNEL = 24
# Longer vectors are slow to compile in kernels. Unless a whole loop fits, kernels then take only the few scalars.
_SHORT, _FEW = 128, 32
_CHEAP_TO_COPY = 128
_SUPPORTED = frozenset(
    """
    abs add add_any and asinh atan atan2 bitcast_convert_type broadcast_in_dim ceil clamp concatenate cond
    convert_element_type copy copy_p cos cosh custom_jvp_call custom_vjp_call div dot_general dynamic_slice
    dynamic_update_slice eq erf exp exp2 expm1 floor ge gt integer_pow iota is_finite jit le log log1p log2 logistic lt
    max min mul ne neg not one_minus_square or pad polynomial pow reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rem reshape rev round rsqrt select_n shift_left sign sin sinh slice split sqrt square
    squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor platform_index
    """.split()  # noqa: SIM905
)


def is_available() -> bool:
    """On a CPU."""
    is_on = os.environ.get("JAXCG_SINGLE_KERNEL") != "0" and not jax.config.jax_disable_jit  # type: ignore[attr-defined]
    return is_on and _unstable.kernels_work()


def _is_small(array: Any, most: int) -> bool:
    return math.prod(array.shape) <= most and array.dtype in DTYPES


def _weight(equation: Any, most: int) -> float:
    """How many operations it counts for in a kernel, or NaN if it cannot be in one."""
    name, atoms = equation.primitive.name, (*equation.invars, *equation.outvars)
    if name not in _SUPPORTED or equation.effects or any(atom.aval.dtype not in DTYPES for atom in atoms):
        return math.nan
    if inner := list(inner_jaxprs(equation)):
        return sum(_weight(other, most) for jaxpr in inner for other in jaxpr.eqns)
    # Products of two matrices go to a library as well.
    if name == "dot_general" and min(atom.aval.ndim for atom in equation.invars) > 1:
        return math.nan
    touched = {"dynamic_slice": equation.outvars, "dynamic_update_slice": equation.invars[1:]}.get(name, atoms)
    return 1 if all(_is_small(atom.aval, most) for atom in touched) else math.nan


def _as_kernel(function: Callable[[list[Any]], list[Any]], operands: list[Any], updated: set[int]) -> list[Any]:
    @jax.jit
    def kernel(used: dict[int, jax.Array]) -> list[jax.Array]:
        outputs = function([used[i] if a.size else jnp.zeros(a.shape, a.dtype) for i, a in enumerate(operands)])
        # XLA aborts on a kernel with an unused argument. One that is updated is used, and reading it would copy it.
        others = [a for i, a in used.items() if i not in updated]
        firsts = [jax.lax.reshape(jax.lax.slice(a, (0,) * a.ndim, (1,) * a.ndim), ()) for a in others]
        return [once(total([np.float32(0), *(a.astype(np.float32) for a in firsts)]), outputs[0]), *outputs[1:]]

    first, *rest = kernel(jax.lax.optimization_barrier({i: a for i, a in enumerate(operands) if a.size}))
    return [_unstable.mark_as_kernel(first), *rest]


def _origin(equations: list[Any], atom: Any) -> Any:
    """The input that `atom` is, but for parts that these equations write over; or None."""
    for equation in reversed(equations):
        if atom not in equation.outvars:
            continue
        if equation.primitive.name == "dynamic_update_slice" and atom.aval.size > equation.invars[1].aval.size:
            atom = equation.invars[0]
            continue
        body, places = equation.params.get("body_jaxpr"), set()
        for jaxpr in inner_jaxprs(equation) if body is None else [opened(body)[0]]:
            source = _origin(jaxpr.eqns, jaxpr.outvars[equation.outvars.index(atom)])
            places.add(jaxpr.invars.index(source) - len(jaxpr.invars) if source in jaxpr.invars else None)
        if len(places) != 1 or None in places:
            return None
        atom = equation.invars[places.pop()]  # type: ignore[index]
    return atom


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not is_literal(atom)]


def _stages(equations: list[Any], constants: dict[Any, Any], most: int) -> list[tuple[list[Any], bool]]:
    """The equations in order, in groups that are alternately small and not; and whether each should be a kernel."""
    stage_of: dict[Any, int] = {}
    stages, weights, last_effect = collections.defaultdict(list), collections.Counter[int](), 0
    for equation in equations:
        weight, read = _weight(equation, most), [a for a in _variables(equation.invars) if a not in constants]
        if not read and weight == 1:  # Each kernel makes its own constants, so that XLA can fold them.
            constants.update(dict.fromkeys(equation.outvars, equation))
            continue
        stage = max([stage_of.get(variable, 0) for variable in read] + [last_effect * bool(equation.effects)])
        stage += stage % 2 != math.isnan(weight)
        last_effect = stage if equation.effects else last_effect
        stage_of.update(dict.fromkeys(equation.outvars, stage))
        stages[stage].append(equation)
        weights[stage] += weight  # type: ignore[assignment]
    return [(stages[stage], weights[stage] >= _WORTH_A_KERNEL) for stage in sorted(stages)]


def _live(jaxpr: Any) -> list[Any]:
    needed, live = set(_variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            needed.update(_variables(equation.invars))
            live.append(equation)
    return live[::-1]


def _run(most: int, closed: Any, arguments: list[Any]) -> list[Any]:
    jaxpr, consts = opened(closed)
    constants: dict[Any, Any] = {}
    stages = _stages(_live(jaxpr), constants, most)

    def evaluate(equations: list[Any], values: dict[Any, Any], wanted: list[Any], fusing: bool = False) -> list[Any]:
        def read(atom: Any) -> Any:
            if not is_literal(atom) and atom not in values:
                evaluate([constants[atom]], values, [])
            return atom.val if is_literal(atom) else values[atom]

        for equation in equations:
            operands = list(map(read, equation.invars))
            if fusing and _rebinding.is_control_flow(equation):
                output = _rebinding.bind_inside(equation, operands, functools.partial(_run, most))
            else:
                output = _rebinding.bind(equation, operands)
            values.update(zip(equation.outvars, output, strict=True))
        return list(map(read, wanted))

    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *arguments), strict=True))
    reads = [dict.fromkeys(_variables(a for equation in stage for a in equation.invars)) for stage, _ in stages]
    for i, (stage, is_kernel) in enumerate(stages):
        later = set(_variables(jaxpr.outvars)).union(*reads[i + 1 :])
        inputs = [variable for variable in reads[i] if variable in values and variable not in constants]
        outputs = [variable for equation in stage for variable in equation.outvars if variable in later]
        outputs.sort(key=lambda variable: variable.aval.size or math.inf)
        if is_kernel and any(variable.aval.size for variable in inputs) and _is_small(outputs[0].aval, most):
            inside = lambda given, s=stage, a=inputs, b=outputs: evaluate(s, dict(zip(a, given, strict=True)), b)
            origins = [_origin(stage, variable) for variable in outputs if variable.aval.size > _CHEAP_TO_COPY]
            updated = {i for i, variable in enumerate(inputs) if variable in origins}
            operands = [jnp.asarray(values[variable]) for variable in inputs]
            values.update(zip(outputs, _as_kernel(inside, operands, updated), strict=True))
        else:
            evaluate(stage, values, [], fusing=True)
    return evaluate([], values, jaxpr.outvars)


def fused(function: Callable[..., Any], length: int) -> Callable[..., Any]:
    """For operands on one CPU device, and vectors of this length.

    It must not be mapped over, since its arrays would no longer be small.
    """

    def call(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*arguments)
        loops = [equation for equation in closed.eqns if equation.primitive.name == "while"] or closed.eqns
        is_whole = lambda: not math.isnan(sum(_weight(equation, MAX_ELEMENTS) for equation in loops))
        most = MAX_ELEMENTS if length <= _SHORT or is_whole() else _FEW
        return jax.tree.unflatten(jax.tree.structure(shapes), _run(most, closed, jax.tree.leaves(arguments)))

    return call
