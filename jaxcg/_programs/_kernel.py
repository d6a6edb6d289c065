"""Compile a small solve for the CPU as one kernel.

XLA's CPU runtime launches each fused operation separately, which for a few variables costs many times the
arithmetic. XLA compiles the very smallest loops whole, and marks them with an attribute; this module sets that
attribute on a solve whose every operation the whole-loop compiler is known to handle. The attribute is not a
documented interface, so it is used only with the JAX versions it was tested on, and JAXCG_SINGLE_KERNEL=0 turns it off.
"""

import math
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

from jaxcg._core._vectors import once, total
from jaxcg._programs._closed import Closed, Program

_TESTED_JAX = ((0, 10), (0, 12))
# From 4096 elements XLA hands reductions to a library that a single kernel cannot call.
_MAX_ELEMENTS = 2048
_DTYPES = frozenset(("bool", "int32", "int64", "float32", "float64"))
_SUPPORTED = frozenset(
    """
    abs add add_any and asinh atan atan2 bitcast_convert_type broadcast_in_dim ceil clamp concatenate cond
    convert_element_type copy copy_p cos cosh custom_jvp_call custom_vjp_call div dot_general dynamic_slice
    dynamic_update_slice eq erf exp exp2 expm1 floor ge gt integer_pow iota is_finite jit le log log1p log2 logistic lt
    max min mul ne neg not one_minus_square or pad platform_index polynomial pow reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rem reshape rev round rsqrt select_n shift_left sign sin sinh slice split sqrt square
    squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
    """.split()  # noqa: SIM905
)


def _is_small(array: Any) -> bool:
    array = getattr(array, "aval", array)
    return math.prod(array.shape) <= _MAX_ELEMENTS and array.dtype.name in _DTYPES


def _is_simple(jaxpr: Any) -> bool:
    if not all(map(_is_small, (*jaxpr.constvars, *jaxpr.invars))):
        return False
    for equation in jaxpr.eqns:
        if equation.primitive.name not in _SUPPORTED or equation.effects:
            return False
        if not all(map(_is_small, (*equation.invars, *equation.outvars))):
            return False
        # Products of two matrices go to a library as well.
        if equation.primitive.name == "dot_general" and min(v.aval.ndim for v in equation.invars) > 1:
            return False
        if not all(map(_is_simple, jaxprs_in_params(equation.params))):
            return False
    return True


def is_available() -> bool:
    return (
        os.environ.get("JAXCG_SINGLE_KERNEL") != "0"
        and _TESTED_JAX[0] <= jax.__version_info__[:2] <= _TESTED_JAX[1]
        and jax.default_backend() == "cpu"
        and not jax.config.jax_disable_jit  # type: ignore[attr-defined]
    )


def fits(*programs: Program) -> bool:
    """Whether these can be part of a kernel, given that their operands lie on one device."""
    return all(_is_simple(program.jaxpr) for program in programs)


def are_small(arrays: Any) -> bool:
    return all(map(_is_small, jax.tree.leaves(arrays)))


def call(function: Closed, *operands: Any) -> Any:
    """`function(*operands)` as one kernel."""
    leaves, treedef = jax.tree.flatten(jax.tree.map(jnp.asarray, (function, operands)))

    @jax.jit
    def kernel(used: dict[int, jax.Array]) -> list[jax.Array]:
        whole = [used[i] if leaf.size else jnp.zeros(leaf.shape, leaf.dtype) for i, leaf in enumerate(leaves)]
        function, operands = jax.tree.unflatten(treedef, whole)
        first, *rest = jax.tree.leaves(function(*operands))
        # XLA aborts on a kernel with an unused argument.
        return [once(total([leaf.ravel()[0].astype(np.float32) for leaf in used.values()]), first), *rest]

    first, *rest = kernel(jax.lax.optimization_barrier({i: leaf for i, leaf in enumerate(leaves) if leaf.size}))
    # Marking one output marks the call that produces them all.
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return function.program.treedef.unflatten([first, *rest])


def call_on_lanes(function: Closed, *operands: Any) -> Any:
    """The same, for use under `vmap`: the lanes run in turn, so each costs only what it needs."""
    one = jax.custom_batching.custom_vmap(lambda function, operands: call(function, *operands))

    @one.def_vmap
    def lane_by_lane(lanes: int, is_batched: Any, *arguments: Any) -> tuple[Any, Any]:
        leaves, treedef = jax.tree.flatten(arguments)
        own = {i: leaves[i] for i, flag in enumerate(jax.tree.leaves(is_batched)) if flag}
        output = jax.lax.map(
            lambda own: one(*jax.tree.unflatten(treedef, [own.get(i, a) for i, a in enumerate(leaves)])), own
        )
        return output, jax.tree.map(lambda _: True, output)

    return one(*jax.tree.map(jnp.asarray, (function, operands)))
