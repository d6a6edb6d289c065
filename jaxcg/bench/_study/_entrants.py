"""Turn what the user calls a method into something to run."""

import dataclasses
import inspect
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxcg import line_searches, methods, restarts
from jaxcg._options import Algorithm
from jaxcg.bench._study import _calls, _cautions, _names, _setup, _slips, _sources, _spellings
from jaxcg.bench._study._cases import Case
from jaxcg.methods._protocol import UNKNOWN_WORKLOAD, Method

_OPTIONS = ("method", "line_search", "restart")
_PROBE = 8


@dataclasses.dataclass(frozen=True)
class Entrant:
    label: str
    method: Any  # A Method, or the name of an opponent.
    line_search: Any = None
    restart: Any = None
    origin: str = ""
    built_in: bool = True
    probe: int = _PROBE  # A size at which its formulas can be traced.

    @property
    def is_opponent(self) -> bool:
        return isinstance(self.method, str)

    @property
    def options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _OPTIONS}

    def setup(self) -> dict[str, _setup.Part]:
        """The method, with the search and the restart rule that it runs under."""
        if self.is_opponent:
            return dict(zip(_OPTIONS, ({"name": self.method}, *_setup.OPPONENTS[self.method]), strict=True))
        found = {"method": _setup.describe(self.method, self.probe)}
        for option, resolve in (("line_search", line_searches._resolve), ("restart", restarts._resolve)):
            given = getattr(self, option)
            found[option] = (
                _setup.own(self.method, option, self.probe)
                if given is None
                else _setup.describe(resolve(given), self.probe)
            )
        return found


def _traced(method: Any, restart: Any, n: int) -> Method:
    """The method, once its formulas have been traced on n variables. A bare one is β or a direction, by its value."""
    numbers = jax.ShapeDtypeStruct((3, n), np.float64)
    if not isinstance(method, Method):
        rule, method = method, methods.from_beta(method)
        try:
            shape = jax.eval_shape(lambda numbers: rule(_setup.step(numbers)), numbers).shape
        except Exception:  # The method's own trace, below, explains it better.
            shape = ()
        method = methods.from_direction(rule) if shape else method

    def turn(numbers: jax.Array) -> None:
        p = _setup.step(numbers)
        if method.calls_user:
            method.update(method.init(p.g, None), p, None)
        if restart is not None:
            restarts._resolve(restart).fires(p, p.gd, p.k)

    jax.eval_shape(turn, numbers)
    return method


def _probed(label: str, method: Any, restart: Any, size: int | None) -> tuple[Method, int]:
    errors = []
    # A formula may hold an array of the problem's own size.
    for n in filter(None, (_PROBE, size)):
        try:
            return _traced(method, restart, n), n
        except Exception as error:
            errors.append(error)
    kind = TypeError if isinstance(errors[-1], TypeError) else ValueError
    cause = _sources.describe(errors[-1], getattr(method, "rule", method))
    raise kind(f"method {label!r} cannot be traced: {cause}") from errors[-1]


def _option(spec: Any, named: Callable[[str], Any], resolve: Callable[[Any], Any]) -> Any:
    """A search or a restart rule, checked, and loaded if it is in a file."""
    if isinstance(spec, list | tuple):
        spec = tuple(_option(one, named, resolve) for one in spec)
    elif _sources.is_reference(spec):
        spec = _sources.load(spec).value
    if isinstance(spec, str):
        spec = named(spec)
    if spec is not None:
        resolve(spec)
    return spec


def _with_options(text: str) -> tuple[str, Any]:
    """For hs(restart=none), what to add to the label, and the dict that it stands for."""
    call = _calls.Call.of(text)
    own = {key: values for key, values in call.arguments.items() if key in _OPTIONS[1:] and len(values) == 1}
    bare = call._replace(arguments={key: values for key, values in call.arguments.items() if key not in own})
    return call.suffix, {"method": str(bare)} | {key: values[0] for key, values in own.items()} if own else text


