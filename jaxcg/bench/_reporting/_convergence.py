"""The gradient's norm along each method's run on one problem."""

import math
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxcg
from jaxcg._core import _checks
from jaxcg.bench._reporting import _figures, _findings, _mathematics
from jaxcg.bench._study import _cautions, _opponents
from jaxcg.bench._study._cases import Case, cases
from jaxcg.bench._study._entrants import Entrant, check_bounds, entrants
from jaxcg.bench._study._stopping import Stopping, Trace


def _trace(one: Entrant, case: Case, x0: np.ndarray, stop: Stopping) -> Trace:
    """A point for every iteration."""
    box = case.boxes.get(x0.size)
    if one.method == "optax-lbfgs":
        return _opponents.OptaxLBFGS(case.fun, stop).trace(x0)
    if one.is_opponent:
        return _opponents.run_scipy(one.method, jax.jit(jax.value_and_grad(case.fun)), x0, stop, box)[1]
    bounds = box and jaxcg.Bounds(*box)
    result = jaxcg.minimize(case.fun, x0, history=True, bounds=bounds, **one.options, **stop.options)
    run = {"method": one.label, "nit": int(result.nit), "discarded": int(result._discarded)}
    for finding in _findings.discards(pd.DataFrame([run])):
        _cautions.warn(finding)
    history = result.history
    assert history is not None
    return list(zip(history.nfev.tolist(), history.grad_norm.tolist(), strict=True))


def draw(traces: dict[str, Trace], gtol: float, norm: float, metric: str = "nfev", ax: Axes | None = None) -> Figure:
    """An empty trace is marked in the legend as an error."""
    figure, ax = _figures.canvas(ax)
    lines = []
    for i, trace in enumerate(traces.values()):
        spent = [nfev for nfev, _ in trace] if metric == "nfev" else range(len(trace))
        lines += ax.plot(
            spent, [size for _, size in trace], marker="o", markevery=[-1] * bool(trace), **_figures.style(i)
        )
    ax.axhline(gtol or 1e-16, color="grey", linewidth=0.8, visible=gtol > 0)
    ax.set_yscale("log")
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set_xlabel("function evaluations" if metric == "nfev" else "iterations")
    ax.set_ylabel(f"gradient's {'2-norm' if norm == 2 else 'largest entry'}")
    _figures.legend(ax, lines, [label + " (error)" * (not trace) for label, trace in traces.items()], "best")
    return figure


def plot_convergence(
    methods: Any,
    problem: Any,
    n: int | None = None,
    *,
    metric: str = "nfev",
    line_search: Any = None,
    restart: Any = None,
    gtol: float = 1e-6,
    norm: float = math.inf,
    maxiter: int = 10_000,
    maxfev: int | None = None,
    ax: Axes | None = None,
    ftol: float | None = None,
    math_labels: bool = False,
) -> Figure:
    """Run the methods on one problem, draw the gradient's norm against `metric` (nfev or nit), and return the figure.

    The other arguments are those of `compare`.
    """
    metric = _checks.lookup("metric", metric, {"nfev": "nfev", "nit": "nit"})
    stop = Stopping.checked(gtol, norm, maxiter, maxfev, ftol)
    with jax.enable_x64(True):
        case, *others = cases(problem, n)
        if others or len(case.starts) > 1:
            raise ValueError("problem and n must name one problem at one size")
        (x0,) = case.starts.values()
        field = entrants(methods, line_search, restart, x0.size)
        check_bounds(field, [case])
        traces = {one.label: _trace(one, case, x0, stop) for one in field}
    with _mathematics.within(traces if math_labels else ()):
        return draw(traces, stop.gtol, stop.norm, metric, ax)
