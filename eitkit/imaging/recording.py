"""A recording that may be too long for memory, without its bad readings."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eit_meshes.lazy import lazy
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.forward import CEM
from eitkit.imaging.options import Options
from eitkit.imaging.screening import Screened, checked_drive_voltages, screen
from eitkit.imaging.timing import REACH, at_one_time, reading_times
from eitkit.inverse.readings import checked_frames
from eitkit.screening import Defects, Inspector
from eitkit.screening.defects import blank_among

_FRAMES_AT_ONCE = 2048
_SAMPLED_FRAMES = 7  # that decide the order and the sign of all


@dataclass(frozen=True, eq=False)
class Recording:
    """Screened frames. An index, a slice or an array of indices gives them, with NaN where bad.

    Attributes:
        source: Any sequence of frames that can be sliced, such as a memory map.
        inspector: What screened them, if anything did.
        defects: Those of each frame; None for a sound one.
        findings: What was left out, and in which frames.
        signed: It gives rows of magnitudes their signs.
        times: When each reading is taken within a frame, if the frames are corrected for that.
    """

    source: Any
    n_readings: int
    inspector: Inspector | None
    defects: list[Defects | None]
    findings: tuple[Finding, ...]
    signed: Callable[[Array], Array] | None = None
    times: Array | None = None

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
        if self.times is None:
            return self._cleaned(which)
        chosen = np.arange(len(self))[which]
        near = np.unique(np.add.outer(chosen, np.arange(-REACH, REACH + 1)).clip(0, len(self) - 1))
        frames = at_one_time(self._cleaned(near), self.times, self.blank[near])
        return frames[np.searchsorted(near, chosen)]

    @lazy
    def blank(self) -> Array:
        """Flags for the frames that are blank, as when the current source is off."""
        return blank_among(self.defects)

    def pieces(self, length: int = _FRAMES_AT_ONCE) -> Iterator[Array]:
        """Yield all frames in order, so many at a time."""
        return (self[start : start + length] for start in range(0, len(self), length))

    def mean(self) -> Array:
        """Return each reading's mean over the frames that have it."""
        total: Any = 0
        counts: Any = 0
        for piece in self.pieces():
            total, counts = (
                total + np.nansum(piece, axis=0),
                counts + np.isfinite(piece).sum(axis=0),
            )
        return np.where(counts, total / np.maximum(counts, 1), np.nan)

    def _cleaned(self, which: Any) -> Array:
        frames = checked_frames(self.source[which], self.n_readings, "frames")
        if self.inspector is None:
            return frames
        chosen = range(len(self))[which] if isinstance(which, slice) else np.atleast_1d(which)
        frames = self.inspector.cleaned(frames, [self.defects[k] for k in chosen])
        return frames if self.signed is None else self.signed(frames)


def screen_recording(
    model: CEM, frames: Any, reference: Any, options: Options
) -> tuple[Screened, Recording]:
    """Do what `screen` does, for frames that need not fit into memory.

    Returns:
        The result of `screen` for a few of the frames, and all of them.
    """
    frames = frames if hasattr(frames, "ndim") else np.asarray(frames)
    if not len(frames):
        raise ValueError("The recording has no frames, so there is nothing to reconstruct from.")
    chosen = np.unique(np.linspace(0, len(frames) - 1, _SAMPLED_FRAMES).astype(int))
    voltages = checked_drive_voltages(options.drive_voltages, model, (len(frames),))
    few = replace(
        options, timing=None, drive_voltages=None if voltages is None else voltages[chosen]
    )
    screened = screen(model, frames[chosen], reference, few)
    recording = Recording.of(model, frames, screened.inspector, voltages)
    return screened, replace(
        recording,
        findings=recording.findings or screened.findings,
        signed=partial(np.multiply, screened.signs),
        times=reading_times(options.timing, model.protocol),
    )
