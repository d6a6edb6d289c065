"""How long a user waits for an answer, tracing and compiling included. Each time is from a fresh process."""

import argparse
import subprocess
import sys
import tempfile
import time

import jax
import jax_peers
import numpy as np
import numpy_peers
import optax  # noqa: F401  Imported here so that importing is not timed.
import workloads
from jax_peers import GTOL, Function

import jaxcg

CASES = {
    "first small": "a plain call, against optax.lbfgs under jit",
    "first logistic": "the same",
    "first denoise": "the same",
    "first field": "the same",
    "jitted logistic": "both under jit",
    "cached logistic": "the same, in a second process with JAX's persistent cache",
    "edited logistic": "a second loss of the same shapes",
    "closures logistic": "twenty penalties, against SciPy's L-BFGS-B on each one's jitted gradient",
}


def solve(kind: str, ours: bool, loss: Function, x0: jax.Array) -> jax.Array | np.ndarray:
    if ours:
        plain = jax_peers.BY_NAME["jaxcg"](loss)
        return (jax.jit(plain) if kind in ("jitted", "cached") else plain)(x0)
    if kind != "closures":
        return jax.jit(jax_peers.BY_NAME["optax-lbfgs"](loss))(x0)
    objective = numpy_peers.Counted(loss, np.asarray(x0), 10**6, values_alone=False)
    return numpy_peers.solve("scipy-lbfgsb", objective, np.asarray(x0), GTOL)


def wait(kind: str, workload: str, ours: bool) -> float:
    first, x0 = jax.block_until_ready(workloads.BY_NAME[workload]())
    losses = [first]
    if kind == "edited":
        jax.block_until_ready(solve(kind, ours, first, x0))
        losses = [lambda x: first(x) + 1e-6 * (x**4).sum()]
    elif kind == "closures":
        losses = [lambda x, p=p: first(x) + p * x @ x for p in np.logspace(-6, -2, 20).tolist()]
    began = time.perf_counter()
    answers = jax.block_until_ready([solve(kind, ours, loss, x0) for loss in losses])
    seconds = time.perf_counter() - began
    assert np.abs(jax.grad(losses[-1])(answers[-1])).max() <= 1.001 * GTOL
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="the median of this many times is kept")
    parser.add_argument("--one", nargs=4, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.one:
        kind, workload, who, folder = arguments.one
        jax.config.update("jax_compilation_cache_dir", folder if kind == "cached" else None)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        print(wait(kind, workload, ours=who == jaxcg.__name__))
        return
    print("| case | what | jaxcg, s | peer, s | ratio |\n|---|---|---|---|---|")
    for case, meaning in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            commands = [[sys.executable, __file__, "--one", *case.split(), who, folder] for who in ("jaxcg", "peer")]
            runs = range(arguments.repeats + case.startswith("cached"))  # The first of these fills the cache.
            times = [[float(subprocess.check_output(command)) for command in commands] for _ in runs]
        ours, peer = np.median(times[-arguments.repeats :], axis=0)
        print(f"| {case} | {meaning} | {ours:.2f} | {peer:.2f} | {ours / peer:.2f} |", flush=True)


if __name__ == "__main__":
    main()
