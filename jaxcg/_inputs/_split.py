"""Pytrees that mix arrays with anything else, in a form that JAX can pass around."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax

from jaxcg._core._checks import is_array
from jaxcg._programs._keys import key_for, value_of


class Kind(NamedTuple):
    """Of an array. A random key travels as its bits, which NumPy can hold."""

    generator: Any = None

    @classmethod
    def of(cls, array: Any) -> "Kind":
        return cls(jax.random.key_impl(array) if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key) else None)

    def strip(self, array: Any) -> Any:
        return array if self.generator is None else jax.random.key_data(array)

    def restore(self, bits: Any) -> Any:
        return bits if self.generator is None else jax.random.wrap_key_data(bits, impl=self.generator)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Split:
    """Any pytree as a pytree of plain arrays: its other leaves become part of the structure."""

    arrays: list[Any]
    treedef: Any = dataclasses.field(metadata={"static": True})
    keys: tuple[Hashable, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "Split":
        leaves, treedef = jax.tree.flatten(tree)
        keys = tuple(Kind.of(leaf) if is_array(leaf) else key_for(leaf) for leaf in leaves)
        return cls([key.strip(a) for a, key in zip(leaves, keys, strict=True) if isinstance(key, Kind)], treedef, keys)

    def holding(self, arrays: list[Any]) -> "Split":
        return Split(arrays, self.treedef, self.keys)

    def join(self) -> Any:
        arrays = iter(self.arrays)
        return self.treedef.unflatten(
            [k.restore(next(arrays)) if isinstance(k, Kind) else value_of(k) for k in self.keys]
        )
