"""Fit a decay curve to each pixel of a simulated fluorescence image, and draw the lifetimes and their errors."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxcg

SIDE = 96
time = np.linspace(0, 20, 40)  # In nanoseconds.

# Two cells, with lifetimes of 3.2 and 1.0 ns, lie in a medium of 2 ns. The light fades towards the corners.
row, column = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
cells = np.hypot(row + 0.25, column + 0.3) < 0.45, np.hypot(row - 0.4, (column - 0.4) / 1.5) < 0.25
lifetime, brightness = np.select(cells, (3.2, 1.0), 2.0), 400 * np.exp(-(row**2 + column**2))
photons = np.random.default_rng(0).poisson(brightness[..., None] * np.exp(-time / lifetime[..., None]) + 5)
curves = photons.reshape(SIDE**2, len(time)).astype(float)


def loss(p, counts):
    """The negative log-likelihood of Poisson counts, less a constant."""
    expected = p["brightness"] * jnp.exp(-time / p["lifetime"]) + p["background"]
    return jnp.sum(expected - counts - counts * jnp.log(expected / jnp.maximum(counts, 1)))


starts = {"brightness": curves[:, 0], "lifetime": np.full(SIDE**2, 2.0), "background": np.ones(SIDE**2)}
result = jaxcg.sweep(loss, starts, (curves,), args_axes=0, bounds=jaxcg.Bounds(lower=0.01))
errors = jaxcg.covariance(loss, result, (curves,), args_axes=0)
print(result.message)

fitted, error = (np.reshape(tree["lifetime"], (SIDE, SIDE)) for tree in (result.x, errors.std))
print(f"{np.mean(np.abs(fitted - lifetime) < error):.0%} of the pixels lie within one error of the truth; 68% should.")

figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
panels = {"photons counted": photons.sum(-1), "fitted lifetime, ns": fitted, "its standard error, ns": error}
for ax, (title, image), colours in zip(axes, panels.items(), ("gray", "viridis", "magma"), strict=True):
    figure.colorbar(ax.imshow(image, cmap=colours))
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("lifetime_image.png", dpi=120)
print("Wrote lifetime_image.png")
