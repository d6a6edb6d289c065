"""A plain sweep: each core takes the next few lanes from a queue, and runs them in one call of a fixed width."""

import collections
import math
import os
import threading
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxcg._core import _unstable
from jaxcg._core._result import Result, Status
from jaxcg._drivers._driver import NEVER, PAUSE_EVERY, Pace
from jaxcg._drivers._inline import on_devices
from jaxcg._drivers._monitor import Bar
from jaxcg._drivers._slots import Lockstep, Pack, Slots, of_sweep, size_in_bytes
from jaxcg._drivers._tally import Tally
from jaxcg._inputs._lanes import PerLane, fill, one_lane, take_apart
from jaxcg._inputs._problem import Problem
from jaxcg._programs import _cache, _context, _trace
from jaxcg._programs._bundle import Bundle
from jaxcg._programs._compiled import Compiled, start_thread

# A call takes at most so many lanes, or bytes of their inputs and results; but in lockstep a few for each slot.
_MOST_LANES, _MOST_BYTES, _LANES_A_SLOT = 2048, 2**19, 16
# Shorter calls, in seconds, spend too much of their time in Python.
_SHORTEST_CALL = 0.004
# Below this many operations an evaluation, a lane gains nothing from a second core.
_WORTH_SPLITTING = 1e7


class _Job(NamedTuple):
    lanes: range
    slots: Slots | None = None  # Where it paused.


