"""What can be known, before compiling, about where a call runs: under which transformations, and on which devices."""

import enum
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from jaxcg._core._vectors import Blocks

with jax.ensure_compile_time_eval():
    _NO_TRANSFORMATION = get_opaque_trace_state()


class Mode(enum.Enum):
    TRACED = "part of the caller's program"
    PLAIN = "driven from Python"
    DEBUGGING = "driven from Python, with the loss run operation by operation"


def mode() -> Mode:
    # Processes that each decided by their own clock when to pause would wait for one another for ever.
    if get_opaque_trace_state() != _NO_TRANSFORMATION or jax.process_count() > 1:
        return Mode.TRACED
    config: Any = jax.config
    return Mode.DEBUGGING if config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs else Mode.PLAIN


def is_being_compiled() -> bool:
    """Whether the caller is inside `jit` or a loop's body, where even an operation on constants is only recorded."""
    return get_opaque_trace_state() != _NO_TRANSFORMATION and isinstance(jax.lax.neg(0), jax.core.Tracer)


def _has_explicit_axes(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and any(axis is not None for axis in jax.typeof(leaf).sharding.spec)


def _spans_devices(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and len(leaf.sharding.device_set) > 1


def are_sharded(parameters: list[Any]) -> bool:
    return any(_has_explicit_axes(leaf) or _spans_devices(leaf) for leaf in parameters)


def may_be_sharded(parameters: list[Any]) -> bool:
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in parameters)
    return is_traced and jax.device_count() > 1 and not jax.sharding.get_abstract_mesh().manual_axes


def is_on_one_device(operands: Any, mode: Mode) -> bool:
    """Whether the program surely runs on one device and involves no mesh. A caller's program may span several."""
    if not jax.sharding.get_abstract_mesh().empty or (mode is Mode.TRACED and jax.device_count() > 1):
        return False
    arrays = [leaf for leaf in jax.tree.leaves(operands) if isinstance(leaf, jax.Array)]
    return not any(_spans_devices(leaf) or not jax.typeof(leaf).sharding.mesh.empty for leaf in arrays)


def shardings_to_keep(parameters: list[Any]) -> tuple[Any, ...] | None:
    """The parameters' shardings, if the compiler is free to choose others for the vectors made from them."""
    named = tuple(
        leaf.sharding if _spans_devices(leaf) and not _has_explicit_axes(leaf) else None for leaf in parameters
    )
    named = tuple(s if isinstance(s, jax.NamedSharding) and s.mesh.are_all_axes_auto else None for s in named)
    return named if any(named) else None


def keep_sharded(tree: Any, shardings: tuple[Any, ...] | None) -> Any:
    """Place every vector in `tree`, or stack of vectors, as the parameters are."""
    if shardings is None:
        return tree

    def place(block: jax.Array, sharding: Any, rank: int) -> jax.Array:
        if sharding is None:
            return block
        spec = jax.P(*[None] * (block.ndim - rank), *sharding.spec)
        return jax.lax.with_sharding_constraint(block, jax.NamedSharding(sharding.mesh, spec))

    is_vector = lambda node: isinstance(node, Blocks) and len(node.blocks) == len(shardings)
    vectors = [node for node in jax.tree.leaves(tree, is_leaf=is_vector) if is_vector(node)]
    ranks = [min(vector.blocks[i].ndim for vector in vectors) for i in range(len(shardings))] if vectors else []
    return jax.tree.map(
        lambda node: Blocks(tuple(map(place, node.blocks, shardings, ranks))) if is_vector(node) else node,
        tree,
        is_leaf=is_vector,
    )
