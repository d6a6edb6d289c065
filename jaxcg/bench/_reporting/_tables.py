"""The tables that CG papers print."""

import functools
import itertools
import math
import operator
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcg.bench._reporting import _costs

_HEADINGS = {"nit": "NOI", "nfev": "NOF", "njev": "NOG", "time": "CPU (s)", "psnr": "PSNR"}
_BRIEF = 0.1  # Seconds; tables of shorter runs give milliseconds.


def _baseline(costs: pd.DataFrame, baseline: str | None) -> str:
    if baseline is not None and baseline not in costs:
        raise ValueError(f"baseline {baseline!r} is not among the methods: {', '.join(map(str, costs))}")
    return costs.columns[0] if baseline is None else baseline


def _percent(value: float) -> str:
    return f"{value:.1f}" if np.isfinite(value) else "-"


def _standard(table: pd.DataFrame, metrics: list[str]) -> list[pd.DataFrame]:
    """Which runs succeeded, then each metric's costs, without the perturbed starts. Named starts are all standard."""
    found = [_costs.wide(table, metric) if metric == "psnr" else _costs.costs(table, metric) for metric in metrics]
    found.insert(0, _costs.solved(table, functools.reduce(operator.and_, (costs.notna() for costs in found))))
    if "start" in table and pd.api.types.is_numeric_dtype(table["start"]):
        return [costs.xs(table["start"].min(), level="start") for costs in found]
    return found


def _with_footer(
    index: pd.Index, body: list[list[str]], footer: dict[str, list[str]], columns: pd.Index
) -> pd.DataFrame:
    names = index.to_frame().astype(object).where(lambda frame: frame.notna(), "")
    blanks = ("",) * (names.shape[1] - 1)
    rows = [*names.itertuples(index=False, name=None), *((label, *blanks) for label in footer)]
    result = pd.DataFrame([*body, *footer.values()], pd.MultiIndex.from_tuples(rows, names=list(names)), columns)
    result.attrs["footer"] = len(footer)
    return result


def counts_table(table: pd.DataFrame, baseline: str | None = None) -> pd.DataFrame:
    """NOI/NOF (iterations/evaluations) from the standard starts, with F for a failure.

    The last rows give the problems solved, the totals over the problems that every method solves, and those totals
    as percentages of the `baseline` method's (by default the first).
    """
    metrics = [metric for metric in ("nit", "nfev") if metric in table] or ["nfev"]
    successes, *counts = _standard(table, metrics)
    baseline = _baseline(counts[0], baseline)
    solved = successes.to_numpy()
    common = solved.all(axis=1)
    totals = [count[common].sum(skipna=False) for count in counts]

    joined = lambda *values: "/".join(_spell(value, "nit") for value in values)
    body = np.where(solved, np.vectorize(joined, otypes=[str])(*counts), "F").tolist()
    footer = {
        f"Solved of {len(common)}": [str(number) for number in solved.sum(axis=0)],
        f"Total of the {common.sum()} all solve": [
            joined(*t) if common.any() else "-" for t in zip(*totals, strict=True)
        ],
    }
    for metric, total in zip(metrics, totals, strict=True):
        footer[f"{_HEADINGS[metric]} %"] = [_percent(share) for share in 100 * total / total[baseline]]
    return _with_footer(counts[0].index, body, footer, counts[0].columns)


def _spell(value: float, metric: str) -> str:
    if np.isnan(value):
        return "-"
    if metric == "psnr":
        return f"{value:.2f}"
    if metric != "time":
        return f"{value:.12g}"
    # Three digits are as many as a time can claim.
    return f"{value:.{max(0, 2 - math.floor(math.log10(value))) if value else 0}f}"