def entrant(spec: Any, line_search: Any = None, restart: Any = None, size: int | None = None) -> Entrant:
    label = origin = ""
    if isinstance(spec, str):
        suffix, spec = _with_options(spec)
        if isinstance(spec, dict):
            inner = entrant(spec, line_search, restart, size)
            return dataclasses.replace(inner, label=inner.label.partition("(")[0] + suffix)
    if _sources.is_reference(spec):
        label, spec, origin = _sources.load(spec)
    if isinstance(spec, Mapping):
        if "method" not in spec or not set(spec) <= set(_OPTIONS):
            raise ValueError(f"a method's options are 'method' and, if wanted, 'line_search' and 'restart': {spec!r}")
        inner = entrant(spec["method"], spec.get("line_search", line_search), spec.get("restart", restart), size)
        if inner.is_opponent and len(spec) > 1:
            raise ValueError(f"{inner.method} has its own line search and no restart rule")
        return dataclasses.replace(inner, label=label or inner.label, origin=origin or inner.origin)

    line_search = _option(line_search, _spellings.search, line_searches._resolve)
    restart = _option(restart, _spellings.restart, restarts._resolve)
    built_in = isinstance(spec, str)
    if built_in:
        call = _calls.Call.of(spec)
        name, spec = _spellings.method(call)
        # A paper that says prp gets tables that do.
        label, name = label or call.name.lower().replace("_", "-") + call.suffix, name + call.suffix
        if isinstance(spec, str):
            return Entrant(label, spec, origin=origin or name)
    elif any(spec is getattr(methods, name) for name in methods.__all__):
        raise TypeError(f"jaxcg.methods.{spec.__name__} is a constructor: call it")
    elif isinstance(spec, Method) or (callable(spec) and not inspect.isclass(spec)):
        named = getattr(spec, "rule", type(spec)) if isinstance(spec, Method) else spec
        name = getattr(named, "__name__", "formula").replace("<lambda>", "formula").lstrip("_") or "formula"
    else:
        raise TypeError(f"a method is a name, an object from jaxcg.methods or a formula, not {spec!r}")
    method, probe = _probed(label or name, spec, restart, size)
    return Entrant(label or name, method, line_search, restart, origin or name, built_in, probe)


def check_bounds(field: list[Entrant], course: list[Case]) -> None:
    """Refuse any entrant that would ignore a problem's bounds."""
    for one, case in itertools.product(field, [case for case in course if case.boxes][:1]):
        try:
            if not one.is_opponent:
                Algorithm.of(**one.options).choose(min(case.starts), False, UNKNOWN_WORKLOAD, bounded=True)
            elif one.method != "scipy-lbfgsb":
                raise ValueError(f"{one.method} cannot honour bounds; the opponent that can is scipy-lbfgsb")
        except ValueError as error:
            raise ValueError(f"{one.label!r} cannot be run on {case.label!r}: {error}") from None


def entrants(specs: Any, line_search: Any = None, restart: Any = None, size: int | None = None) -> list[Entrant]:
    if isinstance(specs, Mapping):
        found = [entrant(spec, line_search, restart, size) for spec in specs.values()]
        labels = list(specs)
    else:
        specs = specs if isinstance(specs, Iterable) and not isinstance(specs, str) else [specs]
        found = [entrant(spec, line_search, restart, size) for spec in _calls.scanned(specs)]
        labels = [one.label for one in found]
        # Two lambdas, or one constructor with two parameters, have nothing but their place to tell them apart.
        clashes = lambda one: not one.built_in and sum(one.label.lower() == other.lower() for other in labels) > 1
        labels = [f"{one.label} #{i}" if clashes(one) else one.label for i, one in enumerate(found, 1)]
    labels = _names.checked("methods", labels)
    field = [dataclasses.replace(one, label=label) for one, label in zip(found, labels, strict=True)]
    for one in field:
        for slip in _slips.found(one.label, one.method, one.probe):
            _cautions.warn(slip)
    return field
