import jax
import jax.numpy as jnp
import numpy as np
import pytest
from losses import rosenbrock

import jaxcg
from jaxcg import Status, minimize, sweep


@pytest.fixture(params=["kernel", "lockstep"])
def fresh(request, monkeypatch):
    """Wraps a loss so that it is compiled anew: as one kernel a lane, or as on an accelerator."""
    monkeypatch.setenv("JAXCG_SINGLE_KERNEL", str(int(request.param == "kernel")))
    return lambda fun: lambda *args: fun(*args)


def test_lanes_agree_with_solo_runs(fresh, rng):
    loss = fresh(lambda x, k, c: jnp.sum(k ** jnp.linspace(0, 1, 6) * jnp.cosh(x - c)))
    starts, ks, centres = rng.normal(size=(5, 6)), np.logspace(0, 2, 5), rng.normal(size=(6, 5))
    lanes = sweep(loss, starts, (ks, centres), args_axes=(0, 1), batch_size=2, gtol=1e-6)
    assert len(set(lanes.nfev.tolist())) > 2
    for i in range(5):
        solo = minimize(loss, starts[i], (ks[i], centres[:, i]), gtol=1e-6)
        assert (lanes.nit[i], lanes.nfev[i], lanes.status[i]) == (solo.nit, solo.nfev, Status.CONVERGED)
        np.testing.assert_allclose(lanes.x[i], solo.x, atol=1e-10)


def test_bad_lanes_spoil_nothing(fresh, capfd):
    loss = fresh(lambda p, a, c: a * (p["x"] - 1) ** 2 + c)
    a, c = np.array([1, np.nan, -1, 2]), np.array([5.0, 0, 0, 3])
    lanes = sweep(loss, {"x": np.zeros(1), "name": "kept"}, (a, c), args_axes=0)
    assert lanes.status.tolist() == [0, Status.NONFINITE_START, Status.UNBOUNDED, 0]
    assert lanes.nfev.max() < 40
    best = lanes.best()
    assert (best.fun, best.x["x"], best.x["name"]) == (pytest.approx(3), pytest.approx(1), "kept")
    assert capfd.readouterr() == ("", "")


def test_the_best_of_failed_lanes_is_marked_failed():
    best = sweep(rosenbrock, [[np.nan, 0], [3, 3], [1, 2]], maxiter=0).best()
    assert (best.fun, bool(best.success)) == (100, False)


def test_sizes_leave_padding_alone_and_restart_by_the_lanes_own_n():
    options = {"method": "hs", "line_search": "cubic", "restart": "periodic", "gtol": 1e-5, "norm": 2}
    problem, sizes = jaxcg.problems.get("rosenbrock", 6), np.array([2, 4, 6])
    starts = np.where(np.arange(6) < sizes[:, None], problem.x0, np.nan)
    lanes = sweep(problem.fun, starts, sizes=sizes, **options)
    assert lanes.success.all()
    assert (lanes.nit[0], lanes.nfev[0]) == (31, 73)
    np.testing.assert_array_equal(np.isnan(lanes.x), np.isnan(starts))


def test_padding_stays_even_if_the_loss_reads_it():
    lanes = sweep(lambda x, n, c: jnp.sum((x - c) ** 2), np.full((1, 3), 7.0), 1.0, sizes=[1, 3])
    np.testing.assert_allclose(lanes.x, [[1, 7, 7], [1, 1, 1]])


def test_progress_counts_lanes(capfd, rng):
    lanes = sweep(rosenbrock, rng.normal(size=(123, 2)), progress=True)
    assert lanes.success.shape == (123,)
    jax.effects_barrier()
    assert "123/123" in capfd.readouterr().err


def test_batch_size_bounds_the_working_memory(fresh):
    loss = fresh(rosenbrock)
    program = jax.jit(lambda starts: sweep(loss, starts, batch_size=4096))
    memory = program.lower(jax.ShapeDtypeStruct((10**6, 10), float)).compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes + memory.argument_size_in_bytes < 1e9


@pytest.mark.parametrize(
    ("text", "starts", "options"),
    [
        ("leading axis", 1.0, {}),
        ("leading axis", {"a": np.zeros(2), "b": np.zeros(3)}, {}),
        ("sizes", [np.zeros(2), np.zeros(3)], {}),
        ("starts", np.zeros((0, 2)), {}),
        ("args has 3", np.zeros((2, 2)), {"args": np.zeros(3), "args_axes": 0}),
        ("args_axes", np.zeros((2, 2)), {"args": 1.0, "args_axes": 0}),
        ("args_axes", np.zeros((2, 2)), {"args": np.zeros(2), "args_axes": (0, 0)}),
        ("sizes", np.zeros((2, 2)), {"sizes": [1, 3]}),
        ("sizes", np.zeros((2, 2)), {"sizes": [1.0, 2.0]}),
        ("batch_size", np.zeros((2, 2)), {"batch_size": 0}),
    ],
)
def test_wrong_calls(text, starts, options):
    with pytest.raises(ValueError, match=text):
        sweep(rosenbrock, starts, **options)


def test_lanes_that_run_side_by_side_keep_their_order(rng):
    centres = rng.normal(size=(601, 2))
    for _ in range(2):  # The first call also compiles.
        lanes = sweep(lambda x, c: jnp.sum(jnp.cosh(x - c)), np.zeros((1, 2)), centres, args_axes=0, batch_size=400)
        assert lanes.x.dtype == np.float64
        np.testing.assert_allclose(lanes.x, centres, atol=1e-7)
