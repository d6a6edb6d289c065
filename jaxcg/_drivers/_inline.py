"""Solves as part of the caller's program: `lax.while_loop`s, differentiable, with their own rule for `vmap`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxcg._core._result import Result
from jaxcg._drivers._monitor import Bar
from jaxcg._drivers._slots import Lane, Lockstep, without_padding
from jaxcg._engine import _implicit, _loop
from jaxcg._inputs._lanes import PerLane, fill, take_apart
from jaxcg._inputs._problem import Problem
from jaxcg._programs import _cache, _trace
from jaxcg._programs._context import engine_rules


def _holds_arrays(value: Any) -> bool:
    """Whether a method, search or restart rule was built from a traced number."""
    if dataclasses.is_dataclass(value):
        return any(_holds_arrays(getattr(value, field.name)) for field in dataclasses.fields(value))
    return any(map(_holds_arrays, value)) if isinstance(value, tuple) else isinstance(value, jax.Array)


def _closes_over_arrays(problem: Problem) -> bool:
    return _holds_arrays((problem.recipe.method, problem.recipe.search, problem.recipe.restart))


def staged(function: Callable[..., Any], problem: Problem, *operands: Any) -> Any:
    """`function(problem, *operands)` under `jit`, traced once for each structure."""
    build = lambda: jax.jit(engine_rules(function))
    if _closes_over_arrays(problem) or not _trace.is_shared(problem):
        return build()(problem, *operands)
    return _cache.lookup((function, problem.key(*operands)), build, _cache.WHOLE)(problem, *operands)


def _to_the_end(lane: Lane) -> Result:
    assert lane.problem.objective is not None
    state, monitor = _loop.advance(lane.plan, lane.problem.objective, lane.blank()), lane.problem.monitor
    return _loop.outcome(lane.plan, state if monitor is None else monitor.finish(state))


def _many(count: int, is_batched: list[Any], lane: Lane) -> tuple[Result, Any]:
    """What `vmap` does with a solve."""
    shared, own = take_apart(jax.tree.map(lambda flag, a: PerLane(a) if flag else a, is_batched[0], lane))
    recipe = lane.problem.recipe
    lockstep = Lockstep(lambda lane: (lane, lambda result: result), shared, own, count, not recipe.place.has_kernels)
    if lockstep.width >= count != 1:
        result = jax.vmap(lambda own: _to_the_end(fill(shared, own)))(own)
    else:

        def run(shared: Lane, own: list[Any]) -> Result:
            slots = jax.tree.map(lambda a: a if a.any() else jnp.zeros(a.shape, a.dtype), lockstep.vacant())
            return jax.tree.map(lambda a: a[:-1], lockstep.run(shared, own, slots, np.int32(count)).results)

        # Kernels hold small arrays, so a further `vmap` has to call them in turn.
        result = jax.custom_batching.sequential_vmap(run)(shared, own) if recipe.place.has_kernels else run(shared, own)
    return result, jax.tree.map(lambda _: True, result)


def _run(lane: Lane) -> Result:
    problem = lane.problem
    # The lanes of a `vmap` must stay together if they may be sharded, or if they talk to Python or to one another.
    has_effects = any(program.jaxpr.effects for program in _trace.programs_in(problem))
    if problem.recipe.place.device is None or problem.monitor or has_effects or _closes_over_arrays(problem):
        return _to_the_end(lane)
    run = jax.custom_batching.custom_vmap(problem.recipe.fused(_to_the_end))
    run.def_vmap(engine_rules(_many))
    return run(jax.tree.map(jnp.asarray, lane))


def solve(problem: Problem, free: list[Any]) -> Result:
    """Minimise from start to finish. `x` and `jac` come back as lists of parameter arrays."""
    x0 = problem.recipe.layout.pack(free)
    run = lambda objective, box, rest: _run(Lane(dataclasses.replace(rest[0], objective=objective), box, rest[1]))
    rest = dataclasses.replace(problem, objective=None, bounds=None), x0
    return problem.unpack(_implicit.differentiable(run, problem.recipe.eps)(problem.objective, problem.box(x0), rest))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Schedule:
    batch_size: int
    progress: bool
    mesh: Mesh | None


def _pad(own: list[Any], count: int) -> list[Any]:
    return [jnp.concatenate([a, jnp.repeat(a[-1:], count - len(a), axis=0)]) for a in own]


def on_devices(run: Callable[[Any, Any], Any], mesh: Mesh) -> Callable[[Any, Any], Any]:
    """`run(shared, own)` with the leading axis of `own` spread over the mesh. No device waits for another's loop."""
    spread = PartitionSpec(mesh.axis_names)
    return jax.shard_map(run, mesh=mesh, in_specs=(PartitionSpec(), spread), out_specs=spread, check_vma=False)


def sweep(problem: Problem, free: list[PerLane], schedule: Schedule) -> Result:
    (shared, own), mesh = take_apart((problem, free)), schedule.mesh
    total, devices, bar = len(own[0]), 1 if mesh is None else mesh.size, Bar()
    count = math.ceil(total / devices)
    # Equal batches, the last one padded, so that the solver is compiled once.
    batches = math.ceil(count / max(1, schedule.batch_size // devices))
    width = math.ceil(count / batches)

    def show(done: Any, _: Any) -> None:
        bar.show(total * int(done) // batches, total)
        if int(done) == batches:
            bar.close()

    def in_batches(shared: Any, own: list[Any]) -> Result:
        def one(own: list[Any]) -> Result:
            problem, free = fill(shared, own)
            bounds, free, restore = without_padding(problem.n, problem.bounds, free)
            return restore(solve(dataclasses.replace(problem, bounds=bounds), free))

        def batch(item: tuple[Any, Array]) -> Result:
            result = jax.vmap(one)(item[0])
            if schedule.progress:
                jax.debug.callback(show, item[1], result.nit[0])
            return result

        if batches == 1:
            return batch((own, jnp.int32(1)))
        own = [a.reshape(batches, width, *a.shape[1:]) for a in _pad(own, batches * width)]
        results = jax.lax.map(batch, (own, jnp.arange(1, batches + 1)))
        return jax.tree.map(lambda a: a.reshape(batches * width, *a.shape[2:])[:count], results)

    if mesh is None:
        return in_batches(shared, own)
    return jax.tree.map(lambda a: a[:total], on_devices(in_batches, mesh)(shared, _pad(own, count * devices)))
