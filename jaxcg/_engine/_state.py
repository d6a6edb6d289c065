"""The solver's state, and the plan that it is advanced under."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import _numerics
from jaxcg._core._result import History, Status
from jaxcg._core._vectors import Vector, select
from jaxcg._engine import _singular
from jaxcg._engine._box import Box
from jaxcg._engine._point import Point
from jaxcg._engine._steering import Steering
from jaxcg.line_searches._protocol import LineSearch


class Phase(enum.IntEnum):
    """What the solver does next. Up to PROBE it evaluates the loss; the rest are rare, and evaluate nothing."""

    SEARCH = 0  # Evaluate the line search's trial.
    CONFIRM = 1  # Evaluate the current point, whose value and gradient are predictions.
    START = 2  # Evaluate the start.
    PROBE = 3  # Evaluate a point of the stall diagnosis, or of an inspection.
    STALLED = 4  # Lay out the probes.
    PROBED = 5  # Take in a probe.
    BEGIN = 6  # Set out from the start.
    RECOVER = 7  # Set out again, downhill from the best point.
    RESUME = 8  # The same, but a quasi-Newton method keeps what it has learned.
    DONE = 9
    INSPECT = 10  # With bounds: lay out the first probe of an inspection.
    BLAME = 11  # With bounds: see whether one is why the search's trial was not finite.


class Inspection(enum.IntEnum):
    """How far `_edges` has got with the point where the run would end."""

    NONE = 0
    INWARD = 1
    LANDING = 2  # On the avoided bounds.
    PASSED = 3


class Limits(NamedTuple):
    """When to stop. A tolerance that the user did not give is None."""

    gtol: Array | None
    ftol: Array | None
    xtol: Array | None
    maxiter: Array
    maxfev: Array


class Watch(NamedTuple):
    """What each evaluation updates in order to notice a stall."""

    f_mark: Array  # Lowest value and gradient size that counted as progress,
    g_mark: Array
    nfev_mark: Array  # and when the later of them was reached.
    failures: Array  # Failed searches, less those that later progress has forgiven.
    failed: Array  # The last search failed.
    level: Array  # Recent size of |f|.
    saw_minus_inf: Array
    mixed_units: Array  # There are few variables, and their stiffnesses lie far apart.
    kinks: Array  # Evidence for them; see `_kinks`.
    f_lap: Array  # The lowest value when this lap began, or inf if the gradient has made progress since.
    descent: Array  # The fall in f that the steps' first slopes have forecast since `nfev_mark`, scaled.
    softness: Array | None  # The least recent curvature along a step, in units of the stiffness.
    small_decreases: Array | None  # Iterations in a row below ftol,
    small_steps: Array | None  # and below xtol.


class Bearings(NamedTuple):
    """What is set at the start, or revised by a stall diagnosis."""

    scale: Array  # A power of two that keeps inner products in range.
    tolerance: Array  # On the gradient's norm.
    f_start: Array
    abyss: Array  # A value this low means that f is unbounded.
    patience: Array  # Evaluations without progress before a diagnosis.
    measured_noise: Array  # Error in f, if a diagnosis found it to be above the dtype's.
    g_diagnosed: Array  # The gradient's norm at the last diagnosis.
    f_rescaled: Array  # The value when the run last set out again in the variables' own units.


class Look(NamedTuple):
    """What the probes of a diagnosis have shown so far."""

    probe: Array  # The next one lies this many times δ from x.
    reach: Array  # δ, relative to x.
    growth: Array  # The change in the gradient over one δ, in the measures of `_probing.sizes`.
    values: Array  # At each probe,
    slopes: Array  # and the slope along δ there.
    twin: Array  # See `_units.has_unseen_twin`.


class Ledger(NamedTuple):
    """The state's scalars. Slopes are those of `bearings.scale` times f; values are unscaled."""

    phase: Array
    status: Array  # Final once the phase is DONE.
    nit: Array
    nfev: Array
    njev: Array
    discarded: Array  # Iterations whose proposed direction was uphill or not finite.
    f: Array
    f_prev: Array
    slope: Array
    gradient_norm: Array
    drift: Array  # 0 if f and g were evaluated at x; otherwise how much their prediction has amplified errors.
    doubt: Array | None  # How wrong single entries of a predicted g may be; see `_units.doubt_after`.
    k: Array  # Steps since the last restart.
    search: Any
    trials: Array
    gain: tuple[Array, Array] | None  # With the extent, where no stiffness is kept to compute them from; see `_units`.
    watch: Watch
    bearings: Bearings
    look: Look


