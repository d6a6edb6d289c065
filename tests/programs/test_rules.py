"""A program is known by what it runs, derivative rules included, and an equal one is not compiled again."""

import dataclasses
import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import compilations
from jax import lax

import jaxcg
from jaxcg import minimize


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def with_slope_of(surrogate):
    """The rule is the user's, though all of its code lies in JAX."""
    loss = jax.custom_jvp(lambda x: (x - 1) ** 2)
    loss.defjvp(functools.partial(jax.jvp, surrogate))
    return loss


DOORS = {
    "minimize": lambda loss: minimize(loss, 0.0).x,
    "sweep": lambda loss: jaxcg.sweep(loss, np.zeros(2)).x[1],
    "vmap": lambda loss: jax.vmap(lambda x0: minimize(loss, x0).x)(np.zeros(2))[1],
}


@pytest.mark.parametrize("door", DOORS)
def test_a_corrected_rule_replaces_the_wrong_one(door):
    assert DOORS[door](with_slope_of(lambda x: (x - 0.5) ** 2)) != pytest.approx(1)
    with compilations() as compiled:
        assert DOORS[door](with_slope_of(lambda x: (x - 1.0) ** 2)) == pytest.approx(1)
    assert compiled == []


def test_a_corrected_tangent_solve_replaces_the_wrong_one():
    def loss_with(tangent_solve):
        newton = lambda f, y: lax.fori_loop(0, 30, lambda _, y: y - f(y) / (3 * y**2 + 1), y)
        root = lambda a: lax.custom_root(lambda y: y**3 + y - a, jnp.zeros_like(a), newton, tangent_solve)
        return lambda a: (root(a) - 1) ** 2 + 0.1 * a**2

    minimize(loss_with(lambda g, y: y * g(1.0)), 0.5)
    loss = loss_with(lambda g, y: y / g(1.0))
    result = minimize(loss, 0.5)
    assert result.success
    assert abs(jax.jit(jax.grad(loss))(result.x)) < 1e-7


def test_a_rule_that_only_the_second_derivative_shows_is_read_afresh():
    def slope_of_the_answer(factor):
        inner = jax.custom_jvp(lambda x: x)
        inner.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))
        half_square = jax.custom_jvp(lambda x: x**2 / 2)
        half_square.defjvp(lambda primals, tangents: (primals[0] ** 2 / 2, inner(primals[0]) * tangents[0]))
        return jax.grad(lambda c: minimize(lambda x: half_square(x) - c * x, 0.0, method="steepest", gtol=1e-9).x)(3.0)

    assert slope_of_the_answer(1.0) == pytest.approx(1)
    assert slope_of_the_answer(2.0) == pytest.approx(1 / 2)
    with compilations() as compiled:
        assert slope_of_the_answer(2.0) == pytest.approx(1 / 2)
    assert compiled == []


@pytest.mark.parametrize(
    "loss",
    [
        lambda x, c: bowl(jax.scipy.sparse.linalg.cg(lambda v: c * np.arange(1.0, 5) * v, x)[0]),
        lambda x, c: jax.checkpoint(lambda x: jnp.sum((x - c) ** 2))(x),
    ],
    ids=["linear solve", "checkpoint"],
)
def test_a_new_value_compiles_nothing_wherever_it_is_used(loss):
    minimize(loss, np.zeros(4), 1.5)
    with compilations() as compiled:
        result = minimize(loss, np.zeros(4), 2.5)
    assert compiled == []
    assert result.x[0] == pytest.approx(2.5, rel=1e-4)


def test_an_optax_update_compiles_once_with_one_of_jaxs_own_rules():
    loss = lambda w: bowl(jax.scipy.special.logit(w))
    optimiser, w = jaxcg.optax.cg("steepest", "armijo"), jnp.full(2, 0.5)
    state, (value, grad) = optimiser.init(w), jax.value_and_grad(loss)(w)
    optimiser.update(grad, state, w, value=value, grad=grad, value_fn=loss)
    with compilations() as compiled:
        optimiser.update(grad, state, w, value=value, grad=grad, value_fn=loss)
    assert compiled == []


def test_a_ref_is_read_afresh_and_never_written():
    centre = jax.new_ref(jnp.ones(4))
    for value in (1.0, 2.0):
        centre[...] = jnp.full(4, value)
        np.testing.assert_allclose(minimize(lambda x: jnp.sum((x - centre[...]) ** 2), np.zeros(4)).x, value)
    with pytest.raises(TypeError, match="has_aux"):
        minimize(lambda x: (jax.ref.set(centre, ..., lax.stop_gradient(x)), bowl(x))[1], np.zeros(4))


def test_no_program_keeps_what_aux_holds():
    @dataclasses.dataclass
    class Report:
        data: np.ndarray

    data = np.ones(4)
    reference = weakref.ref(data)
    assert minimize(lambda x, data=data: (bowl(x - data), Report(data)), np.zeros(4), has_aux=True).aux.data is data
    del data
    gc.collect()
    assert reference() is None


def test_a_guard_against_transfers_is_not_tripped():
    x0, lanes, centre = jnp.zeros(4), jnp.zeros((2, 4)), jnp.ones(4)
    loss = lambda x, centre: jnp.sum((x - centre) ** 2)
    solver = jaxcg.Solver(loss)
    with jax.transfer_guard("disallow"):
        stepped = solver.result(solver.run(solver.step(solver.init(x0, centre), centre), centre))
        results = minimize(loss, x0, centre), stepped, jaxcg.sweep(loss, lanes, centre)
    for result in results:
        np.testing.assert_allclose(result.x, 1)
