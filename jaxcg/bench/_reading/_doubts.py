"""Failures that a table writes as numbers: the limit that was hit, a row of zeros, a gradient that is still large."""

import operator
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pandas as pd

from jaxcg.bench._reading import _headings, _numbers
from jaxcg.bench._reading._headings import COSTS

_RELATIONS = {">=": operator.ge, "<=": operator.le, "=": operator.eq, ">": operator.gt, "<": operator.lt}
# A round count from the first of these on may be a limit, and from the second on it is taken for one if it recurs.
_LEAST_LIMIT, _USUAL_LIMIT = 99, 499
_ABSURD = 1e8 - 1  # A cost that stands for infinity.
_LOOSEST = 1e-3  # Of the tolerances that papers put on the gradient.
# What `_values.table` adds for this module: the file states the outcome; a count has a footnote's mark; f or g is NaN.
EVIDENCE = ["stated", "marked", "broken"]


class Rule(NamedTuple):
    column: str | None  # None for any cost.
    relation: Callable[[Any, float], Any]
    value: float


class Failures(NamedTuple):
    """The option `failure`."""

    marks: tuple[str, ...]
    rules: tuple[Rule, ...]
    guess: bool

    @classmethod
    def of(cls, items: tuple[str, ...]) -> "Failures":
        marks, rules = [], []
        for item in (item for item in items if item.lower() != "none"):
            match = re.fullmatch(r"(?:([^<>=]*?)\s*(>=|<=|=|>|<))?\s*([^<>=]+)", item)
            value = _numbers.parse(match[3], ".") if match else None
            if not match or value is None:
                marks.append(item)
                continue
            measures = _headings.measures(match[1], True) if match[1] else ()
            if match[1] and (len(measures) != 1 or measures[0].name not in (*COSTS, "fun", "grad_norm")):
                raise ValueError(f"failure takes a mark, a number or a test such as NOI=2000 or g>1e-5, not {item!r}")
            rules.append(Rule(measures[0].name if measures else None, _RELATIONS[match[2] or "="], value))
        return cls(tuple(marks), tuple(rules), len(marks) + len(rules) == len(items))

    def matches(self, column: str, value: float) -> bool:
        return any(rule.column in (None, column) and rule.relation(value, rule.value) for rule in self.rules)


class _Doubt(NamedTuple):
    runs: pd.Series
    fails: bool  # How they are read.
    evidence: str
    rule: str  # What would make them failures, if they are not.


def _spelled(column: str) -> str:
    return _headings.ABBREVIATIONS[column]


def _limits(table: pd.DataFrame, column: str, open_runs: pd.Series) -> Iterator[_Doubt]:
    """Each method may have its own."""
    values = table[column].astype(float)
    largest = values == values[open_runs].groupby(table["method"]).transform("max").reindex(table.index)
    for value in values[largest].unique():
        runs = largest & (values == value)
        recurs = runs.sum() > 1
        if column == "time":
            suspect = value >= (60 if recurs else _USUAL_LIMIT) and (value % 60 == 0 or value % 100 == 0)
        elif value % 100 in (99, 0, 1):  # Some codes count one more or less.
            suspect = value >= (_LEAST_LIMIT if recurs else _USUAL_LIMIT) and (recurs or value % 500 in (499, 0, 1))
        else:
            suspect = False
        if not suspect:
            continue
        fails = (recurs and (value >= _USUAL_LIMIT or column == "time")) or value >= _ABSURD
        if "grad_norm" in table and (others := table["grad_norm"][open_runs & ~runs]).notna().any():
            # A run that ended as close as the others did has converged, whatever it cost.
            runs &= ~(table["grad_norm"] <= min(others.max(), _LOOSEST))
            fails |= table["grad_norm"][runs].gt(_LOOSEST).all()
        found = "recurs as" if recurs else "is"
        evidence = f"{value:.12g} {found} the largest {_spelled(column)}, like a limit"
        yield _Doubt(runs, bool(fails), evidence, f"{_spelled(column)}={value:.12g}")


