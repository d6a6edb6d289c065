"""`covariance`. Each loss compiles, so the cases that can be are lanes of one call."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import compilations
from jax.experimental.ode import odeint
from losses import with_gradient
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import jaxcg
from jaxcg._core._errors import _rounded

INF, NAN = np.inf, np.nan
T = np.linspace(0, 1, 12)
TRUTH = np.array([2.0, 3.0, 0.5])


def at(x, fun=0.0, active=None, success=True):
    """The result of a run that ended at x."""
    x, fun = jax.tree.map(np.asarray, x), np.asarray(fun)
    counts = [np.zeros(fun.shape, int)] * 4
    return jaxcg.Result(x, fun, x, *counts, np.broadcast_to(success, fun.shape), active=active)


def test_a_normal_likelihood_as_a_pytree_with_a_bound_and_a_pin(rng):
    y = 5 + 2 * rng.normal(size=50)

    def loss(p, y):
        extra = p["extra"][0] + (p["extra"][1] - 2) ** 2 + p["extra"][0] * (p["mean"] - y.mean()) / 9
        return jnp.sum(jnp.log(p["sd"]) + ((y - p["mean"]) / p["sd"]) ** p["power"] / 2) + extra, {"name": "normal"}

    start = {"mean": 1.0, "sd": 1.0, "extra": np.ones(2), "power": np.int32(2)}
    none = dict.fromkeys(start)
    bounds = jaxcg.Bounds(none | {"sd": 0.01, "extra": np.array([0.0, 1.0])}, none | {"extra": np.array([INF, 1.0])})
    errors = jaxcg.covariance(loss, jaxcg.minimize(loss, start, y, has_aux=True, bounds=bounds), y, has_aux=True)
    assert errors.valid and errors.names == ["extra[0]", "extra[1]", "mean", "sd"] and errors.std["power"] is None
    assert_allclose([errors.std["mean"], errors.std["sd"]], y.std() / np.sqrt([50, 100]), rtol=1e-6)
    assert np.isnan(errors.std["extra"]).all() and np.isnan(errors.matrix[:2]).all()
    assert_allclose(errors.correlation[2:, 2:], np.eye(2), atol=1e-6)
    rows = str(errors).splitlines()
    assert rows[1].endswith("at a bound") and "extra[0], extra[1]" in rows[-1]
    assert rows[3].split() == ["mean", f"{y.mean():.2f}", "±", f"{y.std() / 50**0.5:.2f}"]


@pytest.mark.parametrize(("dtype", "decades", "rtol"), [(np.float64, 60, 1e-9), (np.float32, 7, 2e-3)])
def test_a_linear_model_is_curve_fit_in_any_units(dtype, decades, rtol, rng):
    design = np.vander(T, 4)
    y = design @ [1, -2, 3, 4] + 0.1 * rng.normal(size=T.size)
    best, want = curve_fit(lambda _, *p: design @ p, T, y, np.ones(4), jac=lambda *_: design)
    units, weights = 10.0 ** rng.integers(-decades, decades, (30, 4)), 10.0 ** rng.integers(-decades, decades, 30)
    loss = lambda p, units, weight: weight * jnp.mean((dtype(design) @ (p / units) - dtype(y)) ** 2)
    result = at(dtype(best * units), dtype(weights * np.mean((design @ best - y) ** 2)))
    errors = jaxcg.covariance(loss, result, (dtype(units), dtype(weights)), args_axes=0, observations=T.size)
    assert errors.valid.all() and errors.matrix.dtype == errors.std.dtype == dtype
    std = np.sqrt(want.diagonal())
    for got, expected in (
        (errors.std / units, std),
        (errors.matrix / units[:, None] / units[..., None], want),
        (errors.correlation, want / np.outer(std, std)),
    ):
        assert_allclose(got, np.broadcast_to(expected, got.shape), rtol=rtol)


def decay(t, a, k, c):
    return a * jnp.exp(-k * t) + c


def test_intervals_cover_the_truth_as_often_as_they_should(rng):
    """With the noise known, 68.3% lie within one error. Estimated from 9 degrees of freedom, Student's t gives 65.7%."""
    model = lambda t, a, k, c: a * np.exp(-k * t) + c
    data = model(T, *TRUTH) + 0.01 * rng.normal(size=(6000, T.size))
    chi_squared = lambda p, y: jnp.sum((decay(T, *p) - y) ** 2) / 0.01**2
    result = jaxcg.sweep(chi_squared, TRUTH[None], (data,), args_axes=0)
    for option, share in ({"scale": 2}, 0.683), ({"observations": T.size}, 0.657):
        errors = jaxcg.covariance(chi_squared, result, (data,), args_axes=0, **option)
        assert np.all(errors.valid)
        assert_allclose(np.mean(np.abs(np.asarray(result.x) - TRUTH) < np.asarray(errors.std), 0), share, atol=0.015)
    assert_allclose(np.asarray(errors.matrix)[0], curve_fit(model, T, data[0], TRUTH)[1], rtol=0.02)
    assert len(str(errors).splitlines()) < 25 and "6,000 of 6,000 lanes are valid" in str(errors)


