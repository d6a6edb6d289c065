"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

_ARABIC = str.maketrans({"٫": ".", "٬": " ", "−": "-", "’": " ", "'": " "})
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[ {group}]\d\d)*(?:[ {group}]\d{{3}})+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{point}]\d*)?|[{point}]\d+)(?:e[+-]?\d+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
OTHER = {".": ",", ",": "."}


_FAILURE = re.compile(
    r"|f|x|×|✗|∞|\*+|[-–—−]+|\.{3,}|…|fail(ed|ure|s)?|nan|[+-]?inf(inity)?|#?n/a|na|null|none|overflow|diverge[ds]"
    r"|(fail(ed|s)? to|(did|does) not|not?) converge(d|nce)?|not solved|d?nc|time ?out|max[ _]?it(ers?)?|n\.a\.|missing"
    r"|(>=?|≥)\s*\d[\d.,e+ ]*",
    re.IGNORECASE,
)
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"


def is_failure(cell: Any) -> bool:
    return isinstance(cell, str) and _FAILURE.fullmatch(cell) is not None


def is_numeric(cell: Any) -> bool:
    """Whether the cell looks like a number, or like several packed together."""
    if not isinstance(cell, str):
        return True
    return re.fullmatch(r"[-+>(.]*\d[-+\d.,/()%eE\s]*(?:[×·] ?10[⁻⁺]?[⁰¹²³⁴-⁹]+)?", cell) is not None


def unmarked(cell: Any) -> Any:
    """A number without the mark of a footnote, as in 2000* or 31ᵃ."""
    return re.sub(r"(?<=\d) ?(?:\*+|[†‡+⁺ᵃᵇᶜᵈ]|\(?[Ff]\)?)$|^\*(?=\d)", "", cell) if isinstance(cell, str) else cell


def _plain(cell: str) -> str:
    if cell.isascii() and cell.isdigit():
        return cell
    # Normalising would turn 10³ into 103.
    text = unicodedata.normalize("NFKC", re.sub(f"[{_RAISED}]+", r"^\g<0>", cell)).translate(_ARABIC).strip().lower()
    text = re.sub(r"\s*[×x*·]\s*10\^", "e", re.sub(r"^10\^", "1e", text))
    text = re.sub(r"(?<=\d) ?e ?\^?([-+–]?) ?(?=\d)", r"e\1", text).replace("–", "-")
    return re.sub(r"(?<=[\d.])d(?=[+-]?\d)", "e", text)  # Fortran's 1.0D-05


def is_ambiguous(cell: Any) -> bool:
    """Whether the cell, like 1,234, is one number under each decimal mark."""
    return isinstance(cell, str) and _EITHER.fullmatch(_plain(cell)) is not None


def parse(cell: Any, point: str) -> float | None:
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float) and not isinstance(cell, bool) else None
    text = _plain(cell)
    if not _NUMBER[point].fullmatch(text):
        return None
    return float(text.replace(" ", "").replace(OTHER[point], "").replace(point, "."))


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """The marks that some cell can only be read with."""
    marks = set()
    for cell in cells:
        if isinstance(cell, str) and not cell.isdigit():
            fits = [point for point in _NUMBER if _NUMBER[point].fullmatch(_plain(cell))]
            if len(fits) == 1:
                marks.add(fits[0])
    return marks
