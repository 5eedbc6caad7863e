"""Measures of how ventilation is spread over a chest, from its tidal image.

The definitions are those of Frerichs et al., "Chest electrical impedance tomography examination,
data analysis, terminology, clinical use and recommendations of the TRanslational EIT developmeNt
stuDy group". Row 0 is the front, and column 0 the subject's right.
"""

import numpy as np
from scipy import ndimage

from eitkit.common.arrays import Array

LUNG_THRESHOLD = 0.2
"""A pixel breathes if its change is at least this share of the largest."""

SILENT = 0.1
"""A pixel of the lungs is silent below this share of the largest change."""

LAYERS = ("front", "mid front", "mid back", "back")
QUADRANTS = ("front right", "front left", "back right", "back left")

_IN_PHASE = 0.75  # a pixel is, if the tidal image holds this share of its own change
_STRONG = 0.45  # of the largest change; ringing reaches 0.36 in poor readings
_COVERED = 0.25  # of the mirror image of the strong changes, for a region to lie opposite them
_SAMPLED, _SOLID = 50, 0.97  # frames that show the body; the share of its rows that it fills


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
    across, down = (np.average(places, weights=ventilation) for places in coordinates(inside))
    return float(across + 1) / 2, float(down + 1) / 2


def inhomogeneity(values: Array) -> float:
    """Return the global inhomogeneity index of the lung region's tidal changes."""
    return float(np.abs(values - np.median(values)).sum() / values.sum())


def silent_spaces(ventilation: Array, lungs: Array) -> dict[str, float]:
    """Return the shares of the lung region that hardly breathe, before and behind the centre."""
    silent = (lungs & (ventilation < SILENT * ventilation.max())).sum(axis=1) / lungs.sum()
    rows = np.arange(len(lungs))
    behind = np.clip(rows + 0.5 - np.average(rows, weights=ventilation.sum(axis=1)), 0, 1)
    return {"front": float(silent @ (1 - behind)), "back": float(silent @ behind)}


def lungs(tidal: Array, late: Array) -> Array:
    """Return flags for the pixels that breathe or are flagged as late, and their mirror images.

    A lung that has collapsed so stays in the region (Zhao et al., "Evaluation of an electrical
    impedance tomography-based global inhomogeneity index for pulmonary ventilation distribution").
    """
    own, inside = late | (tidal >= LUNG_THRESHOLD * np.nanmax(tidal)), np.isfinite(tidal)
    return (own | mirrored(own, inside)) & inside


def out_of_phase(tidal: Array, amplitudes: Array) -> Array:
    """Return flags for the regions that fill at another time than the global curve does.

    An image rings beside a lung and along the wall, with the opposite sign. So such a region must
    be stronger than that, or else lie opposite a lung.
    """
    largest, inside = np.nanmax(amplitudes), np.isfinite(tidal)
    candidates = (amplitudes >= LUNG_THRESHOLD * largest) & (tidal < _IN_PHASE * amplitudes)
    opposite = mirrored(tidal >= _STRONG * largest, inside)
    labels, count = ndimage.label(candidates)
    numbers = np.arange(1, count + 1)
    is_strong = np.greater_equal(ndimage.maximum(amplitudes, labels, numbers), _STRONG * largest)
    is_opposite = ndimage.sum(opposite, labels, numbers) > _COVERED * opposite.sum()
    return np.isin(labels, numbers[is_strong | is_opposite])


def mirrored(image: Array, inside: Array) -> Array:
    """Return an image with the body's left and right exchanged."""
    columns = np.flatnonzero(inside.any(axis=0))
    box, result = slice(columns[0], columns[-1] + 1), np.zeros_like(image)
    result[:, box] = image[:, box][:, ::-1]
    return result


def coordinates(inside: Array) -> tuple[Array, Array]:
    """Return each pixel's place in the box round the body, from −1 to 1: leftward and backward."""
    across, down = np.meshgrid(2 * _places(inside.T) - 1, 2 * _places(inside) - 1)
    return across, down


def body_of(images: Array) -> Array | None:
    """Return flags for the body, if the images show it by a constant value outside it.

    Some devices write 0 there. Pixels that do not change may also be a simulated chest's wall, but
    then those that do have gaps between them.
    """
    sample = images[np.unique(np.linspace(0, len(images) - 1, _SAMPLED).astype(int))]
    sample = sample[np.isfinite(sample).all(axis=(1, 2))]
    if not sample.size:
        return None
    changing = np.ptp(sample, axis=0) > 0
    between = (
        np.maximum.accumulate(changing, 1) & np.maximum.accumulate(changing[:, ::-1], 1)[:, ::-1]
    )
    is_one_piece = ndimage.label(changing)[1] == 1 and changing.sum() >= _SOLID * between.sum()
    return changing if is_one_piece else None


def _places(inside: Array) -> Array:
    """Return each row's place from the first to the last edge of the body, from 0 to 1."""
    used = np.flatnonzero(inside.any(axis=1))
    return (np.arange(len(inside)) + 0.5 - used[0]) / (np.ptp(used) + 1)


def _bands(inside: Array, count: int) -> Array:
    """Return (count, n_rows) each row's share in equal bands across the body."""
    places = np.flatnonzero(inside.any(axis=1))
    edges = np.linspace(places[0], places[-1] + 1, count + 1)[:, None]
    return np.diff(np.clip(edges - np.arange(len(inside)), 0, 1), axis=0)
