"""jaxcg as a method for `scipy.optimize.minimize`, for objectives written in plain NumPy."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from jaxcg import _options, _posing, line_searches, methods
from jaxcg._adapters import _scipy_options
from jaxcg._adapters._differences import SCHEMES, Steps
from jaxcg._adapters._host_objective import HostObjective, mapper
from jaxcg._adapters._scipy_run import Run
from jaxcg._adapters._secants import Secants
from jaxcg._core import _checks, _unstable
from jaxcg._core._result import Status, name_findings
from jaxcg._inputs._parameters import Layout, separate
from jaxcg._programs import _context, _placement
from jaxcg.methods._protocol import Workload

__all__ = ["cg"]

# Every other status is SciPy's 2, a loss of precision.
_SCIPY_STATUS = {
    Status.CONVERGED: 0,
    Status.SMALL_DECREASE: 0,
    Status.ITERATION_LIMIT: 1,
    Status.EVALUATION_LIMIT: 1,
    Status.NONFINITE_START: 3,
    Status.CALLBACK_STOP: 99,
}
# Where jaxcg's own would name the wrong option.
_MESSAGES = {
    Status.EVALUATION_LIMIT: "Reached the evaluation limit: raise maxfun, go on from x, or rescale the variables.",
    Status.SMALL_DECREASE: "Converged: the relative decrease of the objective was at most ftol.",
}
_OUT_OF_TRIALS = "The line search failed within maxls trials: raise maxls, check jac, or rescale the variables."
_STEPS_KEPT = 10
_MAY_REST_ON_ROUNDING = (Status.CONVERGED, Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED)
_LOST_IN_ROUNDING = (
    "Reached the precision limit: the objective's values are too coarse for differences to show that the gradient is "
    "within gtol. Pass jac, compute the objective in float64 and without large constant terms, or loosen gtol."
)


def _display(result: OptimizeResult) -> None:
    if result.success:
        print(result.message)
    else:
        warnings.warn(result.message, OptimizeWarning, stacklevel=4)
    print(f"         Current function value: {result.fun:f}")
    print(f"         Iterations: {result.nit}")
    print(f"         Function evaluations: {result.nfev}")
    print(f"         Gradient evaluations: {result.njev}")


def cg(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    *,
    method: Any = "auto",
    line_search: Any = None,
    restart: Any = None,
    tol: float | None = None,
    gtol: float | None = None,
    norm: float = np.inf,
    maxiter: int | None = None,
    c1: float | None = None,
    c2: float | None = None,
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    workers: Any = None,
    return_all: bool = False,
    disp: bool = False,
    ftol: float | None = None,
    maxfun: int | None = None,
    maxcor: int | None = None,
    maxls: int | None = None,
    **unknown: Any,
) -> OptimizeResult:
    """Pass this as `method=` to `scipy.optimize.minimize`, in place of "CG" or "L-BFGS-B". It works in float64.

    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=cg, options={"method": "hz"}).x.round(3).tolist()
    [1.0, 1.0]

    It takes the options of SciPy's CG, with the same defaults for `gtol` (1e-5) and `maxiter` (200 n), and `method`,
    `line_search` and `restart` as in `jaxcg.minimize`. Giving `c1` or `c2` selects a strong Wolfe search. `bounds`,
    `ftol`, `maxfun`, `maxcor` and `maxls` are those of L-BFGS-B, but have no effect unless given. The result has its
    `hess_inv`.
    """
    if constraints is not None and (not isinstance(constraints, tuple | list) or constraints):
        raise ValueError("jaxcg.scipy.cg cannot handle constraints; use method='SLSQP' or 'trust-constr'")
    if hess is not None or hessp is not None:
        warnings.warn("jaxcg.scipy.cg does not use Hessian information (hess, hessp)", RuntimeWarning, stacklevel=3)
    if unknown:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3)
    if c1 is not None or c2 is not None:
        if line_search is not None:
            raise ValueError("give either line_search or c1 and c2, not both")
        line_search = line_searches.strong_wolfe(1e-4 if c1 is None else c1, 0.4 if c2 is None else c2)
    if np.iscomplexobj(x0) or not np.size(x0):
        raise ValueError("x0 must hold real numbers, at least one; jaxcg.minimize takes complex ones")
    if not (callable(jac) or jac is None or isinstance(jac, bool) or (isinstance(jac, str) and jac in SCHEMES)):
        raise ValueError(f"jac must be a function, True, None or one of {', '.join(SCHEMES)}, not {jac!r}")

    x0, args = np.array(x0, np.float64).ravel(), _posing.check_call(fun, args)
    gtol = next(value for value in (gtol, tol, 1e-5) if value is not None)
    maxiter, steps = _scipy_options.iterations(maxiter, x0.size), Steps.of(jac, eps, finite_diff_rel_step, x0.size)
    stops, memory = _scipy_options.Stops.of(ftol, maxfun, maxls), _STEPS_KEPT
    if maxcor is not None:
        memory = _checks.count("maxcor", maxcor)
        if methods._resolve(method) in map(methods._resolve, ("auto", "limited-memory")):
            method = methods.limited_memory(memory)
    with _context.like_numpy():
        options = _options.parse(
            method=method,
            line_search=line_search,
            restart=restart,
            gtol=gtol,
            norm=norm,
            maxiter=maxiter,
            callback=callback,
        )
        layout = Layout.of([x0], blockwise=False)
        sides = _scipy_options.sides(bounds, separate(x0)[1], layout)
    box = (np.full_like(x0, -np.inf), np.full_like(x0, np.inf)) if sides is None else (sides[0][0], sides[1][0])
    x0 = np.clip(x0, *box)
    points, secants = [x0.copy()] if return_all else None, Secants(memory)
    # A function written with `jax.numpy` must give numbers, even if SciPy is called while JAX traces.
    with mapper(workers) as map_, _unstable.untransformed():
        objective = HostObjective(fun, jac, args, steps, box, gtol, map_, secants)
        objective(x0)  # The first evaluation shows the objective's precision.
        with _context.like_numpy():
            place = _placement.place_of((), traced=False)
            problem = _posing.assemble(options, layout, [x0], objective.eps, Workload(), place, bounds=sides)
        run = Run(objective, stops, callback, points)
        end, status = run.solve(problem)
        message = _OUT_OF_TRIALS if run.is_out_of_trials else _MESSAGES.get(status, status.message)
        active = np.where(end.x <= box[0], -1, end.x >= box[1])
        message = " ".join([message, *name_findings(end.g, None if sides is None else active)])
        if status in _MAY_REST_ON_ROUNDING and np.linalg.norm(objective.gradient_error(end.x), options.order) > gtol:
            status, message = Status.PRECISION_LIMIT, _LOST_IN_ROUNDING

    result = OptimizeResult(
        x=end.x,
        fun=float(end.f),
        jac=end.g,
        nit=run.nit,
        nfev=objective.nfev,
        njev=objective.njev,
        status=_SCIPY_STATUS.get(status, 2),
        success=_SCIPY_STATUS.get(status) == 0,
        message=message,
        hess_inv=secants.inverse_hessian(active != 0),
    )
    if return_all:
        result.allvecs = points
    if disp:
        _display(result)
    return result