def _zeros(table: pd.DataFrame, column: str, open_runs: pd.Series) -> Iterator[_Doubt]:
    """Where the start is a solution, every method stops at once."""
    values = table[column].astype(float)
    problem = [table[key] for key in ("problem", "n", "start") if key in table]
    most = values.groupby(problem, dropna=False).transform("max")
    runs = open_runs & (values == 0) & (most > (0.1 if column == "time" else 1))
    if runs.any():
        first = runs.idxmax()
        same = table.groupby(problem, dropna=False).ngroup()
        rival = table["method"][values[same == same[first]].idxmax()]
        evidence = f"{table['method'][first]} has {_spelled(column)} 0 where {rival} needs {most[first]:.12g}"
        yield _Doubt(runs, column != "time", evidence, f"{_spelled(column)}=0")
    # Beside failures alone, too, a zero is no solved start.
    lost = (~table["success"]).groupby(problem, dropna=False).transform("any")
    if column != "time" and (alone := open_runs & (values == 0) & lost & ~runs).any():
        yield _Doubt(alone, True, f"{_spelled(column)} is 0 where another method fails", "")


def _doubts(table: pd.DataFrame, judged_by_gradient: bool) -> Iterator[_Doubt]:
    """Each is sought among the runs that the ones before have left as successes."""
    open_runs = lambda: table["success"] & ~table["stated"]
    costs = [cost for cost in COSTS if cost in table]
    yield _Doubt(open_runs() & table["broken"], True, "a final value or gradient is not finite", "")
    yield _Doubt(open_runs() & table["marked"], True, "a count has a mark such as *", "")
    yield from _zeros(table, costs[0], open_runs())
    for cost in costs:
        yield from _limits(table, cost, open_runs())
    if "grad_norm" in table and not judged_by_gradient and (norms := table["grad_norm"]).min() < _LOOSEST / 10:
        runs = open_runs() & (norms > _LOOSEST)
        fails = runs & (norms > 100 * _LOOSEST) & (norms.median() < _LOOSEST / 10)
        for chosen, failed in ((fails, True), (runs & ~fails, False)):
            evidence = f"the gradient's norm is up to {norms[chosen].max():.2g}, far above the others"
            yield _Doubt(chosen, failed, evidence, "'g>TOLERANCE'")


def _named(table: pd.DataFrame, runs: pd.Series) -> str:
    first, more = table[runs].iloc[0], int(runs.sum()) - 1
    return f"{first['method']} on {first['problem']}" + f" and {more} more run{'s' * (more > 1)}" * bool(more)


def settled(table: pd.DataFrame, failures: Failures) -> tuple[pd.DataFrame, list[str]]:
    """The table with its last failures found, and what the user should be told."""
    table, remarks = table.copy(), []
    for rule in failures.rules:
        if rule.column and rule.column not in table:
            raise ValueError(f"the option --failure tests {rule.column}, which the table does not have")
        for column in [rule.column] if rule.column else [cost for cost in COSTS if cost in table]:
            table["success"] &= ~rule.relation(table[column].astype(float), rule.value)
    by_gradient = any(rule.column == "grad_norm" for rule in failures.rules)
    for doubt in _doubts(table, by_gradient) if failures.guess else ():
        if doubt.runs.any():
            reading, remedy = ("failed", "none") if doubt.fails else ("solved", doubt.rule)
            remarks.append(
                f"{doubt.evidence}; read {_named(table, doubt.runs)} as {reading}. If that is wrong, give the option "
                f"--failure {remedy}"
            )
            table["success"] &= ~(doubt.runs & doubt.fails)
    if "time" in table and (untimed := table["success"] & table["time"].isna()).any():
        remarks.append(f"a time is missing for {_named(table, untimed)}, read as solved by the counts")
    return table.drop(columns=EVIDENCE), remarks
