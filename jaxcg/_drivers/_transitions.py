"""The engine's transitions, each as a program that Python can call."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._core import _unstable
from jaxcg._core._result import Result
from jaxcg._core._unstable import Effort
from jaxcg._core._vectors import Vector, dot, max_abs
from jaxcg._drivers import _monitor
from jaxcg._engine import _decide, _iteration, _launch, _loop
from jaxcg._engine._point import Point
from jaxcg._engine._state import Plan, State
from jaxcg._inputs._problem import Problem, Recipe
from jaxcg._programs import _placement
from jaxcg._programs._bundle import Bundle
from jaxcg._programs._compiled import Compiled
from jaxcg._programs._kernel import MAX_ELEMENTS

# Vectors up to these lengths run nearly as fast with little optimisation: in a rare transition, and in any.
_TINY, _SHORT = 128, 1024
# So does a loss of fewer operations than this.
_CHEAP = 2000


class Parts(NamedTuple):
    """A state between calls. A transition overwrites the first two; a result needs the last two."""

    working: Bundle | None
    history: Any
    kept: Bundle


class Snapshot(NamedTuple):
    """What a transition hands back."""

    parts: Parts
    signal: Any  # The phase, nit, nfev, and whether the next evaluation needs a gradient.
    trial: Any = None  # The last evaluation, without its x.
    request: Any = None  # The next point, where Python does the evaluating.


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


def _read(problem: Problem, plan: Plan, state: State) -> Result:
    return problem.unpack(_loop.outcome(plan, state))


def _detour(problem: Problem, plan: Plan, state: State, trial: Point) -> Any:
    """Whether the method wants an evaluation of its own after this trial, and where."""
    replay = _Replay(trial)
    _iteration.absorb(plan, state, trial, replay)
    return replay.request


@dataclasses.dataclass(frozen=True)
class Style:
    recipe: Recipe
    inside: bool  # The loss is compiled into the main loop. Otherwise Python evaluates it.
    shardings: tuple[Any, ...] | None

    @property
    def fuses(self) -> bool:
        """Beside long vectors, kernels and bundles would lengthen the first call by more than they save in it."""
        return self.recipe.place.has_kernels and self.recipe.layout.size <= MAX_ELEMENTS

    def effort(self, rare: bool) -> Effort:
        size = self.recipe.layout.size
        return Effort.NONE if rare and size <= _TINY else Effort.LIGHT if size <= _SHORT else Effort.FULL

    def compile(self, function: Callable[..., Any], effort: Effort, donate: tuple[int, ...] = ()) -> Compiled:
        options = _unstable.compiler_options(self.recipe.place.platform, effort)
        return Compiled(self.recipe.fused(function) if self.fuses else function, donate, options)

    def on_state(self, function: Callable[..., Any], effort: Effort, changes: bool = False) -> Compiled:
        """A program of the problem, the `Parts` one by one, and what else `function` takes after a plan and a state."""

        def opened(problem: Problem, working: Bundle | None, history: Any, kept: Bundle, *rest: Any) -> Any:
            state = State._make([None] * len(State._fields)) if working is None else working.open()
            state = state._replace(history=history, **kept.open())
            return function(problem, problem.plan(state.best.x), state, *rest)

        return self.compile(opened, effort, (1, 2) if changes else ())

    def parts(self, state: State) -> Parts:
        state, joins = _placement.keep_sharded(state, self.shardings), self.fuses
        kept = {"best": state.best, "ledger": state.ledger, "edges": state.edges}
        working = state._replace(history=None, **dict.fromkeys(kept))  # type: ignore[arg-type]
        return Parts(Bundle.of(working, joins), state.history, Bundle.of(kept, joins))

    def snapshot(self, plan: Plan, state: State, trial: Point | None = None) -> Snapshot:
        ledger, request = state.ledger, None
        if not self.inside:
            request = _placement.keep_sharded(_iteration.trial_point(plan, state), self.shardings)
        signal = jnp.stack([ledger.phase, ledger.nit, ledger.nfev, jnp.int32(_decide.wants_gradient(plan, ledger))])
        return Snapshot(self.parts(state), signal, trial, request)

    def main_loop(self, cost: float) -> Compiled:
        """Evaluates until a rare phase is due, or up to given counts of iterations and evaluations."""

        def evaluations(problem: Problem, plan: Plan, state: State, counts: Array) -> Snapshot:
            assert problem.objective is not None
            state, trial = _loop.evaluations(plan, problem.objective, state, counts[0], counts[1])
            return self.snapshot(plan, state, trial._replace(g=trial.g / state.ledger.bearings.scale))

        return self.on_state(evaluations, Effort.LIGHT if cost < _CHEAP else Effort.FULL, changes=True)


class Transitions:
    """All but the main loop. They depend on shapes alone, and so serve every loss. Each compiles when first needed."""

    def __init__(self, style: Style) -> None:
        def begin(problem: Problem, start: Point) -> Snapshot:
            plan = problem.plan(start.x)
            return style.snapshot(plan, _launch.begin(plan, problem.blank(plan, start), start))

        def absorb(problem: Problem, plan: Plan, state: State, trial: Point, answer: Point | None) -> Snapshot:
            return style.snapshot(plan, _iteration.absorb(plan, state, trial, answer and _Replay(answer))[0])

        def review(problem: Problem, plan: Plan, state: State, trial: Point) -> Snapshot:
            scaled = trial._replace(g=state.ledger.bearings.scale * trial.g)
            return style.snapshot(plan, _loop.review(plan, state, scaled))

        def halt(problem: Problem, plan: Plan, state: State, status: Array) -> Snapshot:
            return style.snapshot(plan, state._replace(ledger=_decide.halt(state.ledger, status)))

        rare, often = style.effort(rare=True), style.effort(rare=False)
        self.begin = style.compile(begin, rare)
        self.absorb = style.on_state(absorb, often, changes=True)
        self.detour = style.on_state(_detour, often)
        self.review = style.on_state(review, rare, changes=True)
        self.halt = style.on_state(halt, rare, changes=True)
        self.result = style.on_state(_read, rare)
        self.iterate = style.on_state(lambda p, _, state: _monitor.iterate_of(state, p.recipe.layout), rare)
        # A `Solver` keeps whole states, and its transitions overwrite copies.
        self.state = style.on_state(lambda problem, _, state: state, rare)
        self.resume = style.compile(lambda problem, state: style.snapshot(problem.plan(state.x), state), rare)
