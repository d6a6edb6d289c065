"""The measurements of a stall diagnosis: evaluations at x + 3δ, x + 2δ, x + δ and x.

They are trials on a line like any other, with δ as the direction. Meanwhile `g` gathers the gradient's third
difference, so a diagnosis needs no vector of its own; setting out again renews both.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core._result import Status
from jaxcg._core._vectors import Vector, dot, dual, max_abs, primal, select, with_dual, with_primal
from jaxcg._engine import _decide, _diagnosis, _history, _move, _stopping, _units
from jaxcg._engine._diagnosis import PROBES, Findings
from jaxcg._engine._measure import Arrival
from jaxcg._engine._point import Point
from jaxcg._engine._state import Ledger, Phase, Plan, State, first_of, keep_best, stop_where

# Equal errors in four gradients give a third difference this many times a second difference.
_THIRD_OVER_SECOND = (20 / 6) ** 0.5


def _spacing(plan: Plan, state: State) -> Vector:
    ledger, reach = state.ledger, state.ledger.look.reach
    # After the first look, a variable near zero that f depends on is moved as if it were larger.
    widened = (reach > _diagnosis.first_reach(plan)).astype(reach.dtype)
    level = jnp.sqrt(ledger.bearings.scale * ledger.watch.level).astype(reach.dtype)

    def block(x: Array, g: Array, stiffness: Array | None = None) -> Array:
        least = widened if stiffness is None else widened * jnp.fmin(1, level / stiffness)
        # Multiplying by `widened` stops XLA from keeping |x| outside the loop, as one more vector.
        size = jnp.where((jnp.abs(widened * x) < least) & (widened * g != 0), least, x)
        # Uneven entries keep δ off the directions in which a loss may be flat, such as x itself.
        digits = 997 * (size if stiffness is None else jnp.log(jnp.abs(size) + (size == 0)))
        return reach * size * (0.77 + 0.46 * (digits - jnp.floor(digits)))

    spacing = jax.tree.map(block, state.x, state.best.g, *([] if state.stiffness is None else [state.stiffness]))
    if plan.box is None:
        return spacing
    return plan.box.fit(state.x, plan.box.only_free(state.x, state.best.g, spacing), PROBES - 1)


def lay_out(plan: Plan, state: State) -> State:
    """Act on the phase STALLED."""
    ledger, due = state.ledger, state.ledger.phase == Phase.STALLED
    ledger = ledger._replace(look=ledger.look._replace(probe=jnp.where(due, PROBES - 1, ledger.look.probe)))
    d = with_primal(state.d, select(due, _spacing(plan, state), primal(state.d)))
    return state._replace(d=d, ledger=_request(ledger, due))


def _request(ledger: Ledger, due: Array) -> Ledger:
    step = jnp.where(due, ledger.look.probe.astype(ledger.search.step.dtype), ledger.search.step)
    return ledger._replace(phase=first_of([(due, Phase.PROBE)], ledger.phase), search=ledger.search._replace(step=step))


def sizes(plan: Plan, state: State, v: Vector, same: Vector) -> Array:
    """A vector's size in several sets of units, so that a stiff variable's noise cannot hide another's gradient.

    `same` is `v` spelt another way, so that XLA stores neither.
    """
    if plan.box is not None:
        v, same = (plan.box.only_free(state.x, state.best.g, u) for u in (v, same))
    by_stiffness = [] if state.stiffness is None else [_units.per_unit(v, state.stiffness)]
    return jnp.stack([max_abs(u) for u in (v, _units.in_units(same, state.x), *by_stiffness)])


def _findings(plan: Plan, state: State, here: Point, difference: Array) -> Findings:
    ledger, look, scale = state.ledger, state.ledger.look, state.ledger.bearings.scale
    ledger, stiffness = ledger._replace(f=here.f), state.stiffness
    g = plan.on_free(state.x, here.g)
    gain, extent = ledger.gain or (None, None)
    mixed = unresolved = negligible = jnp.bool_(False)
    if stiffness is not None and plan.limits.gtol is None:
        gain, extent = _units.remaining_gain(g, stiffness), _units.extent(state.x, stiffness)
        negligible = jnp.abs(scale * here.f) <= _stopping.negligible_value(ledger, extent, plan.eps, plan.n)
        mixed = _units.are_mixed(stiffness) & plan.steering.method.takes_units & (plan.steering.precondition is None)
        unresolved = (mixed & look.twin) | _stopping.may_hide_a_valley(ledger, extent, plan.eps, plan.n)
    gradient_norm = plan.gradient_norm(state.x, here.g, scale)
    slopes = (look.slopes / scale).astype(look.values.dtype)
    f_error, f_bias = _diagnosis.value_errors(look.values, slopes)
    spent = (
        jnp.bool_(False)
        if gain is None or extent is None
        else _stopping.nothing_to_gain(ledger, gain, extent, plan.eps, plan.n)
    )
    return Findings(
        size=sizes(plan, state, here.g, here.g),
        growth=look.growth,
        error=difference / _THIRD_OVER_SECOND,
        f=here.f,
        f_change=jnp.abs(look.values[-1] - here.f),
        f_error=f_error,
        f_bias=f_bias,
        bend=slopes[3] - slopes[2],
        gradient_norm=gradient_norm,
        finite=jnp.isfinite(here.f) & jnp.isfinite(slopes[0]),
        passed=_decide.passes(plan, ledger, Arrival(gradient_norm, gain, extent, None)),
        mixed_units=mixed,
        nothing_to_gain=spent,
        negligible=negligible,
        unresolved=unresolved,
    )


def take_in(plan: Plan, state: State, probe: Point) -> State:
    """Act on the phase PROBED. `probe` has the scaled gradient."""
    ledger, look = state.ledger, state.ledger.look
    due, this = ledger.phase == Phase.PROBED, jnp.arange(PROBES) == look.probe
    whole, x = probe.g, _move.along(plan, state, ledger.search.step)
    probe = probe._replace(g=plan.usable(x, whole, ledger.bearings.scale * ledger.gradient_norm))
    second, complete = due & (look.probe == PROBES - 2), due & (look.probe == 0)
    look = look._replace(
        values=jnp.where(this, probe.f, look.values), slopes=jnp.where(this, dot(probe.g, primal(state.d)), look.slopes)
    )
    gathered = dual(state.g)
    if state.stiffness is not None:
        sy = jnp.where(second, look.slopes[3] - look.slopes[2], jnp.nan)
        stiffness, y = _units.observe(state.stiffness, gathered - probe.g, sy), gathered - probe.g
        twin = _units.has_unseen_twin(state.x, y, sy, stiffness, ledger.bearings.scale * ledger.f)
        state, look = state._replace(stiffness=stiffness), look._replace(twin=jnp.where(second, twin, look.twin))
    # After the second probe this is the growth, and after the last the third difference.
    difference = sizes(plan, state, gathered - probe.g, probe.g - gathered)
    look = look._replace(growth=jnp.where(second, difference, look.growth))
    state = state._replace(ledger=ledger._replace(look=look))

    found = _findings(plan, state, probe, difference)
    concluded, is_answer = _diagnosis.conclude(plan, state.ledger, found, state.best.f)
    going_on = _request(ledger._replace(look=look._replace(probe=look.probe - due)), due)
    ledger = select(complete, concluded, going_on)

    weight = jnp.where(look.probe == PROBES - 2, -3, 3).astype(look.reach.dtype)
    replaced = (look.probe == PROBES - 1) | (look.probe == 0)
    g = select(due, select(replaced, probe.g, gathered + weight * probe.g), gathered)
    here = Point(state.x, probe.f, whole / ledger.bearings.scale, probe.aux)
    point = {"fun": probe.f, "grad_norm": found.gradient_norm, "predicted": False}
    return state._replace(
        g=with_dual(state.g, g),
        best=keep_best(state.best, here, jnp.bool_(False), complete & is_answer),
        history=_history.record(state.history, ledger.nit, complete, **point),
        ledger=stop_where(ledger, (due & (ledger.nfev >= plan.limits.maxfev), Status.EVALUATION_LIMIT)),
    )
