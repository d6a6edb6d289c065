"""`sweep`: many solves at once."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxcg import _options, _posing
from jaxcg._core import _checks
from jaxcg._core._result import Result, Status
from jaxcg._drivers import _driving, _solving, _sweeping
from jaxcg._drivers._monitor import Bar
from jaxcg._drivers._sweeping import PerLane, Schedule
from jaxcg._inputs import _bounds, _user_code
from jaxcg._inputs._lanes import Lanes, gather_lanes, one_lane
from jaxcg._inputs._parameters import Frame, Layout
from jaxcg._inputs._problem import Problem, present
from jaxcg._programs import _placement
from jaxcg._programs._placement import Mode
from jaxcg.methods._protocol import Workload

_PROGRESS_BATCHES = 50
# On a CPU more lanes than this at once gain nothing, and hold memory.
_MOST_LANES_ON_A_CPU = 4096


@dataclasses.dataclass(frozen=True)
class _Sweep:
    fun: Callable[..., Any]
    args: tuple
    options: _options.Options
    lanes: Lanes
    frame: Frame
    bounds: _bounds.Sides | None

    @property
    def own(self) -> list[Any]:
        """What the user's functions need of each lane."""
        lanes = self.lanes
        return [
            *lanes.args.values(),
            *lanes.fixed.values(),
            *([] if lanes.sizes is None else [lanes.free[0], lanes.sizes]),
        ]

    def adapt(self, own: list[Any], frame: Frame, args: tuple) -> tuple[Callable[..., Any], Frame, tuple]:
        """The loss, frame and arguments of the lane whose arrays are `own`."""
        values = iter(own)
        mapped, fixed = ({i: next(values) for i in positions} for positions in (self.lanes.args, self.lanes.fixed))
        if mapped:
            leaves, treedef = jax.tree.flatten(args)
            args = jax.tree.unflatten(treedef, [mapped.get(i, leaf) for i, leaf in enumerate(leaves)])
        arrays = [fixed.get(i, array) for i, array in enumerate(frame.fixed.arrays)]
        frame = dataclasses.replace(frame, fixed=dataclasses.replace(frame.fixed, arrays=arrays))
        if self.lanes.sizes is None:
            return self.fun, frame, args
        start, n = values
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

    def problem(self, mode: Mode, batch_size: int, mesh: Mesh | None) -> Problem:
        options, lanes, own = self.options, self.lanes, self.own
        free, lane = list(map(one_lane, lanes.free)), list(map(one_lane, own))
        layout = Layout.of(free, blockwise=False)
        free, marked = layout.abstract(free), list(map(PerLane, own))
        objective = _user_code.trace_loss(
            self.adapt, lane, free, self.frame, self.args, layout, options.has_aux, mode is Mode.PLAIN
        )
        workload = Workload(objective.cost, min(batch_size, len(lanes.free[0])), layout.dtype.itemsize)
        gradient = objective.gradient and objective.gradient.partial(*marked)
        objective = dataclasses.replace(objective, function=objective.function.partial(*marked), gradient=gradient)
        precondition = None
        if options.preconditioner is not None:
            precondition = _user_code.trace_preconditioner(self.precondition, lane, free, self.frame).partial(*marked)
        local = mesh is not None or _placement.is_on_one_device((objective, precondition, lanes), mode)
        problem = _posing.assemble(
            options, layout, free, objective.eps, workload, objective, precondition, self.sides(PerLane), local
        )
        return dataclasses.replace(problem, n=None if lanes.sizes is None else PerLane(lanes.sizes))

    def solve_alone(self, index: int, time_limit: float | None) -> Result:
        """One lane as a plain call, with lists of parameter arrays and all the rows of its history."""
        own, free = [a[index] for a in self.own], [a[index] for a in self.lanes.free]
        fun, frame, args = self.adapt(own, self.frame, self.args)
        options, sides = self.options, self.sides(lambda a: a[index])
        if self.lanes.sizes is not None:
            free = [_in_use(own[-1], free[0], 0)]
            sides = sides and (
                [_in_use(own[-1], sides[0][0] + 0 * free[0], -np.inf)],
                [_in_use(own[-1], sides[1][0] + 0 * free[0], np.inf)],
            )
        options = options._replace(
            watching=options.watching._replace(time_limit=time_limit),
            preconditioner=options.preconditioner and (lambda v: self.precondition(own, v)),
            bounds=sides and _bounds.Bounds(*map(frame.only, sides)),
        )
        call = _posing.Call(fun, args, options, free, frame, Layout.of(free, blockwise=False))
        call.n = None if self.lanes.sizes is None else own[-1]
        with call.stages() as (stages, watching):
            result = _driving.solve(stages, frame, watching)
        return result if call.n is None else dataclasses.replace(result, x=[_in_use(call.n, result.x[0], own[-2])])


