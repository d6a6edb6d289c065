"""Any Python value as part of a key."""

from collections.abc import Hashable
from typing import Any


class Same:
    """Compares an object by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


class Structure:
    """A tuple that is hashed once."""

    def __init__(self, *parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Structure) and self._parts == other._parts)


def key_for(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return Same(value)
    return type(value), value  # type: ignore[return-value]


def value_of(key: Any) -> Any:
    return key.value if isinstance(key, Same) else key[1]
