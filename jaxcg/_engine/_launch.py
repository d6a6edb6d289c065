"""Setting out downhill: from the start, and again after trouble."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import _numerics
from jaxcg._core._result import History, Status
from jaxcg._core._vectors import LONG, Vector, all_finite, dot, dtype_of, dual, max_abs, select, size, zeros_like
from jaxcg._engine import _diagnosis, _edges, _history, _move, _stopping, _units
from jaxcg._engine._point import Point
from jaxcg._engine._state import Bearings, Ledger, Phase, Plan, State, Watch, first_of, noise_in_f, stop_where
from jaxcg.line_searches._protocol import Origin

_PATIENCE = 12


def blank(plan: Plan, start: Point, history: History | None) -> State:
    """The state before anything has been evaluated."""
    zero, none, no = jnp.zeros((), dtype_of(start.x)), jnp.int32(0), jnp.bool_(False)
    nil, limits = jnp.zeros_like(start.f), plan.limits
    g = zeros_like(plan.steering.lift(start.g))
    keeps_stiffness = size(start.x) <= LONG and (limits.gtol is None or limits.xtol is not None)
    counts = (None if tolerance is None else none for tolerance in (limits.ftol, limits.xtol))
    ledger = Ledger(
        phase=jnp.int32(Phase.START),
        status=jnp.int32(Status.RUNNING),
        nit=none,
        nfev=none,
        njev=none,
        discarded=none,
        f=start.f,
        f_prev=start.f,
        slope=zero,
        gradient_norm=zero,
        drift=zero,
        doubt=zero if keeps_stiffness or limits.gtol is None else None,
        k=none,
        search=plan.search.start(Origin(zero, zero - 1, zero + 1, zero + 1)),
        trials=none,
        gain=(zero + jnp.inf, zero) if limits.gtol is None and not keeps_stiffness else None,
        watch=Watch(
            nil, zero, none, zero, no, nil, no, no, none, nil, zero, zero + 1 if keeps_stiffness else None, *counts
        ),
        bearings=Bearings(zero + 1, zero - 1, nil, nil - jnp.inf, jnp.int32(_PATIENCE), nil, zero - 1, nil + jnp.inf),
        look=_diagnosis.first_look(plan, zero, nil, measures=2 + keeps_stiffness),
    )
    if plan.box is not None:
        start = start._replace(x=plan.box.clip(start.x))
        ledger = stop_where(ledger, (~plan.box.is_valid(), Status.INVALID_BOUNDS))
    stiffness = zeros_like(start.x) if keeps_stiffness else None
    edges = None if plan.box is None else _edges.blank(plan.box, start.x)
    return State(start.x, g, g, plan.steering.clean_memory(g), stiffness, start, history, ledger, edges)


def with_start(state: State, start: Point) -> State:
    """A blank state with the start's evaluation in hand, as `absorb` would leave it."""
    ledger, one = state.ledger, jnp.int32(1)
    phase = first_of([(ledger.phase == Phase.START, Phase.BEGIN)], ledger.phase)
    return state._replace(best=start, ledger=ledger._replace(phase=phase, nfev=one, njev=one))


def begin(plan: Plan, state: State, start: Point) -> State:
    return launch(plan.at(state), with_start(state, start))


def _take_bearings(plan: Plan, state: State, g: Vector, gradient_norm: Array) -> tuple[Bearings, Watch]:
    start, ledger = state.best, state.ledger
    expected_drop = jnp.maximum(1, jnp.abs(start.f) + max_abs(g) * jnp.maximum(1, max_abs(start.x)))
    bearings = ledger.bearings._replace(
        tolerance=_stopping.gradient_tolerance(plan.limits, plan.eps, gradient_norm),
        f_start=start.f,
        abyss=-expected_drop * (1e40 if _numerics.is_double(plan.eps) else 1e20),
    )
    return bearings, ledger.watch._replace(f_mark=start.f, f_lap=start.f, g_mark=gradient_norm, level=jnp.abs(start.f))


def _choose_units(plan: Plan, state: State, g: Vector, beginning: Array) -> tuple[Vector | None, Array]:
    """Units for the variables to set out in, and whether they are better than the user's."""
    units, better = None, jnp.bool_(False)
    if plan.steering.precondition is not None or not plan.steering.method.takes_units:
        return units, better
    if state.stiffness is not None:
        units, better = _units.from_stiffness(state.stiffness), _units.are_mixed(state.stiffness)
    if size(g) <= _stopping.MOST_NAMED_VARIABLES:
        of_start, mixed = _units.from_start(state.x, g)
        units, better = select(beginning, (of_start, mixed), (of_start if units is None else units, better))
    return units, better


