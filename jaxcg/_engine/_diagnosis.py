"""Why has progress stopped? Named tests on what the probes of `_probing` found. Scalars only.

At the noise floor of a smooth minimiser the gradient grows steadily away from x, to many times its size at x, and
that size is no more than the gradient's own error. At a kink the gradient jumps and then stays. A wrong or merely slow
gradient is far above its error. The error is measured, so the tests are the same for every dtype and for a loss that
is noisier than its dtype; where the probes are too close to resolve anything, they are repeated further apart.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._core._result import Status
from jaxcg._core._vectors import select
from jaxcg._engine._state import Ledger, Look, Phase, Plan, first_of, noise_in_f, stop_where

PROBES = 4
# The spacing of the probes, relative to x, starts at half the digits but no wider than the first of these, and ends
# at the second, which resolves bfloat16.
_FIRST_REACH, _LAST_REACH = 5e-3, 0.03
# A wider look aims at a growth of this many times the gradient, by widening within these factors.
_AIMED_GROWTH, _LEAST_WIDENING, _MOST_WIDENING = 64, 14, 400
# A gradient has grown clear of its size at x at this factor, and leaves no call for a wider look at the second.
_GROWN, _WELL_GROWN = 4, 16
# A growth is steady if the error is below this part of it, or if it is this many times the gradient.
_STEADY, _OVERWHELMING = 0.4, 1000
# A quantity is lost in an error if it is below this many times the error, and stands clear of it above the second.
_LOST, _CLEAR = 3, 30
# A gradient that rounding x by this many units in the last place would cause is noise too.
_ULPS = 4
# A gradient that disagrees with the values is forgiven if that moves its zero by at most this part of x.
_FORGIVABLE = 3e-3
# Measured noise is out of date once it exceeds this part of f, and the present error is below this part of it.
_STALE = 1e-2
_MAX_FAILURES = 3
# So many evaluations without progress are not the fault of a few poor directions.
_MANY = 48
# At the floor every point rounds differently, so a gtol that is missed by under this factor gets this many more tries.
_NEAR_MISS, _NEAR_MISS_TRIES = 100, 6
# A round in the variables' own units was worth its while if it lowered f by this part.
_WORTHWHILE = 1e-4


class Findings(NamedTuple):
    """One complete look. `size`, `growth` and `error` are of the gradient, in the measures of `_probing.sizes`."""

    size: Array  # At x.
    growth: Array  # Over one spacing.
    error: Array  # Its third difference, which is noise alone.
    f: Array
    f_change: Array  # Across the probes.
    f_error: Array  # How far single values stray from a smooth curve.
    f_bias: Array  # How far the values' slope differs from the gradient's, over one spacing.
    bend: Array  # The change in slope over one spacing, unscaled.
    gradient_norm: Array
    finite: Array
    passed: Array  # The stopping test.
    mixed_units: Array  # The variables' units differ widely, and the method can set out in better ones.
    nothing_to_gain: Array  # Its half that does not depend on units.
    negligible: Array  # f counts as zero.
    unresolved: Array  # Were this the floor, the precision could be hiding a much lower loss.


def _resolution(plan: Plan) -> float:
    # Values alone locate a minimiser to half the digits that slopes do.
    return plan.eps**0.5 if plan.search.values_only else plan.eps


def first_reach(plan: Plan) -> float:
    return min(_resolution(plan) ** 0.5, _FIRST_REACH)


def first_look(plan: Plan, zero: Array, nil: Array, measures: int) -> Look:
    """`zero` has the dtype of x, and `nil` that of f."""
    sizes, values, slopes = (jnp.broadcast_to(a, (n,)) for a, n in ((zero, measures), (nil, PROBES), (zero, PROBES)))
    return Look(jnp.int32(PROBES - 1), zero + first_reach(plan), sizes, values, slopes, jnp.bool_(False))


def value_errors(values: Array, slopes: Array) -> tuple[Array, Array]:
    """The noise in four equally spaced values, and their disagreement with the slopes there, for one spacing."""
    f0, f1, f2, f3 = values
    _, p1, p2, p3 = slopes
    # The slope at x is extrapolated, since x may lie on a kink. Each integral is exact for a cubic.
    curve = p3 - 2 * p2 + p1
    p0 = 2 * p1 - p2 + curve
    a, b, c = (
        high - low - (p + q) / 2 + curve / 12
        for low, high, p, q in ((f0, f1, p0, p1), (f1, f2, p1, p2), (f2, f3, p2, p3))
    )
    return jnp.maximum(jnp.abs(b - a), jnp.abs(c - b)), jnp.abs(a + b + c) / 3


def grows_steadily(found: Findings) -> Array:
    smooth = (found.error <= _STEADY * found.growth) | (found.growth >= _OVERWHELMING * found.size)
    # The stiffness is itself a measurement, and where the loss is noisy it weighs the noisiest variables most.
    return jnp.all(((found.growth >= _GROWN * found.size) & smooth)[:2])


def is_drowned(found: Findings, reach: Array, resolution: float) -> Array:
    """Whether the gradient is no larger than its error."""
    return found.size <= _LOST * found.error + _ULPS * resolution / reach * found.growth


def is_close(found: Findings, widening: Array) -> Array:
    """Whether the gradient's zero lies well within the first look's spacing or, if it is noisy, this one's."""
    is_near = (_GROWN * widening * found.size <= found.growth) | (found.size <= _CLEAR * found.error)
    return is_near & (_WELL_GROWN * found.size <= found.growth)


