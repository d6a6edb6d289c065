"""Checks of how a process begins and ends, and of what it has. `test_interpreter.py` runs each in one of its own."""

import gc
import os
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
from compilations import compilations

QUICK = {"method": "steepest", "line_search": "armijo", "gtol": 1e-3}


def bowl(x, centre=1.0):
    return jnp.sum((x - centre) ** 2) / 2


def beside_one_accelerator():
    """The default backend has one device, and the host's CPU is a second backend."""
    from jax._src.xla_bridge import make_cpu_client
    from jax.extend.backend import register_backend_factory

    register_backend_factory("accelerator", make_cpu_client, priority=500)
    import scipy.optimize

    import jaxcg

    (accelerator,), host = jax.devices(), jax.devices("cpu")[0]
    assert accelerator != host
    x0, centre = np.zeros(3, np.float32), np.ones(3, np.float32)

    def check(result, device, committed):
        assert np.allclose(result.x, 1, atol=1e-2)
        assert (result.x.devices(), result.fun.devices(), result.x.committed) == ({device}, {device}, committed)

    for _ in range(2):
        with compilations() as compiled:
            check(jaxcg.minimize(bowl, jax.device_put(x0, host), centre, **QUICK), host, True)
            check(jaxcg.minimize(bowl, x0, centre, **QUICK), accelerator, False)
            check(jaxcg.minimize(bowl, x0, jax.device_put(centre, host), **QUICK), host, True)
            with jax.default_device(host):
                check(jaxcg.minimize(bowl, x0, centre, **QUICK), host, False)
            check(
                jaxcg.sweep(bowl, jax.device_put(np.zeros((4, 3), np.float32), host), batch_size=2, **QUICK), host, True
            )
    assert compiled == []

    # The adapter's engine stays on the host, and the user's function is left on the default device.
    executables, seen = len(accelerator.client.live_executables()), []

    def with_gradient(x):
        seen.append(jax.config.jax_default_device)
        return x @ x, 2 * x

    assert scipy.optimize.minimize(with_gradient, np.ones(2), jac=True, method=jaxcg.scipy.cg).success
    assert (len(accelerator.client.live_executables()), set(seen)) <= (executables, {None})

    executables = len(host.client.live_executables())
    jaxcg.clear_caches()
    gc.collect()
    assert len(host.client.live_executables()) < executables / 2


def from_the_first_trace_to_after_the_main_thread():
    sys.modules["jax.experimental.xla_metadata"] = None

    @jax.jit
    def solve(x):
        import jaxcg

        return jaxcg.minimize(bowl, x, **QUICK).x

    assert np.allclose(solve(jnp.zeros(2)), 1, atol=1e-2)
    import jaxcg

    def afterwards():
        threading.main_thread().join()
        results = (
            jaxcg.minimize(bowl, np.zeros(2), time_limit=60, **QUICK),
            jaxcg.sweep(bowl, np.zeros((3, 2)), **QUICK),
        )
        os._exit(0 if all(result.success.all() for result in results) else 1)

    threading.Thread(target=afterwards).start()
    sys.exit(2)  # Unless that thread ends the process first.


if __name__ == "__main__":
    globals()[sys.argv[1]]()
