"""Traced functions as pytrees: a program, and the constants that it is called with."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxcg._core import _unstable
from jaxcg._programs import _cache, _context, _cost
from jaxcg._programs._fingerprint import Survey
from jaxcg._programs._keys import Structure


@dataclasses.dataclass(frozen=True)
class Program:
    """A jaxpr that holds no data. Programs with equal keys compute the same."""

    jaxpr: Any = dataclasses.field(compare=False)
    treedef: Any = dataclasses.field(compare=False)  # Of the output.
    key: Hashable = dataclasses.field(default_factory=object)  # A bare object if no other trace can share it.

    @functools.cached_property
    def shapes(self) -> Any:
        return self.treedef.unflatten([variable.aval for variable in self.jaxpr.outvars])

    @functools.cached_property
    def operations(self) -> float:
        return _cost.operations(self.jaxpr)

    @functools.cached_property
    def calls_python(self) -> bool:
        return _unstable.uses(self.jaxpr, "callback")

    @functools.cached_property
    def is_open_ended(self) -> bool:
        """Whether `operations` is no more than a guess."""
        return self.calls_python or _unstable.uses(self.jaxpr, "while") or _unstable.uses(self.jaxpr, "ffi_call")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Closed:
    """A traced function, with everything it closed over exposed as `consts` to JAX's transformations."""

    consts: list[Any]
    program: Program = dataclasses.field(metadata={"static": True})

    def partial(self, *first: Any) -> "Closed":
        return Closed([*self.consts, *first], self.program)

    def __call__(self, *arguments: Any) -> Any:
        jaxpr, values = self.program.jaxpr, [*self.consts, *jax.tree.leaves(arguments)]
        cut = len(jaxpr.constvars)
        return self.program.treedef.unflatten(jax.core.eval_jaxpr(jaxpr, values[:cut], *values[cut:]))


def _is_ref(value: Any) -> bool:
    return isinstance(value, jax.Ref)


def programs_in(tree: Any) -> list[Program]:
    is_closed = lambda node: isinstance(node, Closed)
    return [node.program for node in jax.tree.leaves(tree, is_leaf=is_closed) if is_closed(node)]


def is_shared(tree: Any) -> bool:
    """Whether a later call could have the same programs."""
    return all(isinstance(program.key, Structure) for program in programs_in(tree))


class Trace:
    """What a function computes now."""

    def __init__(self, function: Callable[..., Any], *example: Any) -> None:
        # A new function keeps JAX from reusing an earlier trace.
        def flat(*arguments: Any) -> list[Any]:
            leaves, self._treedef = jax.tree.flatten(function(*arguments))
            return leaves

        self._closed = jax.make_jaxpr(flat)(*example)
        if any(map(_is_ref, self._closed.consts)):
            self._closed = _reading_refs(self._closed)

    def _survey(self, keeps_rules: bool) -> tuple[Survey, Structure]:
        # The caller's jit compiles anew anyway, and XLA does better with numbers that it can see.
        survey = Survey(hoists_numbers=not _context.is_being_compiled(), keeps_rules=keeps_rules)
        return survey, survey.walk(self._closed)

    @functools.cached_property
    def _without_rules(self) -> tuple[Survey, Structure]:
        return self._survey(keeps_rules=False)

    @property
    def has_rules(self) -> bool:
        """Whether its derivative depends on Python functions, which the trace does not show."""
        return self._without_rules[0].has_rules

    def exactly(self) -> Hashable:
        """Equal for two traces only if their constants are equal too."""
        return Survey(hoists=False).walk(self._closed)

    def own(self) -> Closed:
        return Closed(list(self._closed.consts), Program(_unstable.without_consts(self._closed), self._treedef))

    def shared(self, key_of_rules: Callable[[Closed], Hashable] | None = None) -> Closed:
        """With the same program as any other trace of this structure.

        It has no custom derivatives, unless `key_of_rules` is there to tell them apart.
        """
        survey, structure = self._survey(keeps_rules=True) if key_of_rules else self._without_rules
        arrays: list[Any] = []
        numbers: dict[np.dtype, list[Any]] = {}
        places: list[tuple[Any, int]] = []
        for constant in survey.constants:
            if getattr(constant, "aval", None) is not None and type(constant).__name__ == "Literal":
                # Numbers travel together, in one array for each dtype.
                group = numbers.setdefault(constant.aval.dtype, [])
                places.append((constant.aval, len(group)))
                group.append(constant.val)
            else:
                places.append((None, len(arrays)))
                arrays.append(constant if isinstance(constant, jax.Array) else np.asarray(constant))
        groups = [np.array(group, dtype) for dtype, group in numbers.items()]

        def run(arrays: list[Any], groups: list[Any], arguments: list[Any]) -> list[Any]:
            by_dtype = dict(zip(numbers, groups, strict=True))
            values = [arrays[i] if aval is None else _number(by_dtype[aval.dtype], i, aval) for aval, i in places]
            return survey.replay(self._closed, arguments, values)

        def build() -> Program:
            closed = jax.make_jaxpr(run)(arrays, groups, [variable.aval for variable in self._closed.jaxpr.invars])
            assert not closed.consts, "every constant is an input"
            return Program(_unstable.without_consts(closed), self._treedef, key)

        key = Structure(structure, self._treedef)
        if key_of_rules is None:
            return Closed(arrays + groups, _cache.lookup(key, build, _cache.TRACE))
        fresh = Closed(arrays + groups, build())
        return Closed(fresh.consts, dataclasses.replace(fresh.program, key=Structure(key, key_of_rules(fresh))))


def _number(group: Any, index: int, aval: Any) -> Any:
    value = jax.lax.index_in_dim(group, index, keepdims=False)
    if not aval.weak_type:
        return value
    return jax.lax.convert_element_type_p.bind(value, new_dtype=aval.dtype, weak_type=True, sharding=None)


def _reading_refs(closed: Any) -> Any:
    """The trace with each `jax.Ref` that it closes over read now, so that a program holds only arrays."""
    refs = {variable for variable, const in zip(closed.jaxpr.constvars, closed.consts, strict=True) if _is_ref(const)}
    if any(
        not type(effect).__name__.startswith(("Read", "Internal")) and hasattr(effect, "input")
        for effect in closed.effects
    ):
        raise TypeError("fun may read a jax.Ref but not write to one; return the values as aux, with has_aux=True")
    values = [const[...] if _is_ref(const) else const for const in closed.consts]

    def with_copies(*arguments: Any) -> list[Any]:
        consts = [jax.new_ref(a) if v in refs else a for v, a in zip(closed.jaxpr.constvars, values, strict=True)]
        return jax.core.eval_jaxpr(closed.jaxpr, consts, *arguments)

    return jax.make_jaxpr(with_copies)(*closed.in_avals)
