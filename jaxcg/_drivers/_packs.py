"""A plain sweep's one program. It takes a fixed number of rows and a count, so any number of lanes reuses it."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxcg._core import _unstable
from jaxcg._core._result import Result
from jaxcg._drivers._driver import NEVER, Pace
from jaxcg._drivers._inline import on_devices
from jaxcg._drivers._slots import Lockstep, Pack, Slots, of_sweep, size_in_bytes
from jaxcg._inputs._lanes import PerLane, fill, one_lane, take_apart
from jaxcg._inputs._problem import Problem
from jaxcg._programs import _cache
from jaxcg._programs._bundle import Bundle
from jaxcg._programs._compiled import Compiled
from jaxcg._programs._context import engine_rules

# A call takes this many lanes, or about this many bytes of their inputs and results.
_MOST_ROWS, _USUAL_BYTES = 2048, 2**19
# Long rows, such as those with a history, still come a few at a time.
_FEW_ROWS, _FEW_BYTES = 8, 2**23
# In lockstep it takes several for each slot, within a larger limit.
_ROWS_A_SLOT, _MOST_BYTES = 16, 2**28
# Below this many operations an evaluation, a lane gains nothing from a second core.
_WORTH_SPLITTING = 1e7
# LLVM unrolls the engine's loops whole at these lengths, which doubles the wait; a cheap loss does not repay that.
_UNROLLED, _CHEAP = range(17, 65), 5e4


class Job(NamedTuple):
    lanes: range
    slots: Slots | None = None  # Where it paused.


class _Program:
    def __init__(self, shared: tuple[Problem, Any], own: list[Any], most: int, mesh: Mesh | None) -> None:
        problem, place = shared[0], shared[0].recipe.place
        self.lockstep = lockstep = engine_rules(Lockstep)(of_sweep, shared, own, most, place.platform != "cpu")
        row = size_in_bytes((lockstep.result, list(map(one_lane, own))))
        lockstep.width = max(1, min(lockstep.width, _MOST_BYTES // (_ROWS_A_SLOT * row)))
        least = _ROWS_A_SLOT * lockstep.width if lockstep.width > 1 else min(_FEW_ROWS, 1 + _FEW_BYTES // row)
        self.rows = max(least, min(_USUAL_BYTES // row, _MOST_ROWS))
        vacant = lockstep.vacant()
        self.vacant = vacant._replace(states=place.put(vacant.states))

        def run(shared: Any, inputs: Any) -> Pack:
            own, slots, (count, budget) = inputs
            return lockstep.run(shared, own, slots, count, budget)

        def run_one_of_many(shared: Any, inputs: Any) -> Pack:
            return jax.tree.map(lambda a: a[None], run(shared, jax.tree.map(lambda a: a[0], inputs)))

        is_unrolled = problem.recipe.layout.size in _UNROLLED and problem.cost < _CHEAP
        effort = _unstable.Effort.LIGHT if is_unrolled else _unstable.Effort.QUICK
        options = _unstable.compiler_options(place.platform, effort, one_core=problem.cost < _WORTH_SPLITTING)
        self.run = Compiled(run if mesh is None else on_devices(run_one_of_many, mesh), options=options)


class Packs:
    """The lanes of one sweep, held on the host, and the program for them."""

    def __init__(self, problem: Problem, free: list[PerLane], batch_size: int | None, mesh: Mesh | None) -> None:
        self._mesh, self._place, self.devices = mesh, problem.recipe.place, 1 if mesh is None else mesh.size
        shared, own = take_apart((problem, free))
        self._own, self.count = list(map(np.asarray, own)), len(own[0])
        self._shared = self._put(shared, PartitionSpec())
        most = max(1, (batch_size or NEVER) // self.devices)
        key = "sweep", shared[0].key(shared[1]), tuple(map(one_lane, own)), mesh
        find = lambda most: _cache.lookup((*key, most), lambda: _Program(self._shared, own, most, mesh), _cache.WHOLE)
        # `batch_size` shapes the program only if it leaves no room for the usual slots.
        usual = find(NEVER)
        self.program = usual if usual.lockstep.width <= most else find(most)
        self.width = self.program.lockstep.width
        self.room = max(1, min(most, self.program.lockstep.room) // self.width) * self.devices  # For jobs in progress.

    def _put(self, tree: Any, spec: PartitionSpec) -> Any:
        return (
            self._place.put(tree) if self._mesh is None else jax.device_put(tree, jax.NamedSharding(self._mesh, spec))
        )

    def _inputs(self, job: Job, budget: int) -> tuple[list[np.ndarray], Slots, np.ndarray]:
        # Whatever follows the job's lanes will do as padding, and needs no copy.
        own = [whole[job.lanes.start :: job.lanes.step][: self.program.rows] for whole in self._own]
        if missing := self.program.rows - len(own[0]):
            own = [np.concatenate([a, np.zeros((missing, *a.shape[1:]), a.dtype)]) for a in own]
        return own, job.slots or self.program.vacant, np.array([len(job.lanes), budget], np.int32)

    def run(self, jobs: list[Job], pace: Pace) -> list[Pack]:
        """One job on each device, until the next pause."""
        began, idle = time.perf_counter(), [Job(range(0))] * (self.devices - len(jobs))
        inputs = [self._inputs(job, pace.stride) for job in jobs + idle]
        if self._mesh is None:
            pack = pace.call(self.program.run, self._shared, inputs[0])
            is_state = lambda node: isinstance(node, Bundle)  # These stay on the device.
            packs = [jax.tree.map(lambda a: a if is_state(a) else np.asarray(a), pack, is_leaf=is_state)]
        else:
            stacked = jax.tree.map(lambda *parts: np.stack(parts), *inputs)
            pack = jax.tree.map(np.asarray, pace.call(self.program.run, self._shared, stacked))
            packs = [jax.tree.map(lambda a, i=i: a[i], pack) for i in range(len(jobs))]
        pace.note(max(int(pack.spent) for pack in packs), began)
        return packs

    def starts(self, lanes: np.ndarray) -> list[np.ndarray]:
        """Within the bounds, but for any padding."""
        problem, free = fill(self._shared, [a[lanes] for a in self._own])
        if problem.bounds is None:
            return free
        clipped = [np.clip(*map(np.asarray, triple)) for triple in zip(free, *problem.bounds, strict=True)]
        if problem.n is None:
            return clipped
        return [np.where(np.arange(free[0].shape[1]) < problem.n[:, None], clipped[0], free[0])]

    def placed(self, result: Result) -> Result:
        is_even = self._mesh is not None and self.count % self.devices == 0
        return self._put(result, PartitionSpec(self._mesh.axis_names) if is_even else PartitionSpec())  # type: ignore[union-attr]
