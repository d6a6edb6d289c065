import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from losses import rosenbrock
from quick_compiler import usual_environment

import jaxcg

COMMAND = [sys.executable, str(Path(__file__).with_name("on_devices.py"))]
FULL_PRECISION = "precision = [HIGHEST, HIGHEST]"


@pytest.mark.parametrize("check", ["lanes_on_four_devices", "parameters_on_four_devices", "inside_sharded_programs"])
def test_four_virtual_devices(check):
    subprocess.run([*COMMAND, "4", check], check=True, env=usual_environment(), timeout=300)


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    processes = [
        subprocess.Popen([*COMMAND, "1", "one_of_two_processes", port, rank], env=usual_environment()) for rank in "01"
    ]
    try:
        assert [process.wait(timeout=300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize("n", [10, 1000, 10**6])
def test_the_default_lowers_for_accelerators_without_callbacks_or_reduced_precision(n):
    solve = jax.jit(lambda x: jaxcg.minimize(rosenbrock, x).x)
    module = jax.export.export(solve, platforms=["cuda", "tpu"])(jax.ShapeDtypeStruct((n,), jnp.float32)).mlir_module()
    assert "stablehlo.while" in module
    assert "custom_call" not in module
    assert all(FULL_PRECISION in product for product in re.findall("stablehlo.dot_general.*", module))


def test_a_formulas_products_keep_full_precision():
    mine = jaxcg.methods.from_beta(lambda p: p.g @ p.y / jnp.dot(p.d, p.y))
    text = jax.jit(lambda x: jaxcg.minimize(rosenbrock, x, method=mine).x).lower(jnp.zeros(10, "f4")).as_text()
    products = re.findall("dot_general.*", text)
    assert products
    assert all(FULL_PRECISION in product for product in products)
