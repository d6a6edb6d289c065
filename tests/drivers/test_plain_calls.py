"""A plain call behaves like Python, and JAX's switches work."""

import _thread
import signal
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from losses import ROSENBROCK_START, rosenbrock

import jaxcg
from jaxcg import Status, minimize, sweep

ENDLESS = {"method": "steepest", "gtol": 0.0, "maxiter": np.inf}


def valley(x):
    """Steepest descent would take years."""
    return jnp.sum(np.logspace(0, 14, x.size) * x**2)


@pytest.fixture(params=["fused", "apart", "sweep"])
def endless(request):
    start = np.ones({"fused": 8, "apart": 60_000, "sweep": (3, 8)}[request.param])
    solve = lambda **options: (sweep if request.param == "sweep" else minimize)(valley, start, **ENDLESS | options)
    solve(maxiter=2)  # Compile.
    return solve


def assert_is_progress(result, status):
    assert np.all(result.status == status) and not np.any(result.success)
    values = jnp.vectorize(valley, signature="(n)->()")
    np.testing.assert_allclose(result.fun, values(result.x), rtol=1e-10)
    assert np.all(result.fun < values(np.ones(result.x.shape)))


def test_ctrl_c_carries_the_best_result(endless, request):
    # A shell starts background jobs with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    timer = threading.Timer(1.0, _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt) as caught:
        timer.start()
        endless(time_limit=60)
    assert_is_progress(caught.value.result, Status.INTERRUPTED)


def test_the_time_limit_returns_the_best_result(endless):
    assert_is_progress(endless(time_limit=0.3), Status.TIME_LIMIT)


def test_a_time_limit_needs_a_clock():
    with pytest.raises(ValueError, match="time_limit"):
        jax.jit(lambda x: minimize(rosenbrock, x, time_limit=1))(ROSENBROCK_START)


def test_pausing_changes_no_bit():
    chex.assert_trees_all_equal(
        minimize(rosenbrock, ROSENBROCK_START), minimize(rosenbrock, ROSENBROCK_START, callback=lambda _: None)
    )


@pytest.mark.parametrize("solve", [minimize, lambda f, x, **options: sweep(f, x[None], **options)])
def test_a_callbacks_exception_arrives_as_itself(solve):
    error = KeyError("mine")

    def callback(iterate):
        raise error

    with pytest.raises(KeyError) as caught:
        solve(rosenbrock, ROSENBROCK_START, callback=callback)
    assert caught.value is error


def test_a_sweeps_callback_stops_each_lane_alone():
    lanes = sweep(rosenbrock, [ROSENBROCK_START, np.ones(2)], callback=lambda iterate: iterate.nit == 3)
    assert (lanes.nit.tolist(), lanes.status.tolist()) == ([3, 0], [Status.CALLBACK_STOP, Status.CONVERGED])


def test_a_start_is_not_overwritten():
    start = jnp.zeros(60_000)
    assert minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), start, method="steepest", gtol=1e-6).success
    assert not start.any()


def test_without_jit_the_loss_gets_concrete_values():
    loss = lambda x: (x - 2) ** 2 if x > 0 else 4 - 4 * x
    solver = jaxcg.Solver(loss)
    with jax.disable_jit():
        assert minimize(loss, -1.0).x == pytest.approx(2)
        np.testing.assert_allclose(sweep(loss, [-1.0, 5.0]).x, 2)
        assert solver.result(solver.run(solver.init(-1.0))).x == pytest.approx(2)


def test_debug_nans_is_silent_on_a_healthy_loss():
    solver = jaxcg.Solver(rosenbrock)
    with jax.debug_nans():
        assert minimize(rosenbrock, ROSENBROCK_START, history=True).success
        assert jax.jit(lambda x: minimize(rosenbrock, x, history=True))(ROSENBROCK_START).success
        assert solver.result(jax.jit(solver.step)(solver.init(ROSENBROCK_START))).nit == 1


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_debug_nans_names_the_operation(wrap):
    with jax.debug_nans(), pytest.raises(FloatingPointError, match="sqrt"):
        wrap(lambda x: minimize(lambda x: jnp.sum(jnp.sqrt(x - 3)), x))(jnp.array([1.0, 5.0]))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("method", ["auto", "cg", "limited-memory"])
def test_strict_promotion(method, dtype):
    options = {"method": method, "history": True, "bounds": jaxcg.Bounds(-5, 5), "ftol": 1e-9}
    solve = lambda a: minimize(lambda x: rosenbrock(x - a), dtype(ROSENBROCK_START), **options).x.sum()
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(jax.grad(solve), dtype(0)).dtype == dtype
        if method == "auto":
            assert solve(dtype(0)) == pytest.approx(2, abs=1e-3)


def test_strict_promotion_still_binds_the_loss():
    with jax.numpy_dtype_promotion("strict"), pytest.raises(ValueError, match="promotion"):
        minimize(lambda x: jnp.sum(x * jnp.ones(2, "f4")), np.ones(2))


@pytest.mark.parametrize(("option", "status"), [("ftol", Status.SMALL_DECREASE), ("xtol", Status.SMALL_STEP)])
def test_ftol_and_xtol_stop_after_three_small_changes(option, status):
    loss = lambda x: 1 + jnp.sum((x - 1) ** 4)
    result = minimize(loss, np.array([3.0, -2.0]), gtol=0.0, history="x", maxiter=200, **{option: 1e-3})
    assert (result.status, bool(result.success)) == (status, True)
    f, x = result.history.fun, result.history.x
    changes = -np.diff(f) / f[:-1] if option == "ftol" else np.abs(np.diff(x, axis=0)).max(1) / np.abs(x[1:]).max(1)
    assert changes[-3:].max() <= 2e-3 and changes[-4] > 5e-4
