"""A temporal prior for recordings: a Wiener filter on each principal component of the images.

Each component is taken as a stationary Gaussian signal in white noise. Both spectra are estimated
from the recording itself, so a fast rhythm survives as well as a slow one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import linalg

from eitkit.common.arrays import Array

_MOST_COMPONENTS = 64  # images from 32 electrodes have hardly more above the noise
_SAMPLED_VALUES, _VALUES_AT_ONCE = 2_000_000, 4_000_000
_LEAST_SAMPLED = 2 * _MOST_COMPONENTS
_RANK_TOLERANCE = 1e-6  # images in single precision have singular values of round-off size
# A spectrum is averaged over at least so many neighbouring frequencies, or over this share of all.
_LEAST_AVERAGED, _AVERAGED_SHARE = 9, 0.002
# Such a mean of noise alone scatters by half of its size, so only what passes this is signal.
_ABOVE_NOISE = 1.6
_FEWEST_FRAMES = 3 * _LEAST_AVERAGED  # a shorter recording does not show its noise


@dataclass(frozen=True, eq=False)
class Components:
    """A sequence of images as mean + curves @ patterns.

    Attributes:
        inside: Flags of an image's shape, for the values that are not NaN in most frames.
        mean: (n_inside,) an image from which the others depart.
        patterns: (k, n_inside) orthonormal images. The first is constant.
        curves: (n_frames, k) their amounts.
        missing: (n_frames,) flags for frames with NaN inside. Their curves are interpolated.
    """

    inside: Array
    mean: Array
    patterns: Array
    curves: Array
    missing: Array

    @classmethod
    def of(
        cls, images: Any, done: Callable[[int], object] | None = None, body: Array | None = None
    ) -> "Components":
        """Return the largest principal components of real images.

        Args:
            images: Any sequence that takes slices and arrays of indices, such as a memory map.
            done: It is told of each further number of frames that have been read.
            body: Flags for the values to use, where those outside are not NaN.
        """
        count, size = len(images), images[:1].size
        wanted = min(count, max(_SAMPLED_VALUES // size, _LEAST_SAMPLED))
        # Evenly spaced frames could all fall on one phase of a rhythm.
        chosen = np.sort(np.random.default_rng(0).choice(count, wanted, replace=False))
        sample = np.asarray(images[chosen], float)
        known = np.isfinite(sample)
        seen = known.reshape(wanted, -1).any(axis=1)
        inside = (2 * known.sum(axis=0) > seen.sum()) & (body is None or body)
        sample = sample[known[:, inside].all(axis=1)][:, inside]
        if not sample.size:
            raise ValueError("No image is whole. Keep NaN for the pixels outside the body.")
        mean = sample.mean(axis=0)
        patterns = _patterns(sample - mean)

        curves, step = np.empty((count, len(patterns))), 1 + _VALUES_AT_ONCE // size
        for start in range(0, count, step):
            piece = np.asarray(images[start : start + step])[:, inside]
            with np.errstate(invalid="ignore"):
                curves[start : start + step] = (piece - mean) @ patterns.T
            if done is not None:
                done(len(piece))
        missing = ~np.isfinite(curves[:, 0])
        lost, kept = np.flatnonzero(missing), np.flatnonzero(~missing)
        for curve in curves.T if lost.size else ():
            curve[lost] = np.interp(lost, kept, curve[kept])
        return cls(inside, mean, patterns, curves, missing)

    @property
    def level(self) -> Array:
        """(n_frames,) each image's mean."""
        return self.mean.mean() + self.curves[:, 0] * self.patterns[0, 0]

    def changes(self, amounts: Array) -> Array:
        """Return the images of (..., k) amounts of the patterns, with NaN outside."""
        images = np.full((*amounts.shape[:-1], *self.inside.shape), np.nan)
        images[..., self.inside] = amounts @ self.patterns
        return images

    def images(self, frames: Any = slice(None)) -> Array:
        """Return the images of some frames, given as an index."""
        images = self.changes(self.curves[frames])
        images[..., self.inside] += self.mean
        return images

    def part(self, frames: slice) -> "Components":
        """Return the components of some frames."""
        return replace(self, curves=self.curves[frames], missing=self.missing[frames])

    def smoothed(self) -> "Components":
        """Return the components without the frequencies at which they are mostly noise."""
        if len(self.curves) < _FEWEST_FRAMES:
            return self
        return replace(self, curves=np.column_stack([_wiener(curve) for curve in self.curves.T]))


def smooth_in_time(images: ArrayLike) -> Array:
    """Return a recording's images with less noise, by a temporal prior that is learnt from them.

    Args:
        images: (n_frames, ...) real values, such as a `Reconstructor` gives; NaN outside the body.
    """
    values = np.asarray(images)
    if values.ndim < 2 or values.dtype.kind not in "iuf" or not values.size:
        raise ValueError(
            f"images must be real numbers with a row for each frame, not {values.dtype.name} of "
            f"shape {values.shape}."
        )
    return Components.of(values).smoothed().images()


def white_noise(curve: Array) -> float:
    """Return the standard deviation of a curve's white noise: the floor of its spectrum."""
    if len(curve) < _FEWEST_FRAMES:
        return 0.0
    # Without a taper, a strong rhythm would leak into that floor.
    taper = np.hanning(len(curve))
    coefficients = scipy.fft.dct(taper * (curve - curve.mean()), norm="ortho")
    return float(np.sqrt(np.median(_spectrum(coefficients)) / np.mean(taper**2)))


def _patterns(deviations: Array) -> Array:
    """Return the constant image, and the largest principal components of what it leaves."""
    constant = np.full(deviations.shape[1], deviations.shape[1] ** -0.5)
    rest = deviations - deviations.mean(axis=1, keepdims=True)
    _, sizes, patterns = linalg.svd(rest, full_matrices=False)
    kept = sizes > _RANK_TOLERANCE * np.linalg.norm(deviations)
    return np.vstack([constant, patterns[kept][: _MOST_COMPONENTS - 1]])


def _wiener(curve: Array) -> Array:
    # The cosine transform mirrors the curve at its ends, so a drift makes no jump there.
    coefficients = scipy.fft.dct(curve - curve.mean(), norm="ortho")
    power = _spectrum(coefficients)
    signal = np.maximum(power - _ABOVE_NOISE * white_noise(curve) ** 2, 0)
    gains = np.divide(signal, power, out=np.zeros(len(power)), where=power > 0)
    return curve.mean() + scipy.fft.idct(gains * coefficients, norm="ortho")


def _spectrum(coefficients: Array) -> Array:
    width = max(_LEAST_AVERAGED, round(_AVERAGED_SHARE * len(coefficients)))
    return np.maximum(scipy.ndimage.uniform_filter1d(coefficients**2, width), 0)
