"""From the cells of each run to a table of numbers."""

import math
import re

import pandas as pd

from jaxcg.bench._reading import _numbers, _outcomes
from jaxcg.bench._reading._doubts import Failures
from jaxcg.bench._reading._headings import COSTS, KEYS, OUTCOMES
from jaxcg.bench._reading._records import ABSENT, Cell, Record
from jaxcg.bench._study import _names

_WHOLE = ("n", "start", "nit", "nfev", "njev", "discarded")
_ASIDE = ("grad_norm", "psnr", "discarded")  # A cell here that is no number is unknown, and no error.
_UNNOTED = re.compile(r"|[-–—−]+|nan|#?n/a|n\.a\.|na|null|none|missing", re.IGNORECASE)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf(inity)?|∞)|overflow", re.IGNORECASE)


def labels(cells: list[object]) -> list[str]:
    """Names as first spelled, since FR, fr and FR. are one method."""
    first: dict[str, str] = {}
    names = [_names.unguard(re.sub(r"^\{'(.*)' *\}$", r"\1", str(cell))) for cell in cells]  # As MATLAB shows text.
    return [first.setdefault(_names.identity(name).removesuffix("."), name) for name in names]


def _decimal_mark(column: str, cells: list[Cell], marks: set[str], separator: str) -> str:
    own = _numbers.decimal_marks(cell.value for cell in cells)
    doubtful = [cell for cell in cells if _numbers.is_ambiguous(cell.value)]
    if len(own) == 1 or (len(marks) == 1 and not own):
        point = min(own or marks)
        if column not in _WHOLE or own or not any(point in cell.value for cell in doubtful):
            return point
    elif not doubtful:
        return "."
    elif not own:
        signs = {sign for cell in doubtful for sign in ".," if sign in cell.value}
        # Beside whole numbers, in a column of counts, 1,234 is a thousand and more.
        if column in _WHOLE and len(signs) == 1 and any(str(cell.value).isdigit() for cell in cells):
            return _numbers.OTHER[signs.pop()]
        if separator == "," and signs == ({","} if column in _WHOLE else {"."}):
            return "."
    line, text, _ = doubtful[0]
    raise ValueError(f"line {line}: {text!r} could be a fraction or thousands; give the decimal mark, '.' or ','")


def _numbers_in(column: str, cells: list[Cell], point: str, failures: Failures) -> list[float]:
    values = []
    for line, cell, unit in cells:
        absent = cell in ("", "-") if column in KEYS else _numbers.is_failure(cell)
        value = math.nan if absent else _numbers.parse(cell, point)
        if column in _ASIDE:
            value = math.nan if value is None else value
        elif value is not None and value < 0 and column in COSTS and failures.matches(column, value):
            value = math.nan
        elif value is None or (value < 0 and column != "fun") or (column in KEYS and value % 1 > 0):
            wanted = "a whole number" if column in KEYS else "a number, or F, * or nothing for a failure"
            other = "; give any other mark of failure to the option --failure" * (column not in KEYS)
            raise ValueError(
                f"line {line}: {column} is {str(cell)[:40]!r}; write {wanted} (decimal mark {point!r}){other}"
            )
        values.append(value * unit)
    return values


def _counted(table: pd.DataFrame, cells: dict[str, list[Cell]]) -> pd.Series:
    """Which runs have the costs of a success."""
    costs = [cost for cost in COSTS if cost in table]
    # A time that was not noted is no failure of the run, as a missing count is.
    excused = lambda cost, cell: cell is ABSENT or (cost == "time" and bool(_UNNOTED.fullmatch(str(cell.value))))
    known = table[costs].notna()
    spared = pd.DataFrame({cost: [excused(cost, cell) for cell in cells[cost]] for cost in costs})
    return known.any(axis=1) & (known | spared).all(axis=1)


def table(
    records: list[Record],
    separator: str,
    decimal: str | None,
    numbered_starts: bool,
    failures: Failures,
    successes: tuple[str, ...],
) -> tuple[pd.DataFrame, list[str]]:
    """The runs, with the columns of `_doubts.EVIDENCE`, and what the user should be told."""
    columns = (*KEYS, *COSTS, "fun", *_ASIDE, *OUTCOMES)
    cells = {column: [record.get(column, ABSENT) for record in records] for column in columns}
    cells = {column: found for column, found in cells.items() if any(cell.value != "" for cell in found)}
    marked = [False] * len(records)
    for cost in (cost for cost in COSTS if cost in cells):
        for i, cell in enumerate(cells[cost]):
            if (bare := _numbers.unmarked(cell.value)) != cell.value and not _numbers.is_failure(cell.value):
                cells[cost][i], marked[i] = cell._replace(value=bare), True
    if not any(cost in cells for cost in COSTS):
        raise ValueError("every count and time in it is empty")
    named = ["problem", "method"]
    if "start" in cells and not (
        numbered_starts and all(str(c.value).isdigit() or c.value in ("", "-") for c in cells["start"])
    ):
        named.append("start")
    found = pd.DataFrame({column: labels([cell.value for cell in cells[column]]) for column in named})
    numeric = [column for column in cells if column not in (*named, *OUTCOMES)]
    marks = _numbers.decimal_marks(cell.value for column in numeric for cell in cells[column])
    for column in numeric:
        try:
            point = decimal or _decimal_mark(column, cells[column], marks, separator)
        except ValueError:
            if column not in _ASIDE:
                raise
            continue
        found[column] = _numbers_in(column, cells[column], point, failures)
        if column in _WHOLE and found[column].dropna().map(lambda value: value % 1 == 0 and value < 2**53).all():
            found[column] = found[column].astype("Int64")
    counted = _counted(found, cells)
    outcomes = {column: cells[column] for column in OUTCOMES if column in cells}
    stated, remarks = _outcomes.stated(outcomes, list(counted), successes)
    found["success"] = counted & pd.Series([outcome is not False for outcome in stated])
    finals = [[record.get(column, ABSENT).value for column in ("fun", "grad_norm")] for record in records]
    is_broken = lambda value: (
        _NOT_FINITE.fullmatch(str(value)) or (_numbers.is_failure(value) and not _UNNOTED.fullmatch(value))
    )
    found = found.assign(
        stated=[outcome is not None for outcome in stated],
        marked=marked,
        broken=[any(map(is_broken, values)) for values in finals],
    )

    keys = [column for column in KEYS if column in found]
    runs = found.groupby(keys, dropna=False).ngroup()
    for row in runs.index[runs.duplicated()]:
        first, (problem, method) = (runs == runs[row]).argmax(), found.loc[row, ["problem", "method"]]
        line = cells["method"][row].line
        if line != cells["problem"][row].line:
            raise ValueError(f"line {cells['problem'][row].line} names no method, and {method!r} has that run already")
        raise ValueError(
            f"lines {cells['problem'][first].line} and {line} both give {method!r} on {problem!r}; "
            "remove one, or tell them apart in a column n or start"
        )
    return found[[*keys, *(column for column in found if column not in keys)]], remarks
