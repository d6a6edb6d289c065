"""Tables in LaTeX that fit a journal's page: long ones break across pages, and wide ones are set in parts."""

import functools
import math
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from jaxcg.bench._reporting import _mathematics, _symbols
from jaxcg.bench._reporting._cells import Cells
from jaxcg.bench._reporting._symbols import latex

_NARROWEST_PAGE = 343  # Points of text; the standard article has 345.
_ROWS_A_PAGE = 34
_CAPS = (30.0, 20.0, 15.0, 12.0, 9.0, 7.0)  # Ems at which text may have to wrap.
_BOLD, _GAP = 1.16, 1.0  # How much wider bold is, and the ems between groups of columns.


class _Font(NamedTuple):
    size: int
    em: float  # Computer Modern is wider for its size the smaller it is.
    padding: float

    def __str__(self) -> str:
        return rf"\fontsize{{{self.size}}}{{{self.size + 3}}}\selectfont\setlength{{\tabcolsep}}{{{self.padding}pt}}"


_USUAL, _SMALL, _SMALLEST = _Font(10, 10.0, 6), _Font(9, 9.3, 4), _Font(7, 8.0, 2)
_FONTS = (_SMALL, _Font(8, 8.55, 3), _SMALLEST)
# Computer Modern's widths, rounded up; any other ASCII character is taken for a capital.
_WIDTHS = {0.28: "il.,:;'!|[]", 0.34: " -fj", 0.4: "Irst()", 0.45: "cez", 0.5: "0123456789ago/_", 0.56: "bdhknpquvxyJS"}
_EMS = {c: ems for ems, characters in (_WIDTHS | {0.92: "mM%", 1.03: "W"}).items() for c in characters}


class _Fitted(NamedTuple):
    """A table, with the ems at which the text of each column wraps."""

    table: Cells
    rooms: list[float]


def _ems(text: str) -> float:
    """About how wide the text is set, erring on the wide side."""
    # Mathematics has space around its operators.
    return _plain_ems(re.sub("[=<>+]", r" \g<0> ", _mathematics.plain(text)) if "$" in text else text)


@functools.lru_cache(4096)
def _plain_ems(text: str) -> float:
    def one(c: str) -> float:
        if c.isascii():
            return _EMS.get(c, 0.78)
        return 4.8 if "U+" in latex(c) else 0.0 if unicodedata.combining(c) else 0.78

    return sum(map(one, text))


def _lines(text: str, room: float) -> list[str]:
    if _ems(text) <= room:
        return [text]
    lines = [""]
    # Lines end at spaces and hyphens, but not around an equals sign; a word that is too long ends anywhere.
    split = lambda part: re.split(r"(?<=[^=] )(?!=)|(?<=\w-)(?=\D)", part)
    words = [(word, whole) for part, whole in _symbols.pieces(text) for word in ([part] if whole else split(part))]
    for word, whole in words:
        for piece in [word] if whole or _ems(word.rstrip()) <= room else word:
            if lines[-1] and _ems((lines[-1] + piece).rstrip()) > room:
                lines.append("")
            lines[-1] += piece
    return [line.strip() for line in lines]


def _cell(text: str, room: float, align: str = "l", anchor: str = "t") -> str:
    lines = list(map(latex, _lines(text, room)))
    stacked = r"\\".join(lines)
    return rf"\begin{{tabular}}[{anchor}]{{@{{}}{align}@{{}}}}{stacked}\end{{tabular}}" if lines[1:] else stacked


def _spanning(table: Cells, i: int) -> bool:
    """Whether row i is a footer that names itself across the key columns."""
    return i >= len(table.body) and table.keys > 1 and not any(table.footer[i - len(table.body)][1 : table.keys])


def _room(text: str, cap: float) -> float:
    """What a heading needs, if it may wrap at `cap` ems. A formula cannot."""
    return max([min(_ems(text), cap), *(_ems(piece) for piece, whole in _symbols.pieces(text) if whole)])


