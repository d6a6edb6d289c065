"""perprof-py's files as rows of cells. Each has one method: a line a problem, under an optional YAML header."""

import math
import re

from jaxcg.bench._reading import _numbers, _sheets
from jaxcg.bench._reading._sheets import Row

_PLACES = {"col_name": 1, "col_exit": 2, "col_time": 3, "col_fval": 4}
_KEYS = (*_PLACES, "algname", "success", "free_format", "maxtime", "mintime", "subset", "col_primal", "col_dual")


def _unquoted(text: str) -> str:
    return text.strip().strip("'\"")


def _split(text: str) -> tuple[dict[str, str], list[Row]]:
    """The header's entries, with a list's items between commas, and the words of each line below."""
    lines = [Row(number, line.split()) for number, line in enumerate(text.splitlines(), 1) if line.strip()]
    header, key = {}, ""
    if lines and lines[0].cells[0] == "#Name":  # The older form.
        header["algname"] = " ".join(lines[0].cells[1:])
    lines = [row for row in lines if not row.cells[0].startswith("#")]
    rules = [i for i, row in enumerate(lines) if row.cells in (["---"], ["..."])]
    if rules[:1] == [0] and rules[1:]:
        for row in lines[1 : rules[1]]:
            line = re.sub(r" #.*", "", " ".join(row.cells))
            if line.startswith("- ") and key:
                header[key] += f",{line[2:]}"
            else:
                key, _, header[key] = map(str.strip, line.partition(":"))
        lines = lines[rules[1] + 1 :]
    return header, lines


def is_perprof(text: str) -> bool:
    header, rows = _split(text[:20_000])
    flagged = all(row.at(1) in ("c", "d") and len(row.cells) > 2 for row in rows[:-1] or rows)
    return bool(header.keys() & set(_KEYS)) or (bool(rows) and flagged)


def _number(header: dict[str, str], key: str, default: float) -> float:
    text = _unquoted(header.get(key, "")).lower()
    value = default if text in ("", "inf", ".inf") else _numbers.parse(text, ".")
    if value is None or (key in _PLACES and not 1 <= value <= _sheets.MOST_COLUMNS):
        raise ValueError(f"its header has {key}: {text[:20]}, which is not a fitting number")
    return value


def grid(text: str, name: str, cost: str, successes: tuple[str, ...]) -> tuple[list[Row], list[str]]:
    """The rows under a header, and what the user should be told. `name` is the method's, unless the file has one."""
    header, lines = _split(text)
    places = [int(_number(header, key, place)) - 1 for key, place in _PLACES.items()]
    words = {_unquoted(word).casefold() for word in header.get("success", "c").strip("[]").split(",")} - {""}
    words |= {word.casefold() for word in successes}
    least, most = _number(header, "mintime", 0), _number(header, "maxtime", math.inf)
    has_values = places[3] not in places[:3] and any(_numbers.is_numeric(row.at(places[3])) for row in lines)
    rows, others = [Row(1, ["method", "problem", "success", cost, *["fun"] * has_values])], set()
    for row in lines:
        problem, flag, spent, value = map(row.at, places)
        if flag.casefold() in words and not spent:
            raise ValueError(f"line {row.line} has no cost; perprof-py's lines hold a name, an exit flag and a cost")
        number = _numbers.parse(spent, ".") or 0
        solved = flag.casefold() in words and number < most
        others |= {flag.casefold()} - words - {"d"}
        cells = [problem, str(solved), repr(least) if solved and 0 <= number < least else spent, value][
            : 3 + has_values
        ]
        rows.append(Row(row.line, [_unquoted(header.get("algname", "")) or name, *cells]))
    remarks = ["read every problem, though its header names a subset"] * ("subset" in header)
    if others and header.get("free_format", "").lower() != "true":
        listed = ", ".join(map(repr, sorted(others)[:8]))
        remarks.append(f"read the exit flags {listed} as failures; give any that is not to the option --success")
    return list(_sheets.tidy(rows)), remarks
