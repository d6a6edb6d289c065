"""The program that works through many lanes: a few slots advance together, and each that finishes takes the next lane.

With one slot, lanes run in turn and each costs only what it needs. With more they run in lockstep.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core._result import Result
from jaxcg._core._vectors import Vector, select
from jaxcg._engine import _launch, _loop
from jaxcg._engine._box import Box
from jaxcg._engine._point import Point
from jaxcg._engine._state import Phase, Plan, State, first_of
from jaxcg._inputs._lanes import fill, one_lane
from jaxcg._inputs._problem import Problem
from jaxcg._programs import _cost
from jaxcg._programs._bundle import Bundle

# A shared matrix of this many entries is read faster for several lanes at once.
_LARGE_MATRIX, _SLOTS_ON_A_CPU = 2**14, 8
# An accelerator takes little longer over this many operations than over one.
_FILLS_AN_ACCELERATOR, _MOST_SLOTS, _MOST_BYTES = 2**28, 2**14, 2**28
# In lockstep, slots are refilled after this many evaluations, or after fewer that make this many operations.
_ROUND, _ROUND_COST = 8, 1e7


class Lane(NamedTuple):
    """One solve, in the engine's terms."""

    problem: Problem
    box: Box | None
    x0: Vector

    @property
    def plan(self) -> Plan:
        return self.problem.plan(self.x0, self.box)

    def blank(self) -> State:
        assert self.problem.objective is not None
        return self.problem.blank(self.plan, self.problem.objective.blank(self.x0))

    def at_start(self) -> State:
        assert self.problem.objective is not None
        state = self.blank()
        return _launch.with_start(state, self.problem.objective.evaluate(state.x))

    def evaluations(self, state: State, most: Any) -> tuple[State, Point]:
        assert self.problem.objective is not None
        return _loop.evaluations(
            self.plan, self.problem.objective, state, nfev=None if most is None else state.ledger.nfev + most
        )


# (the shared inputs, filled with a lane's own) -> the lane, and what to do to its result
Pose = Callable[[Any], tuple[Lane, Callable[[Result], Result]]]


def without_padding(n: Any, bounds: Any, free: list[Any]) -> tuple[Any, list[Any], Callable[[Result], Result]]:
    """The solver sees zeros for the padding, with no gradient; the loss and the caller see it as it was given."""
    if n is None:
        return bounds, free, lambda result: result
    (start,) = free
    used = np.arange(start.size, dtype=np.int32) < jnp.asarray(n, np.int32)
    bounds = bounds and ([jnp.where(used, bounds[0][0], -jnp.inf)], [jnp.where(used, bounds[1][0], jnp.inf)])
    return bounds, [jnp.where(used, start, 0)], lambda r: dataclasses.replace(r, x=[jnp.where(used, r.x[0], start)])


def of_sweep(inputs: tuple[Problem, list[Any]]) -> tuple[Lane, Callable[[Result], Result]]:
    bounds, free, restore = without_padding(inputs[0].n, inputs[0].bounds, inputs[1])
    problem, x0 = dataclasses.replace(inputs[0], bounds=bounds), inputs[0].recipe.layout.pack(free)
    return Lane(problem, problem.box(x0), x0), lambda result: restore(problem.unpack(result))


class Slots(NamedTuple):
    states: Bundle
    rows: Any  # The lane that each slot holds, or -1.
    waiting: Any  # The first lane that has not begun.


class Pack(NamedTuple):
    slots: Slots
    results: Result  # A row for each lane, and one to spare.
    is_written: Any
    spent: Any  # Evaluations, counting those of the slots together as one.


def size_in_bytes(shapes: Any) -> int:
    return sum(math.prod(a.shape) * a.dtype.itemsize for a in jax.tree.leaves(shapes))


def _gains_from_lockstep(problem: Problem) -> bool:
    """Whether the loss mostly multiplies a vector by large matrices that the lanes share."""
    assert problem.objective is not None
    function = problem.objective.function
    sizes = {a.size for a in jax.tree.leaves(function) if a.ndim > 1 and a.size >= _LARGE_MATRIX}
    return bool(sizes) and 2 * _cost.in_products_with(function.program.jaxpr, sizes) > function.program.operations


