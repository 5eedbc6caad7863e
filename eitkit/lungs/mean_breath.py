"""Each pixel's course through the mean breath, and what that tells of its timing."""

from dataclasses import dataclass

import numpy as np

from eitkit.common.arrays import Array
from eitkit.imaging.temporal import Components
from eitkit.lungs.breaths import Cycles, crossing

_SAMPLES = 160
_FEWEST_FRAMES = 4  # in an inspiration or an expiration; with fewer, its course cannot be told
_FILLED = 0.4  # a pixel's delay lasts until it has this share of its own change
_EARLY = 0.15  # of a breath; a pixel that fills so little before the next one is early, not late
# Karagiannidis et al. fit from where a pixel has emptied to this share, and reject a lower R².
_PASSIVE, _LEAST_FIT = 0.75, 0.6
_TIME_CONSTANTS = np.geomspace(0.01, 3, 300)  # that are tried, as shares of a breath


@dataclass(frozen=True, eq=False)
class MeanBreath:
    """The mean of some breaths, aligned where they are half full. One is too noisy for a pixel.

    Attributes:
        images: (n, rows, columns) at even steps from the start of one breath to that of the next.
        duration, inspiration: In frames.
    """

    images: Array
    duration: float
    inspiration: float

    @classmethod
    def of(cls, images: Components, cycles: Cycles, chosen: Array) -> "MeanBreath":
        """Return the mean of the chosen breaths, without any drift of their level."""
        starts, ends = cycles.valleys[:-1][chosen], cycles.valleys[1:][chosen]
        midpoints, duration = cycles.midpoints[chosen], float(np.median(ends - starts))
        before = float(np.median(midpoints - starts))
        shares, frames = np.arange(_SAMPLES) / _SAMPLES, np.arange(len(images.curves))
        times = midpoints[:, None] - before + duration * shares
        mean = np.array([np.interp(times, frames, own).mean(axis=0) for own in images.curves.T]).T
        if cycles.regular[chosen].all():
            mean -= shares[:, None] * np.median(images.curves[ends] - images.curves[starts], axis=0)
        inspiration = before + float(np.median(cycles.peaks[chosen] - midpoints))
        return cls(images.changes(mean), duration, inspiration)

    @property
    def amplitudes(self) -> Array:
        """Each pixel's own largest change, whenever that is."""
        return np.ptp(self.images, axis=0)

    @property
    def is_resolved(self) -> bool:
        """Whether the frames are frequent enough for delays."""
        return self.inspiration >= _FEWEST_FRAMES

    def delays(self, pixels: Array) -> Array:
        """Return the flagged pixels' delays, as shares of the inspiration; NaN elsewhere."""
        curves = self.images[:, pixels]
        emptiest = curves.argmin(axis=0)
        steps = emptiest + crossing(_from(curves, emptiest), _FILLED)
        shares = (steps / _SAMPLES + _EARLY) % 1 - _EARLY
        return _image(pixels, shares * self.duration / self.inspiration)

    def pendelluft(self, pixels: Array) -> float:
        """Return by what share the sum of the pixels' amplitudes exceeds that of their sum."""
        curves = self.images[:, pixels]
        return max(float(np.ptp(curves, axis=0).sum() / np.ptp(curves.sum(axis=1))) - 1, 0)

    def time_constants(self, pixels: Array) -> Array:
        """Return τ in frames, by fitting a + b exp(−t / τ) to each flagged pixel's expiration."""
        curves = self.images[:, pixels]
        curves = _from(curves - curves.min(axis=0), curves.argmax(axis=0))
        steps, peaks = np.arange(_SAMPLES)[:, None], curves[0]
        first, last = (curves <= _PASSIVE * peaks).argmax(axis=0), curves.argmin(axis=0)
        used, counts = steps <= last - first, np.maximum(last - first + 1, 1)
        values = _from(curves, first) * used
        values = (values - values.sum(axis=0) / counts) * used
        # With a and b eliminated, the best τ is that whose decay correlates best with the values.
        decays = np.exp(-steps.T / _SAMPLES / _TIME_CONSTANTS[:, None])
        variances = decays**2 @ used - (decays @ used) ** 2 / counts
        fits = (decays @ values) ** 2 / np.maximum(variances * (values**2).sum(axis=0), 1e-300)
        best = fits.argmax(axis=0)
        is_told = (fits.max(axis=0) >= _LEAST_FIT) & (best > 0) & (best < len(_TIME_CONSTANTS) - 1)
        is_told &= counts * self.duration / _SAMPLES >= _FEWEST_FRAMES
        return _image(pixels, np.where(is_told, _TIME_CONSTANTS[best] * self.duration, np.nan))


def _from(curves: Array, starts: Array) -> Array:
    """Return periodic curves, each from a start of its own."""
    return np.take_along_axis(curves, (np.arange(len(curves))[:, None] + starts) % len(curves), 0)


def _image(pixels: Array, values: Array) -> Array:
    image = np.full(pixels.shape, np.nan)
    image[pixels] = values
    return image
