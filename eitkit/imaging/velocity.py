"""The velocity of a flow, by cross-correlation of a recording's images on two planes."""

from typing import Any

import numpy as np
import scipy

from eitkit.common.arrays import Array
from eitkit.common.findings import Finding, report
from eitkit.imaging.grids import Grid
from eitkit.imaging.value_checks import require_positive

_PIXELS, _FRAMES_AT_ONCE = 12, 256  # finer than 16 electrodes resolve
_LEAST_CORRELATION, _LEAST_DELAY = 0.5, 1.5  # the latter in frames


def velocity(image: Any, frame_rate: float, heights: tuple[float, float] | None) -> float:
    """Return `Image.velocity`."""
    require_positive("frame_rate", frame_rate)
    if image.mesh.dim != 3 or image.conductivity.ndim != 2 or len(image.conductivity) < 4:
        raise ValueError("A velocity needs the images of a 3D recording, of at least 4 frames.")
    levels = image.mesh.electrode_centers[:, 2] if heights is None else np.array(heights, float)
    if np.ptp(levels) <= 0.01 * np.ptp(image.mesh.points[:, 2]):
        raise ValueError("A velocity needs two rings of electrodes, or two different heights.")
    lower, upper = (_fluctuations(image, z) for z in (levels.min(), levels.max()))
    shared = lower.any(axis=0) & upper.any(axis=0)
    if not shared.any():
        raise ValueError("Nothing changes on both planes. Check that they are within the body.")
    lower, upper = lower[:, shared], upper[:, shared]
    products = scipy.signal.fftconvolve(upper, lower[::-1], axes=0).sum(axis=1)
    best = 1 + int(products[1:-1].argmax())
    # The vertex of the parabola through the peak gives the fraction of a frame.
    before, peak, after = products[best - 1 : best + 2]
    delay = best - (len(lower) - 1) + (before - after) / (2 * (before - 2 * peak + after))
    correlation = peak / (np.linalg.norm(lower) * np.linalg.norm(upper))
    if correlation < _LEAST_CORRELATION or abs(delay) < _LEAST_DELAY:
        message = (
            f"The two planes' images correlate by {correlation:.2f} at a delay of {delay:.1f} "
            "frames, which is too little of either for a velocity. Record for longer, or faster."
        )
        report([Finding("velocity", message)])
    return float(np.ptp(levels) * frame_rate / delay) if delay else np.inf


def _fluctuations(image: Any, z: float) -> Array:
    """Return (n_frames, n_pixels) each pixel's change less its mean; 0 where there is none."""
    sampler = Grid(_PIXELS, z).sampler(image.mesh, image.basis)
    starts = range(0, len(image.conductivity), _FRAMES_AT_ONCE)
    pieces = (image.frame(slice(k, k + _FRAMES_AT_ONCE)).change.real for k in starts)
    changes = np.nan_to_num(np.concatenate([sampler(piece) for piece in pieces]))
    return changes - changes.mean(axis=0)