def _fitted(table: Cells, cap: float) -> _Fitted:
    """Make each column as wide as its cells, with text wrapped at `cap` ems, and headings as narrow as their words."""
    rooms, rows = [], table.rows
    for j, heading in enumerate(table.header):
        cells = [
            (row[j], (i, j) in table.best) for i, row in enumerate(rows) if j >= table.keys or not _spanning(table, i)
        ]
        limit = cap if table.left[j] else math.inf
        widths = [_ems(line) * (_BOLD if bold else 1) for text, bold in cells for line in _lines(text, limit)]
        words = [heading] if cap == _CAPS[0] or _symbols.pieces(heading)[1:] else heading.split()
        rooms.append(max([*widths, *(_room(word, cap) for word in words)], default=0))
    labels = [(name, span) for name, span in table.spans() if name]
    labels += [(rows[i][0], range(table.keys)) for i in range(len(table.body), len(rows)) if _spanning(table, i)]
    for name, span in labels:
        rooms[span[-1]] += max(0, _room(name, cap) - sum(rooms[j] for j in span))
    return _Fitted(table, [room + 1e-9 for room in rooms])


def _units(table: Cells) -> list[range]:
    """The runs of columns that stay together, after the keys."""
    spans = [span for _, span in table.spans() if span.start >= table.keys]
    return spans if len(spans) > 1 else [range(j, j + 1) for j in range(table.keys, len(table.header))]


def _points(fitted: _Fitted, font: _Font) -> float:
    gaps = _gaps(fitted.table)
    ems = sum(fitted.rooms) + len(gaps) * _GAP
    # A gap takes the place of the padding on its two sides.
    return ems * font.em + 2 * font.padding * (len(fitted.rooms) - len(gaps))


