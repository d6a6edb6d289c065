"""The lines in settings.json that define a study's methods and problems."""

import dataclasses
import re
from typing import Any, NamedTuple

from jaxcg import line_searches, restarts
from jaxcg.bench._study import _setup
from jaxcg.bench._study._entrants import Entrant, entrant

_PROBLEM = re.compile(r"(.*), n = (\d+(?:, \d+)*)(, with bounds)?((?:, (?:program|pixels) .*)?)")
_METHOD = re.compile(r"(.*?)(, program \w+)?(?:, line_search (.*?))?(?:, restart (.*))?")


class ProblemLine(NamedTuple):
    origin: str
    sizes: list[int]
    bounded: bool
    digests: str  # Empty for a built-in problem.

    @classmethod
    def of(cls, text: str) -> "ProblemLine":
        match = _PROBLEM.fullmatch(text)
        if match is None:
            raise ValueError(f"settings.json was edited: {text!r} does not define a problem")
        return cls(match[1], [int(n) for n in match[2].split(", ")], bool(match[3]), match[4])

    def __str__(self) -> str:
        return f"{self.origin}, n = {', '.join(map(str, self.sizes))}{', with bounds' * self.bounded}{self.digests}"

    def same_function(self, other: "ProblemLine", same_jax: bool) -> bool:
        """The user's own function is what it computes, whatever its file's name and comments."""
        if not same_jax and self.origin == other.origin and ", file " in self.origin:
            # Another JAX lowers the same function to another program, so the unchanged file has to vouch for it.
            own, others = (re.sub(r"program \w+", "", line.digests) for line in (self, other))
            return (own, self.sizes) == (others, other.sizes)
        if self.digests or other.digests:
            return (self.digests, self.sizes) == (other.digests, other.sizes)
        return self.origin == other.origin


def constants(line: str) -> dict[str, str]:
    """Those that were given by name to the method that a line defines."""
    match = re.match(r"[^,(]*(?:\.py:\w+)?\(([^()]*)\)(?:,|$)", line)
    return dict(re.findall(r"(\w+)=([^,]+)", match[1])) if match else {}


def method_line(one: Entrant) -> str:
    setup = one.setup()
    options = [f"{name} {_setup.spell(setup[name])}" for name in ("line_search", "restart") if getattr(one, name)]
    return ", ".join([one.origin, *options])


def _early_option(text: str, family: Any) -> Any:
    """A search or restart rule from its name, or from the form Wolfe(c1=0.0001, c2=0.4, strong=True)."""
    if "(" not in text:
        return family._resolve(text)
    kind, _, listed = text.removesuffix(")").partition("(")
    values = {"True": True, "False": False, "None": None}
    number = lambda word: values[word] if word in values else word.strip("'") if "'" in word else float(word)
    given: dict[str, Any] = {key: number(word) for key, word in re.findall(r"(\w+)=([^,()]+)", listed)}
    pair = re.search(r"wolfe=\(([^,]+), ([^,]+)\)", listed)
    match kind:
        case "Wolfe":
            return (line_searches.strong_wolfe if given.pop("strong") else line_searches.wolfe)(**given)
        case "Cubic":
            return line_searches.cubic(wolfe=True, c1=float(pair[1]), c2=float(pair[2])) if pair else "cubic"
        case "Quadratic":
            return line_searches.quadratic(1 + (given["max_fits"] == 1), first_length=given["first_length"])
        case "Predicted":
            return line_searches.predicted(given["c1"], given["c2"], tolerance=given["tolerance"])
        case "Periodic":
            return restarts.periodic(given["every"] and int(given["every"]), multiple=int(given["multiple"]))
        case "AnyOf":
            return restarts.none()
    return getattr(family, {"HagerZhang": "hager_zhang"}.get(kind, kind.lower()))(**given)


class EarlyMethod(NamedTuple):
    """A method in a study that has no `setup`. Its digest covered the whole solver, so it says nothing any more."""

    origin: str
    built_in: bool
    line_search: Any
    restart: Any

    @classmethod
    def of(cls, text: str) -> "EarlyMethod":
        match = _METHOD.fullmatch(text)
        try:
            assert match is not None
            search = match[3] and _early_option(match[3], line_searches)
            restart = match[4] and tuple(_early_option(rule, restarts) for rule in match[4].split(" or "))
        except (AssertionError, AttributeError, KeyError, TypeError, ValueError):
            raise ValueError(f"settings.json was edited: {text!r} does not define a method") from None
        return cls(match[1], not match[2] and ", file " not in match[1], search, restart)

    def rebuilt(self) -> Entrant | None:
        return entrant(self.origin, self.line_search, self.restart) if self.built_in else None

    def setup(self) -> dict[str, _setup.Part]:
        """As much as the line tells."""
        if one := self.rebuilt():
            return one.setup()
        given = entrant("hs", self.line_search, self.restart).setup()
        options = {
            name: given[name] if getattr(self, name) else {"name": "its own"} for name in given if name != "method"
        }
        return {"method": {"name": self.origin.partition(",")[0]}, **options}


def rebuilt(stored: dict[str, Any]) -> dict[str, Entrant]:
    """Those of a study's early methods that need none of the user's code, by label."""
    early = {
        label: text for label, text in stored["settings"]["methods"].items() if label not in stored.get("setup", {})
    }
    found = {label: EarlyMethod.of(text).rebuilt() for label, text in early.items()}
    return {label: dataclasses.replace(one, label=label) for label, one in found.items() if one}


def setups(stored: dict[str, Any]) -> dict[str, dict[str, _setup.Part]]:
    """The set-up of each of a study's methods."""
    known = stored.get("setup", {})
    return {
        label: known[label] if label in known else EarlyMethod.of(text).setup()
        for label, text in stored["settings"]["methods"].items()
    }
