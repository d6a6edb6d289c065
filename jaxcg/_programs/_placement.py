"""The devices that a call runs on: those that its data are committed to, or else the default one."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxcg._core._vectors import Blocks
from jaxcg._programs import _kernel


@dataclasses.dataclass(frozen=True)
class Place:
    platform: str
    device: Any = None  # None if the program may span several, or involves a mesh.
    committed: bool = False
    has_kernels: bool = False

    @classmethod
    def on(cls, device: Any, committed: bool) -> "Place":
        return cls(device.platform, device, committed, device.platform == "cpu" and _kernel.is_available())

    def put(self, tree: Any, least: int = 0) -> Any:
        """Move NumPy arrays of at least this size here, once. A program is compiled for which inputs are committed."""
        if self.committed:
            return jax.device_put(tree, self.device)
        return jax.tree.map(lambda a: jax.device_put(a) if isinstance(a, np.ndarray) and a.size >= least else a, tree)

    def like(self, shapes: Any) -> Any:
        """The types that a program's outputs have here."""
        sharding = self.put(np.zeros(0, np.int32)).sharding if self.committed else None
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), shapes)


def _is_concrete(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)


def _has_explicit_axes(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and any(axis is not None for axis in jax.typeof(leaf).sharding.spec)


def _spans_devices(leaf: Any) -> bool:
    return _is_concrete(leaf) and len(leaf.sharding.device_set) > 1


def _default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def place_of(operands: Any, traced: bool) -> Place:
    """A `traced` call is part of a program that may span any of the devices."""
    arrays = [leaf for leaf in jax.tree.leaves(operands) if isinstance(leaf, jax.Array)]
    committed = {device for a in arrays if _is_concrete(a) and a.committed for device in a.sharding.device_set}
    device = next(iter(committed), None) or _default_device()
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)
    if len(committed) > 1 or (traced and jax.device_count() > 1) or not all(mesh.empty for mesh in meshes):
        return Place(device.platform)
    return Place.on(device, bool(committed))


def are_sharded(parameters: list[Any]) -> bool:
    return any(_has_explicit_axes(leaf) or _spans_devices(leaf) for leaf in parameters)


def may_be_sharded(parameters: list[Any]) -> bool:
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in parameters)
    return is_traced and jax.device_count() > 1 and not jax.sharding.get_abstract_mesh().manual_axes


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
