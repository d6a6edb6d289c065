"""A plain call: the solve is driven from Python, so it can be interrupted, timed, and watched by a callback."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg._core._result import Result, Status
from jaxcg._drivers import _monitor
from jaxcg._drivers._stages import Stages
from jaxcg._engine._host import Run
from jaxcg._inputs._parameters import Frame
from jaxcg._inputs._problem import present

_SECONDS_BETWEEN_REDRAWS = 0.1
_SWITCHES: dict[str, Any] = {
    "jax_enable_x64": jax.enable_x64,
    "jax_disable_jit": jax.disable_jit,
    "jax_debug_nans": jax.debug_nans,
    "jax_debug_infs": jax.debug_infs,
}


class Watching(NamedTuple):
    callback: Callable[[_monitor.Iterate], Any] | None = None
    progress: bool = False
    time_limit: float | None = None


@contextlib.contextmanager
def _switches(values: dict[str, bool]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in values.items():
            stack.enter_context(_SWITCHES[name](value))
        yield


@contextlib.contextmanager
def engine_switches(x64: bool = False) -> Iterator[Callable[[Any], Any]]:
    """Turn off JAX's debugging switches, which the engine's own arithmetic would trip, and if asked turn on float64.

    Yields a decorator that gives a function the caller's switches back.
    """
    callers = {name: getattr(jax.config, name) for name in _SWITCHES}

    def as_the_caller(function: Any) -> Any:
        def call(*arguments: Any, **keywords: Any) -> Any:
            with _switches(callers):
                return function(*arguments, **keywords)

        return function and call

    with _switches(dict.fromkeys(_SWITCHES, False) | {"jax_enable_x64": x64 or callers["jax_enable_x64"]}):
        yield as_the_caller


def relabel(result: Result, unfinished: Status) -> Result:
    """Give this status to whatever is still running."""
    status = np.asarray(result.status)
    if not (status == Status.RUNNING).any():
        return result
    status = np.where(status == Status.RUNNING, np.int32(unfinished), status)
    return dataclasses.replace(result, status=jax.device_put(status))


def proceed(run: Run, stages: Stages, frame: Frame, watching: Watching, once: bool = False) -> None:
    """Run to the end or, with `once`, to the start of the search after the next iteration."""
    bar, redraw = _monitor.Bar("it") if watching.progress else None, 0.0
    try:
        while not run.finished:
            if watching.callback is None and not once:
                run.advance()
            elif run.iterate() and watching.callback is not None:  # noqa: SIM102
                if _monitor.asks_to_stop(watching.callback, stages.iterate(run.snapshot), frame):
                    run.halt(Status.CALLBACK_STOP)
            if once:
                return run.reach_next_search()
            if bar is not None and (run.finished or time.monotonic() > redraw):
                iterate, redraw = stages.iterate(run.snapshot), time.monotonic() + _SECONDS_BETWEEN_REDRAWS
                bar.show_iteration(iterate.nit, iterate.fun, iterate.grad_norm)
    except KeyboardInterrupt as interrupt:
        interrupt.unpresented = relabel(stages.result(run.snapshot), Status.INTERRUPTED)  # type: ignore[attr-defined]
        raise
    finally:
        if bar is not None:
            bar.close()


@contextlib.contextmanager
def presenting_interrupts(frame: Frame) -> Iterator[None]:
    """Turn the `result` of a KeyboardInterrupt into the user's pytrees. It is None if nothing had been evaluated."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        result = vars(interrupt).pop("unpresented", None)
        interrupt.result = result and present(result, frame)  # type: ignore[attr-defined]
        raise


def solve(stages: Stages, frame: Frame, watching: Watching) -> Result:
    """The result, with lists of parameter arrays."""
    run = Run(stages, watching.time_limit)
    proceed(run, stages, frame, watching)
    return stages.result(run.snapshot)
