"""A recording that may be too long for memory, without its bad readings."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.forward import CEM
from eitkit.imaging.screening import checked_drive_voltages
from eitkit.inverse.readings import checked_frames
from eitkit.screening import Defects, Inspector

_FRAMES_AT_ONCE = 2048


@dataclass(frozen=True, eq=False)
class Recording:
    """Screened frames. An index, a slice or an array of indices gives them, with NaN where bad.

    Attributes:
        source: Any sequence of frames that can be sliced, such as a memory map.
        inspector: What screened them, if anything did.
        defects: Those of each frame; None for a sound one.
        findings: What was left out, and in which frames.
    """

    source: Any
    n_readings: int
    inspector: Inspector | None
    defects: list[Defects | None]
    findings: tuple[Finding, ...]

    @classmethod
    def of(
        cls,
        model: CEM,
        frames: Any,
        inspector: Inspector | None,
        drive_voltages: ArrayLike | None = None,
        done: Callable[[int], object] | None = None,
    ) -> "Recording":
        """Screen the frames piece by piece; without an inspector, take them as they are.

        Args:
            done: It is told of each further number of frames that have been screened.
        """
        if inspector is None:
            return cls(frames, model.n_readings, None, [None] * len(frames), ())
        voltages = checked_drive_voltages(drive_voltages, model, (len(frames),))
        defects: list[Defects | None] = []
        for start in range(0, len(frames), _FRAMES_AT_ONCE):
            piece = slice(start, start + _FRAMES_AT_ONCE)
            values = checked_frames(frames[piece], model.n_readings, "frames")
            defects += inspector.defects(values, None if voltages is None else voltages[piece])
            if done is not None:
                done(len(values))
        return cls(frames, model.n_readings, inspector, defects, inspector.describe(defects))

    def __len__(self) -> int:
        return len(self.defects)

    def __getitem__(self, which: Any) -> Array:
        frames = checked_frames(self.source[which], self.n_readings, "frames")
        if self.inspector is None:
            return frames
        chosen = range(len(self))[which] if isinstance(which, slice) else np.atleast_1d(which)
        return self.inspector.cleaned(frames, [self.defects[k] for k in chosen])

    def mean(self) -> Array:
        """Return each reading's mean over the frames that have it."""
        total: Any = 0
        counts: Any = 0
        for start in range(0, len(self), _FRAMES_AT_ONCE):
            piece = self[start : start + _FRAMES_AT_ONCE]
            total, counts = (
                total + np.nansum(piece, axis=0),
                counts + np.isfinite(piece).sum(axis=0),
            )
        return np.where(counts, total / np.maximum(counts, 1), np.nan)
