"""The user's pytree, and the real vector that the solver sees in its place."""

import dataclasses
import functools
import math
import numbers
import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import _vectors
from jaxcg._core._checks import is_array
from jaxcg._core._vectors import Blocks, Vector
from jaxcg._inputs._split import Split


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, numbers.Complex) and not isinstance(leaf, bool)


def _is_list_of_numbers(node: Any) -> bool:
    if type(node) is not list or not node:
        return False
    if all(map(_is_number, node)):
        return True
    return all(map(_is_list_of_numbers, node)) and len({np.shape(row) for row in node}) == 1


def _is_model(node: Any) -> bool:
    return any(isinstance(node, getattr(sys.modules.get(name), "Module", ())) for name in ("equinox", "flax.nnx"))


def _is_model_state(node: Any) -> bool:
    """Whether this is an NNX variable that training leaves alone, such as a batch statistic."""
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(node, nnx.BatchStat | nnx.Cache | nnx.RngState | nnx.Intermediate)


def _is_inexact(leaf: Any) -> bool:
    return is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _is_integer(leaf: Any) -> bool:
    if is_array(leaf):
        return jnp.issubdtype(leaf.dtype, jnp.integer)
    return isinstance(leaf, int) and not isinstance(leaf, bool)


def _free_flags(tree: Any, in_model: bool = False) -> list[bool]:
    """For each leaf, whether it is a real or complex parameter. A model's plain numbers are its settings."""

    def stop(node: Any) -> bool:
        return _is_model_state(node) or (not in_model and _is_model(node))

    flags = []
    for node in jax.tree.leaves(tree, is_leaf=stop):
        if _is_model_state(node):
            flags += [False] * len(jax.tree.leaves(node))
        elif stop(node):
            flags += _free_flags(node, in_model=True)
        else:
            flags.append(_is_inexact(node) or (not in_model and isinstance(node, float | complex)))
    return flags


def _as_parameter(leaf: Any) -> Any:
    if not isinstance(leaf, jax.Array):
        leaf = np.asarray(leaf)
    return leaf if _is_inexact(leaf) else leaf.astype(jax.dtypes.canonicalize_dtype(float))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Frame:
    """A pytree less its parameters."""

    fixed: Split
    treedef: Any = dataclasses.field(metadata={"static": True})
    is_free: tuple[bool, ...] = dataclasses.field(metadata={"static": True})

    def _fill(self, free: list[Any], rest: list[Any]) -> Any:
        sources = {True: iter(free), False: iter(rest)}
        return self.treedef.unflatten([next(sources[flag]) for flag in self.is_free])

    def around(self, free: list[Any]) -> Any:
        return self._fill(free, self.fixed.join())

    def only(self, free: list[Any]) -> Any:
        """The pytree with None for whatever is held fixed."""
        return self._fill(free, [None] * self.is_free.count(False))


def _warn_of_integers(x0: Any, flags: list[bool], argument: str) -> None:
    """Among scalar parameters, a plain integer is more likely a starting value than a setting."""
    in_models = {
        id(leaf) for node in jax.tree.leaves(x0, is_leaf=_is_model) if _is_model(node) for leaf in jax.tree.leaves(node)
    }
    names = [
        argument + jax.tree_util.keystr(path)
        for (path, leaf), is_free in zip(jax.tree.leaves_with_path(x0), flags, strict=True)
        if not is_free and _is_integer(leaf) and id(leaf) not in in_models
        if isinstance(leaf, int) or (leaf.ndim == 0 and getattr(leaf, "weak_type", False))
    ]
    if names:
        warnings.warn(
            f"{', '.join(names)}: an integer is held fixed. To optimise it, write it as a float, such as 1.0; "
            "to keep it fixed without this warning, pass it in args or as a NumPy integer",
            stacklevel=4,
        )


