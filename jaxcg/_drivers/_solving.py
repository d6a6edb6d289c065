"""A solve as part of the caller's program: one `lax.while_loop`, differentiable."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxcg._core._result import Result
from jaxcg._core._vectors import Vector
from jaxcg._engine import _implicit, _loop
from jaxcg._engine._box import Box
from jaxcg._inputs._objective import Objective
from jaxcg._inputs._problem import Problem
from jaxcg._programs import _cache, _kernel
from jaxcg._programs._closed import Closed
from jaxcg._programs._compiled import engine_rules


def _holds_arrays(value: Any) -> bool:
    """Whether a method, search or restart rule was built from a traced number."""
    if dataclasses.is_dataclass(value):
        return any(_holds_arrays(getattr(value, field.name)) for field in dataclasses.fields(value))
    return any(map(_holds_arrays, value)) if isinstance(value, tuple) else isinstance(value, jax.Array)


def staged(function: Callable[..., Any], problem: Problem, *operands: Any) -> Any:
    """`function(problem, *operands)` under `jit`, traced once for each structure."""
    recipe = problem.recipe
    build = lambda: jax.jit(engine_rules(function))
    if _holds_arrays((recipe.method, recipe.search, recipe.restart)):
        return build()(problem, *operands)
    return _cache.lookup((function, problem.key(*operands)), build, problem.holds_python)(problem, *operands)


def as_kernel_if_small(
    function: Callable[..., Any], on_one_device: bool, *example: Any
) -> tuple[Closed, Callable[..., Any]]:
    """The traced function, and how to call it."""
    traced = Closed.trace(function, *example)
    if on_one_device and _kernel.is_available() and _kernel.fits(traced.program):
        return traced, _kernel.call_on_lanes
    return traced, Closed.__call__


def solve(problem: Problem, free: list[Any]) -> Result:
    """Minimise from start to finish. `x` and `jac` come back as lists of parameter arrays."""

    def run(objective: Objective, box: Box | None, problem: Problem, x0: Vector) -> Result:
        plan = problem.plan(x0, box)
        state = _loop.advance(plan, objective, problem.blank(plan, objective.blank(x0)))
        return _loop.outcome(plan, state if problem.monitor is None else problem.monitor.finish(state))

    x0 = problem.recipe.layout.pack(free)
    objective, box, rest = (
        problem.objective,
        problem.box(x0),
        (dataclasses.replace(problem, objective=None, bounds=None), x0),
    )
    traced, call = as_kernel_if_small(run, problem.recipe.on_one_device, objective, box, *rest)
    solve = _implicit.differentiable(
        lambda objective, box, rest: call(rest[0], objective, box, *rest[1:]), problem.recipe.eps
    )
    return problem.unpack(solve(objective, box, (traced, *rest)))
