"""Choosing and calling the programs of one plain solve.

A cheap loss is compiled into the main loop. A costly one, or one that JAX cannot trace, is evaluated between calls of
an engine that depends on shapes alone, and so serves every loss. Rare transitions are compiled when first needed.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg._core._result import Result, Status
from jaxcg._core._vectors import Vector
from jaxcg._drivers import _monitor
from jaxcg._drivers._programs import Programs, Style, blank_state, for_result, read_result, starting_point, state_parts
from jaxcg._engine._host import Snapshot
from jaxcg._engine._point import Point
from jaxcg._engine._state import State
from jaxcg._inputs._objective import Objective
from jaxcg._inputs._problem import Problem
from jaxcg._programs import _cache, _kernel, _placement
from jaxcg._programs._closed import programs_in
from jaxcg._programs._compiled import Compiled, engine_rules

# (x, whether the gradient is wanted) -> the evaluation, with None for its x
Evaluate = Callable[[Vector, bool], Point]

# From this many operations an evaluation, counting the engine's for each variable, two calls from Python cost little.
_COSTLY, _ENGINE_COST = 1e6, 20
# Arrays of this size are moved to the device once, not with every call.
_WORTH_MOVING = 2048
# Vectors up to this length run as fast with little optimisation.
_SHORT = 1024


def _on_device(tree: Any, size: int) -> Any:
    return jax.tree.map(lambda a: jax.device_put(a) if isinstance(a, np.ndarray) and a.size >= size else a, tree)


def compiled_loss(objective: Objective) -> tuple[Compiled, Compiled]:
    """The programs for a value alone and for a value with its gradient; each takes the objective and x."""

    def build() -> tuple[Compiled, Compiled]:
        return (
            Compiled(lambda objective, x: objective.value_only(x)._replace(x=None)),
            Compiled(lambda objective, x: objective.evaluate(x)._replace(x=None)),
        )

    programs = programs_in(objective)
    return _cache.lookup(("loss", *programs, objective.layout), build, any(p.holds_python for p in programs))


def _is_costly(problem: Problem) -> bool:
    assert problem.objective is not None
    recipe = problem.recipe
    return problem.objective.cost + _ENGINE_COST * recipe.layout.size >= _COSTLY and not recipe.method.evaluates


class Stages:
    """The transitions of one call, for `_host.Run`. With `evaluate`, Python evaluates the loss.

    With `owned`, the states are plain pytrees that the caller keeps, and are left as they are.
    """

    def __init__(
        self, problem: Problem, free: list[Any], evaluate: Evaluate | None = None, owned: bool = False
    ) -> None:
        self.compiling, self._free, self._owned = 0.0, free, owned
        self._shardings = None if problem.recipe.on_one_device else _placement.shardings_to_keep(free)
        self._fused = evaluate is None and not _is_costly(problem)
        problem = _on_device(problem, _WORTH_MOVING if self._fused else 0)
        objective, self._shapes = problem.objective, None
        if evaluate is None and not self._fused:
            assert objective is not None
            programs, self._shapes = compiled_loss(objective), objective.abstract_output
            evaluate = lambda x, with_gradient: self._call(programs[with_gradient], objective, x)
        self._evaluate = evaluate
        self._problem = problem if self._fused else dataclasses.replace(problem, objective=None)

    def _call(self, program: Compiled, *arguments: Any) -> Any:
        output, seconds = program(*arguments)
        self.compiling += seconds
        return output

    def _find_programs(self, start: Any, prepare: bool) -> None:
        """`start` is what `begin` takes: the parameter arrays, or if the loss is apart its first evaluation."""
        problem = self._problem

        def build() -> Programs:
            began = time.perf_counter()
            recipe, state = problem.recipe, jax.eval_shape(engine_rules(blank_state), problem, start)
            bundled = recipe.on_one_device and _kernel.is_available() and not self._owned
            bundled = bundled and _kernel.fits(*programs_in(problem)) and _kernel.are_small(state)
            donated = not (self._owned or bundled or (recipe.method.evaluates and not self._fused))
            short = recipe.layout.size <= _SHORT
            programs = Programs(Style(self._fused, bundled, short, donated, self._shardings))
            if prepare and recipe.on_one_device and jax.device_count() == 1:
                # Those that every run needs compile side by side, the slowest first.
                parts = jax.eval_shape(programs.parts, state)
                rest = (np.zeros(2, np.int32),) if self._fused else (start, self._no_answer(start))
                programs.evaluations.prepare(problem, *parts, *rest)
                programs.begin.prepare(problem, start)
                if not (bundled and self._fused):
                    programs.result.prepare(problem, for_result(parts[0]), parts[1])
            self.compiling += time.perf_counter() - began
            return programs

        key = ("stages", problem.key(start), self._owned, self._shardings)
        self._programs = _cache.lookup(key, build, problem.holds_python)

    def _no_answer(self, trial: Point) -> Point | None:
        return trial._replace(x=None) if self._problem.recipe.method.evaluates else None

    def _starting_point(self) -> Vector:
        layout = self._problem.recipe.layout
        is_ready = self._problem.bounds is None and not layout.blockwise and layout.shapes == ((layout.size,),)
        if is_ready and self._free[0].dtype == layout.dtype and not getattr(self._free[0], "weak_type", False):
            return jax.device_put(self._free[0])
        problem, shardings = self._problem, self._shardings
        build = lambda: Compiled(
            lambda problem, free: _placement.keep_sharded(starting_point(problem, free), shardings)
        )
        program = _cache.lookup(("start", problem.key(self._free), shardings), build, problem.holds_python)
        return self._call(program, problem, self._free)

    def begin(self) -> Snapshot:
        start: Any = self._free
        if self._evaluate is not None:
            x = self._starting_point()
            if self._shapes is not None:  # The engine can then compile while the loss does.
                self._find_programs(Point(x, self._shapes[0], x, self._shapes[1]), prepare=True)
            start = self._evaluate(x, True)._replace(x=x)
        if self._shapes is None:
            self._find_programs(start, prepare=True)
        return self._call(self._programs.begin, self._problem, start)

    def resume(self, state: State) -> Snapshot:
        """The snapshot of a state that the caller owns."""
        self._find_programs(self._free if self._fused else state.best, prepare=False)
        parts = state_parts(state)
        return self._call(self._programs.resume, self._problem, *parts)._replace(state=parts)

    def evaluations(self, snapshot: Snapshot, nit: int, nfev: int) -> Snapshot:
        run = functools.partial(self._call, self._programs.evaluations, self._problem, *snapshot.state)
        if self._evaluate is None:
            return run(np.array([nit, nfev], np.int32))
        trial = self._evaluate(snapshot.request, bool(np.asarray(snapshot.signal)[3]))._replace(x=snapshot.request)
        after, request = run(trial, self._no_answer(trial))
        # That was a dry run if the method wants an evaluation of its own; it has shown where.
        if request is not None and request[0]:
            after, _ = run(trial, self._evaluate(request[1], True))
        return after._replace(trial=trial)

    def review(self, snapshot: Snapshot) -> Snapshot:
        return self._call(self._programs.review, self._problem, *snapshot.state, snapshot.trial)

    def halt(self, snapshot: Snapshot, status: Status) -> Snapshot:
        after = self._call(self._programs.halt, self._problem, *snapshot.state, np.int32(status))
        return after._replace(trial=snapshot.trial)

    def iterate(self, snapshot: Snapshot) -> _monitor.Iterate:
        return self._call(self._programs.iterate, self._problem, *snapshot.state)

    def state(self, snapshot: Snapshot) -> State:
        working, kept = snapshot.state
        return kept._replace(**working)

    def result(self, snapshot: Snapshot) -> Result:
        if snapshot.result is not None:
            return snapshot.result
        working, kept = snapshot.state
        working = for_result(working)
        if working is None or not any(leaf.is_deleted() for leaf in jax.tree.leaves(working)):
            return self._call(self._programs.result, self._problem, working, kept)
        # A transition was interrupted while it held the history.
        return read_result(self._problem, self._problem.plan(kept.best.x), kept)
