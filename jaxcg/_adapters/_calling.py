"""How an Optax `update` is called: with other links' keywords, outside `jit`, or inside `shard_map`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxcg._core import _checks
from jaxcg._core._control import varying, varying_axes
from jaxcg._programs import _cache, _context
from jaxcg._programs._trace import Trace

T = TypeVar("T")

# Besides value, grad and value_fn, these are what Optax's own transformations take. A chain hands them to every link.
_OF_OTHER_LINKS = {"grad_fn", "obj_fn", "sample_size", "sum_sq_diff_grads"}


def with_keywords(value_fn: Callable[..., Any], keywords: dict[str, Any]) -> Callable[[Any], Any]:
    """`value_fn` with those keywords that it takes. Any other may be misspelt, and would leave a different loss."""
    if not callable(value_fn):
        raise TypeError(f"value_fn must be a function of the parameters, not {type(value_fn).__name__}")
    try:
        parameters = list(inspect.signature(value_fn).parameters.values())
    except ValueError:  # Some built-in functions have no signature.
        return lambda params: value_fn(params, **keywords)
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        taken = [p.name for p in parameters[1:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        for name in sorted(keywords.keys() - {*taken, *_OF_OTHER_LINKS}):
            warnings.warn(
                f"value_fn does not take the keyword {name!r}, so the search runs without it; "
                f"{_checks.suggestion(name, taken)}if it is for another link of a chain, let value_fn take **kwargs",
                stacklevel=3,
            )
        keywords = {name: value for name, value in keywords.items() if name in taken}
    return lambda params: value_fn(params, **keywords)


def as_one_program(function: Callable[..., T], *arguments: Any) -> T:
    """Run it compiled, so that `jax_debug_nans` sees only its results, and a loop in Python compiles only once.

    It is traced on every call, so it computes what it would compute now.
    """
    if _context.mode() is _context.Mode.TRACED:
        return jax.jit(function)(*arguments)
    closed = Trace(function, *arguments).shared()
    build = lambda: jax.jit(lambda closed, arguments: closed(*arguments))
    with jax.disable_jit(False), _context.transfers_allowed():
        return _cache.lookup(("optax", closed.program), build, _cache.SOLVER)(closed, arguments)


def alike_on_devices(tree: T) -> T:
    """Inside `shard_map`, let all of it differ between devices where any of it does, as a loop's carry must."""
    return varying(tree, varying_axes(tree))


def check_local(params: Any, value_type: Any) -> None:
    if varying_axes(params) and varying_axes(params) - value_type.manual_axis_type.varying:
        raise ValueError(
            "inside shard_map, params differ between devices but the loss does not. To solve one problem with "
            "sharded parameters, call update outside shard_map, on sharded arrays"
        )