def is_blocked(found: Findings, noise: Array) -> Array:
    """On a smooth slope this plain, progress would not have stopped: there is a kink on the other side."""
    return jnp.all(found.growth < found.size) & (found.f_change > 100 * noise)


def jumps(found: Findings) -> Array:
    """Whether the gradient changes by its whole size next to x, and little after that."""
    return jnp.any((found.size <= _LOST * found.error) & (_CLEAR * found.growth < found.size))


def is_pinched(found: Findings, descent: Array) -> Array:
    """Whether many steps have gone nowhere, though a smooth slope this steady would carry each far past the probes.

    Their lines cross a kink that the probes miss, as they do one at zero. `descent` is what the steps were to gain.
    """
    return (_GROWN * found.growth[0] < found.size[0]) & (descent < _LOST * jnp.abs(found.bend))


def is_too_narrow(found: Findings, noise: Array, failed: Array) -> Array:
    """Whether the probes were too close for the values to change by more than their noise."""
    is_rough = (found.f_change <= noise + 2 * _LOST * found.f_error) | (jnp.abs(found.bend) <= _LOST * found.f_error)
    # Where the gradient is already seen to change smoothly, a wider look may take curvature for noise.
    # That risk is worth taking only after a failed search, which noise in the values may explain.
    is_clear = ~failed & (_CLEAR * found.error < found.growth) & (found.size < _OVERWHELMING * found.growth)
    return (
        is_rough
        & ~jnp.all(is_clear)
        & jnp.any((found.growth < _WELL_GROWN * found.size) | (_STEADY * found.growth < found.error))
    )


def hidden_noise(found: Findings, reach: Array) -> Array:
    """The error in f that a line search must allow for: the values' own, and what a slightly biased gradient costs."""
    sound = jnp.all((found.size > _CLEAR * found.error) | (found.growth > 10 * found.error))
    # A bias b moves the gradient's zero by b / bend spacings, which raises f by b² / bend; more along softer lines.
    shift = found.f_bias / found.bend
    biased = (found.bend > 0) & (shift * reach <= _FORGIVABLE) & (found.f_bias > _LOST * found.f_error)
    return jnp.where(sound, 8 * found.f_error + jnp.where(biased, 100 * shift * found.f_bias, 0), 0)