class Lockstep:
    """How to run lanes like those of `own`. The choice never depends on the clock, the cores or the number of lanes."""

    def __init__(self, pose: Pose, shared: Any, own: list[Any], most: int, fills_accelerator: bool) -> None:
        def blank(shared: Any, own: list[Any]) -> tuple[State, Result]:
            lane, finish = pose(fill(shared, own))
            state = lane.blank()
            return state, finish(_loop.outcome(lane.plan, state))

        self._pose, problem, self._fuses = pose, shared[0], shared[0].recipe.place.has_kernels
        self._state, self.result = jax.eval_shape(blank, shared, list(map(one_lane, own)))
        width = _SLOTS_ON_A_CPU if not problem.recipe.place.has_kernels or _gains_from_lockstep(problem) else 1
        if fills_accelerator:
            width = max(width, min(2 ** int(math.log2(1 + _FILLS_AN_ACCELERATOR / problem.cost)), _MOST_SLOTS))
        self.room = max(1, min(most, _MOST_BYTES // size_in_bytes(self._state)))  # For lanes in progress.
        self.width = min(width, self.room)
        self._round = int(np.clip(_ROUND_COST / problem.cost, 1, _ROUND))

    def vacant(self) -> Slots:
        axes = () if self.width == 1 else (self.width,)
        states = jax.tree.map(lambda a: np.zeros(axes + a.shape, a.dtype), self._state)
        states = states._replace(ledger=states.ledger._replace(phase=np.full(axes, Phase.DONE, np.int32)))
        return Slots(Bundle.of(states, self._fuses), np.full(axes, -1, np.int32), np.int32(0))

    def run(self, shared: Any, own: list[Any], slots: Slots, count: Any, budget: Any = None) -> Pack:
        """Work on the first `count` lanes of `own`, for about `budget` evaluations."""
        in_turn, pose = self.width == 1, lambda own: self._pose(fill(shared, own))

        def each(function: Callable[..., Any], rows: Array, *states: Any) -> Any:
            """`function(lane, finish, *states)` for each slot. An empty one works on some other lane's numbers."""
            rows = jnp.clip(rows, 0, jnp.maximum(count - 1, 0))
            if in_turn:
                return function(*pose([lax.dynamic_index_in_dim(a, rows, 0, False) for a in own]), *states)
            return jax.vmap(lambda own, *states: function(*pose(own), *states))([a[rows] for a in own], *states)

        def write(whole: Array, rows: Array, part: Array) -> Array:
            # The last row is for empty slots to write to.
            rows = jnp.where(rows < 0, len(own[0]), rows)
            return lax.dynamic_update_index_in_dim(whole, part, rows, 0) if in_turn else whole.at[rows].set(part)

        def evaluate(slots: Slots, spent: Array) -> Bundle:
            stride, old = (
                self._round if not in_turn else None if budget is None else budget - spent,
                slots.states.open(),
            )
            states, trials = each(lambda lane, _, state: lane.evaluations(state, stride), slots.rows, old)
            return Bundle.of((states, trials, spent + jnp.max(states.ledger.nfev - old.ledger.nfev)), self._fuses)

        def settle(pack: Pack, evaluated: Bundle) -> Pack:
            """Act on the rare phases, note the results, and give the slots that are done the next lanes."""
            (_, rows, waiting), (states, trials, spent) = pack.slots, evaluated.open()
            diagnose = lambda: each(lambda lane, _, *both: _loop.diagnose(lane.plan, *both), rows, states, trials)
            phase = states.ledger.phase
            states = lax.cond(jnp.any((phase > Phase.PROBE) & (phase != Phase.DONE)), diagnose, lambda: states)
            result = each(lambda lane, finish, state: finish(_loop.outcome(lane.plan, state)), rows, states)
            results = jax.tree.map(lambda whole, part: write(whole, rows, part), pack.results, result)
            is_written = write(pack.is_written, rows, rows >= 0)

            is_free = states.ledger.phase == Phase.DONE
            following = waiting if in_turn else waiting + jnp.cumsum(is_free, dtype=np.int32) - 1
            is_new = is_free & (following < count)
            rows, taken = first_of([(is_new, following), (is_free, -1)], rows), jnp.sum(is_new, dtype=np.int32)
            begin = lambda lane, _, new, state: lane.at_start() if in_turn else select(new, lane.at_start(), state)
            states = lax.cond(taken > 0, lambda: each(begin, rows, is_new, states), lambda: states)
            states = each(lambda lane, _, state: _launch.launch(lane.plan.at(state), state), rows, states)
            return Pack(
                Slots(Bundle.of(states, self._fuses), rows, waiting + taken), results, is_written, spent + (taken > 0)
            )

        # As two kernels, they compile side by side.
        evaluate, settle = map(shared[0].recipe.fused, (evaluate, settle))

        def goes_on(pack: Pack) -> Array:
            going = jnp.any(pack.slots.rows >= 0) | (pack.slots.waiting < count)
            return going if budget is None else going & (pack.spent < budget)

        blank = lambda a: jnp.zeros((len(own[0]) + 1, *a.shape), a.dtype)
        pack = Pack(slots, jax.tree.map(blank, self.result), blank(np.False_), jnp.int32(0))
        return lax.while_loop(goes_on, lambda pack: settle(pack, evaluate(pack.slots, pack.spent)), pack)
