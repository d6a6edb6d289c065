"""Turn a file of any format into the one thing that the reader understands: rows of cells under a header."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxcg.bench._reading import _headings, _headless, _layout, _numbers, _perprof, _sheets, _tabulars
from jaxcg.bench._reading._doubts import Failures
from jaxcg.bench._reading._layout import Layout
from jaxcg.bench._reading._sheets import Row


class Options(NamedTuple):
    """Those of `read_table`, for one file."""

    encoding: str | None
    decimal: str | None
    sheet: str | None
    cells: str
    labels: tuple[str, ...]
    failures: Failures
    successes: tuple[str, ...]


class Grid(NamedTuple):
    rows: list[Row]
    layouts: list[Layout]
    separator: str  # Or a workbook's sheet; & for LaTeX.
    remarks: Sequence[str] = ()
    skipped: Sequence[Row] = ()


def _chosen(sheets: dict, sheet: str | None) -> dict:
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"it has no sheet {sheet!r}" + f"; it has {', '.join(map(repr, sheets))}" * bool(sheets))
    return sheets if sheet is None else {sheet: sheets[sheet]}


def _latex(text: str, options: Options, name: str) -> tuple[list[Row], list[Row], list[str]]:
    """The rows of the tables that hold runs, the first row of each other table, and remarks."""
    tables, unknown = _tabulars.tables(text, options.failures.marks)
    if options.sheet is not None:
        sheets = {str(i): [one] for i, one in enumerate(tables, 1)}
        sheets |= {one.label: [other for other in tables if other.label == one.label] for one in tables if one.label}
        (tables,) = _chosen(sheets, options.sheet).values()
    rows: list[Row] = []
    others, width = [], 0
    for _, caption, own in (table for table in tables if table.rows):
        own = _layout.unfolded(own)
        goes_on = len(own[0].cells) == width and any(map(_numbers.is_numeric, own[0].cells))
        if goes_on or any(_layout.layouts(own, name)):
            # Tables in one float share a caption, and it must not part them.
            rows += [row for row in caption if row not in rows and not goes_on] + own
            width = max(len(row.cells) for row in own)
        else:
            others.append(caption + own)
    remarks = [
        f"read the unknown commands {', '.join(unknown[:8])} as plain text; give any that marks a failure to the "
        "option --failure"
    ] * bool(unknown)
    if not rows:
        return [row for own in others for row in own], [], remarks
    return rows, [own[0] for own in others], remarks


def _among(candidates: dict[str, Iterable[Row]], is_workbook: bool, options: Options, name: str) -> Grid:
    """The rows under the separator, or on the sheet, that has a header."""
    found, shortfalls, tried = [], [_layout.shortfall([])], {}
    for separator, source in candidates.items():
        rows = _layout.unfolded(list(source))
        # Split at spaces, a title of a table with another separator can pass for a header.
        if separator == " " and any("problem" not in missing for _, missing in shortfalls):
            break
        if layouts := list(_layout.layouts(rows, name)):
            found.append(Grid(rows, layouts, separator))
            if not is_workbook:
                break
        shortfalls.append(_layout.shortfall(rows))
        tried[separator] = rows
    line, missing = min(shortfalls, key=lambda shortfall: len(shortfall[1]))
    if not found and ("problem" in missing or options.labels):
        for separator, parts in ((separator, _headless.split(rows)) for separator, rows in tried.items()):
            headed, remarks = _headless.headed(*parts, options.labels, options.cells, name) if parts else (None, [])
            if headed and (layouts := list(_layout.layouts(headed))):
                found.append(Grid(headed, layouts, separator, remarks))
            if parts and not is_workbook:
                break
    # A sheet that lists the problems, say, is no rival to one that states its counts.
    found = [grid for grid in found if grid.layouts[0].columns[0].measures] or found
    if len(found) > 1:
        names = ", ".join(repr(grid.separator) for grid in found)
        raise ValueError(f"the sheets {names} each hold a table; say which sheet to read")
    if not found:
        cause = f"line {line} has no column for {' or '.join(missing)}" if line else "no header"
        raise ValueError(
            f"{cause}; a table needs the headings problem, method, and NOI or NOF, or else problem and then each "
            "method's name over its own NOI and NOF"
            + ". If it is all one method's, name that with the option --labels"
            * (missing == ["method"])
        )
    return found[0]


def grid(data: bytes, options: Options, stem: str, alone: bool) -> Grid:
    """A file that is not `alone`, or has one label, may leave its method to its name."""
    name = stem if not alone or len(options.labels) == 1 else ""
    if data.startswith(b"PK\x03\x04"):
        return _among(_chosen(_sheets.workbook(data), options.sheet), True, options, name)
    text = _sheets.decode(data, options.encoding)
    _sheets.check_length(max(text.count("\n"), text.count("\r")), "lines")
    if _tabulars.is_latex(text):
        rows, skipped, remarks = _latex(text, options, name)
        found = _among({"&": rows}, False, options, name)
        return found._replace(remarks=[*remarks, *found.remarks], skipped=skipped)
    _chosen({}, options.sheet)
    if _perprof.is_perprof(text):
        cost = options.cells if len(_headings.measures(options.cells)) == 1 else "time"
        rows, remarks = _perprof.grid(text, stem, cost, options.successes)
        return Grid(rows, list(_layout.layouts(rows[:1])), "\t", remarks)
    return _among(dict(_sheets.readings(_headless.as_matrix(text))), False, options, name)
