"""Quasi-Newton methods within bounds: the direction is Newton's for the free variables, with the others held."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core._control import repeat, repeat_while
from jaxcg._core._step import Step
from jaxcg._core._vectors import Vector, dot, flatten, masked, select
from jaxcg.methods import _secant
from jaxcg.methods._products import dots, project
from jaxcg.methods._protocol import Access, Method, Preconditioner, Turn
from jaxcg.methods._scaling import Squares


def hold(h: Array, variables: Array) -> Array:
    """Uncouple these variables from the rest of the inverse Hessian `h`, one at a time.

    The rest must become the inverse of their block of the Hessian, which is not their block of `h` but its Schur
    complement. A held variable keeps its diagonal entry, for when it is released.
    """
    index = jnp.arange(len(h), dtype=jnp.int32)

    def eliminate(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        h, left = carry
        i = jnp.min(jnp.where(left, index, len(h)))
        this, column = index == i, lax.dynamic_index_in_dim(h, i, keepdims=False)
        pivot = jnp.sum(jnp.where(this, column, 0))
        complement = h - jnp.where(pivot == 0, 0, column[:, None] * column[None, :] / pivot)
        cross = this[:, None] | this[None, :]
        return jnp.where(cross, jnp.where(this[:, None] & this[None, :], pivot, 0), complement), left & ~this

    return repeat_while(lambda carry: jnp.any(carry[1]), eliminate, (h, variables))[0]


class _DenseMemory(NamedTuple):
    h: Array
    free: Array  # During the last search.


@dataclasses.dataclass(frozen=True)
class BoundedDense(Method):
    """Any method whose memory is the inverse Hessian. Held variables are uncoupled in it, so its update stands."""

    preconditions: ClassVar[bool] = True
    first_step: ClassVar[str] = "unit"  # type: ignore[misc]
    method: Method

    @property
    def takes_units(self) -> bool:  # type: ignore[override]
        return self.method.takes_units

    def init(self, g: Vector, precondition: Preconditioner) -> _DenseMemory:
        h, free = self.method.init(g, precondition), flatten(g)[0] != 0
        return _DenseMemory(h if precondition is None else hold(h, ~free), free)

    def update(self, memory: _DenseMemory, p: Step, access: Access) -> Turn:
        (g, unflatten), free = flatten(p.g), flatten(access.free)[0]
        searched = unflatten(memory.free)
        seen = dataclasses.replace(p, g=masked(searched, p.g), g_prev=masked(searched, p.g_prev))
        h = hold(self.method.update(memory.h, seen, access).memory, memory.free & ~free)
        return Turn(unflatten(-project(h, jnp.where(free, g, 0))), _DenseMemory(h, free))


class _Ring(NamedTuple):
    steps: Vector
    changes: Vector
    squares: Squares
    count: Array  # type: ignore[assignment]


@dataclasses.dataclass(frozen=True)
class BoundedLimitedMemory(Method):
    """The two-loop recursion on the free variables' part of each stored pair, kept as the free set changes."""

    preconditions: ClassVar[bool] = True
    takes_units: ClassVar[bool] = True
    first_step: ClassVar[str] = "unit"  # type: ignore[misc]
    memory: int

    def init(self, g: Vector, precondition: Preconditioner) -> _Ring:
        rows = jax.tree.map(lambda block: lax.broadcast(jnp.zeros_like(block), (self.memory,)), g)
        return _Ring(rows, rows, Squares.empty(g), jnp.int32(0))

    def init_in_units(self, g: Vector, units: Vector) -> _Ring:
        return self.init(g, None)._replace(squares=Squares.of_units(units))

    def choose(self, condition: Array, if_true: _Ring, if_false: _Ring, latest: _Ring) -> _Ring:
        # An abandoned update has overwritten only the slot that the next update overwrites.
        rows = {"steps": latest.steps, "changes": latest.changes}
        return select(condition, if_true._replace(**rows), if_false._replace(**rows))

    def update(self, memory: _Ring, p: Step, access: Access) -> Turn:
        s, y, usable = _secant.unit_pair(p)
        free, slot, count = access.free, memory.count % self.memory, memory.count + 1
        stored = jnp.minimum(count, self.memory)
        store = lambda rows, v: jax.tree.map(lambda r, u: lax.dynamic_update_index_in_dim(r, u, slot, 0), rows, v)
        steps, changes, squares = store(memory.steps, s), store(memory.changes, y), memory.squares

        precondition = access.precondition
        if precondition is None:
            ones, moved = jax.tree.map(jnp.ones_like, s), jax.tree.map(lambda s: s != 0, s)
            n = jnp.maximum(dot(masked(moved, ones), ones), 1)
            squares, diagonal = select(usable, squares.learn(s, masked(moved, y), ones, n), (squares, ones))

        def initial(v: Vector) -> Vector:
            return jax.tree.map(jnp.divide, v, diagonal) if precondition is None else masked(free, precondition(v))

        def pair(age: Array) -> tuple[Vector, Vector]:
            row = lambda r: lax.dynamic_index_in_dim(r, (slot - age) % self.memory, keepdims=False)
            used = jax.tree.map(lambda free: free & (age < stored), free)
            return masked(used, jax.tree.map(row, steps)), masked(used, jax.tree.map(row, changes))

        def back(age: Array, carry: Any) -> Any:
            q, weights, size = carry
            s, y = pair(age)
            sy, sq, yy = dots((s, y), (s, q), (y, initial(y)))
            # Pairs were scaled to s·y = 1, so a part with far less than that is mostly rounding error.
            rho = jnp.where(sy > jnp.finfo(sy.dtype).eps ** 0.5, 1 / sy, 0)
            size = jnp.where((size == 0) & (rho > 0), sy / yy, size)
            weights = jnp.where(jnp.arange(self.memory)[:, None] == age, jnp.stack([rho, rho * sq]), weights)
            return q - rho * sq * y, weights, size

        def forth(age: Array, r: Vector, weights: Array) -> Vector:
            (s, y), (rho, alpha) = pair(age), lax.dynamic_index_in_dim(weights, age, keepdims=False)
            return r + (alpha - rho * dot(y, r)) * s

        def recursion(pairs: Array | int) -> Vector:
            zero = jnp.zeros_like(p.alpha)
            start = masked(free, p.g), jnp.broadcast_to(zero, (self.memory, 2)), zero
            q, weights, size = repeat(pairs, back, start)
            # With no usable pair the direction is zero, which makes the solver restart.
            return repeat(pairs, lambda done, r: forth(pairs - 1 - done, r, weights), size * initial(q))

        # A loop of unknown length makes an accelerator wait for the host in each round; empty slots cost it less.
        r = lax.platform_dependent(cpu=lambda: recursion(stored), default=lambda: recursion(self.memory))
        return Turn(-r, _Ring(steps, changes, squares, count))
