"""Compiling the programs that Python calls: ahead of need, with little optimisation if rare, and with few arguments."""

import concurrent.futures
import contextlib
import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np


def _mesh_of(arguments: Any) -> contextlib.AbstractContextManager:
    """Later versions of JAX mix scalars with explicitly sharded arrays only inside the arrays' mesh."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(mesh)


def engine_rules(function: Callable[..., Any]) -> Callable[..., Any]:
    """Trace the solver's own arithmetic under JAX's usual promotion. The user's functions were traced under theirs."""

    def jaxcg_solver(*arguments: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"), _mesh_of(arguments):
            return function(*arguments)

    return jaxcg_solver


def engine_options(level: int | None) -> dict[str, Any] | None:
    """For a program without the user's loss, or with a tiny one. `level` is how hard LLVM should try."""
    if jax.default_backend() != "cpu":
        return None
    options: dict[str, Any] = {} if level is None else {"xla_backend_optimization_level": level}
    if jaxlib.version.__version__.startswith("0.10."):
        # This version still has XLA's older code generator, which takes half as long on the engine's many scalars.
        options["xla_cpu_use_fusion_emitters"] = False
    return options or None


class Compiled:
    """`jax.jit(function)`, which reports how long it took to compile, and can do so in the background."""

    def __init__(
        self, function: Callable[..., Any], donate: tuple[int, ...] = (), options: dict[str, Any] | None = None
    ) -> None:
        self._jitted = jax.jit(engine_rules(function), donate_argnums=donate, compiler_options=options)
        self._pending: concurrent.futures.Future | None = None
        self._ready: Callable[..., Any] | None = None

    @property
    def is_compiled(self) -> bool:
        return self._ready is not None

    def prepare(self, *example: Any) -> None:
        """Start compiling on another core. Only for a process with one device."""
        pool = concurrent.futures.ThreadPoolExecutor(1, "jaxcg-compiler")
        self._pending = pool.submit(self._jitted.lower(*example).compile)
        pool.shutdown(wait=False)

    def __call__(self, *arguments: Any) -> tuple[Any, float]:
        """The output, and the seconds spent compiling."""
        if self._ready is not None:
            return self._ready(*arguments), 0.0
        began, pending = time.perf_counter(), self._pending
        ready = self._jitted if pending is None else pending.result()
        output = ready(*arguments)
        self._ready, self._pending = ready, None
        return output, time.perf_counter() - began


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bundle:
    """A pytree of small arrays as one array for each dtype, since a call from Python pays for every argument."""

    arrays: list[Any]
    treedef: Any = dataclasses.field(metadata={"static": True})
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "Bundle":
        leaves, treedef = jax.tree.flatten(tree)
        groups: dict[str, list[Any]] = {}
        for leaf in leaves:
            groups.setdefault(leaf.dtype.name, []).append(jax.lax.reshape(leaf, (leaf.size,)))
        arrays = [jax.lax.concatenate(group, 0) for group in groups.values()]
        return cls(arrays, treedef, tuple((leaf.dtype.name, leaf.shape) for leaf in leaves))

    def open(self) -> Any:
        groups = {array.dtype.name: array for array in self.arrays}
        used, leaves = dict.fromkeys(groups, 0), []
        for name, shape in self.shapes:
            start, used[name] = used[name], used[name] + int(np.prod(shape))
            leaves.append(jnp.reshape(jax.lax.slice(groups[name], (start,), (used[name],)), shape))
        return self.treedef.unflatten(leaves)
