"""Tell whether a formula is the one that made a study's rows, where no digest can."""

import contextlib
import math
from typing import Any

import numpy as np

from jaxcg.bench._study import _cautions
from jaxcg.bench._study._cases import Case, cases
from jaxcg.bench._study._definitions import ProblemLine
from jaxcg.bench._study._entrants import Entrant
from jaxcg.bench._study._results import Row
from jaxcg.bench._study._runner import Runner
from jaxcg.bench._study._stopping import Stopping

# In the first few steps most formulas agree, and in long runs rounding alone moves the counts by a share like this.
_FEW_ITERATIONS, _MANY_ITERATIONS, _DRIFT = 5, 50, 0.25
_MOST_PROBLEMS = 3


def stored_cases(stored: dict[str, Any], course: list[Case]) -> dict[tuple[str, int], Case]:
    """The study's problems that are at hand, by label and size: those of the call, and the built-in ones."""
    found: dict[tuple[str, int], Case] = {}
    for label, text in stored["settings"]["problems"].items():
        line = ProblemLine.of(text)
        if not line.digests:
            with contextlib.suppress(ImportError):
                (case,) = cases({label: line.origin}, line.sizes)
                found |= {(label, n): case for n in case.starts}
    return found | {(case.label, n): case for case in course for n in case.starts}


def _agree(old: Row, new: Row) -> bool:
    if (old.nit or 0) > _MANY_ITERATIONS:
        return math.isclose(old.nfev or 0, new.nfev or 0, rel_tol=_DRIFT)
    ends_alike = np.isclose(old.grad_norm, new.grad_norm, rtol=0.02, atol=1e-10, equal_nan=True)
    return (old.nit, old.nfev) == (new.nit, new.nfev) and bool(ends_alike)


def replays(one: Entrant, rows: list[Row], at_hand: dict[tuple[str, int], Case], stop: Stopping) -> bool:
    """Whether the method's shortest stored runs, on a few different problems, come out the same again."""
    own = [row for row in rows if row.method == one.label and row.start == 0]
    usable = [row for row in own if (row.problem, row.n) in at_hand]
    if own and not usable:
        _cautions.warn(f"{one.label!r} is taken to be unchanged; name the study's problems to have it checked")
    chosen: dict[str, Row] = {}
    for row in sorted(usable, key=lambda row: ((row.nit or 0) < _FEW_ITERATIONS, row.nit or 0)):
        chosen.setdefault(row.problem, row)
    for row in list(chosen.values())[:_MOST_PROBLEMS]:
        case = at_hand[row.problem, row.n]
        ((again, _),) = Runner([(one, case, row.n)], stop).rows([one], case, 0, case.starts[row.n])
        if not _agree(row, again):
            return False
    return True
