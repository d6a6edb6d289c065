"""Each variable's own unit, so that stopping does not depend on the units that the user chose.

For a step s that changes the gradient by y, Cauchy and Schwarz give y_i² <= H_ii s·y. So |y_i| / √(s·y) is a lower
bound on √H_ii, and the largest of its recent values is the variable's *stiffness*. It changes with the variable's unit
exactly as the gradient does, so g / stiffness and x times stiffness are free of units.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core._vectors import Vector, dot, masked, max_abs, total

# What is left of an old stiffness after each step that involves the variable.
_FADING = 0.9
# In units in the last place of x.
_SHORTEST_STEP = 30
# A gradient predicted from a trial this many times too long or too short says nothing of the stiffness.
_MOST_DOUBT = 100
# A start is in mixed units if the products g_i x_i spread less than the g_i, by this in the deviation of their logs.
_LESS_SPREAD = 1.0
# Stiffnesses further apart than this leave the softest variables all but unseen by a step along the gradient.
_FAR_APART = 1e3
# A variable does not matter if setting it to zero would change f by under this part.
_UNSEEN = 1e-4
# The correlation above which two variables' effects count as the same.
_PARALLEL = 0.9999


def observe(stiffness: Vector, y: Vector, sy: Array, kept: Array | float = 1.0) -> Vector:
    """Take in a step; one without positive curvature, or with NaN for `sy`, changes nothing."""

    def block(old: Array, y: Array) -> Array:
        new = jnp.abs(y) * jax.lax.rsqrt(sy)
        return jnp.where((new > 0) & (new < jnp.inf), jnp.maximum(kept * old, new), old)

    return jax.tree.map(block, stiffness, y)


def is_above_rounding(sy: Array, f: Array, extent: Array, eps: float) -> Array:
    """Whether a step was long enough for its y to be curvature. A shorter one would inflate the stiffness."""
    return sy > (_SHORTEST_STEP * eps) ** 2 * jnp.maximum(extent, jnp.abs(f))


def doubt_after(doubt: Array, ratio: Array) -> Array:
    """A gradient predicted from a trial far from the step is right along the line, but may be wrong across it."""
    return jnp.where(ratio == 1, 0, jnp.abs(1 - ratio) * doubt + jnp.maximum(ratio, 1 / ratio))


def is_trusted(doubt: Array | None) -> Array | bool:
    return doubt is None or doubt <= _MOST_DOUBT


def fading(f: Array, f_prev: Array) -> Array:
    """Down the wall of an exponential the curvature falls with f, and a stiffness from further up would mislead."""
    return _FADING * jnp.sqrt(jnp.where(jnp.abs(f) < jnp.abs(f_prev), jnp.abs(f / f_prev), 1))


def per_unit(g: Vector, stiffness: Vector) -> Vector:
    return jax.tree.map(lambda g, r: jnp.where(g == 0, 0, g / r), g, stiffness)


def in_units(x: Vector, stiffness: Vector) -> Vector:
    return jax.tree.map(jnp.multiply, x, stiffness)


def remaining_gain(g: Vector, stiffness: Vector) -> Array:
    """A bound on how much f can fall if any one variable moves."""
    return max_abs(per_unit(g, stiffness)) ** 2


def extent(x: Vector, stiffness: Vector) -> Array:
    """About how much f would change if each variable changed by its own size."""
    scaled = in_units(x, stiffness)
    return dot(scaled, scaled)


def faint(stiffness: Vector) -> Vector:
    """Which variables are in far smaller units than the stiffest."""
    stiffest = max_abs(stiffness)
    return jax.tree.map(lambda r: (r > 0) & (_FAR_APART * r < stiffest), stiffness)


def are_mixed(stiffness: Vector) -> Array:
    return max_abs(masked(faint(stiffness), stiffness)) > 0


def has_unseen_twin(x: Vector, y: Vector, sy: Array, stiffness: Vector, f: Array) -> Array:
    """Whether a faint variable is too small to matter, yet by this step acts exactly as the others do together.

    The two may then differ by less than rounding, and a far lower loss lie where they nearly cancel.
    """

    def block(x: Array, y: Array, r: Array, faint: Array) -> Array:
        return jnp.where(faint & ((r * x) ** 2 < _UNSEEN * jnp.abs(f)), jnp.abs(y) / r, 0)

    return max_abs(jax.tree.map(block, x, y, stiffness, faint(stiffness))) > _PARALLEL * jnp.sqrt(sy)


def from_stiffness(stiffness: Vector) -> Vector:
    """Units in which each curvature is about 1. A variable of unknown stiffness counts as the softest known."""
    units = jax.tree.map(lambda r: jnp.where(r > 0, 1 / r, 0), stiffness)
    largest = max_abs(units)
    return jax.tree.map(lambda u: jnp.where(u > 0, u, jnp.where(largest > 0, largest, 1)), units)


def from_start(x: Vector, g: Vector) -> tuple[Vector, Array]:
    """The start's own entries as units, and whether the gradient bears them out."""
    known = jax.tree.map(lambda x, g: (x != 0) & (g != 0), x, g)
    count = total(jax.tree.map(lambda k: jnp.sum(k, dtype=jax.tree.leaves(x)[0].dtype), known))
    log_x, log_g = (masked(known, jax.tree.map(lambda v: jnp.log(jnp.abs(v)), v)) for v in (x, g))

    def mean_and_spread(logs: Vector) -> tuple[Array, Array]:
        mean = total(jax.tree.map(jnp.sum, logs)) / count
        return mean, jnp.sqrt(jnp.maximum(dot(logs, logs) / count - mean**2, 0))

    (log_change, relative), (_, plain) = mean_and_spread(log_x + log_g), mean_and_spread(log_g)
    # Powers, since one `exp` or `rsqrt` makes XLA optimise the whole kernel again.
    change, unit = math.e**log_change, math.e ** (-log_change / 2)

    def block(x: Array, g: Array) -> Array:
        # A variable that starts at zero gets the unit in which it matters as much as the others.
        return jnp.where(x != 0, jnp.abs(x), jnp.where(g != 0, change / jnp.abs(g), 1)) * unit

    return jax.tree.map(block, x, g), relative < plain - _LESS_SPREAD
