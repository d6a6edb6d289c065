"""Where `optax.apply_updates` lands: at p + u, rounded, which need not be the point that was aimed at.

A bound much smaller than p may be no such sum. The update then stops just inside it, and the next closes the gap.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._adapters._params import Params
from jaxcg._core._control import branch
from jaxcg._core._vectors import Vector
from jaxcg._engine._box import Box
from jaxcg._engine._point import Point
from jaxcg._engine._singular import just_inside
from jaxcg._inputs._bounds import Sides
from jaxcg._inputs._objective import Objective, as_scalar
from jaxcg._programs._trace import Trace


def _rounded(a: Array, like: Array) -> Array:
    """To the precision of `like`. The compiler would drop a conversion to half precision and back."""
    if like.dtype.itemsize >= 4:
        return a
    return lax.reduce_precision(a, 8, jnp.finfo(like.dtype).nmant).astype(like.dtype).astype(a.dtype)


class Landing:
    def __init__(self, params: Params, sides: Sides | None) -> None:
        self._params, self._sides, self.box = params, None, None
        self.x = params.pack(params.free)
        self._start = params.unpack(self.x)
        if sides is not None:
            spread = lambda bound, p, leaf: _rounded(jnp.zeros_like(p) + bound, leaf)
            self._sides = [list(map(spread, side, self._start, params.free)) for side in sides]
            self.box = Box(*map(params.pack, self._sides))

    def updates(self, target: Vector) -> list[Array]:
        """Those that land nearest to `target`, in the box if any does, and on a bound only if aimed at it."""
        leaves = self._params.free
        aims = list(map(_rounded, self._params.unpack(target), leaves))
        updates = [_rounded(aim - p, leaf) for aim, p, leaf in zip(aims, self._start, leaves, strict=True)]
        if self._sides is None:
            return updates

        def kept_inside(u: Array, aim: Array, p: Array, lower: Array, upper: Array, leaf: Array) -> Array:
            end = _rounded(p + u, leaf)
            low, high = (end < lower) | ((end == lower) & (aim > end)), (end > upper) | ((end == upper) & (aim < end))
            inward = jnp.where(low, jnp.inf, -jnp.inf).astype(leaf.dtype)
            return jnp.where(low | high, jnp.nextafter(u.astype(leaf.dtype), inward), u)

        return list(map(kept_inside, updates, aims, self._start, *self._sides, leaves))

    def end(self, target: Vector) -> Vector:
        triples = zip(self._start, self.updates(target), self._params.free, strict=True)
        return self._params.pack([_rounded(p + u, leaf) for p, u, leaf in triples])

    def settled(self, previous: Vector, g: Vector, eps: float) -> Vector:
        """The parameters in the box, and at each bound that `g` holds them to and that they all but touch."""
        assert self._sides is not None
        assert self.box is not None

        def settle(p: Array, before: Array, g: Array, leaf: Array, *sides: Array) -> Array:
            lower, upper, inner_lower, inner_upper = sides
            gap = 2 * float(jnp.finfo(leaf.dtype).eps) * jnp.abs(p - before)
            p = jnp.where((p < lower) | ((g > 0) & (p - inner_lower <= gap)), lower, p)
            return jnp.where((p > upper) | ((g < 0) & (inner_upper - p <= gap)), upper, p)

        unpack, leaves = self._params.unpack, self._params.free
        sides = *self._sides, *map(unpack, just_inside(self.box, eps))
        return self._params.pack(list(map(settle, self._start, unpack(previous), unpack(g), leaves, *sides)))

    def is_outside(self, x: Vector) -> Array:
        assert self.box is not None
        return differ(x, self.box.clip(x))


def differ(a: Vector, b: Vector) -> Array:
    return jnp.stack(jax.tree.leaves(jax.tree.map(lambda a, b: jnp.any(a != b), a, b))).any()


class LandedLoss:
    """The loss where an update aimed at x lands. It is traced here, and so under the switches in force here."""

    def __init__(self, value_fn: Callable[[Any], Any], params: Params, landing: Landing) -> None:
        self._landing, self.eps = landing, float(jnp.finfo(params.value_dtype).eps)

        def on_vector(x: Vector) -> tuple[Array, None]:
            value = as_scalar(value_fn(params.params_with(params.unpack(x))))
            self.eps = max(self.eps, float(jnp.finfo(value.dtype).eps))
            return value.astype(params.layout.dtype), None

        self._objective = Objective(Trace(on_vector, landing.x).own(), None)

    @property
    def value_type(self) -> Any:
        return self._objective.function.program.shapes[0]

    def _landed(self, x: Vector) -> Vector:
        # From far outside a narrow box, no update lands in it.
        end, box = self._landing.end(x), self._landing.box
        return end if box is None else box.clip(end)

    def evaluate(self, x: Vector) -> Point:
        return self._objective.evaluate(self._landed(x))._replace(x=x)

    def value_only(self, x: Vector) -> Point:
        return self._objective.value_only(self._landed(x))._replace(x=x)

    def evaluate_if(self, wanted: Array, x: Vector) -> Point:
        return branch(wanted, lambda: self.evaluate(x), lambda: self._objective.blank(x))

    def curvature_if(self, wanted: Array, at: Point, v: Vector) -> Array:
        return self._objective.curvature_if(wanted, at, v)
