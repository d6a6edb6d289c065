"""Time jaxcg's default beside its peers, all to a gradient max-norm of 1e-6 that is measured here.

Each solver runs in processes of its own, so that its compile time is cold and its peak memory is its own, and each
figure is the median over them. The floor is as many bare evaluations as jaxcg made, in a compiled loop.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax_peers
import numpy as np
import numpy_peers
import workloads
from jax_peers import GTOL, Function

import jaxcg

SOLVERS = ("jaxcg", "jaxcg-plain", "floor", *list(jax_peers.BY_NAME)[1:], "scipy-cg", "cg_descent-0", "cg_descent-11")


def median_time(run: Callable[[], Any], seconds: float = 1.0) -> tuple[float, Any]:
    """The median of as many runs as fit in `seconds`, and what the last returned."""
    times: list[float] = []
    while len(times) < 500 and sum(times) < seconds:
        start = time.perf_counter()
        output = jax.block_until_ready(run())
        times.append(time.perf_counter() - start)
    return float(np.median(times)), output


def floor(loss: Function, evaluations: int) -> Function:
    def evaluate(_: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        # Feeding both results back keeps the compiler from dropping or hoisting the evaluation.
        f, g = jax.value_and_grad(loss)(carry[0])
        return carry[0] - 1e-30 * g, carry[1] + f

    def run(x0: jax.Array) -> jax.Array:
        x, total = jax.lax.fori_loop(0, evaluations, evaluate, (x0, jnp.zeros(())))
        return x + 1e-300 * total

    return run


def measure(workload: str, solver: str) -> dict[str, float]:
    loss, x0 = workloads.BY_NAME[workload]()
    over_lanes = jax.vmap if x0.ndim == 2 else lambda function: function
    if solver in numpy_peers.NAMES:
        starts, begun = np.atleast_2d(np.asarray(x0)), time.perf_counter()
        objective = numpy_peers.Counted(loss, starts[0], 10**6)
        run = lambda: np.reshape([numpy_peers.solve(solver, objective, x, GTOL) for x in starts], x0.shape)
    elif solver == "jaxcg-plain":
        run = lambda: (jaxcg.sweep if x0.ndim == 2 else jaxcg.minimize)(loss, x0, gtol=GTOL).x
        begun = time.perf_counter()
        run()
    else:
        if solver == "floor":
            solve = floor(loss, round(over_lanes(lambda x: jaxcg.minimize(loss, x, gtol=GTOL).nfev)(x0).mean().item()))
        else:
            solve = jax_peers.BY_NAME[solver](loss)
        begun = time.perf_counter()
        program = jax.jit(over_lanes(solve)).lower(x0).compile()
        run = lambda: program(x0)
    compile_time = time.perf_counter() - begun
    run_time, x = median_time(run)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    solved = np.mean(np.abs(over_lanes(jax.grad(loss))(x)).max(-1) <= GTOL)
    return {"run": run_time, "compile": compile_time, "peak": peak, "solved": float(solved)}


def report(workload: str, solvers: list[str], limit: float, repeats: int) -> None:
    print(f"\n{workload}\n\n| solver | run, ms | against jaxcg | solved | compile, s | peak memory, MiB |")
    print("|---|---|---|---|---|---|")
    ours = np.nan
    size = workloads.BY_NAME[workload]()[1].shape[-1]
    for solver in (solver for solver in solvers if size <= jax_peers.LARGEST.get(solver, size)):
        command = [sys.executable, __file__, "--one", workload, solver]
        try:
            runs = [
                subprocess.run(command, capture_output=True, text=True, timeout=limit, check=True)
                for _ in range(repeats)
            ]
        except subprocess.TimeoutExpired:
            print(f"| {solver} | stopped after {limit:g} s | | | | |", flush=True)
            continue
        except subprocess.CalledProcessError as error:
            print(f"| {solver} | {error.stderr.strip().rpartition(chr(10))[2]} | | | | |", flush=True)
            continue
        rows = [json.loads(run.stdout.splitlines()[-1]) for run in runs]
        row = {name: np.median([row[name] for row in rows]) for name in rows[0]}
        ours = row["run"] if solver == "jaxcg" else ours
        rest = " | |" if solver == "floor" else f"{row['solved']:.1%} | {row['compile']:.2f} | {row['peak']:.0f}"
        print(f"| {solver} | {1e3 * row['run']:.4g} | {row['run'] / ours:.2f} | {rest} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--workloads", default=",".join(workloads.BY_NAME), help="default: %(default)s")
    parser.add_argument("--solvers", default=",".join(SOLVERS), help="default: %(default)s")
    parser.add_argument("--limit", type=float, default=40, help="seconds allowed to one solver on one workload")
    parser.add_argument("--repeats", type=int, default=3, help="processes for each solver")
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.one:
        print(json.dumps(measure(*arguments.one)))
        return
    for workload in arguments.workloads.split(","):
        report(workload, arguments.solvers.split(","), arguments.limit, arguments.repeats)


if __name__ == "__main__":
    main()
