"""What a line search is: a machine over scalars that is told each sample of φ(a) = f(x + a d) and names the next.

The solver does the evaluating, so one loop with one copy of the objective serves every search.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

CONTINUE, ACCEPT, FAIL, UNBOUNDED = range(4)
MAX_TRIALS = 60


class Origin(NamedTuple):
    """Where a search starts."""

    value: Array
    slope: Array
    guess: Array  # The suggested first step.
    length: Array  # |d|


class Line(NamedTuple):
    """What a search may know besides its samples."""

    slope: Array  # φ'(0)
    noise: Array  # Rounding error in φ.
    drift: Array  # Growth of the error in a predicted φ'(0): 0 if it was evaluated, inf to forbid a prediction.
    last: Array  # Only one more evaluation is allowed.


class Sample(NamedTuple):
    step: Array
    rise: Array  # φ(step) - φ(0); inf where the value or the gradient is not finite.
    slope: Array


class Verdict(NamedTuple):
    action: Array
    # The accepted step over the sampled one. Anything but 1 is a prediction, which is not evaluated.
    ratio: Array | None = None


class LineSearch:
    """A search's state has a field `step`, the next trial."""

    # True if trials need no gradient, except where the state's `wants_gradient` says so.
    values_only: ClassVar[bool] = False
    # Overrides the method's rule for the first trial.
    first_step: str | None = None

    def start(self, origin: Origin) -> Any:
        raise NotImplementedError

    def update(self, state: Any, line: Line, sample: Sample, solved: Array) -> tuple[Any, Verdict]:
        """Take in the sample at `state.step`; `solved` says that its gradient passes the stopping test."""
        raise NotImplementedError


def sample_at(step: Array, rise: Array, slope: Array, line: Line) -> Sample:
    """Make a sample whose rise can be trusted below rounding.

    Where the integral of the slopes agrees with the measured rise to within noise, the integral is the better
    number. Sufficient decrease then reads φ'(a) <= (2 c1 - 1) φ'(0), the approximate Wolfe condition, and cubic
    interpolation becomes a secant step on the slopes, in every search.
    """
    integral = step * (line.slope + slope) / 2
    finite = jnp.isfinite(rise) & jnp.isfinite(slope)
    rise = jnp.where(jnp.abs(rise - integral) <= line.noise, integral, rise)
    return Sample(step, jnp.where(finite, rise, jnp.inf), jnp.where(finite, slope, jnp.nan))


def sample_at_origin(origin: Origin) -> Sample:
    zero = jnp.zeros_like(origin.slope)
    return Sample(zero, zero, origin.slope)


def beyond(origin: Origin) -> Sample:
    """The far end of a bracket that is still open."""
    inf = jnp.full_like(origin.slope, jnp.inf)
    return Sample(inf, inf, jnp.full_like(inf, jnp.nan))


def decreases(sample: Sample, line: Line, c1: float | Array) -> Array:
    return sample.rise <= c1 * sample.step * line.slope


def no_higher(sample: Sample, end: Sample, line: Line) -> Array:
    # Where values tie within rounding, the flatter point is the lower one, as on a parabola.
    tied = jnp.abs(sample.rise - end.rise) <= line.noise
    return jnp.where(tied, jnp.abs(sample.slope) <= jnp.abs(end.slope), sample.rise <= end.rise)


def too_narrow(low: Sample, high: Sample, line: Line) -> Array:
    """Whether no trial inside a closed bracket could tell anything new."""
    width = high.step - low.step
    collapsed = width <= 4 * jnp.finfo(width.dtype).eps * high.step
    # With no change of sign in the slope, only values could find the minimiser, and they are too coarse.
    unresolved = ~(high.slope >= 0) & (width * -line.slope <= line.noise)
    return (high.step < jnp.inf) & (collapsed | unresolved)


def decide(accept: Array, give_up: Array, still_falling: Array | bool = False) -> Array:
    failure = jnp.where(still_falling, np.int32(UNBOUNDED), FAIL)
    return jnp.where(accept, ACCEPT, jnp.where(give_up, failure, CONTINUE))
