"""From what the user passed to a `Problem`, in the same way for every door."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg._core._control import varying, varying_axes
from jaxcg._core._result import Result
from jaxcg._core._vectors import Paired, Vector
from jaxcg._drivers import _monitor, _solo
from jaxcg._drivers._driver import Pace, Watching
from jaxcg._engine._gradients import value_and_gradient
from jaxcg._engine._point import Point
from jaxcg._inputs import _arguments, _bounds, _formulas, _user_code
from jaxcg._inputs._objective import Objective, value_and_aux
from jaxcg._inputs._parameters import Frame, Layout
from jaxcg._inputs._problem import Problem, Recipe, present
from jaxcg._inputs._split import Split
from jaxcg._options import Options
from jaxcg._programs import _context, _placement
from jaxcg._programs._context import Mode
from jaxcg._programs._keys import key_for
from jaxcg._programs._placement import Place
from jaxcg._programs._trace import Closed
from jaxcg.methods._protocol import Workload

_MAX_HISTORY_BYTES = 2**31
# Traced parameters may be sharded, so they keep their shapes, unless they are too few for anyone to shard.
FEW = 32


def lay_out(free: list[Any]) -> Layout:
    is_long = lambda: sum(leaf.size for leaf in free) > FEW
    return Layout.of(free, _placement.are_sharded(free) or (_placement.may_be_sharded(free) and is_long()))


def assemble(
    options: Options,
    layout: Layout,
    free: list[Any],
    eps: float,
    workload: Workload,
    place: Place,
    objective: Objective | None = None,
    precondition: Closed | None = None,
    bounds: _bounds.Sides | None = None,
) -> Problem:
    """Choose the method for this size and cost, and trace the user's formulas. `free` may be abstract."""
    method, search, restart = options.algorithm.choose(
        layout.size, layout.blockwise, workload, precondition is not None, bounds is not None
    )
    formulas = _formulas.Formulas()
    if method.calls_user or restart.calls_user:
        g = layout.abstract_vector(free)
        method, restart, formulas = _formulas.trace(
            method, restart, g if precondition is None or method.preconditions else Paired(g, g)
        )
    rows = options.history_rows
    if rows * (32 + options.history_x * layout.size * layout.dtype.itemsize) > _MAX_HISTORY_BYTES:
        raise ValueError(f"history would take more than 2 GiB for {rows - 1} iterations; pass a smaller maxiter")
    fill_with_nan = not jax.config.jax_debug_nans  # type: ignore[attr-defined]
    recipe = Recipe(
        method,
        search,
        restart,
        layout,
        options.order,
        max(eps, layout.eps),
        rows,
        options.history_x,
        fill_with_nan,
        place,
    )
    tolerances = {
        name: value.astype(layout.dtype)
        for name in ("gtol", "ftol", "xtol")
        if (value := getattr(options.limits, name)) is not None
    }
    return Problem(recipe, objective, options.limits._replace(**tolerances), precondition, formulas, bounds)


