"""What `covariance` returns, and its table of value ± error."""

import dataclasses
import enum
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core._checks import is_array
from jaxcg._core._table import table

_MOST_ROWS, _MOST_LANES, _MOST_NAMES = 50, 3, 8


class Note(enum.IntEnum):
    """Why a variable has no error. From FLAT on, the fit is not valid."""

    NONE = 0
    HELD = 1
    FLAT = 2
    DOWNHILL = 3
    BESIDE_SADDLE = 4
    FAILED = 5
    ELSEWHERE = 6
    NOT_FINITE = 7
    NO_NOISE = 8


# The note in a variable's row, and the sentence under the table.
_WORDS = {
    Note.HELD: ("at a bound", "At a bound, or pinned: {}. The other errors are those with these held."),
    Note.FLAT: (
        "flat direction",
        "Not valid: the loss is flat, to the precision of this fit, along a direction in {}. "
        "Remove or pin a redundant variable; otherwise use float64 or a tighter tolerance.",
    ),
    Note.DOWNHILL: ("saddle", "Not valid: a saddle, where the loss curves down along {}. Start from another point."),
    Note.FAILED: ("failed run", "Not valid: the run failed; result.message says why."),
    Note.ELSEWHERE: ("not a minimum", "Not valid: x does not minimise this loss. Pass the fun and args of the fit."),
    Note.NOT_FINITE: ("no curvature", "Not valid: the loss or its second derivatives are not finite at x."),
    Note.NO_NOISE: (
        "noise unknown",
        "Not valid: observations needs a sum of squares, never negative, with more terms than free variables.",
    ),
}


def _rounded(value: float, error: float) -> tuple[str, str]:
    """The error to two digits, and the value to the same place."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.6g}", f"{error:g}"
    power = lambda number: int(f"{number:.1e}".partition("e")[2])
    top = power(max(abs(value), error))
    last = max(power(error) - 1, top - 15)
    if -4 <= top < 6 and power(error) >= -7:
        return f"{round(value, -last):z.{max(-last, 0)}f}", f"{round(error, -last):.{max(-last, 0)}f}"
    return f"{value / 10.0**top:z.{top - last}f}e{top:+03d}", f"{error:.1e}"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Covariance:
    """The uncertainty of a fit, or with leading axes of many. The matrices' rows are in the order of `names`."""

    std: Any
    correlation: Array
    valid: Array
    _values: Array
    _errors: Array
    _notes: Array
    _names: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    @property
    def names(self) -> list[str]:
        return list(self._names)

    @property
    def matrix(self) -> Array:
        with jax.debug_nans(False), jax.debug_infs(False), jax.numpy_rank_promotion("allow"):
            correlation = jnp.where(np.eye(len(self._names), dtype=bool), 1, self.correlation)
            return correlation * (self._errors[..., :, None] * self._errors[..., None, :])

    def _sentences(self, notes: np.ndarray) -> list[str]:
        """`notes` has a row for each lane."""
        lines = []
        for note, (_, sentence) in _WORDS.items():
            if names := [self._names[i] for i in np.flatnonzero((notes == note).any(0))]:
                more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
                lanes = f"{(notes == note).any(1).sum():,} of {len(notes):,}: " if len(notes) > 1 else ""
                lines.append(lanes + sentence.format(", ".join(names[:_MOST_NAMES]) + more))
        return lines

    def _table(self, values: np.ndarray, errors: np.ndarray, notes: np.ndarray) -> str:
        rows = [("variable", "value", "±", "error", "")]
        for name, value, error, note in zip(self._names[:_MOST_ROWS], values, errors, notes, strict=False):
            shown = _rounded(float(value), float(error))
            rows.append((name, shown[0], "±", shown[1], _WORDS.get(note, ("",))[0]))
        more = len(self._names) - _MOST_ROWS
        return table(rows, "<><<<").replace("  ±  ", " ± ") + (f"\n... and {more} more" if more > 0 else "")

    def __repr__(self) -> str:
        columns = self._values, self._errors, self._notes
        if not all(is_array(a) and not isinstance(a, jax.core.Tracer) for a in columns):
            return f"Covariance(std={self.std!r}, valid={self.valid!r})"
        values, errors, notes = (np.asarray(a).reshape(-1, len(self._names)) for a in columns)
        lines = [self._table(values[i], errors[i], notes[i]) for i in range(min(len(notes), _MOST_LANES))]
        if np.ndim(self.valid):
            lines = [f"lane {i}\n{text}\n" for i, text in enumerate(lines)]
            lines.append(f"{np.sum(self.valid):,} of {len(notes):,} lanes are valid.")
        return "\n".join(lines + self._sentences(notes))
