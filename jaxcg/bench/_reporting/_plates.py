"""Figures of the original, noisy and restored pictures."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

from jaxcg.bench._reporting import _figures
from jaxcg.bench._study import _gallery

_MOST_COLUMNS, _MOST_ROWS, _MOST_PIXELS = 5, 5, 640
_WIDTH, _TITLE = 6.4, 0.4  # Inches.

Panel = tuple[Path, str, str]  # A picture, and the two lines above it.


def _panels(folder: Path, label: str, picture: dict[str, Any], runs: pd.DataFrame) -> Iterator[Panel]:
    yield _gallery.path(folder, label, "original"), picture["picture"], "original"
    yield _gallery.path(folder, label, "noisy"), f"{100 * picture['level']:g}% noise", f"{picture['noisy_psnr']:.2f} dB"
    for run in runs.itertuples():
        outcome = "error" if run.status == "error" else f"{run.psnr:.2f} dB" + ", failed" * (not run.success)
        yield _gallery.path(folder, label, "restored", str(run.method)), str(run.method), outcome


def _plate(rows: list[list[Panel]], columns: int, aspect: float) -> Figure:
    figure = _figures.blank(_WIDTH, len(rows) * (_WIDTH / columns * min(aspect, 1.5) + _TITLE))
    for i, row in enumerate(rows):
        for j, (file, name, outcome) in enumerate(row):
            ax = figure.add_subplot(len(rows), columns, i * columns + j + 1)
            ax.set_axis_off()
            _figures.show(ax.set_title("", fontsize=8, pad=3), f"{_figures.shortened(name, 110 // columns)}\n{outcome}")
            try:
                with Image.open(file, formats=["PNG"]) as image:
                    # Averaging would clean the noisy picture.
                    image.thumbnail((_MOST_PIXELS, _MOST_PIXELS), Image.Resampling.NEAREST, None)
                    ax.imshow(image.copy(), cmap="gray", vmin=0, vmax=255, interpolation="none")
            except OSError:
                ax.text(0.5, 0.5, "no picture", ha="center", fontsize=8)
    return figure


def plates(folder: Path, table: pd.DataFrame, pictures: dict[str, Any]) -> Iterator[tuple[Figure, list[str]]]:
    """Figures that each fit a page, with the problems on them."""
    runs = dict(list(table[table["start"] == 0].groupby("problem", sort=False)))
    count = 2 + table["method"].nunique()
    height = -(-count // _MOST_COLUMNS)
    columns = -(-count // height)
    labels, step = list(runs), max(1, min(_MOST_ROWS, columns) // height)
    for chosen in (labels[i : i + step] for i in range(0, len(labels), step)):
        panels = [list(_panels(folder, label, pictures[label], runs[label])) for label in chosen]
        rows = [own[i : i + columns] for own in panels for i in range(0, len(own), columns)]
        yield _plate(rows, columns, max(pictures[k]["shape"][0] / pictures[k]["shape"][1] for k in chosen)), chosen
