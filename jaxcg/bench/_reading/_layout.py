"""Find a table's header, of one row or several, and work out what each column holds."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxcg.bench._reading import _headings, _numbers
from jaxcg.bench._reading._headings import Measure
from jaxcg.bench._reading._sheets import Row

_ANCHORS = ("problem", "method", "name", "number")
_MOST_ROWS_ASIDE = 2  # Of a header, on each side of the row that says "problem".


class Column(NamedTuple):
    place: int
    heading: str
    owner: tuple[tuple[str, str], ...]  # What the header says of its runs, such as (("method", "FR"),).
    measures: tuple[Measure, ...]  # Empty if the header does not say.


@dataclasses.dataclass(frozen=True)
class Layout:
    rows: range  # Those of the header.
    line: int
    keys: dict[str, int]  # The places of the problem, n, start and method.
    columns: list[Column]
    headings: list[str]
    numbered_starts: bool
    measure_place: int | None = None  # The column that says what each row measures, if there is one.

    def unused(self) -> list[str]:
        used = {*self.keys.values(), self.measure_place}
        used |= {c.place for c in self.columns if not c.measures or any(one.name for one in c.measures)}
        return [heading for place, heading in enumerate(self.headings) if heading and place not in used]


def _has_data(row: Row) -> bool:
    return any(map(_numbers.is_numeric, row.cells))


def _key_places(stack: list[Row], anchor: Row) -> dict[str, int]:
    places: dict[str, int] = {}
    for place in range(max(len(row.cells) for row in stack)):
        cells = [row.at(place) for row in stack if row.at(place) != ""]
        meaning = _headings.key(cells[-1]) if cells else None
        if meaning is None:
            continue
        if meaning in places and meaning not in ("name", "number"):
            first = anchor.at(places[meaning])
            raise ValueError(
                f"line {anchor.line}: the columns {first!r} and {cells[-1]!r} both mean {meaning}; keep one"
            )
        places.setdefault(meaning, place)
    return places


def _spread(outer: dict[int, Any], inner: dict[int, Any], line: int) -> dict[int, Any]:
    """Give each inner heading the outer one that spans it, wherever in its span that one was typed."""
    filled, latest = {}, None
    for place in range(max(inner) + 1):
        latest = outer.get(place, latest)
        if place in inner:
            filled[place] = latest
    if None not in filled.values() and len({(filled[place], inner[place]) for place in inner}) == len(inner):
        return filled
    groups: list[list[int]] = [[]]
    for place in inner:
        if inner[place] in (inner[other] for other in groups[-1]):
            groups.append([])
        groups[-1].append(place)
    names = [name for name, _ in itertools.groupby(outer[place] for place in outer if place <= max(inner))]
    if len(names) != len(groups) or len(set(names)) < len(names):
        raise ValueError(
            f"line {line}: the header has {len(groups)} groups of columns under {len(set(names))} different names; "
            "put a name of its own over the first column of each group"
        )
    return {place: name for name, group in zip(names, groups, strict=True) for place in group}


def _owner(label: Any, lacking: str | None) -> tuple[tuple[str, str], ...]:
    setting = _headings.setting(label)
    return (setting,) if setting else ((lacking, str(label)),) if lacking else ()


def _stacked(tiers: list[dict[int, Any]], lacking: str | None, line: int) -> list[Column] | None:
    """The columns under a tier of measures and the tiers of names around it."""
    count = lambda tier: sum(_headings.has_cost(_headings.measures(cell)) for cell in tier.values())
    read = _headings.annotated if lacking is None else lambda cell: _headings.measures(cell, True)
    measured = max(tiers, key=count)
    if not any(_headings.has_cost(read(cell)) for cell in measured.values()) or (lacking and not count(measured)):
        return None
    sized = lambda tier: all(map(_headings.setting, tier.values()))
    names = [tier for tier in tiers if tier is not measured and not sized(tier)][-1:] if lacking else []
    if lacking and not names:
        return None
    ordered = [tier for tier in tiers if tier is measured or sized(tier) or any(tier is one for one in names)]
    # An order such as NI/NF/CPU may be given once, below all the names.
    if len(measured) == 1 and names:
        ordered.sort(key=lambda tier: tier is not measured)
    *outer, innermost = ordered
    paths: dict[int, tuple[Any, ...]] = {place: (cell,) for place, cell in innermost.items()}
    for tier in reversed(outer):
        inner = paths if tier is outer[0] else {place: (place, *path) for place, path in paths.items()}
        # Columns of no known measure take no part in telling the groups apart.
        if innermost is measured:
            inner = {place: path for place, path in inner.items() if read(innermost[place])}
        paths = {place: (name, *paths[place]) for place, name in _spread(tier, inner, line).items()}
    at = next(i for i, tier in enumerate(ordered) if tier is measured)
    return [
        Column(
            place,
            " ".join(map(str, path)),
            sum((_owner(cell, lacking) for i, cell in enumerate(path) if i != at), ()),
            read(path[at]),
        )
        for place, path in paths.items()
        if read(path[at])
    ]


def _flat(tier: dict[int, Any], lacking: str) -> list[Column] | None:
    """The columns under headings such as FR NOI."""
    ways = {place: found for place, cell in tier.items() if (found := _headings.named_measures(cell))}
    # HS-T CPU could be the Tcpu of HS; the other headings tell.
    uses = collections.Counter(name for found in ways.values() for name, _ in found)
    halves = {place: max(found, key=lambda way: uses[way[0]]) for place, found in ways.items()}
    if not any(_headings.has_cost(measures) for _, measures in halves.values()) or 2 * len(halves) <= len(tier):
        return None
    return [Column(place, tier[place], _owner(name, lacking), found) for place, (name, found) in halves.items()]


def _distinct(columns: list[Column], line: int) -> list[Column]:
    """Of two columns with one meaning, the one with the surer heading."""
    seen: dict[Any, Column] = {}
    dropped = []
    for column in sorted(columns, key=lambda column: _headings.rank(column.heading)):
        for name in [one.name for one in column.measures if one.name] if column.measures else ["the same"]:
            first = seen.setdefault((column.owner, name), column)
            if first is column and [one.name for one in column.measures].count(name) < 2:
                continue
            if _headings.rank(column.heading) == _headings.rank(first.heading) and name != "grad_norm":
                raise ValueError(
                    f"line {line}: the columns {first.heading!r} and {column.heading!r} both mean {name}; keep one"
                )
            dropped += [column] * (len(column.measures) == 1)
    return [column for column in columns if column not in dropped]


def _realigned(stack: list[Row]) -> list[Row]:
    """Between spaces a row of measures loses its leading blanks, and so starts under the problem."""
    lead = len(list(itertools.takewhile(_headings.key, stack[0].cells)))
    shifted = lambda row: row.at(0) != "" and all(_headings.measures(cell, True) for cell in row.cells if cell != "")
    return [stack[0], *(Row(row.line, [""] * lead + row.cells) if shifted(row) else row for row in stack[1:])]


def _keys(places: dict[str, int]) -> dict[str, int]:
    keys = {meaning: place for meaning, place in places.items() if meaning in (*_headings.KEYS, "noise")}
    for meaning, stand_in in (("problem", "name"), ("problem", "number"), ("start", "point")):
        if stand_in in places:
            keys.setdefault(meaning, places[stand_in])
    return keys


def _tier(row: Row, places: dict[str, int]) -> dict[int, Any]:
    """A row's headings outside the key columns."""
    blank = lambda cell: cell == "" or re.fullmatch(r"Unnamed: \d+\w*", str(cell))  # As pandas saves a merged cell.
    return {place: cell for place, cell in enumerate(row.cells) if place not in places.values() and not blank(cell)}


