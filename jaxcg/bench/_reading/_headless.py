"""Give a header to a table that lacks all or part of one, as MATLAB's printed rows and matrices do."""

import itertools
import re
from typing import Any

from jaxcg.bench._reading import _headings, _numbers, _records
from jaxcg.bench._reading._sheets import Row

_SIZED = re.compile(r"(.*\S)\s*(?:/\s*(\d+)|\((?:n ?= ?)?(\d+)\))")


def as_matrix(text: str) -> str:
    """A matrix as MATLAB or Julia shows or takes it, as bare numbers. Any other text is left as it is."""
    if literal := re.fullmatch(r"(\s*(?:%.*\s*)*)(?:\w+\s*=)?([ \t]*)\[([^\[\]]*)\];?\s*", text):
        rows = re.sub(r";[ \t]*(?=[\r\n])|%.*", "", literal[3])
        return literal[1] + re.sub(r"[,\t ]+", " ", rows).replace(";", "\n")
    if re.search(r"(?m)^\s*Columns \d+ through \d+", text):
        raise ValueError("MATLAB wrapped its columns to fit the screen; save the matrix with writematrix")
    if factor := re.search(r"(?m)^ *1\.0+(e[+-]\d+) \* *\r?$", text):
        return text[: factor.start()] + re.sub(r"\d\.\d+", rf"\g<0>{factor[1]}", text[factor.end() :])
    return text


def _is_result(cell: Any) -> bool:
    return all(_numbers.is_numeric(part) or _numbers.is_failure(part) for part in _records.parts(cell))


def _is_run(row: Row) -> bool:
    """A header has words in its last column, or nothing but words."""
    filled = [cell for cell in row.cells if cell != ""]
    has_number = any(_numbers.is_numeric(part) for cell in filled for part in _records.parts(cell))
    return len(row.cells) > 1 and _is_result(filled[-1]) and (has_number or all(map(_is_result, filled[1:] or filled)))


def split(rows: list[Row]) -> tuple[list[Row], list[Row]] | None:
    """The rows above the first run, and the rest, if most of those are runs."""
    if rows and all(len(row.cells) == 1 and _is_result(row.at(0)) and " " not in row.text for row in rows):
        rows = [Row(row.line, [*row.cells, ""]) for row in rows]  # One method's costs.
    above = list(itertools.takewhile(lambda row: not _is_run(row), rows))
    body = rows[len(above) :]
    return (above, body) if 2 * sum(map(_is_run, body)) > len(body) else None


def _keys(runs: list[Row], count: int) -> list[str] | None:
    """The headings of the first `count` columns, by what they hold."""
    kinds = ""
    for place in range(count):
        cells = [str(row.at(place)) for row in runs if row.at(place) != ""]
        if [cell.rstrip(".") for cell in cells] == [str(i + 1) for i in range(len(cells))] and not place:
            kinds += "#"
        else:
            kinds += "w" if not all(map(_is_result, cells)) else "n" if all(map(str.isdigit, cells)) else "?"
    names = {"#": "No.", "w": "problem", "n": "n"}
    return [names[kind] for kind in kinds] if re.fullmatch("#?wn?|#n?|nw|", kinds) else None


def _named(keys: list[str], body: list[Row]) -> tuple[list[str], list[Row]]:
    """Number the problems if nothing names them, and part alpha/1000 into a name and a size."""
    if not keys:
        return ["problem"], [Row(row.line, [str(i), *row.cells]) for i, row in enumerate(body, 1)]
    last = len(keys) - 1
    matches = [_SIZED.fullmatch(str(row.at(last))) for row in body]
    if keys[last] != "problem" or 2 * sum(map(bool, matches)) <= len(body):
        return keys, body
    parted = lambda row, match: [match[1], match[2] or match[3]] if match else [row.at(last), ""]
    cells = ([*row.cells[:last], *parted(row, m), *row.cells[last + 1 :]] for row, m in zip(body, matches, strict=True))
    return [*keys, "n"], [Row(row.line, found) for row, found in zip(body, cells, strict=True)]


