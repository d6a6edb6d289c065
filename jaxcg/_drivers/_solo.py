"""One solve, driven from Python.

A cheap loss is compiled into the main loop. A costly one, or one that JAX cannot trace, is evaluated between calls of
the engine.
"""

import contextlib
import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg._core._result import Result, Status
from jaxcg._core._vectors import Vector
from jaxcg._drivers._driver import NEVER, Pace
from jaxcg._drivers._monitor import Bar, Iterate
from jaxcg._drivers._transitions import Snapshot, Style, Transitions, starting_point
from jaxcg._engine._point import Point
from jaxcg._engine._state import Phase, State
from jaxcg._inputs._objective import Objective
from jaxcg._inputs._problem import Problem
from jaxcg._programs import _cache, _placement
from jaxcg._programs._compiled import Compiled
from jaxcg._programs._context import Context, engine_rules

# (x, whether the gradient is wanted) -> the evaluation, with None for its x
Evaluate = Callable[[Vector, bool], Point]

# From this many operations an evaluation, two calls from Python cost little.
_COSTLY = 1e6
# Arrays of this size are moved to the device once, not with every call.
_WORTH_MOVING = 2048


def compiled_loss(problem: Problem) -> tuple[Compiled, Compiled]:
    """The programs for a value alone and for a value with its gradient; each takes the objective and x."""

    def build() -> tuple[Compiled, Compiled]:
        return (
            Compiled(lambda objective, x: objective.value_only(x)._replace(x=None)),
            Compiled(lambda objective, x: objective.evaluate(x)._replace(x=None)),
        )

    return _cache.lookup(("loss", jax.tree.structure(problem.objective), problem.recipe.place), build, _cache.LOSS)


