"""Many small arrays as a few. Python pays for each argument of a call, and XLA for each value that a loop carries."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

# Copying more elements than this costs more than keeping them apart does.
_MOST_JOINED = 128
DTYPES = frozenset(map(np.dtype, ("bool", "int32", "int64", "float32", "float64")))


def _is_joinable(array: Any) -> bool:
    return 0 < math.prod(array.shape) <= _MOST_JOINED and array.dtype in DTYPES


def _join(arrays: list[Any]) -> Any:
    return np.concatenate(arrays) if all(isinstance(a, np.ndarray) for a in arrays) else jax.lax.concatenate(arrays, 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bundle:
    """A pytree with its small arrays joined, one for each dtype."""

    joined: dict[str, Any]
    apart: list[Any]
    treedef: Any = dataclasses.field(metadata={"static": True})
    shapes: tuple[tuple[str, tuple[int, ...]] | None, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any, joins: bool = True) -> "Bundle":
        leaves, treedef = jax.tree.flatten(tree)
        groups: dict[str, list[Any]] = {}
        apart, shapes = [], []
        for leaf in leaves:
            is_joined = joins and _is_joinable(leaf)
            shapes.append((leaf.dtype.name, leaf.shape) if is_joined else None)
            if is_joined:
                groups.setdefault(leaf.dtype.name, []).append(
                    leaf.ravel() if isinstance(leaf, np.ndarray) else jax.lax.reshape(leaf, (leaf.size,))
                )
            else:
                apart.append(leaf)
        return cls({name: _join(group) for name, group in groups.items()}, apart, treedef, tuple(shapes))

    def open(self) -> Any:
        used, apart = dict.fromkeys(self.joined, 0), iter(self.apart)

        def take(name: str, shape: tuple[int, ...]) -> jax.Array:
            start, used[name] = used[name], used[name] + math.prod(shape)
            return jax.lax.reshape(jax.lax.slice(self.joined[name], (start,), (used[name],)), shape)

        return self.treedef.unflatten([next(apart) if entry is None else take(*entry) for entry in self.shapes])
