"""The bounded recursion, as an accelerator runs it."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._core._step import Step
from jaxcg._engine._box import Box
from jaxcg._engine._point import Point
from jaxcg._engine._steering import Steering, Surroundings
from jaxcg.methods._bounded import BoundedLimitedMemory
from jaxcg.restarts import _Restart

METHOD, N = BoundedLimitedMemory(4), 7


def update(memory, x, g, g_prev, d):
    one, box = jnp.ones(()), Box(jnp.zeros(N), jnp.ones(N))
    step = Step(g, g_prev, d, one, (g + g_prev) @ d / 2, 0 * one, g @ d, g_prev @ d, jnp.int32(1))
    around = Surroundings(Steering(METHOD, _Restart()), None, Point(x, one, g, None), one, False, N, box)
    return METHOD.update(memory, step, around)[:2]


def test_its_loops_have_a_fixed_length_off_the_cpu():
    vectors = [np.ones(N)] * 4
    traced = jax.jit(update).trace(METHOD.init(jnp.ones(N), None), *vectors)

    def limits(platform):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        conditions = [loop.split("} do {")[0] for loop in text.split("stablehlo.while")[1:]]
        return [f"stablehlo.constant dense<{METHOD.memory}>" in condition for condition in conditions]

    assert limits("cuda") == [True, True]
    assert limits("cpu") == [False, False]


def test_empty_and_stale_slots_change_nothing(rng, monkeypatch):
    x, root = np.where(np.arange(N) < 2, 0, 0.5), rng.normal(size=(N, N))
    blank = METHOD.init(jnp.ones(N), None)
    stale = blank._replace(steps=blank.steps + 1, changes=blank.changes + 2)
    steps = [(rng.normal(size=N), rng.normal(size=N)) for _ in range(6)]

    def directions():
        memory, found, run = stale, [], jax.jit(lambda *arguments: update(*arguments))
        for g, d in steps:
            direction, memory = run(memory, x, g + root @ root.T @ d, g, d)
            found.append(direction)
        return np.array(found)

    on_cpu = directions()
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda cpu, default: default())
    np.testing.assert_allclose(directions(), on_cpu, rtol=1e-10)
    assert on_cpu.any(1).all()
