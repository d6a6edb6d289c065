"""The engine's transitions, each as a program that Python can call."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._core._result import Result
from jaxcg._core._vectors import Vector, dot, max_abs
from jaxcg._drivers import _monitor
from jaxcg._engine import _decide, _iteration, _launch, _loop
from jaxcg._engine._host import Snapshot
from jaxcg._engine._point import Point
from jaxcg._engine._state import Plan, State
from jaxcg._inputs._problem import Problem
from jaxcg._programs import _kernel, _placement
from jaxcg._programs._closed import Closed
from jaxcg._programs._compiled import Bundle, Compiled, engine_options

_WORKING = ("x", "g", "d", "memory", "stiffness", "history")


class _Replay:
    """Stands in for the loss where a method evaluates it: notes the request, and hands back a given answer."""

    def __init__(self, answer: Point) -> None:
        self._answer = answer
        self.request: tuple[Array, Vector] | None = None

    def evaluate_if(self, wanted: Array, x: Vector) -> Point:
        self.request = wanted, x
        return self._answer._replace(x=x)

    def curvature_if(self, wanted: Array, at: Point, v: Vector) -> Array:
        h = jnp.finfo(at.f.dtype).eps ** 0.45 * (1 + max_abs(at.x)) / max_abs(v)
        return dot(v, self.evaluate_if(wanted, at.x + h * v).g - at.g) / h


def starting_point(problem: Problem, free: list[Any]) -> Vector:
    x = problem.recipe.layout.pack(free)
    box = problem.box(x)
    return x if box is None else box.clip(x)


def state_parts(state: State) -> tuple[dict[str, Any], State]:
    """What a transition may overwrite, and what a result needs."""
    return {name: getattr(state, name) for name in _WORKING}, state._replace(**dict.fromkeys(_WORKING))  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class Style:
    fused: bool  # The loss is inside the programs.
    bundled: bool  # The state is a `Bundle`, and each program one kernel.
    short: bool  # Its vectors are too short to repay much optimisation.
    donated: bool  # A transition may overwrite the vectors of the state that it is given, except the best point's.
    shardings: tuple[Any, ...] | None


class Programs:
    """Each takes the problem, then the state in two parts if there is one."""

    def __init__(self, style: Style) -> None:
        self._style = style
        self.begin = self._compile(self._begin, rare=True)
        self.evaluations = self._on_state(self._evaluations if style.fused else self._absorb, changes=True)
        self.review = self._on_state(self._review, changes=True, rare=True)
        self.halt = self._on_state(self._halt, changes=True, rare=True)
        self.resume = self._on_state(lambda _, plan, state: self._snapshot(plan, state)._replace(state=None))
        self.result = self._on_state(read_result, rare=True)
        self.iterate = self._on_state(
            lambda problem, _, state: _monitor.iterate_of(state, problem.recipe.layout), rare=True
        )

    def _compile(self, function: Callable[..., Any], donate: tuple[int, ...] = (), rare: bool = False) -> Compiled:
        def as_kernel(*arguments: Any) -> Any:
            traced = Closed.trace(function, *arguments)
            return _kernel.call(traced, *arguments) if _kernel.fits(traced.program) else traced(*arguments)

        style = self._style
        if style.bundled:
            return Compiled(as_kernel, donate, engine_options(0 if rare else None))
        level = None if not style.short or (style.fused and not rare) else 1
        has_loss = style.fused and function == self._begin
        return Compiled(function, donate, engine_options(None if has_loss else level))

    def _on_state(self, function: Callable[..., Any], changes: bool = False, rare: bool = False) -> Compiled:
        def opened(problem: Problem, working: Any, kept: Any, *rest: Any) -> Any:
            state = kept.open() if self._style.bundled else kept._replace(**working)
            return function(problem, problem.plan(state.best.x), state, *rest)

        return self._compile(opened, (1,) if changes and self._style.donated else (), rare)

    def parts(self, state: State) -> tuple[Any, Any]:
        if self._style.bundled:
            return None, Bundle.of(state)
        return state_parts(_placement.keep_sharded(state, self._style.shardings))

    def _snapshot(self, plan: Plan, state: State, **rest: Any) -> Snapshot:
        if not self._style.fused:
            rest["request"] = _placement.keep_sharded(_iteration.trial_point(plan, state), self._style.shardings)
        return Snapshot(self.parts(state), _signal(plan, state), **rest)

    def _begin(self, problem: Problem, start: Any) -> Snapshot:
        if problem.objective is not None:
            start = problem.objective.evaluate(starting_point(problem, start))
        plan = problem.plan(start.x)
        return self._snapshot(plan, _launch.begin(plan, problem.blank(plan, start), start))

    def _evaluations(self, problem: Problem, plan: Plan, state: State, counts: Array) -> Snapshot:
        assert problem.objective is not None
        state, trial = _loop.evaluations(plan, problem.objective, state, counts[0], counts[1])
        result = read_result(problem, plan, state) if self._style.bundled else None
        return self._snapshot(plan, state, trial=trial, result=result)

    def _absorb(self, problem: Problem, plan: Plan, state: State, trial: Point, answer: Point | None) -> Any:
        replay = None if answer is None else _Replay(answer)
        return self._snapshot(plan, _iteration.absorb(plan, state, trial, replay)[0]), replay and replay.request

    def _review(self, problem: Problem, plan: Plan, state: State, trial: Point) -> Snapshot:
        if not self._style.fused:
            trial = trial._replace(g=state.ledger.bearings.scale * trial.g)
        return self._snapshot(plan, _loop.review(plan, state, trial._replace(x=None)))

    def _halt(self, problem: Problem, plan: Plan, state: State, status: Array) -> Snapshot:
        return self._snapshot(plan, state._replace(ledger=_decide.halt(state.ledger, status)))


def read_result(problem: Problem, plan: Plan, state: State) -> Result:
    return problem.unpack(_loop.outcome(plan, state))


def for_result(working: dict[str, Any] | None) -> dict[str, Any] | None:
    return working and {"history": working["history"]}


def _signal(plan: Plan, state: State) -> Array:
    ledger = state.ledger
    return jnp.stack([ledger.phase, ledger.nit, ledger.nfev, jnp.int32(_decide.wants_gradient(plan, ledger))])


def blank_state(problem: Problem, start: Any) -> State:
    if problem.objective is not None:
        start = problem.objective.blank(problem.recipe.layout.pack(start))
    return problem.blank(problem.plan(start.x), start)