class Edges(NamedTuple):
    """What a run has found out about its bounds."""

    box: Box  # The one that it works in.
    avoided: _singular.Avoided
    stage: Array
    status: Array  # The one that the run ends with if it passes the inspection.
    attempt: Array  # These two are those of `_inward.Trial`.
    rounds: Array
    failed_step: Array  # In the phase BLAME, the trial's,
    next_phase: Array  # and what is to follow.


class State(NamedTuple):
    """`g`, `d` and `stiffness` are those of `bearings.scale` times f; `best` is as the loss gave it."""

    x: Vector
    g: Vector
    d: Vector
    memory: Any
    stiffness: Vector | None  # See `_units`.
    best: Point
    history: History | None
    ledger: Ledger
    edges: Edges | None = None


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that stays fixed during a solve."""

    steering: Steering
    search: LineSearch
    limits: Limits
    n: Array  # Variables in use.
    eps: float  # Of the coarsest dtype among the parameters and the loss.
    norm: Callable[[Vector], Array]
    box: Box | None = None
    # Told of each iteration from inside a compiled loop; it answers whether to stop.
    report: Callable[[State, Array], Array] | None = None
    avoided: _singular.Avoided | None = None  # Set by `at`.

    def at(self, state: State) -> "Plan":
        """The plan within the box that this state works in."""
        if self.box is None or state.edges is None:
            return self
        return dataclasses.replace(self, box=state.edges.box, avoided=state.edges.avoided)

    def touching(self, x: Vector) -> Vector:
        assert self.box is not None
        assert self.avoided is not None
        return _singular.touching(self.box, self.avoided, x)

    def usable(self, x: Vector, g: Vector, usual: Array) -> Vector:
        """The loss's gradient, as the solver computes with it. Its entries have lately been of the `usual` size."""
        if self.box is None:
            return g
        return _singular.tempered(_singular.usable(self.box, x, g), self.touching(x), usual)

    @property
    def first_step_rule(self) -> str:
        return self.search.first_step or self.steering.method.first_step

    def gradient_norm(self, x: Vector, g: Vector, scale: Array | float = 1.0) -> Array:
        """The norm that `gtol` bounds, given `scale` times the gradient."""
        return self.norm(g) / scale if self.box is None else self.norm(self.box.projected_gradient(x, g / scale))

    def on_free(self, x: Vector, g: Vector) -> Vector:
        """The gradient, without the entries of variables that it holds at a bound."""
        return g if self.box is None else self.box.on_free(x, g)


def noise_in_f(ledger: Ledger, eps: float) -> Array:
    return jnp.maximum(_numerics.rounding_error(ledger.watch.level, eps), ledger.bearings.measured_noise)


def keep_best(best: Point, point: Point, usable: Array, force: Array | bool = False) -> Point:
    # The later of equal values wins: where f is flat to rounding, the gradient is still improving.
    return select(force | (usable & (point.f <= best.f)), point, best)


def _code(value: Any) -> Any:
    return np.int32(value) if isinstance(value, int) else value


def first_of(cases: list[tuple[Array, Any]], otherwise: Any) -> Array:
    """The code of the first case whose condition holds."""
    for condition, code in reversed(cases):
        otherwise = jnp.where(condition, _code(code), _code(otherwise))
    return jnp.asarray(otherwise, jnp.int32)


def stop_where(ledger: Ledger, *cases: tuple[Array, Status | Array]) -> Ledger:
    """End the run for the first reason that holds, unless it has ended. A status that awaited an evaluation stands."""
    status = first_of(list(cases), Status.RUNNING)
    ends = (status != Status.RUNNING) & (ledger.phase != Phase.DONE)
    return ledger._replace(
        phase=first_of([(ends, Phase.DONE)], ledger.phase),
        status=first_of([(ends & (ledger.status == Status.RUNNING), status)], ledger.status),
    )
