"""A plain sweep: each core takes the next few lanes from a queue, and gives back what it has not finished."""

import collections
import math
import os
import threading

import jax
import numpy as np
from jax.sharding import Mesh

from jaxcg._core._result import Result, Status
from jaxcg._drivers._driver import PAUSE_EVERY, Pace
from jaxcg._drivers._monitor import Bar
from jaxcg._drivers._packs import Job, Packs
from jaxcg._drivers._slots import Pack
from jaxcg._drivers._tally import Tally
from jaxcg._inputs._lanes import PerLane
from jaxcg._inputs._problem import Problem
from jaxcg._programs import _context, _trace
from jaxcg._programs._compiled import start_thread

# Shorter calls, in seconds, spend too much of their time in Python.
_SHORTEST_CALL = 0.004
# Beyond this many long jobs for each core, they are the rule, and are run to their ends one after another.
_MOST_SET_ASIDE = 16


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Queue:
    """Threads do the work, so that Ctrl-C, which Python gives to the main one, never falls in the middle of it."""

    def __init__(
        self, problem: Problem, free: list[PerLane], pace: Pace, batch_size: int | None, mesh: Mesh | None
    ) -> None:
        self.pace, place = pace, problem.recipe.place
        pace.expect(problem)
        with pace.compiling():
            self._packs = packs = Packs(problem, free, batch_size, mesh)
        self._count, self._is_lockstep = packs.count, packs.width > 1
        # The user's callbacks need not be safe in two threads at once.
        calls_python = any(program.calls_python for program in _trace.programs_in(problem))
        is_parallel = place.platform == "cpu" and place.device and mesh is None and not calls_python
        self._workers = min(_cores(), math.ceil(packs.count / packs.width), packs.room) if is_parallel else 1
        self._takers = self._workers * packs.devices
        self._room = min(packs.room, _MOST_SET_ASIDE * self._takers)
        self._tally = Tally(packs.program.lockstep.result, packs.count)
        self._jobs = collections.deque(self._first_jobs())
        self._changed, self._threads = threading.Condition(), list[bool]()
        self._busy = self._done = self._evaluations = 0
        self._is_ending = self._is_closed = False
        self._error: BaseException | None = None

    def _first_jobs(self) -> list[Job]:
        if not self._is_lockstep:
            return [Job(range(self._count))]
        # In lockstep the jobs are fixed, lest the clock choose a lane's slot. Each gets easy and hard lanes alike.
        jobs = min(math.ceil(self._count / (self._packs.program.rows * self._takers)) * self._takers, self._count)
        return [Job(range(first, self._count, jobs)) for first in range(jobs)]

    def _take(self) -> Job:
        """Lanes that run in turn are dealt in ever smaller shares, so that all cores finish together."""
        job = self._jobs.popleft()
        if self._is_lockstep:
            return job
        share = (self._count - self._done) / (2 * self._takers)
        least = self.pace.stride * _SHORTEST_CALL / PAUSE_EVERY * self._done / max(self._evaluations, 1)
        size = min(math.ceil(max(share, least)), self._packs.program.rows)
        if size < len(job.lanes):
            self._jobs.appendleft(Job(job.lanes[size:]))
        return job._replace(lanes=job.lanes[:size])

    def _file(self, job: Job, pack: Pack) -> None:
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
            return self._jobs.appendleft(Job(lanes, slots))
        # A lane that fills a whole call gives way to the others, if there is room to keep it.
        if not self._is_lockstep and lanes[1:]:
            self._jobs.appendleft(Job(lanes[1:]))
        self._jobs.append(Job(lanes if self._is_lockstep else lanes[:1], slots))

    def _turn(self) -> bool:
        """Make one call, and say whether there may be more to make."""
        with self._changed:
            self._changed.wait_for(lambda: self._jobs or not self._busy or self._is_ending)
            if self._is_ending or not self._jobs:
                return False
            jobs = [self._take() for _ in range(self._packs.devices) if self._jobs]
            self._busy += len(jobs)
        try:
            outputs = self._packs.run(jobs, self.pace)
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

    def result(self, unfinished: Status) -> Result:
        self.run_out()
        with self._changed:
            # The calls under way are short, and may have finished lanes. The compiler is not waited for.
            self._changed.wait_for(lambda: not self._busy or not self._packs.program.run.is_compiled)
            self._is_closed = True
        return self._packs.placed(self._tally.result(unfinished, self._packs.starts))
