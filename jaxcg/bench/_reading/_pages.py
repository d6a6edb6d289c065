"""From a file's rows and headers to its runs, with an account of what was left out."""

import itertools

import pandas as pd

from jaxcg.bench._reading import _headings, _numbers, _outcomes, _records, _summaries, _values
from jaxcg.bench._reading._grids import Grid, Options
from jaxcg.bench._reading._headings import Measure
from jaxcg.bench._reading._layout import Layout
from jaxcg.bench._reading._records import Entry, Record
from jaxcg.bench._reading._sheets import Row

_MOST_LISTED = 12


class _Unstated(ValueError):
    """Nothing says what a table's cells hold."""


def _unstated(layout: Layout, entries: list[Entry], titles: list[Row], notes: list[Row]) -> tuple[Measure, ...]:
    """What the cells hold when the header names only methods, by the table's own footer, title or notes."""
    place = layout.keys["problem"]
    labels = [str(entry.row.at(place)) for entry in entries]
    footer = sum((_headings.measures(label[:-1]) for label in labels if label.endswith(" %")), ())
    cells = ((entry.row.line, entry.row.at(column.place)) for entry in entries for column in layout.columns)
    line, example = next((cell for cell in cells if not _numbers.is_failure(cell[1])), (layout.line, "F"))
    count = len(_records.parts(example))
    if footer and (len(footer) == count or example == "F"):
        return footer
    clue = _headings.mentioned if count > 1 else _headings.subjects
    for rows in (titles[-1:], titles, notes * (count > 1)):
        forms = {form for row in rows for form in clue(row.text) if len(form) == count}
        if len(forms) == 1:
            return forms.pop()
    form = "/".join(list(_headings.ABBREVIATIONS.values())[:count])
    raise _Unstated(
        f"line {layout.line} has no column for NOI, NOF or time, and nothing says what {str(example)[:40]!r} on line "
        f"{line} holds; if the columns are methods, say it below their names or with the option cells, as in {form}"
    )


def _titles(rows: list[Row], layout: Layout) -> list[Row]:
    """The few lines of text just above a header."""
    before = rows[max(0, layout.rows.start - 3) : layout.rows.start]
    return list(itertools.takewhile(lambda row: not any(map(_numbers.is_numeric, row.cells)), before[::-1]))[::-1]


def _pages(rows: list[Row], layouts: list[Layout]) -> list[tuple[Layout, list[Row]]]:
    """Each table's header and rows. The same header again, with no title between, is a page break."""
    found: list[tuple[Layout, list[Row]]] = []
    for layout, end in zip(layouts, [*(layout.rows.start for layout in layouts[1:]), len(rows)], strict=True):
        body = rows[layout.rows.stop : end]
        same = found and (layout.keys, layout.columns) == (found[-1][0].keys, found[-1][0].columns)
        if same and not _titles(rows, layout):
            found[-1][1].extend(body)
        else:
            found.append((layout, body))
    return found


def _block(
    layout: Layout, titles: list[Row], body: list[Row], separator: str, options: Options
) -> tuple[list[Record], list[Row], list[Row]]:
    """The runs under one header, the rows that were skipped, and those kept in doubt."""
    entries, notes = _records.entries(layout, body, titles[-1].text if titles else "")
    cells = _headings.measures(options.cells)
    if entries and not (cells or layout.columns[0].measures) and layout.measure_place is None:
        cells = _unstated(layout, entries, titles, notes)

    def read(entry: Entry) -> list[Record]:
        if fault := _records.misfit(layout, entry.row, separator):
            raise ValueError(fault)
        return list(_records.records(layout, entry, cells, options.failures.marks))

    runs, summaries, doubtful = _summaries.separate(layout, entries, read)
    return runs, [*notes, *(entry.row for entry in summaries)], [entry.row for entry in doubtful]


def _lines(rows: list[Row]) -> str:
    first = lambda row: str(next(cell for cell in row.cells if cell != ""))
    listed = [f"line {row.line} ({first(row)[:30]!r})" for row in sorted(rows, key=lambda row: row.line)]
    if len(listed) > _MOST_LISTED:
        half = _MOST_LISTED // 2
        listed[half:-half] = [f"{len(listed) - 2 * half} more"]
    return ", ".join(listed)


def _unheeded(layout: Layout, body: list[Row]) -> list[str]:
    """A column that is skipped may be the one that tells the failures."""
    unused = layout.unused()
    places = [place for place, heading in enumerate(layout.headings) if heading in unused]
    return [
        f"the skipped column {layout.headings[place]!r} has {cell[:30]!r} on line {row.line}; if it tells which runs "
        "failed, head it status"
        for row in body
        for place in places
        if isinstance(cell := row.at(place), str) and cell[1:] and any(map(str.isalpha, cell)) and cell.lower() != "nan"
        if _outcomes.says("message", cell) is _outcomes.Says.FAILURE
    ][:1]


def runs(grid: Grid, options: Options) -> tuple[pd.DataFrame, list[str]]:
    """The table, and what the user should be told about it."""
    rows, layouts, separator = grid.rows, grid.layouts, grid.separator
    blocks, doubtful, unheeded = [], [], []
    skipped = [row for row in (*rows[: layouts[0].rows.start], *grid.skipped) if not row.text.startswith("sep=")]
    for layout, body in _pages(rows, layouts):
        try:
            found, left, unsure = _block(layout, _titles(rows, layout), body, separator, options)
        except _Unstated:
            # A paper has other tables too, such as a list of its problems.
            if not any(other.columns[0].measures for other in layouts) or separator != "&":
                raise
            found, left, unsure = [], body, []
        blocks.append(found)
        skipped += left
        doubtful += unsure
        unheeded += _unheeded(layout, body)
    if not any(blocks):
        raise ValueError(f"there are no runs below the header on line {layouts[0].line}")
    records, numbered = _records.merged(blocks), layouts[0].numbered_starts
    table, remarks = _values.table(records, separator, options.decimal, numbered, options.failures, options.successes)

    unused = dict.fromkeys(heading for layout in layouts for heading in layout.unused())
    omitted = [_lines(skipped)] if skipped else []
    omitted += [f"the column{'s' * (len(unused) > 1)} {', '.join(map(repr, unused))}"] if unused else []
    remarks += [f"skipped {' and '.join(omitted)}"] if omitted else []
    if doubtful:
        remarks.append(f"read {_lines(doubtful)} as a problem, since it is not the total of the rows above")
    return table, [*grid.remarks, *remarks, *unheeded[:1] * (not table["stated"].all())]
