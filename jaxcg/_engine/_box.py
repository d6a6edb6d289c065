"""Box bounds, by masks alone: nothing is sorted or gathered, so they suit `vmap` and sharding."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core._vectors import Vector, dtype_of, masked


class Box(NamedTuple):
    lower: Vector
    upper: Vector

    def is_valid(self) -> Array:
        sound = jax.tree.map(lambda l, u: jnp.all((l <= u) & (l < jnp.inf) & (u > -jnp.inf)), *self)
        return functools.reduce(jnp.logical_and, jax.tree.leaves(sound))

    def clip(self, x: Vector) -> Vector:
        # Comparisons, unlike a minimum, leave x as it is where a bound is NaN.
        return jax.tree.map(lambda x, l, u: jnp.where(x < l, l, jnp.where(x > u, u, x)), x, *self)

    def free(self, x: Vector, g: Vector) -> Vector:
        """Which variables are not held: a variable is held at a bound unless -g points inward."""
        return jax.tree.map(lambda x, g, l, u: (l < u) & ~(((x <= l) & (g >= 0)) | ((x >= u) & (g <= 0))), x, g, *self)

    def on_free(self, x: Vector, g: Vector) -> Vector:
        return self.only_free(x, g, g)

    def only_free(self, x: Vector, g: Vector, v: Vector) -> Vector:
        """`v`, without the entries of the variables that `g` holds."""
        return masked(self.free(x, g), v)

    def inward(self, x: Vector, d: Vector) -> Vector:
        """`d`, without the entries that point out of the box."""
        return self.only_free(x, -d, d)

    def projected_gradient(self, x: Vector, g: Vector) -> Vector:
        """x - P(x - g), in a form that keeps a gradient far below the rounding of x."""
        return jax.tree.map(lambda x, g, l, u: jnp.where(l < u, jnp.clip(g, x - u, x - l), 0), x, g, *self)

    def first_corner(self, x: Vector, d: Vector) -> Array:
        """The shortest step along `d` to a bound, lengthened so that rounding cannot leave it short."""

        def block(x: Array, d: Array, l: Array, u: Array) -> Array:
            return jnp.min(jnp.where(d == 0, jnp.inf, (jnp.where(d > 0, u, l) - x) / d), initial=jnp.inf)

        shortest = functools.reduce(jnp.minimum, jax.tree.leaves(jax.tree.map(block, x, d, *self)))
        return shortest * (1 + 4 * jnp.finfo(dtype_of(x)).eps)

    def chord(self, start: Vector, end: Vector, d: Vector, step: Array) -> Vector:
        """The direction from `start` to `end` = P(start + step d), as long as `d`, and exact where nothing stopped."""

        def block(start: Array, end: Array, d: Array, l: Array, u: Array) -> Array:
            return jnp.where(((end <= l) | (end >= u)) & (step > 0), (end - start) / step, d)

        return jax.tree.map(block, start, end, d, *self)

    def fit(self, x: Vector, offset: Vector, multiple: int) -> Vector:
        """`offset`, turned toward the farther bound and shortened so that x + multiple offset lies in the box."""

        def block(x: Array, v: Array, l: Array, u: Array) -> Array:
            size = jnp.minimum(jnp.abs(v), jnp.maximum(u - x, x - l) / multiple)
            fits = (x + multiple * v >= l) & (x + multiple * v <= u)
            return jnp.where(fits, v, jnp.where(u - x >= x - l, size, -size))

        return jax.tree.map(block, x, offset, *self)
