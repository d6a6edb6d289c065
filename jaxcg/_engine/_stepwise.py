"""An iteration for a caller who owns the parameters, and may change them or the loss between iterations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import _numerics
from jaxcg._core._control import repeat_while
from jaxcg._core._step import Step
from jaxcg._core._vectors import Vector, dot, dtype_of, length, masked, max_abs, select, size, zeros_like
from jaxcg._engine import _inward, _measure, _searching, _singular
from jaxcg._engine._box import Box
from jaxcg._engine._point import Loss, Point
from jaxcg._engine._steering import Steering, Surroundings
from jaxcg.line_searches import _protocol as searches
from jaxcg.methods._protocol import Chord


class Trail(NamedTuple):
    """Where the last direction set out from. `g`, `d` and `slope` are those of `scale` times the loss."""

    x: Vector
    f: Array  # inf if it is not known.
    g: Vector
    d: Vector
    slope: Array
    scale: Array
    k: Array
    memory: Any


def no_trail(steering: Steering, x: Vector) -> Trail:
    zero, nowhere = jnp.zeros((), dtype_of(x)), zeros_like(x)
    return Trail(nowhere, zero, nowhere, nowhere, zero, zero + 1, jnp.int32(0), steering.clean_memory(nowhere))


class _StepWithoutValues(Step):
    def __getattribute__(self, name: str) -> Any:
        if name in ("f", "f_prev"):
            raise ValueError("this method uses the value of the loss: pass value= to update")
        return super().__getattribute__(name)


def _step_taken(trail: Trail, x: Vector, box: Box | None) -> tuple[Vector, Array]:
    """The move to `x`, as a direction and a step that are as near to the trail's as can be."""
    s, d = x - trail.x, trail.d
    if box is not None:
        s = masked(jax.tree.map(lambda d: d != 0, d), s)
        # The variables that a bound stopped say nothing of the step's length, unless it stopped them all.
        moving = box.inward(x, d)
        d = select(dot(s, moving) > 0, moving, d)
    alpha = dot(s, d) / dot(d, d)
    return s / alpha, alpha


def turn(
    steering: Steering, trail: Trail, here: Point, loss: Loss | None, box: Box | None = None, has_value: bool = True
) -> tuple[Point, Trail, Array]:
    """Choose the direction that leaves `here`, or the point a detour leads to. Also say if there was no last step."""
    method, n = steering.method, jnp.int32(size(here.x))
    on_free = lambda point: point.g if box is None else box.on_free(point.x, point.g)
    d, alpha = _step_taken(trail, here.x, box)
    fresh = ~((alpha > 0) & jnp.isfinite(alpha)) | _numerics.needs_rescaling(trail.scale * max_abs(on_free(here)))

    g = trail.scale * here.g
    gd, g0d, memory, products = dot(g, d), dot(trail.g, d), trail.memory, None
    around = Surroundings(steering, loss, here, trail.scale, ~fresh, n, box)
    if box is None:
        chord = Chord(d, alpha, trail.g, g, gd - g0d, jnp.ones_like(alpha), ~fresh)
        memory, products = method.survey(memory, chord, around)
    f, f_prev = trail.scale * here.f, trail.scale * trail.f
    if method.preconditions:
        # Values only refine a quasi-Newton update. Those of a quadratic with these slopes leave it as it is.
        f, f_prev = select(jnp.isfinite(f - f_prev), (f, f_prev), (alpha * (gd + g0d) / 2, jnp.zeros_like(f)))
    record = Step if has_value or method.preconditions else _StepWithoutValues
    p = record(g, trail.g, d, alpha, f, f_prev, gd, g0d, trail.k + 1, products)
    course, _ = steering.steer(memory, p, around)
    here = around.here
    onward = Trail(here.x, here.f, trail.scale * here.g, course.d, course.slope, trail.scale, course.k, course.memory)

    scale = _numerics.safe_scale(max_abs(on_free(here)))
    g = scale * on_free(here)
    anew = Trail(here.x, here.f, scale * here.g, -g, -dot(g, g), scale, jnp.int32(0), steering.clean_memory(g))
    return here, select(fresh, anew, onward), fresh


def first_trial(rule: str, last: Trail, last_step: Array, trail: Trail, fresh: Array) -> Array:
    opening = _numerics.opening_step(rule, trail.x, trail.scale * trail.f, trail.d, trail.slope)
    guess = _numerics.next_step(rule, last_step, last.d, last.slope, trail.d, trail.slope, trail.k == 0)
    return jnp.where(~fresh & (guess > 0) & jnp.isfinite(guess), guess, opening)


