"""What bounds add to the rare phases. Without bounds, every state passes through.

A run that is about to end is first *inspected*, if it has a doubtful variable or one next to an avoided bound. It tries
the steps of `_inward`, and sets out again if one goes downhill. If none does, it tries the avoided bounds themselves.
These evaluations are probes, with the offset as the direction; meanwhile `g` is the inspected point's, unscaled.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import _numerics
from jaxcg._core._result import Status
from jaxcg._core._vectors import Vector, any_of, dtype_of, masked, select
from jaxcg._engine import _history, _inward, _move, _singular
from jaxcg._engine._box import Box
from jaxcg._engine._inward import Attempt, Trial
from jaxcg._engine._measure import Reading
from jaxcg._engine._point import Point
from jaxcg._engine._state import Edges, Inspection, Ledger, Phase, Plan, State, first_of, noise_in_f, stop_where

# The run ends of its own accord with these, and not at a limit or in a hopeless place.
_INSPECTED = (
    Status.CONVERGED,
    Status.PRECISION_LIMIT,
    Status.LINE_SEARCH_FAILED,
    Status.SMALL_DECREASE,
    Status.SMALL_STEP,
)


def blank(box: Box, x: Vector) -> Edges:
    none, zero = jnp.int32(0), jnp.zeros((), dtype_of(x))
    stage, status = jnp.int32(Inspection.NONE), jnp.int32(Status.RUNNING)
    return Edges(box, _singular.Avoided.none(x), stage, status, none, none, zero, none)


def step_inside(plan: Plan, state: State) -> State:
    """Give a start that is on a bound, and not finite there, a second chance a short step inside."""
    if plan.box is None:
        return state
    start, ledger = state.best, state.ledger
    is_stuck = ~_singular.is_finite(plan.box, start) & any_of(_inward.on_bound(plan.box, start.x))
    due = (ledger.phase == Phase.BEGIN) & (ledger.nfev == 1) & (plan.limits.maxfev > 1) & is_stuck
    return state._replace(
        x=select(due, _inward.off_bounds(plan.box, start.x), state.x),
        ledger=ledger._replace(phase=first_of([(due, Phase.START)], ledger.phase)),
    )


def note_failure(state: State, before: Ledger, reading: Reading) -> State:
    """Call for the phase BLAME if a trial was not finite, unless its value was to blame and it met no bound."""
    if state.edges is None or reading.bend is None:
        return state
    ledger, step = state.ledger, before.search.step
    due = (before.phase == Phase.SEARCH) & ~reading.finite & (ledger.phase != Phase.DONE)
    due &= jnp.isfinite(reading.f) | (2 * step >= reading.bend.corner)
    return state._replace(
        edges=state.edges._replace(failed_step=jnp.where(due, step, 0), next_phase=ledger.phase),
        ledger=ledger._replace(phase=first_of([(due, Phase.BLAME)], ledger.phase)),
    )


def avoid(given: Plan, plan: Plan, state: State, trial: Point) -> State:
    """Act on the phase BLAME, and renew the box. If a new bound is avoided, the search starts again with its step."""
    edges, ledger = state.edges, state.ledger
    if edges is None or given.box is None or plan.box is None:
        return state
    due, x = ledger.phase == Phase.BLAME, _move.along(plan, state, edges.failed_step)
    trial = trial._replace(x=x, g=_singular.usable(plan.box, x, trial.g))
    avoided, again = _singular.blame(given.box, edges.avoided, state.x, trial, due, plan.eps)
    phase = first_of([(again, Phase.SEARCH), (due, edges.next_phase)], ledger.phase)
    box = select(edges.stage == Inspection.LANDING, given.box, _singular.narrowed(given.box, avoided, plan.eps))
    state = state._replace(edges=edges._replace(box=box, avoided=avoided), ledger=ledger._replace(phase=phase))
    return _move.start_search(plan, state, again, edges.failed_step)


def _doubtful(plan: Plan, state: State) -> Vector:
    assert plan.box is not None
    best, ledger = state.best, state.ledger
    return _inward.doubtful(plan.box, best.x, best.g, ledger.bearings.tolerance, noise_in_f(ledger, plan.eps))


def is_in_doubt(plan: Plan, state: State) -> Array:
    """Whether a step inward from the best point might go downhill, for all that the run has seen."""
    assert state.edges is not None
    stage = state.edges.stage
    return (stage == Inspection.INWARD) | ((stage == Inspection.NONE) & any_of(_doubtful(plan, state)))


def intercept(plan: Plan, state: State) -> State:
    """Hold up a run that has just ended, if it needs an inspection."""
    return state if state.edges is None else _intercept(plan, state, _doubtful(plan, state))


def _intercept(plan: Plan, state: State, doubts: Vector) -> State:
    edges, ledger, watch = state.edges, state.ledger, state.ledger.watch
    assert edges is not None
    wanted = jax.tree.map(lambda doubt, side: doubt | (side != 0), doubts, plan.touching(state.best.x))
    has_ended = (ledger.phase == Phase.DONE) & any_of([ledger.status == status for status in _INSPECTED])
    due = has_ended & (edges.stage == Inspection.NONE) & any_of(wanted)
    counts = watch.small_decreases, watch.small_steps
    small_decreases, small_steps = jax.tree.map(lambda count: jnp.where(due, 0, count), counts)
    return state._replace(
        edges=edges._replace(
            stage=first_of([(due, Inspection.INWARD)], edges.stage),
            status=first_of([(due, ledger.status)], edges.status),
        ),
        ledger=ledger._replace(
            phase=first_of([(due, Phase.INSPECT)], ledger.phase),
            status=first_of([(due, Status.RUNNING)], ledger.status),
            watch=watch._replace(small_decreases=small_decreases, small_steps=small_steps),
        ),
    )


def open_inspection(plan: Plan, state: State) -> State:
    """Intercept, and act on the phase INSPECT."""
    if plan.box is None:
        return state
    doubts, best = _doubtful(plan, state), state.best
    state = _intercept(plan, state, doubts)
    due = state.ledger.phase == Phase.INSPECT
    first = Trial(best.x, masked(doubts, _inward.step(plan.box, best.x)), jnp.int32(Attempt.TOGETHER), jnp.int32(0))
    ledger = _probing(state.ledger)._replace(f=best.f)
    ledger = stop_where(ledger, (ledger.nfev >= plan.limits.maxfev, Status.EVALUATION_LIMIT))
    return _lay_out(state._replace(g=select(due, best.g, state.g)), due, first, ledger)


def _probing(ledger: Ledger) -> Ledger:
    return ledger._replace(
        phase=jnp.int32(Phase.PROBE),
        search=ledger.search._replace(step=jnp.ones_like(ledger.search.step)),
        watch=ledger.watch._replace(nfev_mark=ledger.nfev),
    )


def _lay_out(state: State, due: Array, trial: Trial, ledger: Ledger) -> State:
    assert state.edges is not None
    return state._replace(
        x=select(due, trial.x, state.x),
        d=select(due, trial.offset, state.d),
        edges=select(due, state.edges._replace(attempt=trial.attempt, rounds=trial.rounds), state.edges),
        ledger=select(due, ledger, state.ledger),
    )


def _land(plan: Plan, state: State, probe: Point, due: Array) -> tuple[State, Array]:
    """Take the probe on the avoided bounds as the answer if it is as good. Also say if the loss falls to -inf there."""
    best, ledger, gtol = state.best, state.ledger, plan.limits.gtol
    # Where the slope on the bound is NaN, that from just inside is its limit.
    probe = probe._replace(g=jax.tree.map(lambda g, inside: jnp.where(jnp.isnan(g), inside, g), probe.g, best.g))
    gradient_norm = plan.gradient_norm(probe.x, probe.g)
    lands = due & jnp.isfinite(probe.f) & (probe.f <= best.f + noise_in_f(ledger, plan.eps))
    if gtol is not None:
        lands &= gradient_norm <= jnp.maximum(gtol, plan.gradient_norm(best.x, best.g))
    history = _history.record(state.history, ledger.nit, lands, fun=probe.f, grad_norm=gradient_norm, x=probe.x)
    # In single precision the user's bound may have lain inside the domain before it was rounded.
    bottomless = due & (probe.f == -jnp.inf) & _numerics.is_double(plan.eps)
    return state._replace(best=select(lands, probe, best), history=history), bottomless


def inspect(plan: Plan, state: State, probe: Point) -> State:
    """Act on the phase PROBED of an inspection. `probe` has the scaled gradient."""
    edges, ledger = state.edges, state.ledger
    if edges is None or plan.box is None:
        return state
    box, scale = plan.box, ledger.bearings.scale
    due = (ledger.phase == Phase.PROBED) & (edges.stage != Inspection.NONE)
    landing = due & (edges.stage == Inspection.LANDING)
    probed = due & ~landing
    here = Point(box.clip(state.x + state.d), probe.f, probe.g / scale, probe.aux)
    state, bottomless = _land(plan, state, here, landing)

    # The value of the point inspected stays in the ledger, so a best point below it is a way out.
    last = Trial(state.x, state.d, edges.attempt, edges.rounds)
    onward, goes_on, steepened = _inward.follow(box, last, state.g, here)
    lower = (probe.f < ledger.f - noise_in_f(ledger, plan.eps)) & (probe.f < state.best.f)
    best = select(probed & steepened & lower, here, state.best)
    goes_on &= probed
    escapes = probed & ~goes_on & (best.f < ledger.f)
    state = state._replace(best=best)

    anew = _inward.next_attempt(box, best.x, _doubtful(plan, state), edges.attempt, plan.eps)
    trial, has_evaluations = select(goes_on, onward, anew), ledger.nfev < plan.limits.maxfev
    inward = ~landing & ~escapes & (trial.attempt != Attempt.NONE)
    touches = plan.touching(best.x)
    lands = ~landing & any_of(jax.tree.map(lambda side: side != 0, touches)) & has_evaluations
    cases = [(escapes, Inspection.NONE), (inward, Inspection.INWARD), (lands, Inspection.LANDING)]
    stage = first_of(cases, Inspection.PASSED)
    # A step that is too long is clipped to the bound exactly.
    outward = jax.tree.map(lambda side, step: side * jnp.abs(step), touches, _inward.step(box, best.x))

    after = _probing(ledger)._replace(
        phase=first_of([(escapes, Phase.RECOVER)], Phase.PROBE), drift=jnp.where(escapes, jnp.inf, ledger.drift)
    )
    after = stop_where(
        after,
        (bottomless, Status.UNBOUNDED),
        (stage == Inspection.PASSED, edges.status),
        (~has_evaluations, Status.EVALUATION_LIMIT),
        (escapes & (ledger.nit >= plan.limits.maxiter), Status.ITERATION_LIMIT),
    )
    state = state._replace(edges=edges._replace(stage=jnp.where(due, stage, edges.stage)))
    trial = trial._replace(offset=select(inward, trial.offset, outward))
    return _lay_out(state, due, trial, after)


def active(plan: Plan, x: Vector) -> Vector | None:
    """-1 at a lower bound, 1 at an upper one, and otherwise 0. Next to an avoided bound counts as at it."""
    if plan.box is None:
        return None
    block = lambda x, l, u: jnp.where(x <= l, -1, jnp.where(x >= u, 1, jnp.zeros_like(x)))
    return jax.tree.map(block, x, *plan.box)
