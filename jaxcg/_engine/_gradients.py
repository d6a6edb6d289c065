"""First and second derivatives, by whichever mode the function has."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core._unstable import uses
from jaxcg._core._vectors import select, total

# What JAX raises for an operation that lacks a rule.
_NO_RULE = (ValueError, NotImplementedError, TypeError)
# A difference quotient is trusted if doubling its step changes it by less than this part.
_CONSISTENT = 1e-2


def value_and_gradient(function: Callable[[Any], tuple[Array, Any]], x: Any) -> tuple[Array, Any, Any]:
    """The value, gradient and aux. A function with a `while_loop` has forward derivatives only, one for each entry."""
    try:
        (f, aux), g = jax.value_and_grad(function, has_aux=True)(x)
    except (ValueError, NotImplementedError) as error:
        if not any(word in str(error).lower() for word in ("reverse-mode", "transpos")):
            raise

        def twice(x: Any) -> tuple[Array, Any]:
            f, aux = function(x)
            return f, (f, aux)

        g, (f, aux) = jax.jacfwd(twice, has_aux=True)(x)
        g = jax.tree.map(lambda g, x: g.astype(x.dtype), g, x)
    return f, g, aux


def inner(a: Any, b: Any) -> Array:
    """The pairing of a gradient with a tangent, in JAX's convention for complex numbers."""
    return total(jax.tree.map(lambda u, v: jnp.sum(jnp.real(u * v)), a, b))


def forward(gradient: Callable[[Any], Any], z: Any, v: Any) -> Any:
    return jax.jvp(gradient, (z,), (v,))[1]


def reverse(gradient: Callable[[Any], Any], z: Any, v: Any) -> Any:
    return jax.grad(lambda z: inner(gradient(z), v))(z)


def is_traceable(product: Callable[..., Any], *example: Any) -> bool:
    try:
        # The forward derivative of a `custom_vjp` function traces, and fails only when it runs.
        return not uses(jax.make_jaxpr(product)(*example).jaxpr, "custom_lin")
    except _NO_RULE:
        return False


def hessian(
    gradient: Callable[[Any], Any], z: Any, eps: float, confine: Callable[[Any], Any]
) -> tuple[Callable[[Any], Any], bool]:
    """v -> the derivative of `gradient` at `z` along v, and whether it is exact. `confine` clips to the domain."""
    for mode in (forward, reverse):
        if is_traceable(product := functools.partial(mode, gradient, z), z):
            return product, mode is forward
    return lambda v: by_differences(gradient, z, v, eps, confine), False


def _length(v: Any) -> Array:
    return jnp.sqrt(total(jax.tree.map(lambda a: jnp.sum(jnp.abs(a) ** 2), v)))


def by_differences(gradient: Callable[[Any], Any], z: Any, v: Any, eps: float, confine: Callable[[Any], Any]) -> Any:
    """Central differences, with a step in proportion to z or to 1, whichever agrees better with one twice as long."""
    size = _length(v)
    v = jax.tree.map(lambda a: (a / jnp.where(size > 0, size, 1)).astype(a.dtype), v)
    relative = _length(jax.tree.map(jnp.multiply, v, z))
    steps = eps ** (1 / 3) * jnp.outer(jnp.stack([relative, jnp.maximum(relative, 1)]), jnp.array([1, 2])).ravel()

    def moved(origin: Any, h: Array) -> Any:
        return confine(jax.tree.map(lambda a, b: (a + h * b).astype(a.dtype), origin, v))

    def quotient(h: Array) -> Any:
        # At a bound the pair of points slides inward, and keeps its spacing.
        high = moved(moved(z, -h), 2 * h)
        both = jax.lax.map(gradient, jax.tree.map(lambda a, b: jnp.stack([a, b]), high, moved(high, -2 * h)))
        return jax.tree.map(lambda g: ((g[0] - g[1]) / (2 * h)).astype(g.dtype), both)

    quotients = jax.lax.map(quotient, steps)
    (a, a2, b, b2) = (jax.tree.map(lambda q, i=i: q[i], quotients) for i in range(4))
    doubt_a, doubt_b = (_length(jax.tree.map(jnp.subtract, p, q)) / _length(p) for p, q in ((a, a2), (b, b2)))
    trusted = (jnp.fmin(doubt_a, doubt_b) <= _CONSISTENT) | (_length(b2) == 0)
    best = select((doubt_a < doubt_b) | (jnp.isnan(doubt_b) & (doubt_a >= 0)), a, b)
    return jax.tree.map(lambda q: jnp.where(trusted, size * q, jnp.nan).astype(q.dtype), best)
