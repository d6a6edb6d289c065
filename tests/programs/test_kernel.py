"""Small operations compile to few CPU kernels, and a small solve to one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from quick_compiler import compile_as_usual

from jaxcg import minimize
from jaxcg._programs import _kernel

DATA = np.random.default_rng(0).normal(size=(_kernel.MAX_ELEMENTS // 4, 4))

pytestmark = pytest.mark.skipif(not _kernel.is_available(), reason="no kernel on this JAX")


def everything_supported(x):
    u = jnp.tanh(DATA @ x)
    smooth = jnp.arcsinh(u) + jnp.arctan(u) + jnp.arctan2(u, 2) + jnp.cos(u) + jnp.sin(u) + jnp.tan(u) + jnp.sinh(u)
    smooth += jnp.cosh(u) + lax.erf(u) + jnp.exp2(u) + jnp.expm1(u) + jax.nn.softplus(u) + jax.nn.sigmoid(u)
    smooth += lax.rsqrt(u + 2) + (u + 2) ** 1.5 + jnp.square(u) + jnp.clip(u, -2, 2) + jnp.log(u + 2) + u % 5 * 0
    smooth += lax.stop_gradient(jnp.floor(u / 4 + 0.5) + jnp.ceil(u / 4 - 0.5) + jnp.round(u / 4))
    shaped = jnp.stack([jnp.tile(x, 2), jnp.pad(x[::-1], 2)]).T
    product = jnp.prod(x)
    return (jnp.mean(smooth) + jnp.sum(shaped**2) + product + jax.nn.logsumexp(x)) / 10 + x @ x


def kernels(program):
    return program.as_text().count("xla_cpu_small_call")


@pytest.mark.parametrize(
    ("loss", "is_whole"),
    [
        (everything_supported, True),
        (lambda x: lax.cond(x[0] > 0.5, lambda: jnp.sum(jnp.cosh(x - 1)), lambda: 9 + jnp.sum((x - 2) ** 2)), None),
        (lambda x: jnp.sum(jnp.cosh(jnp.sort(x) - 1)), False),
        (lambda x: jnp.sum(jnp.cosh(jnp.tile(x, 2000) - 1)), False),
        (lambda x: jnp.sum(jnp.cosh(x[np.array([0, 3, 3])] - 1)) + x @ x, False),
        (lambda x: jnp.sum(jnp.linalg.solve(jnp.eye(4) + 0.1, x - 1) ** 2), False),
    ],
)
def test_what_a_kernel_cannot_hold_is_left_between_kernels(loss, is_whole):
    # The unused argument matters: XLA aborts on a kernel that has one.
    lowered = jax.jit(lambda x, unused: minimize(lambda p: loss(p[0]), (x, unused))).lower(np.zeros(4), np.arange(2))
    assert kernels(lowered) >= 1
    assert is_whole in (kernels(lowered) == 1, None)  # How a branch is differentiated depends on JAX's version.
    for result in (
        compile_as_usual(lowered)(np.zeros(4), np.arange(2)),
        minimize(lambda p: loss(p[0]), (np.zeros(4), np.arange(2))),
    ):
        assert result.success
        assert np.abs(jax.jit(jax.grad(loss))(result.x[0])).max() < 1e-7


def test_it_can_be_turned_off(monkeypatch):
    monkeypatch.setenv("JAXCG_SINGLE_KERNEL", "0")
    assert not kernels(jax.jit(lambda x: minimize(lambda x: x @ x, x)).lower(np.ones(2)))


def test_a_history_that_nothing_reads_leaves_no_kernel_with_an_unused_argument():
    solve = lambda x0: minimize(jnp.cosh, x0, history=True, method="steepest", gtol=1e-6).x
    ends = jax.jit(lambda starts: jnp.append(jax.vmap(solve)(starts), solve(starts[0])))(np.ones(3))
    np.testing.assert_allclose(ends, 0, atol=1e-6)
