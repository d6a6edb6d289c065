"""One evaluation: evaluate, measure, decide, move.

The main loop runs over evaluations, not iterations, and has no branches. So it holds one copy of the loss, updates its
vectors in place, and under `vmap` lets each lane go at its own pace.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._core._control import branch
from jaxcg._core._result import History, Status
from jaxcg._core._vectors import Vector
from jaxcg._engine import _decide, _edges, _history, _measure, _move
from jaxcg._engine._decide import Decision
from jaxcg._engine._point import Loss, Point
from jaxcg._engine._state import Inspection, Ledger, Phase, Plan, State, first_of, keep_best
from jaxcg._engine._steering import Course


def trial_point(plan: Plan, state: State) -> Vector:
    return _move.along(plan.at(state), state, _decide.trial_step(state.ledger))


def evaluate(plan: Plan, state: State, loss: Loss) -> Point:
    x = trial_point(plan, state)
    if not plan.search.values_only:
        return loss.evaluate(x)
    wanted = jnp.asarray(_decide.wants_gradient(plan, state.ledger))
    return branch(wanted, lambda: loss.evaluate(x), lambda: loss.value_only(x))


def absorb(plan: Plan, old: State, trial: Point, loss: Any) -> tuple[State, Point]:
    """Advance by the evaluation at `trial_point(old)`. `loss` serves the methods that evaluate it themselves.

    Also returns the trial with its gradient scaled, which `review` needs if it was a probe.
    """
    state, trial = absorb_in_loop(plan, old, trial, loss)
    return _edges.intercept(plan.at(state), state), trial


def absorb_in_loop(given: Plan, old: State, trial: Point, loss: Any) -> tuple[State, Point]:
    """The same, for a loop that leaves it until its exit to see whether a run that has ended needs an inspection."""
    plan, before, scale = given.at(old), old.ledger, old.ledger.bearings.scale
    scaled = scale * trial.g
    g = plan.usable(trial.x, scaled, scale * before.gradient_norm)

    reading = _measure.trial(plan, old, trial.x, trial.f, g)
    ledger, decision = _decide.on_trial(plan, before, reading)

    surveyed = None
    if before.gain is not None:
        surveyed = _measure.without_stiffness(plan, old, g, reading, decision.finished)
    state, p = _move.take_step(plan, old, ledger, decision, g, reading, surveyed)
    state, course, around = _move.turn(plan, state, p, decision, loss, trial.aux)
    state = _move.aim(plan, state, decision, reading, course)

    arrival = _measure.arrival(plan, old, state, p, surveyed)
    ledger = _note(state, decision, arrival, trial.f)
    refuted = _decide.is_refuted(plan, before, reading)
    passed = _decide.passes(plan, ledger, arrival) & ~refuted
    converged = decision.arrived & passed & (ledger.drift == 0)

    # Unscaling, which is exact, saves storing the gradient twice.
    usable = reading.finite & _decide.wants_gradient(plan, before)
    starting = before.phase == Phase.START
    if old.edges is not None:
        # An inspection judges its own probes, and a second start that fails too leaves the user's to be reported.
        usable &= old.edges.stage == Inspection.NONE
        starting &= (before.nfev == 0) | reading.finite
    best = keep_best(old.best, trial._replace(g=scaled / scale), usable, starting | converged)
    if around.probe is not None:
        best = keep_best(best, around.probe, around.probe_is_finite & ~converged, converged & around.moved)
    # At the point where the run ends, no direction is needed.
    ledger = ledger._replace(discarded=ledger.discarded + (decision.finished & course.uphill & ~passed))
    state = state._replace(best=best, ledger=ledger)
    state = state._replace(history=_record(state, decision, course))

    if plan.report is not None:
        stopped = plan.report(state, decision.finished)
        ledger = ledger._replace(status=first_of([(stopped, Status.CALLBACK_STOP)], ledger.status))
    ledger = _decide.on_arrival(plan, ledger, decision, arrival, best.f, passed, refuted)
    return _edges.note_failure(state._replace(ledger=ledger), before, reading), Point(None, trial.f, scaled, trial.aux)


def _note(state: State, decision: Decision, arrival: _measure.Arrival, f_trial: Array) -> Ledger:
    ledger, watch = state.ledger, state.ledger.watch
    if arrival.mixed_units is not None:
        watch = watch._replace(mixed_units=arrival.mixed_units)
    return ledger._replace(
        gradient_norm=jnp.where(decision.arrived, arrival.gradient_norm, ledger.gradient_norm),
        gain=None if ledger.gain is None else (arrival.gain, arrival.extent),  # type: ignore[arg-type]
        watch=watch._replace(saw_minus_inf=watch.saw_minus_inf | (f_trial == -jnp.inf)),
    )


def _record(state: State, decision: Decision, course: Course) -> History | None:
    ledger = state.ledger
    point = {"x": state.x, "fun": ledger.f, "grad_norm": ledger.gradient_norm, "nfev": ledger.nfev}
    history = _history.record(state.history, ledger.nit, decision.arrived, predicted=ledger.drift > 0, **point)
    leaving = {"step": decision.alpha, "restart": course.restarted, "uphill": course.uphill}
    return _history.record(history, ledger.nit, decision.finished, **leaving)