def results_table(table: pd.DataFrame, metrics: list[str], baseline: str | None = None) -> pd.DataFrame:
    """As `counts_table`, with a column for each method and metric, and with the best of each row marked."""
    successes, *costs = _standard(table, metrics)
    methods, baseline = costs[0].columns, _baseline(costs[0], baseline)
    solved = successes.to_numpy()
    headings, columns, best = [], [], []
    for k, (metric, cost) in enumerate(zip(metrics, costs, strict=True)):
        brief = metric == "time" and cost.notna().any(axis=None) and np.nanmedian(cost) < _BRIEF
        headings.append("CPU (ms)" if brief else _HEADINGS[metric])
        values = cost * (1000 if brief else 1)
        total = values[solved.all(axis=1)].sum(skipna=False, min_count=1)
        total *= np.nan if metric == "psnr" else 1  # Decibels do not add up, and more of them is better.
        texts = pd.DataFrame([*values.to_numpy(), total.to_numpy()]).map(_spell, metric=metric).to_numpy()
        # What prints alike is a tie.
        shown = np.where(texts == "-", "nan", texts).astype(float) * (-1 if metric == "psnr" else 1)
        shown[np.isnan(shown)] = np.inf
        for i, j in np.argwhere(np.isfinite(shown) & (shown == shown.min(axis=1, keepdims=True)) & (len(methods) > 1)):
            best.append((int(i + (i == len(cost))), int(j * len(metrics) + k)))
        counted = [str(count) * (k == 0) for count in solved.sum(axis=0)]
        shares = [_percent(share) for share in 100 * total / total[baseline]]
        sums = [[""] * len(methods)] * 2 if metric == "psnr" else [texts[-1], shares]
        columns.append([*np.where(solved, texts[:-1], "F"), counted, *sums])
    *body, counted, totals, shares = np.stack(columns, axis=-1).reshape(len(solved) + 3, -1).tolist()
    footer = {f"Solved of {len(solved)}": counted, f"Total of {solved.all(axis=1).sum()}": totals, "Percentage": shares}
    result = _with_footer(costs[0].index, body, footer, pd.MultiIndex.from_product([list(methods), headings]))
    result.attrs["best"] = frozenset(best)
    return result


def wins_table(table: pd.DataFrame, metrics: str | Sequence[str] = "nfev", *, tolerance: float = 1e-3) -> pd.DataFrame:
    """Compare each pair of methods problem by problem, by the rule of Abbo and Hameed (2020).

    A is better than B where both succeed, their final values differ by less than `tolerance`, and A costs less. The
    other problems are counted too, so every row adds up to all of them. Without a column `fun`, minima are not
    compared.
    """
    if not tolerance > 0:
        raise ValueError(f"tolerance must be positive, not {tolerance!r}")
    rows = {}
    for metric in [metrics] if isinstance(metrics, str) else metrics:
        costs = _costs.costs(table, metric)
        solved = _costs.solved(table, costs.notna())
        values = _costs.wide(table, "fun") if "fun" in table else costs * 0
        if costs.shape[1] < 2:
            raise ValueError("a table of wins needs at least two methods")
        for a, b in itertools.combinations(costs, 2):
            has_a, has_b = solved[a], solved[b]
            apart = has_a & has_b & ((values[a] - values[b]).abs() >= tolerance)
            rows[_costs.metric_in(table, metric), a, b] = {
                "A better": ((costs[a] < costs[b]) & ~apart).sum(),
                "B better": ((costs[a] > costs[b]) & ~apart).sum(),
                "equal": ((costs[a] == costs[b]) & ~apart).sum(),
                "other minimum": apart.sum(),
                "only A solves": (has_a & ~has_b).sum(),
                "only B solves": (has_b & ~has_a).sum(),
                "neither": (~has_a & ~has_b).sum(),
                "not measured": (has_a & has_b & ~apart & (costs[a] + costs[b]).isna()).sum(),
            }
    wins = pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(list(rows), names=["metric", "A", "B"]))
    return wins.drop(columns=[name for name in ("not measured",) if name in wins and not wins[name].any()])


def spread_table(table: pd.DataFrame, metric: str = "nfev", baseline: str | None = None) -> pd.DataFrame:
    """How much of a gain survives a change of start, for a table from `compare(..., repeats=...)`.

    At each start, a method's total cost over the problems that every method solves from there is taken as a
    percentage of the `baseline` method's (by default the first). The columns give that for the standard start, its
    least, median and greatest over the perturbed starts, and the failures from all starts.
    """
    costs = _costs.costs(table, metric)
    if "start" not in table or table["start"].nunique() < 2:
        raise ValueError("the table has no perturbed starts; run compare with repeats")
    totals = costs.dropna().groupby(level="start").sum().reindex(sorted(table["start"].unique()))
    shares = 100 * totals.div(totals[_baseline(costs, baseline)], axis=0)
    standard, others = shares.iloc[0], shares.iloc[1:]
    spread = {"standard %": standard, "least %": others.min(), "median %": others.median(), "greatest %": others.max()}
    return pd.DataFrame(spread).round(1).assign(failures=costs.isna().sum())
