"""1D deconvolution."""

import numpy as np

from eitkit.common.arrays import Array


def gaussian_blur(n: int, width: float) -> Array:
    """Return the (n, n) matrix that blurs n samples on [0, 1], for `inverse.LinearModel`.

    The kernel is a Gaussian of unit integral and standard deviation `width`, by the midpoint rule.
    """
    if n < 2 or not width > 0:
        raise ValueError(f"Give at least two samples and a positive width, not {n} and {width}.")
    apart = (np.arange(n) - np.arange(n)[:, None]) / n
    return np.exp(-((apart / width) ** 2) / 2) / (n * width * np.sqrt(2 * np.pi))
