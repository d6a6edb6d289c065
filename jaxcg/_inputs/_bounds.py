"""`Bounds`, and matching them to a start."""

import dataclasses
import numbers
import sys
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._inputs._parameters import Frame, Layout

Sides = tuple[list[Any], list[Any]]  # The lower and upper bounds, each with an array for every parameter array.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Bounds:
    """Box bounds, lower <= x <= upper, for `bounds=`. It is a pytree, so it can be mapped over and differentiated.

    Each side is None, a number, or a prefix of the start's pytree whose leaves are None or broadcast to the start's.
    None and ±inf are no bound, and equal sides pin a variable.

    >>> import jaxcg
    >>> jaxcg.minimize(lambda x: ((x - 3) ** 2).sum(), [0.0, 1.0], bounds=Bounds(upper=[2, None])).active.tolist()
    [1, 0]
    """

    lower: Any = None
    upper: Any = None


def parse(bounds: Any) -> Bounds | None:
    if bounds is None or isinstance(bounds, Bounds):
        return bounds
    if isinstance(bounds, getattr(sys.modules.get("scipy.optimize"), "Bounds", ())):
        sides = (vars(bounds)[name] for name in ("lb", "ub"))
        return Bounds(*(side.reshape(()) if side.size == 1 else side for side in sides))
    raise TypeError(
        f"bounds must be a jaxcg.Bounds or a scipy.optimize.Bounds, not {type(bounds).__name__}: with two variables a "
        "pair could be read either way. For (lower, upper) write jaxcg.Bounds(lower, upper); for a list with a pair "
        "(low, high) for each variable write jaxcg.Bounds(*zip(*pairs))"
    )


def _children(node: Any) -> tuple[list[tuple[Any, Any]], Any]:
    return jax.tree_util.tree_flatten_with_path(node, is_leaf=lambda child: child is not node)


def _is_for_every_leaf(side: Any) -> bool:
    return (
        side is None
        or isinstance(side, numbers.Number)
        or (hasattr(side, "__array__") and jax.tree_util.all_leaves([side]))
    )


def _match(side: Any, skeleton: Any, name: str) -> Iterator[tuple[Any, str]]:
    """The part of `side` that goes with each leaf of the start, and its name."""
    if jax.tree_util.all_leaves([skeleton]):
        yield side, name
        return
    if skeleton is None:
        return
    wanted, structure = _children(skeleton)
    parts = [side] * len(wanted)
    if not _is_for_every_leaf(side):
        given, own = _children(side)
        paths, own_paths = ([name + jax.tree_util.keystr(path) for path, _ in pairs] for pairs in (wanted, given))
        both_sequences = isinstance(side, list | tuple) and isinstance(skeleton, list | tuple)
        if own != structure and not (both_sequences and len(given) == len(wanted)):
            missing, extra = ([p for p in a if p not in b] for a, b in ((paths, own_paths), (own_paths, paths)))
            detail = "".join(
                f"; {label} {', '.join(p)}" for label, p in (("it lacks", missing), ("the start has no", extra)) if p
            )
            raise ValueError(f"{name} does not match the start, which has {structure} there{detail}. None is no bound")
        parts = [part for _, part in given]
    for (path, child), part in zip(wanted, parts, strict=True):
        yield from _match(part, child, name + jax.tree_util.keystr(path))


def _as_array(side: Any, name: str, unbounded: float, dtype: np.dtype) -> Any:
    filled = jax.tree.map(
        lambda entry: unbounded if entry is None else entry, side, is_leaf=lambda entry: entry is None
    )
    try:
        array = (jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(filled)) else np).asarray(filled)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise ValueError(f"{name} must be None, a real number or an array of them, not {side!r}")
    with np.errstate(over="ignore"):
        return array.astype(dtype)


def _check_values(lower: Any, upper: Any, name: str) -> None:
    known = [
        isinstance(side, np.ndarray) or (not isinstance(side, jax.core.Tracer) and side.is_fully_addressable)
        for side in (lower, upper)
    ]
    low, high = np.asarray(lower if known[0] else -np.inf), np.asarray(upper if known[1] else np.inf)
    crossed = np.argwhere(~((low <= high) & (low < np.inf) & (high > -np.inf)))
    if len(crossed):
        index = tuple(crossed[0].tolist())
        low, high = (side[index] for side in np.broadcast_arrays(low, high))
        where = f" at index {list(index)}" if index else ""
        fault = "hold NaN" if np.isnan([low, high]).any() else "are crossed"
        raise ValueError(f"the bounds of x{name} {fault}{where}: lower is {low:g} and upper is {high:g}")


def match(bounds: Bounds, frame: Frame, layout: Layout, lanes: int | None = None) -> Sides:
    """An array for each side of each parameter. With `lanes`, one may have a leading axis; 1 stands for any length."""
    if any(dtype.kind == "c" for dtype in layout.dtypes):
        raise ValueError("bounds cannot apply to complex variables; optimise their real and imaginary parts instead")
    skeleton = frame.treedef.unflatten(range(len(frame.is_free)))
    sides: list[list[Any]] = []
    for label, side, unbounded in (("bounds.lower", bounds.lower, -np.inf), ("bounds.upper", bounds.upper, np.inf)):
        parts = [part for part, is_free in zip(_match(side, skeleton, label), frame.is_free, strict=True) if is_free]
        sides.append([])
        for (part, name), shape, dtype in zip(parts, layout.shapes, layout.dtypes, strict=True):
            array = _as_array(part, name, unbounded, dtype)
            if lanes is not None and array.ndim > len(shape):
                shape = (len(array) if lanes == 1 else lanes, *shape)
            if array.ndim > len(shape) or any(
                a not in (1, b) for a, b in zip(array.shape[::-1], shape[::-1], strict=False)
            ):
                raise ValueError(f"{name} has shape {array.shape}, which does not broadcast to the start's {shape}")
            sides[-1].append(array)
    for lower, upper, (_, name) in zip(*sides, parts, strict=True):
        _check_values(lower, upper, name.removeprefix("bounds.upper"))
    return sides[0], sides[1]
