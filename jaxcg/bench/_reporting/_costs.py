"""From one row a run to one row a problem and one column a method, which is what profiles and tables work on."""

import numpy as np
import pandas as pd

from jaxcg.bench._study import _cautions

METRICS = {
    "nit": "iterations",
    "nfev": "function evaluations",
    "njev": "gradient evaluations",
    "time": "time",
}
_SYNONYMS = {"noi": "nit", "nof": "nfev", "nog": "njev", "cpu": "time"}
_MOST_METHODS, _MOST_CELLS = 100, 5_000_000


def keys(table: pd.DataFrame) -> list[str]:
    """The columns that tell one problem from another."""
    return [column for column in ("problem", "n", "start") if column in table]


def metric_in(table: pd.DataFrame, metric: str) -> str:
    name = str(metric).strip().lower()
    name = _SYNONYMS.get(name, name)
    if name not in METRICS:
        raise ValueError(f"unknown metric {metric!r}; choose from: {', '.join(METRICS)}")
    if name not in table:
        present = ", ".join(column for column in METRICS if column in table) or "none"
        raise ValueError(f"the table has no column for the metric {metric!r}; it has: {present}")
    return name


def wide(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """The column's values for successful runs and NaN for the rest, in the table's own order."""
    if not isinstance(table, pd.DataFrame) or not {"problem", "method"} <= set(table):
        raise TypeError("table must be a DataFrame with the columns problem and method, from compare or read_table")
    if table.empty:
        raise ValueError("the table has no runs")
    ids = keys(table)
    repeated = table[table.duplicated([*ids, "method"])]
    if len(repeated):
        method, problem = repeated.iloc[0][["method", "problem"]]
        raise ValueError(f"the table has more than one run of {method!r} on {problem!r}")
    rows = table.groupby(ids, sort=False, dropna=False).ngroup().to_numpy()
    columns, methods = pd.factorize(table["method"], use_na_sentinel=False)
    index = pd.MultiIndex.from_frame(table[ids].drop_duplicates())
    if len(methods) > _MOST_METHODS or len(index) * len(methods) > _MOST_CELLS:
        raise ValueError(f"{len(methods):,} methods on {len(index):,} problems are too many to compare at once")

    values = table[column].to_numpy(float, na_value=np.nan)
    if "success" in table:
        values = np.where(table["success"].to_numpy(bool, na_value=False), values, np.nan)
    grid = np.full((len(index), len(methods)), np.nan)
    grid[rows, columns] = np.where(np.isfinite(values), values, np.nan)
    if grid.size > len(table):
        run = np.zeros(grid.shape, bool)
        run[rows, columns] = True
        row, absent = np.argwhere(~run)[0]
        _cautions.warn(
            f"{grid.size - len(table)} of {grid.size} runs are missing and count as failures; the first is "
            f"{methods[absent]!r} on {index[row][0]!r}"
        )
    return pd.DataFrame(grid, index, pd.Index(list(methods), name="method"))


def costs(table: pd.DataFrame, metric: str) -> pd.DataFrame:
    found = wide(table, metric_in(table, metric) if isinstance(table, pd.DataFrame) else metric)
    if (found < 0).any(axis=None):
        raise ValueError(f"the table has a negative {metric}")
    return found


def solved(table: pd.DataFrame, otherwise: pd.DataFrame) -> pd.DataFrame:
    """Which runs succeeded, whether or not each cost was noted. A table that does not say goes by `otherwise`."""
    return wide(table.assign(one=1.0), "one").notna() if "success" in table else otherwise


def comparable(table: pd.DataFrame, metric: str) -> pd.DataFrame:
    """The costs, without the problems on which a successful run lacks one: that is no failure, and has no rank."""
    found = costs(table, metric)
    lacking = solved(table, found.notna()) & found.isna()
    if not lacking.any(axis=None):
        return found
    method, left = lacking.any().idxmax(), lacking.any(axis=1)
    what = f"{METRICS[metric_in(table, metric)]} of {method!r}"
    if left.all():
        raise ValueError(f"the table lacks the {what}, so no problem can be compared; choose another metric")
    _cautions.warn(
        f"the table lacks the {what}, so {left.sum()} of {len(left)} problems are left out of the comparison"
    )
    return found[~left]
