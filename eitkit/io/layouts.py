"""Find where the frames lie in a table of bare numbers, by which arrangement a body can give."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from eitkit.common.arrays import Array
from eitkit.screening.families import GOOD_FIT, identify

SMALLEST_FRAME, _SURE = 40, 100  # fewer readings may fit by chance, and so many never do
IN_COLUMNS = "each column is a frame"
_BETTER = 1.3  # a later arrangement must fit better by this factor
_CHANCE = 0.5  # over the root of the number of readings, what a misfit may owe to chance
_MOST_COPIED = 10_000_000  # numbers; a larger table can only be transposed, which copies nothing
_LARGEST_DRIFT = 2.0  # the factor between the sizes of the frames of one recording
_USUAL_COUNTS = (40, 64, 104, 192, 208, 256, 464, 896, 928, 1024)  # on 8, 16 and 32 electrodes


def _usual_misfit(frame: Array) -> float:
    return min((match.misfit * (not match.by_zeros) for match in identify(frame)), default=np.inf)


@dataclass(frozen=True)
class FrameCriterion:
    """What tells a frame of readings from other numbers. By default, any usual protocol does.

    Attributes:
        misfit: From a vector to how badly it fits a homogeneous body; infinite if not at all.
        counts: Numbers of readings per frame that are worth a try.
    """

    misfit: Callable[[Array], float] = _usual_misfit
    counts: tuple[int, ...] = _USUAL_COUNTS

    @classmethod
    def like(cls, pattern: Array) -> "FrameCriterion":
        """Return the criterion of being near a known frame."""

        def misfit(frame: Array) -> float:
            if len(frame) != len(pattern):
                return np.inf
            return float(np.nansum(np.abs(frame - pattern)) / np.nansum(np.abs(pattern)))

        return cls(misfit, (len(pattern),))


def arranged(table: Array, judge: FrameCriterion) -> tuple[Array, str] | None:
    """Return the table as (n_frames, n_readings), and words for how it was; None if nothing fits.

    The words are empty if it had a frame in each row.
    """
    best, least = None, np.inf
    for frames, words in _arrangements(table, judge.counts):
        if words and frames.shape[1] < min(SMALLEST_FRAME, *judge.counts):
            continue
        misfit = _misfit(frames, judge)
        score = misfit + _CHANCE / np.sqrt(frames.shape[1])
        if score * _BETTER < least:
            best, least = (frames, words), score
            if misfit < GOOD_FIT / 2 and frames.shape[1] >= _SURE:
                break
    return best


def _misfit(frames: Array, judge: FrameCriterion) -> float:
    """Return the misfit of the middle one of three frames, or of the worse of two."""
    sample = np.array(frames[sorted({0, len(frames) // 2, len(frames) - 1})]) * np.ones(1)
    sizes = np.nansum(np.abs(sample), axis=1)
    if np.isinf(sample).any() or (len(sample) == 2 and sizes.max() > _LARGEST_DRIFT * sizes.min()):
        return np.inf
    misfits: list[float] = []
    for frame in sample:
        misfits.append(judge.misfit(frame))
        if len(misfits) == 2 and (max(misfits) < GOOD_FIT or min(misfits) == np.inf):
            break  # the third could not change the verdict
    return sorted(misfits)[len(misfits) // 2]


def _arrangements(table: Array, counts: tuple[int, ...]) -> Iterator[tuple[Array, str]]:
    """Yield the ways in which people lay frames out, the most common first."""
    yield table, ""
    yield table.T, IN_COLUMNS
    if table.size > _MOST_COPIED:
        return
    trimmed = [(table, ""), *_without_counters(table)]
    for values, ending in trimmed:
        layouts = list(_cuts(values, counts))
        if ending:
            layouts = [
                (values, "each row is a frame"),
                (values.T, IN_COLUMNS),
                *layouts,
            ]
        else:
            layouts = [*layouts, *_without_zeros(values, counts)]
        for frames, words in layouts:
            yield frames, words + ending
    if np.iscomplexobj(table):
        return
    for values, ending in trimmed:
        for frames, words in _pairs(values):
            yield frames, words + ending


def _without_counters(table: Array) -> Iterator[tuple[Array, str]]:
    """Yield the table without a first column or row that only rises, like an index or a clock."""
    if min(table.shape) > 1:
        for axis, name in enumerate(("column", "row")):
            if np.all(np.diff(np.take(table.real, 0, 1 - axis).astype(float)) > 0):
                yield np.delete(table, 0, 1 - axis), f", after a first {name} that only counts"


def _cuts(table: Array, counts: tuple[int, ...]) -> Iterator[tuple[Array, str]]:
    """Yield frames that are several rows or columns of the table, or pieces of a long vector."""
    for values, name in ((table, "row"), (table.T, "column")):
        rows, width = values.shape
        if rows == 1:
            for count in sorted(counts, reverse=True):
                if width > count and not width % count:
                    yield values.reshape(-1, count), f"frames of {count} readings follow each other"
        elif width > 2:
            # A drive has up to 4 readings fewer than there are electrodes.
            drives = {
                rows,
                *range(width - 1, width + 5),
                *(c // width for c in counts if not c % width),
            }
            for count in sorted(drives, reverse=True):
                if count > 1 and not rows % count:
                    yield values.reshape(-1, count * width), f"each {name} is a drive pattern"


def _without_zeros(table: Array, counts: tuple[int, ...]) -> Iterator[tuple[Array, str]]:
    """Yield the frames without the places of readings that were never taken."""
    frames = table if len(table) == 1 or table.shape[1] > max(counts) else table.reshape(1, -1)
    taken = np.nan_to_num(frames).any(axis=0)
    if not taken.all() and taken.sum() in counts:
        yield frames[:, taken], "the zeros are readings that were not taken"


def _pairs(table: Array) -> Iterator[tuple[Array, str]]:
    """Yield complex frames, from two numbers for each reading."""
    rows = [table.reshape(1, -1), table.T.reshape(1, -1)] if 2 in table.shape else []
    for values in [*rows, table, table.T, table.reshape(1, -1)]:
        if values.shape[1] > 2 and not values.shape[1] % 2:
            yield _complex(values[:, ::2], values[:, 1::2])


def _complex(first: Array, second: Array) -> tuple[Array, str]:
    """Return real and imaginary parts, or else magnitudes and phases, as complex numbers."""
    known = ~np.isnan(first + second)
    first_known, second_known = 1.0 * first[known], 1.0 * second[known]
    # An imaginary part is about a multiple of the real part, and a phase is not.
    sizes = [np.abs(values) - np.abs(values).mean() for values in (first_known, second_known)]
    related = sizes[0] @ sizes[1] > 0.7 * np.linalg.norm(sizes[0]) * np.linalg.norm(sizes[1])
    if related or np.any(first_known < 0) or np.any(np.abs(second_known) > 360):
        return first + 1j * second, "each reading is a real and an imaginary part"
    # Phases cluster at 0 and at half a turn, which shows their unit.
    if np.all(np.abs(second_known) <= 2 * np.pi) and np.mean(np.cos(2 * second_known)) > 0.8:
        return first * np.exp(1j * second), "each reading is a magnitude and a phase in radians"
    return first * np.exp(
        1j * np.radians(second)
    ), "each reading is a magnitude and a phase in degrees"
