"""Names with constants, as in dai-liao(t=0). They are parsed, never evaluated."""

import inspect
import itertools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

_MOST_VALUES, _DEEPEST = 1000, 4
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_WORDS = {"true": True, "false": False, "none": None}


def split(text: str) -> list[str]:
    """The items between the commas that are outside brackets."""
    items, depth = [""], 0
    for piece in re.split(r"([,()\[\]])", text):
        depth += (piece in ("(", "[")) - (piece in (")", "]"))
        if piece == "," and depth <= 0:
            items.append("")
        else:
            items[-1] += piece
    return [item.strip() for item in items if item.strip()]


def sizes(texts: list[str], argument: str) -> list[int]:
    found: list[int] = []
    for item in texts:
        try:
            first, last, step = map(int, item.split(":") if ":" in item else (item, item, "1"))
            span = range(first, last + 1, step)
        except ValueError:
            span = range(0)
        if not span or span[_MOST_VALUES:] or span[0] < 1:
            raise ValueError(
                f"{argument} takes sizes such as 100,200 or first:last:step ({_MOST_VALUES} at most), not {item!r}"
            )
        found += span
    return found


class Call(NamedTuple):
    name: str
    arguments: dict[str, list[str]]  # Each constant's values, as typed. Those before any name are under "".

    @classmethod
    def of(cls, text: str) -> "Call":
        # A file's path may have brackets of its own.
        file, colon, rest = text.strip().rpartition(".py:")
        name, bracket, listed = rest.partition("(")
        if not bracket or text.endswith(".py"):
            return cls(text.strip(), {})
        depths = list(itertools.accumulate((c == "(") - (c == ")") for c in listed))
        if not listed.endswith(")") or depths[-1] != -1 or min(depths[:-1], default=0) < 0 or max(depths) > _DEEPEST:
            raise ValueError(f"{text[:80]!r} is not of the form name(constant=value); check its brackets")
        arguments: dict[str, list[str]] = {}
        key = ""
        for item in split(listed[:-1]):
            if named := re.fullmatch(r"([^\W\d][\w-]*)\s*=\s*(.*)", item):
                key, item = named[1].replace("-", "_"), named[2]
                if key in arguments:
                    raise ValueError(f"{text!r} gives {key} twice")
            values = split(item[1:-1]) if re.fullmatch(r"\[.*\]", item) else [item]
            if not any(values):
                raise ValueError(f"{text!r} gives no value for {key or 'its constant'}")
            arguments.setdefault(key, []).extend(values)
        return cls(file + colon + name.strip(), arguments)

    @property
    def suffix(self) -> str:
        listed = [f"{key}{'=' * bool(key)}{','.join(values)}" for key, values in self.arguments.items()]
        return f"({', '.join(listed)})" * bool(listed)

    def __str__(self) -> str:
        return self.name + self.suffix

    def scanned(self) -> list["Call"]:
        """A call for each choice of values, where a constant has several."""
        choices = [[[value] for value in values] if key else [values] for key, values in self.arguments.items()]
        chosen = list(itertools.islice(itertools.product(*choices), _MOST_VALUES + 1))
        if chosen[_MOST_VALUES:]:
            raise ValueError(f"{self.name} is given over {_MOST_VALUES} choices of its constants")
        return [Call(self.name, dict(zip(self.arguments, choice, strict=True))) for choice in chosen]

    def _value(self, text: str) -> Any:
        word = text.lower()
        if re.fullmatch(r"[+-]?\d{1,18}", word):
            return int(word)
        if number := re.fullmatch(rf"({_NUMBER})(?:\s*/\s*([1-9]\d*))?", word):
            return float(number[1]) / float(number[2] or 1)
        if re.fullmatch(r"""(['"]?)[^\W\d][\w+-]*(\(.*\))?\1""", text):
            return _WORDS.get(word, text.strip("'\""))
        raise ValueError(f"{self}: {text!r} is not a number, a fraction or a word; nothing in a name is evaluated")

    def values(self) -> tuple[list[Any], dict[str, Any]]:
        """The values without names, and those with."""
        for key in (key for key, values in self.arguments.items() if key and values[1:]):
            raise ValueError(f"{self}: {key} takes one value here; only a list of methods can scan a constant")
        named = {key: self._value(values[0]) for key, values in self.arguments.items() if key}
        return list(map(self._value, self.arguments.get("", []))), named

    def apply(self, make: Callable[..., Any] | None, *fixed: Any, **defaults: Any) -> Any:
        """Call a constructor with the constants, after the `fixed` ones."""
        unnamed, named = self.values()
        known = list(inspect.signature(make).parameters)[len(fixed) :] if make else []
        unknown = [key for key in named if key not in known]
        if make is None or unknown or unnamed[len(known) :]:
            fault = f"no constant {unknown[0]}" if unknown else "fewer constants than that"
            raise ValueError(f"{self}: {self.name} has {fault}; it takes {', '.join(known) or 'none'}")
        try:
            return make(*fixed, *unnamed, **defaults | named)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{self}: {error}") from None


def scanned(specs: Any) -> list[Any]:
    """The methods, with one for each value of a constant that is given several."""
    calls = lambda spec: list(map(str, Call.of(spec).scanned())) if isinstance(spec, str) else [spec]
    return [one for spec in specs for one in calls(spec)]
