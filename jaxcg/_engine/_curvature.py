"""The inverse Hessian at a minimiser, and the directions in which there is none.

The Hessian H is measured three times, in units that give it a diagonal of 1:

1. Along the axes. This gives the units, and a basis W in which WᵀHW is about ±I.
2. Along W. A soft direction now has a product to itself, in which the stiff ones' rounding does not drown it.
3. Along the new W, a little nearer to the minimiser. A curvature that is real stays as it was. That of a curved flat
   valley, a quartic or an asymptote is there only because x is not quite the minimiser, and falls on the way.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core._errors import Note
from jaxcg._engine._gradients import by_differences

# A curvature is lost in rounding below this many times the error of the largest.
_LOST = 4
# Over this part of Newton's step the curvature of a valley falls by 25%, of x⁴ by 16% and of |x|³ by 12%.
_PART_OF_STEP, _UNSETTLED = 0.25, 0.08
# A variable takes part in directions that would add this part to its variance, even at the most curvature they have.
_TAKES_PART = 0.01
# The first products are in proportion to x, within this factor of 1, so that they do not overflow.
_FIRST_UNITS = 1e12


class Loss(NamedTuple):
    evaluate: Callable[[Array], tuple[Array, Array]]  # x -> f, g
    product: Callable[[Array, Array], Array] | None  # x, v -> Hv, if JAX can derive it.
    is_exact: bool  # Reverse rules may solve equations of their own, to some tolerance.
    eps: float


class _Survey(NamedTuple):
    units: Array
    basis: Array  # W, by columns.
    curvature: Array  # WᵀHW, as last measured.
    signs: Array  # What that should be: 1 or -1, and near 0 in a direction lost in rounding.
    floor: Array  # The least curvature that counts.


def _times(a: Array, b: Array) -> Array:
    return jnp.dot(a, b, precision="highest")


def _images(loss: Loss, x: Array, free: Array, columns: Array, confine: Callable) -> tuple[Array, Array]:
    """H times `columns` on the free variables, and the relative error to expect."""
    on_free = lambda v: jnp.where(free, v, 0)

    def differences() -> tuple[Array, Array]:
        gradient = lambda z: on_free(loss.evaluate(z)[1])
        row = lambda axis: on_free(by_differences(gradient, x, axis, loss.eps, confine))
        rows = jnp.where(free[:, None], lax.map(row, jnp.diag(free.astype(x.dtype))), 0)
        return _times(rows.T, columns), jnp.asarray(loss.eps ** (2 / 3), x.dtype)

    if (product := loss.product) is None:
        return differences()
    images = lax.map(lambda v: on_free(product(x, on_free(v))), columns.T).T
    # An infinite slope of a held variable, times its zero step, puts NaN in the others' products but not their slopes.
    return lax.cond(jnp.isfinite(images).all(), lambda: (images, jnp.asarray(loss.eps, x.dtype)), differences)


def _whitened(survey: _Survey, values: Array, vectors: Array) -> _Survey:
    basis = _times(survey.basis, vectors)
    sizes = jnp.maximum(jnp.abs(values), survey.floor * jnp.sum(basis**2, 0))
    return survey._replace(basis=basis * lax.rsqrt(sizes), signs=values / sizes)


def _newton(survey: _Survey, g: Array) -> tuple[Array, Array]:
    """The step to the minimiser along the directions that have a curvature, and twice what it would gain."""
    slopes = jnp.where(jnp.abs(survey.signs) == 1, _times(survey.units * g, survey.basis), 0)
    return -survey.units * _times(survey.basis, survey.signs * slopes), jnp.sum(slopes**2)


def errors(
    loss: Loss, x: Array, free: Array, is_bounded: bool, f_found: Array, variance: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """The standard errors, correlations and `Note`s for a covariance of variance(f)·H⁻¹."""
    f, g = loss.evaluate(x)
    g, identity, factor = jnp.where(free, g, 0), jnp.eye(x.size, dtype=x.dtype), variance(f).astype(x.dtype)
    # A result does not say where its bounds are. No held variable moves, and no other crosses 0, the commonest.
    confine = lambda z: jnp.where(is_bounded & (jnp.where(x < 0, x / 2 - z, z - x / 2) < 0), x / 2, z)

    def is_elsewhere(survey: _Survey) -> Array:
        """Whether this is not the loss that was minimised, and its minimiser is over a standard error away."""
        gain, extent = _newton(survey, g)[1], jnp.sum(jnp.where(free, x / survey.units, 0) ** 2)
        return (gain > factor) & (gain > (100 * loss.eps) ** 2 * extent) & (jnp.abs(f - f_found) > 1e-3 * gain)

    def nearer(survey: _Survey) -> Array:
        step = jnp.where(is_elsewhere(survey), 0, _PART_OF_STEP * _newton(survey, g)[0])
        # Some uneven units in the last place make every rounding error anew.
        ulps = loss.eps * np.asarray(1 + np.arange(x.size) * 0.618 % 1, x.dtype) * jnp.abs(x)
        moved = confine(x + step + jnp.where(step > 0, ulps, -ulps))
        return jnp.where(free & jnp.isfinite(moved), moved, x)

    def measure(survey: _Survey, turn: Array) -> tuple[_Survey, None]:
        units, basis = survey.units[:, None], survey.basis
        images, error = _images(loss, jnp.where(turn == 2, nearer(survey), x), free, units * basis, confine)

        def along_axes() -> _Survey:
            diagonal = jnp.abs(images.diagonal())
            change = jnp.where(diagonal > 0, lax.rsqrt(diagonal) * lax.rsqrt(survey.units), 1)
            matrix = jnp.where(free[:, None], (change * survey.units)[:, None] * images * change[None, :], identity)
            values, vectors = jnp.linalg.eigh(matrix)
            asymmetry = jnp.where(loss.is_exact & (error == loss.eps), 0, jnp.abs(matrix - matrix.T).max())
            floor = _LOST * (error * jnp.maximum(jnp.abs(values).max(), 1) + asymmetry)
            return _whitened(survey._replace(units=change * survey.units, floor=floor), values, vectors)

        matrix = _times(basis.T, jnp.where(free[:, None], units * images, basis))
        along_basis = lambda: _whitened(survey, *jnp.linalg.eigh(matrix))
        return lax.switch(turn, [along_axes, along_basis, lambda: survey._replace(curvature=matrix)]), None

    units = jnp.where(x == 0, 1, jnp.clip(jnp.abs(x), 1 / _FIRST_UNITS, _FIRST_UNITS))
    survey, _ = lax.scan(measure, _Survey(units, identity, identity, 0 * g, 0 * factor), jnp.arange(3))

    kept = jnp.abs(survey.signs) == 1
    changes, turns = jnp.linalg.eigh(
        jnp.where(kept & kept[:, None], survey.curvature - jnp.diag(survey.signs), identity)
    )
    settled = jnp.abs(changes) < _UNSETTLED
    root = _times(survey.basis, turns)
    downward = settled & (_times(survey.signs, turns**2) < 0.99)
    share = lambda directions: jnp.sum(jnp.where(directions, root, 0) ** 2, 1)
    spread = share(settled)
    falls = jnp.sum(jnp.where(survey.signs == -1, survey.basis, 0) ** 2, 1) > _TAKES_PART * spread
    notes = jnp.where(share(~settled) > _TAKES_PART * spread, Note.FLAT, Note.NONE)
    for happened, note in (
        (downward.any(), jnp.where(falls, Note.DOWNHILL, Note.BESIDE_SADDLE)),
        (is_elsewhere(survey), Note.ELSEWHERE),
        (~(factor >= 0), Note.NO_NOISE),
        (~(jnp.isfinite(f) & jnp.isfinite(g).all() & jnp.isfinite(survey.curvature).all()), Note.NOT_FINITE),
        (~free, Note.HELD),
    ):
        notes = jnp.where(happened, note, notes)

    sound = notes == Note.NONE
    std = jnp.where(sound, survey.units * jnp.sqrt(factor) * jnp.sqrt(spread), jnp.nan)
    rows = jnp.where(settled, root, 0) * lax.rsqrt(spread)[:, None]
    correlation = jnp.where(identity == 1, 1, jnp.clip(_times(rows, rows.T), -1, 1))
    correlation = jnp.where(sound & sound[:, None], (correlation + correlation.T) / 2, jnp.nan)
    return jnp.where(notes == Note.FLAT, jnp.inf, std), correlation, notes.astype(jnp.int8)
