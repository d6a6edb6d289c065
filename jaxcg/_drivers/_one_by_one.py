"""A plain sweep as one solve after another, for a callback or a debugging switch, which need Python throughout."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg._core._result import Result, Status
from jaxcg._drivers._driver import Pace
from jaxcg._drivers._monitor import Bar
from jaxcg._drivers._solo import Solo
from jaxcg._drivers._tally import Tally
from jaxcg._programs._placement import place_of


class OneByOne:
    def __init__(self, begin: Callable[[int], tuple[Solo, Any]], count: int, pace: Pace) -> None:
        """`begin(lane)` gives that lane's solve, and what to do to its result."""
        self.pace, self._begin, self._count = pace, begin, count
        self._current: tuple[Solo, Any] | None = None
        self._tally: Tally | None = None
        self._done, self._is_out_of_time = 0, False

    @property
    def finished(self) -> bool:
        return self._done == self._count

    def _file(self, unfinished: Status) -> bool:
        """Whether the lane under way has a result."""
        if self._current is None or (result := self._current[0].result(unfinished)) is None:
            return False
        result, self._place = self._current[1](result), place_of(result, traced=False)
        self._tally = self._tally or Tally(result, self._count, not jax.config.jax_debug_nans)  # type: ignore[attr-defined]
        self._tally.file(np.array([self._done]), jax.tree.map(lambda a: np.asarray(a)[None], result))
        return True

    def advance(self) -> None:
        self._current = self._current or self._begin(self._done)
        solo = self._current[0]
        if self._is_out_of_time:
            solo.run_out()
        solo.advance()
        if solo.finished:
            self._file(Status.TIME_LIMIT)
            self._done, self._current = self._done + 1, None

    def run_out(self) -> None:
        self._is_out_of_time = True

    def show(self, bar: Bar) -> None:
        bar.show(self._done, self._count)

    def result(self, unfinished: Status) -> Result | None:
        """Of the lanes that have begun."""
        count = self._done + self._file(unfinished)
        return None if self._tally is None else self._place.put(self._tally.result(unfinished, lambda _: [], count))
