"""The vectors that methods compute with. All three kinds support +, -, scaling and `dot`.

A flat array is the usual kind. `Blocks` leaves sharded parameters where they are. `Paired` carries a preconditioner.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Vector = Any
T = TypeVar("T")

# Above this size a pass over a vector, or one more of them in memory, is a cost worth avoiding.
LONG = 50_000


class _Linear:
    __array_ufunc__ = None  # Makes NumPy scalars defer to __rmul__.

    def __add__(self, other: Self) -> Self:
        return jax.tree.map(operator.add, self, self._same_kind(other))

    def __sub__(self, other: Self) -> Self:
        return jax.tree.map(operator.sub, self, self._same_kind(other))

    def __neg__(self) -> Self:
        return jax.tree.map(operator.neg, self)

    def __mul__(self, factor: Any) -> Self:
        if isinstance(factor, _Linear):
            return NotImplemented
        return jax.tree.map(lambda block: factor * block, self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Self:
        return jax.tree.map(lambda block: block / divisor, self)

    def __matmul__(self, other: Self) -> Array:
        return dot(self, self._same_kind(other))

    def _same_kind(self, other: Self) -> Self:
        if type(other) is not type(self):
            raise TypeError(f"cannot combine a vector with {type(other).__name__}")
        return other


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Blocks(_Linear):
    """One array per parameter, in its own shape: joining sharded arrays would move them between devices."""

    blocks: tuple[Array, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Paired(_Linear):
    """A vector of the preconditioned problem, held as a move in x and as a gradient: primal = M dual.

    Sums and inner products of these are those of the problem in the variables M^(-1/2) x, so any formula written
    with them is preconditioned as it stands.
    """

    primal: Vector
    dual: Vector


def primal(v: Vector) -> Vector:
    return v.primal if isinstance(v, Paired) else v


def dual(v: Vector) -> Vector:
    return v.dual if isinstance(v, Paired) else v


def with_dual(v: Vector, new: Vector) -> Vector:
    return Paired(v.primal, new) if isinstance(v, Paired) else new


def with_primal(v: Vector, new: Vector) -> Vector:
    return Paired(new, v.dual) if isinstance(v, Paired) else new


def masked(mask: Vector, v: Vector) -> Vector:
    return jax.tree.map(lambda keep, block: jnp.where(keep, block, 0), mask, v)


def total(parts: Any) -> Array:
    return functools.reduce(operator.add, jax.tree.leaves(parts))


def dot(a: Vector, b: Vector) -> Array:
    # A sum of products, since accelerators may run a matrix product in reduced precision.
    return total(jax.tree.map(lambda u, v: jnp.sum(u * v), dual(a), primal(b)))


def weighted_dot(weights: Vector, a: Vector, b: Vector) -> Array:
    return total(jax.tree.map(lambda w, u, v: jnp.sum(u * w * v), weights, a, b))


def length(v: Vector) -> Array:
    return jnp.sqrt(dot(v, v))


def max_abs(v: Vector) -> Array:
    return functools.reduce(jnp.maximum, [jnp.max(jnp.abs(block), initial=0) for block in jax.tree.leaves(v)])


def norm(v: Vector, order: float) -> Array:
    """The p-norm, free of overflow and underflow. Test finiteness apart: a maximum may skip NaNs."""
    largest = max_abs(v)
    if order == np.inf:
        return largest
    unit = jnp.where(largest > 0, largest, 1)
    return unit * total(jax.tree.map(lambda block: jnp.sum(jnp.abs(block / unit) ** order), v)) ** (1 / order)


def all_finite(v: Vector) -> Array:
    return total(jax.tree.map(lambda block: jnp.sum(block - block), v)) == 0


def any_of(mask: Vector) -> Array:
    return functools.reduce(operator.or_, map(jnp.any, jax.tree.leaves(mask)))


def size(v: Vector) -> int:
    return sum(block.size for block in jax.tree.leaves(dual(v)))


def dtype_of(v: Vector) -> np.dtype:
    return jax.tree.leaves(v)[0].dtype


def zeros_like(v: T) -> T:
    return jax.tree.map(jnp.zeros_like, v)


def select(condition: Array, if_true: T, if_false: T) -> T:
    """Choose between two pytrees; the dtypes are those of `if_false`."""
    return jax.tree.map(lambda a, b: b if a is b else jnp.where(condition, a, b).astype(b.dtype), if_true, if_false)


def once(earlier: Any, value: Array) -> Array:
    """`value`, made to depend on the scalars in `earlier`.

    XLA overwrites a vector in place only if every other use of it provably comes first; otherwise it copies it.
    """
    never = functools.reduce(operator.or_, [(scalar > 1) & (-scalar > 1) for scalar in jax.tree.leaves(earlier)], False)
    return jnp.where(never, jnp.zeros_like(value), value)


def flatten(v: Vector) -> tuple[Array, Callable[[Array], Vector]]:
    """Return `v` as one flat array, and the way back."""
    if not isinstance(v, Blocks):
        return v, lambda flat: flat
    ends = np.cumsum([block.size for block in v.blocks])[:-1]

    def unflatten(flat: Array) -> Blocks:
        return Blocks(tuple(p.reshape(b.shape) for p, b in zip(jnp.split(flat, ends), v.blocks, strict=True)))

    return jnp.concatenate([block.ravel() for block in v.blocks]), unflatten
