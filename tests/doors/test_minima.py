"""`Result.minima`. One compiled sweep for each precision serves every landscape."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

LANES = 120
HIMMELBLAU = np.array([[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]])


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


# The loss, how far the starts reach, and the numbers of minima by x and by value.
LANDSCAPES = {
    "four equal": (himmelblau, [6, 6], 4, 1),
    "all end near 0": (lambda x: x[0] ** 2 + 10 * x[1] ** 2 + x[0] ** 4, [3, 3], 1, 1),
    "a flat bottom": (lambda x: x[0] ** 4 + (x[0] + x[1]) ** 4, [3, 3], 1, 1),
    "a value of 0 by cancellation": (lambda x: jnp.sum(1 - jnp.cos(x)), [1, 1], 1, 1),
    "starts far wider than the minima": (lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 4 + x[1] ** 2, [1000, 1000], 2, 2),
    "a variable that starts at its minimiser": (lambda x: (x[0] ** 2 - 1 + x[1] / 9) ** 2 + x[1] ** 2, [3, 0], 2, 1),
    "starts that are nearly equal": (lambda x: himmelblau(x + np.float32([3.1, 2.1])), [1e-6, 1e-6], 1, 1),
}


def loss(x, which, units, weight):
    return weight * jax.lax.switch(which, [entry[0] for entry in LANDSCAPES.values()], x / units)


@functools.cache
def swept(name, dtype=np.float64, units=(1.0, 1.0), weight=1.0):
    starts = np.random.default_rng(0).uniform(-1, 1, (LANES, 2)) * LANDSCAPES[name][1] * units
    starts[7] = np.nan
    args = np.array(list(LANDSCAPES).index(name), np.int32), np.array(units, dtype), np.array(weight, dtype)
    return jaxcg.sweep(loss, starts.astype(dtype), args)


def made(x, fun, starts):
    """A sweep's result, with the gradient of a unit bowl around the nearest whole numbers."""
    counts = [np.zeros(len(fun), int)] * 4
    return jaxcg.Result(x, fun, jax.tree.map(lambda a: a - a.round(), x), *counts, fun == fun, _starts=starts)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", LANDSCAPES)
def test_the_number_of_minima_in_any_units(name, dtype):
    for units, weight in ((1.0, 1.0), 1.0), ((1e-5, 1e4), 1e-4):
        result = swept(name, dtype, units, weight)
        assert (len(result.minima()), len(result.minima(by="fun"))) == LANDSCAPES[name][2:]


def test_each_lane_is_labelled_with_the_minimum_that_it_reached():
    result = swept("four equal")
    minima, ok = result.minima(), np.asarray(result.success)
    np.testing.assert_allclose(minima.x[np.argsort(minima.x[:, 0])], HIMMELBLAU, atol=1e-5)
    np.testing.assert_allclose(minima.x[minima.label[ok]], result.x[ok], atol=1e-5)
    assert np.flatnonzero(minima.label == -1).tolist() == [7]
    assert minima.count.tolist() == np.bincount(minima.label[ok]).tolist()
    assert minima.fun[0] == result.best().fun and np.all(np.diff(minima.fun) >= 0)
    title, heading, *rows = str(minima).splitlines()
    assert title == f"4 minima from {LANES} lanes, of which 1 failed"
    assert heading.split() == ["fun", "count", "share", "x[0]", "x[1]"]
    assert [int(row.split()[2]) for row in rows] == minima.count.tolist()


def test_the_tolerance_decides():
    result = swept("starts far wider than the minima")
    assert [len(result.minima(tol=tol)) for tol in (1e-5, 0.1)] == [2, 1]
    assert [len(result.minima("fun", tol=tol)) for tol in (0.1, 10)] == [2, 1]


def test_a_result_of_vmap_has_no_starts_and_may_have_several_axes():
    result = dataclasses.replace(jax.device_get(swept("four equal")), _starts=None)
    minima = jax.tree.map(lambda a: a.reshape(4, -1, *a.shape[1:]), result).minima()
    assert np.array_equal(minima.label, swept("four equal").minima().label.reshape(4, -1))


def test_a_pytree_keeps_its_structure_and_what_is_fixed():
    starts = np.linspace(-2, 2, 6)
    result = made({"a": np.sign(starts), "z": 1j * np.sign(starts)[:, None]}, -np.sign(starts), [starts, starts + 0j])
    result = dataclasses.replace(result, x=result.x | {"n": np.arange(6)}, jac=result.jac | {"n": None})
    minima = result.minima()
    assert jax.tree.map(np.ndarray.tolist, minima.x) == {"a": [1, -1], "n": [3, 0], "z": [[1j], [-1j]]}
    assert str(minima).splitlines()[1].split()[3:] == ["a", "z[0]"]


def test_many_lanes_and_many_minima(rng):
    """Comparing all pairs would take hours."""
    starts = rng.uniform(-40, 40, (300_000, 3))
    exact = starts.round()
    minima = made(exact + 1e-7 * rng.normal(size=starts.shape), np.abs(exact).sum(1), [starts]).minima()
    assert len(minima) == len(np.unique(exact @ [1, 100, 10_000]))
    assert np.array_equal(minima.x.round()[minima.label], exact)
    assert len(str(minima).splitlines()) < 30


def test_no_lane_succeeded():
    minima = made(np.zeros((3, 2)), np.full(3, np.nan), [np.zeros((3, 2))]).minima()
    assert minima.x.shape == (0, 2) and minima.count.size == 0 and minima.label.tolist() == [-1] * 3
    assert str(minima) == "0 minima from 3 lanes, of which 3 failed"


def test_refusals():
    result = swept("four equal")
    with pytest.raises(ValueError, match="single solve"):
        result.best().minima()
    with pytest.raises(ValueError, match="unknown by 'value'"):
        result.minima("value")
    with pytest.raises(ValueError, match="tol"):
        result.minima(tol=-1)
    with pytest.raises(TypeError, match="jit"):
        jax.jit(lambda result: result.minima())(result)
