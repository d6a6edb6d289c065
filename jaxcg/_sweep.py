"""`sweep`: many solves at once."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxcg import _options, _posing
from jaxcg._core import _checks
from jaxcg._core._result import Result
from jaxcg._drivers import _driver, _inline, _slots
from jaxcg._drivers._one_by_one import OneByOne
from jaxcg._drivers._queue import Queue
from jaxcg._drivers._solo import Solo
from jaxcg._inputs import _axes, _bounds, _user_code
from jaxcg._inputs._lanes import Lanes, PerLane, gather_lanes, one_lane
from jaxcg._inputs._parameters import Frame, Layout
from jaxcg._inputs._problem import Problem, present
from jaxcg._inputs._split import Split
from jaxcg._programs import _context, _placement
from jaxcg._programs._context import Mode
from jaxcg.methods._protocol import Workload

_PROGRESS_BATCHES = 50


@dataclasses.dataclass
class _Sweep:
    fun: Callable[..., Any]
    args: tuple  # With stand-ins for what is mapped.
    options: _options.Options
    lanes: Lanes
    frame: Frame
    bounds: _bounds.Sides | None
    aux: Split | None = None  # Without its arrays; known once the loss has been called.

    @property
    def own(self) -> list[Any]:
        """What the user's functions need of each lane."""
        lanes = self.lanes
        return [*lanes.args, *lanes.fixed.values(), *([] if lanes.sizes is None else [lanes.free[0], lanes.sizes])]

    def adapt(self, own: list[Any], frame: Frame, args: tuple) -> tuple[Callable[..., Any], Frame, tuple]:
        """The loss, frame and arguments of the lane whose arrays are `own`."""
        args, fixed = _axes.of_lane(args, own), dict(zip(self.lanes.fixed, own[len(self.lanes.args) :], strict=False))
        arrays = [fixed.get(i, array) for i, array in enumerate(frame.fixed.arrays)]
        frame = dataclasses.replace(frame, fixed=frame.fixed.holding(arrays))
        if self.lanes.sizes is None:
            return self.fun, frame, args
        start, n = own[-2:]
        return lambda x, *args: self.fun(_in_use(n, x, start), n, *args), frame, args

    def precondition(self, own: list[Any], v: Any) -> Any:
        assert self.options.preconditioner is not None
        image = self.options.preconditioner(v)
        return image if self.lanes.sizes is None else _in_use(own[-1], image, 0)

    def sides(self, pick: Callable[[Any], Any]) -> Any:
        own = self.lanes.bounds
        return self.bounds and tuple(
            [pick(own[k, i]) if (k, i) in own else a for i, a in enumerate(side)] for k, side in enumerate(self.bounds)
        )

    def problem(self, mode: Mode, mesh: Mesh | None, batch_size: int = 1) -> Problem:
        options, lanes, own = self.options, self.lanes, self.own
        free, lane = list(map(one_lane, lanes.free)), list(map(one_lane, own))
        layout = Layout.of(free, blockwise=False)
        free, marked = layout.abstract(free), list(map(PerLane, own))
        trace, self.aux = _user_code.trace_loss(self.adapt, lane, free, self.frame, self.args, options.has_aux)
        evaluates = options.algorithm.method.evaluates
        objective = _user_code.objective_of(trace, lane, free, layout, evaluates, (own, self.bounds))
        objective = objective.partial(*marked)
        precondition = None
        if options.preconditioner is not None:
            precondition = _user_code.trace_preconditioner(self.precondition, lane, free, self.frame).partial(*marked)
        place = _placement.place_of((objective, precondition, lanes, self.bounds), mode is Mode.TRACED)
        place = place if mesh is None else _placement.Place.on(mesh.devices.flat[0], committed=False)
        # On one device, only as many lanes are in progress as there is memory for.
        workload = Workload(objective.cost, 1 if place.device else batch_size, layout.dtype.itemsize)
        problem = _posing.assemble(
            options, layout, free, objective.eps, workload, place, objective, precondition, self.sides(PerLane)
        )
        return dataclasses.replace(problem, n=None if lanes.sizes is None else PerLane(lanes.sizes))

    def traced(self, schedule: _inline.Schedule) -> Result:
        self.options.check_traceable()
        problem = self.problem(Mode.TRACED, schedule.mesh, min(schedule.batch_size, len(self.lanes.free[0])))
        problem = _posing.with_monitor(problem, self.options.watching, self.frame)
        return self.present(_inline.staged(_inline.sweep, problem, list(map(PerLane, self.lanes.free)), schedule))

    def queued(self, batch_size: int | None, progress: bool, mesh: Mesh | None) -> Result:
        callers = jax.sharding.get_mesh()

        def present(result: Result) -> Result:
            with jax.set_mesh(callers):
                is_foreign = mesh is not None and callers.explicit_axes
                return self.present(
                    jax.device_put(result, jax.NamedSharding(callers, jax.P())) if is_foreign else result
                )

        with jax.set_mesh(callers if mesh is None else None):  # On a mesh, each lane lies on one device.
            problem, free = self.problem(Mode.PLAIN, mesh), list(map(PerLane, self.lanes.free))
            queue = Queue(problem, free, _driver.Pace(self.options.watching.time_limit), batch_size, mesh)
            return _driver.finish(queue, progress, present)

    def alone(self, index: int, pace: _driver.Pace) -> tuple[Solo, Callable[[Result], Result]]:
        """One lane as a plain call, and what to do to its result."""
        own, free = [a[index] for a in self.own], [a[index] for a in self.lanes.free]
        fun, frame, args = self.adapt(own, self.frame, self.args)
        n = None if self.lanes.sizes is None else own[-1]
        sides, free, restore = _slots.without_padding(n, self.sides(lambda a: a[index]), free)
        options = self.options._replace(
            preconditioner=self.options.preconditioner and (lambda v: self.precondition(own, v)),
            bounds=sides and _bounds.Bounds(*map(frame.only, sides)),
        )
        call = _posing.Call(fun, args, options, free, frame, Layout.of(free, blockwise=False), n=n)
        solo, self.aux = call.solo(pace), call.aux
        return solo, restore

    def present(self, result: Result) -> Result:
        """What is held fixed gets a leading axis like the rest."""
        own, fixed, count = self.lanes.fixed, self.frame.fixed, len(result.fun)
        arrays = [
            own[i][:count] if i in own else jnp.broadcast_to(a, (count, *a.shape)) for i, a in enumerate(fixed.arrays)
        ]
        result = dataclasses.replace(result, _starts=list(map(_placed_like, self.lanes.free, result.x)))
        return present(result, dataclasses.replace(self.frame, fixed=fixed.holding(arrays)), self.aux)


