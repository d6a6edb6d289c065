"""The callback and the progress bar. Inside a compiled loop they are the only places where Python is called."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from jaxcg._core._control import branch
from jaxcg._core._vectors import dual
from jaxcg._engine._state import State
from jaxcg._inputs._parameters import Frame, Layout
from jaxcg._programs._keys import value_of


class Iterate(NamedTuple):
    """What a callback is given after each iteration, as NumPy values."""

    x: Any
    fun: float
    jac: Any
    grad_norm: float
    nit: int
    nfev: int
    predicted: bool  # `fun`, `jac` and `grad_norm` were predicted, not evaluated.


def iterate_of(state: State, layout: Layout) -> Iterate:
    """With lists of parameter arrays for `x` and `jac`."""
    ledger = state.ledger
    jac = layout.unpack(dual(state.g) / ledger.bearings.scale, conjugate=True)
    scalars: Any = ledger.gradient_norm, ledger.nit, ledger.nfev, ledger.drift > 0
    return Iterate._make((layout.unpack(state.x), ledger.f, jac, *scalars))


def asks_to_stop(callback: Callable[[Iterate], Any], iterate: Iterate, frame: Frame) -> bool:
    (x, fun, jac, *rest), frame = jax.tree.map(np.array, (iterate, frame))
    try:
        answer = callback(Iterate(frame.around(x), fun.item(), frame.only(jac), *(value.item() for value in rest)))
    except StopIteration:
        return True
    # Only a real True stops the run, not whatever a logging call happens to return.
    is_boolean = isinstance(answer, bool | np.bool_ | np.ndarray | jax.Array) and np.result_type(answer) == bool  # noqa: E721
    return is_boolean and np.shape(answer) == () and bool(answer)


class Bar:
    """A progress bar that a compiled program can drive, again each time it runs."""

    def __init__(self) -> None:
        self._bar: tqdm | None = None

    def show(self, count: int, total: int | None, note: str = "") -> None:
        """Lanes out of `total`, or without one iterations."""
        if self._bar is None:
            self._bar = tqdm(desc="jaxcg", unit="it" if total is None else "lane", total=total)
        self._bar.set_postfix_str(note, refresh=False)
        self._bar.update(count - self._bar.n)

    def show_iteration(self, nit: Any, f: Any, gradient_norm: Any) -> None:
        lowest, steepest = np.fmin.reduce(np.asarray(f), None), np.fmax.reduce(np.asarray(gradient_norm), None)
        self.show(int(np.max(np.asarray(nit))), None, f"f={lowest:.6g}, |g|={steepest:.2g}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None


_BAR = Bar()


def _ask_host(function: Callable[..., Any], vmap_method: str, *operands: Any) -> Array:
    # A pure callback is the one kind that runs in a vmapped while loop; using its answer keeps it in the program.
    return jax.pure_callback(function, jax.ShapeDtypeStruct((), bool), *operands, vmap_method=vmap_method)


def _draw(nit: Any, f: Any, gradient_norm: Any, closing: Any) -> np.ndarray:
    _BAR.show_iteration(nit, f, gradient_norm)
    if np.all(np.asarray(closing)):
        _BAR.close()
    return np.zeros(np.shape(nit), bool)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Monitor:
    """Reports from inside a compiled loop."""

    frame: Frame
    layout: Layout
    callback: Hashable = dataclasses.field(metadata={"static": True})  # A key from `key_for`, or None.
    progress: bool = dataclasses.field(metadata={"static": True})

    def report(self, state: State, due: Array) -> Array:
        """Tell the host about an iteration, if one is due, and return whether to stop."""
        ledger, callback = state.ledger, self.callback

        def call(due: Any, iterate: Iterate, frame: Frame) -> np.bool_:
            return np.bool_(bool(due) and asks_to_stop(value_of(callback), iterate, frame))

        def tell() -> Array:
            stop = jnp.bool_(False)
            if callback is not None:
                stop |= _ask_host(call, "sequential", due, iterate_of(state, self.layout), self.frame)
            if self.progress:
                stop |= _ask_host(_draw, "broadcast_all", ledger.nit, ledger.f, ledger.gradient_norm, False)
            return stop

        return branch(due, tell, lambda: jnp.bool_(False))

    def finish(self, state: State) -> State:
        if not self.progress:
            return state
        ledger = state.ledger
        nothing = _ask_host(_draw, "broadcast_all", ledger.nit, state.best.f, ledger.gradient_norm, True)
        return state._replace(ledger=ledger._replace(nit=ledger.nit + nothing, status=ledger.status + nothing))
