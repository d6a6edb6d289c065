"""A study's set-up in words: the table and paragraph that a paper needs, and what a referee would object to."""

import collections
import re
from typing import Any

import pandas as pd

from jaxcg.bench._reporting._prose import counted, listed, tolerance, with_powers
from jaxcg.bench._reporting._sections import Section
from jaxcg.bench._study import _definitions, _gallery
from jaxcg.bench._study._setup import spell

_OPTIONS = {"line_search": "line search", "restart": "restart rule"}
_PROPER = {
    "strong-wolfe": "strong Wolfe",
    "wolfe": "Wolfe",
    "hager-zhang": "Hager–Zhang",
    "armijo": "Armijo",
    "powell": "Powell",
}
_MOST_SIZES = 10


def _in_words(part: Any) -> str:
    return re.sub(r"[\w-]+", lambda word: _PROPER.get(word[0], word[0]), with_powers(spell(part)))


def _users(stored: dict[str, Any], option: str) -> dict[str, list[str]]:
    """The methods that use each search, or each restart rule."""
    found = collections.defaultdict(list)
    for label, setup in _definitions.setups(stored).items():
        found[_in_words(setup[option])].append(label)
    return found


def _direction(method: dict[str, Any], line: str) -> str:
    """With the constants that were given by name, even if they are the usual ones."""
    stated = {key: value for key, value in method.items() if key != "program"}
    given = {key: value for key, value in _definitions.constants(line).items() if key not in stated}
    return with_powers(spell(stated | given)).replace("formula for beta", "formula for β")


def section(stored: dict[str, Any]) -> Section:
    rows = {
        label: [_direction(setup["method"], stored["settings"]["methods"][label])]
        + [_in_words(setup[option]) for option in _OPTIONS]
        for label, setup in _definitions.setups(stored).items()
    }
    frame = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="label"), ["direction", *_OPTIONS.values()])
    return Section("setup", "Set-up", "The line search and restart rule of each method.", frame)


def differences(stored: dict[str, Any]) -> list[str]:
    differing = [option for option in _OPTIONS if len(_users(stored, option)) > 1]
    if not differing:
        return []
    flags = listed(f"--{option.replace('_', '-')}" for option in differing)
    return [
        f"The methods differ in their {listed(_OPTIONS[option] for option in differing)}, so the results do not "
        f"compare directions alone. Give {flags} to make them the same for all of jaxcg's methods."
    ]


def cautions(stored: dict[str, Any]) -> list[str]:
    """Why the methods may not have been compared on equal terms."""
    found, stages = [*differences(stored), *stored.get("warnings", [])], stored.get("stages", [])
    changed = [
        key for key, value in stored["environment"].items() if any(s["environment"].get(key) != value for s in stages)
    ]
    if changed:
        found.append(f"Some rows were added under another {listed(changed)}, which can alter counts and times.")
    if unsteady := stored.get("unsteady"):
        found.append(f"The times of {unsteady} runs were unsteady, so read the time profile with care.")
    if stored["settings"]["batch"]:
        found.append("Sizes shared a compiled program, so times are those of padded vectors.")
    return found


def _functions(table: pd.DataFrame) -> str:
    sizes = sorted(set(table["n"]))
    span = f"n = {listed(sizes)}" if len(sizes) <= _MOST_SIZES else f"n from {sizes[0]} to {sizes[-1]}"
    return (
        f"on {counted(table['problem'].nunique(), 'test function')} with {span}, "
        f"{counted(len(table[['problem', 'n']].drop_duplicates()), 'problem')} in all, "
        "from the standard starting points"
    )


def _pictures(pictures: dict[str, Any]) -> str:
    names = dict.fromkeys(f"{one['picture']} ({one['shape'][1]} × {one['shape'][0]})" for one in pictures.values())
    levels = [f"{100 * level:g}%" for level in sorted({one["level"] for one in pictures.values()})]
    return (
        f"on the restoration of the picture{'s' * (len(names) > 1)} {listed(names)} from {listed(levels)} "
        "salt-and-pepper noise, in the two phases of Cai, Chan and Di Fiore (2007): an adaptive median filter finds "
        "the damaged pixels and gives their start, and the methods minimise the sum of the square roots of t² + 100 "
        "over their differences t from their neighbours"
    )


def _decreases(table: pd.DataFrame, stored: dict[str, Any]) -> list[str]:
    """The other way to succeed, if the study has one."""
    own = {label: one["ftol"] for label, one in stored.get("pictures", {}).items() if one["ftol"]}
    ftols = table["problem"].map(lambda label: own.get(label) or stored["settings"].get("ftol") or 0)
    whose = lambda runs: "A restoration" if runs["problem"].isin(list(own)).all() else "A run"
    return [
        f"{whose(runs)} also succeeded if the relative decrease of the function was at most {tolerance(ftol)} in three "
        f"iterations in a row, whatever the gradient; {(runs['status'] == 'small_decrease').sum()} of "
        f"{counted(len(runs), 'run')} ended so."
        for ftol, runs in table.groupby(ftols, sort=False)
        if ftol
    ]


def paragraph(table: pd.DataFrame, stored: dict[str, Any]) -> str:
    settings, environment = stored["settings"], stored["environment"]
    functions, restorations = _gallery.parted(table, stored)
    courses = [_functions(functions)] if len(functions) else []
    courses += [_pictures(stored["pictures"])] if len(restorations) else []
    sentences = [f"We ran {listed(settings['methods'])} {courses[0]}."]
    sentences += [f"We also ran them {course}." for course in courses[1:]]
    if settings["repeats"]:
        sentences.append(
            f"Each problem was also run from {counted(settings['repeats'], 'further start')}, with every entry moved "
            f"at random by up to {100 * settings['perturbation']:g}%."
        )
    for option, title in _OPTIONS.items():
        users = _users(stored, option)
        uses = [choice + f" for {listed(labels)}" * (len(users) > 1) for choice, labels in users.items()]
        sentences.append(f"The {title} was {'; '.join(uses)}{' for every method' * (len(users) == 1)}.")
    limits = counted(settings["maxiter"], "iteration")
    limits += f" and {counted(settings['maxfev'], 'function evaluation')}" if settings["maxfev"] else ""
    bounded = " (projected, where there are bounds)" * any(
        _definitions.ProblemLine.of(t).bounded for t in settings["problems"].values()
    )
    sentences += [
        f"A run succeeded if the {'Euclidean' if settings['norm'] == '2' else 'maximum'} norm of the gradient{bounded} "
        f"fell to {tolerance(settings['gtol'])} or less within {limits}.",
        *_decreases(table, stored),
        "NOI, NOF and NOG count iterations, function evaluations and gradient evaluations, and CPU is the wall-clock "
        "time without compilation; a short run was repeated, and its best time kept.",
        f"All runs were in double precision, with jaxcg {environment.get('jaxcg')} and JAX {environment.get('jax')} "
        f"on {environment.get('system')} ({environment.get('device')}).",
    ]
    return " ".join(sentences)
