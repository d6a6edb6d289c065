"""The results of a plain sweep, gathered on the host as they come."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg._core._result import History, Result, Status


def _without_history(result: Result) -> Result:
    return dataclasses.replace(result, history=None)


class Tally:
    def __init__(self, like: Result, count: int, history_is_nan: bool = True) -> None:
        """`like` has the shapes of one lane's result."""
        self._like, self._history_is_nan = like.history, history_is_nan
        self._all = jax.tree.map(lambda a: np.zeros((count, *a.shape), a.dtype), _without_history(like))
        self._has_begun = np.zeros(count, bool)
        self._histories: dict[bytes, tuple[np.ndarray, History]] = {}

    def file(self, lanes: np.ndarray, results: Result) -> None:
        """NumPy arrays with a row for each of `lanes`, which replace what was known of them."""
        for whole, part in zip(jax.tree.leaves(self._all), jax.tree.leaves(_without_history(results)), strict=True):
            whole[lanes] = part
        self._has_begun[lanes] = True
        if results.history is not None and len(lanes):
            used = jax.tree.map(lambda column: column[:, : results.nit.max() + 1].copy(), results.history)
            self._histories.pop(lanes.tobytes(), None)  # The latest must come last.
            self._histories[lanes.tobytes()] = lanes, used

    def _history(self, count: int) -> History | None:
        def blank(column: Any) -> np.ndarray:
            fill = np.nan if self._history_is_nan and column.dtype.kind in "fc" else 0
            return np.full((count, self._all.nit.max() + 1, *column.shape[1:]), fill, column.dtype)

        history = jax.tree.map(blank, self._like)
        for lanes, part in self._histories.values():
            for whole, rows in zip(*map(jax.tree.leaves, (history, part)), strict=True):
                whole[lanes, : rows.shape[1]] = rows
        return history

    def result(self, unfinished: Status, starts: Callable[[np.ndarray], list[Any]], count: int | None = None) -> Result:
        """Of the first `count` lanes, in NumPy arrays. `starts` gives those of the lanes that have not begun."""
        result, waiting = self._all, np.flatnonzero(~self._has_begun[:count])
        if waiting.size:
            result.fun[waiting], result.status[waiting] = np.inf, unfinished
            for whole, part in zip(result.x, starts(waiting), strict=True):
                whole[waiting] = part
        result.status[result.status == Status.RUNNING] = unfinished
        result = jax.tree.map(lambda a: a[:count], result)
        return dataclasses.replace(result, history=self._history(len(result.fun)))
