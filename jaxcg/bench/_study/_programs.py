"""The programs of a group of runs. Compiling costs far more than running, so runs share them wherever they can.

A program holds all the problems of one length, and all the methods that can share an engine. Nothing is padded
unless `batch` asks for it.
"""

import dataclasses
import functools
import importlib
import time
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxcg
from jaxcg import _options, _posing
from jaxcg._core._unstable import Effort
from jaxcg._inputs import _parameters
from jaxcg._inputs._objective import as_scalar
from jaxcg.bench._study import _batching, _opponents, _switches
from jaxcg.bench._study._cases import Case
from jaxcg.bench._study._entrants import Entrant
from jaxcg.bench._study._stopping import Outcome, Stopping
from jaxcg.methods._protocol import Workload

# Up to this length LLVM's lighter optimisation runs as fast, and compiles in two thirds of the time.
_SHORT = 2048
# On longer vectors a switch between methods costs up to a third of the time, which only some of them would pay.
_LONGEST_SHARED = 10_000


@dataclasses.dataclass(eq=False)
class Program:
    """`build(program)` makes the function to compile, once every member is known."""

    build: Callable[["Program"], Callable[..., Any]]
    optimisation: Effort | None
    cases: list[Case] = dataclasses.field(default_factory=list)
    algorithms: list[Any] = dataclasses.field(default_factory=list)
    example: tuple[Any, ...] = ()
    compiled: Callable[..., Any] | None = None
    error: Exception | None = None
    seconds: float = 0.0  # Spent on compiling, and not yet charged to a row.

    def lower(self) -> Callable[[], None]:
        """Trace the program, and return the rest of the work, which any thread can do."""

        def attempt(work: Callable[[], Any]) -> Any:
            began = time.perf_counter()
            try:
                return None if self.error else work()
            except Exception as error:
                self.error = error
            finally:
                self.seconds += time.perf_counter() - began

        def finish() -> None:
            options = dict(self.optimisation.value) if self.optimisation else None
            self.compiled = attempt(lambda: lowered.compile(compiler_options=options))

        lowered = attempt(lambda: jax.jit(self.build(self)).lower(*self.example))
        return finish

    @property
    def pending(self) -> bool:
        return self.compiled is None and self.error is None

    def __call__(self, *arguments: Any) -> Any:
        if self.compiled is None:
            raise self.error or RuntimeError("the program has not been compiled")
        return self.compiled(*arguments)


class Job(NamedTuple):
    """How to make one entrant's runs on one problem at one size."""

    program: Program
    bind: Callable[[np.ndarray, int], Callable[[], Outcome]]  # From a start and maxiter to the solve.
    padded: int | None = None


def _place(members: list[Any], member: Any) -> np.int32:
    if member not in members:
        members.append(member)
    return np.int32(members.index(member))