def _placed_like(starts: Any, x: Any) -> Any:
    is_placed = not isinstance(x, jax.core.Tracer) and getattr(x, "committed", False) and x.is_fully_addressable
    return jax.device_put(starts if len(starts) == len(x) else starts[: len(x)], x.sharding if is_placed else None)


def _in_use(n: Any, x: Any, padding: Any) -> Any:
    return jnp.where(np.arange(x.size, dtype=np.int32) < jnp.asarray(n, np.int32), x, padding)


def _mesh_for(mesh: Any, lanes: Lanes, mode: Mode) -> Mesh | None:
    if mesh is None and mode is Mode.PLAIN:
        # Lanes that come spread over devices stay so.
        sharded = (a.sharding for a in jax.tree.leaves(lanes) if _placement.are_sharded([a]))
        mesh = next((sharding.mesh for sharding in sharded if isinstance(sharding, jax.NamedSharding)), None)
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, such as jax.make_mesh returns, not {mesh!r}")
    # Automatic axes accept inputs however they are placed, and any number of lanes.
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(jax.sharding.AxisType.Auto,) * len(mesh.axis_names))


def sweep(
    fun: Callable[..., Any],
    starts: Any,
    args: Any = (),
    *,
    args_axes: Any = None,
    sizes: Any = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    **options: Any,
) -> Result:
    """Minimise `fun` once for each lane, and return a `Result` with a leading axis; `.best()` picks its best lane.

    >>> sweep(lambda x: (x**2 - 1) ** 2 + x / 4, [-2.0, 2.0]).best().x.item() < 0
    True

    Args:
        fun: As in `minimize`; with `sizes` it is called as `fun(x, n, *args)`.
        starts: A pytree whose arrays have a leading axis of lanes. A single lane is shared by all.
        args: As in `minimize`.
        args_axes: Which axis of each of `args` runs over lanes, as `in_axes` in `jax.vmap`; None shares them.
        sizes: For each lane, how many entries of its start are in use. The rest are padding, and never move.
        batch_size: The most lanes in progress at once, which bounds the memory.
        mesh: Devices to spread the lanes over.
        **options: Those of `minimize`. `progress` counts lanes, and `bounds` may have a leading axis of lanes.
    """
    progress = bool(options.pop("progress", False))
    args, parsed, mode = _posing.check_call(fun, args), _options.parse(**options), _context.mode()
    batch_size = None if batch_size is None else _checks.count("batch_size", batch_size)
    with _driver.calling():
        args, mapped = _axes.split_args(args, args_axes)
        job = _Sweep(fun, args, parsed, *gather_lanes(starts, mapped, sizes, parsed.bounds))
        mesh, count, watching = _mesh_for(mesh, job.lanes, mode), len(job.lanes.free[0]), parsed.watching
        if mode is Mode.TRACED:
            batch_size = batch_size or math.ceil(count / (_PROGRESS_BATCHES if progress else 1))
            return job.traced(_inline.Schedule(batch_size, progress, mesh))
        if mode is Mode.PLAIN and watching.callback is None:
            return job.queued(batch_size, progress, mesh)
        pace = _driver.Pace(watching.time_limit)
        return _driver.finish(OneByOne(lambda lane: job.alone(lane, pace), count, pace), progress, job.present)
