"""Sorting the arguments of `sweep` into what differs between lanes and what they share."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._core._checks import is_array
from jaxcg._inputs import _bounds, _parameters


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PerLane:
    """Marks an array that has a leading axis of lanes."""

    value: Any


def _is_marked(node: Any) -> bool:
    return isinstance(node, PerLane)


def take_apart(tree: Any) -> tuple[Any, list[Any]]:
    """What the lanes share, and the marked arrays."""
    own = [node.value for node in jax.tree.leaves(tree, is_leaf=_is_marked) if _is_marked(node)]
    return fill(tree, [PerLane(None)] * len(own)), own


def fill(tree: Any, own: list[Any]) -> Any:
    values = iter(own)
    return jax.tree.map(lambda node: next(values) if _is_marked(node) else node, tree, is_leaf=_is_marked)


class Lanes(NamedTuple):
    """Everything that differs between lanes, with the lanes along the first axis."""

    free: list[Any]
    fixed: dict[int, Any]  # By position among the start's fixed arrays.
    args: list[Any]
    sizes: Any
    bounds: dict[tuple[int, int], Any]  # By side and parameter array.


def _checked_sizes(sizes: Any, free: list[Any], frame: _parameters.Frame) -> Any:
    if not jax.tree_util.treedef_is_leaf(frame.treedef) or free[0].ndim != 2:
        raise ValueError("with sizes, starts must be one array of shape (lanes, largest size)")
    sizes = sizes if isinstance(sizes, jax.Array) else np.asarray(sizes)
    if sizes.ndim != 1 or not jnp.issubdtype(sizes.dtype, jnp.integer):
        raise ValueError("sizes must hold one integer for each lane")
    if not isinstance(sizes, jax.core.Tracer) and not ((sizes >= 1) & (sizes <= free[0].shape[1])).all():
        raise ValueError(f"sizes must lie between 1 and the width of starts, {free[0].shape[1]}")
    return sizes


def _spread(array: Any, count: int) -> Any:
    """Share a single lane among `count`."""
    module = np if isinstance(array, np.ndarray) else jnp
    return module.broadcast_to(array, (count, *array.shape[1:])) if len(array) == 1 else array


def one_lane(array: Any) -> Any:
    """The type of a lane's part."""
    kind = jax.typeof(array)
    return jax.core.ShapedArray(kind.shape[1:], kind.dtype)


def gather_lanes(
    starts: Any, args: list[Any], sizes: Any, bounds: _bounds.Bounds | None
) -> tuple[Lanes, _parameters.Frame, _bounds.Sides | None]:
    """The lanes, the frame of the starts, and all the bounds, shared or not. `args` are the mapped ones."""
    if isinstance(starts, list) and starts and all(map(is_array, starts)):
        if len({row.shape for row in starts}) > 1:
            raise ValueError("the arrays in starts differ in shape; pad them to one length and pass sizes")
        starts = jnp.stack(starts)
    free, frame = _parameters.separate(starts, "starts")
    if any(leaf.ndim == 0 for leaf in free) or len({len(leaf) for leaf in free}) > 1:
        raise ValueError("every array in starts needs a leading axis of one length, with an entry for each lane")
    given = filter(is_array, frame.fixed.join())  # The bits of a random key have an axis more.
    fixed = {i: frame.fixed.arrays[i] for i, a in enumerate(given) if a.shape[:1] == free[0].shape[:1]}
    sides, own_bounds = None, {}
    if bounds is not None:
        layout = _parameters.Layout.of(list(map(one_lane, free)), blockwise=False)
        sides = _bounds.match(bounds, frame, layout, len(free[0]))
        own_bounds = {(k, i): a for k, side in enumerate(sides) for i, a in enumerate(side) if a.ndim == free[i].ndim}
    sizes = None if sizes is None else _checked_sizes(sizes, free, frame)
    lanes = Lanes(free, fixed, args, sizes, own_bounds)

    count = max(map(len, jax.tree.leaves(lanes)))
    if len(free[0]) == 1 and count > 1:
        free, fixed = jax.tree.map(lambda a: _spread(a, count), (free, fixed))
        lanes = lanes._replace(free=free, fixed=fixed)
    lanes = lanes._replace(bounds={key: _spread(a, len(free[0])) for key, a in own_bounds.items()})
    for name, arrays in (("args", lanes.args), ("sizes", lanes.sizes), ("bounds", lanes.bounds)):
        for array in jax.tree.leaves(arrays):
            if len(array) != len(free[0]):
                raise ValueError(f"starts has {len(free[0])} lanes, but {name} has {len(array)}")
    return lanes, frame, sides
