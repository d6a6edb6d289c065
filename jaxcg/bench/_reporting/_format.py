"""Tables as text, Markdown and LaTeX."""

import itertools
import re

import pandas as pd

from jaxcg.bench._reporting import _latex, _mathematics
from jaxcg.bench._reporting._cells import Cells, cells
from jaxcg.bench._study._names import width


def _head(table: Cells) -> list[list[str]]:
    """The header's rows, with a group's name over its first column."""
    names = {span.start: name for name, span in table.spans()}
    upper = [names.get(place, "") for place in range(len(table.header))]
    return [upper, table.header] if table.groups else [table.header]


def _aligned(rows: list[list[str]], left: list[bool]) -> tuple[list[list[str]], list[int]]:
    widths = [max(3, *map(width, column)) for column in zip(*rows, strict=True)]
    pad = lambda cell, room, left: cell + " " * (room - width(cell)) if left else " " * (room - width(cell)) + cell
    return [list(map(pad, row, widths, left)) for row in rows], widths


def _text(table: Cells) -> str:
    head = _head(table)
    rows, widths = _aligned(head + table.rows, table.left)
    lines, rule = ["  ".join(row).rstrip() for row in rows], "  ".join("-" * room for room in widths)
    top, end = len(head), len(head) + len(table.body)
    return "\n".join([*lines[:top], rule, *lines[top:end], *[rule] * bool(table.footer), *lines[end:]])


def escape_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|~&$])", r"\\\1", text)


def _markdown(table: Cells) -> str:
    head = [list(map(escape_markdown, row)) for row in _head(table)]
    body = [
        [f"**{cell}**" if (i, j) in table.best else escape_markdown(cell) for j, cell in enumerate(row)]
        for i, row in enumerate(table.rows)
    ]
    rows, widths = _aligned(head + body, table.left)
    rule = ["-" * (room - 1) + ("-" if left else ":") for room, left in zip(widths, table.left, strict=True)]
    return "\n".join(f"| {' | '.join(row)} |" for row in (rows[0], rule, *rows[1:]))


_STYLES = {"text": _text, "markdown": _markdown, "latex": _latex.bare}


def format_table(frame: pd.DataFrame, style: str = "text", *, math_labels: bool = False) -> str:
    """Write a table as "text", "markdown" or "latex", with names escaped.

    The LaTeX is a `tabular` that needs no package, or several of them if one would not fit on a page. With
    `math_labels` it has as mathematics what the names have between dollar signs.
    """
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"frame must be a DataFrame, not {type(frame).__name__}")
    if str(style).lower() not in _STYLES:
        raise ValueError(f"unknown style {style!r}; choose from: {', '.join(_STYLES)}")
    table = cells(frame)
    with _mathematics.within(itertools.chain(table.groups, table.header, *table.rows) if math_labels else ()):
        return _STYLES[style.lower()](table)