# The loss, where the run ended, the errors, and what the table says.
LANDSCAPES = {
    "bowl": (lambda a, b, c: (a**2 + (b / 2) ** 2 + (c / 3) ** 2) / 2, [0, 0, 0], [1, 2, 3], "0.0 ± 3.0"),
    "ignored": (lambda a, b, c: (a**2 + (c / 3) ** 2) / 2, [0, 7, 0], [1, INF, 3], "direction in x[1]."),
    "sum": (lambda a, b, c: ((a + 1e3 * b) ** 2 + (c - a - 1e3 * b) ** 2) / 2, [1, -1e-3, 0], [INF, INF, 2**0.5], "in x[0], x[1]."),
    "product": (lambda a, b, c: ((a * b - 6) ** 2 + c**2) / 2, [2, 3.0001, 0], [INF, INF, 1], "in x[0], x[1]."),
    "ring": (lambda a, b, c: ((a**2 + c**2 - 25) ** 2 + b**2) / 2, [3, 0, 3.9999], [INF, 1, INF], "in x[0], x[2]."),
    "quartic": (lambda a, b, c: (a**2 + b**2) / 2 + c**4, [0, 0, 1e-3], [1, 1, INF], "in x[2]."),
    "asymptote": (lambda a, b, c: jnp.exp(-a) + (b**2 + c**2) / 2, [20, 0, 0], [INF, 1, 1], "in x[0]."),
    "constant": (lambda a, b, c: 0 * a, [1, 2, 3], [INF] * 3, "flat direction"),
    "saddle": (lambda a, b, c: a**2 - b**2 + c**2, [0, 0, 0], [NAN] * 3, "curves down along x[1]."),
    "oblique saddle": (lambda a, b, c: a * b + c**2, [0, 0, 0], [NAN] * 3, "curves down along x[0], x[1]."),
    "cusp": (lambda a, b, c: jnp.sqrt(a**2) + b**2 + c**2, [0, 0, 0], [NAN] * 3, "not finite"),
    "other data": (lambda a, b, c: (a - 9) ** 2 + b**2 + c**2, [0, 0, 0], [NAN] * 3, "does not minimise"),
    "failed": (lambda a, b, c: a**2 + b**2 + c**2, [0, 0, 0], [NAN] * 3, "the run failed"),
    "held": (lambda a, b, c: a + a * b + (b**2 + c**2) / 2, [0, 0, 0], [NAN, 1, 1], "pinned: x[0]."),
    "held on a singularity": (lambda a, b, c: (jnp.sqrt(a) + b - 1) ** 2 / 2 + c**2 / 8, [0, 1, 0], [NAN, 1, 2], "pinned: x[0]."),
}  # fmt: skip
# ruff: noqa: E501


@functools.cache
def landscapes(dtype):
    loss = lambda x, which: jax.lax.switch(which, [entry[0] for entry in LANDSCAPES.values()], *x)
    x = np.array([entry[1] for entry in LANDSCAPES.values()], dtype)
    active = -np.outer([name.startswith("held") for name in LANDSCAPES], [1, 0, 0])
    result = at(x, np.zeros(len(x), dtype), active, np.array(list(LANDSCAPES)) != "failed")
    return jax.device_get(jaxcg.covariance(loss, result, np.arange(len(x)), args_axes=0))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", LANDSCAPES)
