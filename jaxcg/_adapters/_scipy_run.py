"""A solve as SciPy runs one: its callback, and the ways in which L-BFGS-B stops."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeResult

from jaxcg._adapters._host_objective import Evaluation, HostObjective
from jaxcg._adapters._scipy_options import Stops, wants_result
from jaxcg._core._result import Status
from jaxcg._drivers._driver import Pace
from jaxcg._drivers._monitor import Iterate
from jaxcg._drivers._solo import Solo
from jaxcg._engine._point import Point
from jaxcg._inputs._problem import Problem
from jaxcg._programs import _context


class Run:
    """`points`, if not None, gains each iterate."""

    def __init__(
        self, objective: HostObjective, stops: Stops, callback: Callable[..., Any] | None, points: list | None
    ) -> None:
        self._objective, self._stops, self._callback, self._points = objective, stops, callback, points
        self._wants_result, self.nit, self.is_out_of_trials = wants_result(callback), 0, False
        self._stop: Status | None = None

    def _evaluate(self, x: Any, with_gradient: bool) -> Point:
        here = self._objective(np.array(x), with_gradient)
        return Point(None, here.f, np.zeros_like(here.x) if here.g is None else here.g, None)

    def _confirmed(self, point: Evaluation, is_predicted: bool) -> Evaluation:
        return self._objective(point.x, False) if is_predicted else point

    def _watch(self, iterate: Iterate) -> bool:
        before, ftol = self._latest, self._stops.ftol
        here, is_predicted = Evaluation(np.array(iterate.x[0]), np.float64(iterate.fun)), bool(iterate.predicted)
        is_slow = lambda a, b: abs(a.f - b.f) <= ftol * max(abs(a.f), abs(b.f), 1) < np.inf
        # A predicted value may suggest a stop, but only evaluated ones decide it.
        may_stop = ftol is not None and is_slow(before[0], here)
        if may_stop or self._wants_result:
            here, is_predicted = self._confirmed(here, is_predicted), False
        if may_stop and is_slow(self._confirmed(*before), here):
            self._stop = Status.SMALL_DECREASE
        self._latest = here, is_predicted
        if self._points is not None:
            self._points.append(here.x.copy())
        try:
            if self._callback is not None and self._wants_result:
                self._callback(intermediate_result=OptimizeResult(x=here.x.copy(), fun=float(here.f)))
            elif self._callback is not None:
                self._callback(here.x.copy())
        except StopIteration:
            self._stop = Status.CALLBACK_STOP
        return False

    def _attempt(self, problem: Problem, start: Evaluation) -> tuple[Evaluation, Status] | None:
        """None if a search ran out of trials."""
        objective, stops, trials = self._objective, self._stops, 0
        is_watched = any(option is not None for option in (self._callback, self._points, stops.ftol))
        watch, self._latest = self._watch if is_watched else None, (start, False)
        solo = Solo(problem, [start.x], Pace(), self._evaluate, watch, _context.like_numpy)
        while not solo.finished:
            nit, trials = solo.nit, trials + 1 if solo.is_searching else 0
            if trials > stops.maxls:
                return None
            solo.advance()
            if solo.nit == nit:
                continue
            self.nit, trials = self.nit + 1, 0
            if self._stop is Status.CALLBACK_STOP or (self._stop is not None and not solo.finished):
                end = objective(self._latest[0].x)
                return end if np.isfinite(end.f) else objective.lowest, self._stop
            if objective.nfev > stops.maxfun:
                solo.halt(Status.EVALUATION_LIMIT)
        outcome = jax.tree.map(np.array, solo.result(Status.RUNNING))
        return Evaluation(outcome.x[0], outcome.fun, outcome.jac[0]), Status(outcome.status)

    def solve(self, problem: Problem, start: Evaluation) -> tuple[Evaluation, Status]:
        """After a search that ran out of trials L-BFGS-B forgets its steps and sets out again, unless it just has."""
        while True:
            nit, limits = self.nit, problem.limits._replace(maxiter=problem.limits.maxiter - np.int32(self.nit))
            if outcome := self._attempt(dataclasses.replace(problem, limits=limits), start):
                return outcome
            start = self._objective.lowest
            if self.nit == nit:
                self.is_out_of_trials = True
                return start, Status.LINE_SEARCH_FAILED
