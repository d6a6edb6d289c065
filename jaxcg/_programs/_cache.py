"""The one place where programs are kept between calls. Keys describe programs, never functions or data."""

import collections
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")

_SIZE = 192
# A program with a Python callback or a custom derivative holds on to those functions, and to all that they refer to.
_SIZE_WITH_PYTHON = 16

_entries: dict[bool, collections.OrderedDict[Hashable, Any]] = {
    holds_python: collections.OrderedDict() for holds_python in (False, True)
}
_lock = threading.Lock()


def lookup(key: Hashable, build: Callable[[], T], holds_python: bool = False) -> T:
    entries = _entries[holds_python]
    with _lock:
        value = entries.get(key)
        if value is not None:
            entries.move_to_end(key)
            return value
    value = build()
    with _lock:
        value = entries.setdefault(key, value)
        if len(entries) > (_SIZE_WITH_PYTHON if holds_python else _SIZE):
            entries.popitem(last=False)
    return value
