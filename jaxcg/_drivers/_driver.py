"""The loop of a plain call. It paces the work, reports on it, and ends it on time or on Ctrl-C."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

from jaxcg._core._result import Result, Status
from jaxcg._drivers._monitor import Bar, Iterate
from jaxcg._inputs._problem import Problem
from jaxcg._programs._compiled import Compiled
from jaxcg._programs._context import transfers_allowed
from jaxcg._programs._trace import programs_in

NEVER = 2**31 - 1
# Compiled code hands control back to Python about this often, in seconds. Where it pauses changes no result.
PAUSE_EVERY = 0.1
# Operations a second, and the engine's in an evaluation.
_SLOWEST, _LEAST_COST = 1e8, 1000


class Watching(NamedTuple):
    callback: Callable[[Iterate], Any] | None = None
    progress: bool = False
    time_limit: float | None = None


class Pace:
    """How many evaluations fit between two pauses, and whether the time is up. Compiling does not count."""

    def __init__(self, time_limit: float | None = None) -> None:
        self._rate = 0.0  # Evaluations a second.
        self._deadline = math.inf if time_limit is None else time.perf_counter() + time_limit
        self._lock, self._compilers, self._compiled_at = threading.Lock(), 0, -math.inf

    @property
    def expired(self) -> bool:
        return not self._compilers and time.perf_counter() >= self._deadline

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        with self._lock:
            self._compiled_at = self._compiled_at if self._compilers else time.perf_counter()
            self._compilers += 1
        try:
            yield
        finally:
            with self._lock:
                since, self._compiled_at = self._compiled_at, time.perf_counter()
                self._deadline += self._compiled_at - since
                self._compilers -= 1

    def call(self, program: Compiled, *arguments: Any) -> Any:
        with contextlib.nullcontext() if program.is_compiled else self.compiling():
            return program(*arguments)

    @property
    def stride(self) -> int:
        seconds = min(PAUSE_EVERY, self._deadline - time.perf_counter())
        return int(min(max(1, self._rate * seconds), NEVER // 2))

    def expect(self, problem: Problem) -> None:
        """Start from a cautious guess, unless the loss has loops or callbacks, whose time cannot be read off it."""
        if not any(program.is_open_ended for program in programs_in(problem)):
            self._rate = _SLOWEST / (problem.cost + _LEAST_COST)

    def note(self, evaluations: int, began: float) -> None:
        """These have been made since `time.perf_counter()` was `began`."""
        seconds = max(time.perf_counter() - began, 1e-5)
        if evaluations and began > self._compiled_at:
            # A short call is mostly overhead, and so shows only that the rate is at least this.
            self._rate = max(evaluations / seconds, self._rate if seconds < PAUSE_EVERY else 0)


class Work(Protocol):
    """A solve or a sweep. Its result is whole between any two steps, so an exception loses nothing."""

    pace: Pace

    @property
    def finished(self) -> bool: ...

    def advance(self) -> None:
        """Work for at most about PAUSE_EVERY."""

    def run_out(self) -> None:
        """The time is up: finish as soon as there is a result to give."""

    def show(self, bar: Bar) -> None: ...

    def result(self, unfinished: Status) -> Result | None:
        """With lists of parameter arrays; None if nothing has been evaluated."""


@contextlib.contextmanager
def calling() -> Iterator[None]:
    """Around all of a call. A KeyboardInterrupt that comes before the work begins has None for its result."""
    try:
        with transfers_allowed():
            yield
    except KeyboardInterrupt as interrupt:
        vars(interrupt).setdefault("result", None)
        raise


def drive(work: Work, progress: bool, present: Callable[[Result], Result]) -> None:
    """Run to the end. A KeyboardInterrupt is given the result so far."""
    bar, redraw = Bar(), 0.0
    try:
        while not work.finished:
            if work.pace.expired:
                work.run_out()
            work.advance()
            if progress and (work.finished or time.monotonic() > redraw):
                work.show(bar)
                redraw = time.monotonic() + PAUSE_EVERY
    except KeyboardInterrupt as interrupt:
        result = work.result(Status.INTERRUPTED)
        interrupt.result = result and present(result)  # type: ignore[attr-defined]
        raise
    except BaseException:
        work.run_out()  # No thread may go on.
        raise
    finally:
        bar.close()


def finish(work: Work, progress: bool, present: Callable[[Result], Result]) -> Result:
    drive(work, progress, present)
    result = work.result(Status.TIME_LIMIT)
    assert result is not None
    return present(result)
