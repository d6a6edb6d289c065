"""Tracing the user's loss and preconditioner. Every call traces them anew, so neither can be out of date."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._core._vectors import total
from jaxcg._engine._gradients import value_and_gradient
from jaxcg._inputs._arguments import with_any_reading
from jaxcg._inputs._objective import Objective, value_and_aux
from jaxcg._inputs._parameters import Frame, Layout
from jaxcg._inputs._split import Split
from jaxcg._programs import _context
from jaxcg._programs._trace import Closed, Trace

_NUMPY_ADVICE = (
    "fun cannot be traced by JAX. Write it with jax.numpy, and with jnp.where or lax.cond in place of Python "
    "branches on x; or, for a NumPy function, use scipy.optimize.minimize(fun, x0, method=jaxcg.scipy.cg)"
)
_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)
# A value and its gradient cost about this many values.
_GRADIENT_COST = 3

# (the lane's own arrays, the frame, args) -> (fun, the frame, args) for that lane
Adapt = Callable[[list[Any], Frame, tuple], tuple[Callable[..., Any], Frame, tuple]]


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
    adapt: Adapt, lane: list[Any], free: list[Any], frame: Frame, args: tuple, has_aux: bool
) -> tuple[Trace, Split | None]:
    """(lane, free) -> the value and the arrays of aux; and the rest of aux, which no program may hold."""
    rest: list[Split | None] = [None]

    def attempt(read: Callable[[], Any]) -> Trace:
        def loss(lane: list[Any], free: list[Any]) -> Any:
            fun, frame, args = adapt(lane, *read())
            value, aux = value_and_aux(fun, has_aux, frame.around(free), *args)
            rest[0] = aux and aux.holding([])
            return value, aux and aux.arrays

        return Trace(loss, lane, free)

    with _advice_for_numpy():
        return with_any_reading(attempt, (frame, args)), rest[0]


def objective_of(
    trace: Trace, lane: list[Any], free: list[Any], layout: Layout, needs_curvature: bool, others: Any
) -> Objective:
    """Still to be given the arrays of `lane`. `others` holds those, and all else that the answer depends on.

    Derivative rules are Python functions, and no key can tell two of them apart. So a loss that has any is known by
    the derivatives that will run.
    """
    function = trace.own() if trace.has_rules else trace.shared()
    objective = Objective(function, layout, _GRADIENT_COST * function.program.operations)
    if not trace.has_rules or _context.is_being_compiled():
        return objective
    if order := max(needs_curvature, _context.times_differentiated((function, others))):
        key_of_rules = functools.partial(_derivatives, order + 1, lane, free)
        return Objective(trace.shared(key_of_rules), layout, objective.cost)

    def evaluate(lane: list[Any], free: list[Any]) -> Any:
        point = Objective(function.partial(*lane), layout).evaluate(layout.pack(free))
        return point.f, point.aux, point.g

    both = Trace(evaluate, lane, free).shared()
    return Objective(both, layout, objective.cost, True, trace.shared() if both.program.jaxpr.effects else None)


def _derivatives(order: int, lane: list[Any], free: list[Any], function: Closed) -> Hashable:
    """A key for the derivatives of `function` up to this order, in the inputs that the caller can differentiate."""
    leaves, treedef = jax.tree.flatten((function, lane, free))
    is_inexact = lambda leaf: jnp.issubdtype(leaf.dtype, jnp.inexact)
    moving = [
        i for i, a in enumerate(leaves) if isinstance(a, jax.core.ShapedArray | jax.core.Tracer) and is_inexact(a)
    ]

    def derivative(order: int, leaves: list[Any]) -> Any:
        if not order:
            function, *arguments = jax.tree.unflatten(treedef, leaves)
            return function(*arguments)

        def summed(varying: dict[int, Any]) -> Any:
            output = jax.tree.leaves(derivative(order - 1, [varying.get(i, a) for i, a in enumerate(leaves)]))
            return total([jnp.sum(jnp.abs(a)) for a in output if is_inexact(a)]), None

        return value_and_gradient(summed, {i: leaves[i] for i in moving})

    types = [a if isinstance(a, jax.core.ShapedArray) else jax.typeof(a) for a in leaves]
    try:
        return Trace(_context.engine_rules(functools.partial(derivative, order)), types).exactly()
    except Exception:
        # The solver then takes this derivative by differences of the one before, or else raises the error itself.
        return _derivatives(order - 1, lane, free, function) if order > 1 else object()


def trace_preconditioner(precondition: Callable[..., Any], lane: list[Any], free: list[Any], frame: Frame) -> Closed:
    """`precondition(lane, v)`, on lists of parameter arrays."""

    def on_arrays(lane: list[Any], v: list[Any]) -> list[Any]:
        image = jax.tree.leaves(precondition(lane, frame.only(v)))
        if list(map(jnp.shape, image)) != [a.shape for a in v]:
            raise ValueError("preconditioner must return a pytree with the structure and shapes of its argument")
        return image

    return Trace(on_arrays, lane, free).shared()
