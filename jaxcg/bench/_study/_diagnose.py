"""Put a formula through the checks that a referee would ask for."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcg
from jaxcg import line_searches, problems
from jaxcg.bench._study._entrants import entrants

_N, _DRAWS, _MAXITER = 8, 5, 2000
# Powers of two, so that scaling f adds no rounding of its own.
_SCALES = (1.0, 2.0**-7, 2.0**7)
_HARD = ("rosenbrock", "wood", "powell", "cubic")
_TOLERANCE = 1e-6
# Later iterates amplify rounding until even a scale-free method's differ.
_COMPARED = 6
# A cosine below the first is rounding noise, and is replaced by the second with a chosen sign.
_NOISE, _LEAN = 1e-8, 1e-12

Check = tuple[bool | None, float, str]  # The verdict, the value and its meaning.


class _Run(NamedTuple):
    x: np.ndarray
    path: np.ndarray
    uphill: np.ndarray

    @classmethod
    def of(cls, result: Any) -> "_Run":
        rows = int(result.nit) + 1
        return cls(np.asarray(result.x), np.asarray(result.history.x)[:rows], np.asarray(result.history.uphill)[:rows])


def _leaning(method: Any, signs: jax.Array) -> Any:
    """After an exact step g·g_prev and g·d are noise. This method's formula sees them with the given signs."""
    if not hasattr(method, "rule"):
        return method

    def rule(p: Any, *memory: Any) -> Any:
        axes = jnp.stack([p.g_prev / jnp.linalg.norm(p.g_prev), p.d / jnp.linalg.norm(p.d)])
        products, size = axes @ p.g, jnp.linalg.norm(p.g)
        # After a restart the two are opposed, and the first has its way.
        wanted = jnp.where(abs(products) < _NOISE * size, _LEAN * size * signs * jnp.array([1, 0.5]), products)
        g = p.g + jnp.linalg.pinv(axes, _NOISE) @ (wanted - products)
        return method.rule(dataclasses.replace(p, g=g, gd=g @ p.d, products=None), *memory)

    return dataclasses.replace(method, rule=rule)


def _quadratic(x: jax.Array, matrix: jax.Array) -> jax.Array:
    return x @ matrix @ x / 2


def _hard(x: jax.Array, which: jax.Array, scale: jax.Array) -> jax.Array:
    # One function for all of them, so that they share a compiled solver.
    return scale * jax.lax.switch(which, [problems.get(name, _N).fun for name in _HARD], x)


def _draws() -> list[tuple[np.ndarray, np.ndarray]]:
    rng = np.random.default_rng(0)
    rotations = [np.linalg.qr(rng.normal(size=(_N, _N)))[0] for _ in range(_DRAWS)]
    return [(q * np.linspace(1, 20, _N) @ q.T, rng.normal(size=_N)) for q in rotations]


def _conjugacy(x: np.ndarray, matrix: np.ndarray) -> float:
    """The largest cosine, in the matrix's inner product, between two steps."""
    steps = np.diff(x, axis=0)
    products = steps @ matrix @ steps.T
    # Steps taken after the minimiser has been reached are rounding error.
    real = np.diag(products) > 1e-16 * np.diag(products).max(initial=0)
    products = products[real][:, real]
    lengths = np.sqrt(np.diag(products))
    return np.abs(products / np.outer(lengths, lengths) - np.eye(len(lengths))).max(initial=0)


def _drift(paths: list[np.ndarray]) -> float:
    """How far the first iterates move when f is scaled, relative to the start's size."""
    length = min(_COMPARED + 1, *map(len, paths))
    return max(np.abs(path[:length] - paths[0][:length]).max() for path in paths) / np.abs(paths[0][0]).max()


def _small(value: float | np.floating, meaning: str) -> Check:
    return bool(value <= _TOLERANCE), float(f"{value:.2g}"), meaning


def _descent(groups: list[list[_Run]], where: str) -> Check:
    # The direction that leaves the last point is never searched.
    flags = np.concatenate([run.uphill[1:-1] for group in groups for run in group])
    return not flags.any(), int(flags.sum()), f"directions of {flags.size} discarded as uphill or not finite, {where}"


def _scale(groups: list[list[_Run]]) -> Check:
    drift = max(_drift([run.path for run in runs]) for runs in groups)
    return _small(drift, "change in the first iterates when f is scaled by 128 or 1/128")


