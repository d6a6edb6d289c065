"""The stored format of results.csv: a header, then one line a run. docs/results-format.md is its contract."""

import csv
import io
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd

from jaxcg.bench._study._names import guard, unguard

FORMAT = 1

Run = tuple[str, int, int, str]  # Problem, n, start and method.


class Row(NamedTuple):
    problem: str
    n: int
    start: int
    method: str
    status: str
    success: bool
    nit: int | None = None
    nfev: int | None = None
    njev: int | None = None
    fun: float = math.nan
    grad_norm: float = math.nan
    time: float = math.nan
    compile_time: float = math.nan
    padded_n: int | None = None
    message: str = ""
    discarded: int | None = None
    psnr: float = math.nan

    @property
    def run(self) -> Run:
        return self.problem, self.n, self.start, self.method


HEADER = ",".join(Row._fields) + "\n"
_TYPES = Row.__annotations__
# Format 1 began with the columns up to `message`.
_FIRST_HEADER = HEADER.partition(",discarded")[0]


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return guard(value)
    if value is None or math.isnan(value):
        return ""
    return repr(value).lower()


def _value(kind: Any, cell: str) -> Any:
    if kind is str:
        return unguard(cell)
    if kind is bool:
        return bool(("false", "true").index(cell))
    if kind is float:
        return float(cell or "nan")
    return int(cell) if cell or kind is int else None


def line(row: Row) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(map(_cell, row))
    return text.getvalue()


def whole_lines(data: bytes) -> bytes:
    """Drop the line that an interruption tore."""
    return data[: data.rfind(b"\n") + 1]


def widened(data: bytes) -> bytes:
    """Whole lines with today's columns. Each old line is kept, and gains empty cells."""
    header, *lines = data.splitlines()
    cells = b"," * (HEADER.count(",") - header.count(b","))
    return HEADER.encode() + b"".join(one + cells + b"\n" for one in lines) if cells else data


def parse(data: bytes) -> list[Row]:
    """Read rows exactly as `line` wrote them; anything else is a ValueError that names the line."""
    lines = data.splitlines()
    if lines[:1] not in ([HEADER.strip().encode()], [_FIRST_HEADER.encode()]):
        raise ValueError("line 1 is not the header that jaxcg writes")
    rows, kinds = [], list(_TYPES.values())[: lines[0].count(b",") + 1]
    for number, raw in enumerate(lines[1:], 2):
        try:
            cells = next(csv.reader([raw.decode()]))
            rows.append(Row(*(_value(kind, cell) for kind, cell in zip(kinds, cells, strict=True))))
        except (ValueError, csv.Error):
            raise ValueError(f"line {number} is not a row that jaxcg wrote") from None
    return rows


def frame(rows: Iterable[Row]) -> pd.DataFrame:
    kinds = {name: "Int64" if kind == int | None else kind for name, kind in _TYPES.items()}
    return pd.DataFrame(list(rows), columns=list(Row._fields)).astype(kinds)
