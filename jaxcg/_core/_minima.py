"""The distinct minima among the end points of many lanes."""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np

from jaxcg._core import _checks, _names, _numerics
from jaxcg._core._table import table

# The default tolerances for x and for fun. Runs end about a third of the first from a quartic's minimiser.
_DOUBLE, _SINGLE = (1e-3, 1e-9), (1e-2, 2e-6)
# Lanes enough to judge spreads by.
_SAMPLE = 20_000
_MOST_ROWS, _MOST_COLUMNS = 20, 6


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Minima:
    """Distinct minima, lowest first. `x` and `fun` are those of the lowest lane that reached each."""

    x: Any
    fun: np.ndarray
    count: np.ndarray
    label: np.ndarray  # For each lane, the index of its minimum, or -1 if it failed.
    _variables: Any  # `x` without what was held fixed.

    def __len__(self) -> int:
        return len(self.fun)

    def __repr__(self) -> str:
        lanes, found = self.label.size, self.count.sum()
        title = f"{len(self)} minim{'um' if len(self) == 1 else 'a'} from {lanes:,} lanes"
        title += f", of which {lanes - found:,} failed" if found < lanes else ""
        if not len(self):
            return title
        names = list(itertools.islice(_names.variable_names(self._variables, leading=1), _MOST_COLUMNS + 1))
        leaves = jax.tree.leaves(self._variables)
        rows = [["", "fun", "count", "share", *names]]
        for i in range(min(len(self), _MOST_ROWS)):
            values = itertools.islice(itertools.chain.from_iterable(a[i].flat for a in leaves), len(names))
            counts = f"{self.count[i]:,}", f"{self.count[i] / lanes:.1%}"
            rows.append([str(i), f"{self.fun[i]:.7g}", *counts, *(f"{value:.6g}" for value in values)])
        if len(names) > _MOST_COLUMNS:
            rows = [[*row[:-1], "..."] for row in rows]
        more = f"\n... and {len(self) - _MOST_ROWS:,} more" if len(self) > _MOST_ROWS else ""
        return f"{title}\n{table(rows, '>' * len(rows[0]))}{more}"


def _rows(tree: Any, lanes: tuple[np.ndarray, ...]) -> np.ndarray:
    """A row of real numbers for each of these lanes."""
    arrays = [np.asarray(leaf)[lanes] for leaf in jax.tree.leaves(tree)]
    parts = [part for a in arrays for part in ((a.real, a.imag) if a.dtype.kind == "c" else (a,))]
    return np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1, dtype=float)


def _slopes(result: Any, lanes: tuple[np.ndarray, ...]) -> np.ndarray:
    """What is left of the gradient, where no bound explains it."""
    g = _rows(jax.tree.map(np.conj, result.jac), lanes)
    return g if result.active is None else np.where(_rows(result.active, lanes) == 0, g, 0)


def _scales(x: np.ndarray, g: np.ndarray, starts: np.ndarray | None, tol: float) -> np.ndarray:
    """A length for each variable, in its own units. The end points alone give none when they all lie near 0."""
    if starts is None:
        spread, scales = np.zeros(x.shape[1]), np.abs(x).max(0)
        if scales.max() < tol and np.all(np.sum(x * g, 1) >= 0):
            return spread + 1  # All of them lie on the sides of one bowl around the origin.
    else:
        spread = 2 * np.subtract(*np.quantile(starts, [0.75, 0.25], axis=0))
        travel = np.abs(x - starts)
        scales = np.where(spread > 0, np.maximum(spread, np.median(travel, 0)), travel.max(0))
    # A variable that began at its minimiser has moved by noise alone. Slopes convert the others' lengths to its units.
    slopes = np.abs(g).max(0)
    borrowed = 0.01 * np.max(slopes * scales) / np.where(slopes > 0, slopes, np.inf)
    is_noise = (spread == 0) & (scales < 100 * tol * borrowed)
    return np.where(is_noise, np.maximum(scales, borrowed), scales)


