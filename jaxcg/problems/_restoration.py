"""Restoring a picture with salt-and-pepper noise, in the two phases of Cai, Chan and Di Fiore (2007)."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcg._core import _checks
from jaxcg.problems import _pictures
from jaxcg.problems._problem import Problem

_ALPHA, _WHITE = 100.0, 255.0
_WIDEST, _WIDEST_WHOLE = 39, 5  # Windows of the median filter; few pixels need one wider than the second.


def psnr(picture: np.ndarray, original: np.ndarray) -> float:
    error = float(np.mean((picture - original) ** 2))
    return 10 * math.log10(_WHITE**2 / error) if error else math.inf


@dataclass(frozen=True, eq=False, kw_only=True)
class Restoration(Problem):
    """A problem whose variables are the `damaged` pixels of `noisy`, row by row."""

    picture: str
    level: float
    original: np.ndarray = field(repr=False)
    noisy: np.ndarray = field(repr=False)
    damaged: np.ndarray = field(repr=False)
    _changes: tuple[str, ...] = field(repr=False)

    def restored(self, x: ArrayLike) -> np.ndarray:
        """The picture with `x` in place of its damaged pixels."""
        picture = self.noisy.copy()
        picture[self.damaged] = np.clip(np.asarray(x), 0, _WHITE)
        return picture

    def psnr(self, x: ArrayLike) -> float:
        """The peak signal-to-noise ratio of that picture, in decibels."""
        return psnr(self.restored(x), self.original)


def _medians(picture: np.ndarray, width: int, where: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    if width <= _WIDEST_WHOLE:
        return ndimage.median_filter(picture, width, mode="mirror")[where]
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(picture, width // 2, "reflect"), (width, width))
    batches = np.array_split(np.argwhere(where), 1 + where.sum() * width**2 // 10**7)
    return np.concatenate([np.median(windows[*batch.T], axis=(1, 2)) for batch in batches])


def _adaptive_median(noisy: np.ndarray) -> np.ndarray:
    """Give each black or white pixel the median of the smallest window whose median is neither."""
    from scipy import ndimage

    filtered, pending = noisy.copy(), (noisy == 0) | (noisy == _WHITE)
    for width in range(3, _WIDEST + 1, 2):
        # Counting costs the same for any window, so a large black region is never sorted.
        black, white = (ndimage.uniform_filter(1.0 * (noisy == end), width, mode="mirror") > 0.5 for end in (0, _WHITE))
        if (ready := pending & ~black & ~white).any():
            filtered[ready] = _medians(noisy, width, ready)
        pending &= ~ready
        if not pending.any():
            break
    filtered[pending] = _WHITE * white[pending]
    return filtered


def _objective(noisy: np.ndarray, damaged: np.ndarray) -> Callable[[ArrayLike], Array]:
    places = np.flatnonzero(damaged).astype(np.int32)
    down, across = damaged[1:] | damaged[:-1], damaged[:, 1:] | damaged[:, :-1]

    def fun(x: ArrayLike) -> Array:
        x = jnp.asarray(x)
        u = jnp.asarray(noisy.ravel(), x.dtype).at[places].set(x, indices_are_sorted=True, unique_indices=True)
        u = u.reshape(noisy.shape)
        # Two damaged neighbours each count half of their pair, so every pair with a damaged pixel counts once.
        pairs = lambda difference, counted: jnp.sum(jnp.where(counted, jnp.sqrt(difference**2 + _ALPHA), 0))
        return pairs(u[1:] - u[:-1], down) + pairs(u[:, 1:] - u[:, :-1], across)

    return fun


def salt_and_pepper(picture: Any, level: float, seed: int = 0) -> Restoration:
    """Add salt-and-pepper noise to a picture, and return the problem of restoring it.

    An adaptive median filter finds the damaged pixels, which are the variables, and gives their start. The objective
    sums √(t² + 100) over the differences t between each of them and its four neighbours, each pair once. Besides a
    `Problem`'s fields the result has the arrays `original`, `noisy` and `damaged`, and `restored(x)` and `psnr(x)`.

    Args:
        picture: A file, `"sample"`, a Pillow image, or an array of levels from 0 to 255 or of floats from 0 to 1.
            Colour is turned to grey, with a warning.
        level: The chance that a pixel is turned black or white, such as 0.7.
        seed: The seed of the noise.

    Raises:
        ValueError: The picture is unreadable or has more pixels than 2048 by 2048, or none of them was damaged.
    """
    level, seed = _checks.real("level", level, 0, 1), _checks.count("seed", seed, 0)
    name, original, changes = _pictures.load(picture)
    for change in changes:
        warnings.warn(change, stacklevel=2)
    draw = np.random.default_rng(seed).random(original.shape)
    noisy = np.where(draw < level, _WHITE * (draw < level / 2), original)
    filtered = _adaptive_median(noisy)
    damaged = filtered != noisy
    if not damaged.any():
        raise ValueError(f"a level of {level:g} damaged no pixel of {name}; raise it, or take a larger picture")
    return Restoration(
        name=f"{name} {100 * level:.10g}%",
        n=int(damaged.sum()),
        fun=_objective(noisy, damaged),
        x0=filtered[damaged],
        minimum=None,
        minimiser=None,
        scalable=False,
        confirmed=False,
        source="Cai, Chan and Di Fiore 2007; not checked against the paper's own pages",
        picture=name,
        level=level,
        original=original,
        noisy=noisy,
        damaged=damaged,
        _changes=changes,
    )