def separate(x0: Any, argument: str = "x0") -> tuple[list[Any], Frame]:
    """Split a start into the arrays to optimise and everything else."""
    if _is_inexact(x0) and x0.size:
        return [x0], _ONE_ARRAY
    if not isinstance(x0, jax.Array | np.ndarray | np.generic) and hasattr(x0, "__array__") and not _is_model(x0):
        x0 = np.asarray(x0) if jax.tree_util.all_leaves([x0]) else x0
    has_floats = any(map(_is_inexact, jax.tree.leaves(x0)))

    def as_array(node: Any) -> Any:
        # Beside arrays, a list of integers is a shape or an index.
        is_vector = _is_list_of_numbers(node) and not (has_floats and np.asarray(node).dtype.kind in "iu")
        return np.asarray(node) if is_vector else node

    x0 = jax.tree.map(as_array, x0, is_leaf=lambda node: _is_list_of_numbers(node) or _is_model(node))
    leaves, treedef = jax.tree.flatten(x0)
    flags = _free_flags(x0)
    if not has_floats:
        # With no floating-point array in sight, integers are starting values too.
        flags = [_is_inexact(leaf) or _is_number(leaf) or _is_integer(leaf) for leaf in leaves]
    free = [_as_parameter(leaf) for leaf, flag in zip(leaves, flags, strict=True) if flag]
    if not any(leaf.size for leaf in free):
        raise ValueError(f"{argument} holds no numbers to optimise: it is empty, or has no numeric array or scalar")
    if all(leaf.ndim == 0 for leaf in free):
        _warn_of_integers(x0, flags, argument)
    fixed = [leaf for leaf, flag in zip(leaves, flags, strict=True) if not flag]
    return free, Frame(Split.of(fixed), treedef, tuple(flags))


_ONE_ARRAY = Frame(Split.of([]), jax.tree.structure(0), (True,))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """How parameter arrays map to a real vector. Half precision is widened, and complex entries take two places."""

    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    blockwise: bool

    @classmethod
    def of(cls, free: list[Any], blockwise: bool) -> "Layout":
        dtypes = [jax.dtypes.canonicalize_dtype(leaf.dtype) for leaf in free]
        widened = tuple(np.dtype(np.float32) if dtype.itemsize < 4 else dtype for dtype in dtypes)
        return cls(tuple(leaf.shape for leaf in free), widened, blockwise)

    @functools.cached_property
    def size(self) -> int:
        return sum(map(math.prod, self._block_shapes))

    @functools.cached_property
    def dtype(self) -> np.dtype:
        return np.result_type(*(np.finfo(dtype).dtype for dtype in self.dtypes))

    @property
    def eps(self) -> float:
        return max(float(np.finfo(dtype).eps) for dtype in self.dtypes)

    @functools.cached_property
    def _block_shapes(self) -> list[tuple[int, ...]]:
        pairs = zip(self.shapes, self.dtypes, strict=True)
        return [shape for shape, dtype in pairs for _ in range(2 if dtype.kind == "c" else 1)]

    def abstract(self, free: list[Any]) -> list[Any]:
        """The types of the arrays that `unpack` gives, for a vector packed from `free`."""
        types = [a if isinstance(a, jax.core.ShapedArray) else jax.typeof(a) for a in free]
        return [a.update(dtype=dtype, weak_type=False) for a, dtype in zip(types, self.dtypes, strict=True)]

    def abstract_vector(self, free: list[Any]) -> Vector:
        types = [
            a.update(dtype=self.dtype) for a in self.abstract(free) for _ in range(2 if a.dtype.kind == "c" else 1)
        ]
        if self.blockwise:
            return Blocks(tuple(types))
        return jax.core.ShapedArray((self.size,), self.dtype).update_manual_axis_type(types[0].manual_axis_type)

    def pack(self, free: list[Any]) -> Vector:
        parts = [
            jnp.asarray(part).astype(self.dtype)
            for leaf, dtype in zip(free, self.dtypes, strict=True)
            for part in ((jnp.real(leaf), jnp.imag(leaf)) if dtype.kind == "c" else (leaf,))
        ]
        return Blocks(tuple(parts)) if self.blockwise else jnp.concatenate([part.ravel() for part in parts])

    def unpack(self, v: Vector, conjugate: bool = False) -> list[Array]:
        if self.blockwise:
            parts = iter(v.blocks)
        else:
            ends = np.cumsum([int(np.prod(shape)) for shape in self._block_shapes])[:-1]
            pieces = jnp.split(v, ends) if len(ends) else [v]
            parts = iter(piece.reshape(shape) for piece, shape in zip(pieces, self._block_shapes, strict=True))
        sign = -1 if conjugate else 1
        return [
            (jax.lax.complex(next(parts), sign * next(parts)) if dtype.kind == "c" else next(parts)).astype(dtype)
            for dtype in self.dtypes
        ]

    def norm(self, v: Vector, order: float) -> Array:
        is_complex = any(dtype.kind == "c" for dtype in self.dtypes)
        return _vectors.norm(self.unpack(v) if is_complex else v, order).astype(self.dtype)
