"""Reading `args_axes`. Whatever it names is mapped over the lanes or refused, unless it cannot hold lanes."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._core._checks import is_array
from jaxcg._inputs._arguments import opened, replace_leaves
from jaxcg._inputs._split import Kind

_STRUCTURE = "args_axes must be an axis, None, or a tuple with an entry for each of args"


@dataclasses.dataclass(frozen=True)
class _Mapped:
    """Stands in `args` for one of the mapped arrays."""

    index: int
    kind: Kind


def _is_table(node: Any) -> bool:
    if type(node) is list:
        return bool(node) and all(
            isinstance(row, numbers.Number) or (type(row) is list and _is_table(row)) for row in node
        )
    return isinstance(node, range | numbers.Number) or (hasattr(node, "__array__") and opened(node) is None)


def _may_hold_lanes(leaf: Any) -> bool:
    if isinstance(leaf, str | bytes) or callable(leaf):
        return False
    names = (*getattr(leaf, "__dict__", ()), *getattr(leaf, "__slots__", ()))
    fields = [getattr(leaf, name, None) for name in names if not name.startswith("__")]
    has_rows = lambda field: isinstance(field, list) or len(getattr(field, "shape", ())) > 0
    return hasattr(leaf, "__len__") or hasattr(leaf, "__iter__") or any(map(has_rows, fields))


def _refusal(name: str, node: Any) -> TypeError:
    return TypeError(
        f"args_axes maps {name}, but this {type(node).__name__} is not an array of numbers or a pytree of arrays; "
        "convert it, or give it the axis None to share it"
    )


def _lanes_first(node: Any, axis: int, name: str) -> Any:
    try:
        array = node if isinstance(node, jax.Array) else np.asarray(node)
    except (TypeError, ValueError) as error:
        raise _refusal(name, node) from error
    if not is_array(array) or getattr(array.dtype, "names", None):
        raise _refusal(name, node)
    if not -array.ndim <= axis < array.ndim:
        raise ValueError(f"args_axes has axis {axis!r} for {name}, of shape {array.shape}; map arrays only")
    return array if axis == 0 else (jnp if isinstance(array, jax.Array) else np).moveaxis(array, axis, 0)


def _children_axes(node: Any, axes: Any, count: int) -> list[Any]:
    if isinstance(axes, numbers.Integral):
        return [axes] * count
    if isinstance(axes, dict) and isinstance(node, dict) and axes.keys() == node.keys():
        return [axes[key] for key in node]
    parts = opened(axes) if type(axes) is type(node) and not isinstance(axes, dict) else None
    if parts is None or len(parts[0]) != count:
        raise ValueError(_STRUCTURE)
    return parts[0]


def split_args(args: tuple, args_axes: Any) -> tuple[tuple, list[Any]]:
    """`args` with a stand-in for each mapped array, and those arrays with their lanes first."""
    arrays: list[Any] = []

    def mark(node: Any, axes: Any, name: str) -> Any:
        if axes is None:
            return node
        if isinstance(axes, numbers.Integral) and (is_array(node) or _is_table(node)):
            array = _lanes_first(node, int(axes), name)
            arrays.append(Kind.of(array).strip(array))
            return _Mapped(len(arrays) - 1, Kind.of(array))
        parts, before = opened(node), len(arrays)
        children = [] if parts is None else parts[0]
        labels = map(repr, node if isinstance(node, dict) else range(len(children)))
        triples = zip(children, _children_axes(node, axes, len(children)), labels, strict=False)
        children = [mark(child, axis, f"{name}[{label}]") for child, axis, label in triples]
        if len(arrays) > before and parts is not None:
            return parts[1](children)
        if parts is None and _may_hold_lanes(node):
            raise _refusal(name, node)
        return node

    if isinstance(args_axes, list):
        args_axes = tuple(args_axes)
    if isinstance(args_axes, dict) and len(args) == 1:
        args_axes = (args_axes,)
    entries = [None] * len(args) if args_axes is None else _children_axes(tuple(args), args_axes, len(args))
    marked = tuple(mark(arg, axes, f"args[{i}]") for i, (arg, axes) in enumerate(zip(args, entries, strict=True)))
    for i, (arg, axes) in enumerate(zip(args, entries, strict=True)):
        # One axis for all of `args` passes over a name or a function, but not over a list of them, or over everything.
        is_meant = not isinstance(args_axes, numbers.Integral) or isinstance(arg, list | tuple) or not arrays
        if isinstance(axes, numbers.Integral) and is_meant and marked[i] is arg and jax.tree.leaves(arg):
            raise _refusal(f"args[{i}]", arg)
    return marked, arrays


def of_lane(marked: tuple, arrays: list[Any]) -> tuple:
    """`args` for the lane whose rows of the mapped arrays these are."""
    return replace_leaves(lambda a: a.kind.restore(arrays[a.index]) if isinstance(a, _Mapped) else a, marked)
