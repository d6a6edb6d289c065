"""`lax.cond` and `lax.while_loop` that also work inside `shard_map`.

There every value's type says over which mesh axes it varies, and a constant varies over none. Branches, and a loop's
input and output, must agree on that.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def varying_axes(tree: Any) -> frozenset:
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree)))


def varying(tree: T, axes: frozenset) -> T:
    def widen(leaf: Array) -> Array:
        missing = tuple(axes - varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(widen, tree) if axes else tree


def branch(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    axes = varying_axes(condition)
    return lax.cond(condition, lambda: varying(if_true(), axes), lambda: varying(if_false(), axes))


def repeat(times: Array | int, body: Callable[[Array, T], T], carry: T) -> T:
    """`lax.fori_loop` from 0. XLA knows the loop's length if `times` is an int."""
    advance = lambda counted: (counted[0] + 1, body(*counted))
    return repeat_while(lambda counted: counted[0] < times, advance, (jnp.int32(0), carry))[1]


def repeat_while(condition: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    axes = varying_axes(carry)
    return lax.while_loop(condition, lambda carry: varying(body(carry), axes), varying(carry, axes))
