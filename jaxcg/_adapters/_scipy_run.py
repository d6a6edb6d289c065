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
        self._wants_result, self._latest, self._is_predicted = wants_result(callback), objective.lowest, False
        self.nit, self.is_out_of_trials, self._is_slow, self._was_stopped = 0, False, False, False

    def _evaluate(self, x: Any, with_gradient: bool) -> Point:
        here: Any = self._objective(np.array(x), with_gradient)
        return Point(None, here.f, np.zeros_like(here.x) if here.g is None else here.g, None)

    def _confirm(self) -> Evaluation:
        if self._is_predicted:
            self._latest, self._is_predicted = self._objective(self._latest.x, False), False
        return self._latest

    def _watch(self, iterate: Iterate) -> bool:
        x, f = np.array(iterate.x[0]), np.float64(iterate.fun)
        # A predicted value may suggest a stop, but only evaluated ones decide it.
        before = self._confirm() if self._stops.gains_little(self._latest.f, f) else None
        self._latest, self._is_predicted = Evaluation(x, f), bool(iterate.predicted)
        self._is_slow = before is not None and self._stops.gains_little(before.f, self._confirm().f)
        if self._points is not None:
            self._points.append(x.copy())
        result = OptimizeResult(x=x.copy(), fun=float(self._confirm().f)) if self._wants_result else None
        try:
            if self._callback is not None:
                self._callback(x.copy()) if result is None else self._callback(intermediate_result=result)
        except StopIteration:
            self._was_stopped = True
        return False

    def _attempt(self, problem: Problem) -> tuple[Evaluation, Status] | None:
        """From the lowest point so far. None if a search ran out of trials."""
        objective, stops, trials = self._objective, self._stops, 0
        is_watched = any(option is not None for option in (self._callback, self._points, stops.ftol))
        watch = self._watch if is_watched else None
        solo = Solo(problem, [objective.lowest.x], Pace(), self._evaluate, watch, _context.like_numpy)
        while not solo.finished:
            nit, trials = solo.nit, trials + 1 if solo.is_searching else 0
            if trials > stops.maxls:
                return None
            solo.advance()
            if solo.nit == nit:
                continue
            self.nit, trials = self.nit + 1, 0
            if self._was_stopped:
                end = objective(self._latest.x)
                return end if np.isfinite(end.f) else objective.lowest, Status.CALLBACK_STOP
            if objective.nfev > stops.maxfun:
                solo.halt(Status.EVALUATION_LIMIT)
            elif self._is_slow and solo.is_searching:  # Otherwise the engine is already judging this point.
                solo.halt(Status.SMALL_DECREASE)
        outcome = jax.tree.map(np.array, solo.result(Status.RUNNING))
        return Evaluation(outcome.x[0], outcome.fun, outcome.jac[0]), Status(outcome.status)

    def solve(self, problem: Problem) -> tuple[Evaluation, Status]:
        """After a search that ran out of trials L-BFGS-B forgets its steps and sets out again, unless it just has."""
        while True:
            nit, limits = self.nit, problem.limits._replace(maxiter=problem.limits.maxiter - np.int32(self.nit))
            if outcome := self._attempt(dataclasses.replace(problem, limits=limits)):
                return outcome
            if self.nit == nit:
                self.is_out_of_trials = True
                return self._objective.lowest, Status.LINE_SEARCH_FAILED
