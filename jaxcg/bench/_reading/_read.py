"""Read a study's results, or a researcher's own tables of runs."""

import contextlib
import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcg.bench._reading import _doubts, _grids, _headings, _pages, _sheets, _values
from jaxcg.bench._reading._grids import Options
from jaxcg.bench._reading._headings import COSTS, KEYS
from jaxcg.bench._study import _calls, _names, _results, _store

File = str | os.PathLike[str]


def _items(value: Any) -> tuple[str, ...]:
    if isinstance(value, str):
        return tuple(_calls.split(value))
    return () if value is None else tuple(map(str, value if isinstance(value, Iterable) else [value]))


def _stored(path: Path) -> pd.DataFrame | None:
    """The rows that jaxcg wrote. If a spreadsheet has saved over them, they are read like any other table."""
    stored = _store.settings_of(path.parent) if path.name == _store.RESULTS else None
    with contextlib.suppress(ValueError):
        if stored:
            return _results.frame(_store.in_order(_results.parse(_results.whole_lines(path.read_bytes())), stored))
        return _results.frame(_results.parse(_sheets.contents(path)))
    return None


def _relabelled(table: pd.DataFrame, labels: tuple[str, ...]) -> pd.DataFrame:
    methods = list(dict.fromkeys(table["method"]))
    if labels and len(labels) != len(methods):
        raise ValueError(f"there are {len(labels)} labels for its {len(methods)} methods")
    return table.assign(method=table["method"].map(dict(zip(methods, labels, strict=True)))) if labels else table


def _file(path: Path, options: Options, alone: bool) -> pd.DataFrame:
    table, remarks = _stored(path), list[str]()
    try:
        if table is None:
            table, remarks = _pages.runs(_grids.grid(_sheets.contents(path), options, path.stem, alone), options)
        table = _relabelled(table, options.labels)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    for remark in remarks:
        warnings.warn(f"{path}: {remark}", stacklevel=3)
    return table


def _joined(tables: list[pd.DataFrame], paths: list[Path]) -> pd.DataFrame:
    """Several files may hold other methods, other problems, or other measures of the same runs."""
    defaults = {"stated": True, "marked": False, "broken": False}
    tables = [table.assign(**{key: value for key, value in defaults.items() if key not in table}) for table in tables]
    if len(tables) == 1:
        return tables[0]
    table = pd.concat([one.assign(file=str(path)) for one, path in zip(tables, paths, strict=True)], ignore_index=True)
    table = table.assign(**{column: _values.labels(list(table[column])) for column in ("problem", "method")})
    runs = table.groupby([key for key in KEYS if key in table], sort=False, dropna=False)
    twice = runs[[cost for cost in COSTS if cost in table]].transform("count").gt(1).any(axis=1)
    if twice.any():
        first = table[twice].iloc[0]
        files = table["file"][runs.ngroup() == runs.ngroup()[first.name]]
        raise ValueError(
            f"{' and '.join(files)} both give {first['method']!r} on {first['problem']!r}; tell them apart with the "
            "option --labels"
        )
    ways = {"success": "all", "stated": "any", "marked": "any", "broken": "any"}
    return runs.agg({c: ways.get(c, "first") for c in table if c not in (*KEYS, "file")}).reset_index()


def read_table(
    path: File | Sequence[File],
    *more: File,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    cells: str | None = None,
    labels: str | Sequence[str] | None = None,
    success: str | int | Sequence[str | int] | None = None,
    failure: str | float | Sequence[str | float] | None = None,
) -> pd.DataFrame:
    """Read a study's folder, or one's own tables, into one row a run.

    A file is CSV, text, Markdown, xlsx, LaTeX, a matrix or perprof-py's. Its table may have a row for each run, under
    the headings problem, method, NOI and NOF; or a row for each problem, with each method's name over its own columns
    or over packed cells such as 31/73/0.12. F, *, >1000 or an empty count marks a failure. Titles, totals and unknown
    columns are skipped, and a warning lists them. Another warns of runs that may have failed, and says how they were
    read.

    Args:
        path: The file or folder, or a list of them.
        more: Further files. Each may hold one method, named by `labels` or after the file.
        encoding: The encoding of a text file that is not Unicode, such as "cp1256".
        decimal: The decimal mark, "." or ",", for a file that leaves it in doubt.
        sheet: The sheet's name, for a workbook with several tables; for LaTeX, a table's label or number.
        cells: What the cells under the methods' names hold, such as "NOF" or "NOI/NOF/CPU", if the file does not say.
        labels: The methods' names in order, for a table without a header; or one for each file.
        success: The words or codes that mean success in a column of outcomes, such as 0 for SciPy's status.
        failure: What else marks a failure: a text such as "div", a number, or a test such as "NOI=2000" or "g>1e-5".
            With "none" among them, nothing more is guessed to be one.

    Raises:
        ValueError: A file is ambiguous, is not such a table, or is over 20 MB or 100,000 rows.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if cells is not None and not _headings.has_cost(_headings.measures(str(cells))):
        raise ValueError(f"cells must name what a cell holds, as in 'NOF' or 'NOI/NOF/CPU', not {cells!r}")
    names = tuple(_names.checked("labels", _items(labels))) if labels is not None else ()
    options = Options(
        encoding, decimal, sheet, cells or "", names, _doubts.Failures.of(_items(failure)), _items(success)
    )
    paths = [Path(one).expanduser() for one in (*([path] if isinstance(path, str | os.PathLike) else path), *more)]
    paths = [one / _store.RESULTS if one.is_dir() else one for one in paths]
    if not paths or (paths[1:] and names and len(names) != len(paths)):
        raise ValueError(f"there are {len(names)} labels for {len(paths)} files" if paths else "path is empty")
    tables: list[pd.DataFrame] = []
    for i, one in enumerate(paths):
        tables.append(_file(one, options._replace(labels=names[i : i + 1]) if paths[1:] else options, not paths[1:]))
    table, remarks = _doubts.settled(_joined(tables, paths), options.failures)
    for remark in remarks:
        warnings.warn(f"{paths[0]}: {remark}" if len(paths) == 1 else remark, stacklevel=2)
    return table