def _parts(table: Cells) -> list[_Fitted]:
    """The fewest tables that each fit the page and repeat the key columns, with as little wrapping as that allows."""
    units, parts = _units(table), [_fitted(table, _CAPS[-1])]
    for count in range(1, len(units) + 1):
        bounds = [-(-len(units) * i // count) for i in range(count + 1)]
        chosen = ([j for unit in units[bounds[i] : bounds[i + 1]] for j in unit] for i in range(count))
        pieces = [table.with_columns([*range(table.keys), *places]) for places in chosen]
        parts = [_fitted(piece, _CAPS[-1]) for piece in pieces]
        if all(_points(part, _SMALLEST) <= _NARROWEST_PAGE for part in parts):
            ways = ([_fitted(piece, cap) for piece in pieces] for cap in _CAPS)
            return next(way for way in ways if all(_points(part, _SMALLEST) <= _NARROWEST_PAGE for part in way))
    return parts


def _gaps(table: Cells) -> list[int]:
    """The columns with an empty one before them, which keeps the rules under the groups apart."""
    return [span.start for _, span in table.spans() if span.start > table.keys]


def _row(cells: dict[int, str], table: Cells) -> str:
    gaps = _gaps(table)
    return " & ".join("& " * (place in gaps) + cell for place, cell in cells.items()) + r" \\"


def _preamble(table: Cells) -> str:
    gaps = _gaps(table)
    return "".join(rf"@{{}}c@{{\hspace{{{_GAP}em}}}}" * (j in gaps) + "rl"[left] for j, left in enumerate(table.left))


def _head(fitted: _Fitted) -> list[str]:
    table, rooms = fitted
    lower = _row({j: _cell(text, rooms[j], "rl"[table.left[j]], "b") for j, text in enumerate(table.header)}, table)
    if not table.groups:
        return [r"\hline", lower, r"\hline"]
    upper, rules, gaps = {}, "", _gaps(table)
    for name, span in table.spans():
        heading = _cell(name, sum(rooms[j] for j in span), "c", "b")
        upper[span.start] = name and rf"\multicolumn{{{len(span)}}}{{c}}{{{heading}}}"
        first = span.start + 1 + sum(gap <= span.start for gap in gaps)
        rules += rf"\cline{{{first}-{first + len(span) - 1}}}" * bool(name)
    return [r"\hline", _row(upper, table), rules, lower, r"\hline"]


def _rows(fitted: _Fitted) -> Iterator[str]:
    table, rooms = fitted
    for i, row in enumerate(table.rows):
        cells = {
            j: rf"\textbf{{{text}}}" if (i, j) in table.best else _cell(text, rooms[j]) for j, text in enumerate(row)
        }
        if _spanning(table, i):
            label = rf"\multicolumn{{{table.keys}}}{{l}}{{{_cell(row[0], sum(rooms[: table.keys]))}}}"
            cells = {0: label} | {j: cell for j, cell in cells.items() if j >= table.keys}
        yield r"\hline " * (i == len(table.body)) + _row(cells, table)


def _heights(fitted: _Fitted) -> list[int]:
    """The lines that each row takes."""
    body = [max(map(len, map(_lines, row, fitted.rooms)), default=1) for row in fitted.table.body]
    return body + [1] * len(fitted.table.footer)


def _tabular(fitted: _Fitted, rows: list[str]) -> list[str]:
    return [rf"\begin{{tabular}}{{{_preamble(fitted.table)}}}", *_head(fitted), *rows, r"\hline", r"\end{tabular}"]


def _font(fitted: _Fitted) -> list[str]:
    """The largest font in which the table fits the template's line."""
    larger = [rf"\ifdim\linewidth>{_points(fitted, font):.0f}pt {font}\fi" for font in reversed(_FONTS[:-1])]
    return [str(_SMALLEST), *larger]


def bare(table: Cells) -> str:
    """A tabular that needs no package; or, if it is too large, pieces between which a page can break."""
    whole = _fitted(table, _CAPS[0])
    if sum(_heights(whole)) <= _ROWS_A_PAGE and _points(whole, _USUAL) <= _NARROWEST_PAGE:
        return "\n".join(_tabular(whole, list(_rows(whole))))
    lines = []
    for part in _parts(table):
        pieces: list[list[str]] = [[]]
        used = 0
        for i, (row, height) in enumerate(zip(_rows(part), _heights(part), strict=True)):
            if used + height > _ROWS_A_PAGE and i < len(table.body):
                pieces, used = [*pieces, []], 0
            pieces[-1].append(row)
            used += height
        typeset = [line for rows in pieces for line in (r"\noindent", *_tabular(part, rows), r"\par\medskip")]
        lines += [r"\begingroup", *_font(part), *typeset, r"\endgroup"]
    return "\n".join(lines)


def _float(part: _Fitted, caption: str, label: str) -> list[str]:
    top = [r"\begin{table*}[!htbp]", r"\centering", rf"\caption{{{caption}}}", rf"\label{{{label}}}", r"\smallskip"]
    return [*top, *_font(part), *_tabular(part, list(_rows(part))), r"\end{table*}"]


def _long(part: _Fitted, caption: str, label: str) -> list[str]:
    table, rows = part.table, list(_rows(part))
    # The totals stay with the last run.
    rows[len(table.body) - 1 : -1] = [row + "*" for row in rows[len(table.body) - 1 : -1]]
    # A row of the widest cells, which is measured and dropped, aligns the header on LaTeX's first pass.
    widest = _row({j: rf"\hspace{{{ems:.1f}em}}" for j, ems in enumerate(part.rooms)}, table)
    return [
        r"% Needs \usepackage{longtable}, which works in one column only.",
        r"\begingroup\makeatletter\if@twocolumn\onecolumn\aftergroup\twocolumn\fi\makeatother",
        r"\setlength{\LTcapwidth}{\linewidth}",
        *_font(part),
        rf"\begin{{longtable}}{{{_preamble(table)}}}",
        widest.removesuffix(r"\\") + r"\kill",
        rf"\caption{{{caption}}}\label{{{label}}} \\",
        *_head(part),
        r"\endfirsthead",
        r"\caption[]{(continued)} \\",
        *_head(part),
        r"\endhead",
        r"\hline\endfoot",
        *rows,
        r"\end{longtable}",
        r"\endgroup",
    ]


def captioned(table: Cells, caption: str, label: str) -> str:
    """The table with a caption and a label, ready to paste."""
    parts = _parts(table)
    typeset = _long if max(sum(_heights(part)) for part in parts) > _ROWS_A_PAGE else _float
    lines = []
    for i, part in enumerate(parts, 1):
        numbered = (
            caption if len(parts) == 1 else re.sub(r"(?=\.( |$))", f" (part {i} of {len(parts)})", caption, count=1)
        )
        lines += typeset(part, latex(numbered), label if i == 1 else f"{label}-{i}")
    return "\n".join(lines)
