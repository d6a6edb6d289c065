"""Pytrees that mix arrays with anything else, in a form that JAX can pass around."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax

from jaxcg._core._checks import is_array


class Same:
    """Compares an object by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def key_for(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return Same(value)
    return type(value), value  # type: ignore[return-value]


def value_of(key: Any) -> Any:
    return key.value if isinstance(key, Same) else key[1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Split:
    """Any pytree as a pytree of arrays: its other leaves become part of the structure."""

    arrays: list[Any]
    treedef: Any = dataclasses.field(metadata={"static": True})
    keys: tuple[Hashable, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "Split":
        leaves, treedef = jax.tree.flatten(tree)
        keys = tuple(None if is_array(leaf) else key_for(leaf) for leaf in leaves)
        return cls([leaf for leaf, key in zip(leaves, keys, strict=True) if key is None], treedef, keys)

    def join(self) -> Any:
        arrays = iter(self.arrays)
        return self.treedef.unflatten([next(arrays) if key is None else value_of(key) for key in self.keys])
