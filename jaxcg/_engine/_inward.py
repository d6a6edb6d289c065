"""Short steps inward from bounds where the slope is about 0, and so cannot tell a minimum from a maximum.

The steps are judged by their slopes, variable by variable: unlike a change in f, these keep their sign however short
the step. Those that steepen inward are lengthened until they turn, so the solver resumes where the slope is plain.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core._vectors import Vector, any_of, dtype_of, masked, select, zeros_like
from jaxcg._engine import _singular
from jaxcg._engine._box import Box
from jaxcg._engine._point import Point

# The first step, in units of 1, of the variable's size if that is larger, or of the box's width if that is smaller.
_STEP = 1e-3
# A variable this part of a step from a bound is as good as on it, and a step this much shorter is worth a try too.
_NEAR, _SHORTER = 0.1, 0.01
_GROWTH, _MOST_ROUNDS = 4, 100
# Up to this many variables are also tried one at a time, since the others' steps may hide what one of them gains.
_MOST_ALONE = 8


class Attempt(enum.IntEnum):
    NONE = 0
    TOGETHER = 1
    SHORTER = 2  # For variables in small units.
    ALONE = 3  # Plus the variable's index.


class Trial(NamedTuple):
    """The next point to evaluate is x + offset, clipped."""

    x: Vector
    offset: Vector
    attempt: Array
    rounds: Array  # Evaluations in this attempt.


def step(box: Box, x: Vector) -> Vector:
    """A short step away from the nearer bound."""

    def block(x: Array, l: Array, u: Array) -> Array:
        size = _STEP * jnp.minimum(jnp.maximum(jnp.abs(x), 1), u - l)
        return jnp.where(x - l <= u - x, size, -size)

    return jax.tree.map(block, x, *box)


def _distance(box: Box, x: Vector) -> Vector:
    return jax.tree.map(lambda x, l, u: jnp.minimum(x - l, u - x), x, *box)


def on_bound(box: Box, x: Vector) -> Vector:
    return jax.tree.map(lambda x, l, u: (l < u) & ((x <= l) | (x >= u)), x, *box)


def off_bounds(box: Box, x: Vector) -> Vector:
    """`x`, with the variables that are on a bound moved a step inside."""
    return x + masked(on_bound(box, x), step(box, x))


def doubtful(box: Box, x: Vector, g: Vector, tolerance: Array, noise: Array) -> Vector:
    """The variables at or next to a bound that no clear slope holds there."""

    def block(g: Array, step: Array, distance: Array) -> Array:
        return (distance < _NEAR * jnp.abs(step)) & ((jnp.abs(g) <= tolerance) | (g * step <= noise))

    return jax.tree.map(block, g, step(box, x), _distance(box, x))


def next_attempt(box: Box, x: Vector, doubts: Vector, last: Array, eps: float) -> Trial:
    """The first trial of the attempt after `last`. When none is left, its attempt is NONE."""

    def shorten(x: Array, step: Array, distance: Array) -> Array:
        size = jnp.maximum(jnp.maximum(distance, eps ** (2 / 3) * jnp.abs(x)), eps**1.5)
        return jnp.where(size < _SHORTER * jnp.abs(step), jnp.sign(step) * size, 0)

    together = masked(doubts, step(box, x))
    shorter = jax.tree.map(shorten, x, together, _distance(box, x))
    choices = [(Attempt.TOGETHER, together), (Attempt.SHORTER, shorter)]
    attempt, offset = jnp.int32(Attempt.NONE), zeros_like(x)
    if isinstance(x, Array):  # Sharded variables have no index that is cheap to search by.
        attempts, held = Attempt.ALONE + jnp.arange(x.size, dtype=jnp.int32), doubts & on_bound(box, x)
        count, beyond = jnp.sum(held, dtype=jnp.int32), Attempt.ALONE + x.size
        first = jnp.min(jnp.where(held & (attempts > last), attempts, beyond))
        attempt = jnp.where((count > 1) & (count <= _MOST_ALONE) & (first < beyond), first, attempt)
        offset = jnp.where(attempts == attempt, together, 0)
    for code, steps in reversed(choices):
        is_due = (last < code) & any_of(jax.tree.map(lambda v: v != 0, steps))
        attempt, offset = select(is_due, (jnp.int32(code), steps), (attempt, offset))
    return Trial(x, offset, attempt, jnp.int32(0))


def follow(box: Box, trial: Trial, g_start: Vector, probe: Point) -> tuple[Trial, Array, Array]:
    """Take in the evaluation of a trial. Return the next, whether there is one, and whether any slope steepened."""
    g, is_finite = probe.g, _singular.is_finite(box, probe)

    def steepens(v: Array, g_start: Array, g: Array) -> Array:
        return is_finite & (jnp.sign(v) * g < jnp.minimum(0, jnp.sign(v) * g_start))

    steeper = jax.tree.map(steepens, trial.offset, g_start, g)
    going = jax.tree.map(lambda a, x, l, u: a & (l < x) & (x < u), steeper, trial.x + trial.offset, *box)
    stopped = jax.tree.map(lambda v, going: (v != 0) & ~going, trial.offset, going)
    # A variable that has turned stays where it last went downhill. The rest repeat their step, as it may have hidden
    # their gain.
    back = jnp.where(trial.rounds > 0, 1 / _GROWTH, 0).astype(dtype_of(g))
    x = box.clip(trial.x + back * masked(stopped, trial.offset))
    offset = masked(going, select(any_of(stopped), trial.offset, _GROWTH * trial.offset))
    goes_on = any_of(going) & (trial.rounds < _MOST_ROUNDS)
    return Trial(x, offset, trial.attempt, trial.rounds + 1), goes_on, any_of(steeper)
