"""Kinds of input that break minimisers. The default must get each right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from losses import BOWL_MINIMISER, ROSENBROCK_START, Recorder, bowl, rosenbrock, with_gradient

from jaxcg import Status, minimize
from jaxcg.methods._scaled_cg import ScaledCG

# The default's forms, and `cg`.
TUNED = ["auto", "limited-memory", "cg", pytest.param(ScaledCG(), id="long")]
DTYPES = [np.float32, np.float64]


@jax.jit
def affine(x, scale, offset, unit):
    return offset + scale * jnp.where(unit > 0, bowl(x / jnp.abs(unit)), rosenbrock(x / jnp.abs(unit)))


@pytest.mark.parametrize("method", TUNED)
@pytest.mark.parametrize("sign", [1, -1], ids=["bowl", "rosenbrock"])
@pytest.mark.parametrize(
    ("scale", "offset", "unit"),
    [
        (1e-12, 0, 1),
        (1e-25, 0, 1),
        (1e14, 0, 1),
        (1e20, 0, 1),
        (1, 0, 1e8),
        (1, 0, 1e-8),
        (1, 1e14, 1),
        (1, -1e6, 1),
        (1, -11, 1),  # The bowl is exactly 0 at the start.
    ],
)
def test_scale_and_offset_leave_the_minimiser_alone(method, dtype, sign, scale, offset, unit):
    start, answer = (np.zeros(2), BOWL_MINIMISER) if sign > 0 else (ROSENBROCK_START, np.ones(2))
    result = minimize(affine, dtype(unit * start), tuple(map(dtype, (scale, offset, sign * unit))), method=method)
    assert result.success, result
    assert result.x.dtype == dtype
    np.testing.assert_allclose(result.x / unit, answer, atol=2e-3 if dtype is np.float32 else 1e-5)
    assert result.nfev < 400


def test_a_curved_valley_is_not_taken_for_rounding_error(rng):
    # Under this offset float32 values are flat for the whole last stretch, and only the gradient shows the way.
    for start in ROSENBROCK_START + 0.1 * rng.normal(size=(200, 2)):
        result = minimize(affine, np.float32(start), tuple(map(np.float32, (1, -1e6, -1))))
        assert result.success
        np.testing.assert_allclose(result.x, 1, atol=0.01)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_squares_of_float64_gradients_stay_in_range(scale):
    result = minimize(affine, np.zeros(2), tuple(map(np.float64, (scale, 0, 1))))
    assert result.success
    np.testing.assert_allclose(result.x, BOWL_MINIMISER, atol=1e-6)


def test_the_two_norm_neither_overflows_nor_underflows():
    for scale, gtol in ((1e20, 1e16), (1e-25, 1e-29)):
        result = minimize(affine, np.zeros(2, "f4"), tuple(map(np.float32, (scale, 0, 1))), norm=2, gtol=gtol)
        assert result.success
        assert result.nit > 0
        assert np.linalg.norm(np.float64(result.jac)) <= gtol


@jax.jit
def catalogue(x, which):
    """Many small losses in one program."""
    return jax.lax.switch(which, list(LOSSES.values()), x)


LOSSES = {
    "nan": lambda x: jnp.sum(x**2) + jnp.nan,
    "inf": lambda x: jnp.sum(x**2) + jnp.inf,
    "cone": lambda x: bowl(x) + jnp.sqrt(jnp.sum(x**2)),
    "log": lambda x: jnp.sum(40 * x - jnp.log(x)),
    "entropy": lambda x: jnp.sum(x * jnp.log(x) + 8 * x),
    "wall": lambda x: jnp.where(x[0] > 2.001, jnp.inf, bowl(x)),
    "disc": lambda x: jnp.where(x @ x > 2.2, jnp.nan, rosenbrock(x)),
    "cliff": lambda x: jnp.where(x[0] > 2.05, -jnp.inf, bowl(x)),
    "cosh": lambda x: jnp.sum(jnp.cosh(x - 1)),
    "steep": lambda x: jnp.sum(jnp.exp(50 * (x - 1)) - 50 * x),
    "exp": lambda x: jnp.sum(jnp.exp(x) - 2 * x),
    "log-cosh": lambda x: jnp.sum(jnp.log(jnp.cosh(x - 1))),
    "cancelling": lambda x: (bowl(x) + 1e3 * x[0] ** 2) - 1e3 * x[0] ** 2,
    "flat": lambda x: 1e12 * jnp.sum((x - 1.1) ** 4),
    "hill": lambda x: jnp.sum(-jnp.cos(jnp.pi * (x - 100.25) / 0.75)),  # The first trial lands on a maximum.
    "huber": lambda x: jnp.sum(jnp.where(jnp.abs(x) < 1, x**2 / 2, jnp.abs(x) - 0.5)),
    "bowl": bowl,
    "linear": lambda x: 3 * x[0] - x[1],
    "faint-linear": lambda x: 1e-12 * (3 * x[0] - x[1]),
    "saddle": lambda x: x[0] ** 2 - x[1] ** 2,
    "trough": lambda x: x[0] ** 2 - x[1],
    "plunge": lambda x: -jnp.sum(jnp.exp(x)),
    "cube": lambda x: jnp.sum(x**3),
    "slow-descent": lambda x: -jnp.log1p(x @ x),
    "blocked": lambda x: jnp.where(x[0] > 1, jnp.inf, bowl(x)),
    "ridge": lambda x: 10 * jnp.abs(x[0] - x[1] ** 2) + jnp.abs(x[0] - 1),
    "near-kink": lambda x: jnp.sum(jnp.sqrt(1e-36 + (x - 0.3) ** 2)),
    "negated": with_gradient(bowl, lambda x: -jax.grad(bowl)(x)),
    "shifted": with_gradient(bowl, lambda x: jax.grad(bowl)(x - 3)),
    "swapped": with_gradient(bowl, lambda x: jax.grad(bowl)(x)[::-1]),
    "constant": with_gradient(lambda x: jnp.sum(0 * x) + 1, jnp.ones_like),
}


def solve(name, start, dtype=np.float64, **options):
    return minimize(catalogue, dtype(start), np.int32(list(LOSSES).index(name)), **options)


@pytest.fixture(params=DTYPES)
def dtype(request):
    return request.param


@pytest.fixture(params=TUNED)
def tuned(request, dtype):
    return lambda name, start, **options: solve(name, start, dtype, method=request.param, **options)


@pytest.mark.parametrize(("name", "start"), [("nan", [0, 0]), ("inf", [0, 0]), ("cone", [0, 0]), ("bowl", [np.nan, 0])])
def test_a_nonfinite_start_is_reported(tuned, name, start):
    result = tuned(name, start)
    assert (result.status, result.success, result.nfev) == (Status.NONFINITE_START, False, 1)
    np.testing.assert_array_equal(result.x, start)


@pytest.mark.parametrize(
    ("name", "start", "answer"),
    [
        ("log", [0.5, 2], 0.025),
        ("log", [1e3, 1e-4], 0.025),
        ("entropy", [1, 5], np.exp(-9)),
        ("wall", [-30, 8], BOWL_MINIMISER),
        ("disc", [-1, 0.5], 1),
        ("cliff", [-30, 8], BOWL_MINIMISER),
        ("cosh", [80, -60], 1),
        ("steep", [-1000, 2], 1),
        ("exp", [-0.2, -0.2], np.log(2)),
        ("log-cosh", [30, -5], 1),
        ("cancelling", [0, 0], BOWL_MINIMISER),
        ("flat", [0, 3], 1.1),
        ("huber", [1e3, -50], 0),
        ("bowl", [1e-30, 0], BOWL_MINIMISER),
    ],
)
def test_awkward_lines_are_crossed(tuned, name, start, answer):
    result = tuned(name, start)
    assert result.success, result
    np.testing.assert_allclose(result.x, np.broadcast_to(answer, 2), rtol=2e-3, atol=1e-5)


def test_noise_measured_on_a_wall_is_forgotten_below_it(rng):
    """Rounding sends each of these runs its own way, and about a third measure a noise as large as the final f."""
    starts = [-1000, 2] * (1 + 1e-6 * rng.normal(size=(100, 2)))
    assert sum(bool(solve("steep", start, np.float32, method="limited-memory").success) for start in starts) >= 90


def test_a_trial_on_a_maximum_is_no_success(tuned):
    result = tuned("hill", [100, 100])
    assert result.success
    assert result.fun == pytest.approx(-2, abs=1e-4)


def test_a_start_at_the_optimum_stays(tuned):
    result = tuned("bowl", BOWL_MINIMISER)
    assert (result.status, result.nit, result.nfev) == (Status.CONVERGED, 0, 1)


@pytest.mark.parametrize(("name", "start"), [("log", [0.5, 2]), ("exp", [3, -3]), ("cancelling", [0, 0])])
def test_a_solution_is_a_quick_success_as_a_start(tuned, name, start):
    first = tuned(name, start)
    second = tuned(name, first.x)
    assert second.success, second
    assert second.nfev < 80
    np.testing.assert_allclose(second.x, first.x, rtol=1e-3)


@pytest.mark.parametrize("name", ["linear", "faint-linear", "saddle", "trough", "plunge", "cube"])
def test_unbounded_losses_are_recognised(tuned, name):
    result = tuned(name, [-1, 0.5])
    assert not result.success
    assert result.status == Status.UNBOUNDED or name == "trough", result
    assert np.isfinite(result.x).all()
    assert np.isfinite(result.fun)


def test_a_descent_that_flattens_ends_finite(tuned):
    result = tuned("slow-descent", [1, 0])
    assert np.isfinite(result.x).all()
    assert result.fun < -10


@pytest.mark.parametrize("name", ["negated", "shifted", "swapped", "constant"])
def test_a_wrong_gradient_fails_soon_and_says_so(tuned, name):
    result = tuned(name, [0.5, 0.5])
    assert result.status == Status.LINE_SEARCH_FAILED, result
    assert "gradient" in result.message
    assert result.nfev < 100


@pytest.mark.parametrize(("name", "start", "least"), [("blocked", [0, 0], 1.2), ("ridge", [-1, 2], 0)])
def test_jamming_is_not_success(tuned, name, start, least):
    result = tuned(name, start)
    assert result.status == Status.LINE_SEARCH_FAILED or (
        result.success and result.fun == pytest.approx(least, abs=1e-4)
    )
    assert result.nfev < 1000


def test_a_kink_keeps_the_best_point(tuned):
    result = tuned("near-kink", [2.7, 2.7])
    assert result.fun < 1e-5
    assert result.nfev < 300


@pytest.mark.parametrize("name", ["log", "exp", "entropy"])
def test_gtol_zero_stops_at_the_floor(tuned, name, request):
    result = tuned(name, [0.7, 2], gtol=0)
    assert result.success == (not result.jac.any())
    assert result.status in (Status.CONVERGED, Status.PRECISION_LIMIT), result
    # The gradients that `cg` predicts go on falling for a while below those that it evaluates.
    assert result.nfev < tuned(name, [0.7, 2]).nfev + (100 if request.node.callspec.params["tuned"] == "cg" else 60)


@pytest.mark.parametrize("method", ["auto", "cg"])
def test_a_failure_returns_the_lowest_point_evaluated(method):
    recorder = Recorder(rosenbrock)
    fun = lambda x: (recorder.fun(x), 2 * x)
    for limit in [{"maxfev": n} for n in range(1, 40)] + [{"maxiter": n} for n in range(15)]:
        recorder.clear()
        result = minimize(fun, ROSENBROCK_START, method=method, has_aux=True, **limit)
        jax.effects_barrier()
        assert result.status == (Status.EVALUATION_LIMIT if "maxfev" in limit else Status.ITERATION_LIMIT)
        assert (result.nfev if "maxfev" in limit else result.nit) == sum(limit.values())
        assert result.fun == min(recorder.values) == pytest.approx(float(rosenbrock(result.x)), rel=1e-13)
        np.testing.assert_allclose(result.jac, jax.grad(rosenbrock)(result.x), rtol=1e-10)
        np.testing.assert_array_equal(result.aux, 2 * result.x)


def meyer(x):
    """Meyer's (1970) thermistor fit. From a far start, x[0] falls through 25 orders of magnitude and climbs back."""
    resistance = np.array(
        [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]
    )
    return jnp.sum((x[0] * jnp.exp(x[1] / (np.arange(50, 130, 5) + x[2])) - resistance) ** 2)


