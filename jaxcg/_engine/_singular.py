"""Bounds on which the loss or its gradient is not finite.

Such a bound is found by landing on it, and from then on is *avoided*: the solver works in a box that ends a rounding
error short of it. This serves a slope of 0/0 at a rate of zero as it does a bound that was rounded onto a pole.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import _numerics
from jaxcg._core._vectors import Vector, any_of, dot, masked
from jaxcg._engine._box import Box
from jaxcg._engine._point import Point

# A step has run up a pole if the slopes next to avoided bounds outweigh the one that it set out with this many times.
_POLE = 1e3


class Avoided(NamedTuple):
    """A mask for each side of the box."""

    lower: Vector
    upper: Vector

    @classmethod
    def none(cls, x: Vector) -> "Avoided":
        return cls(*(jax.tree.map(lambda block: jnp.zeros_like(block, bool), x) for _ in cls._fields))


def _just_inside(box: Box, eps: float) -> Box:
    # Next to zero, the margin's square and the reciprocal of that are still in range.
    least = 1e-150 if _numerics.is_double(eps) else 1e-18

    def margin(bound: Array, width: Array) -> Array:
        return jnp.where(jnp.isfinite(bound), jnp.minimum(jnp.maximum(eps * jnp.abs(bound), least), width / 4), 0)

    return Box(
        jax.tree.map(lambda l, u: l + margin(l, u - l), *box), jax.tree.map(lambda l, u: u - margin(u, u - l), *box)
    )


def narrowed(box: Box, avoided: Avoided, eps: float) -> Box:
    return Box(*(jax.tree.map(jnp.where, *sides) for sides in zip(avoided, _just_inside(box, eps), box, strict=True)))


def touching(box: Box, avoided: Avoided, x: Vector) -> Vector:
    """-1 where `x` is on an avoided lower side of the narrowed `box`, 1 on such an upper side, and otherwise 0."""

    def block(x: Array, l: Array, u: Array, low: Array, high: Array) -> Array:
        return jnp.where(low & (x <= l), -1, jnp.where(high & (x >= u), 1, jnp.zeros_like(x)))

    return jax.tree.map(block, x, *box, *avoided)


def usable(box: Box, x: Vector, g: Vector, touches: Vector | None = None) -> Vector:
    """The gradient, with 0 where it only holds a variable and may be too large to compute with. 0 holds it too."""

    def block(x: Array, g: Array, l: Array, u: Array, side: Array | None = None) -> Array:
        idle = (l >= u) | ((x <= l) & (g == jnp.inf)) | ((x >= u) & (g == -jnp.inf))
        return jnp.where(idle if side is None else idle | (side * g < 0), 0, g)

    return jax.tree.map(block, x, g, *box, *([] if touches is None else [touches]))


def is_up_a_pole(touches: Vector, s: Vector, g: Vector, start_change: Array) -> Array:
    """Whether the step `s` ends so steeply next to an avoided bound that no method could go on from there."""
    return dot(masked(jax.tree.map(lambda side: side != 0, touches), g), s) > _POLE * jnp.abs(start_change)


def blame(box: Box, avoided: Avoided, start: Vector, trial: Point, failed: Array, eps: float) -> tuple[Avoided, Array]:
    """If the trial has `failed`, avoid the bounds that may be the cause. Also say if any of them is new."""
    (x, f, g, _), inside = trial, _just_inside(box, eps)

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
    return jax.tree.map(jnp.logical_or, avoided, found), any_of(is_new)