def test_there_is_no_number_where_there_is_no_error(name, dtype):
    errors = jax.tree.map(lambda a: a[list(LANDSCAPES).index(name)], landscapes(dtype))
    _, _, want, words = LANDSCAPES[name]
    assert_allclose(errors.std, want, rtol=2e-3)
    assert_allclose(np.diagonal(errors.matrix), np.square(want), rtol=4e-3)
    assert np.array_equal(np.isfinite(errors.correlation), np.isfinite(np.outer(want, want)))
    assert errors.valid == (name == "bowl" or name.startswith("held"))
    assert words in str(errors) and ("Not valid" in str(errors)) != errors.valid


def by_ode(k):
    return odeint(lambda u, t, k: -k * u, 1.0, jnp.array([0.0, 1.0]), k)[-1]


def call_numpy(x):
    return jax.pure_callback(np.exp, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential")


def by_series(k):
    add_term = lambda s: (s[0] + s[1], -k * s[1] / s[2], s[2] + 1)
    return jax.lax.while_loop(lambda s: jnp.abs(s[1]) > 1e-15, add_term, (0 * k, 1 + 0 * k, 1.0))[0]


@pytest.mark.parametrize("model", [by_ode, lambda k: with_gradient(call_numpy, call_numpy)(-k), by_series])
def test_a_loss_that_lacks_a_mode_of_derivatives(model):
    """exp(-k) is measured as 0.5 ± 0.01, so k = log 2 ± 0.02."""
    errors = jaxcg.covariance(lambda k: ((model(k) - 0.5) / 0.01) ** 2, at(np.log(2)), scale=2)
    assert errors.valid and errors.std == pytest.approx(0.02, rel=1e-4)


def test_other_data_reuse_the_program():
    std = lambda width: jaxcg.covariance(lambda x: (x / width) ** 2 / 2, at(0.0)).std
    assert std(2.0) == pytest.approx(2)
    with compilations() as count:
        found = std(3.0)
    assert not count and found == pytest.approx(3)


def test_complex_variables_under_jit_and_vmap():
    def std(width):
        return jaxcg.covariance(lambda z: ((z.real / width) ** 2 + (z.imag - 1) ** 2) / 2, at(1j))

    errors = jax.jit(jax.vmap(std))(np.array([2.0, 3.0]))
    assert errors.names == ["x.real", "x.imag"]
    assert_allclose(errors.std, [2 + 1j, 3 + 1j])


def test_working_memory_does_not_grow_with_the_lanes_times_the_data():
    t, lanes = np.linspace(0, 1, 10_000), 1000
    loss = lambda p: jnp.sum((decay(t, *p) - 1) ** 2)
    program = jax.jit(lambda result: jaxcg.covariance(loss, result).std).lower(at(np.ones((lanes, 3)), np.ones(lanes)))
    assert program.compile().memory_analysis().temp_size_in_bytes < 30 * t.nbytes


def test_refusals_come_before_the_loss_is_called():
    def never(*_):
        raise AssertionError

    one, many = at(np.ones(3)), at(np.ones((4, 3)), np.ones(4))
    for result, options, words in (
        (at(np.ones(2001)), {}, "at most 2,000 variables"),
        (one, {"observations": 3}, "no more than the 3 free"),
        (at(np.ones(3), active=np.array([0, 0, 1])), {"observations": 2}, "no more than the 2 free"),
        (one, {"observations": 7.5}, "observations must be a whole number"),
        (one, {"observations": 9, "scale": 2}, "not both"),
        (one, {"scale": 0}, "scale must lie"),
        (many, {"scale": np.ones(3)}, "one for each lane"),
        (one, {"args": (np.ones(4),), "args_axes": 0}, "args_axes is for a result with lanes"),
        (many, {"args": (np.ones(5),), "args_axes": 0}, "but args has"),
    ):
        with pytest.raises(ValueError, match=words):
            jaxcg.covariance(never, result, **options)
    with pytest.raises(TypeError, match="the Result of minimize"):
        jaxcg.covariance(never, np.ones(3))
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(lambda w: jaxcg.covariance(lambda x: w * x**2, at(0.0)).std)(1.0)


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (451.54122, 0.0468, ("451.541", "0.047")),
        (-3512.3, 491.0, ("-3510", "490")),
        (-1e-9, 0.0996, ("0.00", "0.10")),
        (6.6743e-11, 1.5e-15, ("6.67430e-11", "1.5e-15")),
    ],
)
def test_a_value_is_rounded_to_two_digits_of_its_error(value, error, shown):
    assert _rounded(value, error) == shown
