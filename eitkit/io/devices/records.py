"""What the readers of binary recordings share: records, clocks, and checks of a layout."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from eit_protocols import Protocol
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.screening.conventions import OVERRULE

_LARGEST_IN_MEMORY = 200_000_000  # bytes of readings
_RECORDS_AT_ONCE = 1024
_SAMPLED_FRAMES = 9
# The median difference of reciprocal readings, over their mean. Poor recordings of patients have
# 0.1, and a layout that is off by one number 0.8.
_RECIPROCAL = 0.3
_GAP = 1.75  # times the usual step of the clock; at least one frame is missing there


@dataclass(frozen=True, eq=False)
class StoredFrames:
    """Frames that are read from their file when they are indexed, as those of an array are.

    Attributes:
        offsets: Where each frame's record starts in the file.
        record: The type of a record.
        decode: From records to (n_frames, n_readings) readings.
    """

    path: Path
    offsets: Array
    record: np.dtype[Any]
    decode: Callable[[Array], Array]
    ndim = 2

    def __len__(self) -> int:
        return len(self.offsets)

    def __getitem__(self, index: Any) -> Array:
        rows, *columns = index if isinstance(index, tuple) else (index,)
        wanted = self.offsets[rows]
        pieces = np.array_split(np.ravel(wanted), 1 + wanted.size // _RECORDS_AT_ONCE)
        frames = np.concatenate([self.decode(self._records(piece)) for piece in pieces])
        return frames.reshape(*wanted.shape, frames.shape[1])[..., *columns]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    @property
    def shape(self) -> tuple[int, int]:
        """(n_frames, n_readings)."""
        return len(self), self[:0].shape[1]

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of a reading."""
        return self[:0].dtype

    def loaded(self) -> Any:
        """Return the frames as an array, unless they are too many; one frame as a vector."""
        if np.prod(self.shape) * self.dtype.itemsize > _LARGEST_IN_MEMORY:
            return self
        return self[0 if len(self) == 1 else slice(None)]

    def _records(self, offsets: Array) -> Array:
        raw = np.empty((len(offsets), self.record.itemsize), np.uint8)
        with open(self.path, "rb", buffering=0) as file:
            for row, offset in zip(raw, offsets.tolist(), strict=True):
                file.seek(offset)
                if file.readinto(row.data) != len(row):
                    raise ValueError(f"{self.path} has changed since it was opened. Read it again.")
        return raw.view(self.record)[:, 0]


def whole_records(path: Path, start: int, length: int, kind: str) -> tuple[int, list[str]]:
    """Return how many records of this length follow `start`, and a note if the last is cut off."""
    count, rest = divmod(path.stat().st_size - start, length)
    if count < 1:
        raise ValueError(
            f"It has no whole frame of {length:,} bytes, so it is cut short or is no {kind} "
            "recording. Copy it again."
        )
    return count, [cut_off(count)] if rest else []


def cut_off(count: int) -> str:
    """Return the note for a file that ends within a frame."""
    return f"the last frame is cut off, and was dropped; {count:,} are whole"


def sample(frames: Any) -> Array:
    """Return a few evenly spaced frames."""
    return frames[np.unique(np.linspace(0, len(frames) - 1, _SAMPLED_FRAMES).astype(int))]


def are_magnitudes(frames: Array) -> bool:
    """Return whether most of some frames could be measured sizes, as other bytes are not."""
    possible = (frames == 0) | ((frames > 1e-15) & (frames < 1e15))
    return bool(np.median(possible.mean(axis=1)) > 0.9)


def require_reciprocity(frames: Any, protocol: Protocol, kind: str) -> None:
    """Refuse frames whose readings are unlike those with drive and sense exchanged.

    That shows a wrong layout, for a format that could not be checked against a measured file.
    """
    place = {tuple(row): k for k, row in enumerate(protocol.abmn.tolist())}
    twins = [place[m, n, a, b] for a, b, m, n in place]
    sizes = np.abs(sample(frames))
    with np.errstate(all="ignore"):
        errors = 2 * np.abs(sizes - sizes[:, twins]) / (sizes + sizes[:, twins])
    if not (error := np.median(np.nan_to_num(errors, nan=2))) < _RECIPROCAL:
        raise ValueError(
            f"Read as {kind}, its readings fail reciprocity: they miss their reciprocals by "
            f"{error:.0%} in the median. That layout is unverified, and may not be this file's. "
            f"Export the readings with the maker's software. {OVERRULE}"
        )


def clock_rate(seconds: Array) -> tuple[float | None, tuple[Finding, ...]]:
    """Return the frame rate that the frames' times show, if any, and a finding if it has gaps."""
    steps = np.diff(seconds)
    if not steps.size or not np.isfinite(steps).all() or not np.median(steps) > 0:
        return None, ()
    # A clock may tick in milliseconds, so the mean step is more exact than the median. One that
    # stamps frames in bursts has as many short steps as long ones, and no gaps.
    gaps, short = steps > _GAP * np.median(steps), steps < np.median(steps) / _GAP
    if 2 * short.sum() >= gaps.sum() and (steps >= 0).all():
        return float(1 / steps.mean()), ()
    step = steps[~gaps & ~short].mean()
    if not gaps.any():
        return float(1 / step), ()
    message = (
        f"The file's clock jumps at {gaps.sum()} places, first after frame {gaps.argmax()}, by "
        f"{(steps[gaps] - step).sum():.3g} s in all. The frames were taken as evenly spaced, so "
        "later times are early and a breath across a gap is wrong."
    )
    return float(1 / step), (Finding("timing", message),)
