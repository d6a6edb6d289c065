"""Turn what the user calls a problem into functions and starting points."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxcg import Bounds, problems
from jaxcg._core import _checks
from jaxcg.bench._study import _calls, _names, _sources
from jaxcg.problems._registry import SETS
from jaxcg.problems._restoration import Restoration

Box = tuple[np.ndarray, np.ndarray]  # The lower and the upper bounds.


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """One function, at every size that is to be run."""

    label: str
    fun: Callable[..., Any]
    starts: dict[int, np.ndarray]
    origin: str
    built_in: bool = False
    paddable: bool = False
    boxes: dict[int, Box] = dataclasses.field(default_factory=dict)  # By size; empty without bounds.
    restoration: Restoration | None = None
    ftol: float | None = None  # A restoration's own, in place of the study's.

    def definition(self) -> str:
        """Text that changes when the case does."""
        text = f"{self.origin}, n = {', '.join(map(str, self.starts))}{', with bounds' * bool(self.boxes)}"
        if self.built_in:
            return text
        if self.restoration:
            pixels = _sources.digest(np.stack([self.restoration.original, self.restoration.noisy]).tobytes())
            return f"{text}, pixels {pixels}" + f", ftol {self.ftol}" * bool(self.ftol)
        (x0,) = self.starts.values()
        text += f", {_sources.fingerprint(self.fun, x0)}, start {_sources.digest(x0.tobytes())}"
        return text + "".join(f", bounds {_sources.digest(np.array(box).tobytes())}" for box in self.boxes.values())


def _box(name: str, bounds: Any, x0: Any) -> Box:
    """The bounds as two flat vectors."""
    if hasattr(bounds, "lb"):  # SciPy's.
        bounds = Bounds(bounds.lb, bounds.ub)
    if not isinstance(bounds, Bounds):
        raise TypeError(f"the bounds of problem {name!r} must be a jaxcg.Bounds, not {bounds!r}")

    def flat(side: Any, absent: float) -> np.ndarray:
        side = (
            np.asarray(side, float)
            if isinstance(side, list | tuple) and isinstance(x0, np.ndarray | jax.Array)
            else side
        )
        spread = lambda bound, part: [
            np.broadcast_to(np.asarray(absent if bound is None else bound, float), np.shape(leaf)).ravel()
            for leaf in jax.tree.leaves(part)
        ]
        return np.concatenate(jax.tree.leaves(jax.tree.map(spread, side, x0, is_leaf=lambda bound: bound is None)))

    try:
        lower, upper = flat(bounds.lower, -np.inf), flat(bounds.upper, np.inf)
    except ValueError as error:
        raise ValueError(f"the bounds of problem {name!r} do not fit its start: {_sources.describe(error)}") from None
    if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        raise ValueError(f"the bounds of problem {name!r} leave no point between them")
    return lower, upper


def _named(name: str, sizes: list[int] | None) -> Case:
    problem = problems.get(name)
    sized = [problems.get(name, n) for n in sizes] if sizes and problem.scalable else [problem]
    boxes = {p.n: _box(name, p.bounds, p.x0) for p in sized if p.bounds is not None}
    starts = {p.n: p.x0 for p in sized}
    return Case(problem.name, problem.fun, starts, problem.name, True, problem.scalable and not boxes, boxes)


def _own_sizes(spec: Any) -> tuple[Any, list[int] | None]:
    """The name and the sizes in wood(n=100,200)."""
    if not isinstance(spec, str):
        return spec, None
    call = _calls.Call.of(spec)
    if call.arguments.keys() - {"", "n"}:
        raise ValueError(f"{spec!r}: a problem takes only its sizes, as in wood(n=100,200)")
    listed = [size for sizes in call.arguments.values() for size in sizes]
    return call.name, sorted(set(_calls.sizes(listed, f"n in {spec!r}"))) or None


def _case(spec: Any, sizes: list[int] | None) -> Case:
    label = origin = ""
    name, own = _own_sizes(spec)
    if _sources.is_reference(name):
        label, name, origin = _sources.load(name)
    case = _named(name.strip(), own or sizes) if isinstance(name, str) else _given(name, label, origin)
    if own and list(case.starts) != own:
        raise ValueError(f"{spec!r}: the problem has only the size n = {min(case.starts)}")
    return dataclasses.replace(case, label=label or case.label)


def _given(spec: Any, label: str, origin: str) -> Case:
    if isinstance(spec, Restoration):
        return Case(spec.name, spec.fun, {spec.n: spec.x0}, spec.name, restoration=spec)
    if isinstance(spec, problems.Problem):
        name, fun, x0, bounds = spec.name, spec.fun, spec.x0, spec.bounds
    elif _is_pair(spec):
        fun, x0, bounds = spec[0], spec[1], spec[2] if spec[2:] else None
        name = getattr(fun, "__name__", "problem").replace("<lambda>", "problem")
    else:
        raise TypeError(f"a problem is a name, a jaxcg.problems.Problem, (fun, x0) or (fun, x0, bounds), not {spec!r}")
    if isinstance(x0, list | tuple) and all(map(np.isscalar, x0)):
        x0 = np.asarray(x0)
    if any(map(np.iscomplexobj, jax.tree.leaves(x0))):
        raise TypeError(f"the start of problem {label or name!r} must be real")
    flat, unravel = ravel_pytree(jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), x0))
    if not flat.size:
        raise ValueError(f"the start of problem {label or name!r} is empty")
    boxes = {} if bounds is None else {flat.size: _box(label or name, bounds, x0)}
    return Case(label or name, lambda x: fun(unravel(x)), {flat.size: np.asarray(flat)}, origin or name, boxes=boxes)


def _is_pair(spec: Any) -> bool:
    return isinstance(spec, tuple) and len(spec) in (2, 3) and callable(spec[0])


def _united(found: list[Case]) -> list[Case]:
    """A problem may be named beside a set that holds it, or again with other sizes."""
    united: dict[Any, Case] = {}
    for case in found:
        key = case.label if case.built_in else id(case)
        first = united.get(key, case)
        starts = dict(sorted((first.starts | case.starts).items()))
        united[key] = dataclasses.replace(case, starts=starts, boxes=first.boxes | case.boxes)
    return list(united.values())


def cases(specs: Any, n: Any = None, picture_ftol: float | None = None) -> list[Case]:
    sizes = None
    if n is not None:
        listed = n if isinstance(n, Iterable) and getattr(n, "shape", None) != () and not isinstance(n, str) else [n]
        sizes = sorted({_checks.count("n", size) for size in listed})
        if not sizes:
            raise ValueError("n is empty")
    if isinstance(specs, Mapping):
        found, labels = [_case(spec, sizes) for spec in specs.values()], list(specs)
    else:
        if isinstance(specs, str) or _is_pair(specs) or not isinstance(specs, Iterable):
            specs = [specs]
        found = []
        for spec in specs:
            name, own = _own_sizes(spec)
            if isinstance(name, str) and name.lower() in SETS:
                found += [_case(one, own or sizes) for one in problems.names(name)]
            else:
                found.append(_case(spec, sizes))
        found = _united(found)
        labels = [case.label for case in found]
        repeated = lambda case: not case.built_in and labels.count(case.label) > 1
        labels = [f"{case.label} #{i}" if repeated(case) else case.label for i, case in enumerate(found, 1)]
    labels = _names.checked("problems", labels)
    return [
        dataclasses.replace(case, label=label, ftol=picture_ftol if case.restoration else None)
        for case, label in zip(found, labels, strict=True)
    ]


def perturbed(x0: np.ndarray, start: int, size: float, seed: int) -> np.ndarray:
    """Start 0 is x0. Any other moves each entry by up to `size` times itself, or by up to `size` if it is 0."""
    if start == 0:
        return x0
    noise = np.random.default_rng([seed, start]).uniform(-size, size, x0.shape)
    return x0 + noise * np.where(x0 == 0, 1, x0)
