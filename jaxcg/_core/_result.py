"""What a solve returns."""

import dataclasses
import enum
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core._checks import is_array
from jaxcg._core._minima import Minima, find_minima
from jaxcg._core._names import variable_names


class Status(enum.IntEnum):
    """Why a run ended. `Status(result.status).message` says what to try next."""

    RUNNING = -1
    CONVERGED = 0
    ITERATION_LIMIT = 1
    EVALUATION_LIMIT = 2
    PRECISION_LIMIT = 3
    LINE_SEARCH_FAILED = 4
    NONFINITE_START = 5
    UNBOUNDED = 6
    CALLBACK_STOP = 7
    SMALL_DECREASE = 8
    SMALL_STEP = 9
    TIME_LIMIT = 10
    INTERRUPTED = 11
    UNRESOLVED = 12
    INVALID_BOUNDS = 13

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        return cls(int(value)) if is_array(value) else None

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "Not finished: call Solver.step or Solver.run to go on.",
    Status.CONVERGED: "Converged: the gradient's norm is within the tolerance.",
    Status.ITERATION_LIMIT: "Reached the iteration limit: raise maxiter, go on from x, or rescale the variables.",
    Status.EVALUATION_LIMIT: "Reached the evaluation limit: raise maxfev, go on from x, or rescale the variables.",
    Status.PRECISION_LIMIT: (
        "Reached the precision limit: the gradient is down to its noise. "
        "For more digits use float64; if you set gtol, loosen it or leave it out."
    ),
    Status.LINE_SEARCH_FAILED: (
        "The line search can no longer lower the loss, though the gradient is not small. "
        "The loss seems not to be smooth at x: if it has a kink (abs, max, a norm), smooth that or state it by bounds. "
        "Otherwise check the gradient if you wrote it yourself (jax.test_util.check_grads), "
        "check that the loss is finite around x, and use float64 or rescale the variables."
    ),
    Status.NONFINITE_START: (
        "The start, or the loss or its gradient there, is not finite (NaN or inf): "
        "try another x0, or find the cause with jax_debug_nans."
    ),
    Status.UNBOUNDED: "The loss appears unbounded below: check its sign, or add a penalty.",
    Status.CALLBACK_STOP: "Stopped by the callback: pass x as the start to go on.",
    Status.SMALL_DECREASE: "Converged: the relative decrease of the loss stayed below ftol.",
    Status.SMALL_STEP: "Converged: the relative step stayed below xtol.",
    Status.TIME_LIMIT: "Reached the time limit: raise time_limit, or pass x as the start to go on.",
    Status.INTERRUPTED: "Interrupted: pass x as the start to go on.",
    Status.UNRESOLVED: (
        "This precision cannot resolve the minimum, as the variables' scales are too far apart: use float64 or rescale."
    ),
    Status.INVALID_BOUNDS: "The bounds leave no feasible point: a lower one is above its upper one, or one is NaN.",
}


# A message names no more variables than this for each finding.
_MOST_NAMES = 6


def _is_readable(value: Any) -> bool:
    return is_array(value) and not isinstance(value, jax.core.Tracer) and getattr(value, "is_fully_addressable", True)


def name_findings(jac: Any, active: Any, lanes: int = 0) -> list[str]:
    """Sentences that name the variables at a bound, or with a gradient that is not finite. `lanes` counts axes."""
    findings = (
        ("The gradient is not finite for", jac, lambda g: ~np.isfinite(g)),
        ("At the lower bound:", active, lambda side: side < 0),
        ("At the upper bound:", active, lambda side: side > 0),
    )
    sentences = []
    for label, tree, holds in findings:
        if not all(map(_is_readable, jax.tree.leaves(tree))):
            continue
        where = jax.tree.map(lambda leaf, holds=holds: holds(np.asarray(leaf)).any(tuple(range(lanes))), tree)
        if count := sum(int(mask.sum()) for mask in jax.tree.leaves(where)):
            names = ", ".join(itertools.islice(variable_names(tree, where, lanes), _MOST_NAMES))
            more = f" and {count - _MOST_NAMES} more" if count > _MOST_NAMES else ""
            sentences.append(f"{label} {names}{more}{', in some lanes' if lanes else ''}.")
    return sentences