def _columns(tiers: list[dict[int, Any]], keys: dict[str, int], line: int) -> list[Column] | None:
    lacking = next((meaning for meaning in ("method", "problem") if meaning not in keys), None)
    columns = _stacked(tiers, lacking, line)
    if columns is None and lacking and len(tiers) == 1:
        return _flat(tiers[0], lacking)
    return columns


def _unstated(tier: dict[int, Any], keys: dict[str, int]) -> list[Column]:
    """Columns headed only by a method or a size. What they measure has to be said elsewhere."""
    if "problem" not in keys or any(_headings.has_cost(_headings.measures(cell)) for cell in tier.values()):
        return []
    lacking = None if "method" in keys else "method"
    columns = [Column(place, str(cell), _owner(cell, lacking), ()) for place, cell in tier.items()]
    return columns if all(column.owner for column in columns) else []


def _stack(rows: list[Row], at: int) -> list[Row]:
    """The row that names the key columns, and those below it that go on with the header."""
    anchor, *below = _realigned(rows[at : at + 1 + _MOST_ROWS_ASIDE])
    named = [place for place, cell in enumerate(anchor.cells) if _headings.key(cell) in _ANCHORS][:1]

    def continues(row: Row) -> bool:
        unnamed = all(row.at(place) in ("", anchor.at(place)) for place in named)
        return unnamed and not _has_data(row) and not all(map(_numbers.is_failure, row.cells))

    return [anchor, *itertools.takewhile(continues, below)]


