"""Get rows of cells out of a file, however a spreadsheet saved it."""

import codecs
import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxcg.bench._study import _names

MOST_BYTES, MOST_ROWS, MOST_COLUMNS = 20_000_000, 100_000, 256

SPACES = r"\s{2,}"


class Row(NamedTuple):
    line: int
    cells: list[Any]  # Trimmed text, or the numbers and dates of a workbook.

    def at(self, place: int) -> Any:
        return self.cells[place] if place < len(self.cells) else ""

    @property
    def text(self) -> str:
        return " ".join(str(cell) for cell in self.cells if cell != "")


Rows = Iterator[Row]

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_RULE = re.compile(r"[-:=+_ \u2500-\u257f]*")
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff\x00-\x08\x0e-\x1f\x7f]")


def contents(path: Path) -> bytes:
    with path.open("rb") as file:
        data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise ValueError(f"it is over {MOST_BYTES // 10**6} MB, too large for a table of runs")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old .xls or a password-protected workbook; save it as plain .xlsx or CSV")
    return data


def _guess(data: bytes) -> str:
    """The encoding of text that is not valid UTF-8. It can only affect how names are spelled."""
    import charset_normalizer

    text = data.decode("utf-8", "replace")
    if len(re.findall("[^\0-\x7f]", text)) >= 3 * text.count("\ufffd"):
        return "utf-8"  # With a stray byte.
    # Statistics mislead on a few accents inside Latin words, for which Western Windows is the best bet.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        return "cp1252"
    match = charset_normalizer.from_bytes(data[:200_000]).best()
    return match.encoding if match else "latin-1"


def decode(data: bytes, encoding: str | None) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    head = data[:4000]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None and b"\0" in data.rstrip(b"\0"):
        raise ValueError("it is neither text nor an .xlsx workbook")
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"byte {error.start} is not valid {encoding}") from None
    guess = _guess(data)
    warnings.warn(
        f"the table is not valid UTF-8, and was read as {guess}; give the encoding if names look wrong", stacklevel=5
    )
    return data.decode(guess, "replace")


def check_length(count: int, unit: str = "rows") -> None:
    if count > MOST_ROWS:
        raise ValueError(f"it has over {MOST_ROWS:,} {unit}, too many for a table of runs")


def tidy(rows: Iterable[tuple[int, Iterable[Any]]]) -> Rows:
    for count, (number, row) in enumerate(rows):
        check_length(count)
        cells = ["" if cell is None else cell for cell in row][:MOST_COLUMNS]
        cells = [
            re.sub(r"\s", " ", _INVISIBLE.sub("", cell)).strip() if isinstance(cell, str) else cell for cell in cells
        ]
        if not all(isinstance(cell, str) and _RULE.fullmatch(cell) for cell in cells):
            yield Row(number, cells)


def _pieces(line: str) -> Iterator[tuple[int, str]]:
    """The runs of text between wide gaps, each with the screen column at which it ends."""
    for match in re.finditer(r"\S+(?:\s\S+)*", line):
        yield _names.width(line[: match.end()]), match[0]


def _aligned(lines: Iterable[str]) -> Iterator[list[str]]:
    """Split at wide gaps. A rule with a dash for each column also shows which cells are empty."""
    for _, group in itertools.groupby(lines, str.isspace):
        paragraph = list(group)
        rule = next((line for line in paragraph if re.fullmatch(r"\s*-{3,}(\s{2,}-{3,})+\s*", line)), "")
        starts = [match.start() for match in re.finditer("-+", rule)]
        for line in paragraph:
            pieces = list(_pieces(line))
            if not starts or (len(pieces) in (1, len(starts)) and not line[0].isspace()):
                yield [text for _, text in pieces]
                continue
            cells = [""] * len(starts)
            for end, text in pieces:
                cells[max(0, sum(start < end for start in starts) - 1)] += f" {text}"
            yield cells


def _markdown(line: str) -> list[str]:
    if not line.startswith("|"):
        return [line]
    cells = re.findall(r"\|((?:\\.|[^|\\])*)", line.rstrip())
    return [re.sub(r"\\([^\w\s]|_)|\*\*(?=[^*\s])|(?<=[^*\s])\*\*", r"\1", cell) for cell in cells]


def _split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    lines = io.StringIO(text, newline=None)
    if separator == SPACES:
        yield from enumerate(_aligned(lines), 1)
        return
    if separator == "|" and re.search(r"^ *\|[ :]*-+[ :]*\|", text, re.MULTILINE):
        yield from enumerate((_markdown(line.lstrip()) for line in lines), 1)
        return
    if separator == " ":  # Tabs and spaces may be mixed, and a line may end in either.
        lines = io.StringIO(re.sub(r"(?m) +$", "", lines.read().replace("\t", " ")))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error:
        raise ValueError(f"line {reader.line_num} has a cell that is too long, or follows an unclosed quote") from None


def readings(text: str) -> dict[str, Rows]:
    """The text under each separator it might have, the likeliest first."""
    text = text.replace("│", "|")  # As Julia frames a table.
    present = [mark for mark in ("\t", ";", ",", "|") if mark in text]
    return {separator: tidy(_split(text, separator)) for separator in (*present, SPACES, " ")}


def _with_formulas(values: Any, formulas: Any) -> Iterator[tuple[int, list[Any]]]:
    # A formula that no spreadsheet has calculated has no value, and must not pass for an empty cell.
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some writers state the wrong ones.
    for number, (row, sources) in enumerate(
        zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True), 1
    ):
        pairs = zip(row[:MOST_COLUMNS], sources, strict=False)
        yield number, [source if cell.value is None and cell.data_type == "n" else cell.value for cell, source in pairs]


def workbook(data: bytes) -> dict[str, Rows]:
    """The visible sheets, by name."""
    import openpyxl

    def damaged(rows: Iterator[tuple[int, list[Any]]]) -> Iterator[tuple[int, list[Any]]]:
        try:
            yield from rows
        except Exception as error:
            raise ValueError("the workbook is damaged; save it again as .xlsx or CSV") from error

    try:
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if size <= MOST_BYTES:
            with warnings.catch_warnings(action="ignore"):
                values, formulas = (
                    openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False)
                )
    except Exception as error:  # openpyxl lets its parsers' many errors through.
        raise ValueError("it is not a readable .xlsx workbook; save it as .xlsx or CSV") from error
    if size > MOST_BYTES:
        raise ValueError(f"it unpacks to over {MOST_BYTES // 10**6} MB, too large for a table of runs")
    visible = [sheet for sheet in values.worksheets if sheet.sheet_state == "visible"]
    return {sheet.title: tidy(damaged(_with_formulas(sheet, formulas[sheet.title]))) for sheet in visible}
