"""Tell a row of totals or percentages from a problem with a name like Sum."""

import itertools
import math
import re
from collections.abc import Callable
from typing import Any

from jaxcg.bench._reading import _headings, _numbers
from jaxcg.bench._reading._layout import Layout
from jaxcg.bench._reading._records import Entry, Record
from jaxcg.bench._study import _names

_NEVER_A_PROBLEM = re.compile(
    r"%.*|(\w+ )?\(?%\)?|per ?cent(age)?s?\b.*|solved of \d+|total of (the )?\d+( all solve)?"
)
_TOTAL = re.compile(r"((grand|sub)[ -]?)?totals?( (of|for|over|number|no|noi|nof|nog|cpu|time|iterations)\b.*| ?\(.*)?")
_STATISTIC = re.compile(
    r"((geometric|arithmetic|relative|number of|no\.? of) )?(average|avg|mean|median|ratio|rank|overall|all|best|wins?"
    r"|fail(ure)?s|solved|success(es)?|improvement|savings?|efficiency)"
    r"( (of|rate|ratio|noi|nof|nog|cpu|time)\b.*| ?\(.*)?"
)
_EITHER = re.compile(r"(sum|σ|∑|total)(\W.*)?")
_KINDS = (_NEVER_A_PROBLEM, _TOTAL, _STATISTIC, _EITHER)

Reader = Callable[[Entry], list[Record]]


def _kind(name: Any) -> re.Pattern[str] | None:
    text = _names.identity(str(name)).rstrip(":.")
    return next((kind for kind in _KINDS if kind.fullmatch(text)), None)


def _title(layout: Layout, entry: Entry) -> Any:
    """The name that the row gives itself, in whichever leading column; None if it goes on from the row above."""
    row, place = entry.row, layout.keys.get("problem", layout.keys.get("method", 0))
    if row.at(place) != "":
        return row.at(place)
    counts = {column.place for column in layout.columns}
    leading = [
        cell
        for p, cell in enumerate(row.cells)
        if cell != "" and p not in counts and (p < min(counts) or p in layout.keys.values())
    ]
    if not leading and "method" not in layout.keys:
        return ""
    return next(filter(_kind, leading), None)


def _first_cost(record: Record) -> tuple[str, float]:
    name = next((cost for cost in _headings.COSTS if cost in record), "")
    value = record[name].value if name else ""
    number = _numbers.parse(value, "," if re.fullmatch(r"\d+,\d\d?|0,\d+", str(value)) else ".")
    return name, math.nan if number is None else number


def _arithmetic(own: list[Record], above: list[Record]) -> tuple[bool, bool]:
    """Whether the records are the totals of those above, and whether they are large enough to be."""
    run = lambda record: tuple(record[key].value for key in ("problem", "n", "start") if key in record)
    failed = {run(record) for record in above if math.isnan(_first_cost(record)[1])}
    equal, enough = [], []
    for record in own:
        name, stated = _first_cost(record)
        alike = [r for r in above if r["method"].value == record["method"].value and _first_cost(r)[0] == name]
        if alike and not math.isnan(stated):
            costs = [(_first_cost(r)[1], run(r) in failed) for r in alike]
            common = sum(cost for cost, lost in costs if not lost)
            solved = sum(cost for cost, _ in costs if not math.isnan(cost))
            equal.append(
                any(math.isclose(stated, total, rel_tol=0.02 * (name == "time")) for total in (common, solved))
            )
            enough.append(stated >= common)
    return bool(equal) and all(equal), bool(enough) and all(enough) and bool(failed)


def _is_summary(title: Any, own: list[Record], scopes: list[list[Record]], sized: bool | None, last: bool) -> bool:
    """`sized` says whether the row gives an n of its own; it is None in a table without sizes."""
    kind = _kind(title)
    if kind is _NEVER_A_PROBLEM or (kind and sized is False):
        return True
    adds_up, might = (any(answers) for answers in zip(*(_arithmetic(own, scope) for scope in scopes), strict=True))
    if adds_up or kind is None:
        return adds_up
    if kind is _TOTAL:
        return not sized or might  # Papers charge for failures in many ways.
    return not sized and last and (kind is _STATISTIC or might)


def separate(layout: Layout, entries: list[Entry], read: Reader) -> tuple[list[Record], list[Entry], list[Entry]]:
    """Return the runs, the summary rows, and the rows that were kept though their name leaves a doubt."""
    groups: list[tuple[Any, list[Entry]]] = []
    for entry in entries:
        title = _title(layout, entry)
        if groups and (title is None or (title == groups[-1][0] and title != "")):
            groups[-1][1].append(entry)
        else:
            groups.append((title, [entry]))
    suspect = lambda title: title == "" or (title is not None and _kind(title) is not None)
    final = max((i for i, (title, _) in enumerate(groups) if not suspect(title)), default=-1)
    size_of = lambda entry: entry.row.at(layout.keys["n"]) if "n" in layout.keys else ""
    is_sized = lambda entry: _numbers.is_numeric(size_of(entry))
    # Where each problem gives its size, a row without one is no problem.
    has_sizes = final >= 0 and all(is_sized(group[0]) for title, group in groups if not suspect(title))

    def is_sized_like_a_problem(entry: Entry, above: list[Entry]) -> bool | None:
        # A row that totals every method names none, and a spreadsheet's total adds up the sizes too.
        method = layout.keys.get("method", -1)
        if method > layout.keys.get("problem", method) and entry.row.at(method) == "":
            return False
        if not is_sized(entry):
            return False if has_sizes else None
        if _kind(_title(layout, entry)) is _EITHER:  # Sum Squares may have any size.
            return True
        *sizes, own = (_numbers.parse(size_of(one), ".") or 0 for one in (*filter(is_sized, above), entry))
        return not (own not in sizes and sizes[1:] and min(abs(own - sum(sizes) / k) for k in (1, len(sizes))) < 1)

    runs: list[Record] = []
    kept: list[Entry] = []
    summaries, doubtful, since = [], [], 0
    for i, (title, group) in enumerate(groups):
        if suspect(title) and (layout.measure_place is None or title != ""):
            sized = is_sized_like_a_problem(group[0], kept)
            try:
                own = list(itertools.chain.from_iterable(map(read, group)))
            except ValueError:  # Percentages need not be packed as the counts are.
                own, sized = [], False
            alike = [r for r in runs if own and "n" in r and r["n"].value == own[0]["n"].value]
            if _is_summary(title, own, [runs, runs[since:], alike], sized, i > final):
                summaries += group
                since = len(runs)
                continue
            doubtful += [] if (sized and _kind(title) is _EITHER) or title == "" else group[:1]
        kept += group
        runs += itertools.chain.from_iterable(map(read, group))
    return runs, summaries, doubtful
