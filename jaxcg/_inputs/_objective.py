"""The user's loss, as a function of the solver's vector."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core._checks import is_array
from jaxcg._core._control import branch
from jaxcg._core._vectors import Vector, dot, dtype_of, zeros_like
from jaxcg._engine._gradients import value_and_gradient
from jaxcg._engine._point import Point
from jaxcg._inputs._parameters import Layout
from jaxcg._inputs._split import Split
from jaxcg._programs._trace import Closed


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    function: Closed  # The parameter arrays -> (value, aux), and with `has_gradient` the gradient too.
    layout: Layout | None  # None if the function takes the vector itself.
    cost: float = dataclasses.field(default=0.0, metadata={"static": True})  # Of an evaluation, in operations.
    has_gradient: bool = dataclasses.field(default=False, metadata={"static": True})
    without_gradient: Closed | None = None  # Where the gradient has side effects, so that XLA cannot leave it out.

    def partial(self, *first: Any) -> "Objective":
        alone = self.without_gradient and self.without_gradient.partial(*first)
        return dataclasses.replace(self, function=self.function.partial(*first), without_gradient=alone)

    @property
    def eps(self) -> float:
        return float(np.finfo(self.function.program.shapes[0].dtype).eps)

    def _call(self, function: Closed, x: Vector) -> Any:
        return function(x if self.layout is None else self.layout.unpack(x))

    def value(self, x: Vector) -> tuple[Array, Any]:
        return self._call(self.without_gradient or self.function, x)[:2]

    def blank(self, x: Vector) -> Point:
        value, aux = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), self.function.program.shapes[:2])
        return Point(x, value + jnp.inf, zeros_like(x), aux)

    def evaluate(self, x: Vector) -> Point:
        if self.has_gradient:
            f, aux, g = self._call(self.function, x)
            return Point(x, f, g, aux)
        return Point(x, *value_and_gradient(self.value, x))

    def value_only(self, x: Vector) -> Point:
        f, aux = self.value(x)
        return Point(x, f, zeros_like(x), aux)

    def evaluate_if(self, wanted: Array, x: Vector) -> Point:
        return branch(wanted, lambda: self.evaluate(x), lambda: self.blank(x))

    def curvature_if(self, wanted: Array, at: Point, v: Vector) -> Array:
        def curvature() -> Array:
            return dot(v, value_and_gradient(lambda x: (dot(self.evaluate(x).g, v), None), at.x)[1])

        return branch(wanted, curvature, lambda: jnp.zeros((), dtype_of(v)))


def as_scalar(value: Any) -> Array:
    if isinstance(value, tuple):
        raise TypeError("fun returned a tuple; if it is (loss, aux), pass has_aux=True")
    if not (is_array(value) or isinstance(value, int | float | complex)):
        raise TypeError(f"fun must return a real scalar, not {type(value).__name__}")
    value = value if isinstance(value, jax.Array) else jnp.asarray(value)
    if value.size != 1:
        raise ValueError(f"fun must return a scalar, but returned shape {value.shape}; sum or average it")
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"fun must return a real floating-point scalar, not {value.dtype}")
    if value.ndim or value.weak_type or value.dtype.itemsize < 4:
        return value.reshape(()).astype(np.float32 if value.dtype.itemsize < 4 else value.dtype)
    return value


def value_and_aux(fun: Callable[..., Any], has_aux: bool, *arguments: Any) -> tuple[Array, Split | None]:
    output = fun(*arguments)
    if not has_aux:
        return as_scalar(output), None
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError("with has_aux=True, fun must return a pair (loss, aux)")
    return as_scalar(output[0]), Split.of(output[1])
