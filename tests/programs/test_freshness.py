"""A call means what the loss would compute now, and equal programs are compiled once."""

import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from compilations import compilations
from losses import ROSENBROCK_START, rosenbrock, with_gradient

import jaxcg
from jaxcg import minimize
from jaxcg._programs import _cache

DOORS = {
    "minimize": lambda loss, args: minimize(loss, 0.0, args).x,
    "sweep": lambda loss, args: jaxcg.sweep(loss, np.zeros(2), args).x[1],
    "solver": lambda loss, args: (s := jaxcg.Solver(loss)).result(s.run(s.init(0.0, *args), *args)).x,
    "vmap": lambda loss, args: jax.vmap(lambda x0: minimize(loss, x0, args).x)(np.zeros(2))[1],
}


def ridge(x, weight):
    """Least at 1 / (1 + weight)."""
    return (x - 1) ** 2 + weight * x**2


def holders():
    """Each is a loss, its args, and a way to set its weight."""

    class Config:
        weight = 1.0

        def __call__(self, x):
            return ridge(x, self.weight)

    entries, box, array = {"weight": 1.0}, types.SimpleNamespace(weight=1.0), np.ones(1)
    frame = pd.DataFrame({"weight": [1.0]})
    yield Config(), (), lambda weight: setattr(Config, "weight", weight)
    yield lambda x: ridge(x, entries["weight"]), (), lambda weight: entries.update(weight=weight)
    yield lambda x, box: ridge(x, box.weight), (box,), lambda weight: setattr(box, "weight", weight)
    yield lambda x, array: ridge(x, array[0]), (array,), array.fill
    yield lambda x, frame: ridge(x, frame["weight"].item()), (frame,), lambda weight: frame.update({"weight": [weight]})


@pytest.mark.parametrize("door", DOORS)
def test_a_change_in_place_is_seen(door):
    for loss, args, set_weight in holders():
        assert DOORS[door](loss, args) == pytest.approx(1 / 2)
        set_weight(3.0)
        assert DOORS[door](loss, args) == pytest.approx(1 / 4)


def test_args_arrive_as_python_has_them():
    def loss(x, k, n, big, mask):
        return jnp.sum((x - jnp.arange(n) * 1e3 * 10**-k - big % 7 - np.flatnonzero(mask).sum()) ** 2)

    result = minimize(loss, np.zeros(3), (3, np.int64(3), 10**30, np.array([False, True, True])))
    np.testing.assert_allclose(result.x, np.arange(3) + 10**30 % 7 + 3)


def test_a_loss_that_needs_jax_arrays_gets_them_and_changes_none_of_the_users():
    def loss(x, data, weight):
        data -= 1
        return jnp.sum((x - data.at[0].set(5)) ** 2) * weight.astype(x.dtype)

    data = np.array([0.0, 3, 4])
    np.testing.assert_allclose(minimize(loss, np.zeros(3), (data, 2.0)).x, [5, 2, 3])
    assert data.tolist() == [0, 3, 4]


def test_a_hand_written_gradient_is_read_afresh():
    settings = {}
    loss = with_gradient(lambda x: (x - 1) ** 2, lambda x: settings["sign"] * 2 * (x - 1))
    for sign in (1.0, -1.0, 1.0):
        settings["sign"] = sign
        assert minimize(loss, 0.0).success == (sign > 0)


def test_formulas_and_preconditioners_are_read_afresh_without_compiling():
    settings = {}
    options = {
        "method": jaxcg.methods.from_beta(lambda p: settings["beta"] * (p.g @ p.y) / (p.d @ p.y)),
        "restart": jaxcg.restarts.from_test(lambda p: p.k >= settings["period"]),
        "preconditioner": lambda v: v * jnp.stack([1.0, settings["scale"]]),
    }

    def ends_at(**changes):
        settings.update({"beta": 1.0, "period": 50, "scale": 1.0} | changes)
        return minimize(rosenbrock, ROSENBROCK_START, maxiter=4, **options).fun

    first = ends_at()
    with compilations() as compiled:
        others = [ends_at(beta=0.5), ends_at(period=1), ends_at(scale=4.0), ends_at()]
    assert compiled == []
    assert [value == first for value in others] == [False, False, False, True]


def test_closures_share_a_program_and_their_data_is_not_kept():
    def closure(data, rate):
        fade = lambda total, row: (rate * total + row, None)
        target = jax.jit(lambda x: x - data)
        return lambda x: jnp.sum(target(x) ** 2) + (jax.lax.scan(fade, x[0], x[1:])[0] * 0 + rate) * jnp.sum(x**2)

    references = []
    for i, rate in enumerate((1.0, 3.0, 4.0)):
        data = jnp.full(3, i + 1.0)
        references.append(weakref.ref(data))
        with compilations() as compiled:
            result = minimize(closure(data, rate), np.zeros(3))
        assert bool(compiled) == (i == 0)
        np.testing.assert_allclose(result.x, (i + 1) / (1 + rate))
    del data
    gc.collect()
    assert [reference() for reference in references] == [None] * 3


def test_a_loop_under_the_losses_own_vmap_stops_lane_by_lane():
    def loss(x, factor):
        repeat = lambda x, n: jax.lax.while_loop(lambda c: c[0] < n, lambda c: (c[0] + 1, factor * c[1]), (0, x))[1]
        return jnp.sum((jax.vmap(repeat)(x, jnp.arange(3)) - 1) ** 2)

    for factor in (2.0, 5.0):
        result = minimize(loss, np.zeros((3, 2)), args=(factor,))
        np.testing.assert_allclose(result.x, np.outer(factor ** -np.arange(3.0), [1, 1]), rtol=1e-6)


def test_a_new_costly_loss_compiles_only_itself(rng):
    features = rng.normal(size=(20_000, 10))
    minimize(lambda w: jnp.mean((features @ w - 1) ** 2), np.zeros(10), gtol=1e-6)
    with compilations() as compiled:
        result = minimize(lambda w: jnp.mean(jnp.cosh(features @ w - 1)), np.zeros(10), gtol=1e-6)
    assert (len(compiled), bool(result.success)) == (1, True)


def test_the_cache_drops_what_was_used_longest_ago(monkeypatch):
    monkeypatch.setattr(_cache, "_entries", type(_cache._entries)())
    built = []
    for key in (*range(10), 0, "one more", 0, 1):
        _cache.lookup(key, lambda key=key: built.append(key) or object(), _cache._BUDGET / 10)
    assert built[10:] == ["one more", 1]
    assert len(_cache._entries) == 10


def test_an_integer_among_scalars_draws_a_warning(recwarn):
    loss = lambda p: (p["mean"] - 1) ** 2 + (p["sd"] - 2) ** 2
    with pytest.warns(UserWarning, match=r"x0\['sd'\]"):
        assert minimize(loss, {"mean": np.float64(0), "sd": 1}).x["sd"] == 1
    minimize(loss, {"mean": np.float64(0), "sd": np.int64(1)})
    assert not recwarn


def test_a_callback_in_the_loss_is_compiled_once_and_never_confused_with_another():
    def logged(log):
        return lambda x: (jax.debug.callback(lambda x: log.append(x), x), (x - 1) ** 2)[1]

    first, second = [], []
    loss = logged(first)
    minimize(loss, 0.0)
    with compilations() as compiled:
        nfev = minimize(loss, 0.0).nfev
    minimize(logged(second), 0.0)
    jax.effects_barrier()
    assert (compiled, len(first), len(second)) == ([], 2 * nfev, nfev)
