"""`minimize`: the user's pytree in, a Result out."""

import math
from collections.abc import Callable
from typing import Any

from jaxcg import _options, _posing
from jaxcg._core._result import Result
from jaxcg._drivers import _driver, _inline
from jaxcg._inputs import _parameters
from jaxcg._programs._context import Mode


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: Any = "auto",
    line_search: Any = None,
    restart: Any = None,
    preconditioner: Callable[[Any], Any] | None = None,
    gtol: float | None = None,
    norm: float = math.inf,
    maxiter: int | None = None,
    maxfev: int | None = None,
    has_aux: bool = False,
    history: bool | str = False,
    callback: Callable[[Any], Any] | None = None,
    progress: bool = False,
    bounds: Any = None,
    ftol: float | None = None,
    xtol: float | None = None,
    time_limit: float | None = None,
) -> Result:
    """Minimise the smooth scalar function `fun(x, *args)` from `x0`. Works under `jit`, `vmap` and `grad`.

    >>> result = minimize(lambda x: ((x - 3) ** 2).sum(), [0.0, 1.0])
    >>> [round(value, 3) for value in result.x.tolist()], bool(result.success)
    ([3.0, 3.0], True)

    Args:
        fun: A JAX function. With `has_aux` it returns (loss, aux).
        x0: Any pytree. Beside floating-point arrays, integer and non-numeric leaves are held fixed.
        args: Further arguments of `fun`; anything but a tuple is one argument.
        method: A name from `methods.names()`, or an object from `methods`.
        line_search: Likewise from `line_searches`; None is the method's own.
        restart: Likewise from `restarts`, or a tuple for any of several; None is the method's own.
        preconditioner: v -> an approximate inverse Hessian times v, on pytrees like `x0`. It must be linear,
            symmetric and positive definite.
        gtol: Succeed exactly when the gradient's norm is at most this. With None, succeed when the gradient is small
            and no variable has anything left to gain, whatever its unit, or when the gradient is down to its noise.
        norm: The order of that norm, from 1 to inf.
        maxiter: Most iterations; by default 20,000, or no limit if `maxfev` is given and `history` is not.
        maxfev: Most evaluations of `fun`.
        has_aux: Whether `fun` returns (loss, aux).
        history: True records each iteration in `result.history`; "x" records the points too.
        callback: Called in Python after each iteration with an object that has `x`, `fun`, `jac`, `grad_norm`,
            `nit`, `nfev` and `predicted`. It stops the run by returning True or raising StopIteration.
        progress: Whether to show a progress bar.
        bounds: A `Bounds`, or a `scipy.optimize.Bounds`. `fun` is never evaluated outside them.
        ftol: Also succeed once three iterations in a row each lower the loss by at most this part of it.
        xtol: Likewise, once three steps in a row are at most this part of x.
        time_limit: Seconds after which to return the best point so far, compiling not counted. Not under `jit`.

    Returns:
        A `Result`. Numerical trouble is reported in its `status`, never raised.

    Raises:
        KeyboardInterrupt: On Ctrl-C, with the best result so far as its `result`.
    """
    options = _options.parse(
        method=method,
        line_search=line_search,
        restart=restart,
        preconditioner=preconditioner,
        gtol=gtol,
        norm=norm,
        maxiter=maxiter,
        maxfev=maxfev,
        has_aux=has_aux,
        history=history,
        callback=callback,
        progress=progress,
        bounds=bounds,
        ftol=ftol,
        xtol=xtol,
        time_limit=time_limit,
    )
    args = _posing.check_call(fun, args)
    with _driver.calling():
        free, frame = _parameters.separate(x0)
        call = _posing.Call(fun, args, options, free, frame, _posing.lay_out(free))
        if call.mode is Mode.TRACED:
            problem = call.problem()
            return call.present(_inline.staged(_inline.solve, problem, call.free))
        return _driver.finish(call.solo(), options.watching.progress, call.present)
