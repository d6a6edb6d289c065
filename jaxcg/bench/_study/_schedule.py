"""The order in which a study's programs are compiled and its runs made."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

from jaxcg.bench._study._cases import Case, perturbed
from jaxcg.bench._study._entrants import Entrant
from jaxcg.bench._study._results import Row, Run
from jaxcg.bench._study._runner import Runner
from jaxcg.bench._study._stopping import Stopping
from jaxcg.bench._study._traces import Traces

# The problems that share programs. Larger groups save little more, and keep the first row waiting.
_GROUP = 18


class Plan(NamedTuple):
    field: list[Entrant]
    course: list[Case]
    stop: Stopping
    batch: bool
    jobs: int
    repeats: int
    perturbation: float
    seed: int


def rows(plan: Plan, done: set[Run], traces: Traces | None) -> Iterator[tuple[Row, bool]]:
    """Make the runs that are not `done`, each with whether its time was steady, and record their `traces`."""
    for first in range(0, len(plan.course), _GROUP):
        heats = [
            (case, n, start, [one for one in plan.field if (case.label, n, start, one.label) not in done])
            for case in plan.course[first : first + _GROUP]
            for n, start in itertools.product(case.starts, range(plan.repeats + 1))
        ]
        entries = {(one.label, case, n): (one, case, n) for case, n, _, field in heats for one in field}
        runner = Runner(entries.values(), plan.stop, plan.batch, plan.jobs, traces.folder if traces else None)
        for case, n, start, field in heats:
            x0 = perturbed(case.starts[n], start, plan.perturbation, plan.seed)
            yield from runner.rows(field, case, start, x0)
            if traces and (case.label, n, start) == (traces.problem, traces.n, 0):
                for one in field:
                    traces.record(one.label, functools.partial(runner.trace, one, case, x0))
