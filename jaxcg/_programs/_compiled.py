"""The programs that Python calls: each can compile ahead of need."""

import contextlib
import threading
from collections.abc import Callable
from typing import Any

import jax

from jaxcg._core import _unstable
from jaxcg._programs._context import engine_rules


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
