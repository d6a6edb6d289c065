"""LaTeX's tables as rows of cells: those of a document, or bare rows as a script prints them."""

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxcg.bench._reading import _numbers, _sheets, _tex
from jaxcg.bench._reading._sheets import Row
from jaxcg.bench._reading._tex import Node, Stream

# Each environment, with the number of its arguments.
_TABULARS = {f"{{{name}}}": 2 for name in ("tabular*", "tabularx", "tabulary", "xltabular", "supertabular*")} | {
    f"{{{name}}}": 1
    for name in ("tabular", "longtable", "longtable*", "array", "supertabular", "xtabular", "tblr", "NiceTabular")
}
_RULES = {r"\hline": 0, r"\toprule": 0, r"\midrule": 0, r"\bottomrule": 0, r"\addlinespace": 0, r"\hdashline": 0}
_RULES |= {r"\specialrule": 3, r"\Xhline": 1, r"\hhline": 1, r"\botrule": 0, r"\colrule": 0}
_PARTIAL_RULES = {r"\cline": 1, r"\cmidrule": 1, r"\cdashline": 1, r"\morecmidrules": 0}
_ROW_ENDS = ("\\\\", r"\tabularnewline", r"\cr")


class Tabular(NamedTuple):
    label: str
    caption: list[Row]
    rows: list[Row]


def is_latex(text: str) -> bool:
    """Bare rows must be much of the file, since a name in a CSV may hold anything."""
    for name in (name for name in _TABULARS if name in text):
        if rf"\end{name}" in text and re.search(r"(?m)^[ \t{]*\\[a-z]", text):
            return True
    lines = [line[:2000].strip() for line in text[:100_000].splitlines()]
    lines = [line for line in lines if line and not re.match(r"%|\\(hline|\w+rule)\S*$", line)]
    ended = sum(bool("&" in line and re.search(r"\\(\\\s*(\\\w+\S*\s*)?)?$", line)) for line in lines)
    parted = sum(bool(re.search(r"&\s*[^,;|\t&]*\s*&", line)) for line in lines)
    return 4 * ended > len(lines) or 2 * parted > len(lines)


def _whole(text: str, line: int) -> int:
    if not re.fullmatch(r"[+-]?\d{1,6}(\.\d*)?", text):
        raise ValueError(f"line {line}: a cell spans {text[:20]!r} rows or columns, which is not a number")
    return round(float(text))


class _Grid:
    """The rows of one tabular, as they are read."""

    def __init__(self, reader: _tex.Reader) -> None:
        self.reader = reader
        self.rows: list[Row] = []
        self.caption: list[Row] = []
        self.rules: list[int] = []  # How many rows came before each rule across the table.
        self._cells: list[str] = []
        self._nodes: list[Node] = []
        self._line, self._columns, self._rows = 0, 1, 1

    def _end_cell(self) -> None:
        text = self.reader.text(self._nodes)
        # A span upwards is typed in its last row.
        if self._rows < -1 and len(top := self.rows[self._rows + 1 :][:1]) == 1 and not top[0].at(len(self._cells)):
            top[0].cells.extend([""] * (len(self._cells) + 1 - len(top[0].cells)))
            top[0].cells[len(self._cells)], text = text, ""
        if len(self._cells) < _sheets.MOST_COLUMNS:
            self._cells += [text, *[""] * (min(self._columns, _sheets.MOST_COLUMNS) - 1)]
        self._nodes, self._columns, self._rows = [], 1, 1

    def _end_row(self, keep: bool = True) -> None:
        self._end_cell()
        if keep and (self._cells[1:] or self._cells[0]):
            self.rows.append(Row(self._line, self._cells))
        self._cells, self._line = [], 0

    def read(self, stream: Stream, ends: tuple[str, ...] = _ROW_ENDS) -> "_Grid":
        head: int | None = None
        foot: list[Row] = []
        for node in stream:
            token = node.token.removesuffix("*") if node.token[0] == "\\" else node.token
            if token in _RULES or token in _PARTIAL_RULES:
                stream.option(), stream.option("()")
                for _ in range((_RULES | _PARTIAL_RULES)[token]):
                    stream.argument()
                self.rules += [len(self.rows)] * (token in _RULES)
            elif token in ends or token == r"\kill":
                stream.option()
                self._end_row(token != r"\kill")
            elif token in (r"\endfirsthead", r"\endhead", r"\endfoot", r"\endlastfoot"):
                # What a long table repeats on each page is needed once.
                self._end_row()
                head = len(self.rows) if head is None and "head" in token else head or 0
                foot, self.rows = self.rows[head:] if "last" in token else foot, self.rows[:head]
                self.rules = [min(rule, head) for rule in self.rules]
            elif token == r"\caption":
                caption = Row(node.line, [self.reader.text(stream.argument())])
                self.caption = self.caption or [caption]
            elif token in (r"\multicolumn", r"\multirow"):
                count = _whole(self.reader.text(stream.argument()), node.line)
                self._columns, self._rows = (count, self._rows) if "column" in token else (self._columns, count)
                stream.argument()
                stream.push(stream.argument())
            else:
                self._line = self._line or node.line * (not token.isspace() and token != r"\label")
                self._end_cell() if token == "&" else self._nodes.append(node)
        self._end_row()
        self._raise_names()
        self.rows += foot
        return self

    def _raise_names(self) -> None:
        """A name typed halfway down its rows, between two rules, belongs to them all."""
        blocks = [self.rows[a:b] for a, b in itertools.pairwise([0, *self.rules, len(self.rows)])]
        blocks = [rows for rows in blocks if rows[1:] and any(map(_numbers.is_numeric, rows[0].cells))]
        for place in range(2):
            named = [[row for row in rows if row.at(place)] for rows in blocks]
            for rows, found in zip(blocks, named, strict=True):
                if len(found) == 1 and rows[0].cells[place + 1 :] and not re.match(r"(?i)total|sum", found[0].at(0)):
                    name, found[0].cells[place] = found[0].cells[place], ""
                    rows[0].cells[place] = name
            if any(len(found) != 1 for found in named):
                break


