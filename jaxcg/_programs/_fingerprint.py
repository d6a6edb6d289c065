"""A traced function as its structure and its constants.

Two traces with equal structures are one program, whatever numbers and data they hold, so the constants become that
program's inputs. `Survey` finds them, and `replay` runs the function with stand-ins in their places.
"""

import dataclasses
import os
import types
import weakref
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core, source_info_util

from jaxcg._inputs._split import Same, key_for

_JAX = os.path.dirname(jax.__file__) + os.sep
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_lin", "custom_vmap_call")
# XLA has a cheaper operation for each of these powers, if it can see them.
_CHEAP_POWERS = (0.5, 2.0, 3.0, -1.0)


class Structure:
    """A tuple that is hashed once."""

    def __init__(self, parts: tuple) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Structure) and self._parts == other._parts)


def _open(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def _is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def _has_jaxs_own_rule(equation: Any) -> bool:
    """Whether this is a function such as `softplus`, whose derivative cannot change between calls."""
    if equation.primitive.name != "custom_jvp_call":
        return False
    source = equation.params["jvp_jaxpr_fun"].debug_info.func_src_info
    if "custom_derivatives" in source:  # `defjvps` hides who wrote the rule.
        source = _open(equation.params["call_jaxpr"])[0].debug_info.func_src_info
        return source.startswith(("relu at " + _JAX, "relu6 at " + _JAX))
    return _JAX in source


def _callback_key(value: Any) -> Any:
    """A callback is wrapped anew in every trace. Two functions with the same code and the same variables are one."""
    if isinstance(value, types.FunctionType):
        cells = value.__closure__ or ()
        if value.__code__.co_filename.startswith(_JAX):  # JAX never rebinds its wrappers' variables.
            return value.__code__, *(_callback_key(cell.cell_contents) for cell in cells)
        defaults = *(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()
        return Same(value.__code__), *map(Same, (value.__globals__, *cells, *defaults))
    if type(value).__module__.startswith("jax.") and dataclasses.is_dataclass(value):
        return type(value), *(_callback_key(getattr(value, field.name)) for field in dataclasses.fields(value))
    return () if type(value) in (dict, list) and not value else key_for(value)


@dataclasses.dataclass
class Survey:
    """One walk over a trace. If `hoists` is false, the constants are part of the structure."""

    hoists: bool = True
    hoists_numbers: bool = True
    constants: list[Any] = dataclasses.field(default_factory=list)
    places: dict[int, int] = dataclasses.field(default_factory=dict)  # In `constants`, by the holder's id.
    rules: list[Hashable] = dataclasses.field(default_factory=list)  # Users' derivatives, which a trace does not show.
    has_fresh_rules: bool = False  # Some lie outside any `jit`, so they are new objects in every trace.
    holds_python: bool = False
    holds_data: bool = False

    def _hoist(self, holder: Any, value: Any) -> int:
        place = self.places.setdefault(id(holder), len(self.constants))
        if place == len(self.constants):
            self.constants.append(value)
        return place

    def _literal(self, literal: Any, is_exponent: bool) -> Hashable:
        aval = literal.aval
        if aval.shape:
            return aval, self._const(literal, literal.val)
        is_plain = isinstance(aval.dtype, np.dtype) and aval.dtype.kind in "biufc"
        is_plain = is_plain and jax.dtypes.canonicalize_dtype(aval.dtype) == aval.dtype
        if self.hoists and self.hoists_numbers and is_plain and not (is_exponent and literal.val in _CHEAP_POWERS):
            return aval, self._hoist(literal, literal)
        return aval, np.asarray(literal.val).tobytes()

    def _const(self, holder: Any, value: Any) -> Hashable:
        if self.hoists:
            return self._hoist(holder, value)
        self.holds_data = True
        return Same(value)

    def _sealed(self, closed: Any) -> Hashable:
        """A function that stays as it is. JAX reuses those that it has compiled, so each is walked once."""
        structure, inner = _sealed_survey(closed)
        self.rules += inner.rules
        self.has_fresh_rules |= inner.has_fresh_rules
        self.holds_python |= inner.holds_python
        self.holds_data |= inner.holds_data
        return structure

    def _parameter(self, value: Any, opened: bool) -> Hashable:
        if _is_jaxpr(value):
            return self.walk(value) if opened else self._sealed(value)
        if type(value) in (tuple, list):
            return tuple(self._parameter(item, opened) for item in value)
        if isinstance(value, np.ndarray):
            return value.dtype, value.shape, value.tobytes()
        return key_for(value)

    def _parameters(self, equation: Any) -> tuple:
        name, params = equation.primitive.name, equation.params
        if name in _WITH_RULES:
            functions = {key: value for key, value in params.items() if _is_jaxpr(value)}
            if _has_jaxs_own_rule(equation):
                functions["source"] = params["jvp_jaxpr_fun"].debug_info.func_src_info
            else:
                self.rules += [Same(value) for value in params.values() if callable(getattr(value, "f", value))]
                self.holds_python = self.has_fresh_rules = True
            params = functions
        if "callback" in name:
            self.holds_python, params = True, params | {"callback": Structure((_callback_key(params.get("callback")),))}
        opened, before = self.hoists and can_open(equation), self.has_fresh_rules
        described = tuple((key, self._parameter(value, opened)) for key, value in params.items())
        self.has_fresh_rules = before if name == "jit" else self.has_fresh_rules
        return described

    def walk(self, closed: Any) -> Structure:
        jaxpr, consts = _open(closed)
        inputs = (*jaxpr.constvars, *jaxpr.invars)
        number = {variable: i for i, variable in enumerate(inputs)}
        parts: list[Any] = [tuple(variable.aval for variable in inputs), *(self._const(c, c) for c in consts)]

        def operands(atoms: Sequence[Any], is_power: bool = False) -> tuple:
            return tuple(
                self._literal(atom, is_power and i == 1) if isinstance(atom, core.Literal) else number[atom]
                for i, atom in enumerate(atoms)
            )

        for equation in jaxpr.eqns:
            read = operands(equation.invars, equation.primitive is lax.pow_p)
            parts.append(
                (equation.primitive, read, self._parameters(equation) if equation.params else (), equation.ctx)
            )
            for variable in equation.outvars:
                number[variable] = len(number)
        return Structure((*parts, operands(jaxpr.outvars)))


_surveys: weakref.WeakKeyDictionary[Any, tuple[Structure, Survey]] = weakref.WeakKeyDictionary()


def _sealed_survey(closed: Any) -> tuple[Structure, Survey]:
    found = _surveys.get(closed)
    if found is None:
        survey = Survey(hoists=False)
        found = survey.walk(closed), survey
        if not survey.holds_python:  # Those functions may refer to the trace, which would then never be freed.
            _surveys[closed] = found
    return found


def can_open(equation: Any) -> bool:
    """Whether constants inside this operation can be replaced."""
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        is_plain = all(
            type(s).__name__ == "UnspecifiedValue" for s in (*params["in_shardings"], *params["out_shardings"])
        )
        return is_plain and _sealed_survey(params["jaxpr"])[1].holds_data
    return name in ("scan", "while") or (name == "cond" and params.get("branches_platforms") is None)


def _replay_while(params: dict[str, Any], values: list[Any], stand_ins: dict[int, Any]) -> list[Any]:
    a, b = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def goes_on(carry: list[Any]) -> Any:
        return replay(params["cond_jaxpr"], values[:a] + carry, stand_ins)[0]

    def body(carry: list[Any]) -> list[Any]:
        return replay(params["body_jaxpr"], values[a:b] + carry, stand_ins)

    if not params["cond_jaxpr"].out_avals[0].shape:
        return lax.while_loop(goes_on, body, values[b:])

    # A loop under the loss's own `vmap` has a condition for each lane, and finished lanes keep their values.
    def in_lanes(carry: list[Any]) -> list[Any]:
        going = goes_on(carry)
        pairs = zip(body(carry), carry, strict=True)
        return [lax.select(lax.broadcast_in_dim(going, old.shape, range(going.ndim)), new, old) for new, old in pairs]

    return lax.while_loop(lambda carry: goes_on(carry).any(), in_lanes, values[b:])


def _replay_inside(equation: Any, values: list[Any], stand_ins: dict[int, Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        return replay(params["jaxpr"], values, stand_ins)
    if name == "cond":
        branches = [lambda branch=branch: replay(branch, values[1:], stand_ins) for branch in params["branches"]]
        return lax.switch(values[0], branches)
    if name == "while":
        return _replay_while(params, values, stand_ins)
    shared, carried = (
        map(len, params["ft_in"].unpack()[:2]) if "ft_in" in params else (params["num_consts"], params["num_carry"])
    )

    def body(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        output = replay(params["jaxpr"], values[:shared] + carry + row, stand_ins)
        return output[:carried], output[carried:]

    options = {key: params[key] for key in ("length", "reverse", "unroll")}
    carry, rows = lax.scan(body, values[shared : shared + carried], values[shared + carried :], **options)
    return carry + rows


def replay(closed: Any, arguments: list[Any], stand_ins: dict[int, Any]) -> list[Any]:
    """Run a trace, with `stand_ins` for the constants that a `Survey` hoisted, by their holders' ids."""
    jaxpr, consts = _open(closed)
    values = dict(
        zip((*jaxpr.constvars, *jaxpr.invars), [*(stand_ins[id(c)] for c in consts), *arguments], strict=True)
    )

    def read(atom: Any) -> Any:
        return stand_ins.get(id(atom), atom.val) if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if can_open(equation):
            output = _replay_inside(equation, operands, stand_ins)
        else:
            with source_info_util.user_context(equation.source_info.traceback), equation.ctx.manager:
                output = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
            output = output if equation.primitive.multiple_results else [output]
        values.update(zip(equation.outvars, output, strict=True))
    return list(map(read, jaxpr.outvars))
