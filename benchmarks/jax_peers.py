"""The JAX solvers under test, each as loss -> (start -> answer), stopping at one gradient max-norm."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

GTOL, MAX_ITERATIONS = 1e-6, 5000
Function = Callable[[jax.Array], jax.Array]


def _unfinished(count: jax.Array, gradient: jax.Array) -> jax.Array:
    return (count < MAX_ITERATIONS) & (jnp.max(jnp.abs(gradient)) > GTOL)


def _jaxcg(loss: Function) -> Function:
    import jaxcg

    return lambda x0: jaxcg.minimize(loss, x0, gtol=GTOL).x


def _optax(loss: Function) -> Function:
    import optax

    lbfgs = optax.lbfgs()

    def iterate(carry: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
        x, state = carry
        f, g = optax.value_and_grad_from_state(loss)(x, state=state)
        move, state = lbfgs.update(g, state, x, value=f, grad=g, value_fn=loss)
        return optax.apply_updates(x, move), state

    def unfinished(carry: tuple[jax.Array, Any]) -> jax.Array:
        count, gradient = (optax.tree.get(carry[1], field) for field in ("count", "grad"))
        return (count == 0) | _unfinished(count, gradient)

    return lambda x0: jax.lax.while_loop(unfinished, iterate, (x0, lbfgs.init(x0)))[0]


def _jaxopt(name: str, loss: Function) -> Function:
    import jaxopt

    solver = getattr(jaxopt, name)(loss, maxiter=MAX_ITERATIONS, implicit_diff=False)

    def solve(x0: jax.Array) -> jax.Array:
        start = jaxopt.OptStep(x0, solver.init_state(x0))
        unfinished = lambda step: _unfinished(step.state.iter_num, step.state.grad)
        return jax.lax.while_loop(unfinished, lambda step: solver.update(*step), start).params

    return solve


def _optimistix(name: str, loss: Function) -> Function:
    import optimistix

    # It stops on changes in x and f, not on the gradient; these tolerances bring that to about GTOL.
    solver = getattr(optimistix, name)(rtol=1e-9, atol=1e-9)
    options = {"max_steps": 4 * MAX_ITERATIONS, "throw": False}
    return lambda x0: optimistix.minimise(lambda x, _: loss(x), solver, x0, **options).value


BY_NAME: dict[str, Callable[[Function], Function]] = {
    "jaxcg": _jaxcg,
    "optax-lbfgs": _optax,
    "jaxopt-cg": functools.partial(_jaxopt, "NonlinearCG"),
    "jaxopt-lbfgs": functools.partial(_jaxopt, "LBFGS"),
    "optimistix-cg": functools.partial(_optimistix, "NonlinearCG"),
    "optimistix-lbfgs": functools.partial(_optimistix, "LBFGS"),
    "optimistix-bfgs": functools.partial(_optimistix, "BFGS"),
}
# Its matrix has an entry for each pair of variables.
LARGEST = {"optimistix-bfgs": 2000}
