"""Vectors in, a few scalars out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core._control import branch
from jaxcg._core._step import Step
from jaxcg._core._vectors import LONG, Vector, all_finite, dot, dual, max_abs, primal, size
from jaxcg._engine import _units
from jaxcg._engine._box import Box
from jaxcg._engine._state import Plan, State
from jaxcg._engine._stopping import MOST_NAMED_VARIABLES

# On long vectors the gain is measured only once the gradient's norm is within this factor of its tolerance.
_NEARLY_DONE = 1e6


class Bend(NamedTuple):
    """How the path P(x + a d) departs from a line."""

    corner: Array  # The step at which it first does.
    start_change: Array  # The change in f that the gradient at the start of the line forecasts for the trial,
    end_change: Array  # and the one that the trial's gradient does.


class Reading(NamedTuple):
    """An evaluation, as the line search needs it."""

    f: Array
    slope: Array
    finite: Array
    solved: Array  # Its gradient is within the tolerance.
    bend: Bend | None = None


class Arrival(NamedTuple):
    """The point that a step has led to."""

    gradient_norm: Array
    gain: Array | None  # These two are scaled, and for the default stopping rule; see `_units`.
    extent: Array | None
    relative_step: Array | None  # For xtol.
    curvature: Array | None = None  # Along the step, in units of the stiffness.
    mixed_units: Array | None = None


def along_line(box: Box | None, x: Vector, g: Vector, d: Vector, trial_x: Vector, f: Array, trial_g: Vector) -> Reading:
    """Read a trial on the line that leaves `x`, where the gradient is `g`."""
    bend = None
    if box is not None:
        s = trial_x - x
        bend, d = Bend(box.first_corner(x, d), dot(g, s), dot(trial_g, s)), box.inward(trial_x, d)
    slope = dot(trial_g, d)
    # A finite slope shows that the whole gradient is finite.
    finite = jnp.isfinite(f) & jnp.isfinite(slope)
    return Reading(f, slope, finite & all_finite(trial_x) if size(x) <= LONG else finite, jnp.bool_(False), bend)


def trial(plan: Plan, state: State, x: Vector, f: Array, g: Vector) -> Reading:
    """Read the evaluation at `x`, whose scaled gradient is `g`."""
    reading = along_line(plan.box, state.x, dual(state.g), primal(state.d), x, f, g)
    if size(x) > LONG:
        return reading  # Knowing early would save an evaluation a run, and cost a pass each time.
    ledger, bearings = state.ledger, state.ledger.bearings
    within = plan.gradient_norm(x, g, bearings.scale) <= bearings.tolerance
    # If the line began within the tolerance, another test is keeping the run going.
    return reading._replace(solved=within & (ledger.gradient_norm > bearings.tolerance))


def without_stiffness(plan: Plan, state: State, g: Vector, reading: Reading, finished: Array) -> tuple[Array, Array]:
    """The gain and the extent on long vectors, by the last step alone. `g` is the trial's gradient."""
    ledger, g_start = state.ledger, dual(state.g)
    sy = ledger.search.step * (reading.slope - ledger.slope)

    def measure() -> tuple[Array, Array]:
        # No scalar enters a sum, and the two differences are spelt apart, so that XLA stores no vector for this.
        tiny = jnp.finfo(sy.dtype).tiny
        ratios = jax.tree.map(lambda g, y: g / (jnp.abs(y) + tiny), plan.on_free(state.x, g), g - g_start)
        return sy * max_abs(ratios) ** 2, _units.extent(state.x, g_start - g) / sy

    assert ledger.gain is not None
    nearly_done = ledger.gradient_norm <= _NEARLY_DONE * ledger.bearings.tolerance
    otherwise = jnp.where(finished, jnp.inf, ledger.gain[0]), jnp.where(finished, 0, ledger.gain[1])
    return branch(finished & nearly_done & (sy > 0) & _units.is_trusted(ledger.doubt), measure, lambda: otherwise)


def arrival(plan: Plan, old: State, new: State, p: Step, surveyed: tuple[Array, Array] | None) -> Arrival:
    g, stiffness = dual(new.g), new.stiffness
    gain, extent = surveyed or (None, None)
    if stiffness is not None and plan.limits.gtol is None:
        gain, extent = _units.remaining_gain(plan.on_free(new.x, g), stiffness), _units.extent(new.x, stiffness)
    relative_step = curvature = mixed = None
    if stiffness is not None and size(g) <= MOST_NAMED_VARIABLES:
        curvature, mixed = p.sy / _units.extent(primal(p.s), stiffness), _units.are_mixed(stiffness)
    if plan.limits.xtol is not None:
        s, x = (v if stiffness is None else _units.in_units(v, stiffness) for v in (new.x - old.x, new.x))
        relative_step = max_abs(s) / max_abs(x)
    return Arrival(
        plan.gradient_norm(new.x, g, old.ledger.bearings.scale), gain, extent, relative_step, curvature, mixed
    )
