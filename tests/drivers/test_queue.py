"""A plain sweep: each lane costs what it needs, whatever the others do."""

import _thread
import signal

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import compilations
from losses import rosenbrock

import jaxcg
from jaxcg import Status, sweep
from jaxcg._drivers import _driver, _queue


@pytest.fixture(params=["in turn", "lockstep"])
def slots(request, monkeypatch):
    monkeypatch.setenv("JAXCG_SINGLE_KERNEL", str(int(request.param == "in turn")))
    return 1 if request.param == "in turn" else 8


def counted(loss, note):
    """`note` is given the first variable of the lanes in each evaluation."""

    def tick(first):
        note(first)
        return np.zeros_like(first)

    zero = lambda x: jax.pure_callback(tick, jnp.zeros(()), jax.lax.stop_gradient(x[0]), vmap_method="expand_dims")
    return lambda x, *args: loss(x, *args) + zero(x)


def valley(x, depth):
    """Steepest descent ends at once where `depth` is 0, and at 14 would take years."""
    return jnp.sum(10 ** (depth * np.linspace(0, 1, 8)) * x**2)


def test_any_number_of_lanes_reuses_one_program_and_no_bit_depends_on_the_others(slots, rng, monkeypatch):
    starts = rng.normal(size=(2500, 2))
    everything = sweep(rosenbrock, starts)
    assert everything.success.all()
    with compilations() as compiled:
        few, one = sweep(rosenbrock, starts[:37]), sweep(rosenbrock, starts[:1])
        monkeypatch.setattr(_driver.Pace, "stride", 7)
        paused = sweep(rosenbrock, starts[:37])
        monkeypatch.setattr(_queue, "_cores", lambda: 5)
        threaded = sweep(rosenbrock, starts[:37], batch_size=24)
    assert compiled == []
    chex.assert_trees_all_equal(few, paused, threaded)
    for part in (few, one):
        np.testing.assert_array_equal(part.x, np.asarray(everything.x)[: len(part.x)])


def test_finished_lanes_are_replaced(slots):
    calls = []
    depths = np.where(np.arange(100) == 7, 2.2, 0.3)
    loss = counted(valley, lambda first: calls.append(first.size))
    lanes = sweep(loss, np.ones((1, 8)), depths, args_axes=0, method="steepest", gtol=1e-6)
    assert lanes.success.all() and lanes.nfev.max() > 20 * np.median(lanes.nfev)
    assert set(calls) == {slots}
    assert sum(calls) == lanes.nfev.sum() if slots == 1 else len(calls) < lanes.nfev.max() + lanes.nfev.sum() / 4


def test_lanes_that_share_a_large_matrix_advance_together(rng):
    matrix, widths = rng.normal(size=(2000, 10)), set()
    loss = counted(
        lambda w, penalty: jnp.sum(jnp.square(matrix @ (w - 1))) + penalty * w @ w, lambda x: widths.add(x.size)
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jaxcg._programs._cost, "_CALL_TO_PYTHON", 0)
        lanes = sweep(loss, np.zeros((1, 10)), np.arange(20.0), args_axes=0, method="hs", gtol=1e-5)
    exact = [np.linalg.solve(matrix.T @ matrix + p * np.eye(10), matrix.T @ matrix.sum(1)) for p in range(20)]
    np.testing.assert_allclose(lanes.x, exact, atol=1e-7)
    assert widths == {8}


ENDLESS = {"method": "steepest", "gtol": 1e-6, "maxiter": np.inf, "args_axes": 0}


def test_endless_lanes_do_not_hold_up_the_others(slots):
    depths = np.where(np.isin(np.arange(300), [0, 1, 2, 150]), 14, 0.0)
    lanes = sweep(valley, np.ones((1, 8)), depths, time_limit=2, **ENDLESS)
    np.testing.assert_array_equal(lanes.status, np.where(depths, Status.TIME_LIMIT, Status.CONVERGED))
    assert (lanes.fun < jax.vmap(valley, (None, 0))(np.ones(8), depths)).all()


def test_ctrl_c_loses_no_finished_lane(request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    starts = np.ones((400, 8))
    starts[5, 0] = 0.5
    loss = counted(valley, lambda first: _thread.interrupt_main() if first == 0.5 else None)
    with pytest.raises(KeyboardInterrupt) as caught:
        sweep(
            loss, starts, np.where(np.arange(400) < 5, 0.0, 14), batch_size=1, bounds=jaxcg.Bounds(upper=0.9), **ENDLESS
        )
    lanes = caught.value.result
    assert lanes.status.tolist() == [Status.CONVERGED] * 5 + [Status.INTERRUPTED] * 395
    assert (lanes.fun[-1], lanes.nfev[-1], lanes.x[-1].tolist()) == (np.inf, 0, [0.9] * 8)


def test_the_history_is_as_long_as_the_longest_lane():
    centres = np.linspace(-2, 2, 17)
    lanes = sweep(lambda x, c: jnp.cosh(x - c), np.zeros(1), centres, args_axes=0, history="x")
    history, nit = lanes.history, np.asarray(lanes.nit)
    assert history.fun.shape == history.x.shape == (17, nit.max() + 1)
    np.testing.assert_array_equal(np.isnan(history.fun), np.arange(nit.max() + 1) > nit[:, None])
    np.testing.assert_allclose(history.x[np.arange(17), nit], centres, atol=1e-6)


def test_an_error_in_a_lane_reaches_the_caller():
    def fail(first):
        raise ZeroDivisionError("mine")

    with pytest.raises(Exception, match="mine"):
        sweep(counted(lambda x: x @ x, fail), np.ones((3, 1)), method="steepest", line_search="armijo")


def test_maps_within_maps(rng):
    centres = rng.normal(size=(2, 3))
    solve = lambda c: jaxcg.minimize(lambda x: jnp.cosh(x - c), 0.0).x
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.vmap(solve)))(centres), centres, atol=1e-7)
    assert jax.eval_shape(jax.vmap(solve), np.zeros(0)).shape == (0,)
