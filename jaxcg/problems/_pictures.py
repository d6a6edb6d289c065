"""From a file or an array to grey levels from 0 to 255."""

import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

SAMPLE = "sample"
_MOST_PIXELS, _LEAST_SIDE = 2048 * 2048, 3
# Pillow knows more, some of which it hands to other programs.
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "PPM", "WEBP")
_LUMA = np.array([0.299, 0.587, 0.114])  # ITU-R BT.601


class Picture(NamedTuple):
    name: str
    grey: np.ndarray
    changes: tuple[str, ...] = ()  # What was lost on the way to grey.


def _sample() -> np.ndarray:
    """A ramp with edges, curves, stripes and rings, 256 pixels a side."""
    y, x = np.mgrid[0:256, 0:256] / 256
    ball, rings = np.hypot(x - 0.3, y - 0.3), np.hypot(x - 0.72, y - 0.72)
    regions = [
        (ball < 0.2, 230 - 480 * np.hypot(x - 0.24, y - 0.24)),
        (rings < 0.22, 128 + 80 * np.cos(600 * rings**2)),
        ((abs(x - 0.27) < 0.18) & (abs(y - 0.75) < 0.15), 128 + 70 * np.sin(70 * x + 25 * y)),
        (abs(x - 0.75) + abs(y - 0.25) < 0.18, 30 + 0 * x),
    ]
    return np.round(np.select([where for where, _ in regions], [level for _, level in regions], 61 + 90 * x + 50 * y))


def _check_size(height: int, width: int) -> None:
    if height * width > _MOST_PIXELS:
        raise ValueError(f"it is too large, at {width} by {height} pixels; shrink it to 2048 by 2048 or less")
    if min(height, width) < _LEAST_SIDE:
        raise ValueError(f"it is too small, at {width} by {height} pixels; each side needs {_LEAST_SIDE}")


def _pixels(image: Any) -> np.ndarray:
    """Of a Pillow image, the right way up."""
    from PIL import ImageOps

    image = ImageOps.exif_transpose(image)
    if image.mode.startswith("I"):
        levels = np.asarray(image)
        # A 16-bit PGM opens as 32-bit integers.
        return levels.astype(np.uint16) if image.mode != "I" or 255 < levels.max() < 2**16 else levels
    return np.asarray(image if image.mode in ("L", "F") else image.convert("RGBA"))


def _opened(path: Path) -> tuple[np.ndarray, int]:
    """The file's first frame, and how many it has."""
    try:
        from PIL import Image
    except ImportError:
        raise ImportError("reading a picture's file needs Pillow, which jaxcg's bench extra has") from None
    if not path.is_file():
        raise ValueError(f"there is no such file; the built-in picture is called {SAMPLE}")
    unreadable = f"it is damaged, or is not in one of the formats {', '.join(_FORMATS)}"
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            image = Image.open(file, formats=_FORMATS)
        except Image.DecompressionBombError:
            raise ValueError("it is too large; shrink it to 2048 by 2048 pixels or less") from None
        except Exception as error:  # Pillow lets its decoders' many errors through.
            raise ValueError(unreadable) from error
        _check_size(image.height, image.width)  # Before it is unpacked.
        try:
            return _pixels(image), getattr(image, "n_frames", 1)
        except Exception as error:
            raise ValueError(unreadable) from error


def _grey(pixels: np.ndarray) -> tuple[np.ndarray, list[str]]:
    if pixels.dtype.kind not in "biuf" or not (pixels.ndim == 2 or (pixels.ndim == 3 and pixels.shape[2] in (1, 3, 4))):
        raise ValueError(
            "it must be real numbers in rows and columns, with 3 or 4 channels for colour, "
            f"not {pixels.dtype} of shape {pixels.shape}"
        )
    _check_size(*pixels.shape[:2])
    levels = np.atleast_3d(pixels).astype(np.float64)
    if pixels.dtype.kind in "bf" and levels.max() <= 1:
        levels *= 255
    elif pixels.dtype == np.uint16 and levels.max() > 255:
        levels /= 257
    if not ((levels >= 0) & (levels <= 255)).all():
        raise ValueError("its levels must lie between 0 and 255, or be floats between 0 and 1")
    grey, changes = levels[..., 0], []
    if (levels[..., :3] != levels[..., :1]).any():
        grey, changes = np.round(levels[..., :3] @ _LUMA), ["is in colour, and was turned to grey"]
    if (levels[..., 3:] < 255).any():
        grey = np.round(255 - (255 - grey) * levels[..., 3] / 255)
        changes.append("has transparent parts, and was laid on white")
    return grey, changes


def load(picture: Any) -> Picture:
    if isinstance(picture, str) and picture.strip().lower() == SAMPLE:
        return Picture(SAMPLE, _sample())
    path = Path(picture).expanduser() if isinstance(picture, str | os.PathLike) else None
    try:
        if path:
            pixels, frames = _opened(path)
        else:
            pixels, frames = _pixels(picture) if hasattr(picture, "getexif") else np.asarray(picture), 1
        grey, changes = _grey(pixels)
    except ValueError as error:
        raise ValueError(f"{f'picture {path}' if path else 'picture'}: {error}") from None
    changes += [f"has {frames} frames, and only the first was used"] * (frames > 1)
    subject = f"The picture {path.name}" if path else "The picture"
    return Picture(path.stem if path else "picture", grey, tuple(f"{subject} {change}." for change in changes))
