"""Traced functions as pytrees: a program, and the constants that it is called with."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxcg._programs import _cache, _cost, _fingerprint, _placement


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A jaxpr that holds no data. Programs compare by identity; `Closed.share` makes equal ones identical."""

    jaxpr: Any
    treedef: Any  # Of the output.
    holds_python: bool = False

    @functools.cached_property
    def shapes(self) -> Any:
        return self.treedef.unflatten([variable.aval for variable in self.jaxpr.outvars])

    @functools.cached_property
    def operations(self) -> float:
        return _cost.operations(self.jaxpr)


def _trace(function: Callable[..., Any], example: tuple) -> tuple[Any, Any]:
    """The jaxpr, and the structure of the output. The new function keeps JAX from reusing an earlier trace."""
    treedefs = []

    def flat(*arguments: Any) -> list[Any]:
        leaves, treedef = jax.tree.flatten(function(*arguments))
        treedefs.append(treedef)
        return leaves

    return jax.make_jaxpr(flat)(*example), treedefs.pop()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Closed:
    """A traced function, with everything it closed over exposed as `consts` to JAX's transformations."""

    consts: list[Any]
    program: Program = dataclasses.field(metadata={"static": True})

    @classmethod
    def trace(cls, function: Callable[..., Any], *example: Any) -> "Closed":
        return cls._of(*_trace(function, example))

    @classmethod
    def _of(cls, closed: Any, treedef: Any, holds_python: bool = False) -> "Closed":
        # In later versions of JAX a jaxpr holds its constants, and JAX's caches would keep them alive with it.
        jaxpr = closed.jaxpr.with_consts([]) if hasattr(closed.jaxpr, "with_consts") else closed.jaxpr
        return cls(list(closed.consts), Program(jaxpr, treedef, holds_python))

    def partial(self, *first: Any) -> "Closed":
        return Closed([*self.consts, *first], self.program)

    def __call__(self, *arguments: Any) -> Any:
        jaxpr, values = self.program.jaxpr, [*self.consts, *jax.tree.leaves(arguments)]
        cut = len(jaxpr.constvars)
        return self.program.treedef.unflatten(jax.core.eval_jaxpr(jaxpr, values[:cut], *values[cut:]))


class Trace:
    """What a function computes now. Its `shared` form has the same program as any other trace of that structure."""

    def __init__(self, function: Callable[..., Any], *example: Any) -> None:
        self._closed, self._treedef = _trace(function, example)
        # The caller's jit compiles anew anyway, and XLA does better with numbers that it can see.
        self._survey = _fingerprint.Survey(hoists_numbers=not _placement.is_being_compiled())
        self._structure = self._survey.walk(self._closed)

    @property
    def has_fresh_rules(self) -> bool:
        """Whether its derivative depends on Python functions that can be compared only by tracing them too."""
        return self._survey.has_fresh_rules

    def own(self) -> Closed:
        return Closed._of(self._closed, self._treedef)

    def shared(self, with_rules: bool = True) -> Closed:
        """Without `with_rules`, the custom derivatives in the program may be those of an earlier trace."""
        arrays: list[Any] = []
        numbers: dict[np.dtype, list[Any]] = {}
        places: list[tuple[Any, int]] = []
        for constant in self._survey.constants:
            if isinstance(constant, core.Literal):
                # Numbers travel together, in one array for each dtype.
                aval: Any = constant.aval
                group = numbers.setdefault(aval.dtype, [])
                places.append((aval, len(group)))
                group.append(constant.val)
            else:
                places.append((None, len(arrays)))
                arrays.append(constant if isinstance(constant, jax.Array) else np.asarray(constant))
        groups = [np.array(group, dtype) for dtype, group in numbers.items()]
        survey = self._survey

        def build() -> Program:
            def run(arrays: list[Any], groups: list[Any], arguments: list[Any]) -> list[Any]:
                by_dtype = dict(zip(numbers, groups, strict=True))
                values = [arrays[i] if aval is None else _number(by_dtype[aval.dtype], i, aval) for aval, i in places]
                stand_ins = {holder: values[place] for holder, place in survey.places.items()}
                return _fingerprint.replay(self._closed, arguments, stand_ins)

            closed = jax.make_jaxpr(run)(arrays, groups, [variable.aval for variable in self._closed.jaxpr.invars])
            assert not closed.consts, "every constant is an input"
            return Closed._of(closed, self._treedef, survey.holds_python or survey.holds_data).program

        key = (self._structure, self._treedef, tuple(survey.rules) if with_rules else None)
        return Closed(arrays + groups, _cache.lookup(key, build, survey.holds_python or survey.holds_data))


def _number(group: Any, index: int, aval: Any) -> Any:
    value = jax.lax.index_in_dim(group, index, keepdims=False)
    if not aval.weak_type:
        return value
    return core.primitives.convert_element_type_p.bind(value, new_dtype=aval.dtype, weak_type=True, sharding=None)


def programs_in(tree: Any) -> list[Program]:
    is_closed = lambda node: isinstance(node, Closed)
    return [node.program for node in jax.tree.leaves(tree, is_leaf=is_closed) if is_closed(node)]
