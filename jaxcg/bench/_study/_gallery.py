"""The pictures of a study's restorations. They are stored, so that a grown study can redraw its figures."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcg.bench._study import _sources, _store
from jaxcg.problems._restoration import Restoration, psnr


def described(problem: Restoration, ftol: float | None) -> dict[str, Any]:
    """What the report says of a restoration."""
    noisy = round(psnr(problem.noisy, problem.original), 6)
    return {
        "picture": problem.picture,
        "level": problem.level,
        "shape": list(problem.noisy.shape),
        "noisy_psnr": noisy,
        "ftol": ftol,
    }


def parted(table: pd.DataFrame, stored: dict[str, Any]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The runs on test functions, and the restorations."""
    restores = table["problem"].isin(list(stored.get("pictures", {})))
    return table[~restores], table[restores]


def compared(table: pd.DataFrame, stored: dict[str, Any]) -> pd.DataFrame:
    """The runs that profiles and totals cover. Restorations would swamp the times, so they count only if alone."""
    functions, _ = parted(table, stored)
    return functions if len(functions) else table


def path(folder: Path, problem: str, stage: str, method: str = "") -> Path:
    """`stage` is original, noisy or restored. The digest tells apart labels that a file's name cannot spell."""
    words = "-".join(re.findall("[a-z0-9]+", f"{problem[:40]} {stage} {method[:40]}".lower()))
    return folder / "pictures" / f"{words}-{_sources.digest(repr((problem, method)).encode())[:8]}.png"


def save(folder: Path, label: str, problem: Restoration, method: str, x: np.ndarray) -> None:
    from PIL import Image

    pictures = {
        path(folder, label, "original"): problem.original,
        path(folder, label, "noisy"): problem.noisy,
        path(folder, label, "restored", method): problem.restored(x),
    }
    for file, levels in pictures.items():
        data = io.BytesIO()
        Image.fromarray(np.round(np.nan_to_num(levels)).astype(np.uint8)).save(data, "PNG")
        file.parent.mkdir(exist_ok=True)
        _store.write(file, data.getvalue())