@dataclasses.dataclass
class Call:
    """One call of `minimize` or of a `Solver`'s method."""

    fun: Callable[..., Any]
    args: tuple
    options: Options
    free: list[Any]
    frame: Frame
    layout: Layout
    mode: Mode = dataclasses.field(default_factory=_context.mode)
    workload: Workload | None = None  # Found on the first call; a `Solver` state then carries it.
    n: Any = None  # Variables in use, if some are padding.
    aux: Split | None = None  # Without its arrays; known once the loss has been called.

    def _trace(self) -> Objective:
        adapt = lambda _, frame, args: (self.fun, frame, args)
        options, like = self.options, self.layout.abstract(self.free)
        trace, self.aux = _user_code.trace_loss(adapt, [], like, self.frame, self.args, options.has_aux)
        return _user_code.objective_of(trace, [], like, self.layout, options.algorithm.method.evaluates, options.bounds)

    def _trace_in_shard_map(self) -> Objective:
        """There the gradient with respect to a value that all devices share would be summed over them."""
        self.free = varying(self.free, varying_axes((self.free, self.options.bounds)))
        objective = self._trace()
        of_loss, of_start = objective.function.program.shapes[0].manual_axis_type.varying, varying_axes(self.free)
        if of_start - of_loss:
            raise ValueError(
                "inside shard_map, x0 differs between devices but the loss does not. To solve one problem with "
                "sharded parameters, call minimize outside shard_map, on sharded arrays"
            )
        if of_loss == of_start:
            return objective
        self.free = varying(self.free, of_loss)
        return self._trace()

    def problem(self, eps: float = 0.0, others: Any = None) -> Problem:
        """With `eps`, the loss is left untraced. `others` are further arrays that the programs will be given."""
        options, layout, objective, precondition = self.options, self.layout, None, None
        if self.mode is Mode.TRACED:
            options.check_traceable()
        bounds = None if options.bounds is None else _bounds.match(options.bounds, self.frame, layout)
        if not eps:
            objective = self._trace_in_shard_map() if jax.sharding.get_abstract_mesh().manual_axes else self._trace()
            eps = objective.eps
        if (preconditioner := options.preconditioner) is not None:
            precondition = _user_code.trace_preconditioner(
                lambda _, v: preconditioner(v), [], layout.abstract(self.free), self.frame
            )
        self.workload = self.workload or Workload(objective and objective.cost, 1, layout.dtype.itemsize)  # type: ignore[arg-type]
        place = _placement.place_of((self.free, objective, precondition, bounds, others), self.mode is Mode.TRACED)
        problem = assemble(options, layout, self.free, eps, self.workload, place, objective, precondition, bounds)
        problem = problem if self.n is None else dataclasses.replace(problem, n=self.n)
        return with_monitor(problem, options.watching, self.frame) if self.mode is Mode.TRACED else problem

    def _eager_loss(self) -> tuple[_solo.Evaluate, Point]:
        """The loss run on concrete values, and a first evaluation, which shows its precision and its device."""
        layout, options = self.layout, self.options

        def evaluate(x: Vector, read: Callable[[], Any]) -> Point:
            frame, args = read()
            loss = lambda x: value_and_aux(self.fun, options.has_aux, frame.around(layout.unpack(x)), *args)
            f, g, aux = value_and_gradient(loss, x)
            self.aux = aux and aux.holding([])
            return Point(None, f, g, aux and aux.arrays)

        free = self.free
        if options.bounds is not None:
            free = list(map(jax.numpy.clip, free, *_bounds.match(options.bounds, self.frame, layout)))
        first, read = _arguments.with_any_reading(
            lambda read: (evaluate(layout.pack(free), read), read), (self.frame, self.args)
        )
        pending = [first] if self.workload is None else []
        return lambda x, _: pending.pop() if pending else evaluate(x, read), first

    def solo(self, pace: Pace | None = None, others: Any = None) -> _solo.Solo:
        """This call as work for the driver. Without a `pace`, its time limit counts from now."""
        watching, evaluate = self.options.watching, None
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            evaluate, first = self._eager_loss()
            problem = self.problem(float(np.finfo(first.f.dtype).eps), (first, others))
        else:
            problem = self.problem(others=others)
            if self.mode is Mode.DEBUGGING:
                programs = _solo.compiled_loss(problem)
                evaluate = lambda x, with_gradient: programs[with_gradient](problem.objective, x)
        watch = watching.callback and functools.partial(_monitor.asks_to_stop, watching.callback, frame=self.frame)
        context: Any = contextlib.nullcontext if self.mode is Mode.PLAIN else _context.without_debugging
        return _solo.Solo(problem, self.free, pace or Pace(watching.time_limit), evaluate, watch, context)

    def present(self, result: Result) -> Result:
        return present(result, self.frame, self.aux)


def with_monitor(problem: Problem, watching: Watching, frame: Frame) -> Problem:
    if watching.callback is None and not watching.progress:
        return problem
    callback = None if watching.callback is None else key_for(watching.callback)
    return dataclasses.replace(
        problem, monitor=_monitor.Monitor(frame, problem.recipe.layout, callback, watching.progress)
    )


def check_call(fun: Any, args: Any) -> tuple:
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {type(fun).__name__}")
    return args if isinstance(args, tuple) else (args,)