class Solo:
    """With `evaluate`, Python evaluates the loss. `watch` sees each iterate, and stops the run by returning True.

    The engine's programs run inside `context`, and those two functions outside it.
    """

    def __init__(
        self,
        problem: Problem,
        free: list[Any],
        pace: Pace,
        evaluate: Evaluate | None = None,
        watch: Callable[[Iterate], bool] | None = None,
        context: Context = contextlib.nullcontext,
    ) -> None:
        self.pace, self._free, self._watch, self._context = pace, free, watch, context
        recipe = problem.recipe
        inside = evaluate is None and (problem.cost < _COSTLY or recipe.method.evaluates)
        self._style = Style(recipe, inside, None if recipe.place.device else _placement.shardings_to_keep(free))
        if inside:
            pace.expect(problem)
        with context():
            self._with_loss = recipe.place.put(problem, _WORTH_MOVING if inside else 0)
        self._problem = dataclasses.replace(self._with_loss, objective=None)
        self._evaluate = evaluate or self._compiled_loss()
        self._snapshot: Snapshot | None = None
        self._phase, self.nit, self._nfev, self._wants_gradient = Phase.START, 0, 0, True
        self._last_nit, self._is_out_of_time, self._was_halted = NEVER, False, False

    def _compiled_loss(self) -> Evaluate:
        programs, objective, pace = compiled_loss(self._with_loss), self._with_loss.objective, self.pace
        return lambda x, with_gradient: pace.call(programs[with_gradient], objective, x)

    def _call(self, program: Compiled, *arguments: Any) -> Any:
        with self._context():
            return self.pace.call(program, *arguments)

    def _on_state(self, program: Compiled, *rest: Any) -> Any:
        assert self._snapshot is not None
        return self._call(program, self._problem, *self._snapshot.parts, *rest)

    def _take(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self._phase, self.nit, self._nfev, self._wants_gradient = np.asarray(snapshot.signal).tolist()

    def _find_programs(self, start: Point, prepare: bool) -> None:
        """Those that every run needs compile side by side, the slowest first."""
        style, problem, place = self._style, self._problem, self._style.recipe.place
        types = jax.tree.structure(start), *((a.shape, a.dtype) for a in jax.tree.leaves(start))
        with self._context():
            do = _cache.lookup((style, problem.key(), types), lambda: Transitions(style), _cache.SOLVER)
        self._do, self._main = do, do.absorb
        if style.inside:
            build = lambda: style.main_loop(self._with_loss.cost)
            self._main = _cache.lookup((style, self._with_loss.key()), build, _cache.SOLVER)
        if self._main.is_compiled or not prepare or place.device is None:
            return
        with self.pace.compiling(), self._context():
            start, blank = place.like(start), lambda problem, start: problem.blank(problem.plan(start.x), start)
            parts = place.like(jax.eval_shape(engine_rules(lambda *a: style.parts(blank(*a))), problem, start))
            if style.inside:
                self._main.prepare(self._with_loss, *parts, np.zeros(2, np.int32))
            elif not style.recipe.method.evaluates:
                self._main.prepare(problem, *parts, start, None)
            do.begin.prepare(problem, start)
            do.result.prepare(problem, None, *parts[1:])

    def _starting_point(self) -> Vector:
        problem, layout, shardings, first = (
            self._problem,
            self._style.recipe.layout,
            self._style.shardings,
            self._free[0],
        )
        is_ready = problem.bounds is None and not layout.blockwise and layout.shapes == ((layout.size,),)
        if is_ready and first.dtype == layout.dtype and not getattr(first, "weak_type", False):
            return problem.recipe.place.put(first)
        build = lambda: Compiled(lambda *a: _placement.keep_sharded(starting_point(*a), shardings))
        return self._call(
            _cache.lookup(("start", problem.key(self._free), shardings), build, _cache.LOSS), problem, self._free
        )

    def _begin(self) -> None:
        with self._context():
            x, objective = self._starting_point(), self._with_loss.objective
        if isinstance(objective, Objective):  # The engine can then compile while the loss does.
            f, aux = objective.function.program.shapes[:2]
            self._find_programs(Point(x, f, x, aux), prepare=True)
        start = self._evaluate(x, True)._replace(x=x)
        if objective is None:
            self._find_programs(start, prepare=True)
        self._take(self._call(self._do.begin, self._problem, start))

    def resume(self, state: State, once: bool) -> None:
        """Go on from a state that stays the caller's. With `once`, only to the search after the next iteration."""
        self._find_programs(state.best, prepare=False)
        self._take(self._call(self._do.resume, self._problem, state))
        self._last_nit = self.nit + 1 if once else NEVER

    def _evaluations(self) -> None:
        assert self._snapshot is not None
        if not self._style.inside:
            x, answer = self._snapshot.request, None
            trial = self._evaluate(x, bool(self._wants_gradient))
            if self._style.recipe.method.evaluates:
                detour = self._on_state(self._do.detour, trial._replace(x=x))
                answer = self._evaluate(detour[1], True) if detour and np.asarray(detour[0]) else trial
            return self._take(self._on_state(self._main, trial._replace(x=x), answer)._replace(trial=trial))
        is_watched = self._watch is not None or self._last_nit < NEVER
        # What lies between the last iteration and the next search is taken one evaluation at a time.
        nfev, stride, began = self._nfev, 1 if self.nit >= self._last_nit else self.pace.stride, time.perf_counter()
        counts = np.array([self.nit + 1 if is_watched else NEVER, min(nfev + stride, NEVER)], np.int32)
        self._take(self._call(self._main, self._with_loss, *self._snapshot.parts, counts))
        self.pace.note(self._nfev - nfev, began)

    @property
    def finished(self) -> bool:
        return self._phase == Phase.DONE or (self.nit >= self._last_nit and self._phase == Phase.SEARCH)

    @property
    def is_searching(self) -> bool:
        return self._phase == Phase.SEARCH

    def advance(self) -> None:
        nit = self.nit
        if self._snapshot is None:
            self._begin()
        elif self._phase > Phase.PROBE:
            self._take(self._on_state(self._do.review, self._snapshot.trial))
        elif self._is_out_of_time and not self._was_halted:
            self.halt(Status.TIME_LIMIT)
        else:
            self._evaluations()
        if self._watch is not None and self.nit > nit and self._watch(self._on_state(self._do.iterate)):
            self.halt(Status.CALLBACK_STOP)

    def halt(self, status: Status) -> None:
        """Ask the run to end. A predicted point is still to be evaluated."""
        if self._snapshot is not None and self._phase != Phase.DONE:
            self._take(self._on_state(self._do.halt, np.int32(status))._replace(trial=self._snapshot.trial))
            self._was_halted = True

    def run_out(self) -> None:
        self._is_out_of_time = True

    def show(self, bar: Bar) -> None:
        iterate = self._on_state(self._do.iterate)
        bar.show_iteration(iterate.nit, iterate.fun, iterate.grad_norm)

    def state(self) -> State:
        return self._on_state(self._do.state)

    def result(self, unfinished: Status) -> Result | None:
        if self._snapshot is None:
            return None
        _, history, kept = self._snapshot.parts
        if any(column.is_deleted() for column in jax.tree.leaves(history)):
            history = None  # A transition was interrupted while it held the history.
        result = self._call(self._do.result, self._problem, None, history, kept)
        if self._phase == Phase.DONE or np.asarray(result.status) != Status.RUNNING:
            return result
        return dataclasses.replace(result, status=self._style.recipe.place.put(np.array(unfinished, np.int32)))
