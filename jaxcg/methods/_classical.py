"""Methods of the form d⁺ = -g + β d, and the memoryless BFGS direction."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._core._step import Step
from jaxcg._core._vectors import dot, length
from jaxcg.methods._protocol import Access, Method, Turn


def conjugate(p: Step, beta: Array, memory: Any = ()) -> Turn:
    return Turn(-p.g + beta * p.d, memory, -p.gg + beta * p.gd)


@dataclasses.dataclass(frozen=True)
class Beta(Method):
    rule: Callable[[Step], Array]
    restart: Any = "powell"
    line_search: Any = "strong-wolfe"

    def update(self, memory: Any, p: Step, access: Access) -> Turn:
        return conjugate(p, self.rule(p))


def fr(p: Step) -> Array:
    return p.gg / p.g0g0


def pr(p: Step) -> Array:
    return p.gy / p.g0g0


def hs(p: Step) -> Array:
    return p.gy / p.dy


def cd(p: Step) -> Array:
    return -p.gg / p.g0d


def ls(p: Step) -> Array:
    return -p.gy / p.g0d


def dy(p: Step) -> Array:
    return p.gg / p.dy


def wyl(p: Step) -> Array:
    return (p.gg - jnp.sqrt(p.gg / p.g0g0) * dot(p.g, p.g_prev)) / p.g0g0


def rmil(p: Step) -> Array:
    return p.gy / dot(p.d, p.d)


def hz(p: Step) -> Array:
    floor = -1 / (length(p.d) * jnp.minimum(0.01, jnp.sqrt(p.g0g0)))
    return jnp.maximum(hs(p) - 2 * p.yy / p.dy * p.theta, floor)


def dk_untruncated(p: Step) -> Array:
    return hs(p) - p.yy / p.dy * p.theta


def dk(p: Step) -> Array:
    return jnp.maximum(dk_untruncated(p), 0.5 * p.gd / dot(p.d, p.d))


def steepest(p: Step) -> Array:
    return jnp.zeros_like(p.alpha)


def pr_plus(p: Step) -> Array:
    return jnp.maximum(pr(p), 0)


def hs_plus(p: Step) -> Array:
    return jnp.maximum(hs(p), 0)


def hybrid_hs_dy(p: Step) -> Array:
    return jnp.maximum(0, jnp.minimum(hs(p), dy(p)))


def hybrid_fr_pr(p: Step) -> Array:
    return jnp.clip(pr(p), -fr(p), fr(p))


@dataclasses.dataclass(frozen=True)
class _MemorylessBFGS(Method):
    def update(self, memory: Any, p: Step, access: Access) -> Turn:
        # -H g, where H is one BFGS update of the identity.
        return Turn(-p.g + (dk_untruncated(p) - p.gs / p.dy) * p.d + p.theta * p.y)


BY_NAME: dict[str, Method] = {
    "steepest": Beta(steepest, "none"),
    "fr": Beta(fr),
    "pr": Beta(pr),
    "pr+": Beta(pr_plus, "none"),
    "hs": Beta(hs),
    "hs+": Beta(hs_plus, "none"),
    "cd": Beta(cd),
    "ls": Beta(ls),
    "ba": Beta(ls),
    "dy": Beta(dy),
    "wyl": Beta(wyl),
    "rmil": Beta(rmil),
    "hz": Beta(hz, "none", "hager-zhang"),
    "dk": Beta(dk, "none"),
    "hybrid-hs-dy": Beta(hybrid_hs_dy, "none"),
    "hybrid-fr-pr": Beta(hybrid_fr_pr, "none"),
    "memoryless-bfgs": _MemorylessBFGS(),
}
