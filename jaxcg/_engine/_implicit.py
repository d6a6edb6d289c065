"""Derivatives of a solve, by the implicit function theorem.

The gradient of the free variables is zero at x*(θ), so ∇²f dx* = -∂θ∇f dθ on them; the others follow their bounds.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcg._core import _numerics
from jaxcg._core._result import Result, Status
from jaxcg._core._vectors import Vector, masked, select, total, zeros_like
from jaxcg._engine import _gradients, _linear
from jaxcg._engine._box import Box

# (a loss whose `value(x)` gives f and aux, the box, the rest) -> the result, with vectors for `x` and `jac`
Solve = Callable[[Any, Box | None, Any], Result]
# The residual allowed in the linear solve, with exact second derivatives in float64, and otherwise.
_FINE_RESIDUAL, _COARSE_RESIDUAL = 1e-6, 3e-3


def _is_inexact(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def _no_tangent(leaf: Any) -> Any:
    return jnp.zeros_like(leaf) if _is_inexact(leaf) else SymbolicZero(jax.typeof(leaf).to_tangent_aval())


def _transposable(product: Callable[[Any], Any], v: Any, tangent: Any) -> Any:
    """`product(v)` for a symmetric matrix A, which JAX can transpose even if it cannot see through `product`.

    It is part of the solution of the symmetric system [[A, I], [I, 0]] (v, -A v) = (0, v). JAX needs every
    part of that right-hand side to depend on a tangent, so zeros that seem to are made from `tangent`.
    """

    def times(pair: Any) -> Any:
        return jax.tree.map(jnp.add, product(pair[0]), pair[1]), pair[0]

    def solve(_: Any, right: Any) -> Any:
        return right[1], jax.tree.map(jnp.subtract, right[0], product(right[1]))

    zero = jnp.where(False, total([jnp.sum(jnp.real(t)) for t in jax.tree.leaves(tangent)]), 0)
    right = jax.tree.map(lambda a: a + zero.astype(a.dtype), (zeros_like(v), v))
    return jax.tree.map(jnp.negative, lax.custom_linear_solve(times, right, solve, symmetric=True)[1])


def _held(box: Box, moves: Box, result: Result) -> tuple[Vector, Vector]:
    """Which variables are free, and how the others move. A pinned one follows the bound that it presses on."""
    low = jax.tree.map(lambda side, g, l, u: (side < 0) & ((l < u) | (g >= 0)), result.active, result.jac, *box)
    high = jax.tree.map(lambda side, low: (side != 0) & ~low, result.active, low)
    return jax.tree.map(lambda a, b: ~(a | b), low, high), masked(low, moves.lower) + masked(high, moves.upper)


def _tangents(
    value: Callable[[Vector, Any], tuple[Array, Any]],
    result: Result,
    theta: Any,
    box: Box | None,
    moves: Any,
    eps: float,
) -> tuple[Vector, Array, Any]:
    """The changes in x, f and aux, when θ and the box move by `moves`."""
    x, (d_theta, d_box) = result.x, moves
    free, held_move = (None, zeros_like(x)) if box is None else _held(box, d_box, result)
    on_free = lambda v: v if free is None else masked(free, v)
    clip = lambda x: x if box is None else box.clip(x)
    clip_first = lambda z: (clip(z[0]), *z[1:])

    def gradient(z: Any) -> Any:
        return _gradients.value_and_gradient(lambda z: value(*z), z)[1]

    # The gradient of the free variables vanishes, so the value's derivative needs no second derivatives.
    by_x, by_theta = gradient((x, theta))
    # On a singular bound the result has the slope's limit.
    by_x = jax.tree.map(lambda g, limit: jnp.where(jnp.isnan(g), limit, g), by_x, result.jac)
    df = _gradients.inner((by_x, by_theta), (held_move, d_theta)).astype(result.fun.dtype)

    mixed, _ = _gradients.hessian(gradient, (x, theta), eps, clip_first)
    push = on_free(_transposable(mixed, (held_move, d_theta), moves)[0])
    gradient_in_x = lambda x: _gradients.value_and_gradient(lambda x: value(x, theta), x)[1]
    hessian, exact = _gradients.hessian(gradient_in_x, x, eps, clip)
    tolerance = _FINE_RESIDUAL if exact and _numerics.is_double(eps) else _COARSE_RESIDUAL
    dx = held_move + on_free(
        lax.custom_linear_solve(
            lambda v: on_free(hessian(on_free(v))),
            -push,
            lambda product, b: _linear.solve(product, b, eps, tolerance),
            symmetric=True,
        )
    )

    leaves, treedef = jax.tree.flatten(result.aux)
    weights = {i: jnp.zeros_like(leaf) for i, leaf in enumerate(leaves) if _is_inexact(leaf)}
    if not weights:
        return dx, df, jax.tree.map(_no_tangent, result.aux)

    def weighted_aux(z: Any) -> tuple[Array, None]:
        aux = jax.tree.leaves(value(*z[:2])[1])
        return _gradients.inner(z[2], {i: aux[i] for i in weights}), None

    # The Jacobian of aux is a block of the Hessian of weights·aux.
    of_aux = lambda z: _gradients.value_and_gradient(weighted_aux, z)[1]
    block, _ = _gradients.hessian(of_aux, (x, theta, weights), eps, clip_first)
    d_aux = _transposable(block, (dx, d_theta, weights), dx)[2]
    return dx, df, jax.tree.unflatten(treedef, [d_aux.get(i, _no_tangent(leaf)) for i, leaf in enumerate(leaves)])


def differentiable(solve: Solve, eps: float) -> Solve:
    """Make `solve(loss, box, rest)` differentiable in the box and the loss's constants. `rest` has no effect."""
    function = jax.custom_jvp(solve)

    @jax.numpy_dtype_promotion("standard")
    @jax.numpy_rank_promotion("allow")
    def jvp(primals: Any, tangents: Any) -> tuple[Result, Result]:
        result, (loss, box, _) = function(*primals), primals
        none = jax.tree.map(_no_tangent, result)
        is_zero = lambda tangent: isinstance(tangent, SymbolicZero)
        consts, treedef = jax.tree.flatten(loss)
        d_theta = {i: t for i, t in enumerate(jax.tree.leaves(tangents[0])) if not is_zero(t)}
        if not d_theta and all(map(is_zero, jax.tree.leaves(tangents[1]))):
            return result, none

        def value(x: Vector, theta: dict[int, Any]) -> tuple[Array, Any]:
            return jax.tree.unflatten(treedef, [theta.get(i, const) for i, const in enumerate(consts)]).value(x)

        # A lane with no minimiser has a zero derivative, so that its NaNs cannot reach the other lanes' sum.
        status = result.status
        sound = (status != Status.NONFINITE_START) & (status != Status.UNBOUNDED) & (status != Status.INVALID_BOUNDS)
        moves = d_theta, jax.tree.map(lambda t, a: jnp.zeros_like(a) if is_zero(t) else t, tangents[1], box)
        theta = {i: consts[i] for i in d_theta}
        changes = _tangents(value, result, theta, box, select(sound, moves, zeros_like((theta, box))), eps)
        zeros = none.x, none.fun, none.aux
        dx, df, d_aux = jax.tree.map(lambda t, z: jnp.where(sound, t, z) if isinstance(z, Array) else z, changes, zeros)
        return result, dataclasses.replace(none, x=dx, fun=df, aux=d_aux)

    function.defjvp(jvp, symbolic_zeros=True)
    return function