def _layout(rows: list[Row], at: int, name: str) -> Layout | None:
    stack, line = _stack(rows, at), rows[at].line
    places = _key_places(stack, stack[0])
    keys = _keys(places)
    if not {"problem", "method"} & set(keys):
        return None
    top, columns = at, None
    tiers = [tier for row in stack if (tier := _tier(row, places))]
    # The names may stand above the row that says "problem". Sizes there always count; other text only if needed.
    while True:
        higher = rows[top - 1] if top > max(0, at - _MOST_ROWS_ASIDE) else Row(0, [])
        tier = _tier(higher, places)
        if any(_numbers.is_numeric(higher.at(place)) for place in places.values()) or _is_counts(tier):
            tier = {}
        if not tier or not all(map(_headings.setting, tier.values())):
            columns = _columns(tiers, keys, line) if tiers else None
            if columns or not tier:
                break
        top, tiers = top - 1, [tier, *tiers]

    measure_place = None
    lacking = [meaning for meaning in ("method", "problem") if meaning not in keys]
    if not columns and name and lacking and len(own := [tier for row in stack if (tier := _tier(row, places))]) == 1:
        top, owner = at, ((lacking[0], name),)
        if sum(_headings.has_cost(_headings.measures(cell)) for cell in own[0].values()):
            columns = [column._replace(owner=owner) for column in _stacked(own, None, line) or []]
    if not columns:
        top, stack, body = at, stack[:1], rows[at + 1 : at + 4]
        # A title may read like such a header, but then the real one follows it.
        if not any(map(_has_data, body)) or (_is_anchor(body[0]) and not _has_data(body[0])):
            return None
        tier = _tier(stack[0], places)
        measure_place = next((p for p, c in _tier(body[0], places).items() if _headings.measures(c)), None)
        columns = _unstated({place: cell for place, cell in tier.items() if place != measure_place}, keys)
    if not columns:
        return None
    last, columns = columns[-1].place, _distinct(columns, line)
    width = max(last, *(p for row in stack for p, cell in enumerate(row.cells) if cell != "")) + 1
    headings = [" ".join(str(row.at(place)) for row in stack).strip() for place in range(width)]
    return Layout(range(top, at + len(stack)), line, keys, columns, headings, "start" in places, measure_place)


def _is_counts(tier: dict[int, Any]) -> bool:
    return all(_numbers.is_numeric(cell) or _numbers.is_failure(cell) for cell in tier.values())


def _is_anchor(row: Row) -> bool:
    return any(_headings.key(cell) in _ANCHORS for cell in row.cells)


def unfolded(rows: list[Row]) -> list[Row]:
    """A table that is printed as two halves side by side, with the second half below the first."""
    for at, row in enumerate(rows[:50]):
        places = [place for place, cell in enumerate(row.cells) if _headings.key(cell)]
        again = [place for place in places[1:] if row.cells[place] == row.cells[places[0]]]
        if again and _is_anchor(row) and not _has_data(row) and again[0] - places[0] > 1:
            cuts = itertools.pairwise([0, *again, None])
            halves = (Row(one.line, one.cells[a:b]) for a, b in cuts for one in rows[at:])
            return [*rows[:at], *(half for half in halves if half.text)]
    return rows


def layouts(rows: list[Row], name: str = "") -> Iterator[Layout]:
    """Every header in the file, since a table may go on under another.

    `name` is the method's, or else the problem's, if the file is about only one.
    """
    latest = None
    for at, row in enumerate(rows):
        if latest and at < latest.rows.stop:
            continue
        # Below the first header, a row with numbers is a run even if its problem is called Function.
        if latest and _has_data(row) and row.cells not in (rows[i].cells for i in latest.rows):
            continue
        if _is_anchor(row) and (layout := _layout(rows, at, name)):
            latest = layout
            yield layout


def shortfall(rows: list[Row]) -> tuple[int, list[str]]:
    """The line that comes closest to being a header, and what it has no column for."""

    def missing(row: Row) -> list[str]:
        found = set(map(_headings.key, row.cells))
        lacks = [meaning for meaning in ("problem", "method") if meaning not in found]
        has_cost = any(_headings.has_cost(_headings.annotated(cell)) for cell in row.cells)
        return lacks if has_cost else [*lacks, "NOI, NOF or time"]

    closest = min([Row(0, []), *rows[:50]], key=lambda row: len(missing(row)))
    return closest.line, missing(closest)
