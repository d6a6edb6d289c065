"""Running the lanes of a sweep: inside the caller's program, or from Python in rounds of bounded length."""

import concurrent.futures
import dataclasses
import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxcg._core._result import Result, Status
from jaxcg._drivers import _solving
from jaxcg._drivers._driving import engine_switches, relabel
from jaxcg._drivers._monitor import Bar
from jaxcg._engine import _loop
from jaxcg._engine._host import NEVER, Pace
from jaxcg._engine._state import Phase, State
from jaxcg._inputs._problem import Problem
from jaxcg._programs import _cache
from jaxcg._programs._compiled import Compiled

# Fewer do not repay a thread.
_LANES_A_WORKER = 128


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PerLane:
    """Marks arrays that have a leading axis of lanes."""

    value: Any


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Schedule:
    batch_size: int
    progress: bool
    mesh: Mesh | None


def _is_marked(node: Any) -> bool:
    return isinstance(node, PerLane)


def _own(tree: Any) -> list[Any]:
    return [node.value for node in jax.tree.leaves(tree, is_leaf=_is_marked) if _is_marked(node)]


def _fill(tree: Any, own: list[Any]) -> Any:
    values = iter(own)
    return jax.tree.map(lambda node: next(values) if _is_marked(node) else node, tree, is_leaf=_is_marked)


def _count(own: Any) -> int:
    return len(jax.tree.leaves(own)[0])


def _pad(own: Any, count: int) -> Any:
    return jax.tree.map(lambda a: jnp.concatenate([a, jnp.repeat(a[-1:], count - len(a), axis=0)]), own)


def _on_devices(run: Callable[[Any, Any], Any], mesh: Mesh | None, tree: Any) -> Any:
    """`run(tree, its marked arrays)`. Each device runs its own loop over its own lanes, so none waits for another."""
    own, shared = _own(tree), _fill(tree, [PerLane(None)] * len(_own(tree)))
    if mesh is None:
        return run(shared, own)
    spread, count = PartitionSpec(mesh.axis_names), _count(own)
    mapped = jax.shard_map(run, mesh=mesh, in_specs=(PartitionSpec(), spread), out_specs=spread, check_vma=False)
    return jax.tree.map(lambda a: a[:count], mapped(shared, _pad(own, math.ceil(count / mesh.size) * mesh.size)))


def _without_padding(problem: Problem, free: list[Any]) -> tuple[Problem, list[Any], Callable[[Result], Result]]:
    """The solver sees zeros for the padding, with no gradient; the loss and the caller see it as it was given."""
    if problem.n is None:
        return problem, free, lambda result: result
    (start,) = free
    used = jnp.arange(start.size) < problem.n
    if problem.bounds is not None:
        (lower,), (upper,) = problem.bounds
        problem = dataclasses.replace(
            problem, bounds=([jnp.where(used, lower, -jnp.inf)], [jnp.where(used, upper, jnp.inf)])
        )
    return problem, [jnp.where(used, start, 0)], lambda r: dataclasses.replace(r, x=[jnp.where(used, r.x[0], start)])


def _solve_lane(tree: Any, own: list[Any]) -> Result:
    problem, free, restore = _without_padding(*_fill(tree, own))
    return restore(_solving.solve(problem, free))


