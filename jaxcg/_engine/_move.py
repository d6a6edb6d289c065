"""Scalars in, vectors out: take the step, turn, and set up the next line."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._core import _numerics
from jaxcg._core._step import Step
from jaxcg._core._vectors import Vector, dot, dual, length, once, primal, select
from jaxcg._engine import _singular, _units
from jaxcg._engine._decide import Decision
from jaxcg._engine._measure import Reading
from jaxcg._engine._point import Point
from jaxcg._engine._state import Ledger, Phase, Plan, State
from jaxcg._engine._steering import Course, Surroundings
from jaxcg.line_searches._protocol import Origin
from jaxcg.methods._protocol import Chord


def along(plan: Plan, state: State, step: Array) -> Vector:
    x = state.x + step * primal(state.d)
    return x if plan.box is None else plan.box.clip(x)


def take_step(
    plan: Plan, old: State, ledger: Ledger, decision: Decision, g: Vector, reading: Reading, earlier: Any
) -> tuple[State, Step]:
    """Go to where the search ended, if it has. A confirmation replaces a prediction in the same way.

    `g` is the trial's gradient, and `earlier` any scalars that must be read off the old one before it is overwritten.
    """
    steering, before, scale = plan.steering, old.ledger, ledger.bearings.scale
    t, alpha = jnp.ones_like(decision.step) if decision.ratio is None else decision.ratio, decision.alpha
    x = along(plan, old, jnp.where(decision.finished, alpha if earlier is None else once(earlier, alpha), 0))

    memory, products = old.memory, None
    if steering.precondition is None and plan.box is None:
        chord = Chord(old.d, decision.step, old.g, g, reading.slope - before.slope, t, decision.finished)
        at_start = Surroundings(steering, None, old.best, scale, jnp.bool_(False), plan.n, None)
        memory, products = steering.method.survey(memory, chord, at_start)
    if products is not None or earlier is not None:
        t = once((products, earlier), t)
    if decision.ratio is not None:
        g = select(decision.predicted, (1 - t) * dual(old.g) + t * g, g)
    g = steering.lift(select(decision.arrived, g, dual(old.g)))

    d, start_slope, end_slope = old.d, before.slope, jnp.where(decision.predicted, 0, reading.slope)
    if plan.box is not None:
        d = plan.box.chord(old.x, x, d, alpha)
        start_slope, end_slope = dot(old.g, d), dot(g, d)
    f, f_prev = ((scale * value).astype(scale.dtype) for value in (ledger.f, before.f))
    p = Step(g, old.g, d, alpha, f, f_prev, end_slope, start_slope, before.k + 1, products)

    stiffness = old.stiffness
    if stiffness is not None:
        informative = _units.is_above_rounding(p.sy, f, _units.extent(old.x, stiffness), plan.eps)
        informative &= _units.is_trusted(before.doubt) & _units.is_trusted(ledger.doubt)
        sy = jnp.where(decision.finished & informative, p.sy, jnp.nan)
        y = dual(g) - dual(old.g)
        if plan.box is not None:
            y = _singular.unless_altered(plan.box, old.x, old.g, _singular.unless_altered(plan.box, x, g, y))
        stiffness = _units.observe(stiffness, y, sy, _units.fading(f, f_prev))
    return old._replace(x=x, g=g, memory=memory, stiffness=stiffness, ledger=ledger), p


def turn(
    plan: Plan, state: State, p: Step, decision: Decision, loss: Any, aux: Any
) -> tuple[State, Course, Surroundings]:
    """Ask the method for the next direction. Some methods evaluate the loss for it, and may move the iterate."""
    ledger, scale = state.ledger, state.ledger.bearings.scale
    here = Point(state.x, ledger.f, dual(state.g) / scale, aux)
    allowed = decision.finished & (ledger.nfev < plan.limits.maxfev)
    if plan.steering.method.evaluates:
        allowed &= plan.norm(here.g) > (0 if plan.limits.gtol is None else plan.limits.gtol)
    around = Surroundings(plan.steering, loss, here, scale, allowed, plan.n, plan.box)
    course, g = plan.steering.steer(state.memory, p, around, decision.finished)
    if plan.steering.method.evaluates:
        ledger = ledger._replace(
            f=around.here.f,
            drift=jnp.where(around.moved, 0, ledger.drift),
            nfev=ledger.nfev + around.evaluated,
            njev=ledger.njev + around.evaluated,
        )
        state = state._replace(x=around.here.x, g=g, ledger=ledger)
    return state, course, around


def start_search(plan: Plan, state: State, due: Array, guess: Array) -> State:
    ledger = state.ledger
    value = (ledger.bearings.scale * ledger.f).astype(guess.dtype)
    search = select(due, plan.search.start(Origin(value, ledger.slope, guess, length(state.d))), ledger.search)
    return state._replace(ledger=ledger._replace(search=search, trials=jnp.where(due, 0, ledger.trials)))


def aim(plan: Plan, state: State, decision: Decision, reading: Reading, course: Course) -> State:
    """Set up the next trial: on a new line, on the same line from a confirmed point, or as the search says."""
    ledger, finished, confirming = state.ledger, decision.finished, state.ledger.phase == Phase.CONFIRM
    d = select(once(state.x[0] if isinstance(state.x, Array) else (), finished), course.d, state.d)
    slope = jnp.where(finished, course.slope, jnp.where(confirming, reading.slope, ledger.slope))
    guess = _numerics.next_step(plan.first_step_rule, decision.alpha, state.d, ledger.slope, d, slope, course.restarted)
    resumed = jnp.where(jnp.isfinite(ledger.search.step) & (ledger.search.step > 0), ledger.search.step, 1)
    ledger = ledger._replace(slope=slope, k=jnp.where(finished, course.k, ledger.k))
    state = state._replace(d=d, memory=course.memory, ledger=ledger)
    return start_search(plan, state, finished | confirming, jnp.where(finished, guess, resumed))
