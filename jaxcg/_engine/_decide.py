"""What an evaluation means for the run: scalars in, scalars out. Nothing here depends on n or on the loss."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._core import _numerics
from jaxcg._core._result import Status
from jaxcg._core._vectors import select
from jaxcg._engine import _kinks, _searching, _stopping, _units
from jaxcg._engine._measure import Arrival, Reading
from jaxcg._engine._state import Ledger, Phase, Plan, Watch, first_of, noise_in_f, stop_where
from jaxcg.line_searches import _protocol as searches
from jaxcg.line_searches._predicted import drift_after

# A search from a predicted point that takes this many trials may have been misled by the prediction.
_SUSPICIOUS_TRIALS = 6
# The gradient's size counts as progress when it falls below this part of its lowest so far.
_FLATTER = 0.7
# An iteration with progress forgives this much of a failed search.
_FORGIVEN = 0.25
# A soft direction met long ago may have stiffened since, by this factor an iteration.
_SOFTNESS_FADING = 1.2


class Decision(NamedTuple):
    action: Array  # The search's; CONTINUE outside a search.
    finished: Array  # A search ends here.
    arrived: Array  # So the gradient is replaced, as it is when a prediction is confirmed.
    step: Array  # The trial's.
    ratio: Array | None  # The step taken, over the trial's. Anything but 1 is a prediction.

    @property
    def alpha(self) -> Array:
        return self.step if self.ratio is None else self.ratio * self.step

    @property
    def predicted(self) -> Array:
        return jnp.bool_(False) if self.ratio is None else self.ratio != 1


def trial_step(ledger: Ledger) -> Array:
    return jnp.where((ledger.phase == Phase.SEARCH) | (ledger.phase == Phase.PROBE), ledger.search.step, 0)


def wants_gradient(plan: Plan, ledger: Ledger) -> Array | bool:
    if not plan.search.values_only:
        return True
    # The last evaluation allowed may be the best point, which is returned with its gradient.
    return (ledger.phase != Phase.SEARCH) | ledger.search.wants_gradient | (ledger.nfev + 1 >= plan.limits.maxfev)


def on_trial(plan: Plan, old: Ledger, reading: Reading) -> tuple[Ledger, Decision]:
    """Count the evaluation, and say whether the iterate moves."""
    scale, step, searching = old.bearings.scale, trial_step(old), old.phase == Phase.SEARCH
    rise, noise = ((scale * value).astype(scale.dtype) for value in (reading.f - old.f, noise_in_f(old, plan.eps)))
    line = searches.Line(old.slope, noise, old.drift, old.nfev + 2 >= plan.limits.maxfev)
    reading = reading._replace(solved=reading.solved & wants_gradient(plan, old))
    verdict = _searching.judge(plan.search, old.search, line, rise, reading, old.trials)

    # A search that ran out before f fell by its own size has shown a short direction, not a bottomless loss.
    hollow = (verdict.action == searches.UNBOUNDED) & (rise >= -jnp.abs(scale * old.f)) & (rise < jnp.inf)
    action = first_of([(~searching, searches.CONTINUE), (hollow, searches.FAIL)], verdict.action)
    finished = action == searches.ACCEPT
    ratio = None if verdict.ratio is None else jnp.where(finished, verdict.ratio, 1)
    decision = Decision(action, finished, finished | (old.phase == Phase.CONFIRM), step, ratio)

    f, drift, doubt = reading.f, jnp.zeros_like(old.drift), old.doubt
    if ratio is not None:
        f = jnp.where(decision.predicted, f + (decision.alpha - step) * reading.slope / (2 * scale), f).astype(f.dtype)
        drift = jnp.where(decision.predicted, drift_after(old.drift, ratio), drift)
    if doubt is not None and ratio is not None:
        doubt = jnp.where(decision.arrived, _units.doubt_after(doubt, ratio), doubt)
    sloped = searching & wants_gradient(plan, old)
    kinks = _kinks.after_trial(old.watch.kinks, sloped, rise, step * old.slope, step * reading.slope, noise)
    descent = jnp.where(finished, old.watch.descent - decision.alpha * old.slope, old.watch.descent)
    ledger = old._replace(
        watch=old.watch._replace(kinks=kinks, descent=descent),
        doubt=doubt,
        nit=old.nit + finished,
        nfev=old.nfev + 1,
        njev=old.njev + wants_gradient(plan, old),
        f=jnp.where(decision.arrived, f, old.f),
        f_prev=jnp.where(finished, old.f, old.f_prev),
        drift=jnp.where(decision.arrived, drift, old.drift),
        search=select(searching, verdict.search, old.search),
        trials=old.trials + searching,
    )
    return ledger, decision


def is_refuted(plan: Plan, old: Ledger, reading: Reading) -> Array:
    """Whether a predicted point has turned out to be higher than the one it was predicted from."""
    return (old.phase == Phase.CONFIRM) & ~(reading.finite & (reading.f <= old.f_prev + noise_in_f(old, plan.eps)))


def passes(plan: Plan, ledger: Ledger, arrival: Arrival) -> Array:
    """The stopping test, on the current point."""
    small = arrival.gradient_norm <= ledger.bearings.tolerance
    if arrival.gain is None or arrival.extent is None:
        return small
    nothing_to_gain = _stopping.nothing_to_gain(ledger, arrival.gain, arrival.extent, plan.eps, plan.n)
    return small & (nothing_to_gain | (arrival.gradient_norm == 0))


def _note_progress(plan: Plan, ledger: Ledger, decision: Decision, arrival: Arrival, f_best: Array) -> Watch:
    watch, due, limits = ledger.watch, decision.finished, plan.limits
    # A prediction that is too low would hide all later progress, so only evaluated values count.
    f = jnp.maximum(ledger.f, f_best)
    lower = due & (f < watch.f_mark - 2 * plan.eps * jnp.abs(watch.f_mark))
    flatter = due & (arrival.gradient_norm < _FLATTER * watch.g_mark)
    if limits.gtol is not None:
        flatter &= arrival.gradient_norm > limits.gtol
    watch = watch._replace(
        f_mark=jnp.where(lower, f, watch.f_mark),
        g_mark=jnp.where(flatter, arrival.gradient_norm, watch.g_mark),
        nfev_mark=jnp.where(lower | flatter, ledger.nfev, watch.nfev_mark),
        failures=jnp.where(lower | flatter, jnp.maximum(watch.failures - _FORGIVEN, 0), watch.failures),
        failed=jnp.where(ledger.phase == Phase.PROBE, watch.failed, decision.action == searches.FAIL),
        f_lap=jnp.where(flatter, jnp.inf, watch.f_lap),
        descent=jnp.where(lower | flatter, 0, watch.descent),
        level=jnp.where(due, _numerics.next_level(watch.level, ledger.f), watch.level),
    )
    if watch.softness is not None and arrival.curvature is not None:
        softness = jnp.minimum(_SOFTNESS_FADING * watch.softness, arrival.curvature)
        watch = watch._replace(softness=jnp.where(lower & (arrival.curvature > 0), softness, watch.softness))
    if limits.ftol is not None:
        small = ledger.f_prev - ledger.f <= limits.ftol * jnp.maximum(jnp.abs(ledger.f), jnp.abs(ledger.f_prev))
        watch = watch._replace(small_decreases=_stopping.count_in_a_row(watch.small_decreases, due, small))
    if limits.xtol is not None and arrival.relative_step is not None:
        small = arrival.relative_step <= limits.xtol
        watch = watch._replace(small_steps=_stopping.count_in_a_row(watch.small_steps, due, small))
    return watch


def _next_phase(ledger: Ledger, decision: Decision, passed: Array, refuted: Array) -> Array:
    failed, predicted = decision.action == searches.FAIL, decision.finished & (ledger.drift > 0)
    stalled = decision.arrived & (ledger.nfev - ledger.watch.nfev_mark > ledger.bearings.patience)
    out_of_range = _numerics.needs_rescaling(ledger.bearings.scale * ledger.gradient_norm)
    lost = decision.arrived & ~passed & ~stalled & (refuted | ~(ledger.slope < 0) | out_of_range)
    misled = ~decision.arrived & (ledger.drift > 0) & (failed | (ledger.trials >= _SUSPICIOUS_TRIALS))
    cases = [
        (ledger.phase == Phase.START, Phase.BEGIN),
        (ledger.phase == Phase.PROBE, Phase.PROBED),
        (misled | (predicted & (passed | lost)), Phase.CONFIRM),
        (lost, Phase.RECOVER),
        (failed | stalled, Phase.STALLED),
    ]
    return first_of(cases, Phase.SEARCH)


def on_arrival(
    plan: Plan, ledger: Ledger, decision: Decision, arrival: Arrival, f_best: Array, passed: Array, refuted: Array
) -> Ledger:
    """Choose the next phase, or end the run. `passed` is the stopping test's answer."""
    watch = _note_progress(plan, ledger, decision, arrival, f_best)
    watch, crawls = _kinks.after_iteration(ledger._replace(watch=watch), decision.finished, f_best)
    ledger = ledger._replace(watch=watch, drift=jnp.where(refuted, jnp.inf, ledger.drift))
    predicted = decision.finished & (ledger.drift > 0)
    reasons = [
        ((decision.action == searches.UNBOUNDED) | (f_best < ledger.bearings.abyss), Status.UNBOUNDED),
        (decision.arrived & passed & ~predicted, Status.CONVERGED),
        (ledger.status != Status.RUNNING, ledger.status),
        (_stopping.has_held(watch.small_decreases), Status.SMALL_DECREASE),
        (_stopping.has_held(watch.small_steps), Status.SMALL_STEP),
        (crawls, Status.LINE_SEARCH_FAILED),
        (decision.finished & (ledger.nit >= plan.limits.maxiter), Status.ITERATION_LIMIT),
    ]
    status = first_of(reasons, Status.RUNNING)
    # A run that must stop at a predicted point evaluates it first: it is probably the best.
    ending = jnp.where(predicted, Phase.CONFIRM, Phase.DONE)
    phase = first_of([(status != Status.RUNNING, ending)], _next_phase(ledger, decision, passed, refuted))
    # After the start or a probe, the limit waits until they have been read.
    spent = (ledger.nfev >= plan.limits.maxfev) & (phase != Phase.BEGIN) & (phase != Phase.PROBED)
    return stop_where(ledger._replace(phase=phase, status=status), (spent, Status.EVALUATION_LIMIT))


def halt(ledger: Ledger, status: Array) -> Ledger:
    """End a run from outside, after evaluating the current point if that is a prediction."""
    # A success goes the same way, since the bounds are inspected after an evaluation.
    predicted = (ledger.phase <= Phase.CONFIRM) & ((ledger.drift > 0) | (status == Status.SMALL_DECREASE))
    stopped = stop_where(ledger, (jnp.bool_(True), status))
    return stopped._replace(phase=first_of([(predicted, Phase.CONFIRM)], stopped.phase))
