"""Decide whether a call may add to a study, and what the study is then."""

import itertools
import json
from collections.abc import Callable
from typing import Any

from jaxcg.bench._study import _cautions, _definitions, _gallery, _names, _setup
from jaxcg.bench._study._cases import Case
from jaxcg.bench._study._definitions import EarlyMethod, ProblemLine
from jaxcg.bench._study._entrants import Entrant
from jaxcg.bench._study._results import FORMAT, Run

Stored = dict[str, Any]

# Rows computed by other versions of these could differ.
_NUMERICAL = ("jaxcg", "jax", "jaxlib", "scipy", "optax")


def request(field: list[Entrant], course: list[Case], options: dict[str, Any], environment: dict[str, str]) -> Stored:
    """The study that the call would make in an empty folder."""
    settings = {
        "methods": {one.label: _definitions.method_line(one) for one in field},
        "problems": {case.label: case.definition() for case in course},
        **options,
    }
    setup = json.loads(json.dumps({one.label: one.setup() for one in field}))
    study = {"format": FORMAT, "settings": settings, "environment": environment, "setup": setup}
    pictures = {case.label: _gallery.described(case.restoration, case.ftol) for case in course if case.restoration}
    return study | {"pictures": pictures} if pictures else study


def runs(stored: Stored) -> list[Run]:
    """Every run of the study, in the order of its tables."""
    settings = stored["settings"]
    return [
        run
        for label, text in settings["problems"].items()
        for run in itertools.product(
            [label], ProblemLine.of(text).sizes, range(settings["repeats"] + 1), settings["methods"]
        )
    ]


def _differences(old: dict[str, Any], new: dict[str, Any], keys: Any) -> list[str]:
    return [
        f"{key} was {json.dumps(old.get(key))} and is now {json.dumps(new.get(key))}"
        for key in keys
        if old.get(key) != new.get(key)
    ]


def _without_programs(part: Any) -> Any:
    if isinstance(part, dict):
        return {key: _without_programs(value) for key, value in part.items() if key != "program"}
    return list(map(_without_programs, part)) if isinstance(part, list) else part


def _same_method(stored: Stored, asked: Stored, one: Entrant, replays: Callable[[Entrant], bool]) -> bool:
    now, was = asked["setup"][one.label], stored.get("setup", {}).get(one.label)
    if was is not None:
        # Other versions may lower the same formula to another program.
        upgraded = _differences(stored["environment"], asked["environment"], ("jaxcg", "jax", "jaxlib"))
        return was == now or (bool(upgraded) and _without_programs(was) == _without_programs(now) and replays(one))
    early = EarlyMethod.of(stored["settings"]["methods"][one.label])
    was = json.loads(json.dumps(early.setup()))
    if early.built_in:
        return was == now
    if any(getattr(early, option) and was[option] != now[option] for option in ("line_search", "restart")):
        return False
    if ", file " in early.origin:
        same_options = all(
            bool(getattr(early, name)) == bool(getattr(one, name)) for name in ("line_search", "restart")
        )
        return (same_options and one.origin == early.origin) or replays(one)
    if replays(one):
        return True
    # Either the formula has changed or the solver has. A built-in method with the same search can tell which.
    controls = [
        other for other in _definitions.rebuilt(stored).values() if other.setup()["line_search"] == now["line_search"]
    ]
    if controls and replays(controls[0]):
        return False
    _cautions.warn(f"{one.label!r} is taken to be unchanged, which its rows from an earlier jaxcg cannot confirm")
    return True


def _joined(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """The old entries and the new, in the call's order if it names them all."""
    return {label: (new | old)[label] for label in (new if old.keys() <= new.keys() else old | new)}


def _check_complete(stored: Stored, asked: Stored, whole: Stored) -> None:
    """A run that is never made would count as a failure."""
    covered = {*runs(stored), *runs(asked)}
    gaps = [run for run in runs(whole) if run not in covered]
    if gaps:
        problem, n, _, method = gaps[0]
        raise ValueError(
            f"this would leave {len(gaps)} runs unmade, such as {method!r} on {problem!r} with n = {n}. "
            "Name all of the study's methods, problems and sizes along with the new ones; nothing is run twice"
        )


def grown(stored: Stored, asked: Stored, field: list[Entrant], replays: Callable[[Entrant], bool]) -> Stored:
    """The stored study with the call's additions. `replays` says whether a method gives its stored rows again."""
    old, new = stored["settings"], asked["settings"]
    changes = _differences(old, new, [key for key in old | new if key not in ("methods", "problems")])
    problems = dict(old["problems"])
    changed, same_jax = [], not _differences(stored["environment"], asked["environment"], ("jax", "jaxlib"))
    for label in [label for label in new["problems"] if label in problems]:
        was, now = ProblemLine.of(problems[label]), ProblemLine.of(new["problems"][label])
        changed += [label] * (not was.same_function(now, same_jax))
        problems[label] = str(was._replace(sizes=sorted({*was.sizes, *now.sizes})))
    # Runs can be replayed only under the settings that made them.
    check = (lambda _: True) if changes else replays
    known = [one for one in field if one.label in old["methods"]]
    changed = [one.label for one in known if not _same_method(stored, asked, one, check)] + changed
    if changed:
        changes.append(f"the definition of {', '.join(map(repr, changed))} has changed")
    if changes:
        advice = "Choose another folder" + ", or leave that out, or give it a new label" * (
            len(changes) == bool(changed)
        )
        raise ValueError(f"it holds a study with other settings: {'; '.join(changes)}. {advice}")

    settings = old | {
        "methods": _joined(old["methods"], new["methods"]),
        "problems": _joined(problems, new["problems"]),
    }
    for kind in ("methods", "problems"):
        _names.checked(kind, settings[kind])
    whole = stored | {"settings": settings}
    _check_complete(stored, asked, whole)
    if set(runs(whole)) == set(runs(stored)):
        return whole
    for label, setup in _definitions.setups(stored).items():
        for twin in (twin for twin in asked["setup"] if twin not in old["methods"] and asked["setup"][twin] == setup):
            if label not in new["methods"]:
                name = _setup.spell(setup["method"])
                _cautions.warn(f"{twin!r} is added, though the study has {name} already, as {label!r}")
    if "pictures" in asked:
        whole["pictures"] = asked["pictures"] | stored.get("pictures", {})
    return whole | {"setup": stored.get("setup", {}) | asked["setup"]}


def baseline(stored: Stored) -> str:
    """The method that the study's percentages refer to."""
    methods = stored["settings"]["methods"]
    return stored["baseline"] if stored.get("baseline") in methods else next(iter(methods))


def check_versions(stored: Stored, environment: dict[str, str], finished: bool) -> None:
    """Before rows are added. A finished study may grow years later, but one stage of it is run under one version."""
    latest = (stored.get("stages") or [stored])[-1]["environment"]
    changes = _differences(latest, environment, _NUMERICAL)
    if changes and not finished:
        raise ValueError(
            f"the study was begun with other versions: {'; '.join(changes)}. "
            "Finish it with those, or choose another folder"
        )
    changes += _differences(latest, environment, ("system", "device"))
    changes += ["the study was begun by an earlier jaxcg"] * ("setup" not in stored)
    if changes:
        _cautions.warn(f"the new rows may not compare fairly with the old: {'; '.join(changes)}")
