"""The memory that a process holds after solving many losses that differ in their operations. It needs Linux."""

import argparse
import itertools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg

WIGGLES = (jnp.sin, jnp.cos, jnp.tanh, jnp.arctan, jnp.arcsinh, jnp.negative, jnp.square)


def mebibytes(field: str) -> float:
    match = re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    assert match
    return int(match[1]) / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=300)
    count = parser.parse_args().count
    jax.config.update("jax_enable_x64", True)
    chains = itertools.islice(itertools.product(WIGGLES, repeat=4), count)
    for i, (a, b, c, d) in enumerate(chains, 1):
        loss = lambda x, a=a, b=b, c=c, d=d: jnp.sum((x - 1) ** 2 + a(b(c(d(x)))) / 100)
        assert jaxcg.minimize(loss, np.zeros(10), gtol=1e-6).success
        if i in (1, count) or i % 50 == 0:
            print(f"after {i} losses: {mebibytes('VmRSS'):.0f} MiB, at most {mebibytes('VmHWM'):.0f}", flush=True)
    jaxcg.clear_caches()
    print(f"after clear_caches: {mebibytes('VmRSS'):.0f} MiB")


if __name__ == "__main__":
    main()
