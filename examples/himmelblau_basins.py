"""Minimise Himmelblau's function from 160,000 starts, and colour each start by the minimum it reaches."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import ListedColormap

import jaxcg


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


axis = np.linspace(-6, 6, 400)
grid = np.meshgrid(axis, axis)
result = jaxcg.sweep(himmelblau, np.stack(grid, -1).reshape(-1, 2))
minima = result.minima()
print(minima)

figure, ax = plt.subplots(figsize=(6, 6), layout="constrained")
colours = ListedColormap(["#56b4e9", "#e69f00", "#009e73", "#cc79a7"])
ax.pcolormesh(axis, axis, np.ma.masked_less(minima.label, 0).reshape(grid[0].shape), cmap=colours)
ax.contour(axis, axis, np.log1p(himmelblau(grid)), colors="black", linewidths=0.4)
ax.plot(*minima.x.T, "*", color="white", markeredgecolor="black", markersize=16)
ax.set(title="The minimum reached from each start", xlabel="$x_0$", ylabel="$x_1$", aspect="equal")
figure.savefig("himmelblau_basins.png", dpi=120)
print("Wrote himmelblau_basins.png")
