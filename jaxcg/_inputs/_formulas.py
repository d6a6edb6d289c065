"""Users' formulas, traced afresh on each call like the loss, so that they too mean what they would compute now."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcg._core._step import Step
from jaxcg._core._vectors import Vector
from jaxcg._programs._trace import Closed, Trace
from jaxcg.methods._protocol import Access, Method, Preconditioner, Turn
from jaxcg.restarts import _Restart

_VECTORS, _SCALARS = ("g", "g_prev", "d"), ("alpha", "f", "f_prev", "gd", "g0d")


class Formulas(NamedTuple):
    init: Closed | None = None
    update: Closed | None = None
    fires: Closed | None = None


def _fields(p: Step) -> list[Any]:
    return [getattr(p, name) for name in (*_VECTORS, *_SCALARS, "k")]


@dataclasses.dataclass(frozen=True)
class TracedMethod(Method):
    """Without its `formulas`, it holds nothing of the user's and so can be part of a cache key."""

    first_step: str = "slope"
    formulas: Any = None

    def init(self, g: Vector, precondition: Preconditioner) -> Any:
        return self.formulas.init(g)

    def update(self, memory: Any, p: Step, access: Access) -> Turn:
        return self.formulas.update(memory, _fields(p))


@dataclasses.dataclass(frozen=True)
class TracedRestart(_Restart):
    formulas: Any = None

    def fires(self, p: Step, next_slope: Array, n: Array) -> Array:
        return self.formulas.fires(_fields(p), next_slope, n)


def trace(method: Any, restart: _Restart, g: Vector) -> tuple[Method, _Restart, Formulas]:
    """Trace whichever of the two call the user's code, on vectors like the abstract `g`."""
    like = jax.tree.leaves(g)[0]
    scalar = jax.core.ShapedArray((), like.dtype).update_manual_axis_type(like.manual_axis_type)
    count = scalar.update(dtype=np.dtype(np.int32))
    fields, formulas = [*[g] * len(_VECTORS), *[scalar] * len(_SCALARS), count], Formulas()
    if method.calls_user:
        init = Trace(lambda g: method.init(g, None), g).shared()
        update = Trace(lambda memory, p: method.update(memory, Step(*p), None), init.program.shapes, fields).shared()
        formulas = formulas._replace(init=init, update=update)
    if restart.calls_user:
        fires = Trace(lambda p, slope, n: restart.fires(Step(*p), slope, n), fields, scalar, count).shared()
        formulas = formulas._replace(fires=fires)
    static_method = TracedMethod(method.first_step) if method.calls_user else method
    return static_method, TracedRestart() if restart.calls_user else restart, formulas


def bind(part: Any, formulas: Formulas) -> Any:
    return dataclasses.replace(part, formulas=formulas) if isinstance(part, TracedMethod | TracedRestart) else part