def in_one_program(problem: Problem, free: list[PerLane], schedule: Schedule) -> Result:
    total, mesh = _count(free), schedule.mesh
    bar = Bar("lane", total) if schedule.progress else None
    batch_size = max(1, schedule.batch_size // (1 if mesh is None else mesh.size))

    def in_batches(tree: Any, own: list[Any]) -> Result:
        solve, count = jax.vmap(functools.partial(_solve_lane, tree)), _count(own)
        if batch_size >= count and bar is None:
            return solve(own)
        # Equal batches, the last one padded, so that the solver is compiled once.
        batches = math.ceil(count / batch_size)
        width = math.ceil(count / batches)
        own = jax.tree.map(lambda a: a.reshape(batches, width, *a.shape[1:]), _pad(own, batches * width))

        def show(done: Any, _: Any) -> None:
            assert bar is not None
            bar.show(total * int(done) // batches)
            if int(done) == batches:
                bar.close()

        def solve_batch(item: tuple[Any, Array]) -> Result:
            result = solve(item[0])
            if bar is not None:
                jax.debug.callback(show, item[1], result.nit[0])
            return result

        results = jax.lax.map(solve_batch, (own, jnp.arange(1, batches + 1)))
        return jax.tree.map(lambda a: a.reshape(batches * width, *a.shape[2:])[:count], results)

    return _on_devices(in_batches, mesh, (problem, free))


def _blank_lane(problem: Problem, free: list[Any]) -> tuple[State, Result]:
    problem, free, restore = _without_padding(problem, free)
    assert problem.objective is not None
    x0 = problem.recipe.layout.pack(free)
    plan = problem.plan(x0)
    state = problem.blank(plan, problem.objective.blank(x0))
    return state, restore(problem.unpack(_loop.outcome(plan, state)))


def _advance_lane(problem: Problem, free: list[Any], state: State, stride: Array) -> tuple[State, Result]:
    def advance(problem: Problem, state: State, stride: Array) -> tuple[State, Result]:
        assert problem.objective is not None
        plan, nfev = problem.plan(state.x), state.ledger.nfev
        state = _loop.advance(plan, problem.objective, state, nfev=nfev + jnp.minimum(stride, NEVER - nfev))
        return state, problem.unpack(_loop.outcome(plan, state))

    problem, _, restore = _without_padding(problem, free)
    traced, call = _solving.as_kernel_if_small(advance, problem.recipe.on_one_device, problem, state, stride)
    state, result = call(traced, problem, state, stride)
    return state, restore(result)


def _over_lanes(function: Callable[..., Any], mesh: Mesh | None) -> Callable[..., Any]:
    return lambda *tree: _on_devices(
        lambda tree, own: jax.vmap(lambda own: function(*_fill(tree, own)))(own), mesh, tree
    )


def _workers(lanes: int, mesh: Mesh | None) -> int:
    """How many batches to run side by side. On a CPU, XLA gives the lanes of one batch a single core."""
    if mesh is not None or jax.default_backend() != "cpu":
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min(cores, lanes // _LANES_A_WORKER))


class Rounds:
    """A plain sweep. After each round `result` is whole, with RUNNING for the lanes that have not finished."""

    def __init__(self, problem: Problem, free: list[PerLane], schedule: Schedule, time_limit: float | None) -> None:
        self._tree, self._schedule, self._total = (problem, free), schedule, _count(free)
        self._workers = _workers(min(self._total, schedule.batch_size), schedule.mesh)
        batches = math.ceil(self._total / schedule.batch_size) * self._workers
        self._width = math.ceil(self._total / batches)
        self._results: list[Result | None] = [None] * batches
        self._compiling = 0.0
        self._pace = Pace(lambda: self._compiling, time_limit)
        if batches > 1:
            self._tree = _fill(self._tree, [PerLane(jax.tree.map(np.asarray, own)) for own in _own(self._tree)])
        self._tree = jax.tree.map(
            lambda a: jax.device_put(a) if isinstance(a, np.ndarray) and a.ndim else a, self._tree, is_leaf=_is_marked
        )

        def build() -> tuple[Compiled, Compiled]:
            return Compiled(_over_lanes(_blank_lane, schedule.mesh)), Compiled(
                _over_lanes(_advance_lane, schedule.mesh)
            )

        example, lanes = self._batch(0)
        self._blank, self._advance = _cache.lookup(
            ("sweep", example.key(lanes), schedule.mesh), build, problem.holds_python
        )

    def _batch(self, index: int) -> Any:
        if len(self._results) == 1:
            return self._tree
        rows = np.minimum(np.arange(self._width) + index * self._width, self._total - 1)
        return _fill(self._tree, [PerLane(jax.tree.map(lambda a: a[rows], own)) for own in _own(self._tree)])

    def _call(self, program: Compiled, *arguments: Any) -> Any:
        output, seconds = program(*arguments)
        self._compiling += seconds
        return output

    def _run_group(self, indices: range, side_by_side: Callable[..., Any], show: Callable[[int], None]) -> None:
        batches, stride = list(map(self._batch, indices)), 1
        pairs = [self._call(self._blank, *batch) for batch in batches]
        while True:
            states, self._results[indices.start : indices.stop] = zip(*pairs, strict=True)
            done = sum(int(np.sum(np.asarray(state.ledger.phase) == Phase.DONE)) for state in states)
            show(min(indices.start * self._width + done, self._total))
            if done == self._width * len(indices) or self._pace.expired:
                return
            calls = [(*batch, PerLane(state), np.int32(stride)) for batch, state in zip(batches, states, strict=True)]
            # A program is compiled in the caller's thread, where Ctrl-C can reach it.
            each = side_by_side if self._advance.is_compiled and len(calls) > 1 else map
            pairs = list(each(lambda call: jax.block_until_ready(self._call(self._advance, *call)), calls))
            self._pace.note(stride)
            stride = min(self._pace.stride, NEVER)

    def run(self) -> None:
        """Go on until every lane has finished, or the time is up."""
        bar, count = Bar("lane", self._total) if self._schedule.progress else None, len(self._results)
        try:
            with engine_switches() as as_the_caller, concurrent.futures.ThreadPoolExecutor(self._workers) as pool:
                side_by_side = lambda function, calls: pool.map(as_the_caller(function), calls)
                for first in range(0, count, self._workers):
                    indices = range(first, min(first + self._workers, count))
                    self._run_group(indices, side_by_side, (lambda _: None) if bar is None else bar.show)
        finally:
            if bar is not None:
                bar.close()

    def result(self, unfinished: Status) -> Result:
        parts = [part or self._call(self._blank, *self._batch(i))[1] for i, part in enumerate(self._results)]
        return relabel(parts[0] if len(parts) == 1 else join(parts, np.concatenate, self._total), unfinished)


def join(parts: list[Result], combine: Callable[..., Any], count: int) -> Result:
    return jax.tree.map(lambda *arrays: jax.device_put(combine(arrays)[:count]), *parts)
