"""A call of the solver as a pytree: its structure says which program to run, and its leaves are the inputs."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._core._control import varying, varying_axes
from jaxcg._core._result import Result
from jaxcg._core._vectors import Vector
from jaxcg._engine import _history, _launch
from jaxcg._engine._box import Box
from jaxcg._engine._point import Point
from jaxcg._engine._state import Limits, Plan, State
from jaxcg._engine._steering import Steering
from jaxcg._inputs import _formulas
from jaxcg._inputs._bounds import Sides
from jaxcg._inputs._objective import Objective
from jaxcg._inputs._parameters import Frame, Layout
from jaxcg._inputs._split import Split
from jaxcg._programs import _kernel
from jaxcg._programs._placement import Place
from jaxcg._programs._trace import Closed
from jaxcg.line_searches._protocol import LineSearch
from jaxcg.methods._protocol import Method
from jaxcg.restarts import _Restart

# The least that the engine spends on each variable.
_ENGINE_COST = 20


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Recipe:
    """What shapes the engine's programs."""

    method: Method
    search: LineSearch
    restart: _Restart
    layout: Layout
    order: float  # Of the gradient's norm.
    eps: float
    history_rows: int
    history_x: bool
    history_is_nan: bool  # In its unused rows.
    place: Place

    def fused(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return _kernel.fused(function, self.layout.size) if self.place.has_kernels else function


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    recipe: Recipe
    objective: Objective | None  # None where Python does the evaluating.
    limits: Limits
    precondition: Closed | None = None  # On the parameter arrays.
    formulas: _formulas.Formulas = dataclasses.field(default_factory=_formulas.Formulas)
    bounds: Sides | None = None
    n: Any = None  # Variables in use, if some are padding.
    monitor: Any = None  # Reports from inside a compiled loop.

    def key(self, *operands: Any) -> Hashable:
        """Equal keys mean equal programs."""
        leaves, treedef = jax.tree.flatten((self, operands))
        return self.recipe, treedef, tuple(map(jax.typeof, leaves)), jax.config.jax_enable_x64  # type: ignore[attr-defined]

    @property
    def cost(self) -> float:
        """Of an evaluation with the engine's share, in arithmetic operations."""
        assert self.objective is not None
        return self.objective.cost + _ENGINE_COST * self.recipe.layout.size

    def box(self, like: Vector) -> Box | None:
        if self.bounds is None:
            return None
        layout = self.recipe.layout
        spread = lambda side: [jnp.zeros_like(x) + a for x, a in zip(layout.unpack(like), side, strict=True)]
        return Box(*(layout.pack(spread(side)) for side in self.bounds))

    def plan(self, like: Vector, box: Box | None = None) -> Plan:
        recipe, layout = self.recipe, self.recipe.layout
        precondition = self.precondition and (lambda v: layout.pack(self.precondition(layout.unpack(v))))  # type: ignore[misc]
        method, restart = (_formulas.bind(part, self.formulas) for part in (recipe.method, recipe.restart))
        return Plan(
            Steering(method, restart, precondition),  # type: ignore[arg-type]
            recipe.search,
            self.limits,
            jnp.asarray(layout.size if self.n is None else self.n, jnp.int32),
            recipe.eps,
            functools.partial(layout.norm, order=recipe.order),
            box or self.box(like),
            None if self.monitor is None else self.monitor.report,
        )

    def blank(self, plan: Plan, start: Point) -> State:
        recipe, history = self.recipe, None
        if recipe.history_rows:
            fill = np.nan if recipe.history_is_nan else 0
            history = _history.blank(recipe.history_rows, start.x, start.f, recipe.history_x, fill)
        return varying(_launch.blank(plan, start, history), varying_axes(start.x))

    def unpack(self, result: Result) -> Result:
        """Turn the vectors of the engine's result into lists of parameter arrays."""
        layout, history = self.recipe.layout, result.history
        if history is not None and history.x is not None:
            history = history._replace(x=jax.vmap(layout.unpack)(history.x))
        x, active = layout.unpack(result.x), None
        if result.active is not None:
            active = [side.astype(jnp.int32) for side in layout.unpack(result.active)]
        return dataclasses.replace(
            result, x=x, jac=layout.unpack(result.jac, conjugate=True), history=history, active=active
        )


def present(result: Result, frame: Frame, aux: Split | None) -> Result:
    """Turn `Problem.unpack`'s lists into the user's pytrees, and drop the history's unused rows if they are known."""
    history = result.history
    if history is not None:
        leaves = jax.tree.leaves((result.nit, history))
        if not result.nit.ndim and all(not isinstance(a, jax.core.Tracer) and a.is_fully_addressable for a in leaves):
            # Slicing in JAX would compile a program for each length.
            rows = int(result.nit) + 1
            history = jax.tree.map(lambda column: np.array(np.asarray(column)[:rows]), history)
        history = history if history.x is None else history._replace(x=frame.only(history.x))
    return dataclasses.replace(
        result,
        x=frame.around(result.x),
        jac=frame.only(result.jac),
        aux=aux and aux.holding(result.aux).join(),
        history=history,
        active=None if result.active is None else frame.only(result.active),
    )
