"""Find the breaths in a global impedance curve."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import signal

from eitkit.common.arrays import Array
from eitkit.common.medians import weighted_median

_LEAST_SHARE = 0.25  # of the usual breath's prominence; less is a heartbeat or a hiccup
_ABOVE_NOISE = 3.0  # the usual breath stands out by so many standard deviations of the noise
# A change of PEEP or of posture stands out far more than a breath. There is at most one in so many
# seconds, so the prominence of the rank that this gives is a breath's.
_SECONDS_PER_MANOEUVRE = 30.0
_PAUSE = 0.1  # of a breath's rise; valleys within this of the lowest belong to the pause before it
# A breath is regular if its duration and its size are within these factors of the usual ones, and
# it ends within this share of its size from where it began.
_DURATION, _SIZE, _LEVEL_SHIFT = 1.5, 3.0, 0.5


@dataclass(frozen=True, eq=False)
class Cycles:
    """The extremes of a curve that rises with air, as frames counted from 0.

    Attributes:
        peaks: (k,) the ends of inspiration.
        valleys: (k + 1,) the ends of expiration before and after each. The first or last frame
            stands in for one that lies beyond the recording.
    """

    curve: Array
    peaks: Array
    valleys: Array

    @classmethod
    def of(cls, curve: Array, frame_rate: float, noise: float) -> "Cycles":
        """Return the breaths of a smoothed curve, whose raw form had this white noise."""
        peaks, found = signal.find_peaks(curve, prominence=0)
        prominences = found["prominences"]
        if peaks.size:
            rank = 1 + round(len(curve) / frame_rate / _SECONDS_PER_MANOEUVRE)
            capped = np.minimum(prominences, np.sort(prominences)[-min(rank, len(peaks))])
            usual = weighted_median(capped, capped**2)
            usual = np.median(prominences[prominences >= _LEAST_SHARE * usual])
            peaks = peaks[(prominences >= _LEAST_SHARE * usual) & (usual > _ABOVE_NOISE * noise)]
        if not peaks.size:
            return cls(curve, peaks, np.zeros(1, int))
        valleys = [a + _valley(curve[a : b + 1]) for a, b in pairwise([0, *peaks])]
        return cls(curve, peaks, np.array([*valleys, peaks[-1] + curve[peaks[-1] :].argmin()]))

    @property
    def whole(self) -> Array:
        """(k,) flags for the breaths that begin and end within the recording."""
        within = (self.valleys > 0) & (self.valleys < len(self.curve) - 1)
        return within[:-1] & within[1:]

    @property
    def rises(self) -> Array:
        """(k,) each breath's tidal change, from its start to its peak."""
        return self.curve[self.peaks] - self.curve[self.valleys[:-1]]

    @property
    def period(self) -> float | None:
        """The mean frames between inspirations, apart from holds; None without two of them."""
        # Halfway up, an inspiration's time is sharper than at its peak, which may be a plateau.
        steps = np.diff(self.midpoints[self.valleys[:-1] > 0])
        if not steps.size:
            return None
        usual = np.quantile(steps, 0.5, method="lower")
        return float(steps[_near(steps, usual, _DURATION)].mean())

    @property
    def midpoints(self) -> Array:
        """(k,) the frames, with fractions, at which the inspirations pass half of their rise."""
        return np.array(
            [
                start + crossing(self.curve[start : peak + 1], 0.5)
                for start, peak in zip(self.valleys, self.peaks, strict=False)
            ]
        )

    @property
    def regular(self) -> Array:
        """(k,) flags for whole breaths without a hold, an artefact or a step of the level."""
        if not self.whole.any():
            return self.whole
        durations, shifts = np.diff(self.valleys), np.diff(self.curve[self.valleys])
        return (
            self.whole
            & _near(durations, self.period or durations[0], _DURATION)
            & _near(self.rises, np.median(self.rises[self.whole]), _SIZE)
            & (np.abs(shifts) < _LEVEL_SHIFT * self.rises)
        )

    @property
    def typical(self) -> Array:
        """(k,) flags for the regular breaths; or else for whole ones, or for any inspiration."""
        candidates = self.regular, self.whole, self.valleys[:-1] > 0
        return next((flags for flags in candidates if flags.any()), candidates[-1])

    def part(self, breaths: range) -> tuple[slice, "Cycles"]:
        """Return the frames of a run of the breaths, with one more at either end, and that run."""
        valleys = self.valleys[breaths.start : breaths.stop + 1]
        frames = slice(max(valleys[0] - 1, 0), valleys[-1] + 2)
        peaks = self.peaks[breaths.start : breaths.stop]
        return frames, Cycles(self.curve[frames], peaks - frames.start, valleys - frames.start)


def crossing(curves: Array, share: float) -> Array:
    """Return when curves along axis 0 first pass a share of the way from their least to their most.

    The time is in frames, with fractions. The least is that before the most.
    """
    frames = np.arange(len(curves)).reshape(-1, *[1] * (curves.ndim - 1))
    lowest = np.where(frames <= curves.argmax(axis=0), curves, np.inf).argmin(axis=0)

    def at(places: Array) -> Array:
        return np.take_along_axis(curves, places[None], 0)[0]

    level = (1 - share) * at(lowest) + share * curves.max(axis=0)
    after = ((curves >= level) & (frames >= lowest)).argmax(axis=0)
    step = at(after) - at(np.maximum(after - 1, 0))
    return after - (at(after) - level) / np.where(step > 0, step, np.inf)


def _valley(stretch: Array) -> int:
    """Return the last valley before the stretch's final rise that is about as low as any."""
    lowest = stretch.min()
    valleys = np.append(signal.find_peaks(-stretch)[0], stretch.argmin())
    return int(valleys[stretch[valleys] <= lowest + _PAUSE * (stretch[-1] - lowest)].max())


def _near(values: Array, usual: float, factor: float) -> Array:
    return (values <= factor * usual) & (values >= usual / factor)