def _cells(points: np.ndarray, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """The first point in each cell of a grid with this many to the unit, and each point's cell."""
    codes = np.zeros(len(points), np.uint64)
    for column in points.T:
        place = np.floor(parts * column + 0.382).view(np.uint64)  # No round number lies on an edge.
        codes = (codes ^ (codes >> 29)) * np.uint64(0x9E3779B97F4A7C15) + place
        codes ^= codes >> 32
    return np.unique(codes, return_index=True, return_inverse=True)[1:]


def _leaders(points: np.ndarray) -> np.ndarray:
    """For each point, the first that lies within about 1 of it on every axis and follows no other."""
    from scipy.spatial import KDTree

    first, cell = _cells(points, 8)  # Nearly all the points of a minimum share a cell, and one stands for them.
    tree, leader, count = KDTree(points[first], balanced_tree=False), np.full(len(first), -1), 0
    for i in np.argsort(first).tolist():
        if leader[i] < 0:
            near = np.array(tree.query_ball_point(tree.data[i], 1, p=np.inf))
            leader[near[leader[near] < 0]] = first[i]
            if (count := count + 1) == 1000:
                # Among this many minima most may have one point each, and those can be found all at once.
                rest = np.flatnonzero(leader < 0)
                alone = rest[tree.query(tree.data[rest], [2], p=np.inf, distance_upper_bound=1.001)[0][:, 0] > 1]
                leader[alone] = first[alone]
    return leader[cell]


def _groups(result: Any, x: np.ndarray, lanes: Any, by_value: bool, tol: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each minimum, and each row's minimum. The rows of `x` are in order of value."""
    eps = max(float(np.finfo(a.dtype).eps) for a in (result.fun, *jax.tree.leaves(result.jac)))
    x_tol, fun_tol = _DOUBLE if _numerics.is_double(eps) else _SINGLE
    given = None if by_value else tol
    sample = np.random.default_rng(0).permutation(len(x))[:_SAMPLE]
    g, starts = _slopes(result, lanes(sample)), result._starts and _rows(result._starts, lanes(sample))
    radius = (x_tol if given is None else given) * _scales(x[sample], g, starts, x_tol)
    radius = np.maximum(radius, 8 * eps * np.median(np.abs(x[sample]), 0))
    # A variable with no scale is the same in all but a few lanes.
    points = x / np.where(radius > 0, radius, np.maximum(eps * np.abs(x).max(0), np.finfo(float).tiny))
    if given is not None:
        return np.unique(_leaders(points), return_inverse=True)

    # A lane lies above its minimum by at most its slope times its distance, and the rounding of the loss.
    values, (first, cell) = np.asarray(result.fun, float)[lanes(slice(None))], _cells(points, 1000)
    noise = np.quantile(values - values[first][cell], 0.99) + 1e-30 * np.abs(values).max() + np.finfo(float).tiny
    slack = 4 * (np.abs(_slopes(result, lanes(slice(None)))) @ radius + noise)
    # Points that are near but differ in value are distinct: on this scale the values of a minimum lie within 1.
    heights = np.arcsinh(values[first][cell] / slack.max() * fun_tol) / fun_tol
    heads, group = np.unique(_leaders(np.column_stack([points, heights])), return_inverse=True)
    if not by_value:
        return heads, group
    relative = (fun_tol if tol is None else tol) * np.abs(values[heads])
    is_new = np.r_[True, np.diff(values[heads]) > (relative + np.maximum(slack[heads], np.median(slack)))[1:]]
    return heads[is_new], (np.cumsum(is_new) - 1)[group]


def find_minima(result: Any, by: str, tol: float | None) -> Minima:
    by_value = _checks.lookup("by", by, {"x": False, "fun": True})
    tol = None if tol is None else _checks.real("tol", tol, closed=True)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result)):
        raise TypeError("the number of minima depends on values: return the result from jit, then call minima()")
    shape = np.shape(result.fun)
    if not shape:
        raise ValueError("minima() compares the lanes of a sweep, and this is a single solve, whose minimum is x")
    variables = jax.tree.map(lambda x, g: None if g is None else np.asarray(x), result.x, result.jac)
    order, fun = np.flatnonzero(result.success), np.ravel(result.fun)
    order = order[np.argsort(fun[order], kind="stable")]
    lanes = lambda chosen: np.unravel_index(order[chosen], shape)
    heads = group = np.zeros(0, int)
    if len(order):
        heads, group = _groups(result, _rows(variables, lanes(slice(None))), lanes, by_value, tol)
    label = np.full(fun.size, -1)
    label[order] = group
    # JAX will not index lanes that are explicitly sharded, and NumPy cannot hold random keys.
    on_host = lambda a: a if jax.dtypes.issubdtype(a.dtype, jax.dtypes.prng_key) else np.asarray(a)
    pick = lambda tree: jax.tree.map(lambda a: on_host(a)[lanes(heads)] if _checks.is_array(a) else a, tree)
    return Minima(pick(result.x), fun[order[heads]], np.bincount(group), label.reshape(shape), pick(variables))
