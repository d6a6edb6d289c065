"""How jaxcg's time and memory grow with the variables and the lanes, and what an un-jitted call adds."""

import resource
import sys
import time

import jax
import numpy as np
import sweep_workloads
import workloads
from speed import median_time

import jaxcg


def call_overhead() -> None:
    loss, x0 = workloads.small()
    solve = lambda x: jaxcg.minimize(loss, x, gtol=1e-6)
    jitted = jax.jit(solve)
    jax.block_until_ready((jitted(x0), solve(x0)))  # Compile both.
    inside, outside = median_time(lambda: jitted(x0))[0], median_time(lambda: solve(x0))[0]
    print(f"small: {1e3 * inside:.3f} ms jitted; an un-jitted call adds {1e3 * (outside - inside):.3f} ms")


def many_lanes(lanes: int) -> None:
    rng = np.random.default_rng(0)
    loss, starts = sweep_workloads.basins(rng)[0], rng.uniform(-5, 5, (lanes, 2))
    jaxcg.sweep(loss, starts[:1], gtol=1e-6)  # Compile.
    peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    before, begun = peak(), time.perf_counter()
    result = jaxcg.sweep(loss, starts, gtol=1e-6)
    seconds, size = time.perf_counter() - begun, sum(leaf.nbytes for leaf in jax.tree.leaves(result)) / 2**20
    print(f"sweep: {np.sum(np.asarray(result.success)):,} of {lanes:,} lanes solved in {seconds:.2f} s; ", end="")
    print(f"the peak memory rose by {peak() - before:.0f} MiB, and the result takes {size:.0f}")


def many_variables(n: int) -> None:
    loss, x0 = workloads.million(n)
    program = jax.jit(lambda x: jaxcg.minimize(loss, x, method="cg", gtol=1e-6)).lower(x0).compile()
    seconds, result = median_time(lambda: program(x0))
    memory = program.memory_analysis()
    vectors = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / x0.nbytes
    print(
        f"cg, n = {n:.0e}: {1e9 * seconds / int(result.nit) / n:.2f} ns a variable an iteration; {vectors:.2f} vectors"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    call_overhead()
    many_lanes(10**5)
    many_lanes(10**6)
    for exponent in (5, 6, 7):
        many_variables(10**exponent)
