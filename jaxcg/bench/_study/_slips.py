"""Slips in a formula that JAX runs without complaint."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.bench._study import _setup, _sources


def _slips(jaxpr: Any, inputs: list[bool], n: int) -> Iterator[str]:
    """`inputs` says which depend on the step. Dividing by a fixed vector is scaling, and no slip."""
    varying = {id(variable) for variable, varies in zip(jaxpr.invars, inputs, strict=True) if varies}
    for equation in jaxpr.eqns:
        name, flags = equation.primitive.name, [id(variable) in varying for variable in equation.invars]
        if not any(flags):
            continue
        varying |= set(map(id, equation.outvars))
        divides = name == "div" or (name == "integer_pow" and equation.params["y"] < 0)
        if divides and flags[-1] and n in equation.invars[-1].aval.shape:
            yield "divides by a vector, entry by entry. An inner product below the line needs brackets: a / (b @ c)"
        if name == "xor" and equation.invars[0].aval.dtype != bool:
            yield "uses ^, which is no power in Python; write **"
        for parameter in jax.tree.leaves(list(equation.params.values())):
            inner: Any = getattr(parameter, "jaxpr", parameter)
            if hasattr(inner, "eqns"):
                alike = len(inner.invars) == len(flags) and name not in ("while", "scan")
                yield from _slips(inner, flags if alike else [True] * len(inner.invars), n)


def found(label: str, method: Any, n: int) -> list[str]:
    """What to warn of in a method that has been traced on n variables."""
    if not hasattr(method, "rule") or not method.calls_user:
        return []
    memory = getattr(method, "memory", None)

    def call(numbers: jax.Array) -> Any:
        p = _setup.step(numbers)
        return method.rule(p) if memory is None else method.rule(p, jax.tree.map(jnp.asarray, memory(p.g)))

    jaxpr = jax.make_jaxpr(call)(np.ones((3, n))).jaxpr
    place = _sources.place_of(method.rule)
    return [f"The formula of {label}{place} {slip}." for slip in dict.fromkeys(_slips(jaxpr, [True], n))]
