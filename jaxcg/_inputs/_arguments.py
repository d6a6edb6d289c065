"""How `args` reach the loss: as they were given, or for a loss that fails on those, as `jax.jit` would pass them."""

import collections
import copy
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._core._checks import is_array

_DICTS = (dict, collections.OrderedDict, collections.defaultdict)


def opened(node: Any) -> tuple[list[Any], Callable[[list[Any]], Any]] | None:
    """A container's children, and how to make its like from others; None for a leaf. JAX would sort a dict."""
    if type(node) in _DICTS:

        def rebuild(children: list[Any]) -> Any:
            other = copy.copy(node)
            other.update(zip(node, children, strict=True))
            return other

        return list(node.values()), rebuild
    if jax.tree_util.all_leaves([node]):
        return None
    children, treedef = jax.tree.flatten(node, is_leaf=lambda other: other is not node)
    return children, lambda children: jax.tree.unflatten(treedef, children)


def replace_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    """As `jax.tree.map`, but a container in which nothing changes stays the object that it is."""
    if (parts := opened(tree)) is None:
        return function(tree)
    children = [replace_leaves(function, child) for child in parts[0]]
    return tree if all(map(operator.is_, children, parts[0])) else parts[1](children)


def _read_only(leaf: Any) -> Any:
    # The loss may be traced more than once, and `data -= 1` must not reach the user's array.
    if type(leaf) is np.ndarray and leaf.flags.writeable:
        leaf = leaf.view()
        leaf.flags.writeable = False
    return leaf


def _readings(data: Any) -> Iterator[Callable[[], Any]]:
    yield lambda: replace_leaves(_read_only, data)
    is_numpy = lambda leaf: is_array(leaf) and not isinstance(leaf, jax.Array)
    is_number = lambda leaf: type(leaf) in (int, float, complex)
    leaves: list[Any] = []
    replace_leaves(lambda leaf: (leaves.append(leaf), leaf)[1], data)  # type: ignore[func-returns-value]
    if any(map(is_numpy, leaves)):
        yield lambda: replace_leaves(lambda a: jnp.asarray(a) if is_numpy(a) else a, data)
    if any(map(is_number, leaves)):
        yield lambda: replace_leaves(lambda a: jnp.asarray(a) if is_numpy(a) or is_number(a) else a, data)


def with_any_reading(attempt: Callable[[Callable[[], Any]], Any], data: Any) -> Any:
    """`attempt(read)` for the first reading of `data` that works. If none does, raise the first one's error."""
    errors = []
    for read in _readings(data):
        try:
            return attempt(read)
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            errors.append(error)
    raise errors[0]