def _in_use(n: Any, x: Any, padding: Any) -> Any:
    return jnp.where(np.arange(x.size, dtype=np.int32) < jnp.asarray(n, np.int32), x, padding)


def _one_by_one(job: _Sweep, progress: bool) -> Result:
    """For a callback or a debugging switch, which need Python between evaluations."""
    count, limit, began = len(job.lanes.free[0]), job.options.watching.time_limit, time.perf_counter()
    results: list[Result] = []
    bar = Bar("lane", count) if progress else None
    try:
        while len(results) < count:
            left = None if limit is None else max(limit - (time.perf_counter() - began), 0)
            results.append(job.solve_alone(len(results), left))
            if bar is not None:
                bar.show(len(results))
    except KeyboardInterrupt as interrupt:
        # Only the lanes that have begun.
        results += [vars(interrupt).pop("unpresented")] if hasattr(interrupt, "unpresented") else []
        interrupt.result = _present(_sweeping.join(results, np.stack, count), job, len(results)) if results else None  # type: ignore[attr-defined]
        raise
    finally:
        if bar is not None:
            bar.close()
    return _present(_sweeping.join(results, np.stack, count), job, count)


def _present(result: Result, job: _Sweep, count: int) -> Result:
    """What is held fixed gets a leading axis like the rest."""
    own, fixed = job.lanes.fixed, job.frame.fixed
    arrays = [
        own[i][:count] if i in own else jnp.broadcast_to(a, (count, *a.shape)) for i, a in enumerate(fixed.arrays)
    ]
    result = dataclasses.replace(result, _starts=[a[:count] for a in job.lanes.free])
    return present(result, dataclasses.replace(job.frame, fixed=dataclasses.replace(fixed, arrays=arrays)))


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
        batch_size: How many lanes are in progress at once, which bounds the memory; by default all.
        mesh: Devices to spread the lanes over.
        **options: Those of `minimize`. `progress` counts lanes, and `bounds` may have a leading axis of lanes.
    """
    progress = bool(options.pop("progress", False))
    args, parsed, mode = _posing.check_call(fun, args), _options.parse(**options), _placement.mode()
    job = _Sweep(fun, args, parsed, *gather_lanes(starts, args, args_axes, sizes, parsed.bounds))
    count = len(job.lanes.free[0])
    if mesh is not None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, such as jax.make_mesh returns, not {mesh!r}")
        # Automatic axes accept inputs however they are placed, and any number of lanes.
        mesh = Mesh(mesh.devices, mesh.axis_names, axis_types=(jax.sharding.AxisType.Auto,) * len(mesh.axis_names))
    if batch_size is not None:
        batch_size = _checks.count("batch_size", batch_size)
    elif mode is Mode.TRACED:
        batch_size = math.ceil(count / _PROGRESS_BATCHES) if progress else count
    else:
        batch_size = _MOST_LANES_ON_A_CPU if jax.default_backend() == "cpu" and mesh is None else count
    if mode is Mode.DEBUGGING or (mode is Mode.PLAIN and parsed.watching.callback is not None):
        return _one_by_one(job, progress)

    problem, free, schedule = (
        job.problem(mode, batch_size, mesh),
        list(map(PerLane, job.lanes.free)),
        Schedule(batch_size, progress, mesh),
    )
    if mode is Mode.TRACED:
        parsed.check_traceable()
        problem = _posing.with_monitor(problem, parsed.watching, job.frame)
        return _present(_solving.staged(_sweeping.in_one_program, problem, free, schedule), job, count)
    rounds = _sweeping.Rounds(problem, free, schedule, parsed.watching.time_limit)
    try:
        rounds.run()
    except KeyboardInterrupt as interrupt:
        interrupt.result = _present(rounds.result(Status.INTERRUPTED), job, count)  # type: ignore[attr-defined]
        raise
    return _present(rounds.result(Status.TIME_LIMIT), job, count)
