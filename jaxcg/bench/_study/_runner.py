"""Compile, run, time and judge entrants on a group of problems."""

import concurrent.futures
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxcg
from jaxcg.bench._study import _gallery, _timing
from jaxcg.bench._study._cases import Case
from jaxcg.bench._study._entrants import Entrant
from jaxcg.bench._study._programs import Job, Program, Programs
from jaxcg.bench._study._results import Row
from jaxcg.bench._study._sources import describe
from jaxcg.bench._study._stopping import Outcome, Stopping, Trace

Entry = tuple[Entrant, Case, int]  # With the size.

# A trace has a point for each iteration, or as many between these limits as take this long.
_FEWEST_POINTS, _MOST_POINTS, _TRACE_SECONDS = 10, 300, 1.0


class _Ready(NamedTuple):
    job: Job
    judge: Program
    evaluate: Callable[[np.ndarray], Any]


class Runner:
    """Makes the runs of `entries`. Its compiled programs go when it does, so a long study does not pile them up."""

    def __init__(
        self, entries: Iterable[Entry], stop: Stopping, batch: bool = False, jobs: int = 1, folder: Path | None = None
    ) -> None:
        self._stop, self._batch, self._jobs, self._folder = stop, batch, jobs, folder
        programs = Programs(stop, batch)
        self._entries = {(one.label, case, n): self._enter(programs, one, case, n) for one, case, n in entries}

    @staticmethod
    def _enter(programs: Programs, one: Entrant, case: Case, n: int) -> _Ready | Exception:
        try:
            return _Ready(programs.job(one, case, n), *programs.judge(case, n))
        except Exception as error:
            return error

    def _compile(self, needed: list[Program]) -> None:
        """Compile these, and with cores to spare those needed next. It returns only when all are done."""
        if not any(program.pending for program in needed):
            return
        entries = [entry for entry in self._entries.values() if isinstance(entry, _Ready)]
        later = [program for entry in entries for program in (entry.job.program, entry.judge)]
        queue = [program for program in dict.fromkeys(needed + later) if program.pending]
        pool = concurrent.futures.ThreadPoolExecutor(self._jobs, "jaxcg-bench")
        try:
            wave = queue[: max(len(needed), 4 * (self._jobs - 1) + 2)]
            # The judges are the least work, so they fill the gaps at the end.
            wave.sort(key=lambda program: program.optimisation == 0)
            for future in [pool.submit(program.lower()) for program in wave]:
                future.result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _ready(self, one: Entrant, case: Case, n: int) -> _Ready:
        entry = self._entries[one.label, case, n]
        if isinstance(entry, _Ready):
            self._compile([entry.job.program, entry.judge])
            failed = [program for program in (entry.job.program, entry.judge) if program.error]
            if any(len(program.cases) > 1 or len(program.algorithms) > 1 for program in failed):
                # The fault may be a neighbour's.
                self._entries[one.label, case, n] = self._enter(Programs(self._stop, self._batch, True), one, case, n)
                return self._ready(one, case, n)
            return entry
        raise entry

    def _measure(self, ready: _Ready, case: Case, n: int, outcome: Outcome) -> tuple[float, float]:
        """The value and the gradient's norm where the run ended, not on the solver's word."""
        x = np.asarray(outcome.x)[:n]
        value, gradient = ready.evaluate(x)
        return value, self._stop.measure(gradient, x, case.boxes.get(n))

    def _judged(self, ready: _Ready, case: Case, n: int, outcome: Outcome) -> dict[str, Any]:
        value, grad_norm = self._measure(ready, case, n, outcome)
        status, nfev = jaxcg.Status(int(outcome.status)).name.lower(), int(outcome.nfev)
        if nfev > (self._stop.maxfev or math.inf):
            status = "evaluation_limit"
        elif grad_norm <= self._stop.gtol and math.isfinite(value):
            status = "converged"
        elif status == "converged" or (status == "small_decrease" and not math.isfinite(value + grad_norm)):
            status = "unconfirmed"
        compile_time, ready.job.program.seconds = ready.job.program.seconds, 0.0
        return {
            "status": status,
            "success": status in ("converged", "small_decrease"),
            "nit": int(outcome.nit),
            "nfev": nfev,
            "njev": int(outcome.njev),
            "fun": value,
            "grad_norm": grad_norm,
            "compile_time": round(compile_time, 3),
            "padded_n": ready.job.padded,
            "discarded": None if outcome.discarded is None else int(outcome.discarded),
            "psnr": case.restoration.psnr(outcome.x) if case.restoration else math.nan,
        }

    def rows(self, field: list[Entrant], case: Case, start: int, x0: np.ndarray) -> Iterator[tuple[Row, bool]]:
        """Each entrant's row from one start, and whether its time was steady."""
        n, waiting = x0.size, []
        for one in field:
            row, clock = Row(case.label, n, start, one.label, "error", False), None
            try:
                ready = self._ready(one, case, n)
                timed = _timing.Clock(ready.job.bind(x0, self._stop.maxiter))
                outcome = timed.run()
                row, clock = row._replace(**self._judged(ready, case, n, outcome)), timed
            except Exception as error:
                row = row._replace(message=describe(error))
            if clock and case.restoration and self._folder and start == 0:
                _gallery.save(self._folder, case.label, case.restoration, one.label, outcome.x)
            waiting.append((row, clock))
            # A long run is not repeated, and is saved before the next begins.
            if one is field[-1] or (clock and not clock.wants_more):
                _timing.settle([clock for _, clock in waiting if clock])
                for row, clock in waiting:
                    yield (row._replace(time=round(clock.best, 7)), clock.steady) if clock else (row, True)
                waiting = []

    def trace(self, one: Entrant, case: Case, x0: np.ndarray) -> Trace:
        """The run's course, from the program that made it: stopped after 0, 1, 2, ... iterations, it needs no other."""
        ready = self._ready(one, case, x0.size)
        clock = _timing.Clock(ready.job.bind(x0, self._stop.maxiter))
        last = clock.run()
        points = int(np.clip(2 * _TRACE_SECONDS / clock.best, _FEWEST_POINTS, _MOST_POINTS))
        limits = np.unique(np.linspace(0, int(last.nit), points).astype(int))[:-1]
        point = lambda outcome: (int(outcome.nfev), self._measure(ready, case, x0.size, outcome)[1])
        return [*(point(ready.job.bind(x0, limit)()) for limit in limits), point(last)]