class _Program:
    def __init__(self, shared: tuple[Problem, Any], own: list[Any], most: int, mesh: Mesh | None) -> None:
        problem, place = shared[0], shared[0].recipe.place
        lockstep = _context.engine_rules(lambda shared: Lockstep(of_sweep, shared, own, most, place.platform != "cpu"))(
            shared
        )
        self.lockstep, self.vacant = lockstep, lockstep.vacant()
        self.vacant = self.vacant._replace(states=place.put(self.vacant.states))
        fitting = _MOST_BYTES // size_in_bytes((lockstep.result, list(map(one_lane, own))))
        self.rows = max(min(fitting, _MOST_LANES), 1 if lockstep.width == 1 else _LANES_A_SLOT * lockstep.width)

        run = lambda shared, pack: lockstep.run(shared, pack[0], pack[1], pack[2][0], pack[2][1])
        on_one = lambda shared, packs: jax.tree.map(lambda a: a[None], run(shared, jax.tree.map(lambda a: a[0], packs)))
        options = _unstable.compiler_options(place.platform, 1, one_core=problem.cost < _WORTH_SPLITTING)
        self.run = Compiled(run if mesh is None else on_devices(on_one, mesh), options=options)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Queue:
    """Threads do the work, so that Ctrl-C, which Python gives to the main one, never falls in the middle of it."""

    def __init__(
        self, problem: Problem, free: list[PerLane], pace: Pace, batch_size: int | None, mesh: Mesh | None
    ) -> None:
        shared, own = take_apart((problem, free))
        self.pace, self._mesh, self._place = pace, mesh, problem.recipe.place
        self._devices, self._own, self._count = (
            1 if mesh is None else mesh.size,
            list(map(np.asarray, own)),
            len(own[0]),
        )
        self._inputs = shared
        pace.expect(shared[0])
        self._shared = (
            self._place.put(shared)
            if mesh is None
            else jax.device_put(shared, jax.NamedSharding(mesh, PartitionSpec()))
        )
        most = max(1, (batch_size or NEVER) // self._devices)
        key = "sweep", shared[0].key(shared[1]), tuple(map(one_lane, own)), mesh
        find = lambda most: _cache.lookup((*key, most), lambda: _Program(self._shared, own, most, mesh), _cache.SOLVER)
        with pace.compiling():
            self._program = find(NEVER) if find(NEVER).lockstep.width <= most else find(most)
        lockstep, self._is_lockstep = self._program.lockstep, self._program.lockstep.width > 1
        # The user's callbacks need not be safe in two threads at once.
        calls_python = any(program.calls_python for program in _trace.programs_in(problem))
        is_parallel = self._place.platform == "cpu" and self._place.device and not (mesh or calls_python)
        self._room = max(1, min(most, lockstep.room) // lockstep.width) * self._devices  # For jobs in progress.
        self._workers = min(_cores(), math.ceil(self._count / lockstep.width), self._room) if is_parallel else 1
        self._tally = Tally(lockstep.result, self._count)
        self._jobs = collections.deque(self._first_jobs())
        self._changed, self._threads = threading.Condition(), list[bool]()
        self._busy = self._done = self._evaluations = 0
        self._is_ending = self._is_closed = False
        self._error: BaseException | None = None

    def _first_jobs(self) -> list[_Job]:
        if not self._is_lockstep:
            return [_Job(range(self._count))]
        # In lockstep the jobs are fixed, lest the clock choose a lane's slot. Each gets easy and hard lanes alike.
        takers = self._workers * self._devices
        jobs = min(math.ceil(self._count / (self._program.rows * takers)) * takers, self._count)
        return [_Job(range(first, self._count, jobs)) for first in range(jobs)]

    def _take(self) -> _Job:
        """Lanes that run in turn are dealt in ever smaller shares, so that all cores finish together."""
        job = self._jobs.popleft()
        if self._is_lockstep:
            return job
        share = (self._count - self._done) / (2 * self._workers * self._devices)
        least = self.pace.stride * _SHORTEST_CALL / PAUSE_EVERY * self._done / max(self._evaluations, 1)
        size = min(math.ceil(max(share, least)), self._program.rows)
        if size < len(job.lanes):
            self._jobs.appendleft(_Job(job.lanes[size:]))
        return job._replace(lanes=job.lanes[:size])

    def _pack(self, job: _Job) -> tuple[list[np.ndarray], Slots, np.ndarray]:
        own = [np.zeros((self._program.rows, *a.shape[1:]), a.dtype) for a in self._own]
        for rows, whole in zip(own, self._own, strict=True):
            rows[: len(job.lanes)] = whole[job.lanes.start : job.lanes.stop : job.lanes.step]
        return own, job.slots or self._program.vacant, np.array([len(job.lanes), self.pace.stride], np.int32)

    def _call(self, jobs: list[_Job]) -> list[Pack]:
        """One job on each device."""
        began, packs = (
            time.perf_counter(),
            [self._pack(job) for job in jobs + [_Job(range(0))] * (self._devices - len(jobs))],
        )
        pack = packs[0] if self._mesh is None else jax.tree.map(lambda *parts: np.stack(parts), *packs)
        output = self.pace.call(self._program.run, self._shared, pack)
        # Where there is one device, the states stay on it.
        is_kept = lambda node: self._mesh is None and isinstance(node, Bundle)
        output = jax.tree.map(lambda a: a if isinstance(a, Bundle) else np.asarray(a), output, is_leaf=is_kept)
        self.pace.note(int(output.spent.max()), began)
        return [output] if self._mesh is None else [jax.tree.map(lambda a, i=i: a[i], output) for i in range(len(jobs))]

    def _file(self, job: _Job, pack: Pack) -> None:
        lanes, slots, rows = job.lanes, pack.slots, np.flatnonzero(pack.is_written[:-1])
        results = jax.tree.map(lambda a: a[rows], pack.results)
        self._tally.file(lanes.start + lanes.step * rows, results)
        finished = int(np.sum(results.status != Status.RUNNING))
        self._done, self._evaluations = self._done + finished, self._evaluations + int(pack.spent)
        if not np.any(slots.rows >= 0):
            return
        if not self._is_lockstep:
            lanes, slots = lanes[slots.rows :], slots._replace(rows=np.int32(0), waiting=np.int32(1))
        if finished or self._busy + sum(other.slots is not None for other in self._jobs) >= self._room:
            return self._jobs.appendleft(_Job(lanes, slots))
        # A lane that fills a whole call gives way to the others, if there is room to keep it.
        if not self._is_lockstep and lanes[1:]:
            self._jobs.appendleft(_Job(lanes[1:]))
        self._jobs.append(_Job(lanes if self._is_lockstep else lanes[:1], slots))

    def _turn(self) -> bool:
        """Make one call, and say whether there may be more to make."""
        with self._changed:
            self._changed.wait_for(lambda: self._jobs or not self._busy or self._is_ending)
            if self._is_ending or not self._jobs:
                return False
            jobs = [self._take() for _ in range(self._devices) if self._jobs]
            self._busy += len(jobs)
        try:
            outputs = self._call(jobs)
            with self._changed:
                for job, output in zip(jobs, outputs, strict=True):
                    if not self._is_closed:
                        self._file(job, output)
        except BaseException as error:
            self._error, self._is_ending = self._error or error, True
        with self._changed:
            self._busy -= len(jobs)
            self._changed.notify_all()
        return True

    def _work(self, context: _context.Context) -> None:
        with context():
            while self._turn():
                pass

    @property
    def finished(self) -> bool:
        with self._changed:
            return not self._error and not self._busy and (self._is_ending or not self._jobs)

    def advance(self) -> None:
        if not self._threads and not self._is_ending:
            context = _context.of_this_thread()
            self._threads = [start_thread(lambda: self._work(context)) for _ in range(self._workers)]
        if not any(self._threads):
            self._turn()
        with self._changed:
            self._changed.wait_for(lambda: self.finished or self._error or not any(self._threads), PAUSE_EVERY / 2)
        if self._error is not None:
            raise self._error

    def run_out(self) -> None:
        with self._changed:
            self._is_ending = True
            self._changed.notify_all()

    def show(self, bar: Bar) -> None:
        bar.show(self._done, self._count)

    def _starts(self, lanes: np.ndarray) -> list[np.ndarray]:
        problem, free = fill(self._inputs, [a[lanes] for a in self._own])
        if problem.bounds is None:
            return free
        clipped = [np.clip(*map(np.asarray, triple)) for triple in zip(free, *problem.bounds, strict=True)]
        return (
            clipped
            if problem.n is None
            else [np.where(np.arange(free[0].shape[1]) < problem.n[:, None], clipped[0], free[0])]
        )

    def result(self, unfinished: Status) -> Result:
        self.run_out()
        with self._changed:
            # The calls under way are short, and may have finished lanes. The compiler is not waited for.
            self._changed.wait_for(lambda: not self._busy or not self._program.run.is_compiled)
            self._is_closed = True
        result = self._tally.result(unfinished, self._starts)
        if self._mesh is None:
            return self._place.put(result)
        spec = PartitionSpec() if self._count % self._devices else PartitionSpec(self._mesh.axis_names)
        return jax.device_put(result, jax.NamedSharding(self._mesh, spec))
