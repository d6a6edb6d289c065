"""From what the user passed to a `Problem`, in the same way for every door."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxcg._core._control import varying, varying_axes
from jaxcg._core._vectors import Paired, Vector
from jaxcg._drivers import _driving, _stages
from jaxcg._drivers._driving import Watching
from jaxcg._drivers._monitor import Monitor
from jaxcg._drivers._stages import Stages
from jaxcg._engine._gradients import value_and_gradient
from jaxcg._engine._point import Point
from jaxcg._inputs import _bounds, _formulas, _user_code
from jaxcg._inputs._objective import Objective, value_and_aux
from jaxcg._inputs._parameters import Frame, Layout
from jaxcg._inputs._problem import Problem, Recipe
from jaxcg._inputs._split import key_for
from jaxcg._options import Options
from jaxcg._programs import _placement
from jaxcg._programs._closed import Closed
from jaxcg._programs._placement import Mode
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
    objective: Objective | None = None,
    precondition: Closed | None = None,
    bounds: _bounds.Sides | None = None,
    on_one_device: bool = True,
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
        on_one_device,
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
    mode: Mode = dataclasses.field(default_factory=_placement.mode)
    workload: Workload | None = None  # Found on the first call; a `Solver` state then carries it.
    n: Any = None  # Variables in use, if some are padding.

    def _trace(self) -> Objective:
        adapt = lambda _, frame, args: (self.fun, frame, args)
        like, plain = self.layout.abstract(self.free), self.mode is not Mode.TRACED
        return _user_code.trace_loss(adapt, [], like, self.frame, self.args, self.layout, self.options.has_aux, plain)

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

    def problem(self, eps: float = 0.0) -> Problem:
        """With `eps`, the loss is left untraced."""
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
        local = _placement.is_on_one_device((self.free, objective, precondition, bounds), self.mode)
        problem = assemble(options, layout, self.free, eps, self.workload, objective, precondition, bounds, local)
        problem = problem if self.n is None else dataclasses.replace(problem, n=self.n)
        return with_monitor(problem, options.watching, self.frame) if self.mode is Mode.TRACED else problem

    def _eager_loss(self) -> tuple[_stages.Evaluate, float]:
        """The loss run on concrete values, and its precision, which takes a first evaluation to learn."""
        layout, options = self.layout, self.options

        def evaluate(x: Vector, read: Callable[[], Any]) -> Point:
            frame, args = read()
            loss = lambda x: value_and_aux(self.fun, options.has_aux, frame.around(layout.unpack(x)), *args)
            return Point(None, *value_and_gradient(loss, x))

        free = self.free
        if options.bounds is not None:
            free = list(map(jax.numpy.clip, free, *_bounds.match(options.bounds, self.frame, layout)))
        first, read = _user_code.with_any_reading(
            lambda read: (evaluate(layout.pack(free), read), read), (self.frame, self.args)
        )
        pending = [first] if self.workload is None else []
        return lambda x, _: pending.pop() if pending else evaluate(x, read), float(np.finfo(first.f.dtype).eps)

    @contextlib.contextmanager
    def stages(self, owned: bool = False) -> Iterator[tuple[Stages, Watching]]:
        """The transitions of a call from Python, to be used inside this context."""
        watching = self.options.watching
        if self.mode is Mode.PLAIN:
            yield Stages(self.problem(), self.free, owned=owned), watching
            return
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            evaluate, eps = self._eager_loss()
            problem = self.problem(eps=eps)
        else:
            problem = self.problem()
            assert problem.objective is not None
            programs = _stages.compiled_loss(problem.objective)
            evaluate = lambda x, with_gradient: programs[with_gradient](problem.objective, x)[0]
        with _driving.engine_switches() as as_the_caller:
            stages = Stages(problem, self.free, as_the_caller(evaluate), owned)
            yield stages, watching._replace(callback=as_the_caller(watching.callback))


def with_monitor(problem: Problem, watching: Watching, frame: Frame) -> Problem:
    if watching.callback is None and not watching.progress:
        return problem
    callback = None if watching.callback is None else key_for(watching.callback)
    return dataclasses.replace(problem, monitor=Monitor(frame, problem.recipe.layout, callback, watching.progress))


def check_call(fun: Any, args: Any) -> tuple:
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {type(fun).__name__}")
    return args if isinstance(args, tuple) else (args,)
