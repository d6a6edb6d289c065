"""Warnings that a study keeps, so that its report can repeat them."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator

_kept: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("cautions", default=None)


@contextlib.contextmanager
def collected() -> Iterator[list[str]]:
    found: list[str] = []
    token = _kept.set(found)
    try:
        yield found
    finally:
        _kept.reset(token)


def warn(text: str) -> None:
    kept = _kept.get()
    if kept is not None and text not in kept:
        kept.append(text)
    warnings.warn(text, stacklevel=3)
