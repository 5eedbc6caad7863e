"""The score of the Kuopio Tomography Challenge 2023."""

import numpy as np
from numpy.typing import ArrayLike

from eitkit.common.arrays import Array


def ktc_score(labels: ArrayLike, truth: ArrayLike) -> float:
    """Return the score of the Kuopio Tomography Challenge 2023 for 256×256 labels; 1 is best.

    It is the mean SSIM of the masks of classes 1 and 2, with a Gaussian window of 80 pixels.
    """
    first, second = np.asarray(labels), np.asarray(truth)
    if first.shape != (256, 256) or second.shape != (256, 256):
        raise ValueError(f"The score is for 256×256 labels, not {first.shape} and {second.shape}.")
    return float(np.mean([similarity(1.0 * (first == k), 1.0 * (second == k)) for k in (1, 2)]))


def similarity(x: Array, y: Array) -> Array:
    """Return the challenge's SSIM of (..., n, n) masks, with its window scaled to n pixels."""
    n = x.shape[-1]
    apart = (np.arange(n) - np.arange(n)[:, None]) * 256 / n
    window = np.exp(-((apart / 80) ** 2) / 2) * (np.abs(apart) <= 160)
    window /= window.sum(axis=1, keepdims=True)
    mx, my, mxy = (window @ mask @ window.T for mask in (x, y, x * y))
    spread = mx - mx**2 + my - my**2  # a mask is its own square
    agreement = (2 * mx * my + 1e-4) * (2 * (mxy - mx * my) + 9e-4)
    return np.mean(agreement / ((mx**2 + my**2 + 1e-4) * (spread + 9e-4)), axis=(-2, -1))
