"""Conjugate gradients as Optax transformations, on the same methods and line searches as `minimize`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._adapters import _calling, _params
from jaxcg._adapters._landing import LandedLoss, Landing, differ
from jaxcg._adapters._params import Params
from jaxcg._core import _numerics
from jaxcg._core._vectors import Vector, length, masked, max_abs, select, size
from jaxcg._engine import _inward, _singular, _stepwise
from jaxcg._engine._point import Point
from jaxcg._engine._stepwise import Confines, Trail
from jaxcg._engine._stopping import MOST_NAMED_VARIABLES
from jaxcg._inputs import _bounds
from jaxcg._inputs._objective import as_scalar
from jaxcg._options import Algorithm
from jaxcg._programs._context import engine_rules
from jaxcg.methods._protocol import Workload

__all__ = ["cg", "scale_by_cg"]

# An update that lowers the loss by under this part, or the gradient to under it, may be the caller's last.
_SETTLING = 1e-3
_LOOK_EVERY = 16


class _ScaleByCGState(NamedTuple):
    count: Array  # type: ignore[assignment]
    trail: Trail


class _CGState(NamedTuple):
    count: Array  # type: ignore[assignment]
    value: Array  # At the new parameters, where `optax.value_and_grad_from_state` looks for it; inf until known.
    grad: Any
    learning_rate: Array  # The last step, as a multiple of the direction.
    level: Array
    trail: Trail


def _first_trail(view: Params) -> Trail:
    return view.store(_stepwise.no_trail(view.steering, view.pack(view.free)))


def _new(state: Any) -> Any:
    # A buffer that appears twice could not be donated.
    return _calling.alike_on_devices(jax.tree.map(jnp.copy, state))


def _iterate(view: Params, landing: Landing, loss: LandedLoss, state: _CGState, given: tuple) -> tuple[Any, _CGState]:
    """One update of `cg`."""
    (updates, value, grad), box, last = given, landing.box, view.load(state.trail)
    g = view.vector(updates)
    f = loss.value_only(landing.x).f if value is None else as_scalar(value).astype(view.layout.dtype)
    here, confines = Point(landing.x, f, g, None), None
    if box is not None:
        confines = Confines(box, loss.eps, landing.x)
        here = _start_within(landing, confines, here, last.x)

    here, trail, fresh = _stepwise.turn(view.steering, last, here, loss, box)
    if grad is not None and not view.steering.method.evaluates:
        # An earlier link may have clipped the updates; the search needs the true slope.
        here = here._replace(g=_usable(confines, view.vector(grad)))
    rule = view.search.first_step or view.steering.method.first_step
    guess = _stepwise.first_trial(rule, last, state.learning_rate, trail, fresh)
    level = _numerics.next_level(state.level, jnp.where(jnp.isfinite(here.f), here.f, 0))
    noise = _numerics.rounding_error(level, loss.eps)
    step, end = _stepwise.search_line(view.search, loss, here, trail, guess, noise, rule != "unit", confines)

    is_known = jnp.isfinite(end.f)
    if confines is not None:
        end = _complete(landing, loss, end, step, noise)
        is_settling = _is_settling(confines, here, end, level, state.count)
        inside = _stepwise.leave_bounds(loss, confines, end, is_settling, noise)
        trail = trail._replace(x=landing.x, d=select((step > 0) & ~(inside.f < end.f), trail.d, 0 * trail.d))
        end, is_known = inside, _singular.is_finite(confines.box, inside)
    cached = jnp.where(is_known, end.f, jnp.inf).astype(view.value_dtype)
    grad = _params.without_nan(view.tree(view.unpack(end.g, conjugate=True)))
    state = _CGState(optax.safe_increment(state.count), cached, grad, step, level, view.store(trail))
    return view.tree(landing.updates(end.x)), state


def _usable(confines: Confines | None, g: Vector) -> Vector:
    """A gradient that the caller gave, as the solver computes with it."""
    if confines is None:
        return g
    box, eps, x = confines
    g, leaving = _singular.usable(box, x, g), _singular.leaving(box, x, g, eps)
    return _singular.tempered(g, leaving, max_abs(masked(jax.tree.map(lambda side: side == 0, leaving), g)))


def _start_within(landing: Landing, confines: Confines, given: Point, previous: Vector) -> Point:
    """The point to search from. Its value is inf if the update is only to move there."""
    box, outside = confines.box, landing.is_outside(given.x)
    x = landing.settled(previous, given.g, confines.eps)
    # What the caller found outside the box says nothing of the inside, and on a singular bound nothing at all.
    is_stuck = ~outside & ~_singular.is_finite(box, given)
    x = select(is_stuck, _inward.off_bounds(box, given.x), x)
    f = jnp.where(outside | is_stuck | ~box.is_valid(), jnp.inf, given.f)
    return Point(x, f, _usable(confines, given.g), None)


def _is_settling(confines: Confines, start: Point, end: Point, level: Array, count: Array) -> Array:
    """Whether the caller may stop after this update, so that it should look inward from doubtful bounds."""
    before, after = (max_abs(confines.box.on_free(point.x, point.g)) for point in (start, end))
    # Among many variables there is nearly always a doubtful one.
    has_turn = (size(end.x) <= MOST_NAMED_VARIABLES) | (count % _LOOK_EVERY == 0)
    return has_turn & ((start.f - end.f <= _SETTLING * level) | (after <= _SETTLING * before))


def _complete(landing: Landing, loss: LandedLoss, end: Point, step: Array, noise: Array) -> Point:
    """Where the search took no step, make the move onto the bounds that it started from, unless the loss rises."""
    assert landing.box is not None
    valid = landing.box.is_valid()
    due = (step == 0) & differ(end.x, landing.x) & valid
    there = loss.evaluate_if(due, end.x)
    is_as_good = (there.f <= end.f + noise) & _singular.is_finite(landing.box, there)
    end = select(due, select(is_as_good | (end.f == jnp.inf), there, end._replace(x=landing.x)), end)
    f = jnp.where(landing.is_outside(landing.end(end.x)), jnp.inf, end.f)
    # Traced bounds cannot raise, and an update of zero would look like convergence.
    return end._replace(x=jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan), end.x), f=f)


def cg(
    method: Any = "auto", line_search: Any = None, restart: Any = None, *, bounds: Any = None
) -> optax.GradientTransformationExtraArgs:
    """A direction and a line search, as a drop-in for `optax.lbfgs()`. The arguments are those of `jaxcg.minimize`.

    >>> loss = lambda w: jnp.sum((w - 2.0) ** 2)
    >>> optimiser, w = cg(), jnp.zeros(3)
    >>> state = optimiser.init(w)
    >>> value, grad = optax.value_and_grad_from_state(loss)(w, state=state)
    >>> updates, state = optimiser.update(grad, state, w, value=value, grad=grad, value_fn=loss)
    >>> bool(loss(optax.apply_updates(w, updates)) < value)
    True

    With `bounds`, the search stays in the box, and the first update brings in parameters that are outside it.
    """
    algorithm, bounds = Algorithm.of(method, line_search, restart), _bounds.parse(bounds)
    if bounds is not None:
        algorithm.choose(1, False, Workload(), bounded=True)

    @engine_rules
    def pose(params: Any) -> tuple[Params, _bounds.Sides | None]:
        view = Params(params, algorithm, bounds is not None)
        return view, None if bounds is None else _bounds.match(bounds, view.frame, view.layout)

    @engine_rules
    def blank(params: Any) -> _CGState:
        if _params.is_empty(params):
            zero = jnp.zeros(())
            return _CGState(jnp.int32(0), zero + jnp.inf, params, zero, zero, _params.empty_trail(params))
        view = pose(params)[0]
        zero, unknown = jnp.zeros((), view.layout.dtype), jnp.full((), jnp.inf, view.value_dtype)
        return _CGState(jnp.int32(0), unknown, optax.tree.zeros_like(params), zero, zero, _first_trail(view))

    def init(params: Any) -> _CGState:
        return _new(blank(_params.as_arrays(params)))

    def update(
        updates: Any,
        state: _CGState,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Callable[..., Any] | None = None,
        **kwargs: Any,
    ) -> tuple[Any, _CGState]:
        params = _params.as_arrays(params)
        if _params.is_empty(params):
            return updates, state._replace(count=optax.safe_increment(state.count))
        if value_fn is None:
            raise TypeError(
                "jaxcg.optax.cg searches along a line and so needs the loss: call update(grad, state, params, "
                "value=value, grad=grad, value_fn=loss), or use scale_by_cg with a learning rate"
            )
        loss_of = _calling.with_keywords(value_fn, kwargs)

        def run(params: Any, state: _CGState, given: tuple) -> tuple[Any, _CGState]:
            view, sides = pose(params)
            landing = engine_rules(Landing)(view, sides)
            loss = LandedLoss(loss_of, view, landing)
            _calling.check_local(params, loss.value_type)
            return _calling.alike_on_devices(engine_rules(_iterate)(view, landing, loss, state, given))

        given = updates, None if value is None else as_scalar(value), grad
        return _calling.as_one_program(run, *_calling.alike_on_devices((params, state, given)))

    return optax.GradientTransformationExtraArgs(init, update)


def scale_by_cg(method: Any = "auto", restart: Any = None) -> optax.GradientTransformationExtraArgs:
    """The direction alone. Like `optax.scale_by_lbfgs`, it returns minus the direction of descent.

    >>> optimiser = optax.chain(scale_by_cg("pr+"), optax.scale(-1), optax.scale_by_zoom_linesearch(20, curv_rtol=0.1))

    Formulas that read the loss's value need `value=` in `update`. Methods that evaluate the loss themselves need `cg`.
    """
    algorithm = Algorithm.of(method, None, restart)
    if algorithm.method.evaluates:
        raise ValueError("this method evaluates the loss itself, which scale_by_cg cannot; use jaxcg.optax.cg(method)")

    @engine_rules
    def blank(params: Any) -> _ScaleByCGState:
        trail = _params.empty_trail(params) if _params.is_empty(params) else _first_trail(Params(params, algorithm))
        return _ScaleByCGState(jnp.int32(0), trail)

    @engine_rules
    def direct(updates: Any, stored: Trail, params: Any, value: Any) -> tuple[Any, Trail]:
        view = Params(params, algorithm)
        f = jnp.asarray(jnp.inf if value is None else value, view.layout.dtype).reshape(())
        here = Point(view.pack(view.free), f, view.vector(updates), None)
        trail = _stepwise.turn(view.steering, view.load(stored), here, None, has_value=value is not None)[1]
        d = trail.d / trail.scale
        if view.steering.method.first_step == "unit":
            # These directions are meant for a step of 1, except a restart's, which is capped as Optax caps it.
            d = select(trail.k == 0, d / jnp.maximum(1, length(trail.d) / trail.scale), trail.d)
        return _calling.alike_on_devices((view.tree(view.unpack(-d)), view.store(trail)))

    def init(params: Any) -> _ScaleByCGState:
        return _new(blank(_params.as_arrays(params)))

    def update(
        updates: Any, state: _ScaleByCGState, params: Any = None, *, value: Any = None, **_: Any
    ) -> tuple[Any, _ScaleByCGState]:
        params, trail = _params.as_arrays(params), state.trail
        if not _params.is_empty(params):
            # A new function, lest JAX reuse its trace of a user's formula.
            arguments = _calling.alike_on_devices((updates, trail, params, value))
            updates, trail = _calling.as_one_program(lambda *arguments: direct(*arguments), *arguments)
        return updates, _ScaleByCGState(optax.safe_increment(state.count), trail)

    return optax.GradientTransformationExtraArgs(init, update)
