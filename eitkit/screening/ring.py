"""A unit disk with evenly spaced point electrodes, in closed form. It needs no mesh."""

from functools import lru_cache

import numpy as np

from eitkit.common.arrays import Array

_RADII = (0.2, 0.4, 0.55, 0.7, 0.8, 0.88)  # of the circles on which the conductivity may change


@lru_cache(16)
def transfer(n_electrodes: int) -> Array:
    """Return the matrix from currents to potentials, times π σ. Its diagonal means nothing."""
    steps = np.subtract.outer(np.arange(n_electrodes), np.arange(n_electrodes))
    return -np.log(np.abs(np.sin(np.pi * steps / n_electrodes)) + np.eye(n_electrodes))


def sensitivities(n_electrodes: int, rows: Array) -> Array:
    """Return the derivatives of those readings by the log conductivity of patches of the disk.

    Args:
        rows: (n_readings, 4) the electrodes A, B, M and N.
    """
    count = 2 * n_electrodes
    places = np.outer(_RADII, np.exp(2j * np.pi * np.arange(count) / count))
    areas = np.outer(_RADII * np.gradient(_RADII), np.full(count, 2 * np.pi / count))
    # The potential of a source at e is −log|z − e|, so its gradient is the conjugate of 1/(e − z).
    electrodes = np.exp(2j * np.pi * np.arange(n_electrodes) / n_electrodes)
    fields = 1 / (electrodes[:, None] - places.ravel())
    a, b, m, n = rows.T
    return -((fields[a] - fields[b]) * (fields[m] - fields[n]).conj()).real * areas.ravel() / np.pi