class Programs:
    """With `alone`, nothing is shared, so that an error can be told from its neighbours'."""

    def __init__(self, stop: Stopping, batch: bool, alone: bool = False) -> None:
        self._stop, self._batch, self._alone = stop, batch, alone
        self._programs: dict[Hashable, Program] = {}
        self._workloads: dict[tuple[Case, int], Workload] = {}

    def _program(self, key: tuple[Any, ...], build: Callable[[Program], Any], optimisation: Effort | None) -> Program:
        return self._programs.setdefault(key, Program(build, optimisation))

    def _workload(self, case: Case, n: int) -> Workload:
        """What `minimize` would tell a method of this problem alone. It raises if the function cannot be traced."""
        if (case, n) not in self._workloads:
            free, frame = _parameters.separate(case.starts[n])
            call = _posing.Call(case.fun, (), _options.parse(), free, frame, _posing.lay_out(free))
            call.problem()
            assert call.workload is not None
            self._workloads[case, n] = call.workload._replace(bounded=bool(case.boxes))
        return self._workloads[case, n]

    def _stopping(self, case: Case, maxiter: Any) -> Stopping:
        return dataclasses.replace(self._stop, maxiter=maxiter, ftol=case.ftol or self._stop.ftol)

    def _company(self, case: Case, n: int) -> Hashable:
        """Cases share a switch only if their values are of one type."""
        if case.restoration:  # Each has constants of a picture's size, and perhaps its own stopping test.
            return case
        value = None if case.built_in else jax.eval_shape(case.fun, case.starts[n])
        usual = value is None or (value.shape, value.dtype) == ((), np.float64)
        return None if usual and not self._alone else case

    def judge(self, case: Case, n: int) -> tuple[Program, Callable[[np.ndarray], Any]]:
        """The value and gradient, by one program for every entrant."""
        self._workload(case, n)
        length = max(case.starts) if self._batch and case.paddable else n
        sized = (np.int32(n),) if self._batch and case.paddable else ()
        build = lambda program: jax.value_and_grad(_switches.selector([_scalar(one.fun) for one in program.cases]))
        program = self._program(("judge", length, bool(sized), self._company(case, n)), build, Effort.NONE)
        rest = (*sized, _place(program.cases, case))
        program.example = (np.zeros(length), *rest)

        def evaluate(x: np.ndarray) -> Any:
            value, gradient = program(np.pad(x, (0, length - n)), *rest)
            return float(value), np.asarray(gradient)[:n]

        return program, evaluate

    def _scipy(self, name: str, case: Case, n: int) -> Job:
        importlib.import_module("scipy.optimize")  # Now, so that no run is timed with it.
        program = self._program(("scipy", case, n), lambda _: jax.value_and_grad(_scalar(case.fun)), None)
        program.example = (case.starts[n],)

        def bind(x0: np.ndarray, maxiter: int) -> Callable[[], Outcome]:
            stop = self._stopping(case, maxiter)
            return lambda: _opponents.run_scipy(name, program, x0, stop, case.boxes.get(n))[0]

        return Job(program, bind)

    def _solver(self, program: Program, shares: bool) -> Callable[..., Outcome]:
        fun = _switches.selector([_scalar(case.fun) for case in program.cases])

        def solve(x: jax.Array, which: jax.Array, maxiter: Any, box: Any, sizes: Any) -> Outcome:
            stop, first = self._stopping(program.cases[0], maxiter), program.algorithms[0]
            if first == "optax-lbfgs":
                return _opponents.OptaxLBFGS(lambda x: fun(x, which[0]), stop).solve(x)
            own = dict(zip(("method", "line_search", "restart"), first, strict=True))
            options = vars(stop) | (_switches.options(program.algorithms, which[1]) if shares else own)
            if sizes is None:
                result = jaxcg.minimize(fun, x, (which[0],), bounds=box and jaxcg.Bounds(*box), **options)
            else:
                # One lane a call, so that each run has its own time and waits for no other.
                lanes = jaxcg.sweep(fun, x[None], (which[0],), sizes=sizes, **options)
                result = jax.tree.map(lambda leaf: leaf[0], lanes)
            return Outcome(result.x, result.nit, result.nfev, result.njev, result.status, result._discarded)

        return solve

    def job(self, one: Entrant, case: Case, n: int) -> Job:
        """Enter the run in a program, which must not have been compiled yet."""
        workload = self._workload(case, n)
        if one.is_opponent and one.method != "optax-lbfgs":
            return self._scipy(one.method, case, n)
        algorithm, engine, padded = one.method, None, None
        if not one.is_opponent:
            method = one.method.for_size(n, False, workload)
            algorithm = _options.Algorithm.of(method, one.line_search, one.restart).choose(n, False, workload)
            engine = None if self._alone or n > _LONGEST_SHARED else _switches.engine_of(*algorithm[:2])
            if self._batch and case.paddable:
                padded = _batching.padded_length(one.method, list(case.starts), n)
        length, box = padded or n, case.boxes.get(n)
        key = (engine or (one.label, algorithm[0] == one.method or algorithm[0]), length, bool(padded), bool(box))
        build = functools.partial(self._solver, shares=engine is not None)
        program = self._program((*key, self._company(case, n)), build, Effort.LIGHT if length <= _SHORT else None)
        which = np.array([_place(program.cases, case), _place(program.algorithms, algorithm)])

        def arguments(x0: np.ndarray, maxiter: int) -> tuple[Any, ...]:
            sizes = np.array([n], np.int32) if padded else None
            return np.pad(x0, (0, length - n)), which, np.int32(min(maxiter, 2**31 - 2)), box, sizes

        def bind(x0: np.ndarray, maxiter: int) -> Callable[[], Outcome]:
            ready = jax.device_put(arguments(x0, maxiter))
            return lambda: jax.block_until_ready(program(*ready))

        program.example = arguments(case.starts[n], 0)
        return Job(program, bind, padded)


def _scalar(fun: Callable[..., Any]) -> Callable[..., jax.Array]:
    return lambda *arguments: as_scalar(fun(*arguments))
