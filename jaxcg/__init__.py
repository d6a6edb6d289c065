"""Nonlinear conjugate-gradient optimisation in JAX."""

import importlib as _importlib
from typing import Any as _Any

from jaxcg import line_searches, methods, restarts
from jaxcg._core._result import Result, Status
from jaxcg._covariance import covariance
from jaxcg._inputs._bounds import Bounds
from jaxcg._minimize import minimize
from jaxcg._programs._cache import clear_caches
from jaxcg._solver import Solver
from jaxcg._sweep import sweep

__all__ = [
    "Bounds",
    "Result",
    "Solver",
    "Status",
    "clear_caches",
    "covariance",
    "line_searches",
    "methods",
    "minimize",
    "restarts",
    "sweep",
]

_LAZY = ("bench", "optax", "problems", "scipy")


def __getattr__(name: str) -> _Any:
    if name in _LAZY:
        return _importlib.import_module(f"jaxcg.{name}")
    raise AttributeError(f"module 'jaxcg' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_LAZY])