def _within(nodes: Iterable[Node], reader: _tex.Reader, command: str) -> Iterator[Row]:
    """The argument of each use of a command."""
    stream = Stream(nodes)
    for node in stream:
        if node.token.removesuffix("*") == command:
            yield Row(node.line, [reader.text(stream.argument())])
        elif node.inside:
            yield from _within(node.inside, reader, command)


def _tabulars(nodes: Iterable[Node], reader: _tex.Reader, around: tuple[Node, ...] = ()) -> Iterator[Tabular]:
    """`around` is the float that holds the caption."""
    for node in nodes:
        if node.token in _TABULARS:
            stream = Stream(node.inside)
            for _ in range(_TABULARS[node.token]):
                stream.argument()
            grid = _Grid(reader).read(stream)
            captions, labels = (list(_within(around or [node], _tex.Reader(), c)) for c in (r"\caption", r"\label"))
            label = labels[0].cells[0] if len(labels) == 1 else ""
            yield Tabular(label, grid.caption or captions * (len(captions) == 1), grid.rows)
        elif node.inside and node.token != "{comment}":
            is_float = "table" in node.token or any(inner.token == r"\caption" for inner in node.inside)
            yield from _tabulars(node.inside, reader, node.inside if is_float else around)


def tables(text: str, failures: Iterable[str]) -> tuple[list[Tabular], list[str]]:
    """The tables, and the commands in them that are unknown."""
    reader = _tex.Reader(failures)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    found = list(_tabulars(reader.expanded(_tex.parse(text)), reader))
    if not found:
        # MATLAB prints one backslash for two, and a bare % for a percentage.
        text = re.sub(r"(?m)(?<!\\)\\[ \t]*$", r"\\\\", re.sub(r"(?<=\d)%(?=.*&)", r"\\%", text))
        ends = (*_ROW_ENDS, "\n") if 2 * text.count("\\\\") < len(re.findall("&.*", text)) else _ROW_ENDS
        text = re.sub(r"(?m)^([^&\\%\n]*\w[^&\\%\n]*)$", r"\1\\\\", text)  # A title is a row of its own.
        found = [Tabular("", [], _Grid(reader).read(Stream(reader.expanded(_tex.parse(text))), ends).rows)]
    _sheets.check_length(sum(len(table.rows) for table in found))
    tidy = lambda rows: list(_sheets.tidy(rows))
    return [Tabular(label, tidy(caption), tidy(rows)) for label, caption, rows in found], list(reader.unknown)
