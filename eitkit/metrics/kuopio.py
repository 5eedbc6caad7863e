"""The score of the Kuopio Tomography Challenge 2023."""

import numpy as np
from numpy.typing import ArrayLike


def ktc_score(labels: ArrayLike, truth: ArrayLike) -> float:
    """The score of the Kuopio Tomography Challenge 2023 for 256×256 labels; 1 is perfect.

    It is the mean SSIM of the masks of classes 1 and 2, with a Gaussian window of 80 pixels.
    """
    first, second = np.asarray(labels), np.asarray(truth)
    if first.shape != (256, 256) or second.shape != (256, 256):
        raise ValueError(f"The score is for 256×256 labels, not {first.shape} and {second.shape}.")
    apart = np.arange(256) - np.arange(256)[:, None]
    window = np.exp(-((apart / 80) ** 2) / 2) * (np.abs(apart) <= 160)
    window /= window.sum(axis=1, keepdims=True)
    scores = []
    for label in (1, 2):
        x, y = first == label, second == label
        mx, my, mxy = (window @ mask @ window.T for mask in (x, y, x & y))
        spread = mx - mx**2 + my - my**2  # a mask is its own square
        similarity = (2 * mx * my + 1e-4) * (2 * (mxy - mx * my) + 9e-4)
        scores.append(np.mean(similarity / ((mx**2 + my**2 + 1e-4) * (spread + 9e-4))))
    return float(np.mean(scores))
