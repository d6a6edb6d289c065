"""The programs that Python calls: compiled ahead of need, and with few arguments."""

import contextlib
import dataclasses
import math
import threading
from collections.abc import Callable
from typing import Any

import jax

from jaxcg._core import _unstable
from jaxcg._programs import _kernel
from jaxcg._programs._context import engine_rules

# Copying more elements than this costs more than an argument does.
_MOST_JOINED = 128


class Compiled:
    """`jax.jit(function)`, which knows whether a call will have to compile, and can do that in the background."""

    def __init__(
        self, function: Callable[..., Any], donate: tuple[int, ...] = (), options: dict[str, Any] | None = None
    ) -> None:
        self._jit = lambda options: jax.jit(engine_rules(function), donate_argnums=donate, compiler_options=options)
        self._jitted, self._options = self._jit(options), options
        self._compiling = threading.Lock()
        self.is_compiled = False

    def prepare(self, *example: Any) -> None:
        """Start compiling on another core. JAX keeps the executable for the first call that matches."""
        if self.is_compiled:
            return
        lowered = self._jitted.lower(*example)

        def compile_quietly() -> None:
            with contextlib.suppress(Exception):  # The call will raise it again.
                lowered.compile()
            self._compiling.release()

        if self._compiling.acquire(blocking=False) and not start_thread(compile_quietly):
            self._compiling.release()

    def __call__(self, *arguments: Any) -> Any:
        if not self.is_compiled:
            with self._compiling:
                if not self.is_compiled:
                    return self._first_call(arguments)
        return self._jitted(*arguments)

    def _first_call(self, arguments: tuple) -> Any:
        try:
            output = self._jitted(*arguments)
        except jax.errors.JaxRuntimeError as error:
            if not (self._options and _unstable.is_about_options(error)):
                raise
            self._jitted, self._options = self._jit(None), None
            output = self._jitted(*arguments)
        self.is_compiled = True
        return output


def start_thread(function: Callable[[], None]) -> bool:
    """Whether it could be started, which it cannot once the interpreter has begun to shut down."""
    try:
        threading.Thread(target=function, name="jaxcg").start()
    except RuntimeError:
        return False
    return True


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bundle:
    """A pytree with its small arrays joined, one for each dtype, since a call from Python pays for every argument."""

    joined: dict[str, Any]
    apart: list[Any]
    treedef: Any = dataclasses.field(metadata={"static": True})
    shapes: tuple[tuple[str, tuple[int, ...]] | None, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any, joins: bool) -> "Bundle":
        leaves, treedef = jax.tree.flatten(tree)
        groups: dict[str, list[Any]] = {}
        apart, shapes = [], []
        for leaf in leaves:
            is_joined = joins and _kernel.is_small(leaf) and leaf.size <= _MOST_JOINED
            shapes.append((leaf.dtype.name, leaf.shape) if is_joined else None)
            if is_joined:
                groups.setdefault(leaf.dtype.name, []).append(jax.lax.reshape(leaf, (leaf.size,)))
            else:
                apart.append(leaf)
        return cls(
            {name: jax.lax.concatenate(group, 0) for name, group in groups.items()}, apart, treedef, tuple(shapes)
        )

    def open(self) -> Any:
        used, apart = dict.fromkeys(self.joined, 0), iter(self.apart)

        def take(name: str, shape: tuple[int, ...]) -> jax.Array:
            start, used[name] = used[name], used[name] + math.prod(shape)
            return jax.lax.reshape(jax.lax.slice(self.joined[name], (start,), (used[name],)), shape)

        return self.treedef.unflatten([next(apart) if entry is None else take(*entry) for entry in self.shapes])
