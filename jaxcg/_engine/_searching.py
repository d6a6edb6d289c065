"""Deciding on a trial: the line search, and what bounds add to it. Scalars only."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._engine._measure import Bend, Reading
from jaxcg._engine._state import first_of
from jaxcg.line_searches import _protocol as searches
from jaxcg.line_searches._protocol import ACCEPT, CONTINUE, Line, LineSearch, Sample

# Past a corner the path has kinks, so Wolfe's conditions give way to a sufficient decrease with this constant,
_SUFFICIENT = 1e-4
# a slope that has risen above this part of the first,
_FLATTER = 0.5
# or failing that, the best of this many trials.
_BENT_TRIALS = 3
# A step whose end is this many times steeper than its start has run some variable up a pole just beyond its bound.
_POLE = 1e3


class Verdict(NamedTuple):
    search: Any  # The search's next state.
    action: Array
    ratio: Array | None  # The step to take over the trial's, from a search that can predict.


def judge(search: LineSearch, state: Any, line: Line, rise: Array, reading: Reading, trials: Array) -> Verdict:
    """Hand the trial at `state.step`, which is `rise` above the start of the line, to the search."""
    step, rise = state.step, jnp.where(reading.finite, rise, jnp.inf)
    if reading.bend is not None:
        rise = jnp.where((rise < 0) & _is_up_a_pole(step, reading.bend), jnp.inf, rise)
    if search.values_only:
        sample = Sample(step, rise, reading.slope)
    else:
        sample = searches.sample_at(step, rise, reading.slope, line)
    if reading.bend is not None:
        line = line._replace(drift=jnp.where(_stays_straight(line, sample, reading.bend), line.drift, jnp.inf))
    after, (action, ratio) = search.update(state, line, sample, reading.solved)
    verdict = Verdict(after, action, ratio)
    return verdict if reading.bend is None else _past_corner(verdict, line, sample, reading.bend, trials)


def _is_up_a_pole(step: Array, bend: Bend) -> Array:
    """The other variables' gain can pay for that, but no method could go on from there."""
    return (step >= bend.corner) & (bend.end_change > _POLE * jnp.abs(bend.start_change))


def _stays_straight(line: Line, sample: Sample, bend: Bend) -> Array:
    """Whether the trial, and the minimiser that it predicts, both come before the first corner."""
    predicted = sample.step * line.slope / (line.slope - sample.slope)
    return (sample.step < bend.corner) & (predicted < bend.corner)


def _past_corner(verdict: Verdict, line: Line, sample: Sample, bend: Bend, trials: Array) -> Verdict:
    bent, at_corner = sample.step >= bend.corner, sample.step == bend.corner
    # As on a line, a change that is lost in rounding is taken from the gradients.
    integral = (bend.start_change + bend.end_change) / 2
    rise = jnp.where(jnp.abs(sample.rise - integral) <= line.noise, integral, sample.rise)
    lower = (bend.start_change < 0) & (rise <= _SUFFICIENT * bend.start_change)
    steep = (sample.slope < _FLATTER * line.slope) & (verdict.search.step > sample.step) & (verdict.action == CONTINUE)
    dragging = trials + 1 >= _BENT_TRIALS
    # Reaching a bound is progress in itself, however short the step.
    accept = bent & ((lower & (~steep | dragging)) | (at_corner & (rise <= line.noise)))
    try_corner = bent & ~accept & ~lower & ~at_corner & (dragging | (verdict.action == searches.FAIL))
    try_corner &= bend.corner > 0
    search = verdict.search._replace(step=jnp.where(try_corner, bend.corner, verdict.search.step))
    return Verdict(search, first_of([(accept, ACCEPT), (try_corner, CONTINUE)], verdict.action), verdict.ratio)