def conclude(plan: Plan, ledger: Ledger, found: Findings, f_best: Array) -> tuple[Ledger, Array]:
    """Act on a complete look. Also say whether x, rather than the lowest point evaluated, is the answer."""
    watch, bearings, reach, gtol = ledger.watch, ledger.bearings, ledger.look.reach, plan.limits.gtol
    measured = found.finite & jnp.isfinite(found.f_error)
    # Noise that was measured high on a wall would, further down, hide every decrease.
    old = bearings.measured_noise
    stale = measured & (old > _STALE * jnp.abs(found.f)) & (_STALE * old > found.f_error)
    bearings = bearings._replace(measured_noise=jnp.where(stale, 0, old))
    noise = noise_in_f(ledger._replace(bearings=bearings), plan.eps)

    circling = found.gradient_norm == bearings.g_diagnosed
    pinched = (bearings.patience >= _MANY) & is_pinched(found, watch.descent / bearings.scale)
    fruitless = watch.failed | ~measured | is_blocked(found, noise) | jumps(found) | circling | pinched
    failures = watch.failures + (fruitless | jnp.all(found.size <= _LOST * found.error))
    gained = f_best < found.f - noise - found.f_change
    last_resort = (failures >= _MAX_FAILURES) | (watch.failed & (ledger.k == 0) & ~gained)

    settled = is_drowned(found, reach, _resolution(plan)) | (
        (last_resort | found.nothing_to_gain) & is_close(found, reach / first_reach(plan))
    )
    at_floor = measured & ~gained & grows_steadily(found) & jnp.all(settled)
    look_wider = measured & ~at_floor & (reach < _LAST_REACH) & is_too_narrow(found, noise, watch.failed)
    more_noise = hidden_noise(found, reach)
    noisier = measured & ~at_floor & watch.failed & (more_noise > 2 * noise) & (failures < _MAX_FAILURES)

    if gtol is None:
        # In mixed units a floor may be that of the stiff variables alone, so go on while that helps.
        worthwhile = bearings.f_rescaled - found.f > _WORTHWHILE * jnp.abs(found.f) + noise + 8 * found.f_error
        retry = (at_floor | last_resort) & measured & found.mixed_units & worthwhile & ~found.negligible & ~look_wider
        failures = jnp.where(retry, 0, failures)
        bearings = bearings._replace(f_rescaled=jnp.where(retry, found.f, bearings.f_rescaled))
    else:
        closest = jnp.minimum(found.gradient_norm, watch.g_mark)
        retry = at_floor & (closest <= _NEAR_MISS * gtol) & (watch.failures < _MAX_FAILURES)
        failures = jnp.where(retry, watch.failures + _MAX_FAILURES / _NEAR_MISS_TRIES, failures)

    bearings = bearings._replace(
        g_diagnosed=found.gradient_norm,
        patience=jnp.where(failures > watch.failures, 1, 2 - (retry & (gtol is None))) * bearings.patience,
        measured_noise=jnp.where(noisier, more_noise, bearings.measured_noise).astype(noise.dtype),
    )
    resume = noisier | (~watch.failed & ~gained)
    if gtol is None:
        resume &= ~retry
    concluded = ledger._replace(
        phase=first_of([(resume, Phase.RESUME)], Phase.RECOVER),
        f=found.f,
        drift=jnp.where(found.finite, 0, jnp.inf).astype(ledger.drift.dtype),
        watch=watch._replace(failures=failures, nfev_mark=ledger.nfev, descent=jnp.zeros_like(watch.descent)),
        bearings=bearings,
    )
    widening = jnp.clip(_AIMED_GROWTH * jnp.max(found.size / found.growth), _LEAST_WIDENING, _MOST_WIDENING)
    wider = jnp.minimum(reach * jnp.where(jnp.isnan(widening), _MOST_WIDENING, widening), _LAST_REACH)
    looking = ledger._replace(phase=jnp.int32(Phase.STALLED), look=ledger.look._replace(reach=wider))
    concluded = concluded._replace(look=ledger.look._replace(reach=jnp.full_like(reach, first_reach(plan))))

    converged, floor = found.finite & ~gained & found.passed, at_floor & ~retry
    defeated = floor & found.unresolved & ~found.negligible
    failure = jnp.where(watch.saw_minus_inf, Status.UNBOUNDED, Status.LINE_SEARCH_FAILED)
    ledger = stop_where(
        select(look_wider, looking, concluded),
        (converged, Status.CONVERGED),
        (defeated, Status.UNRESOLVED),
        (floor, Status.PRECISION_LIMIT),
        (last_resort & ~look_wider & ~noisier & ~retry, failure),
    )
    return ledger, converged | (floor & ~defeated & (gtol is None) & (found.f <= bearings.f_start))
