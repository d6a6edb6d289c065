"""The state of JAX around a call: its transformations and its switches."""

import contextlib
import enum
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._core import _unstable

Context = Callable[[], contextlib.AbstractContextManager]
_config: Any = jax.config


class Mode(enum.Enum):
    TRACED = "part of the caller's program"
    PLAIN = "driven from Python"
    DEBUGGING = "driven from Python, with the loss run operation by operation"


def mode() -> Mode:
    # Processes that each decided by their own clock when to pause would wait for one another for ever.
    if _unstable.is_transformed() or jax.process_count() > 1:
        return Mode.TRACED
    is_debugging = _config.jax_disable_jit or _config.jax_debug_nans or _config.jax_debug_infs
    return Mode.DEBUGGING if is_debugging else Mode.PLAIN


def is_being_compiled() -> bool:
    """Whether the caller is inside `jit` or a loop's body, where even an operation on constants is only recorded."""
    return _unstable.is_transformed() and isinstance(jax.lax.neg(0), jax.core.Tracer)


def times_differentiated(tree: Any) -> int:
    """How many derivatives the caller is taking with respect to `tree`. Under `jit` more may come later."""
    orders = [0]

    def probe(order: int, leaves: list[Any]) -> list[Any]:
        orders.append(order)
        identity = jax.custom_jvp(lambda leaves: leaves)
        identity.defjvp(lambda primals, tangents: (probe(order + 1, primals[0]), tangents[0]))
        return identity(leaves)

    tracers = [a for a in jax.tree.leaves(tree) if isinstance(a, jax.core.Tracer)]
    if inexact := [a for a in tracers if jnp.issubdtype(a.dtype, jnp.inexact)]:
        probe(0, inexact)
    return max(orders)


def transfers_allowed() -> contextlib.AbstractContextManager:
    """Limits and counts pass between Python and the device on purpose, so they are not for a guard to report."""
    return jax.transfer_guard("allow")


@contextlib.contextmanager
def without_debugging() -> Iterator[None]:
    """The engine's own arithmetic would trip these switches."""
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        yield


@contextlib.contextmanager
def like_numpy() -> Iterator[None]:
    """Compute in float64 and on the host, whatever the caller has told JAX."""
    try:
        host = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # The user has turned that backend off.
        host = None
    with jax.enable_x64(True), jax.default_device(host), without_debugging(), transfers_allowed():
        yield


def of_this_thread() -> Context:
    """For another thread to run programs as this one would."""
    x64, device, keys = _config.jax_enable_x64, _config.jax_default_device, _config.jax_threefry_partitionable
    mesh = jax.sharding.get_mesh()

    @contextlib.contextmanager
    def context() -> Iterator[None]:
        with jax.enable_x64(x64), jax.default_device(device), jax.threefry_partitionable(keys):  # noqa: SIM117
            with contextlib.nullcontext() if mesh.empty else jax.set_mesh(mesh), transfers_allowed():
                with without_debugging():
                    yield

    return context


def engine_rules(function: Callable[..., Any]) -> Callable[..., Any]:
    """Trace the solver's own arithmetic under JAX's usual promotion. The user's functions were traced under theirs."""

    def jaxcg_solver(*arguments: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"), _mesh_of(arguments):
            return function(*arguments)

    return jaxcg_solver


def _mesh_of(arguments: Any) -> contextlib.AbstractContextManager:
    """Later versions of JAX mix scalars with explicitly sharded arrays only inside the arrays' mesh."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(mesh)
