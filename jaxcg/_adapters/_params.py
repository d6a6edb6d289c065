"""Optax's parameters as the solver's vector, and the solver's trail as part of an Optax state.

A stored trail depends on the parameters' shapes alone, so that a checkpoint fits any number of devices. Only the
vectors that are computed with depend on the devices: one flat array where nothing can be sharded, and blocks otherwise.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core._vectors import Blocks, Vector
from jaxcg._engine._steering import Steering
from jaxcg._engine._stepwise import Trail
from jaxcg._inputs._parameters import Frame, Layout
from jaxcg._inputs._split import Split
from jaxcg._options import Algorithm
from jaxcg._posing import FEW
from jaxcg.methods._protocol import Workload


def as_arrays(params: Any) -> Any:
    """Shapes become zeros, and weak types strong, as they are after `optax.apply_updates`."""
    if params is None:
        raise ValueError("params is required: call update(grads, state, params, ...)")

    def as_array(leaf: Any) -> Array:
        array = jnp.zeros_like(leaf) if isinstance(leaf, jax.ShapeDtypeStruct) else jnp.asarray(leaf)
        return array.astype(array.dtype) if jax.typeof(array).weak_type else array

    return jax.tree.map(as_array, params)


def is_empty(params: Any) -> bool:
    """As a group of `optax.partition` may be, and as the stand-in that `optax.tree_map_params` gives to `init` is."""
    return not any(leaf.size for leaf in jax.tree.leaves(params))


def empty_trail(params: Any) -> Trail:
    """`tree_map_params` learns from this which fields are like the parameters, and takes the memory as one field."""
    zero = jnp.zeros(())
    return Trail(params, zero, params, params, zero, zero, jnp.int32(0), zero)


def _explicit_sharding(leaf: Array) -> Any:
    sharding = jax.typeof(leaf).sharding
    return sharding if any(axis is not None for axis in sharding.spec) else None


def _is_blocks(node: Any) -> bool:
    return isinstance(node, Blocks)


class Params:
    """A pytree of arrays, and the algorithm for its size. Integer leaves are held fixed."""

    def __init__(self, params: Any, algorithm: Algorithm, bounded: bool = False) -> None:
        self._leaves, treedef = jax.tree.flatten(params)
        is_free = tuple(bool(jnp.issubdtype(leaf.dtype, jnp.inexact)) for leaf in self._leaves)
        self.frame = Frame(Split.of([]), treedef, is_free)
        self.free = self.free_leaves(params)
        if is_empty(self.free):
            raise ValueError("params holds no floating-point numbers to optimise")
        self.value_dtype = jnp.result_type(*(jnp.finfo(leaf.dtype).dtype for leaf in self.free))

        stored = Layout.of(self.free, blockwise=True)
        workload = Workload(itemsize=stored.dtype.itemsize)
        method, self.search, restart = algorithm.choose(stored.size, False, workload, bounded=bounded)
        self.steering = Steering(method, restart)

        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in self.free]
        self._memory = jax.eval_shape(lambda free: self.steering.clean_memory(stored.pack(free)), shapes)
        is_dense = any(leaf.shape == (stored.size, stored.size) for leaf in jax.tree.leaves(self._memory))
        may_be_sharded = (jax.device_count() > 1 and stored.size > FEW) or any(map(_explicit_sharding, self.free))
        self.layout = dataclasses.replace(stored, blockwise=may_be_sharded and not is_dense)

    def free_leaves(self, tree: Any) -> list[Any]:
        leaves = jax.tree.leaves(tree)
        shapes = [leaf.shape for leaf, free in zip(self._leaves, self.frame.is_free, strict=True) if free]
        # A gradient may have None for an integer leaf.
        if len(leaves) == len(self._leaves):
            leaves = [leaf for leaf, free in zip(leaves, self.frame.is_free, strict=True) if free]
        if (given := [np.shape(leaf) for leaf in leaves]) != shapes:
            raise ValueError(f"the gradient and the state must have the shapes of params, {shapes}, not {given}")
        return leaves

    def pack(self, free: list[Any]) -> Vector:
        if not self.layout.blockwise:
            whole = lambda a, sharding: jax.reshard(a, sharding.update(spec=jax.P())) if sharding else a
            free = [whole(leaf, _explicit_sharding(leaf)) for leaf in free]
        return self.layout.pack(free)

    def unpack(self, v: Vector, conjugate: bool = False) -> list[Array]:
        """In at least single precision."""
        pairs = zip(self.layout.unpack(v, conjugate), map(_explicit_sharding, self.free), strict=True)
        return [jax.reshard(part, sharding) if sharding else part for part, sharding in pairs]

    def vector(self, tree: Any) -> Vector:
        return self.pack(self.free_leaves(tree))

    def _fill(self, free: list[Array], for_fixed: Any) -> Any:
        parts, pairs = iter(free), zip(self._leaves, self.frame.is_free, strict=True)
        return self.frame.treedef.unflatten([next(parts) if is_free else for_fixed(a) for a, is_free in pairs])

    def _narrow(self, free: list[Array]) -> list[Array]:
        return [part.astype(leaf.dtype) for part, leaf in zip(free, self.free, strict=True)]

    def params_with(self, free: list[Array]) -> Any:
        return self._fill(self._narrow(free), lambda leaf: leaf)

    def tree(self, free: list[Array]) -> Any:
        """An update or a gradient, in the parameters' dtypes."""
        return self._fill(self._narrow(free), jnp.zeros_like)

    def store(self, trail: Trail) -> Trail:
        """Its vectors as pytrees like the parameters, and its memory as a tuple of arrays. It holds no NaN."""
        memory = jax.tree.leaves(trail.memory)
        if not self.layout.blockwise:
            nodes = jax.tree.leaves(self._memory, is_leaf=_is_blocks)
            memory = [part for leaf, node in zip(memory, nodes, strict=True) for part in _cut(leaf, node)]
        typed = [a.astype(like.dtype) for a, like in zip(memory, jax.tree.leaves(self._memory), strict=True)]
        x, g, d = (self._fill(self.unpack(v), jnp.zeros_like) for v in (trail.x, trail.g, trail.d))
        f = jnp.where(jnp.isnan(trail.f), jnp.inf, trail.f)
        return without_nan(trail._replace(x=x, f=f, g=g, d=d, memory=tuple(typed)))

    def load(self, stored: Trail) -> Trail:
        parts = jax.tree.leaves(stored.memory)
        if [part.shape for part in parts] != [leaf.shape for leaf in jax.tree.leaves(self._memory)]:
            raise ValueError("this state is not from init(params) of an optimiser with this method and these bounds")
        memory = jax.tree.unflatten(jax.tree.structure(self._memory), parts)
        if not self.layout.blockwise:
            memory = jax.tree.map(lambda node: _join(node, self.layout), memory, is_leaf=_is_blocks)
        x, g, d = map(self.vector, (stored.x, stored.g, stored.d))
        return stored._replace(x=x, g=g, d=d, memory=memory)


def without_nan(tree: Any) -> Any:
    """The solver may leave NaN where it will not look again, but `jax_debug_nans` looks everywhere."""
    return jax.tree.map(lambda a: jnp.where(jnp.isnan(a), 0, a) if jnp.issubdtype(a.dtype, jnp.inexact) else a, tree)


def _cut(flat: Array, like: Any) -> list[Array]:
    """A flat vector, or a stack of them, as the arrays of `like`."""
    if not _is_blocks(like):
        return [flat]
    ends = np.cumsum([math.prod(block.shape[flat.ndim - 1 :]) for block in like.blocks])[:-1]
    return [part.reshape(block.shape) for part, block in zip(jnp.split(flat, ends, -1), like.blocks, strict=True)]


def _join(node: Any, layout: Layout) -> Array:
    if not _is_blocks(node):
        return node
    stacked = node.blocks[0].ndim - len(layout.shapes[0])
    rows = [block.reshape(*block.shape[:stacked], math.prod(block.shape[stacked:])) for block in node.blocks]
    return jnp.concatenate(rows, -1)
