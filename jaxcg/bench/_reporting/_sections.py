"""The tables of a paper's numerical section, each with its name and caption."""

from typing import NamedTuple

import pandas as pd

from jaxcg.bench._reporting import _costs, _findings, _format, _latex, _profiles, _tables
from jaxcg.bench._reporting._cells import cells

_MEASURED = {
    "nit": "Iterations (NOI)",
    "nfev": "Function evaluations (NOF)",
    "njev": "Gradient evaluations (NOG)",
    "time": "CPU time",
}
_COSTS = {"nit": "iterations", "nfev": "evaluations", "njev": "gradients"}
_BOLD = ", and the best is in bold"


class Section(NamedTuple):
    name: str  # Of its file and its LaTeX label.
    title: str
    note: str
    frame: pd.DataFrame

    def written(self, style: str) -> str:
        if style == "latex":
            return _latex.captioned(cells(self.frame), f"{self.title}. {self.note}", f"tab:{self.name}")
        table = _format.format_table(self.frame, style)
        if style == "markdown":
            return f"## {self.title}\n\n{_format.escape_markdown(self.note)}\n\n{table}"
        return f"{self.title}\n{self.note.replace(_BOLD, '')}\n\n{table}"


def _whose(table: pd.DataFrame, baseline: str | None) -> str:
    return str(table["method"].iloc[0] if baseline is None else baseline)


def discards(table: pd.DataFrame) -> str:
    """A table may be pasted alone, so its caption must say this too."""
    shares = _findings.discarded_shares(table)
    return "".join(f" The direction of {method} was discarded in {share} here." for method, share in shares.items())


def summary(table: pd.DataFrame, metric: str = "nfev") -> Section:
    cost = _costs.METRICS[_costs.metric_in(table, metric)].capitalize()
    note = f"{cost} against the cheapest method on each problem; the mean is geometric.{discards(table)}"
    return Section("summary", "Summary", note, _profiles.summary(table, metric))


def overview(table: pd.DataFrame, baseline: str | None = None) -> list[Section]:
    """The tables of a study that are short enough for a terminal."""
    found = [summary(table)]
    if table["start"].any():
        whose = _whose(table, baseline)
        note = f"Total evaluations as a percentage of those of {whose}, from the standard and the perturbed starts."
        found.append(Section("spread", "Spread over starts", note, _tables.spread_table(table, baseline=baseline)))
    return found


def failures(table: pd.DataFrame) -> list[Section]:
    failed = table[~table["success"]]
    failed = failed.assign(status=failed["status"].str.replace("_", " ").str.replace("nonfinite", "non-finite"))
    reasons = failed.groupby(["method", "status", "message"], sort=False).size().to_frame("runs").sort_index()
    reasons = reasons if failed["message"].any() else reasons.droplevel("message")
    note = "Why runs ended without passing the stopping test."
    return [Section("failures", "Failures", note, reasons.reset_index(level=reasons.index.names[1:]))] * bool(
        len(failed)
    )


def wins(table: pd.DataFrame, metrics: list[str]) -> list[Section]:
    if table["method"].nunique() < 2:
        return []
    frame = _tables.wins_table(table, metrics).rename(_COSTS, level="metric").rename_axis(["cost", "A", "B"])
    note = "A method is better where both succeed and it costs less"
    known = table["fun"][table["success"]].notna() if "fun" in table else pd.Series([False])
    if not known.any():
        note, frame = f"{note}. There are no final values, so none were compared.", frame.drop(columns="other minimum")
    elif not known.all():
        note += f", unless their final values differ by 0.001 or more. {(~known).sum()} of those values are missing."
    else:
        note = "A method is better where both reach the same minimum, within 0.001, and it costs less."
    return [Section("wins", "Pairwise wins", note + discards(table), frame)]


def _legend(table: pd.DataFrame, baseline: str | None) -> str:
    return (
        f"F is a failure{_BOLD}. Totals cover the problems that every method solves, and percentages "
        f"are of the total of {_whose(table, baseline)}.{discards(table)}"
    )


def counts(table: pd.DataFrame, baseline: str | None = None) -> Section:
    note = (
        f"NOI/NOF from the standard starts; F is a failure. Percentages are of the total of {_whose(table, baseline)}."
    )
    return Section(
        "counts", "Iterations and evaluations", note + discards(table), _tables.counts_table(table, baseline)
    )


def results(table: pd.DataFrame, baseline: str | None = None) -> Section:
    """Every cost, in a group of columns for each method."""
    metrics, note = [metric for metric in _MEASURED if metric in table], _legend(table, baseline)
    if {"nfev", "njev"} <= set(metrics) and table["njev"].equals(table["nfev"]):
        metrics.remove("njev")
        note = f"NOG equals NOF in every run. {note}"
    metrics += ["psnr"] * bool("psnr" in table and table["psnr"].notna().any())
    return Section("results", "Results by problem", note, _tables.results_table(table, metrics, baseline))


def restoration(table: pd.DataFrame, baseline: str | None = None) -> list[Section]:
    if table.empty:
        return []
    note = (
        "Iterations (NOI), time and peak signal-to-noise ratio (PSNR, in dB) for each picture and level of noise; "
        f"n is the number of damaged pixels. {_legend(table, baseline)}"
    )
    frame = _tables.results_table(table, ["nit", "time", "psnr"], baseline)
    return [Section("restoration", "Restoration of pictures", note, frame)]


def by_metric(table: pd.DataFrame, baseline: str | None = None) -> list[Section]:
    """A table for each cost, with a column for each method."""
    frames = {metric: _tables.results_table(table, [metric], baseline) for metric in _MEASURED if metric in table}
    return [
        Section(metric, _MEASURED[metric], _legend(table, baseline), frame.swaplevel(axis=1))
        for metric, frame in frames.items()
    ]
