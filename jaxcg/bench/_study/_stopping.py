"""The stopping test that every entrant shares, and what a solve hands back."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxcg._core import _checks

# The evaluations so far and the gradient's norm, at the start and after each iteration.
Trace = list[tuple[int, float]]
# As in jaxcg's own solver, the decrease must be small for this many iterations in a row.
IN_A_ROW = 3


def checked_ftol(argument: str, ftol: Any) -> float | None:
    """A tolerance of 0 turns the test off."""
    return None if ftol is None else _checks.real(argument, ftol, 0, 1, closed=True) or None


@dataclasses.dataclass(frozen=True)
class Stopping:
    gtol: float
    norm: float
    maxiter: int
    maxfev: int | None
    ftol: float | None = None

    @classmethod
    def checked(cls, gtol: Any, norm: Any, maxiter: Any, maxfev: Any, ftol: Any = None) -> "Stopping":
        if norm not in (2, math.inf):
            raise ValueError(f"norm must be 2 or inf, not {norm!r}")
        maxfev = None if maxfev is None else _checks.count("maxfev", maxfev)
        gtol, maxiter = _checks.real("gtol", gtol, closed=True), _checks.count("maxiter", maxiter)
        return cls(gtol, float(norm), maxiter, maxfev, checked_ftol("ftol", ftol))

    @property
    def options(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "ftol" or value}

    def small_decreases(self, count: Any, before: Any, after: Any) -> Any:
        """The count of small decreases in a row, after a step between these values. They may be traced."""
        if self.ftol is None:
            return count
        fall = before - after
        small = ((fall <= self.ftol * abs(before)) | (fall <= self.ftol * abs(after))) & (fall >= 0)
        return (count + 1) * small

    def measure(self, gradient: Any, x: Any = None, box: tuple[np.ndarray, np.ndarray] | None = None) -> float:
        """The gradient's norm; within bounds, that of x - P(x - g), and infinity outside them."""
        with np.errstate(all="ignore"):
            if box is not None:
                if ((x < box[0]) | (x > box[1])).any():
                    return math.inf
                gradient = np.clip(np.asarray(gradient), x - box[1], x - box[0])
            return float(np.linalg.norm(np.asarray(gradient), self.norm))


class Outcome(NamedTuple):
    x: Any
    nit: Any
    nfev: Any
    njev: Any
    status: Any  # A value of jaxcg.Status.
    discarded: Any = None  # Unknown for an opponent.
