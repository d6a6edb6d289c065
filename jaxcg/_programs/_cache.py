"""The one place where programs are kept between calls. Keys describe programs, never functions or data."""

import collections
import contextlib
import ctypes
import gc
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")

# About how many megabytes each kind of entry holds, and all of them together.
TRACE, LOSS, SOLVER, WHOLE = 0.25, 3, 12, 24
_BUDGET = 450

_entries: collections.OrderedDict[Hashable, tuple[Any, float]] = collections.OrderedDict()
_lock = threading.Lock()


def lookup(key: Hashable, build: Callable[[], T], weight: float) -> T:
    with _lock:
        entry = _entries.get(key)
        if entry is not None:
            _entries.move_to_end(key)
            return entry[0]
    value = build()
    with _lock:
        value = _entries.setdefault(key, (value, weight))[0]
        while sum(weight for _, weight in _entries.values()) > _BUDGET:
            _entries.popitem(last=False)
    return value


def clear_caches() -> None:
    """Drop every program that jaxcg keeps, and free their memory. Later calls compile what they need again."""
    with _lock:
        _entries.clear()
    gc.collect()
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)  # Otherwise glibc keeps what the compiler has freed.
