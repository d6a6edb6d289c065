"""Arguments in the forms that SciPy's own methods take."""

import inspect
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from jaxcg._core import _checks
from jaxcg._inputs import _bounds
from jaxcg._inputs._parameters import Frame, Layout


class Stops(NamedTuple):
    """L-BFGS-B's reasons to stop, which the engine does not have."""

    ftol: float | None
    maxfun: float
    maxls: float

    @classmethod
    def of(cls, ftol: Any, maxfun: Any, maxls: Any) -> "Stops":
        is_absent = lambda limit: limit is None or (isinstance(limit, float) and limit == math.inf)
        return cls(
            None if ftol is None else _checks.real("ftol", ftol, closed=True),
            math.inf if is_absent(maxfun) else _checks.real("maxfun", maxfun, closed=True),
            math.inf if is_absent(maxls) else _checks.count("maxls", maxls),
        )

    def gains_little(self, before: float, after: float) -> bool:
        return self.ftol is not None and abs(before - after) <= self.ftol * max(abs(before), abs(after), 1) < math.inf


def _side(entry: Any) -> float | None:
    return None if entry is None else float(np.asarray(entry).item())


def sides(bounds: Any, frame: Frame, layout: Layout) -> _bounds.Sides | None:
    """From either kind of `Bounds`, or from (low, high) pairs. None if no variable has a bound."""
    if bounds is None:
        return None
    if not isinstance(bounds, _bounds.Bounds | scipy.optimize.Bounds):
        try:
            lower, upper = zip(*((_side(low), _side(high)) for low, high in bounds), strict=True)
        except (TypeError, ValueError):
            raise ValueError(
                "bounds must be a scipy.optimize.Bounds, or a pair (low, high) for each variable with None for no bound"
            ) from None
        bounds = _bounds.Bounds(list(lower), list(upper))
    matched = _bounds.match(_bounds.parse(bounds), frame, layout)  # type: ignore[arg-type]
    low, high = (np.broadcast_to(side[0], layout.size) for side in matched)
    return None if np.isinf([low, high]).all() else ([low], [high])


def iterations(maxiter: Any, n: int) -> Any:
    """SciPy goes on while the count is below `maxiter`, whatever number that is."""
    if maxiter is None:
        return 200 * n
    return (
        max(0, math.ceil(float(maxiter))) if isinstance(maxiter, numbers.Real) and math.isfinite(maxiter) else maxiter
    )


def wants_result(callback: Callable[..., Any] | None) -> bool:
    try:
        return callback is not None and set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        return False
