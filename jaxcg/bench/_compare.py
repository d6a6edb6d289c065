"""Run every method on every problem."""

import contextlib
import functools
import importlib.metadata
import math
import os
import platform
import warnings
from pathlib import Path
from typing import Any

import jax
import pandas as pd
from tqdm.auto import tqdm

from jaxcg._core import _checks
from jaxcg.bench._reporting import _findings, _mathematics
from jaxcg.bench._study import _cautions, _definitions, _growth, _names, _replay, _results, _schedule, _store
from jaxcg.bench._study._cases import cases
from jaxcg.bench._study._entrants import Entrant, check_bounds, entrants
from jaxcg.bench._study._results import Row, Run
from jaxcg.bench._study._runner import Runner
from jaxcg.bench._study._stopping import Stopping, checked_ftol
from jaxcg.bench._study._traces import Traces

_USUAL_JOBS = 4
_MOST_UNSTEADY = 0.1  # The share of runs whose times may be unsteady before a profile of them is in doubt.


def _environment() -> dict[str, str]:
    found = {}
    for package in ("jaxcg", "jax", "jaxlib", "numpy", "scipy", "optax"):
        try:
            found[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            found[package] = "unknown"
    return found | {
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores",
        "device": jax.devices()[0].device_kind,
    }


def _open(folder: Path, asked: dict[str, Any], plan: _schedule.Plan) -> tuple[_store.Study, dict[str, Any]]:
    """The study in the folder, and its settings once the call's runs are part of it. Nothing is written."""
    study = _store.Study(folder)
    stored = study.stored
    if not stored:
        return study, asked
    before = _growth.runs(stored)
    study.load(before)

    def replays(one: Entrant) -> bool:
        return _replay.replays(one, list(study.rows.values()), _replay.stored_cases(stored, plan.course), plan.stop)

    try:
        whole = _growth.grown(stored, asked, plan.field, replays)
        if not study.rows.keys() >= set(_growth.runs(asked)):
            _growth.check_versions(stored, asked["environment"], finished=len(study.rows) == len(before))
    except ValueError as error:
        raise ValueError(f"{folder}: {error}") from None
    if len(_growth.runs(whole)) > len(before):
        whole["stages"] = [
            *stored.get("stages", []),
            {"after_rows": len(study.rows), "environment": asked["environment"]},
        ]
    return study, whole


def _remembering(
    whole: dict[str, Any], before: dict[str, Any], baseline: str | None, math_labels: list[str], cautions: list[str]
) -> dict[str, Any]:
    """The settings, with what later calls need in order to draw the same report."""
    baseline = _names.among("baseline", baseline, whole["settings"]["methods"]) or _growth.baseline(before or whole)
    changes: dict[str, Any] = {"baseline": baseline} if baseline != _growth.baseline(whole) else {}
    for key, added in (("mathematics", _mathematics.checked(math_labels)), ("warnings", cautions)):
        if added:
            changes[key] = list(dict.fromkeys([*whole.get(key, []), *added]))
    return whole | changes


def _run(plan: _schedule.Plan, done: dict[Run, Row], study: _store.Study | None, total: int, progress: bool) -> None:
    traces = Traces(study.folder, study.stored) if study else None
    made = unsteady = 0
    with tqdm(total=total, initial=len(done), unit="run", smoothing=0, disable=not progress) as bar:
        for row, steady in _schedule.rows(plan, set(done), traces):
            done[row.run] = row
            if study:
                study.append(row)
            made, unsteady = made + 1, unsteady + (not steady)
            bar.set_postfix_str(row.problem, refresh=False)
            bar.update()
    if unsteady > _MOST_UNSTEADY * made:
        warnings.warn(
            f"the times of {unsteady} of {made} runs were unsteady, as on a busy machine; the counts are not affected",
            stacklevel=3,
        )
        if study:
            study.save(study.stored | {"unsteady": study.stored.get("unsteady", 0) + unsteady})


def _complete_traces(study: _store.Study, plan: _schedule.Plan) -> None:
    """Make the traces that a study from before they were stored needs, once it has grown or lost its plot."""
    traces = Traces(study.folder, study.stored)
    if traces.by_method or not (study.folder / "convergence.png").exists():
        field = _definitions.rebuilt(study.stored) | {one.label: one for one in plan.field}
        lacking = [one for label, one in field.items() if label not in traces.by_method]
        if lacking and (case := _replay.stored_cases(study.stored, plan.course).get((traces.problem, traces.n))):
            runner = Runner([(one, case, traces.n) for one in lacking], plan.stop, jobs=plan.jobs)
            for one in lacking:
                traces.record(one.label, functools.partial(runner.trace, one, case, case.starts[traces.n]))


def compare(
    methods: Any,
    problems: Any,
    n: Any = None,
    *,
    line_search: Any = None,
    restart: Any = None,
    gtol: float = 1e-6,
    norm: float = math.inf,
    maxiter: int = 10_000,
    maxfev: int | None = None,
    repeats: int = 0,
    perturbation: float = 0.01,
    seed: int = 0,
    batch: bool = False,
    out: str | os.PathLike[str] | None = None,
    progress: bool = False,
    baseline: str | None = None,
    jobs: int | None = None,
    ftol: float | None = None,
    picture_ftol: float | None = None,
    math_labels: bool = False,
) -> pd.DataFrame:
    """Run every method on every problem in float64, and return a table with one row a run.

    A run succeeds if the gradient, measured again at the point it returns, has a norm of at most `gtol`. A run that
    raises gets the status "error", and the others go on. A formula that cannot be traced is refused before any run.
    There is a warning if a method's directions are often discarded, or if two methods make identical runs.

    Args:
        methods: A list, or a mapping from labels. Each is a name, an object from `jaxcg.methods`, a formula for β or
            for the direction, `"file.py:name"`, a dict of `method`, `line_search` and `restart`, or one of the
            opponents `"scipy-cg"`, `"scipy-lbfgsb"` and `"optax-lbfgs"`. A name may have constants, as in
            `"dai-liao(t=0)"`, and in a list `"dai-liao(t=0,0.1,1)"` is three methods.
        problems: A list, or a mapping from labels. Each is a name, a `Problem`, a pair `(fun, x0)` or
            `"file.py:name"`. A list may also hold a set that `problems.names` knows, such as `"andrei"`. A name
            may have sizes of its own, as in `"wood(n=100,200)"`.
        n: The size or sizes of the scalable problems given by name; by default each one's own.
        line_search: The search for every jaxcg method; by default each one's own.
        restart: Likewise, the restart rule.
        gtol: The tolerance on the gradient.
        norm: The gradient's norm: 2 or inf.
        maxiter: The most iterations in a run.
        maxfev: The most function values in a run.
        repeats: How many perturbed starts to run besides the standard one.
        perturbation: The largest relative change of an entry of the start.
        seed: The seed of the perturbations, which are the same for every method.
        batch: Compile once for many built-in problems and sizes, by padding. Times are then those of padded vectors.
        out: A folder for the rows, saved as they come, and for the figures, tables and report. A study found there is
            resumed, and gains any new methods, problems and sizes; other settings are refused.
        progress: Show a progress bar.
        baseline: The label of the method that the report's percentages refer to; by default the first. A study
            remembers it.
        jobs: How many programs to compile at once; by default one for each core, up to 4. Runs are timed alone.
        ftol: Also succeed when the relative decrease of f is at most this for three iterations in a row.
        picture_ftol: The same, in place of `ftol`, for the problems from `problems.salt_and_pepper`.
        math_labels: Set what the labels have between dollar signs as mathematics. A study remembers it.

    Returns:
        The whole study, in the columns problem, n, start, method, status, success, nit, nfev, njev, fun, grad_norm,
        time, compile_time, padded_n, message, discarded and psnr.
    """
    stop = Stopping.checked(gtol, norm, maxiter, maxfev, ftol)
    starts = {
        "repeats": _checks.count("repeats", repeats, 0),
        "perturbation": _checks.real("perturbation", perturbation),
        "seed": _checks.count("seed", seed, 0),
    }
    jobs = min(os.cpu_count() or 1, _USUAL_JOBS) if jobs is None else _checks.count("jobs", jobs)
    with jax.enable_x64(True), contextlib.ExitStack() as stack:
        cautions = stack.enter_context(_cautions.collected())
        course = cases(problems, n, checked_ftol("picture_ftol", picture_ftol))
        cautions += [change for case in course if case.restoration for change in case.restoration._changes]
        field = entrants(methods, line_search, restart, min(course[0].starts))
        check_bounds(field, course)
        plan = _schedule.Plan(field, course, stop, bool(batch), jobs, **starts)
        options = {**stop.options, "norm": f"{stop.norm:g}", **starts, "batch": plan.batch}
        whole = asked = _growth.request(field, course, options, _environment())
        study = None
        if out is not None:
            study, whole = _open(Path(out).expanduser(), asked, plan)
        done = study.rows if study else {}
        missing = set(_growth.runs(asked)) - done.keys()
        labels = [*asked["settings"]["methods"], *asked["settings"]["problems"]] if math_labels else []
        whole = _remembering(whole, study.stored if study else {}, baseline, labels, cautions if missing else [])
        if study:
            stack.enter_context(study.locked())
            study.save(whole)
            if missing:
                study.resume()
        _run(plan, done, study, len(done) + len(missing), progress)

        table = _results.frame(_store.in_order(list(done.values()), whole))
        for finding in _findings.of(table):
            warnings.warn(finding, stacklevel=2)
        if study:
            from jaxcg.bench._reporting import _report  # Loads matplotlib, which a bare table does not need.

            _complete_traces(study, plan)
            _report.write(study.folder, table, study.stored, None, cautions)
    return table
