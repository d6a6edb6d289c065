"""From a name as the field spells it, with any constants, to a method, a search or a restart rule."""

import re
from collections.abc import Iterable
from typing import Any

from jaxcg import line_searches, methods, restarts
from jaxcg._core import _checks
from jaxcg.bench._study._calls import Call
from jaxcg.bench._study._setup import OPPONENTS

# Besides these, hyphens and spaces are optional, and prp is pr everywhere.
_USUAL = {
    "method": {
        "steepest": "sd steepestdescent",
        "fr": "fletcherreeves",
        "pr": "polakribiere polakribierepolyak",
        "pr+": "prplus polakribiere+",
        "hs": "hestenesstiefel",
        "hs+": "hsplus",
        "cd": "conjugatedescent",
        "ls": "liustorey",
        "dy": "daiyuan",
        "wyl": "weiyaoliu",
        "hz": "hagerzhang",
        "dk": "daikou",
        "dai-liao": "dl",
        "hybrid-hs-dy": "hdy hsdy",
        "hybrid-fr-pr": "gn gilbertnocedal",
        "zhang-pr": "ttpr",
        "zhang-hs": "tths",
        "zhang-fr": "ttfr",
        "scipy-lbfgsb": "lbfgsb",
    },
    "line_search": {
        "strong-wolfe": "sw swp strongwolfepowell",
        "wolfe": "wwp weakwolfe weakwolfepowell standardwolfe wolfepowell",
        "hager-zhang": "hz approximatewolfe",
        "armijo": "backtracking",
    },
    "restart": {},
}


def _letters(name: str) -> str:
    return re.sub(r"[\s_.–-]", "", name.lower()).replace("prp", "pr").replace("è", "e").replace("⁺", "+")


def _proper(argument: str, name: str, names: Iterable[str]) -> str:
    usual = {other: proper for proper, others in _USUAL[argument].items() for other in others.split()}
    known = {_letters(proper): proper for proper in names}
    return (usual | known).get(_letters(name)) or _checks.lookup(argument, name, {one: one for one in known.values()})


def _maker(family: Any, name: str) -> Any:
    name = name.replace("-", "_")
    return getattr(family, name) if name in family.__all__ and not name.startswith(("from_", "names")) else None


def method(call: Call) -> tuple[str, Any]:
    """The proper name, and the method; an opponent is its name."""
    families = [name for name in ("zhang", "dixon", "corrected") if call.arguments]
    name = _proper("method", call.name, (*methods.names(), *OPPONENTS, *families))
    if not call.arguments:
        return name, name if name in OPPONENTS else methods._resolve(name)
    if maker := _maker(methods, name):
        return name, call.apply(maker)
    family, _, member = name.rpartition("-")
    return name, call.apply(_maker(methods, family), int(member) if member.isdigit() else member)


def search(text: str) -> Any:
    call = Call.of(text)
    name = _proper("line_search", call.name, (*line_searches.names(), *["accelerated"] * bool(call.arguments)))
    if name == "accelerated":
        return call.apply(lambda search: line_searches.accelerated(_inner(search)))
    # The cubic search heeds its constants only when told to.
    implied = {"wolfe": True} if name == "cubic" and call.arguments.keys() & {"c1", "c2"} else {}
    return call.apply(_maker(line_searches, name), **implied) if call.arguments else name


def _inner(value: Any) -> Any:
    return search(str(value))


def restart(text: str) -> Any:
    call = Call.of(text)
    name = _proper("restart", call.name, restarts.names())
    return call.apply(_maker(restarts, name)) if call.arguments else name
