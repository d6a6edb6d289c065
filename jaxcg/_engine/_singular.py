"""Bounds on which the loss or its gradient is not finite.

Such a bound is found by landing on it, and from then on is *avoided*: the solver works in a box that ends a rounding
error short of it. This serves a slope of 0/0 at a rate of zero as it does a bound that was rounded onto a pole.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import _numerics
from jaxcg._core._vectors import Vector, all_finite, any_of
from jaxcg._engine._box import Box
from jaxcg._engine._point import Point


class Avoided(NamedTuple):
    """A mask for each side of the box."""

    lower: Vector
    upper: Vector

    @classmethod
    def none(cls, x: Vector) -> "Avoided":
        return cls(*(jax.tree.map(lambda block: jnp.zeros_like(block, bool), x) for _ in cls._fields))


def just_inside(box: Box, eps: float) -> Box:
    # Next to zero, the margin's square and the reciprocal of that are still in range.
    least = 1e-150 if _numerics.is_double(eps) else 1e-18

    def margin(bound: Array, width: Array) -> Array:
        return jnp.where(jnp.isfinite(bound), jnp.minimum(jnp.maximum(eps * jnp.abs(bound), least), width / 4), 0)

    return Box(
        jax.tree.map(lambda l, u: l + margin(l, u - l), *box), jax.tree.map(lambda l, u: u - margin(u, u - l), *box)
    )


def narrowed(box: Box, avoided: Avoided, eps: float) -> Box:
    return Box(*(jax.tree.map(jnp.where, *sides) for sides in zip(avoided, just_inside(box, eps), box, strict=True)))


def touching(box: Box, avoided: Avoided, x: Vector) -> Vector:
    """-1 where `x` is on an avoided lower side of the narrowed `box`, 1 on such an upper side, and otherwise 0."""

    def block(x: Array, l: Array, u: Array, low: Array, high: Array) -> Array:
        return jnp.where(low & (x <= l), -1, jnp.where(high & (x >= u), 1, jnp.zeros_like(x)))

    return jax.tree.map(block, x, *box, *avoided)


def usable(box: Box, x: Vector, g: Vector) -> Vector:
    """The gradient, with 0 for a pinned variable and for one that an infinite slope holds. 0 holds it too."""

    def block(x: Array, g: Array, l: Array, u: Array) -> Array:
        return jnp.where((l >= u) | ((x <= l) & (g == jnp.inf)) | ((x >= u) & (g == -jnp.inf)), 0, g)

    return jax.tree.map(block, x, g, *box)


def tempered(g: Vector, touches: Vector, usual: Array) -> Vector:
    """Next to a singularity a slope holds for no distance, and only its sign is of use: 0 holds, the rest is capped."""
    most = jnp.maximum(usual, 1)

    def block(g: Array, side: Array) -> Array:
        return jnp.where(side * g < 0, 0, jnp.where((side * g > most) & jnp.isfinite(g), side * most, g))

    return jax.tree.map(block, g, touches)


def is_finite(box: Box, point: Point) -> Array:
    """Whether the solver can go on from this evaluation."""
    return jnp.isfinite(point.f) & all_finite(usable(box, point.x, point.g))


def leaving(box: Box, x: Vector, g: Vector, eps: float) -> Vector:
    """`touching`, for a caller who keeps no record: the variables just inside a bound whose slope leads away."""

    def block(x: Array, g: Array, l: Array, u: Array, inner_l: Array, inner_u: Array) -> Array:
        low, high = (l < x) & (x <= inner_l) & (g < 0), (inner_u <= x) & (x < u) & (g > 0)
        return jnp.where(low, -1, jnp.where(high, 1, jnp.zeros_like(x)))

    return jax.tree.map(block, x, g, *box, *just_inside(box, eps))


def unless_altered(box: Box, x: Vector, g: Vector, y: Vector) -> Vector:
    """A change in the gradient, without the entries where `usable` may have made `g` zero: they are no curvature."""
    return jax.tree.map(lambda x, g, y, l, u: jnp.where(((x <= l) | (x >= u)) & (g == 0), 0, y), x, g, y, *box)


def blame(box: Box, avoided: Avoided, start: Vector, trial: Point, failed: Array, eps: float) -> tuple[Avoided, Array]:
    """If the trial has `failed`, avoid the bounds that may be the cause. Also say whether to repeat its step."""
    (x, f, g, _), inside = trial, just_inside(box, eps)

    def is_suspect(start: Array, x: Array, l: Array, u: Array) -> Array:
        # The loss was finite with a variable where it started, but its slope may have changed since.
        return failed & ((x < l) | (x > u)) & ((x != start) | jnp.isfinite(f))

    suspects = jax.tree.map(is_suspect, start, x, *inside)
    marked = jax.tree.map(lambda suspect, g: suspect & ~jnp.isfinite(g), suspects, g)
    unmarked = ~any_of(marked)
    blamed = jax.tree.map(lambda suspect, marked: marked | (suspect & unmarked), suspects, marked)
    found = Avoided(
        jax.tree.map(lambda blamed, x, l: blamed & (x < l), blamed, x, inside.lower),
        jax.tree.map(lambda blamed, x, u: blamed & (x > u), blamed, x, inside.upper),
    )
    is_new = jax.tree.map(lambda a, b, was_a, was_b: (a & ~was_a) | (b & ~was_b), *found, *avoided)
    # Just short of a pole the loss would still be too high.
    return jax.tree.map(jnp.logical_or, avoided, found), any_of(is_new) & (f != jnp.inf)
