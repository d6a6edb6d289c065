"""Other libraries' solvers, made to stop by the bench's test and to count every evaluation."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import Status
from jaxcg.bench._study._cases import Box
from jaxcg.bench._study._stopping import IN_A_ROW, Outcome, Stopping, Trace


class _Counted:
    """A compiled value and gradient for SciPy. Asking again at the latest point is free, as it is inside SciPy."""

    def __init__(self, evaluate: Callable[[np.ndarray], Any]) -> None:
        self._evaluate, self.count = evaluate, 0
        self._x: np.ndarray | None = None

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if self._x is None or not np.array_equal(x, self._x):
            self._x = x.copy()
            self._value, self._gradient = self._evaluate(self._x)
            self.count += 1
        return float(self._value), np.array(self._gradient)


def run_scipy(
    name: str, evaluate: Callable[[np.ndarray], Any], x0: np.ndarray, stop: Stopping, box: Box | None = None
) -> tuple[Outcome, Trace]:
    import scipy.optimize

    x0 = x0 if box is None else np.clip(x0, *box)
    counted = _Counted(evaluate)
    value, gradient = counted(x0)
    trace, small = [(1, stop.measure(gradient, x0, box))], 0

    def reason() -> Status | None:
        if trace[-1][1] <= stop.gtol:
            return Status.CONVERGED
        if small >= IN_A_ROW:
            return Status.SMALL_DECREASE
        if len(trace) > stop.maxiter:
            return Status.ITERATION_LIMIT
        return Status.EVALUATION_LIMIT if counted.count >= (stop.maxfev or math.inf) else None

    def after_iteration(x: np.ndarray) -> None:
        nonlocal value, small
        before, (value, gradient) = value, counted(x)
        small = stop.small_decreases(small, before, value)
        trace.append((counted.count, stop.measure(gradient, x, box)))
        if reason() is not None:
            raise StopIteration

    if not np.isfinite([value, *gradient]).all():
        return Outcome(x0, 0, 1, 1, Status.NONFINITE_START), trace
    x = x0
    if reason() is None:
        # CG's own test is the bench's, and its search consults it. L-BFGS-B's tests are other ones, so they are off.
        if name == "scipy-cg":
            method, options = "CG", {"gtol": stop.gtol, "norm": stop.norm, "maxiter": stop.maxiter}
        else:
            method, options = "L-BFGS-B", {"gtol": 0, "ftol": 0, "maxfun": 2**31 - 1, "maxiter": stop.maxiter}
        bounds = box and scipy.optimize.Bounds(*box)
        with warnings.catch_warnings(action="ignore"):
            x = scipy.optimize.minimize(
                counted, x0, jac=True, method=method, bounds=bounds, callback=after_iteration, options=options
            ).x
    status = reason()
    status = Status.LINE_SEARCH_FAILED if status is None else status
    return Outcome(x, len(trace) - 1, counted.count, counted.count, status), trace


class _Carry(NamedTuple):
    x: jax.Array
    state: Any
    value: jax.Array
    gradient: jax.Array
    nit: Any
    nfev: Any
    stuck: Any
    small_decreases: Any


class OptaxLBFGS:
    """`optax.lbfgs` with its defaults, as a loop that can be compiled whole or stepped from Python."""

    def __init__(self, fun: Callable[[jax.Array], jax.Array], stop: Stopping) -> None:
        import optax

        self._fun, self._stop, self._optimiser, self._get = fun, stop, optax.lbfgs(), optax.tree.get

    def _init(self, x0: jax.Array) -> _Carry:
        return _Carry(x0, self._optimiser.init(x0), *jax.value_and_grad(self._fun)(x0), 0, 1, False, 0)

    def _step(self, c: _Carry) -> _Carry:
        step, state = self._optimiser.update(
            c.gradient, c.state, c.x, value=c.value, grad=c.gradient, value_fn=self._fun
        )
        x, value, gradient = c.x + step, self._get(state, "value"), self._get(state, "grad")
        nfev = c.nfev + self._get(state, "num_linesearch_steps")
        small = self._stop.small_decreases(c.small_decreases, c.value, value)
        return _Carry(x, state, value, gradient, c.nit + 1, nfev, jnp.all(x == c.x), small)

    def _status(self, c: _Carry) -> jax.Array:
        stop, broken = self._stop, ~(jnp.isfinite(c.value) & jnp.isfinite(c.gradient).all())
        reasons = {
            Status.NONFINITE_START: broken & (c.nit == 0),
            Status.CONVERGED: ~broken & (jnp.linalg.norm(c.gradient, stop.norm) <= stop.gtol),
            Status.LINE_SEARCH_FAILED: broken | c.stuck,
            Status.SMALL_DECREASE: c.small_decreases >= IN_A_ROW,
            Status.ITERATION_LIMIT: c.nit >= stop.maxiter,
            Status.EVALUATION_LIMIT: c.nfev >= (stop.maxfev or math.inf),
        }
        return jnp.select(list(reasons.values()), list(map(int, reasons)), int(Status.RUNNING))

    def solve(self, x0: jax.Array) -> Outcome:
        c = jax.lax.while_loop(lambda c: self._status(c) == int(Status.RUNNING), self._step, self._init(x0))
        return Outcome(c.x, c.nit, c.nfev, c.nfev, self._status(c))

    def trace(self, x0: np.ndarray) -> Trace:
        step, status = jax.jit(self._step), jax.jit(self._status)
        c, trace = jax.jit(self._init)(x0), []
        while True:
            trace.append((int(c.nfev), self._stop.measure(c.gradient)))
            if int(status(c)) != Status.RUNNING:
                return trace
            c = step(c)
