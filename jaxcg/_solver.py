"""`Solver`: the pure state transitions behind `minimize`."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg import _options, _posing
from jaxcg._core._result import Result
from jaxcg._drivers import _driver, _inline
from jaxcg._engine import _launch, _loop
from jaxcg._engine._state import State
from jaxcg._inputs import _parameters
from jaxcg._inputs._parameters import Frame, Layout
from jaxcg._inputs._problem import Problem
from jaxcg._inputs._split import Split
from jaxcg._programs import _context
from jaxcg._programs._context import Mode
from jaxcg.methods._protocol import Workload


def _view_search(state: State, kind: str) -> State:
    """A search's scratch numbers may be NaN. Held as integers, they pass `jax_debug_nans` in the caller's jit."""
    dtype = np.dtype(f"{kind}{state.ledger.slope.dtype.itemsize}")

    def view(leaf: Any) -> Any:
        if leaf.dtype.kind != {"u": "f", "f": "u"}[kind]:
            return leaf
        return (
            jax.lax.bitcast_convert_type(leaf, dtype)
            if isinstance(leaf, jax.core.Tracer)
            else np.asarray(leaf).view(dtype)
        )

    return state._replace(ledger=state.ledger._replace(search=jax.tree.map(view, state.ledger.search)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _SolverState:
    stored: State
    frame: Frame
    aux: Split | None
    layout: Layout
    workload: Workload = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, engine: State, call: _posing.Call) -> "_SolverState":
        assert call.workload is not None
        return cls(_view_search(engine, "u"), call.frame, call.aux, call.layout, call.workload)

    def moved_to(self, engine: State) -> "_SolverState":
        return dataclasses.replace(self, stored=_view_search(engine, "u"))


def _init(problem: Problem, free: list[Any]) -> State:
    assert problem.objective is not None
    x0 = problem.recipe.layout.pack(free)
    plan = problem.plan(x0)
    state = problem.blank(plan, problem.objective.blank(x0))
    return _launch.begin(plan, state, problem.objective.evaluate(state.x))


def _step(problem: Problem, state: State) -> State:
    assert problem.objective is not None
    return _loop.advance(problem.plan(state.x), problem.objective, state, nit=state.ledger.nit + 1)


def _run(problem: Problem, state: State) -> State:
    assert problem.objective is not None
    state = _loop.advance(problem.plan(state.x), problem.objective, state)
    return state if problem.monitor is None else problem.monitor.finish(state)


def _result(problem: Problem, state: State) -> Result:
    return problem.unpack(_loop.outcome(problem.plan(state.x), state))


class Solver:
    """`minimize` in pieces, for your own loop. It takes the same options, and its methods work under `jit` and `vmap`.

    A state is a pytree of arrays whose fields are private; read it through `result`.

    >>> solver = Solver(lambda x: ((x - 3) ** 4).sum(), method="cg")
    >>> state = solver.step(solver.init([0.0, 1.0]))
    >>> int(solver.result(state).nit), bool(solver.result(solver.run(state)).success)
    (1, True)
    """

    def __init__(self, fun: Callable[..., Any], **options: Any) -> None:
        _posing.check_call(fun, ())
        self._fun, self._options = fun, _options.parse(**options)

    def init(self, x0: Any, *args: Any) -> Any:
        """Evaluate the start."""
        with _driver.calling():
            free, frame = _parameters.separate(x0)
            call = _posing.Call(self._fun, args, self._options, free, frame, _posing.lay_out(free))
            if call.mode is Mode.TRACED:
                problem = call.problem()
                return _SolverState.of(_inline.staged(_init, problem, call.free), call)
            solo = call.solo()
            solo.advance()
            return _SolverState.of(solo.state(), call)

    def _resume(self, state: _SolverState, args: tuple, options: _options.Options) -> _posing.Call:
        layout, x = state.layout, state.stored.x
        if layout.blockwise or _context.mode() is not Mode.PLAIN:
            free: list[Any] = layout.unpack(x)
        else:  # Only their types matter, and unpacking would run an operation for each.
            free = [
                np.broadcast_to(np.zeros((), dtype), shape)
                for shape, dtype in zip(layout.shapes, layout.dtypes, strict=True)
            ]
        return _posing.Call(self._fun, args, options, free, state.frame, layout, workload=state.workload, aux=state.aux)

    def _proceed(self, state: _SolverState, args: tuple, once: bool) -> _SolverState:
        with _driver.calling():
            call, engine = self._resume(state, args, self._options), _view_search(state.stored, "f")
            if call.mode is Mode.TRACED:
                return state.moved_to(_inline.staged(_step if once else _run, call.problem(), engine))
            solo = call.solo(_driver.Pace() if once else None, engine.x)
            solo.resume(engine, once)
            _driver.drive(solo, self._options.watching.progress and not once, call.present)
            return state.moved_to(solo.state())

    def step(self, state: Any, *args: Any) -> Any:
        """Take one iteration. A finished state comes back unchanged."""
        return self._proceed(state, args, once=True)

    def run(self, state: Any, *args: Any) -> Any:
        """Iterate until the state is finished, or until `time_limit` has passed in this call."""
        return self._proceed(state, args, once=False)

    def result(self, state: Any) -> Result:
        """The best point evaluated so far. Its status is `Status.RUNNING` until the state is finished."""
        # Reading a state needs none of the user's functions.
        plain = _options.Algorithm.of("steepest", None, None)
        options = self._options._replace(algorithm=plain, preconditioner=None, watching=_driver.Watching())
        with _driver.calling():
            call = self._resume(state, (), options)
            problem = call.problem(eps=call.layout.eps)
            with contextlib.nullcontext() if call.mode is Mode.TRACED else _context.without_debugging():
                return call.present(_inline.staged(_result, problem, state.stored))
