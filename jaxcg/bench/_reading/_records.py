"""From the rows under a header to the cells of each run."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxcg.bench._reading import _headings, _numbers
from jaxcg.bench._reading._headings import KEYS, Measure
from jaxcg.bench._reading._layout import Column, Layout
from jaxcg.bench._reading._sheets import SPACES, Row
from jaxcg.bench._study import _names

_DITTO = ('"', "''", "〃", "”", "//", "ditto")


class Cell(NamedTuple):
    line: int
    value: Any
    unit: float = 1.0


Record = dict[str, Cell]
ABSENT = Cell(0, "")


class Entry(NamedTuple):
    """A row with its merged cells filled in."""

    row: Row
    keys: Record


def lone_text(row: Row) -> str | None:
    """The text of a row that has a single cell."""
    filled = [cell for cell in row.cells if cell != ""]
    return str(filled[0]) if len(filled) == 1 else None


def entries(layout: Layout, rows: list[Row], title: str) -> tuple[list[Entry], list[Row]]:
    """Fill in merged cells, and set the notes aside. The `title` above the header may give n, as a line below may."""
    settings: dict[str, str] = {}

    def is_setting(text: str) -> bool:
        setting = _headings.setting(text)
        if setting is None or setting[0] in layout.keys:
            return False
        settings.update([setting])
        return True

    is_setting(title)
    found: list[Entry] = []
    notes: list[Row] = []
    previous: Record = {}
    self_named: set[str] = set()
    outer = layout.keys.get("problem", 0)
    for row in rows:
        keys = {meaning: Cell(row.line, row.at(place)) for meaning, place in layout.keys.items()}
        text = lone_text(row)
        if text is not None and is_setting(text):
            continue
        is_run = "method" in keys and keys["method"].value != "" and layout.keys["method"] > outer
        if text is not None and not is_run and not ("n" in keys and _numbers.is_numeric(keys["n"].value)):
            # A name on a line of its own heads the rows below only in a table whose rows never name themselves.
            notes.append(row)
            previous = {
                meaning: cell for meaning, cell in keys.items() if cell.value != "" and meaning not in self_named
            }
            continue
        self_named |= {meaning for meaning, cell in keys.items() if cell.value != ""}
        same_problem = "problem" not in keys or keys["problem"].value in ("", *_DITTO, _value(previous, "problem"))
        for meaning, cell in keys.items():
            spans = meaning in ("problem", "method") or same_problem or layout.keys[meaning] < outer
            if meaning in previous and (cell.value in _DITTO or (cell.value == "" and spans)):
                source = previous[meaning]
                # A method keeps the line that named it, so that a forgotten one can be told from a repeated run.
                keys[meaning] = source if meaning == "method" else Cell(row.line, source.value)
                if notes and notes[-1].line == source.line:
                    notes.pop()
        previous = keys
        found.append(Entry(row, keys | {meaning: Cell(row.line, value) for meaning, value in settings.items()}))
    return found, notes


def _value(record: Record, meaning: str) -> Any:
    return record[meaning].value if meaning in record else ""


def misfit(layout: Layout, row: Row, separator: str) -> str | None:
    """Why the row's cells cannot be matched with the columns, if they cannot."""
    width = len(layout.headings)
    if any(cell != "" for cell in row.cells[width:]) and separator in (",", ";", " ", SPACES):
        mark = "spaces" if separator == SPACES else repr(separator)
        return f"line {row.line} has more cells than the header; quote any name or number with {mark} in it"
    if any(cell != "" for cell in row.cells[width:]) and separator == "&":
        return f"line {row.line} has more cells than the header; write \\& for an & in a name"
    if len(row.cells) < width and separator in (" ", SPACES):
        return f"line {row.line} has fewer cells than the header; between spaces, fill every cell, with F for a failure"
    return None


def parts(cell: Any) -> list[Any]:
    """The numbers packed in a cell such as 31/73/0.12 or 31(73)."""
    if not isinstance(cell, str) or _numbers.is_failure(cell):
        return [cell]
    cell = re.sub(r"(?i)\bn/a\b", "NaN", cell)
    text = cell[1:-1] if re.fullmatch(r"\([^()]*\)", cell) else cell
    return [part.strip().removesuffix(")").strip() for part in re.split(r"\)?\s*[/\\(]", text)]


def _unpacked(cell: Any, column: Column, measures: tuple[Measure, ...], line: int) -> list[Any]:
    if _numbers.is_failure(cell):
        return [cell] * len(measures)
    if len(measures) == 1:
        return [cell]
    found = parts(cell)
    found = re.split(r"\s*;\s*|,?\s+", found[0]) if len(found) == 1 and isinstance(cell, str) else found
    if len(found) != len(measures):
        form = "/".join(_headings.ABBREVIATIONS.get(one.name, one.name or "other") for one in measures)
        raise ValueError(
            f"line {line}: {str(cell)[:40]!r} under {column.heading!r} is not {form}; "
            "if it marks a failure, give it to the option --failure; if it became a date, format the column as text"
        )
    return found


def records(layout: Layout, entry: Entry, unstated: tuple[Measure, ...], marks: tuple[str, ...]) -> Iterator[Record]:
    """A record for each run on the row. `unstated` is what the cells hold where the header does not say."""
    row = entry.row
    heeded = lambda cell: "F" if isinstance(cell, str) and cell.casefold() in map(str.casefold, marks) else cell
    if layout.measure_place is not None:
        unstated = _headings.measures(row.at(layout.measure_place), True)
        if not unstated:
            raise ValueError(f"line {row.line}: {row.at(layout.measure_place)!r} is not NOI, NOF, NOG or CPU")
    runs: dict[Any, Record] = {}
    for column in layout.columns:
        owner = {meaning: Cell(row.line, label) for meaning, label in column.owner}
        record = runs.setdefault(column.owner, entry.keys | owner)
        measures = column.measures or unstated
        values = _unpacked(heeded(row.at(column.place)), column, measures, row.line)
        for measure, value in zip(measures, map(heeded, values), strict=True):
            if measure.name == "time" and isinstance(value, str) and measure.unit == 1:
                value = re.sub(r"(?<=\d)\s*s(ec)?$", "", value)
            if measure.name:
                record[measure.name] = Cell(row.line, value, measure.unit)
    for record in runs.values():
        for meaning in ("problem", "method"):
            if _value(record, meaning) in ("", *_DITTO):
                raise ValueError(f"line {row.line} names no {meaning}; give a merged name on the first of its rows")
        if (noise := record.pop("noise", ABSENT).value) != "":
            record["problem"] = Cell(row.line, f"{record['problem'].value} {noise}")
        yield record


def merged(blocks: list[list[Record]]) -> list[Record]:
    """Join what several tables, or several rows, say of one run. Records that disagree stay apart."""
    found: list[Record] = []
    first: dict[tuple[str, ...], tuple[int, Record]] = {}
    for block, listed in enumerate(blocks):
        for record in listed:
            run = tuple(_names.identity(str(_value(record, meaning))) for meaning in KEYS)
            origin, known = first.setdefault(run, (block, record))
            shared = [(known[name].value, record[name].value) for name in record if name in known and name not in KEYS]
            agree = all(a == b or (_numbers.is_failure(a) and _numbers.is_failure(b)) for a, b in shared)
            if known is not record and agree and (origin != block or not shared):
                known |= {name: cell for name, cell in record.items() if name not in known}
            else:
                found.append(record)
    return found
