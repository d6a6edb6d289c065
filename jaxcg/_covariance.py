"""`covariance`: the uncertainty of a fit."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import _checks, _names
from jaxcg._core._errors import Covariance, Note
from jaxcg._core._result import Result
from jaxcg._engine import _curvature, _gradients
from jaxcg._inputs import _axes
from jaxcg._inputs._arguments import with_any_reading
from jaxcg._inputs._objective import value_and_aux
from jaxcg._inputs._parameters import Layout
from jaxcg._programs import _cache, _context
from jaxcg._programs._trace import Trace

# The work grows as the cube of this, and the memory as its square.
_MOST_VARIABLES = 2000


class _Fit(NamedTuple):
    """What differs between lanes."""

    x: list[Any]
    active: list[Any]  # Empty without bounds.
    own: Any  # The lane's part of what is fixed in x, by position among its leaves, and of `args`.
    fun: Any
    success: Any
    scale: Any
    observations: Any


def _filled(tree: Any, values: dict[int, Any]) -> Any:
    leaves, treedef = jax.tree.flatten(tree)
    return jax.tree.unflatten(treedef, [values.get(i, leaf) for i, leaf in enumerate(leaves)]) if values else tree


def _derivatives(loss: Callable[[Any, Array], Array], own: Any, vector: Any) -> tuple:
    """The value and gradient, the product with the Hessian if JAX can derive it, and whether that is exact."""
    evaluate = lambda own, v: _gradients.value_and_gradient(lambda v: (loss(own, v), None), v)[:2]
    first = Trace(evaluate, own, vector).shared()
    for mode in (_gradients.forward, _gradients.reverse):
        product = lambda own, z, v, mode=mode: mode(lambda z: evaluate(own, z)[1], z, v)
        if _gradients.is_traceable(product, own, vector, vector):
            return first, Trace(product, own, vector, vector).shared(), mode is _gradients.forward
    return first, None, False


def _of_each_lane(layout: Layout, is_exact: bool, evaluate: Any, product: Any, fits: _Fit) -> tuple:
    """Lanes run in turn, so the working memory is that of one."""
    eps = max(layout.eps, float(np.finfo(fits.fun.dtype).eps))

    def of_one(fit: _Fit) -> tuple:
        x: Any = layout.pack(fit.x)
        free: Any = layout.pack(fit.active) == 0 if fit.active else jnp.ones(layout.size, bool)
        of_lane = lambda function: function and functools.partial(function, fit.own)
        loss = _curvature.Loss(of_lane(evaluate), of_lane(product), is_exact, eps)

        def variance(f: Array) -> Array:
            if fit.observations is None:
                return fit.scale
            return jnp.where(fit.observations > free.sum(), 2 * f / (fit.observations - free.sum()), jnp.nan)

        unknown = jnp.full_like(x, jnp.nan)
        std, correlation, notes = lax.cond(
            fit.success,
            lambda: _curvature.errors(loss, x, free, bool(fit.active), fit.fun, variance),
            lambda: (unknown, jnp.outer(unknown, unknown), jnp.full(x.size, Note.FAILED, jnp.int8)),
        )
        return layout.unpack(std), correlation, jnp.all(notes < Note.FLAT), x, std, notes

    shape = fits.fun.shape
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        found = lax.map(of_one, jax.tree.map(lambda a: a.reshape(math.prod(shape), *a.shape[len(shape) :]), fits))
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), found)


def _gathered(array: Any) -> Any:
    """Lanes run in turn, which JAX refuses along an axis that is spread over devices."""
    is_concrete = isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)
    is_spread = is_concrete and array.is_fully_addressable and len(array.sharding.device_set) > 1
    return jax.device_get(array) if is_spread else array


def _not_differentiable(*_: Any) -> Any:
    raise TypeError("covariance cannot be differentiated: apply jax.lax.stop_gradient to its result and args first")


def _compiled(layout: Layout, is_exact: bool) -> Callable[..., Any]:
    function = jax.custom_jvp(functools.partial(_of_each_lane, layout, is_exact))
    function.defjvp(_not_differentiable)
    return jax.jit(function)


def _for_each_lane(argument: str, value: Any, shape: tuple[int, ...], check: Callable[[str, Any], Any]) -> Any:
    module: Any = jnp if isinstance(value, jax.core.Tracer) else np
    if np.shape(value) not in ((), shape):
        raise ValueError(f"{argument} must be one number, or one for each lane, but has shape {np.shape(value)}")
    if module is np:
        for number in np.unique(value).tolist() if np.ndim(value) else [value]:
            check(argument, number)
    return module.broadcast_to(module.asarray(value, float), shape)


def _check_observations(observations: Any, active: list[Any], size: int) -> None:
    if any(isinstance(a, jax.core.Tracer) for a in (observations, *active)) or not observations.size:
        return
    free = size - sum(np.count_nonzero(np.reshape(a, (*observations.shape, -1)), axis=-1) for a in active)
    if np.all(observations <= free):
        raise ValueError(
            f"observations={observations.max():.0f} is no more than the {np.min(free)} free variables, which leaves no "
            "residual to estimate the noise from. If the noise is known, divide the residuals by it and pass scale=2"
        )


def covariance(
    fun: Callable[..., Any],
    result: Result,
    args: Any = (),
    *,
    scale: Any = 1.0,
    observations: Any = None,
    has_aux: bool = False,
    args_axes: Any = None,
) -> Covariance:
    """The uncertainty of a fit, from the Hessian H of `fun` at `result.x`. It prints as a table of value ± error.

    >>> import jaxcg
    >>> chi_squared = lambda mean: ((mean - 9.7) / 0.3) ** 2 + ((mean - 10.2) / 0.4) ** 2
    >>> print(covariance(chi_squared, jaxcg.minimize(chi_squared, 0.0), scale=2))
    variable  value ± error
    x          9.88 ± 0.24

    Args:
        fun: The loss that was minimised.
        result: From `minimize` or `sweep`, with at most 2,000 variables.
        args: As in the fit.
        scale: The covariance is this times H⁻¹: 1 for a negative log-likelihood, 2 for χ² or -2 log-likelihood.
        observations: In place of `scale`, for any multiple of a sum of this many squares whose noise is unknown.
            Either may have an entry for each lane.
        has_aux: Whether `fun` returns (loss, aux).
        args_axes: As in `sweep`, for a result with lanes.

    Returns:
        An object with `std`, a pytree like `x`; `matrix` and `correlation`, in the order of `names`; and `valid`.
        A variable at a bound has a `std` of NaN, and one in a flat direction of inf. `valid` is false with a flat
        direction, and at a saddle or after a failed run, where every `std` is NaN.
    """
    if not callable(fun) or not isinstance(result, Result):
        given = f"{type(fun).__name__} and {type(result).__name__}"
        raise TypeError(f"covariance takes the loss and then the Result of minimize or sweep, not {given}")
    args, shape = args if isinstance(args, tuple) else (args,), jnp.shape(result.fun)
    part = lambda a: jax.ShapeDtypeStruct(a.shape[len(shape) :], jax.typeof(a).dtype)
    leaves, treedef = jax.tree.flatten(result.x)
    free = [i for i, slope in enumerate(treedef.flatten_up_to(result.jac)) if slope is not None]  # type: ignore[attr-defined]
    x, active = [leaves[i] for i in free], jax.tree.leaves(result.active)
    layout = Layout.of(list(map(part, x)), blockwise=False)
    if layout.size > _MOST_VARIABLES:
        raise ValueError(
            f"covariance takes at most {_MOST_VARIABLES:,} variables, as it factorises their whole Hessian, and this "
            f"fit has {layout.size:,}. Fit the few that you report, with the others in args"
        )
    scale = _for_each_lane("scale", scale, shape, _checks.real)
    if observations is not None:
        if isinstance(scale, np.ndarray) and np.any(scale != 1):
            raise ValueError("pass scale or observations, not both: with observations the residuals set the scale")
        observations = _for_each_lane("observations", observations, shape, functools.partial(_checks.count, least=0))
        _check_observations(observations, active, layout.size)
    args, mapped = _axes.split_args(args, args_axes)
    if mapped and not shape:
        raise ValueError("args_axes is for a result with lanes; for a single fit, or best(), pass that lane's own args")
    for array in mapped:
        if array.shape[: len(shape)] != shape:
            raise ValueError(f"result has lanes of shape {shape}, but args has {array.shape[: len(shape)]}")

    fixed = {i: a for i, a in enumerate(leaves) if shape and i not in free and _checks.is_array(a)}
    fits = _Fit(x, active, (fixed, mapped), result.fun, result.success, scale, observations)
    example = jax.tree.map(part, fits.own), jax.ShapeDtypeStruct((layout.size,), layout.dtype)

    def attempt(read: Callable[[], Any]) -> Callable[..., Any]:
        def loss(own: Any, v: Array) -> Array:
            x, args = read()
            x = _filled(x, own[0] | dict(zip(free, layout.unpack(v), strict=True)))
            return value_and_aux(fun, has_aux, x, *_axes.of_lane(args, own[1]))[0]

        return Trace(loss, *example).own()

    evaluate, product, is_exact = _derivatives(with_any_reading(attempt, (result.x, args)), *example)
    key = "covariance", layout, is_exact, jax.tree.structure((evaluate, product))
    run = _cache.lookup(key, lambda: _compiled(layout, is_exact), _cache.SOLVER)
    with _context.without_debugging(), _context.transfers_allowed():
        std, *rest = run(evaluate, product, jax.tree.map(_gathered, fits))
    names = [
        _names.entry_name(name, index) + component
        for name, lengths, dtype in zip(_names.leaf_names(result.jac), layout.shapes, layout.dtypes, strict=True)
        for component in ((".real", ".imag") if dtype.kind == "c" else ("",))
        for index in np.ndindex(lengths)
    ]
    return Covariance(jax.tree.unflatten(jax.tree.structure(result.jac), std), *rest, _names=tuple(names))  # type: ignore[misc]
