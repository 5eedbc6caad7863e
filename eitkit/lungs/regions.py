"""Measures of how ventilation is spread over a chest, from its tidal image.

The definitions are those of Frerichs et al., "Chest electrical impedance tomography examination,
data analysis, terminology, clinical use and recommendations of the TRanslational EIT developmeNt
stuDy group". Row 0 is the front, and column 0 the subject's right.
"""

import numpy as np

from eitkit.common.arrays import Array
from eitkit.imaging.temporal import Components
from eitkit.lungs.breaths import Cycles, crossing

LUNG_THRESHOLD = 0.2
"""The lung region has a tidal change of at least this share of the largest."""

LAYERS = ("front", "mid front", "mid back", "back")
QUADRANTS = ("front right", "front left", "back right", "back left")

_FILLED = 0.4  # a pixel's delay lasts until it has this share of its own change
_FEWEST_FRAMES = 4  # in an inspiration; with fewer, a delay cannot be told
_LONGER = 0.5  # a late pixel is followed beyond the inspiration, for this share of its duration
_SAMPLES = 60  # of the mean inspiration


def weights(inside: Array) -> dict[str, Array]:
    """Return each pixel's share in each region: the halves, four layers and four quadrants.

    The regions divide the box round the body evenly, and share a pixel that they cut.
    """
    ahead, behind = _bands(inside, 2)[..., None]
    right, left = _bands(inside.T, 2)
    layers = _bands(inside, 4)[..., None]
    regions = {"left half": left, "front half": ahead} | dict(zip(LAYERS, layers, strict=True))
    quadrants = (rows * columns for rows in (ahead, behind) for columns in (right, left))
    regions |= dict(zip(QUADRANTS, quadrants, strict=True))
    return {name: shares * inside for name, shares in regions.items()}


def centre(ventilation: Array, inside: Array) -> tuple[float, float]:
    """Return the centre of ventilation, from the right side and from the front, from 0 to 1."""

    def along(axis: int) -> float:
        used = np.flatnonzero(inside.any(axis=axis))
        places = (np.arange(inside.shape[1 - axis]) + 0.5 - used[0]) / (np.ptp(used) + 1)
        return float(np.average(places, weights=ventilation.sum(axis=axis)))

    return along(0), along(1)


def inhomogeneity(values: Array) -> float:
    """Return the global inhomogeneity index of the lung region's tidal changes."""
    return float(np.abs(values - np.median(values)).sum() / values.sum())


def delays(images: Components, cycles: Cycles, chosen: Array) -> tuple[Array, float] | None:
    """Return each pixel's delay as a share of the inspiration, and that duration in frames.

    The chosen breaths are averaged first, aligned where they are half full. A single breath is too
    noisy for a pixel's curve.
    """
    midpoints = cycles.midpoints[chosen]
    before = float(np.median(midpoints - cycles.valleys[:-1][chosen]))
    duration = before + float(np.median(cycles.peaks[chosen] - midpoints))
    if duration < _FEWEST_FRAMES:
        return None
    shares = np.linspace(0, 1 + _LONGER, _SAMPLES)
    times, frames = midpoints[:, None] - before + duration * shares, np.arange(len(images.curves))
    mean = np.array([np.interp(times, frames, curve).mean(axis=0) for curve in images.curves.T])
    result = np.full(images.inside.shape, np.nan)
    result[images.inside] = crossing(mean.T @ images.patterns, _FILLED) * shares[1]
    return result, duration


def _bands(inside: Array, count: int) -> Array:
    """Return (count, n_rows) each row's share in equal bands across the body."""
    places = np.flatnonzero(inside.any(axis=1))
    edges = np.linspace(places[0], places[-1] + 1, count + 1)[:, None]
    return np.diff(np.clip(edges - np.arange(len(inside)), 0, 1), axis=0)
