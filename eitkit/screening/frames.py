"""Find the defects of many frames quickly: a cheap test picks those that get the full one."""

from collections.abc import Sequence

import numpy as np

from eitkit.common.arrays import Array
from eitkit.common.recent import Recent
from eitkit.linalg.threads import serial_blas
from eitkit.screening.contacts import high_drive_voltages
from eitkit.screening.defects import Defects, find_defects
from eitkit.screening.expectation import Expectation
from eitkit.screening.readings import FEWEST_CLIPPED, are_blank, outlier_limits
from eitkit.screening.residuals import criteria
from eitkit.screening.ridge import Ridge, divided

# A frame gets the full test if one electrode's mean relative deviation exceeds the smallest by
# _UNEVEN, or if a reading on a driven electrode deviates by the share _DRIVEN.
_UNEVEN, _DRIVEN = 0.22, 1.0
# It also does if one electrode's residual variance exceeds _TIMES_THE_LEAST times the smallest, by
# _LIMIT². The full test finds smaller errors, but chests have those all the time, and it takes a
# hundred times as long.
_TIMES_THE_LEAST, _LIMIT = 2.3, 0.02
_KEPT_MASKS = 8
_RUN = 256  # so many later frames are tried at once for the defects of the one before them


class FrameTest:
    """Test frames against one expectation. Threads may share it."""

    def __init__(self, expectation: Expectation) -> None:
        self.expectation, self._ridges = expectation, Recent(_KEPT_MASKS)

    def defects(
        self, frames: Array, unsigned: bool, drive_voltages: Array | None, quick: bool
    ) -> list[Defects | None]:
        """Return the defects of each of (n_frames, n_readings) real frames; None for a sound one.

        Args:
            unsigned, drive_voltages: As for `find_defects`, the latter with a row for each frame.
            quick: With False, every frame gets the full test.
        """
        frames = np.where(np.isnan(self.expectation.readings), np.nan, frames)
        pending = self._suspect(frames, drive_voltages, []) if quick else np.ones(len(frames), bool)
        found: list[Defects | None] = [None] * len(frames)
        if self.expectation.referenced:  # otherwise they are refused, as fitting no protocol
            for k in np.flatnonzero(are_blank(self.expectation, frames)).tolist():
                found[k], pending[k] = Defects(np.zeros(frames.shape[1], bool), blank=True), False
        for k in np.flatnonzero(pending).tolist():
            if not pending[k]:
                continue
            voltages = None if drive_voltages is None else drive_voltages[k]
            with serial_blas():
                defects = find_defects(self.expectation, frames[k], unsigned, voltages, quick=quick)
            if not defects.left_out.any():
                if quick:
                    pending[k + 1 :] &= self._unlike(frames, drive_voltages, k, pending)[k + 1 :]
                continue
            found[k], later = defects, slice(k + 1, k + 1 + _RUN)
            voltages = None if drive_voltages is None else drive_voltages[later]
            for j in range(k + 1, k + 1 + self._run(defects, frames[later], voltages)):
                found[j], pending[j] = found[j] or defects, False
        return found

    def _unlike(
        self, frames: Array, drive_voltages: Array | None, sound: int, pending: Array
    ) -> Array:
        """Return which frames need the full test even if compared with one that has passed it.

        A deep breath or another posture makes many frames stand out, and all in the same way.
        """
        later, expectation = sound + 1 + np.flatnonzero(pending[sound + 1 :]), self.expectation
        later, unlike = later[:_RUN], pending.copy()
        if later.size:
            usual = expectation.level(frames[sound]) * expectation.readings
            shifted = frames[later] - np.nan_to_num(frames[sound] - usual)
            voltages = None if drive_voltages is None else drive_voltages[later]
            clipped = _are_clipped(np.nan_to_num(frames[later]))
            unlike[later] = self._suspect(shifted, voltages, []) | clipped
        return unlike

    def _run(self, defects: Defects, frames: Array, drive_voltages: Array | None) -> int:
        """Return how many of the first frames have just these bad electrodes too."""
        bad = defects.bad_electrodes
        if not len(frames) or not bad or defects.saturated or defects.outliers:
            return 0
        same = ~self._suspect(frames, drive_voltages, bad)
        for electrode in bad:
            others = [k for k in bad if k != electrode]
            if electrode not in self.expectation.enclosed(others, self.expectation.contact_free):
                same &= self._suspect(frames, drive_voltages, others)
        return int(np.argmin(np.append(same, False)))

    def _suspect(
        self, frames: Array, drive_voltages: Array | None, without: Sequence[int]
    ) -> Array:
        """Return (n_frames,) whether each needs the full test, apart from some electrodes."""
        expectation, suspect = self.expectation, np.zeros(len(frames), bool)
        present = ~np.isnan(frames) & ~expectation.lost_with(without)
        if drive_voltages is not None:
            loose = high_drive_voltages(expectation, drive_voltages)
            suspect |= np.delete(loose, list(without), axis=1).any(axis=1)
        remaining = np.ones(len(frames), bool)
        while remaining.any():  # frames that miss the same readings are tested together
            kept = present[remaining.argmax()]
            alike = remaining & (present == kept).all(axis=1)
            if (kept & expectation.contact_free).any():
                suspect[alike] |= self._stand_out(np.where(kept, frames[alike], 0), kept)
            remaining &= ~alike
        return suspect

    def _stand_out(self, frames: Array, kept: Array) -> Array:
        """Return which frames have an odd electrode or reading. They are 0 where not `kept`."""
        ridge, means, expected, outlying = self._ridges.get(
            kept.tobytes(), lambda: self._prepared(kept)
        )
        scaled = frames / self.expectation.sizes
        levels = np.abs(scaled) @ ridge.kept / (np.abs(expected) @ ridge.kept)
        deviations = scaled / np.where(levels > 0, levels, 1)[:, None] - expected
        scores = ridge.scores(ridge.residual(deviations))
        by_electrode, sizes = scores @ means, np.abs(deviations)
        noisy = by_electrode.max(axis=1) > _LIMIT**2 + _TIMES_THE_LEAST * by_electrode.min(axis=1)
        return (
            noisy
            | (np.ptp(sizes @ means, axis=1) > _UNEVEN)
            | (scores > outlying).any(axis=1)
            | (sizes[:, kept & ~ridge.kept] > _DRIVEN).any(axis=1)
            | _are_clipped(frames)
        )

    def _prepared(self, kept: Array) -> tuple[Ridge, Array, Array, Array]:
        """Return what `_stand_out` needs for all frames that have these readings."""
        expectation, sizes = self.expectation, self.expectation.sizes
        columns = criteria(expectation)[0].columns
        ridge = Ridge(divided(columns, sizes), kept & expectation.contact_free)
        own = expectation.through & ridge.kept
        own = own[own.any(axis=1)]
        means = (own / own.sum(axis=1, keepdims=True)).T
        expected = np.where(kept, expectation.readings / sizes, 0)
        return ridge, means, expected, outlier_limits(expectation, sizes) ** 2


def _are_clipped(frames: Array) -> Array:
    """Return which frames have several readings at one extreme. They are 0 where missing."""
    extremes = (frames == frames.max(axis=1)[:, None]) | (frames == frames.min(axis=1)[:, None])
    return np.count_nonzero(extremes & (frames != 0), axis=1) >= FEWEST_CLIPPED
