"""Checks that need several devices. `test_devices.py` runs them in processes of their own."""

import contextlib
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from losses import rosenbrock

import jaxcg
from jaxcg.methods._scaled_cg import ScaledCG

COLLECTIVES = r"all-gather|all-to-all|collective-permute|reduce-scatter"


def spread_lanes(mesh):
    starts = np.random.default_rng(0).normal(size=(7, 3))
    lanes = jaxcg.sweep(rosenbrock, starts, mesh=mesh)
    assert lanes.x.shape == (7, 3)
    assert lanes.success.all()
    assert np.allclose(lanes.best().x, 1)
    return starts, lanes


def in_lockstep(mesh):
    """These lanes share a large matrix, and are more than the slots of all devices."""
    matrix, centres = np.random.default_rng(0).normal(size=(8192, 2)), np.linspace(-1, 1, 75)
    loss = lambda x, c: jnp.sum(jnp.square(matrix @ (x - c)))
    solve = lambda: jaxcg.sweep(loss, np.zeros((1, 2)), centres, args_axes=0, mesh=mesh, method="hs", gtol=1e-6)
    assert "f64[8,8192]" in str(jax.make_jaxpr(solve)()).replace("8192,8]", "8,8192]")
    assert jnp.abs(solve().x - centres[:, None]).max() < 1e-8


def lanes_on_four_devices():
    mesh = jax.make_mesh((2, 2), ("a", "b"))
    in_lockstep(mesh)
    with jax.set_mesh(mesh):
        spread_lanes(mesh)
    second = jax.devices()[1]
    assert jaxcg.sweep(rosenbrock, jax.device_put(np.zeros((4, 3)), second), batch_size=2).x.devices() == {second}
    starts, lanes = spread_lanes(mesh)
    assert lanes.nfev.tolist() == jaxcg.sweep(rosenbrock, starts).nfev.tolist()
    program = (
        jax.jit(lambda starts: jaxcg.sweep(rosenbrock, starts, mesh=mesh, batch_size=8))
        .lower(np.zeros((16, 3)))
        .compile()
    )
    assert not re.search(COLLECTIVES + "|all-reduce", program.as_text())
    assert program(np.zeros((16, 3))).x.addressable_shards[0].data.shape == (4, 3)
    spread = jax.device_put(jax.tree.map(lambda a: np.asarray(a)[:6], lanes), NamedSharding(mesh, P("a")))
    assert jaxcg.covariance(rosenbrock, spread).valid.all() and spread.minima().count.tolist() == [6]


def close_over_sharded_data():
    mesh = jax.make_mesh((4,), ("a",), axis_types=(AxisType.Auto,))
    data = jax.device_put(np.arange(64.0), NamedSharding(mesh, P("a")))
    mean = jax.jit(lambda data: jaxcg.minimize(lambda x: jnp.sum((x - data) ** 2), 0.0).x)
    assert "xla_cpu_small_call" not in mean.lower(data).as_text()
    assert np.isclose(mean(data), 31.5)


def shard_parameters(mesh, method):
    loss = lambda p: jnp.sum(jnp.cosh(p["w"] - 1)) + 5 * jnp.sum((p["b"] - jnp.mean(p["w"])) ** 2)
    shardings = {"w": NamedSharding(mesh, P(None, "a")), "b": NamedSharding(mesh, P("a"))}
    start = jax.device_put({"w": np.linspace(0, 1, 512).reshape(8, 64), "b": np.zeros(64)}, shardings)
    program = jax.jit(lambda p: jaxcg.minimize(loss, p, method=method)).lower(start).compile()
    result, text = program(start), program.as_text()
    assert result.success
    assert jnp.abs(result.x["b"] - 1).max() < 1e-7
    for name, sharding in shardings.items():
        assert result.x[name].sharding.is_equivalent_to(sharding, result.x[name].ndim)
    assert not re.search(COLLECTIVES, text)
    # Only inner products cross devices: scalars, or one for each pair that limited-memory keeps.
    shapes = {shape for line in re.findall(r"= (.*?) all-reduce\(", text) for shape in re.findall(r"\[(.*?)\]", line)}
    assert shapes and shapes <= {"", "11"}, shapes
    assert not re.search(r"f64\[(11,)?(8,)?64\]", text)


def parameters_on_four_devices():
    close_over_sharded_data()
    formula = jaxcg.methods.from_beta(lambda p: p.g @ p.y / (p.d @ p.y))
    for kind, method in (
        (AxisType.Explicit, ScaledCG()),
        (AxisType.Explicit, "cg"),
        (AxisType.Auto, "auto"),
        (AxisType.Auto, formula),
        (AxisType.Explicit, "auto"),
    ):
        mesh = jax.make_mesh((4,), ("a",), axis_types=(kind,))
        needs_context = kind is AxisType.Explicit and jax.__version_info__ >= (0, 11)
        with jax.set_mesh(mesh) if needs_context else contextlib.nullcontext():
            shard_parameters(mesh, method)


def inside_sharded_programs():
    valley = lambda x, c=1.0: jnp.sum(jnp.cosh(x - c))
    mesh = jax.make_mesh((4,), ("a",), axis_types=(AxisType.Auto,))
    centres = jax.device_put(np.arange(8.0), NamedSharding(mesh, P("a")))
    assert np.allclose(jax.jit(lambda y: y + jaxcg.minimize(valley, np.zeros(8)).x)(centres), centres + 1)

    each = lambda solve, out: jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=P("a"), out_specs=out))
    own = each(lambda c: jaxcg.minimize(valley, np.zeros(2), c, bounds=jaxcg.Bounds(upper=5.5)).x, P("a"))
    assert np.allclose(own(centres), np.minimum(centres, 5.5))
    assert np.allclose(jax.grad(lambda c: own(c).sum())(centres), centres < 5.5)
    shared = each(lambda c: jaxcg.minimize(lambda x: jax.lax.psum(jnp.sum((x - c) ** 2), "a"), 0.0).x, P())
    assert np.isclose(shared(centres), 3.5)

    # A plain call keeps sharded parameters where they are, from one transition to the next.
    result = jaxcg.minimize(valley, 0 * centres, centres, bounds=jaxcg.Bounds(upper=5.5))
    assert np.allclose(result.x, np.minimum(centres, 5.5))
    assert result.x.sharding.is_equivalent_to(centres.sharding, 1)
    lanes = jaxcg.sweep(valley, np.zeros((5, 2)), mesh=mesh, bounds=jaxcg.Bounds(upper=np.arange(5)[:, None] / 2))
    assert np.allclose(lanes.x[:, 0], [0, 0.5, 1, 1, 1])

    one = jax.make_mesh((1,), ("a",), axis_types=(AxisType.Explicit,), devices=jax.devices()[:1])
    assert np.allclose(jaxcg.minimize(valley, jax.device_put(np.zeros(4), NamedSharding(one, P("a")))).x, 1)


def one_of_two_processes(port, rank):
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    mesh = jax.make_mesh((jax.device_count(),), ("a",), axis_types=(AxisType.Auto,))
    assert jax.process_count() == 2
    spread_lanes(mesh)
    in_lockstep(mesh)
    shard_parameters(mesh, "cg")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
    globals()[sys.argv[2]](*sys.argv[3:])