def _agreed(checks: list[Check]) -> Check:
    """The worst of one check's outcomes under each sign of the noise; no verdict if they differ."""
    passed, value, meaning = max(checks, key=lambda check: check[1])
    if any(check[0] != passed for check in checks):
        return None, value, f"{meaning}; rounding noise decides this, through a product that an exact step makes 0"
    return passed, value, meaning


def _on_quadratics(method: Any, bare: dict[str, Any]) -> dict[str, Check]:
    @jax.jit
    def solve(x0: jax.Array, matrix: jax.Array, gtol: Any, signs: jax.Array) -> Any:
        options = {"method": _leaning(method, signs), "line_search": line_searches.exact(), **bare}
        return jaxcg.minimize(_quadratic, x0, (matrix,), gtol=gtol, maxiter=_N, **options)

    outcomes, draws = [], _draws()
    for signs in map(np.array, itertools.product((1.0, -1.0), repeat=2)):
        groups = [[_Run.of(solve(x0, c * a, c * 1e-12, signs)) for c in _SCALES] for a, x0 in draws]
        unscaled = [(a, x0, runs[0]) for (a, x0), runs in zip(draws, groups, strict=True)]
        left = max(np.linalg.norm(a @ run.x) / np.linalg.norm(a @ x0) for a, x0, run in unscaled)
        cosine = max(_conjugacy(run.path, a) for a, _, run in unscaled)
        outcomes.append(
            {
                "termination": _small(left, f"share of the gradient left after n = {_N} exact steps on a quadratic"),
                "conjugacy": _small(cosine, "largest A-cosine between two of those steps"),
                "descent": _descent(groups, "on quadratics"),
                "scale": _scale(groups),
            }
        )
    return {name: _agreed([outcome[name] for outcome in outcomes]) for name in outcomes[0]}


def _as_it_is(options: dict[str, Any], starts: list[np.ndarray]) -> Check:
    runs = [jaxcg.minimize(_hard, x0, (i, 1.0), gtol=1e-6, maxiter=_MAXITER, **options) for i, x0 in enumerate(starts)]
    unsolved = [name for name, run in zip(_HARD, runs, strict=True) if not run.success]
    meaning = f"of {len(_HARD)} unsolved in {_MAXITER} iterations" + "".join(f", {name}" for name in unsolved)
    share = sum(int(run._discarded) for run in runs) / max(1, sum(int(run.nit) for run in runs))
    # What steepest descent solves in a formula's place is no credit to it.
    meaning += f"; {share:.0%} of the directions were discarded" * (share >= 0.01)
    return not unsolved and share <= 0.5, len(unsolved), meaning


def diagnose(method: Any) -> pd.DataFrame:
    """Test a method for quadratic termination, conjugacy, descent and independence of the scale of f.

    `method` is anything that `compare` takes, except an opponent. Restart rules are off, since they hide a formula's
    faults, except in the last check, which runs the method as it is. Returns a row for each check, with the columns
    `passed`, `value` and `meaning`; `passed` is None where rounding noise would decide. A pass is evidence, not a
    proof.
    """
    with jax.enable_x64(True):
        subject, *others = entrants([method])
        if others:
            raise ValueError(f"method must be one method, so give each constant one value: {method!r}")
        if subject.is_opponent:
            raise ValueError(f"method must be one of jaxcg's or a formula, not the opponent {subject.label!r}")
        bare: dict[str, Any] = {"restart": "none", "history": "x", "norm": 2}
        exact = _on_quadratics(subject.method, bare)
        # This first trial step does not depend on the scale of f, so any dependence is the formula's.
        bare |= {"method": subject.method, "line_search": line_searches.strong_wolfe(first_step="length")}
        starts = [problems.get(name, _N).x0 for name in _HARD]
        hard = [
            [_Run.of(jaxcg.minimize(_hard, x0, (i, c), gtol=c * 1e-6, maxiter=200, **bare)) for c in _SCALES]
            for i, x0 in enumerate(starts)
        ]
        checks = {
            "termination": exact["termination"],
            "conjugacy": exact["conjugacy"],
            "descent, exact steps": exact["descent"],
            "descent, Wolfe steps": _descent(hard, "on hard problems"),
            "scale, exact steps": exact["scale"],
            "scale, Wolfe steps": _scale(hard),
            "hard problems": _as_it_is(subject.options, starts),
        }
    return pd.DataFrame(list(checks.values()), pd.Index(list(checks), name="check"), ["passed", "value", "meaning"])
