"""Names for the scalar variables of a pytree, as a user would index them."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np


def leaf_names(tree: Any) -> list[str]:
    """`rate`, `layer.bias` or `x[1]`, in the order of `jax.tree.leaves`. A lone array is `x`."""
    names = []
    for path, _ in jax.tree.leaves_with_path(tree):
        keys = [getattr(key, "name", getattr(key, "key", None)) for key in path]
        name = "".join(f".{key}" if isinstance(key, str) else str(step) for key, step in zip(keys, path, strict=True))
        names.append(name[1:] if name.startswith(".") else "x" + name)
    return names


def entry_name(leaf_name: str, index: tuple[int, ...]) -> str:
    return leaf_name + (f"[{', '.join(map(str, index))}]" if index else "")


def variable_names(tree: Any, where: Any = None, leading: int = 0) -> Iterator[str]:
    """A name for each entry of each leaf, lazily, or for those at which `where`, a pytree of the same shapes, is true.

    The first `leading` axes of the leaves hold lanes, and are not part of a name or of `where`.
    """
    leaves = jax.tree.leaves(tree)
    masks = [None] * len(leaves) if where is None else jax.tree.leaves(where)
    for name, leaf, mask in zip(leaf_names(tree), leaves, masks, strict=True):
        indices = np.ndindex(np.shape(leaf)[leading:]) if mask is None else np.argwhere(np.asarray(mask))
        yield from (entry_name(name, tuple(index)) for index in indices)
