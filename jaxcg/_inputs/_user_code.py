"""Tracing the user's loss and preconditioner. Every call traces them anew, so neither can be out of date."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._core._checks import is_array
from jaxcg._inputs._objective import Objective, value_and_aux
from jaxcg._inputs._parameters import Frame, Layout
from jaxcg._programs._closed import Closed, Trace

_NUMPY_ADVICE = (
    "fun cannot be traced by JAX. Write it with jax.numpy, and with jnp.where or lax.cond in place of Python "
    "branches on x; or, for a NumPy function, use scipy.optimize.minimize(fun, x0, method=jaxcg.scipy.cg)"
)
_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)

# (the lane's own arrays, the frame, args) -> (fun, the frame, args) for that lane
Adapt = Callable[[list[Any], Frame, tuple], tuple[Callable[..., Any], Frame, tuple]]


def _is_numpy(leaf: Any) -> bool:
    return is_array(leaf) and not isinstance(leaf, jax.Array)


def _is_number(leaf: Any) -> bool:
    return type(leaf) in (int, float, complex)


def _read_only(leaf: Any) -> Any:
    if type(leaf) is np.ndarray and leaf.flags.writeable:
        leaf = leaf.view()
        leaf.flags.writeable = False
    return leaf


def _readings(data: Any) -> Iterator[Callable[[], Any]]:
    """Ways to hand `args` to the loss: as they are, and for a loss that needs it, as `jax.jit` would."""
    leaves = jax.tree.leaves(data)
    if any(map(_is_numpy, leaves)):
        yield lambda: jax.tree.map(_read_only, data)
        yield lambda: jax.tree.map(lambda a: jnp.asarray(a) if _is_numpy(a) else a, data)
    else:
        yield lambda: data
    if any(map(_is_number, leaves)):
        yield lambda: jax.tree.map(lambda a: jnp.asarray(a) if _is_numpy(a) or _is_number(a) else a, data)


def with_any_reading(attempt: Callable[[Callable[[], Any]], Any], data: Any) -> Any:
    """`attempt(read)` for the first reading of `data` that works. If none does, raise the first one's error."""
    errors = []
    for read in _readings(data):
        try:
            return attempt(read)
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            errors.append(error)
    raise errors[0]


@contextlib.contextmanager
def _advice_for_numpy() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        # NumPy wraps JAX's complaint in one of its own when it fills an array.
        if isinstance(error, _UNTRACEABLE) or isinstance(error.__cause__, _UNTRACEABLE):
            raise TypeError(_NUMPY_ADVICE) from error
        raise


def trace_loss(
    adapt: Adapt,
    lane: list[Any],
    free: list[Any],
    frame: Frame,
    args: tuple,
    layout: Layout,
    has_aux: bool,
    plain: bool,
) -> Objective:
    """The objective, still to be given the arrays of `lane`. A `plain` call will not be differentiated."""

    def attempt(read: Callable[[], Any]) -> Trace:
        def loss(lane: list[Any], free: list[Any]) -> Any:
            fun, frame, args = adapt(lane, *read())
            return value_and_aux(fun, has_aux, frame.around(free), *args)

        return Trace(loss, lane, free)

    with _advice_for_numpy():
        trace = with_any_reading(attempt, (frame, args))
    if not (plain and trace.has_fresh_rules):
        return Objective(trace.shared(), layout)

    def gradient(lane: list[Any], free: list[Any]) -> Any:
        return tuple(Objective(trace.own().partial(*lane), layout).evaluate(layout.pack(free)))[1:]

    return Objective(trace.shared(with_rules=False), layout, Trace(gradient, lane, free).shared(with_rules=False))


def trace_preconditioner(precondition: Callable[..., Any], lane: list[Any], free: list[Any], frame: Frame) -> Closed:
    """`precondition(lane, v)`, on lists of parameter arrays."""

    def on_arrays(lane: list[Any], v: list[Any]) -> list[Any]:
        image = jax.tree.leaves(precondition(lane, frame.only(v)))
        if list(map(jnp.shape, image)) != [a.shape for a in v]:
            raise ValueError("preconditioner must return a pytree with the structure and shapes of its argument")
        return image

    return Trace(on_arrays, lane, free).shared(with_rules=False)
