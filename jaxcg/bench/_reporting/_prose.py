"""Lists and numbers as a sentence has them."""

import re
from collections.abc import Iterable

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def listed(items: Iterable[object]) -> str:
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * int(number != 1)}"


def with_powers(text: str) -> str:
    """The text with 10⁻⁶ for 1e-06, and 2.5 × 10⁻⁶ for 2.5e-06."""
    power = lambda m: f"{m[1]} × " * (m[1] != "1") + "10" + str(int(m[2])).translate(_RAISED)
    return re.sub(r"(?<![\w.])(\d+(?:\.\d+)?)e([+-]?\d{1,3})\b", power, text)


def tolerance(value: float) -> str:
    return with_powers(re.sub(r"\.?0*e", "e", f"{value:.5e}")) if 0 < value < 0.01 else f"{value:g}"
