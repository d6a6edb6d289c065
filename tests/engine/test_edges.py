"""Bounds at which the slope is 0 by symmetry, or at which the loss or its gradient is not finite."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.special
from jax.scipy.special import xlogy

import jaxcg
import jaxcg.optax
import jaxcg.scipy
from jaxcg import Bounds, Status, minimize

N = 6
ONES, TIMES = np.ones(N), np.linspace(0, 1, 9)
SPREAD = np.linspace(-1, 1, 25) / np.linspace(-1, 1, 25).std()


def meta_analysis(x, variance, np=jnp):
    """The mean x[0] of 25 studies with standard error 0.2, and the deviation x[1] between them."""
    total = 0.2**2 + x[1] ** 2
    return np.sum(np.log(total) + (1 + np.sqrt(variance) * SPREAD.astype(x.dtype) - x[0]) ** 2 / total) / 2


def onset(x, _):
    times = TIMES.astype(x.dtype)
    return jnp.sum((x[0] * jnp.sqrt(times - x[1]) - 2 * np.sqrt(times)) ** 2)


LOSSES = {
    "meta": lambda x, c: meta_analysis(x, c[0]) + jnp.sum((x[2:] - 1) ** 2),
    "deviations": lambda x, c: 12.5 * jnp.sum(jnp.log(0.04 + x**2) + c / (0.04 + x**2)),
    "angles": lambda x, c: jnp.sum((jnp.cos(x) - c) ** 2),
    # Only x[2] gains by leaving 0, and only if the others stay there.
    "rivals": lambda x, c: 5 * jnp.sum(x) ** 2 - 4 * jnp.sum(x**2) - 2 * x[2] ** 2 + jnp.sum(x**4),
    "poisson": lambda x, c: jnp.sum(x - xlogy(c, x)),
    "plain poisson": lambda x, c: jnp.sum(x - c * jnp.log(x)),
    "binomial": lambda x, c: -jnp.sum(c * jnp.log(x) + (10 - c) * jnp.log1p(-x)),
    "roots": lambda x, c: jnp.sum((jnp.sqrt(x) - c) ** 2),
    "pulled roots": lambda x, c: jnp.sum((jnp.sqrt(x[:3]) - x[3:]) ** 2 + (x[3:] - c[:3]) ** 2),
    "products": lambda x, c: jnp.sum(jnp.sqrt(x[:3] * x[3:]) + (x[:3] + 1) ** 2 + (x[3:] - c[:3]) ** 2),
    "onset": lambda x, c: onset(x, c) + jnp.sum((x[2:] - 1) ** 2),
    "logarithm": lambda x, c: jnp.log(x[0]) + jnp.sum((x[1:] - 1) ** 2),
}


@jax.jit
def catalogue(x, which, data, unit):
    """Many small losses in one program."""
    return jax.lax.switch(which, list(LOSSES.values()), x / unit, data)


VARIANCES, COUNTS = np.array([0.08, 0.02, 0.05, 0.01, 1, 0.08]), np.array([2.0, 0, 5, 1, 0, 7])
DEVIATIONS = np.sqrt(np.maximum(VARIANCES - 0.04, 0))
COSINES, ROOTS = np.array([0.9, -0.9, 1.5, -2, 0, 0.3]), np.array([1, -1, 2, -0.5, 0.5, -3])
HEADS, PULLS = np.array([1.0, 2, 0, 5, 8, 10]), np.array([1, 2, 0.5, 0, 0, 0])
SECOND = np.arange(N) == 1
# The loss, its data, the start, the bounds, the answer, and the variables' unit.
CASES = {
    "false zero deviation": ("meta", 0.08, SECOND, np.where(SECOND, 0, -np.inf), np.inf, np.where(SECOND, 0.2, 1), 1),
    "several deviations": ("deviations", VARIANCES, 1, 0, np.inf, DEVIATIONS, 1),
    "deviations at upper bounds": ("deviations", VARIANCES, -1, -np.inf, 0, -DEVIATIONS, 1),
    "deviations in small units": ("deviations", VARIANCES, 0, 0, np.inf, DEVIATIONS, 1e-6),
    "deviations in large units": ("deviations", VARIANCES, 0, 0, np.inf, DEVIATIONS, 1e4),
    "deviations bounded near zero": ("deviations", VARIANCES, 0, 1e-9, 5, DEVIATIONS, 1),
    "a maximum at pi": ("angles", COSINES, 4, 0, np.pi, np.arccos(COSINES.clip(-1, 1)), 1),
    "hidden by the others": ("rivals", 0, 0, 0, np.inf, np.eye(N)[2] * 0.5**0.5, 1),
    "singular bound": ("poisson", COUNTS, 1, 0, np.inf, COUNTS, 1),
    "a start on it": ("poisson", COUNTS, 0, 0, np.inf, COUNTS, 1),
    "bound rounded outward": ("binomial", HEADS, 0.5, 1e-9, 1 - 1e-9, HEADS / 10, 1),
    "a start on the rounded bound": ("binomial", HEADS, 1, 1e-9, 1 - 1e-9, HEADS / 10, 1),
    "bound rounded to zero": ("plain poisson", COUNTS, 1, 1e-100, np.inf, COUNTS, 1),
    "infinite slopes": ("roots", ROOTS, 1, 0, np.inf, np.maximum(ROOTS, 0) ** 2, 1),
    "an infinite slope that turns": (
        *("pulled roots", PULLS, [0, 0, 1, -3, -3, -3], [0, 0, 0, -9, -9, -9], np.inf),
        *([1, 4, 0.25, 1, 2, 0.5], 1),
    ),
    "NaN in the others' slopes": ("products", PULLS, 1, 0, np.inf, [0, 0, 0, 1, 2, 0.5], 1),
    "pinned gradient": ("onset", 0, 1, np.where(SECOND, 0, -9), np.where(SECOND, 0, 9), [2, 0, 1, 1, 1, 1], 1),
}


def pose(case, dtype=np.float64):
    """The start, the arguments, the bounds and the answer. The bounds stay in float64, as a user writes them."""
    name, *vectors, unit = CASES[case]
    data, start, lower, upper, answer = (np.asarray(v) * ONES for v in vectors)
    args = np.int32(list(LOSSES).index(name)), dtype(data), dtype(unit)
    return dtype(start * unit), args, Bounds(lower, upper), answer * unit


def solve(case, dtype=np.float64, **options):
    start, args, bounds, _ = pose(case, dtype)
    return minimize(catalogue, start, args, bounds=bounds, **options)


def assert_right(case, x, dtype=np.float64):
    tolerance = (2e-3 if dtype is np.float32 else 1e-5) * CASES[case][-1]
    np.testing.assert_allclose(x, pose(case)[-1], atol=tolerance, err_msg=case)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("method", "dtype"), [("auto", np.float64), ("auto", np.float32)])
def test_the_minimum_is_found(case, method, dtype):
    result = solve(case, dtype, method=method)
    assert result.success, result
    assert_right(case, result.x, dtype)
    assert result.fun == pytest.approx(float(catalogue(result.x, *pose(case, dtype)[1])), rel=1e-5, abs=1e-9)
    assert result.nfev < 400


def test_a_singular_bound_is_reached_exactly_and_has_its_limiting_slope():
    result = solve("singular bound")
    assert result.x[COUNTS == 0].tolist() == [0, 0]
    assert result.jac[COUNTS == 0].tolist() == [1, 1]
    np.testing.assert_array_equal(result.active, np.where(COUNTS == 0, -1, 0))


def test_only_the_bound_that_was_rounded_onto_a_pole_is_avoided():
    result = solve("bound rounded outward", np.float32)
    assert result.x[2] == np.float32(1e-9)
    assert 1 - 1e-6 < result.x[5] < 1
    assert result.active.tolist() == [0, 0, -1, 0, 0, 1]


def test_a_loss_that_falls_to_minus_infinity_at_a_bound_is_unbounded():
    args = np.int32(list(LOSSES).index("logarithm")), ONES, np.float64(1)
    assert minimize(catalogue, 2 * ONES, args, bounds=Bounds(0 * ONES, np.inf * ONES)).status == Status.UNBOUNDED


def test_only_doubtful_slopes_cost_evaluations():
    def at_zero(name, data):
        args = np.int32(list(LOSSES).index(name)), data * ONES, np.float64(1)
        result = minimize(catalogue, 0 * ONES, args, bounds=Bounds(0 * ONES, 9 * ONES))
        assert result.success
        assert not result.x.any()
        return result.nfev

    assert at_zero("roots", -1) == 1
    assert 1 < at_zero("deviations", 0.01) <= 3 + N


def test_no_limit_makes_a_success_of_a_maximum():
    start, args, bounds, _ = pose("deviations in small units")
    for maxfev in range(1, 30):
        result = minimize(catalogue, start, args, bounds=bounds, maxfev=maxfev)
        assert (result.status, result.nfev) == (Status.EVALUATION_LIMIT, maxfev)
        assert result.fun <= catalogue(start, *args)
    result = minimize(catalogue, start, args, bounds=bounds, maxiter=0)
    assert (result.status, result.nit) == (Status.ITERATION_LIMIT, 0)


def test_a_solver_stepped_in_lockstep_under_jit():
    def solve(start, args, bounds):
        solver = jaxcg.Solver(catalogue, method="cg", gtol=1e-6, bounds=bounds)
        step = lambda _, state: solver.step(state, *args)
        return solver.result(jax.lax.fori_loop(0, 150, step, solver.init(start, *args)))

    cases = [case for case in CASES if "units" not in case]
    lanes = jax.jit(jax.vmap(solve))(*jax.tree.map(lambda *a: np.stack(a), *(pose(case)[:3] for case in cases)))
    assert lanes.success.all(), lanes
    for case, x in zip(cases, lanes.x, strict=True):
        assert_right(case, x)


def test_a_sweep_over_a_pytree_names_the_variables_at_bounds():
    loss = lambda p, v: meta_analysis(jnp.stack([p["mean"], p["tau"]]), v) + jnp.sum(p["r"] - xlogy(COUNTS, p["r"]))
    start = {"mean": np.zeros(1), "tau": np.ones(1), "r": ONES[None]}
    lanes = jaxcg.sweep(loss, start, (VARIANCES,), args_axes=0, bounds=Bounds({"mean": None, "tau": 0, "r": 0}))
    assert lanes.success.all()
    np.testing.assert_allclose(lanes.x["tau"], DEVIATIONS, atol=1e-6)
    np.testing.assert_allclose(lanes.x["r"], np.tile(COUNTS, (N, 1)), atol=1e-6)
    assert "At the lower bound: r[1], r[4]" in lanes.message


def test_messages_name_variables():
    assert solve("bound rounded outward").message.endswith("At the lower bound: x[2]. At the upper bound: x[5].")
    assert solve("a maximum at pi", maxiter=0).message.startswith(Status.ITERATION_LIMIT.message)
    start, args, bounds, _ = pose("infinite slopes")
    outside = minimize(catalogue, np.where(SECOND, -1.0, start), args, bounds=Bounds(-9 * ONES, bounds.upper))
    assert outside.message == f"{Status.NONFINITE_START.message} The gradient is not finite for x[1]."
    many = jaxcg.Result({"w": np.zeros(9)}, 0, {"w": np.full(9, np.nan)}, 0, 1, 1, np.int32(5), False)
    assert many.message.endswith("w[4], w[5] and 3 more.")


def test_a_start_that_is_no_better_inside_is_reported_as_given():
    start, (which, data, unit), bounds, _ = pose("a start on it")
    result = minimize(catalogue, start, (which, data * np.nan, unit), bounds=bounds)
    assert (result.status, result.nfev) == (Status.NONFINITE_START, 2)
    np.testing.assert_array_equal(result.x, start)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_through_scipy():
    run = lambda fun, x0, **options: scipy.optimize.minimize(fun, x0, method=jaxcg.scipy.cg, **options)
    result = run(meta_analysis, [1, 0], args=(0.08, np), bounds=[(None, None), (0, None)])
    assert result.success
    np.testing.assert_allclose(result.x, [1, 0.2], atol=1e-4)
    counts = np.array([3.0, 0])
    poisson = lambda r: (np.sum(r - scipy.special.xlogy(counts, r)), 1 - counts / r)
    result = run(poisson, [1, 1], jac=True, bounds=[(0, None)] * 2)
    assert result.success
    np.testing.assert_allclose(result.x, counts, atol=1e-4)
    assert result.message.endswith("At the lower bound: x[1].")


def test_through_optax():
    @jax.jit
    def train(start, args, bounds):
        optimiser, loss = jaxcg.optax.cg(bounds=bounds), lambda x: catalogue(x, *args)

        def step(_, carry):
            x, state = carry
            value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
            updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=loss)
            return optax.apply_updates(x, updates), state

        return jax.lax.fori_loop(0, 150, step, (start, optimiser.init(start)))[0]

    for case in CASES:
        assert_right(case, train(*pose(case, np.float32)[:3]), np.float32)
