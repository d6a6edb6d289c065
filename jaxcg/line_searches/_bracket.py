"""Safeguarded bracketing and interpolation, shared by the Wolfe, exact and predicted searches."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._core._vectors import select
from jaxcg.line_searches._protocol import Line, Origin, Sample, beyond, decreases, sample_at_origin, too_narrow

_MAX_TRIALS = 30


class Bracket(NamedTuple):
    step: Array
    low: Sample  # Sufficient decrease, and still descending.
    high: Sample  # Past a minimiser, or not finite.
    reach: Array  # The largest factor by which the next trial may jump; it grows while jumps are not enough.
    trials: Array

    @property
    def open(self) -> Array:
        return self.high.step == jnp.inf


def start(origin: Origin) -> Bracket:
    return Bracket(
        origin.guess, sample_at_origin(origin), beyond(origin), jnp.full_like(origin.slope, 20), jnp.int32(0)
    )


def cubic_fraction(a: Sample, b: Sample) -> Array:
    """Where the cubic through two samples is least, as a fraction of the way from a to b; NaN if nowhere."""
    chord = (b.rise - a.rise) / (b.step - a.step)
    unit = jnp.maximum(jnp.abs(chord), jnp.maximum(jnp.abs(a.slope), jnp.abs(b.slope)))
    p, q = a.slope / unit, b.slope / unit
    z = p + q - 3 * chord / unit
    w = jnp.sqrt(z * z - p * q)
    # Two forms of one root; each is free of cancellation on its side.
    return jnp.where(z + p <= 0, p / (z + p - w), (z + p + w) / (2 * z + p + q))


def _interpolate(low: Sample, high: Sample, reach: Array, crept: Array) -> Array:
    width = high.step - low.step
    fraction = cubic_fraction(low, high)
    # Up a steep wall a cubic retreats too slowly: fit φ'(0) a + c a^power instead.
    turn = high.slope - low.slope
    power = turn / ((high.rise - low.rise) / width - low.slope)
    steep = (power > 2) & (high.rise > low.rise) & (high.slope > 0)
    fraction = jnp.where(steep, (-low.slope / turn) ** (1 / (power - 1)), fraction)
    least = jnp.where(low.step > 0, 0.01, 0.02 / reach)
    fraction = jnp.where(jnp.isfinite(fraction), jnp.clip(fraction, least, 0.99), 0.5)

    wide = (low.step > 0) & (high.step > 10 * low.step)
    middle = jnp.where(wide, jnp.sqrt(low.step) * jnp.sqrt(high.step), low.step + width / 2)
    retreat = jnp.where(low.step > 0, middle, high.step * 2 / reach)
    return jnp.where(high.rise == jnp.inf, retreat, jnp.where(crept, middle, low.step + fraction * width))


def _extrapolate(before: Sample, low: Sample, reach: Array, trials: Array) -> Array:
    secant = before.slope / (before.slope - low.slope)
    step = before.step + secant * (low.step - before.step)
    step = jnp.where(low.slope > before.slope, step, jnp.inf)
    # Secant steps fall short on a flattening line, so later ones must at least double.
    return jnp.clip(step, jnp.where(trials > 2, 2, 1) * low.step, reach * low.step)


def narrow(state: Bracket, line: Line, sample: Sample, c1: float | Array) -> tuple[Bracket, Array]:
    """Take in a sample and choose the next trial. Also say whether going on is pointless."""
    descending = (sample.slope < 0) & decreases(sample, line, c1) & (sample.rise <= state.low.rise + line.noise)
    low, high = select(descending, sample, state.low), select(descending, state.high, sample)
    trials = state.trials + 1
    width = high.step - low.step
    replaced = jnp.where(descending, state.low.slope, state.high.slope)
    crept = (width > 0.7 * (state.high.step - state.low.step)) & ~(jnp.abs(sample.slope) < 0.3 * jnp.abs(replaced))

    is_open = high.step == jnp.inf
    step = jnp.where(
        is_open, _extrapolate(state.low, low, state.reach, trials), _interpolate(low, high, state.reach, crept)
    )
    jumping = is_open | (low.step == 0)
    reach = jnp.where(jumping, jnp.minimum(state.reach * 3, 1e4), state.reach)

    exhausted = too_narrow(low, high, line) | (trials >= _MAX_TRIALS) | ~jnp.isfinite(step) | (step <= 0)
    return Bracket(step, low, high, reach, trials), exhausted