def test_scales_far_apart_survive_rounding(rng):
    # The path is chaotic, so one start proves little.
    starts = np.array([2, 4e5, 2.5e4]) * (1 + 1e-3 * rng.normal(size=(20, 3)))
    assert sum(minimize(meyer, start).fun == pytest.approx(87.945855) for start in starts) >= 14


def test_a_run_that_goes_in_circles_stops():
    # On the valley's floor, a step along the gradient can move x[0] alone, and that only by its last digit.
    for depth in np.linspace(5500, 5600, 20):
        start = np.array([1e-28, 3.98e5, depth])
        result = minimize(meyer, start, method="steepest", line_search="predicted", maxfev=5000)
        assert result.status == Status.LINE_SEARCH_FAILED
        assert result.nfev < 500


def squares(w, features, targets):
    return jnp.sum((features @ w - targets) ** 2)


@pytest.mark.parametrize("method", TUNED)
@pytest.mark.parametrize("n", [1, 8])
def test_float32_least_squares_succeed_promptly(method, n, rng):
    for size, noise, centre in [
        (1, 1, 0),
        (100, 1, 0),
        (100, 0, 0),
        (1, 1e-3, 1),
        (0, 1, 1),
        (1e4, 100, 1),
        (0, 100, 1),
    ] * 3:
        features = np.float32(centre + rng.normal(size=(1000, n)))
        targets = np.float32(features @ (size * rng.normal(size=n)) + noise * rng.normal(size=1000))
        answer = np.linalg.lstsq(np.float64(features), np.float64(targets))[0]
        if size == 0:  # The minimiser is zero, up to the rounding of the data.
            targets, answer = np.float32(targets - features @ answer), 0 * answer
        result = minimize(squares, np.ones(n, "f4"), (features, targets), method=method)
        assert result.success, (size, noise, centre, result)
        assert result.nfev < 120
        np.testing.assert_allclose(result.x, answer, atol=2e-5 * max(size, noise))


def likelihood(theta, data):
    return jnp.sum(theta[1] + (data - theta[0]) ** 2 * jnp.exp(-2 * theta[1]) / 2)


@pytest.mark.parametrize("method", TUNED)
def test_float32_likelihoods_succeed_promptly(method, rng):
    for mean, spread in [(0, 1), (5, 2), (100, 6), (-3, 0.01), (1e3, 50)] * 3:
        data = np.float32(mean + spread * rng.normal(size=5000))
        result = minimize(likelihood, np.zeros(2, "f4"), data, method=method)
        assert result.success, (mean, spread, result)
        assert result.nfev < 300
        assert result.x[0] == pytest.approx(np.float64(data).mean(), abs=2e-3 * spread)
        assert np.exp(result.x[1]) == pytest.approx(np.float64(data).std(), rel=1e-3)
