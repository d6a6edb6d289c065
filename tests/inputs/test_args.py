"""`args` arrive as they were given, and what `args_axes` names is mapped or refused."""

import collections
import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxcg import minimize, sweep

Pair = collections.namedtuple("Pair", "first second")
ROWS = np.array([[1.0, 2, 3], [11, 12, 13]])


def received(args, solve=lambda loss, args: minimize(loss, 0.0, args)):
    seen = []
    jax.eval_shape(lambda: solve(lambda x, *args: (seen.append(args), x**2)[1], args).x)
    return seen[0]


def test_a_dict_keeps_its_order():
    columns = {"slope": np.arange(4.0), "intercept": np.ones(4)}
    loss = lambda w, columns: jnp.sum((np.column_stack(list(columns.values())) @ w - (3 * np.arange(4) + 10)) ** 2)
    np.testing.assert_allclose(minimize(loss, np.zeros(2), (columns,)).x, [3, 10])


def test_containers_keep_their_kind_and_order_at_any_depth():
    inner = collections.defaultdict(list, {"z": np.ones(1), 1: "keys that do not sort"})
    plain = {"b": 1, "a": [None, "text"]}
    (pair,) = received((Pair([inner], plain),))
    assert (type(pair), list(pair.first[0]), pair.first[0]["new"]) == (Pair, ["z", 1], [])
    assert pair.second is plain
    assert not pair.first[0]["z"].flags.writeable
    assert inner["z"].flags.writeable


def test_a_mapped_dict_keeps_its_order():
    data = {"z": np.ones(2), "a": np.ones(2), "m": 5}
    solve = lambda loss, args: sweep(loss, np.zeros(2), args, args_axes={"a": 0, "m": None, "z": 0})
    (lane,) = received((data,), solve)
    assert (list(lane), lane["z"].shape, lane["m"]) == (["z", "a", "m"], (), 5)


@pytest.mark.parametrize(
    ("table", "axis", "means"),
    [
        (pd.DataFrame(ROWS), 0, [2, 12]),
        (pd.DataFrame(ROWS.T), 1, [2, 12]),
        (ROWS.tolist(), 0, [2, 12]),
        (pd.Series([2, 12], index=[1, 0]), 0, [2, 12]),
        (range(2, 13, 10), 0, [2, 12]),
    ],
)
def test_what_converts_to_an_array_is_mapped(table, axis, means):
    loss = lambda mean, y, name, square: jnp.sum(square(mean - y))
    np.testing.assert_allclose(sweep(loss, np.zeros(1), (table, "shared", jnp.square), args_axes=axis).x, means)


@dataclasses.dataclass
class NoPytree:
    rows: np.ndarray


@pytest.mark.parametrize(
    "unmappable",
    [
        NoPytree(ROWS),
        types.SimpleNamespace(rows=ROWS),
        ["one name", "for each lane"],
        {1.0, 2.0},
        iter(ROWS),
        [[1.0], [1.0, 2.0]],
        pd.Series(["a", "b"]),
        {"inside": NoPytree(ROWS)},
    ],
)
def test_what_cannot_be_mapped_is_refused_by_name(unmappable):
    with pytest.raises(TypeError, match=r"args_axes maps args\[1\]"):
        sweep(lambda x, *_: x**2, np.zeros(2), (ROWS, unmappable), args_axes=0)


@pytest.mark.parametrize(("args", "axes"), [((jnp.square,), 0), ((ROWS, "name"), (0, 0))])
def test_an_axis_that_would_map_nothing_is_refused(args, axes):
    with pytest.raises(TypeError, match="args_axes"):
        sweep(lambda x, *_: x**2, np.zeros(2), args, args_axes=axes)


def test_random_keys_serve_in_args_starts_and_aux():
    keys, draw = jax.random.split(jax.random.key(0), 5000), lambda key: jax.random.normal(key, (8,))

    def loss(p, key):
        return jnp.sum((p["mean"] - draw(key) - draw(p["own"]) - draw(p["shared"])) ** 2), key

    starts = {"mean": np.zeros(5000), "own": keys[::-1], "shared": keys[0]}
    result = sweep(loss, starts, keys, args_axes=0, has_aux=True)
    means = jax.jit(jax.vmap(lambda key: draw(key).mean()))(keys)
    np.testing.assert_allclose(result.x["mean"], means + means[::-1] + means[0], atol=1e-7)
    assert (
        (result.aux == keys).all() and (result.x["own"] == keys[::-1]).all() and (result.x["shared"] == keys[0]).all()
    )
