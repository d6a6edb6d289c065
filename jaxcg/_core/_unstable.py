"""All that jaxcg uses of JAX beyond its stable interface. Each piece has a fallback that costs speed, never answers."""

import contextlib
import enum
import functools
import importlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np


def _find(module: str, name: str, fallback: Any = None) -> Any:
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        return fallback


_trace_state = _find("jax.extend.core", "get_opaque_trace_state")
_set_metadata = _find("jax.experimental.xla_metadata", "set_xla_metadata")
# A context in which the caller's transformations are suspended.
untransformed = _find("jax.core", "eval_context", jax.ensure_compile_time_eval)
# A context in which errors name the line of this traceback.
written_at = _find("jax.extend.source_info_util", "user_context", contextlib.nullcontext)

_PRIMITIVES = frozenset(
    value
    for module in (jax.lax, jax.lax.linalg, _find("jax.extend.core", "primitives", jax.lax))
    for value in vars(module).values()
    if isinstance(value, type(jax.lax.add_p))
)
# The versions on which the single kernel is known to work. On any other it is tried first.
_TESTED = ((0, 10), (0, 12))


def is_transformed() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like. If that cannot be told, it may be."""
    if _trace_state is None:
        return True
    here = _trace_state()
    with untransformed():
        return here != _trace_state()


def is_jaxs(primitive: Any) -> bool:
    return primitive in _PRIMITIVES


def is_literal(atom: Any) -> bool:
    return hasattr(atom, "val")


def opened(value: Any) -> tuple[Any, Any]:
    """A jaxpr and its constants, whether or not this version of JAX keeps them apart."""
    return getattr(value, "jaxpr", value), getattr(value, "consts", ())


def without_consts(closed: Any) -> Any:
    # In later versions a jaxpr holds its constants, and JAX's caches would keep them alive with it.
    return closed.jaxpr.with_consts([]) if hasattr(closed.jaxpr, "with_consts") else closed.jaxpr


def is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def inner_jaxprs(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        yield from (opened(item)[0] for item in (value if isinstance(value, tuple) else (value,)) if is_jaxpr(item))


def uses(jaxpr: Any, ending: str) -> bool:
    """Whether it has an operation whose name ends so."""
    return any(
        equation.primitive.name.endswith(ending) or any(uses(inner, ending) for inner in inner_jaxprs(equation))
        for equation in jaxpr.eqns
    )


def scan_counts(params: dict[str, Any]) -> tuple[int, ...]:
    """How many of a scan's operands are shared, and how many carried."""
    if "ft_in" in params:
        return tuple(map(len, params["ft_in"].unpack()[:2]))
    return params["num_consts"], params["num_carry"]


def mark_as_kernel(output: jax.Array) -> jax.Array:
    """Ask XLA to compile whole the call that gave `output`, as it does the very smallest loops."""
    return _set_metadata(output, xla_cpu_small_call="true", inlineable="false")


@functools.cache
def kernels_work() -> bool:
    if _set_metadata is None or _TESTED[0] <= jax.__version_info__[:2] <= _TESTED[1]:
        return _set_metadata is not None

    @jax.jit
    def count_to(n: jax.Array) -> Any:
        return jax.lax.while_loop(lambda a: a.sum() < n, lambda a: a + 1, np.zeros(999, np.int32))

    try:
        with untransformed(), jax.default_device(jax.local_devices(backend="cpu")[0]):
            program = jax.jit(lambda n: mark_as_kernel(count_to(n))).lower(1998).compile()
            return "to_apply=%count_to" in (program.as_text() or "") and bool((np.asarray(program(1998)) == 2).all())
    except Exception:
        return False


class Effort(enum.Enum):
    """How hard to optimise, as XLA's options for a CPU."""

    NONE = (("xla_backend_optimization_level", 0),)
    LIGHT = (("xla_backend_optimization_level", 1),)
    # Wider vectors make for fewer instructions to compile.
    QUICK = (("xla_cpu_opt_preset", "CPU_OPT_PRESET_FAST_COMPILE"), ("xla_cpu_prefer_vector_width", 512))
    FULL = ()


def compiler_options(platform: str, effort: Effort, one_core: bool = False) -> dict[str, Any] | None:
    """For a program of the engine's."""
    if platform != "cpu":
        return None
    options: dict[str, Any] = dict(effort.value)
    if jax.__version_info__[:2] == (0, 10):
        # This version still has XLA's older code generator, which takes half as long on the engine's many scalars.
        options["xla_cpu_use_fusion_emitters"] = False
    if one_core:
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    return options or None


def is_about_options(error: Exception) -> bool:
    """Whether XLA refused to compile because it does not know one of those."""
    return "option" in str(error).lower()
