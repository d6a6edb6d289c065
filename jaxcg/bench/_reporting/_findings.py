"""What the rows of a study show that its tables alone would hide."""

import numpy as np
import pandas as pd

from jaxcg.bench._reporting import _costs
from jaxcg.bench._reporting._prose import counted, listed

_SMALL_SHARE, _FEW = 0.05, 5


def discarded_shares(table: pd.DataFrame) -> dict[str, str]:
    """For each method that lost more than a small share of its directions, that share in words."""
    if not {"discarded", "nit"} <= set(table):
        return {}
    found = {}
    for method, runs in table.dropna(subset=["discarded", "nit"]).groupby("method", sort=False):
        lost, made = runs["discarded"].astype(float), runs["nit"].astype(float)
        # One long run must not hide what happened in the others.
        worst = (2 * lost > made) & (lost >= _FEW)
        if lost.sum() > _SMALL_SHARE * made.sum():
            found[str(method)] = f"{lost.sum() / made.sum():.0%} of its iterations"
        elif worst.any():
            share = lost[worst].sum() / made[worst].sum()
            found[str(method)] = f"{share:.0%} of the iterations of {counted(worst.sum(), 'run')}"
    return found


def discards(table: pd.DataFrame) -> list[str]:
    return [
        f"The direction of {method} was discarded in {share}, being uphill or not finite. Steepest descent took its "
        "place, so the results are not those of the method alone."
        for method, share in discarded_shares(table).items()
    ]


def _twins(table: pd.DataFrame) -> list[str]:
    counts = [count for count in ("nit", "nfev", "njev") if count in table]
    solved = table[table["success"]]
    # Every method makes the same first step.
    if "nit" not in table or not solved["nit"].gt(1).any():
        return []
    runs = table.assign(run=table.groupby(_costs.keys(table), dropna=False).ngroup()).sort_values("run", kind="stable")
    groups: dict[bytes, list[tuple[np.ndarray, list[str]]]] = {}
    for method, own in runs.groupby("method", sort=False):
        values = own["fun"].to_numpy(float) if "fun" in own else np.zeros(1)
        alike = groups.setdefault(own[["run", "success", *counts]].to_numpy(float, na_value=-1).tobytes(), [])
        names = next((names for others, names in alike if np.allclose(values, others, 1e-10, 1e-8, True)), None)
        if names is not None:
            names.append(str(method))
        elif own["success"].any():
            alike.append((values, [str(method)]))
    return [
        f"{listed(names)} made identical runs, with the same counts on every problem, so nothing tells them apart."
        for alike in groups.values()
        for _, names in alike
        if names[1:]
    ]


def errors(table: pd.DataFrame) -> list[str]:
    raised = table[table["status"] == "error"]
    return [
        f"{len(raised)} of {len(table)} runs raised an error; the first was {method} on {problem}: {message}"
        for method, problem, message in raised[["method", "problem", "message"]][:1].itertuples(index=False)
    ]


def of(table: pd.DataFrame) -> list[str]:
    return [*discards(table), *_twins(table)]
