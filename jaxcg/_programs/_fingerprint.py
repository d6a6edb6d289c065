"""A traced function as its structure and its constants.

Two traces with equal structures are one program, whatever numbers and data they hold, so the constants become that
program's inputs. `Survey` finds them, and can then run the function with stand-ins in their places.
"""

import dataclasses
import hashlib
import os
import types
import weakref
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxcg._core import _unstable
from jaxcg._core._unstable import is_jaxpr, is_literal, opened
from jaxcg._programs import _rebinding
from jaxcg._programs._keys import Same, Structure, key_for

_JAX = os.path.dirname(jax.__file__) + os.sep
# XLA has a cheaper operation for each of these powers, if it can see them.
_CHEAP_POWERS = (0.5, 2.0, 3.0, -1.0)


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


def _contents(value: Any) -> Hashable:
    if isinstance(value, jax.Array | jax.Ref):
        return Same(value)
    array = np.asarray(value)  # It may be changed in place.
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()


@dataclasses.dataclass
class Survey:
    """One walk over a trace. Custom derivatives are Python functions that a trace does not show, nor the structure."""

    hoists: bool = True  # If not, the constants are part of the structure.
    hoists_numbers: bool = True
    keeps_rules: bool = False  # If not, the replay has no custom derivatives, and must not be differentiated.
    constants: list[Any] = dataclasses.field(default_factory=list)
    places: dict[int, int] = dataclasses.field(default_factory=dict)  # In `constants`, by the holder's id.
    has_rules: bool = False  # The structure does not settle the derivative.
    holds_functions: bool = False  # These two are of what is left inside the structure.
    holds_data: bool = False

    def _hoist(self, holder: Any, value: Any) -> int:
        place = self.places.setdefault(id(holder), len(self.constants))
        if place == len(self.constants):
            self.constants.append(value)
        return place

    def _literal(self, literal: Any, is_visible: bool) -> Hashable:
        aval = literal.aval
        if aval.shape:
            return aval, self._const(literal, literal.val)
        is_plain = isinstance(aval.dtype, np.dtype) and aval.dtype.kind in "biufc"
        if is_plain and not is_visible and jax.dtypes.canonicalize_dtype(aval.dtype) == aval.dtype:
            return aval, self._hoist(literal, literal)
        return aval, np.asarray(literal.val).tobytes()

    def _const(self, holder: Any, value: Any) -> Hashable:
        if self.hoists:
            return self._hoist(holder, value)
        self.holds_data = True
        return _contents(value)

    def _opens(self, equation: Any) -> bool:
        """Whether the functions inside this operation are rewritten."""
        name, params = equation.primitive.name, equation.params
        if name == "jit":
            inner, shardings = _sealed(params["jaxpr"])[1], (*params["in_shardings"], *params["out_shardings"])
            is_plain = all(type(sharding).__name__ == "UnspecifiedValue" for sharding in shardings)
            return is_plain and (inner.holds_data or (inner.holds_functions and not self.keeps_rules))
        if name in _rebinding.LOSING_RULES:
            return not self.keeps_rules
        return name == "remat2" or _rebinding.is_control_flow(equation)

    def _parameter(self, value: Any, opens: bool, numbers: bool) -> Hashable:
        if is_jaxpr(value) and opens:
            return self.walk(value, numbers)
        if is_jaxpr(value):
            structure, inner = _sealed(value)
            self.has_rules |= inner.has_rules
            self.holds_functions |= inner.holds_functions
            self.holds_data |= inner.holds_data
            return structure
        if isinstance(value, tuple | list):
            return tuple(self._parameter(item, opens, numbers) for item in value)
        return _contents(value) if isinstance(value, np.ndarray) else key_for(value)

    def _parameters(self, equation: Any, numbers: bool) -> tuple:
        name, params, opens = equation.primitive.name, equation.params, self.hoists and self._opens(equation)
        is_function = lambda value: callable(getattr(value, "f", value)) and not is_jaxpr(value)
        if name in ("custom_jvp_call", "custom_vjp_call", "custom_lin", "remat2") or (opens and "custom" in name):
            # These functions change no value.
            self.holds_functions |= name != "remat2"
            params = {key: value for key, value in params.items() if not is_function(value)}
        elif "callback" in params:
            self.holds_functions, params = True, params | {"callback": Structure(_callback_key(params["callback"]))}
        self.holds_functions |= name == "custom_vmap_call"
        if name == "jit" and opens:  # As in JAX, a jitted function's numbers are part of it; but a closure's are data.
            numbers &= _sealed(params["jaxpr"])[1].holds_data
        return tuple((key, self._parameter(value, opens, numbers)) for key, value in params.items())

    def walk(self, closed: Any, numbers: bool = True) -> Structure:
        jaxpr, consts = opened(closed)
        inputs, numbers = (*jaxpr.constvars, *jaxpr.invars), numbers and self.hoists and self.hoists_numbers
        number = {variable: i for i, variable in enumerate(inputs)}
        parts: list[Any] = [tuple(variable.aval for variable in inputs), *(self._const(c, c) for c in consts)]

        def operands(atoms: Sequence[Any], is_power: bool = False) -> tuple:
            return tuple(
                self._literal(atom, not numbers or (is_power and i == 1 and np.ravel(atom.val)[0] in _CHEAP_POWERS))
                if is_literal(atom)
                else number[atom]
                for i, atom in enumerate(atoms)
            )

        for equation in jaxpr.eqns:
            primitive = equation.primitive
            self.has_rules |= primitive.name.startswith("custom_") or not _unstable.is_jaxs(primitive)
            read = operands(equation.invars, primitive is lax.pow_p)
            parts.append(
                (primitive, read, self._parameters(equation, numbers) if equation.params else (), equation.ctx)
            )
            for variable in equation.outvars:
                number[variable] = len(number)
        return Structure(*parts, operands(jaxpr.outvars))

    def replay(self, closed: Any, arguments: list[Any], stand_ins: list[Any]) -> list[Any]:
        """Run the trace that was walked, with a stand-in for each of `constants`."""
        jaxpr, consts = opened(closed)
        inputs = [*(stand_ins[self.places[id(const)]] for const in consts), *arguments]
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

        def read(atom: Any) -> Any:
            if not is_literal(atom):
                return values[atom]
            return stand_ins[self.places[id(atom)]] if id(atom) in self.places else atom.val

        inside = lambda closed, arguments: self.replay(closed, arguments, stand_ins)
        for equation in jaxpr.eqns:
            operands = list(map(read, equation.invars))
            opens = self._opens(equation)
            output = (
                _rebinding.bind_inside(equation, operands, inside) if opens else _rebinding.bind(equation, operands)
            )
            values.update(zip(equation.outvars, output, strict=True))
        return list(map(read, jaxpr.outvars))


_surveys: weakref.WeakKeyDictionary[Any, tuple[Structure, Survey]] = weakref.WeakKeyDictionary()


def _sealed(closed: Any) -> tuple[Structure, Survey]:
    """Of a function that stays as it is. JAX reuses those that it has compiled, so each is walked once."""
    found = _surveys.get(closed)
    if found is None:
        survey = Survey(hoists=False)
        found = survey.walk(closed), survey
        if not (survey.holds_functions or survey.holds_data):  # Those may refer to the trace, and never be freed.
            _surveys[closed] = found
    return found
