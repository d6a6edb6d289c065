"""A run along kinks ends soon and says why. One that is only slow goes on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcg import Status, minimize

N, ROWS = 60, 150
LOSSES = {
    "lasso": lambda x, a, b: jnp.mean((a @ x - b) ** 2) / 2 + 0.1 * jnp.sum(jnp.abs(x)),
    "least deviations": lambda x, a, b: jnp.sum(jnp.abs(a @ x - b)),
    "hinge": lambda x, a, b: jnp.mean(jnp.maximum(0, 1 - jnp.sign(b) * (a @ x))) + 0.05 * x @ x,
    "smoothed deviations": lambda x, a, b: jnp.sum(jnp.sqrt((a @ x - b) ** 2 + 1e-5)),
    "long valley": lambda x, a, b: 1e5 + jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
}


@jax.jit
def catalogue(x, which, a, b):
    return jax.lax.switch(which, list(LOSSES.values()), x, a, b)


def solve(name, dtype, method, seed=0):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(ROWS, N))
    b = a[:, :15] @ (3 * rng.normal(size=15)) + rng.normal(size=ROWS)
    args = np.int32(list(LOSSES).index(name)), dtype(a), dtype(b)
    return minimize(catalogue, np.zeros(N, dtype), args, method=method)


SETTINGS = pytest.mark.parametrize(("dtype", "method"), [(np.float32, "auto"), (np.float64, "cg")])


@SETTINGS
@pytest.mark.parametrize("name", ["lasso", "least deviations", "hinge"])
def test_a_crawl_along_kinks_ends_soon_and_says_why(name, dtype, method):
    for seed in range(5):
        result = solve(name, dtype, method, seed)
        assert result.status == Status.LINE_SEARCH_FAILED, result
        assert result.nit < 1000
        assert "seems not to be smooth" in result.message


@SETTINGS
@pytest.mark.parametrize("name", ["smoothed deviations", "long valley"])
def test_slow_progress_is_not_cut_off(name, dtype, method):
    result = solve(name, dtype, method)
    assert result.success, result
    assert result.nit > 128