def _width(rows: list[Row]) -> int:
    return max(place + 1 for row in rows for place, cell in enumerate(row.cells) if cell != "")


def _completed(above: list[Row], body: list[Row], header: list[Row]) -> list[Row] | None:
    """Under a header that names the methods, and leaves the corner blank or out."""
    runs = list(filter(_is_run, body))
    lead = min(next(place for place, cell in enumerate(row.cells) if cell != "") for row in header)
    missing = 0 if lead else max(0, _width(runs) - max(len(row.cells) for row in header))
    keys = _keys(runs, lead + missing)
    if keys is None or (not keys and not all(_is_result(row.at(0)) for row in runs)):
        return None
    # Numbering the rows would make each run of a long table a problem.
    if "problem" not in keys and any(_headings.key(cell) for row in header for cell in row.cells):
        return None
    keys, body = _named(keys, body)
    corners = [keys, *[[""] * len(keys)] * (len(header) - 1)]
    top = [Row(row.line, corner + row.cells[lead:]) for corner, row in zip(corners, header, strict=True)]
    return [*above[: -len(header)], *top, *body]


def headed(
    above: list[Row], body: list[Row], labels: tuple[str, ...], cells: str, name: str
) -> tuple[list[Row] | None, list[str]]:
    """The rows with a header, and what the user should be told.

    `cells` says what a method's columns hold, and `name` is that of a file's only method.
    """
    runs = list(filter(_is_run, body))
    width, line = _width(runs), body[0].line
    is_heading = lambda row: sum(cell != "" for cell in row.cells) > 1 and not re.match(r"[%#]|\w+ =$", row.text)
    header = list(itertools.takewhile(is_heading, above[::-1]))[:2][::-1]
    if header[1:] and not any(_headings.measures(cell) for row in header for cell in row.cells):
        header = header[1:]
    if header and not labels:
        return _completed(above, body, header), []
    # The labels go in later, since one might read as a heading.
    labels = tuple(f"method{i + 1}" for i in range(len(labels))) or (name,) * bool(name)
    measures = _headings.measures(cells)
    packed = any(len(_records.parts(row.at(width - 1))) > 1 for row in runs)
    if not labels or len(measures) < 1 + packed:
        form = "NOI/CPU/g" if packed else "NOF"
        raise ValueError(
            f"line {line} has results, but no header says whose or what they are; name the methods with the option "
            f"--labels A,B and what each has with --cells, as in {form}"
        )
    each = [cells] if packed or not measures[1:] else [one.spelled for one in measures]
    count = width - len(labels) * len(each)
    keys = _keys(runs, count) if count >= 0 else None
    if keys is None or (not keys and not all(_is_result(row.at(0)) for row in runs)):
        raise ValueError(
            f"line {line} has {width} cells, which are not a problem's name, its size and {len(each)} for each of "
            f"{len(labels)} methods; check the options --labels and --cells"
        )
    for row in (row for row in body if len(row.cells) < width and (_is_run(row) or not keys)):
        raise ValueError(f"line {row.line} has fewer cells than the others; fill every cell, with NaN for a failure")
    remarks = [f"read its first columns as {', '.join(keys)}; if one is a method's, add to --labels"] * (
        bool({"n", "No."} & set(keys))
    )
    gaps = [a.line + 1 for a, b in itertools.pairwise(body) if b.line > a.line + 1 and not keys]
    remarks += [f"skipped line {gap}, which is empty; write NaN for a problem that nobody solves" for gap in gaps[:1]]
    keys, body = _named(keys, body)
    names = [label * (j == 0) for label in labels for j in range(len(each))]
    return [*above, Row(line, keys + names), Row(line, [""] * len(keys) + each * len(labels)), *body], remarks
