"""The transitions as compiled loops, and the reading of their final state."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._core._control import repeat_while
from jaxcg._core._result import Result, Status
from jaxcg._core._vectors import zeros_like
from jaxcg._engine import _edges, _iteration, _launch, _probing
from jaxcg._engine._point import Loss, Point
from jaxcg._engine._state import Ledger, Phase, Plan, State, first_of


def evaluations(plan: Plan, loss: Loss, state: State, nit: Any = None, nfev: Any = None) -> tuple[State, Point]:
    """Evaluate until a rare phase is due, or until one of these counts is reached. Also return the last trial."""
    state, trial = _evaluations(plan, loss, state, nit, nfev)
    return _edges.intercept(plan.at(state), state), trial


def _evaluations(plan: Plan, loss: Loss, state: State, nit: Any, nfev: Any) -> tuple[State, Point]:
    def goes_on(carry: tuple[State, Point]) -> Array:
        ledger = carry[0].ledger
        going = ledger.phase <= Phase.PROBE
        for count, limit in ((ledger.nit, nit), (ledger.nfev, nfev)):
            going = going if limit is None else going & (count < limit)
        return going

    def evaluate(carry: tuple[State, Point]) -> tuple[State, Point]:
        return _iteration.absorb_in_loop(plan, carry[0], _iteration.evaluate(plan, carry[0], loss), loss)

    return repeat_while(goes_on, evaluate, (state, zeros_like(state.best._replace(x=None))))


def diagnose(plan: Plan, state: State, trial: Point) -> State:
    """Act on the rare phases that come before a launch."""
    return _edges.intercept(*_diagnose(plan, state, trial))


def _diagnose(given: Plan, state: State, trial: Point) -> tuple[Plan, State]:
    """Also return the plan at the new state."""
    plan = given.at(state)
    state = _edges.avoid(given, plan, _edges.inspect(plan, state, trial), trial)
    plan = given.at(state)
    return plan, _probing.lay_out(plan, _probing.take_in(plan, state, trial))


def review(plan: Plan, state: State, trial: Point) -> State:
    """Act on the rare phases, which follow `trial`; any other state passes through."""
    return _launch.launch(*_diagnose(plan, state, trial))


def is_at_iterate(ledger: Ledger, nit: Any) -> Array:
    """Whether a search is about to start, with `nit` iterations done."""
    return (ledger.nit >= nit) & (ledger.phase == Phase.SEARCH)


def advance(plan: Plan, loss: Loss, state: State, nit: Any = None) -> State:
    """Run to the end, or until a search is about to start with `nit` iterations done."""

    def goes_on(state: State) -> Array:
        going = state.ledger.phase != Phase.DONE
        return going if nit is None else going & ~is_at_iterate(state.ledger, nit)

    def stretch(state: State) -> State:
        # What lies between the last iteration and the next search is taken one evaluation at a time.
        pause = None if nit is None else jnp.where(state.ledger.nit >= nit, state.ledger.nfev + 1, 2**31 - 1)
        last = None if nit is None else jnp.maximum(nit, state.ledger.nit + 1)
        return review(plan, *_evaluations(plan, loss, state, last, pause))

    return repeat_while(goes_on, stretch, state)


def outcome(plan: Plan, state: State) -> Result:
    """The result, with `x`, `jac`, `aux`, `active` and the history still in the solver's own form."""
    plan, best, ledger, gtol = plan.at(state), state.best, state.ledger, plan.limits.gtol
    status = ledger.status
    if gtol is not None:
        # Whatever ended the run, gtol has the last word on the point returned.
        hopeless = (status == Status.NONFINITE_START) | (status == Status.UNBOUNDED) | (ledger.nfev == 0)
        if state.edges is not None:
            hopeless |= _edges.is_in_doubt(plan, state)
        status = first_of([((plan.gradient_norm(best.x, best.g) <= gtol) & ~hopeless, Status.CONVERGED)], status)
    status = first_of([(ledger.phase != Phase.DONE, Status.RUNNING)], status)
    success = (status == Status.CONVERGED) | (status == Status.SMALL_DECREASE) | (status == Status.SMALL_STEP)
    success |= (status == Status.PRECISION_LIMIT) & (gtol is None)
    counts = ledger.nit, ledger.nfev, ledger.njev
    active = _edges.active(plan, best.x)
    return Result(best.x, best.f, best.g, *counts, status, success, best.aux, state.history, active, ledger.discarded)
