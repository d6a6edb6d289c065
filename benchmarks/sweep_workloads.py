"""Six sweeps of the kinds that people run. Each returns the loss, a start for each lane, and an argument for each."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import workloads

Sweep = tuple[Callable[..., jax.Array], Any, tuple[Any, ...]]


def starts(rng: np.random.Generator) -> Sweep:
    """Rosenbrock's function of 10 variables, from 2,048 starts."""
    return workloads.small()[0], rng.uniform(-2, 2, (2048, 10)), ()


def basins(rng: np.random.Generator) -> Sweep:
    """Himmelblau's function, from 65,536 starts."""

    def loss(point: jax.Array) -> jax.Array:
        u, v = point[0], point[1]
        return (u**2 + v - 11) ** 2 + (u + v**2 - 7) ** 2

    return loss, rng.uniform(-5, 5, (2**16, 2)), ()


def peaks(rng: np.random.Generator) -> Sweep:
    """A Gaussian on a background, fitted to the 64 samples of each of 8,192 pixels."""
    pixels, grid = 8192, np.linspace(-4, 4, 64)

    def curve(p: Any) -> jax.Array:
        height, centre, width, background = (p[i] for i in range(4))
        return background + height * jnp.exp(-0.5 * ((grid - centre) / width) ** 2)

    truth = rng.uniform([2, -1, 0.6, 0], [5, 1, 1.4, 1], (pixels, 4))
    samples = jax.vmap(curve)(truth) + 0.1 * rng.normal(size=(pixels, grid.size))
    return lambda p, seen: jnp.mean((curve(p) - seen) ** 2), np.full((pixels, 4), [3, 0, 1, 0.5]), (samples,)


def clusters(rng: np.random.Generator) -> Sweep:
    """Thirteen atoms with a Morse potential, from 256 starts."""
    first, second = np.triu_indices(13, 1)

    def energy(x: jax.Array) -> jax.Array:
        positions = x.reshape(-1, 3)
        distances = jnp.sqrt(jnp.sum((positions[first] - positions[second]) ** 2, axis=1))
        attraction = jnp.exp(4 * (1 - distances))
        return jnp.sum(attraction * (attraction - 2))

    return energy, rng.uniform(-1.2, 1.2, (256, 39)), ()


def penalties(rng: np.random.Generator) -> Sweep:
    """A logistic regression on 1,000 by 60 features, with 128 ridge penalties."""
    rows, columns = 1000, 60
    features = rng.normal(size=(rows, columns)) @ (np.eye(columns) + rng.normal(size=(columns, columns)) / 8)
    labels = np.sign(features @ rng.normal(size=columns) + 2 * rng.normal(size=rows))

    def loss(w: jax.Array, ridge: jax.Array) -> jax.Array:
        return jnp.mean(jax.nn.softplus(-labels * (features @ w))) + ridge * w @ w

    return loss, np.zeros((128, columns)), (np.logspace(-6, 1, 128),)


def factors(rng: np.random.Generator) -> Sweep:
    """A noisy tensor of 10 by 10 by 10 as a sum of three products, from 128 starts. A few of them crawl."""
    compose = lambda parts: jnp.einsum("ir,jr,kr->ijk", *parts)
    tensor = compose(rng.normal(size=(3, 10, 3))) + 0.05 * rng.normal(size=(10, 10, 10))

    def loss(x: jax.Array) -> jax.Array:
        return jnp.mean((compose(x.reshape(3, 10, 3)) - tensor) ** 2) + 1e-5 * x @ x

    return loss, 0.5 * rng.normal(size=(128, 90)), ()


BY_NAME = {f.__name__: f for f in (starts, basins, peaks, clusters, penalties, factors)}
