"""Whether the rhythm of the global curve is breathing, the heart's, or a movement's.

Breathing raises the impedance of the same regions each time. They rise together, and lie to the
sides of the middle. The heart lies in the middle of the front, and empties while the lungs fill
with blood. Whatever moves leaves one place as it comes to another, so its images have both signs.
Each limit's comment gives the range in 21 recordings of people and pigs.
"""

from typing import Literal

import numpy as np

from eitkit.common.arrays import Array
from eitkit.lungs import pulse, regions
from eitkit.lungs.breaths import Cycles
from eitkit.lungs.outcome import Measures

Source = Literal["lungs", "heart", "movement", "remainder"]

_ALIKE = 0.6  # the cosine between successive tidal images; over 0.98
_TOGETHER = 0.5  # the tidal image's sum over that of its sizes; over 0.6
_ASIDE = (0.22, 0.62)  # its mean distance from the midline, in half widths; 0.28 to 0.47
_AGAINST = 0.33  # the heart's change against the lungs', over their largest; under 0.18
_COMPACT = 0.37  # the spread across of one region, in half widths; 0.4 or more for two lungs
_HEART_SIDE = (-0.15, 0.4)  # where a heart's centre may be, from the midline to the left
_HEART_REACH, _MIDLINE = 0.35, 0.08  # from the midline, in half widths
_SYMMETRIC = 0.55  # the cosine of an image with its mirror image, if one lung has a third as much
_STILL = 0.45  # the most that the midline between two lungs changes, over their largest change
_HARMONIC = 0.08  # a line within this share of a multiple of the rhythm may belong to it


def source_of(
    analysis: Measures, cycles: Cycles, tidal: Array, rate: float | None
) -> tuple[Source, str]:
    """Return what makes the rhythm, and unless that is the lungs the evidence as a clause.

    Args:
        analysis: The two parts of the images, and any other line that may be a pulse.
        rate: The rhythm's, in Hz.
    """
    images, beats = analysis.breathing, analysis.pulse_per_minute
    across, down = regions.coordinates(images.inside)
    values = np.nan_to_num(tidal) / np.nanmax(tidal)
    weights = values.clip(0) ** 2
    aside, middle = (np.average(v, weights=weights) for v in (np.abs(across), across))
    is_paired = _is_two_lungs(np.abs(values), across, images.inside)
    # One lung may fill as the other empties. What falls then lies further out than a heart does.
    falls = values.clip(None, 0) ** 2
    is_opposed = is_paired and np.sum(falls * np.abs(across)) > _HEART_REACH * falls.sum()
    rises = images.curves[cycles.peaks] - images.curves[cycles.valleys[:-1]]
    rises = rises / np.linalg.norm(rises, axis=1, keepdims=True)
    if len(rises) > 2 and np.median((rises[1:] * rises[:-1]).sum(axis=1)) < _ALIKE:
        return "movement", "its images differ from one cycle to the next"

    if rate is not None and pulse.SLOWEST <= rate <= pulse.FASTEST and not is_opposed:
        in_heart = (np.abs(across) < _HEART_REACH) & (down < 0.1)
        if values[in_heart].min(initial=0) < -_AGAINST:
            return "heart", "the middle of the front changes against the rest"
        spread = np.sqrt(np.average((across - middle) ** 2, weights=weights))
        multiple = 1 if beats is None else beats / 60 / rate
        is_alone = abs(multiple - round(multiple)) < _HARMONIC * multiple
        is_compact = spread < _COMPACT and not is_paired
        if is_alone and is_compact and _HEART_SIDE[0] < middle < _HEART_SIDE[1]:
            return "heart", "it comes from one region, where the heart is"
    if values.sum() < _TOGETHER * np.abs(values).sum() and not is_opposed:
        return "movement", "the impedance falls in some places about as it rises in others"
    if not _ASIDE[0] < aside < _ASIDE[1]:
        place = "the midline" if aside <= _ASIDE[0] else "the wall"
        return "movement", f"it comes from {place}, and not from where lungs are"
    # A sine spans 2√2 of its standard deviation.
    if np.nansum(tidal**2) < 8 * analysis.heartbeat.curves.var(axis=0).sum():
        return "remainder", "it is weaker than the heartbeat"
    return "lungs", ""


def _is_two_lungs(sizes: Array, across: Array, inside: Array) -> bool:
    """Return whether changes of either sign mirror each other, about a midline that is still."""
    cosine = np.sum(sizes * regions.mirrored(sizes, inside)) / np.sum(sizes**2)
    at_midline = np.abs(across) <= max(_MIDLINE, np.abs(across).min())
    return bool(cosine > _SYMMETRIC and sizes[at_midline].max() < _STILL * sizes.max())