class History(NamedTuple):
    """Row 0 is the start and row i the point after iteration i. Rows past `nit`, if any, hold NaN or 0."""

    fun: Array
    grad_norm: Array
    step: Array  # α, the multiple of the direction that led here.
    nfev: Array
    restart: Array  # The direction that leaves this point was reset.
    uphill: Array  # It was reset because the method's own was not downhill, or not finite.
    predicted: Array  # `fun` and `grad_norm` were predicted, not evaluated.
    x: Any  # With history="x".


def _brief(value: Any) -> str:
    if not _is_readable(value):
        return repr(value)
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return "<key>"
    return " ".join(np.array2string(np.asarray(value), precision=6, threshold=12, edgeitems=2).split())


def _describe(tree: Any) -> str:
    leaves = jax.tree.leaves_with_path(tree)
    if len(leaves) == 1 and not leaves[0][0]:
        return _brief(tree)
    lines = [f"{jax.tree_util.keystr(path)} = {_brief(leaf)}" for path, leaf in leaves[:8]]
    if len(leaves) > 8:
        lines.append(f"... and {len(leaves) - 8} more")
    return ("\n" + " " * 11).join(lines)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a solve, or with leading axes of many. `fun`, `jac` and `aux` were evaluated at `x`.

    `nfev` counts values and `njev` gradients, those at the start included. After a failure, `x` is the lowest point
    evaluated.
    """

    x: Any
    fun: Array
    jac: Any
    nit: Array
    nfev: Array
    njev: Array
    status: Array
    success: Array
    aux: Any = None
    history: History | None = None
    active: Any = None  # With bounds, like `x`: -1 at the lower bound, 1 at the upper, and otherwise 0.
    _discarded: Any = None  # For the bench: iterations whose proposed direction was uphill or not finite.
    _starts: Any = None  # For `minima`: the parameter arrays that a sweep's lanes set out from.

    @property
    def message(self) -> str:
        """What happened and what to try next; for a batch, a line for each status with its number of lanes.

        It goes on to name the variables that are at a bound, or whose gradient is not finite.
        """
        if isinstance(self.status, jax.core.Tracer) or not getattr(self.status, "is_fully_addressable", True):
            return "The status is not available here: it is being traced, or lies on other hosts."
        status = np.asarray(self.status)
        findings = name_findings(self.jac, self.active, status.ndim)
        if status.ndim == 0:
            return " ".join([Status(int(status)).message, *findings])
        codes, counts = np.unique(status, return_counts=True)
        lines = [f"{n} of {status.size}: {Status(int(c)).message}" for c, n in zip(codes, counts, strict=True)]
        return "\n".join(lines + findings)

    def best(self) -> "Result":
        """The successful lane with the lowest `fun`. If none succeeded, the lowest failed one, marked as failed."""
        shape = jnp.shape(self.fun)
        if not shape:
            return self
        eligible = self.success | (~jnp.any(self.success) & jnp.isfinite(self.fun))
        index = jnp.argmin(jnp.where(eligible, self.fun, jnp.inf))
        lane = jnp.unravel_index(index, shape)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[lane] if is_array(leaf) else leaf, self)

    def minima(self, by: str = "x", *, tol: float | None = None) -> Minima:
        """The distinct minima that the successful lanes of a sweep found, lowest first. It prints as a table.

        Args:
            by: "x" tells minima apart by where they lie; "fun" then merges those of equal value.
            tol: With "x", the part of the spread of its starts by which each variable may differ within one minimum;
                by default 1e-3, or 1e-2 in float32, and then clearly different values also keep points apart.
                With "fun", the relative difference of values that count as equal.

        Returns:
            An object with `x`, `fun` and `count` for each minimum, and `label`: each lane's minimum, or -1.
        """
        return find_minima(self, by, tol)

    def __repr__(self) -> str:
        if not is_array(self.status):
            return f"Result({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"
        fields = {"message": self.message.replace("\n", "\n" + " " * 11)}
        for name in ("success", "status", "fun", "x", "jac", "nit", "nfev", "njev", "aux", "active"):
            if getattr(self, name) is not None:
                fields[name] = _describe(getattr(self, name))
        return "\n".join(f"{name:>9}: {text}" for name, text in fields.items())