class Confines(NamedTuple):
    """The bounds of a search."""

    box: Box
    eps: float
    x: Vector  # Where the start was evaluated, which may be a rounding error inside the bounds that it is held at.


class _Search(NamedTuple):
    state: Any
    action: Array
    trials: Array
    drift: Array  # inf forbids a prediction.
    step: Array  # To `end`, which is the point accepted or else the lowest so far.
    end: Point
    avoided: _singular.Avoided | None


def search_line(
    search: searches.LineSearch,
    loss: Loss,
    start: Point,
    trail: Trail,
    guess: Array,
    noise: Array,
    refine: bool,
    confines: Confines | None = None,
) -> tuple[Array, Point]:
    """Search along the trail's direction, and return the step and the evaluated point there.

    A failed search ends at its lowest point, or at the start. A prediction is never returned: with `refine`, the
    first one becomes the next trial.
    """
    scale, d = trail.scale, trail.d
    g = scale * start.g
    slope = dot(g, d)

    def try_step(old: _Search) -> _Search:
        step = old.state.step
        x, box, avoided = start.x + step * d, None, old.avoided
        if confines is not None and avoided is not None:
            box = _singular.narrowed(confines.box, avoided, confines.eps)
        trial = loss.evaluate(x if box is None else box.clip(x))
        seen = trial if box is None else trial._replace(g=_singular.usable(box, trial.x, trial.g))
        reading = _measure.along_line(box, start.x, g, d, trial.x, trial.f, scale * seen.g)
        line = searches.Line(slope, scale * noise, old.drift, jnp.bool_(False))
        rise = scale * (trial.f - start.f)
        state, action, ratio = _searching.judge(search, old.state, line, rise, reading, old.trials)
        if ratio is not None:
            action = jnp.where(ratio == 1, action, searches.CONTINUE)
            state = state._replace(step=jnp.where(ratio == 1, state.step, ratio * step))
        keep = (action == searches.ACCEPT) | (reading.finite & (trial.f < jnp.minimum(old.end.f, start.f - noise)))
        step, end = select(keep, (step, trial), (old.step, old.end))
        new = _Search(state, action, old.trials + 1, old.drift + jnp.inf, step, end, avoided)
        if confines is None or avoided is None:
            return new
        avoided, again = _singular.blame(confines.box, avoided, confines.x, seen, ~reading.finite, confines.eps)
        return select(again, old, new)._replace(avoided=avoided)

    searchable = (slope < 0) & jnp.isfinite(slope) & jnp.isfinite(start.f)
    state = search.start(searches.Origin(scale * start.f, slope, guess, length(d)))
    zero, action = jnp.zeros_like(slope), jnp.where(searchable, searches.CONTINUE, searches.FAIL).astype(jnp.int32)
    avoided = None if confines is None else _singular.Avoided.none(start.x)
    first = _Search(state, action, jnp.int32(0), zero if refine else zero + jnp.inf, zero, start, avoided)
    last = repeat_while(lambda search: search.action == searches.CONTINUE, try_step, first)
    return last.step, last.end


def leave_bounds(loss: Loss, confines: Confines, start: Point, wanted: Array, noise: Array) -> Point:
    """A lower point a step inward from bounds where the slope is lost in rounding, or else `start`."""
    box, eps, _ = confines
    doubts = _inward.doubtful(box, start.x, start.g, noise, -jnp.full_like(noise, jnp.inf))

    def try_step(carry: tuple[_inward.Trial, Point]) -> tuple[_inward.Trial, Point]:
        trial, best = carry
        probe = loss.evaluate(box.clip(trial.x + trial.offset))
        onward, goes_on, steepened = _inward.follow(box, trial, start.g, probe)
        best = select(steepened & (probe.f < jnp.minimum(best.f, start.f - noise)), probe, best)
        anew = _inward.next_attempt(box, start.x, doubts, trial.attempt, eps)
        return select(goes_on, onward, only_if(best.f == start.f, anew)), best

    def only_if(condition: Array, trial: _inward.Trial) -> _inward.Trial:
        return trial._replace(attempt=jnp.where(condition, trial.attempt, none))

    none = jnp.int32(_inward.Attempt.NONE)
    first = only_if(wanted & jnp.isfinite(start.f), _inward.next_attempt(box, start.x, doubts, none, eps))
    return repeat_while(lambda carry: carry[0].attempt != none, try_step, (first, start))[1]
