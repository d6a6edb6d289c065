"""The keyword options of `minimize`, checked and sorted into what shapes the program and what only feeds it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg import line_searches, methods, restarts
from jaxcg._core import _checks
from jaxcg._drivers._driver import Watching
from jaxcg._engine._state import Limits
from jaxcg._inputs import _bounds
from jaxcg.line_searches._protocol import LineSearch
from jaxcg.methods._protocol import Method, Workload

DEFAULT_MAXITER = 20_000
_NO_LIMIT = 2**31 - 2


@dataclasses.dataclass(frozen=True)
class Algorithm:
    method: Method
    line_search: LineSearch | None
    restart: restarts._Restart | None

    @classmethod
    def of(cls, method: Any, line_search: Any, restart: Any) -> "Algorithm":
        return cls(
            methods._resolve(method),
            None if line_search is None else line_searches._resolve(line_search),
            None if restart is None else restarts._resolve(restart),
        )

    def choose(
        self, n: int, sharded: bool, workload: Workload, preconditioned: bool = False, bounded: bool = False
    ) -> tuple[Method, LineSearch, restarts._Restart]:
        method = self.method.for_size(n, sharded, workload._replace(bounded=bounded, preconditioned=preconditioned))
        if preconditioned:
            method = method.with_preconditioner()
        search = self.line_search or line_searches._resolve(method.line_search)
        restart = self.restart or restarts._resolve(method.restart)
        if bounded:
            self._check_bounded(method, search, preconditioned)
            method = method.within_bounds()
        return method, search, restart

    def _check_bounded(self, method: Method, search: LineSearch, preconditioned: bool) -> None:
        if method.evaluates or (preconditioned and not method.preconditions):
            reason = "it evaluates the loss off the line searched" if method.evaluates else "it has a preconditioner"
            name = _name_of(self.method, methods._BY_NAME)
            raise ValueError(f"method {name} cannot honour bounds, as {reason}; use 'auto' or 'limited-memory'")
        if search.values_only:
            name = _name_of(search, line_searches._BY_NAME)
            raise ValueError(f"line_search {name} cannot honour bounds, as it uses no slopes; use 'strong-wolfe'")


def _name_of(part: Any, table: dict[str, Any]) -> str:
    """Its name, or that of the one that it is a variant of."""
    while hasattr(part, "search"):
        part = part.search
    names = [name for name, other in table.items() if other == part]
    names += [name for name, other in table.items() if isinstance(other, type(part))]
    return repr(names[0]) if names else "from a formula"


class Options(NamedTuple):
    algorithm: Algorithm
    limits: Limits  # Inputs of the programs, so that changing them compiles nothing.
    watching: Watching
    preconditioner: Callable[[Any], Any] | None
    bounds: _bounds.Bounds | None
    order: float
    has_aux: bool
    history_rows: int
    history_x: bool

    def check_traceable(self) -> None:
        if self.watching.time_limit is not None:
            raise ValueError(
                "time_limit needs a plain call in one process: under jit, vmap or grad there is no clock; use maxfev"
            )


def _tolerance(argument: str, value: Any) -> Any:
    value = None if value is None else _checks.real(argument, value, closed=True)
    return np.float64(value) if isinstance(value, float) else value


def _function(argument: str, value: Any) -> Any:
    if value is not None and not callable(value):
        raise TypeError(f"{argument} must be a function or None, not {value!r}")
    return value


def _limit(argument: str, value: Any, least: int) -> Any:
    if isinstance(value, float) and value == math.inf:
        return np.int32(_NO_LIMIT)
    value = _checks.count(argument, value, least)
    return np.int32(min(value, _NO_LIMIT)) if isinstance(value, int) else value.astype(np.int32)


def parse(
    *,
    method: Any = "auto",
    line_search: Any = None,
    restart: Any = None,
    preconditioner: Any = None,
    gtol: Any = None,
    norm: Any = math.inf,
    maxiter: Any = None,
    maxfev: Any = None,
    has_aux: bool = False,
    history: bool | str = False,
    callback: Any = None,
    progress: bool = False,
    bounds: Any = None,
    ftol: Any = None,
    xtol: Any = None,
    time_limit: Any = None,
    **unknown: Any,
) -> Options:
    for name in unknown:
        known = list(parse.__kwdefaults__ or ())
        raise TypeError(f"unknown option {name!r}; {_checks.suggestion(name, known)}Choose from: {', '.join(known)}")
    if history not in (False, True, None, "x"):
        raise ValueError(f"history must be False, True or 'x', not {history!r}")
    if maxiter is None:
        unlimited = maxfev is not None and not history
        maxiter = _NO_LIMIT if unlimited else DEFAULT_MAXITER
    maxfev = _limit("maxfev", _NO_LIMIT if maxfev is None else maxfev, 1)
    maxiter = _limit("maxiter", maxiter, 0)
    if history and isinstance(maxiter, jax.core.Tracer):
        raise TypeError("with history, maxiter sets the number of rows and so cannot be traced")

    order = math.inf if isinstance(norm, float) and norm == math.inf else _checks.real("norm", norm, 1, closed=True)
    rows = int(maxiter) + 1 if history else 0
    if time_limit is not None and not (isinstance(time_limit, float) and time_limit == math.inf):
        time_limit = _checks.real("time_limit", time_limit, closed=True)
    return Options(
        Algorithm.of(method, line_search, restart),
        Limits(_tolerance("gtol", gtol), _tolerance("ftol", ftol), _tolerance("xtol", xtol), maxiter, maxfev),
        Watching(_function("callback", callback), bool(progress), time_limit),
        _function("preconditioner", preconditioner),
        _bounds.parse(bounds),
        order,
        bool(has_aux),
        rows,
        history == "x",
    )