def _set_out(plan: Plan, state: State, beginning: Array, forget: Array) -> tuple[Vector, Any, Array, Array]:
    """The first direction, the method's memory, the slope and the first trial step."""
    steering, x, ledger = plan.steering, state.x, state.ledger
    g = state.g if plan.box is None else plan.on_free(x, state.g)
    d, memory, sized_x = steering.downhill(g), steering.clean_memory(g), x
    units, in_units = _choose_units(plan, state, g, beginning)
    if units is not None:
        units = jax.tree.map(lambda u: jnp.where(in_units, u, 1), units)
        d, memory = _units.in_units(_units.in_units(d, units), units), steering.method.init_in_units(g, units)
        sized_x = _units.per_unit(x, units)
    if plan.box is not None:
        d = plan.box.inward(x, plan.box.only_free(x, state.g, d))
    slope = dot(g, d)
    value = (ledger.bearings.scale * ledger.f).astype(slope.dtype)
    sized_d = d if units is None else _units.per_unit(d, units)
    guess = _numerics.opening_step(plan.first_step_rule, sized_x, value, sized_d, slope)
    # In units of the stiffness each curvature is about 1, and so is the step.
    guess = jnp.where(in_units & ~beginning, 1, guess)
    return d, steering.method.choose(forget, memory, state.memory, state.memory), slope, guess


def launch(plan: Plan, old: State) -> State:
    """Act on the phases BEGIN, RECOVER and RESUME; any other state passes through."""
    old = _edges.step_inside(plan, old)
    before, steering = old.ledger, plan.steering
    beginning = before.phase == Phase.BEGIN
    due = beginning | (before.phase == Phase.RECOVER) | (before.phase == Phase.RESUME)

    # Among values that differ by noise only, the current point has the better gradient.
    stay = ~due | (~beginning & (before.drift == 0) & (before.f <= old.best.f + noise_in_f(before, plan.eps)))
    x, f = select(stay, old.x, old.best.x), jnp.where(stay, before.f, old.best.f)
    raw = select(stay, dual(old.g) / before.bearings.scale, plan.usable(old.best.x, old.best.g, before.gradient_norm))
    gradient_norm = plan.gradient_norm(x, raw)
    steepness = gradient_norm if plan.box is None else max_abs(plan.on_free(x, raw))
    rescale = beginning | (due & _numerics.needs_rescaling(before.bearings.scale * steepness))
    scale = jnp.where(rescale, _numerics.safe_scale(steepness), before.bearings.scale)
    forget = due & ~((before.phase == Phase.RESUME) & ~rescale & steering.method.preconditions)

    bearings, watch = select(beginning, _take_bearings(plan, old, raw, gradient_norm), (before.bearings, before.watch))
    ledger = before._replace(
        phase=first_of([(due, Phase.SEARCH)], before.phase),
        f=f,
        f_prev=jnp.where(due, f, before.f_prev),
        gradient_norm=jnp.where(due, gradient_norm, before.gradient_norm),
        drift=jnp.where(due, 0, before.drift),
        doubt=None if before.doubt is None else jnp.where(due, 0, before.doubt),
        k=jnp.where(forget, 0, before.k),
        watch=watch,
        bearings=bearings._replace(scale=scale),
    )
    stiffness = None if old.stiffness is None else jnp.sqrt(scale / before.bearings.scale) * old.stiffness
    state = old._replace(x=x, g=select(due, steering.lift(scale * raw), old.g), stiffness=stiffness, ledger=ledger)
    d, memory, slope, guess = _set_out(plan, state, beginning, forget)

    start = {"fun": f, "grad_norm": gradient_norm, "step": 0, "nfev": before.nfev, "x": x}
    history = _history.record(old.history, before.nit, beginning, **start)
    state = state._replace(
        d=select(due, d, old.d),
        memory=memory,
        history=_history.record(history, before.nit, due & ~beginning, restart=True),
        ledger=ledger._replace(slope=jnp.where(due, slope, before.slope)),
    )
    state = _move.start_search(plan, state, due, guess)

    # Without a step to measure curvature by, only a gradient of zero passes the default test.
    passed = gradient_norm <= (0 if plan.limits.gtol is None else plan.limits.gtol)
    ledger = stop_where(
        state.ledger,
        (beginning & ~(jnp.isfinite(f) & all_finite((x, raw))), Status.NONFINITE_START),
        (due & ~stay & passed, Status.CONVERGED),
        # Only a preconditioner that is not positive definite can make this direction fail to descend.
        (due & ~((slope < 0) & jnp.isfinite(slope)), Status.LINE_SEARCH_FAILED),
        (beginning & (plan.limits.maxiter == 0), Status.ITERATION_LIMIT),
        (beginning & (before.nfev >= plan.limits.maxfev), Status.EVALUATION_LIMIT),
    )
    return _edges.open_inspection(plan, state._replace(ledger=ledger))
