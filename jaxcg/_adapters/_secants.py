"""L-BFGS-B's `hess_inv`, from the gradients that a run has seen, whatever its method."""

import collections
import itertools

import numpy as np
from scipy.optimize import LbfgsInvHessProduct

# A change in x or in f below this many units in the last place leaves only rounding in the gradient's change.
_ULPS = 100
# A step is dropped if less than this part of its curvature is new.
_NEW = 1e-3


class Secants:
    """The latest steps between points of record, with the changes in the gradient."""

    def __init__(self, memory: int) -> None:
        self._points: collections.deque[tuple[np.ndarray, float, np.ndarray]] = collections.deque(maxlen=memory + 1)

    def add(self, x: np.ndarray, f: float, g: np.ndarray, eps: float) -> None:
        if self._points:
            last, f_last, _ = self._points[-1]
            if not (f_last - f > _ULPS * eps * abs(f) and np.any(np.abs(x - last) > _ULPS * eps * np.abs(x))):
                return
        self._points.append((x, f, g))

    @np.errstate(all="ignore")
    def inverse_hessian(self, held: np.ndarray) -> LbfgsInvHessProduct:
        """Each step is made conjugate to the later ones. Then no update undoes another, and n of them are exact on a
        quadratic. Only steps on which the `held` variables stayed tell of the others' curvature.
        """
        pairs: list[tuple[np.ndarray, np.ndarray]] = []
        for (x, _, g), (before, _, g_before) in itertools.pairwise(reversed(self._points)):
            s, y = x - before, np.where(held, 0, g - g_before)
            if s[held].any() or len(pairs) == np.sum(~held) or not (whole := s @ y) > 0:
                continue
            for later_s, later_y in pairs:
                s, y = s - (s @ later_y) * later_s, y - (y @ later_s) * later_y
            if _NEW * whole < (rest := s @ y) < np.inf:
                pairs.append((s / rest**0.5, y / rest**0.5))
        steps, changes = (np.reshape([pair[i] for pair in reversed(pairs)], (len(pairs), held.size)) for i in (0, 1))
        return LbfgsInvHessProduct(steps, changes)
