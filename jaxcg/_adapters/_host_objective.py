"""An objective as SciPy takes it: Python functions of NumPy arrays."""

import contextlib
import functools
import multiprocessing
import numbers
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcg._adapters._differences import Differences, Steps
from jaxcg._adapters._secants import Secants

_SINGLE = float(np.finfo(np.float32).eps)
# This many different values that all fit a float32 show that they were computed in one.
_TELLING = 3


class Evaluation(NamedTuple):
    x: np.ndarray
    f: np.float64
    g: np.ndarray | None = None
    error: np.ndarray | None = None  # Of a difference gradient.


def _scalar(value: Any, is_complex: bool = False) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype == object and array.size == 1 and isinstance(array.item(), numbers.Real):
        array = array.astype(float)
    if array.size != 1 or not (
        array.dtype.kind in "biu" + "c" * is_complex or jnp.issubdtype(array.dtype, jnp.floating)
    ):
        raise ValueError(f"fun must return a real scalar, not {array.dtype} of shape {array.shape}")
    return array.reshape(())


def _value_at(fun: Callable[..., Any], args: tuple, x: np.ndarray) -> np.ndarray:
    # At module level, so that a process pool can pickle it.
    return _scalar(fun(x, *args), np.iscomplexobj(x))


@contextlib.contextmanager
def mapper(workers: Any) -> Iterator[Callable[..., Any]]:
    """SciPy's `workers`: a function like `map`, or a number of processes with -1 for all."""
    is_count = isinstance(workers, numbers.Integral)
    if callable(workers):
        yield workers
    elif workers is None or (is_count and workers in (0, 1)):
        yield map
    elif is_count and workers >= -1:
        # A forked copy of a process that runs JAX may deadlock.
        context = multiprocessing.get_context(multiprocessing.get_start_method(allow_none=True) or "spawn")
        with context.Pool(None if workers == -1 else int(workers)) as pool:
            yield pool.map
    else:
        raise ValueError(f"workers must be a function like map, a number of processes, or -1 for all, not {workers!r}")


class HostObjective:
    """Counts the calls, learns the objective's precision, and remembers the last evaluation and the lowest."""

    def __init__(
        self, fun: Any, jac: Any, args: tuple, steps: Steps, box: tuple, gtol: float, map_: Any, secants: Secants
    ) -> None:
        self._fun, self._jac, self._args, self._map, self._secants = fun, jac, args, map_, secants
        self._differences = Differences(self._values, lambda: self.eps, steps, box, gtol)
        self._box = box
        self._last: Evaluation | None = None
        self._lowest: Evaluation | None = None
        self._uses_differences = not (jac is True or callable(jac))
        self._all_single, self._distinct = True, set[float]()
        self._dtype_eps, self.nfev, self.njev = float(np.finfo(float).eps), 0, 0

    @property
    def eps(self) -> float:
        """`float(loss)` hides a float32, but the values of a difference do not all fit one by chance."""
        return max(self._dtype_eps, _SINGLE if self._all_single and len(self._distinct) >= _TELLING else 0)

    @property
    def lowest(self) -> Evaluation:
        assert self._lowest is not None
        return self._lowest

    def _count(self, values: list[np.ndarray]) -> None:
        self.nfev += len(values)
        for dtype in {value.dtype for value in values}:
            if jnp.issubdtype(dtype, jnp.inexact):
                self._dtype_eps = max(self._dtype_eps, float(jnp.finfo(dtype).eps))

    def _values(self, x: np.ndarray, index: np.ndarray, entries: np.ndarray) -> np.ndarray:
        places = np.arange(x.size)
        points = (np.where(places == i, entry, x) for i, entry in zip(index, entries, strict=True))
        found = list(self._map(functools.partial(_value_at, self._fun, self._args), points))
        self._count(found)
        values = np.array(found, entries.dtype)
        if self._all_single and not np.iscomplexobj(values):
            self._look_for_single(values[np.isfinite(values)])
        return values

    def _look_for_single(self, values: np.ndarray) -> None:
        with np.errstate(over="ignore"):
            self._all_single = bool((values.astype(np.float32) == values).all())
        if len(self._distinct) < _TELLING:
            self._distinct.update(values.tolist())

    def _checked(self, g: Any, x: np.ndarray) -> np.ndarray:
        if np.size(g) != x.size or np.iscomplexobj(g) or g is None:
            raise ValueError(f"jac must return {x.size} real numbers, one for each variable, not shape {np.shape(g)}")
        self.njev += 1
        return np.array(g, np.float64).ravel()

    def _first_look(self, x: np.ndarray) -> Evaluation:
        value, g = self._fun(x.copy(), *self._args), None
        if self._jac is True:
            if not isinstance(value, tuple | list) or len(value) != 2:
                raise ValueError("with jac=True, fun must return a pair (value, gradient)")
            value, g = value[0], self._checked(value[1], x)
        value = _scalar(value)
        self._count([value])
        return Evaluation(x, np.float64(value), g)

    def _is_sound(self, x: np.ndarray, g: np.ndarray) -> bool:
        return bool(np.all(np.isfinite(g) | (x == self._box[0]) | (x == self._box[1])))

    def gradient_error(self, x: np.ndarray) -> np.ndarray:
        """How far the objective's precision may have moved each entry of the projected gradient."""
        here = self(x) if self._uses_differences else None
        if here is None or here.error is None:
            return np.zeros_like(x)
        return here.error + self._differences.bias(x, float(here.f))

    def __call__(self, x: np.ndarray, with_gradient: bool = True) -> Evaluation:
        known = (old for old in (self._last, self._lowest) if old is not None and np.array_equal(old.x, x))
        here = next(known, None) or self._first_look(x)
        if with_gradient and here.g is None:
            if not np.isfinite(here.f):
                here = here._replace(g=np.full_like(x, np.nan))
            elif self._uses_differences:
                g, error = self._differences(x, float(here.f))
                here = here._replace(g=self._checked(g, x), error=error)
            else:
                here = here._replace(g=self._checked(self._jac(x.copy(), *self._args), x))
        self._last = here
        if here.g is not None and (self._lowest is None or (here.f <= self._lowest.f and self._is_sound(x, here.g))):
            self._lowest = here
            self._secants.add(x, float(here.f), here.g, self.eps)
        return here
