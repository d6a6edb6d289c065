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
from jaxcg._engine import _loop
from jaxcg._engine._box import Box
from jaxcg._engine._state import Phase, Plan, State, first_of
from jaxcg._inputs._lanes import fill, one_lane
from jaxcg._inputs._problem import Problem
from jaxcg._programs import _cost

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

    def advance(self, state: State, nfev: Array | None = None) -> State:
        assert self.problem.objective is not None
        return _loop.advance(self.plan, self.problem.objective, state, nfev=nfev)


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
    states: State
    rows: Any  # The lane that each slot holds, or -1.
    waiting: Any  # The first lane that has not begun.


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

        self._pose, problem = pose, shared[0]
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
        return Slots(states, np.full(axes, -1, np.int32), np.int32(0))

    def run(
        self, shared: Any, own: list[Any], slots: Slots, count: Any, budget: Any = None
    ) -> tuple[Slots, Result, Array]:
        """Work on the first `count` lanes of `own` for about `budget` evaluations, and say how many were made.

        The result has a row for each lane of `own`; those of lanes that were in no slot are zero.
        """
        rows_in_all, in_turn = len(own[0]), self.width == 1

        def turn(own: list[Any], state: State, is_new: Array, is_idle: Any, stride: Any) -> tuple[State, Result, Array]:
            lane, finish = self._pose(fill(shared, own))
            state = select(is_new, lane.blank(), state)
            ledger = state.ledger._replace(phase=first_of([(is_idle, Phase.DONE)], state.ledger.phase))
            state = lane.advance(state._replace(ledger=ledger), None if stride is None else ledger.nfev + stride)
            return state, finish(_loop.outcome(lane.plan, state)), state.ledger.nfev - ledger.nfev

        def one_round(carry: tuple[Slots, Result, Array]) -> tuple[Slots, Result, Array]:
            (states, rows, waiting), results, spent = carry
            is_new = rows < 0
            if in_turn:
                rows, stride = jnp.where(is_new, waiting, rows), None if budget is None else budget - spent
                mine = [lax.dynamic_index_in_dim(a, rows, keepdims=False, allow_negative_indices=False) for a in own]
                states, result, made = turn(mine, states, is_new, False, stride)
                write = lambda a, row: lax.dynamic_update_index_in_dim(a, row, rows, 0, allow_negative_indices=False)
            else:
                rows = jnp.where(is_new, waiting + jnp.cumsum(is_new, dtype=np.int32) - 1, rows)
                is_idle, mine = rows >= count, [a[jnp.minimum(rows, count - 1)] for a in own]
                # A new lane evaluates its start, and then needs a rare phase, which comes at the end of a round.
                stride = jnp.where(jnp.any(is_new & ~is_idle), np.int32(1), self._round)
                states, result, made = jax.vmap(turn, (0, 0, 0, 0, None))(mine, states, is_new, is_idle, stride)
                write = lambda a, row: a.at[jnp.where(is_idle, rows_in_all, rows)].set(row, mode="drop")
            waiting = jnp.minimum(waiting + jnp.sum(is_new, dtype=np.int32), count)
            slots = Slots(states, jnp.where(states.ledger.phase == Phase.DONE, -1, rows), waiting)
            return slots, jax.tree.map(write, results, result), spent + jnp.max(made)

        def goes_on(carry: tuple[Slots, Result, Array]) -> Array:
            going = jnp.any(carry[0].rows >= 0) | (carry[0].waiting < count)
            return going if budget is None else going & (carry[2] < budget)

        results = jax.tree.map(lambda a: jnp.zeros((rows_in_all, *a.shape), a.dtype), self.result)
        return lax.while_loop(goes_on, one_round, (slots, results, jnp.int32(0)))
