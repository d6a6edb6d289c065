"""Fit a peak to a measured spectrum, print each parameter as value ± error, and plot the fit with its uncertainty.

The data are K. Eckerle's measurements of the transmittance of a circular interference filter, published as Eckerle4
in the Statistical Reference Datasets of the US National Institute of Standards and Technology (public domain).
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxcg

jax.config.update("jax_enable_x64", True)

wavelength = np.r_[400:435:5, 435:465:1.5, 465:501:5]
transmittance = 1e-7 * np.array([
    1575, 1699, 2350, 3102, 4917, 8710, 17418, 46400, 65895, 97302, 149002, 237310, 401683, 712559, 1264458, 2073413,
    2902366, 3445623, 3698049, 3668534, 3106727, 2078154, 1164354, 616764, 337200, 194023, 117831, 74357, 22732, 8800,
    4579, 2345, 1586, 1143, 710,
])  # fmt: skip


def peak(p, wavelength):
    return p["strength"] / p["width"] * jnp.exp(-(((wavelength - p["centre"]) / p["width"]) ** 2) / 2)


def loss(p):
    return jnp.sum((peak(p, wavelength) - transmittance) ** 2)


result = jaxcg.minimize(loss, {"strength": 1.5, "width": 5.0, "centre": 450.0})
# The noise of the measurements is not known, so it is estimated from the residuals.
errors = jaxcg.covariance(loss, result, observations=len(wavelength))
print(errors)
print("NIST certifies centre 451.541 ± 0.047, strength 1.554 ± 0.015 and width 4.089 ± 0.047.")

# The variance of the curve at each wavelength is J C Jᵀ, with J its derivatives in the order of errors.names.
fine = np.linspace(425, 480, 400)
vector, unravel = ravel_pytree(result.x)
slopes = jax.jacfwd(lambda vector: peak(unravel(vector), fine))(vector)
band = 2 * np.sqrt(np.sum(slopes @ errors.matrix * slopes, axis=1))

figure, (top, bottom) = plt.subplots(2, sharex=True, height_ratios=(2, 1), figsize=(6.5, 5.5), layout="constrained")
top.plot(wavelength, transmittance, "o", color="black", markersize=4, label="measured")
top.plot(fine, peak(result.x, fine), label="fitted")
top.set(title="A Gaussian peak fitted to NIST's Eckerle4", ylabel="transmittance", xlim=(fine[0], fine[-1]))
top.text(0.02, 0.96, str(errors), transform=top.transAxes, va="top", family="monospace", size=8)
top.legend()
bottom.fill_between(fine, -band, band, alpha=0.3, label="two errors of the curve")
bottom.plot(wavelength, transmittance - peak(result.x, wavelength), "o", color="black", markersize=4)
bottom.set(xlabel="wavelength", ylabel="residual")
bottom.legend(loc="lower right", fontsize=8)
figure.savefig("fit_with_errors.png", dpi=120)
print("Wrote fit_with_errors.png")
