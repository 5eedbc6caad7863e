"""Put the defects of a frame or a recording into sentences."""

from collections.abc import Iterator, Sequence

import numpy as np

from eitkit.common.findings import Finding
from eitkit.screening.defects import Defects

_MOST_LISTED = 5  # spans of frames, or readings


def findings_of(
    defects: Sequence[Defects | None], names: Sequence[str], place: str = ""
) -> Iterator[Finding]:
    """Yield a finding for each bad electrode and pair of leads, and for each other kind of defect.

    Args:
        defects: Those of each frame; None for a sound one.
        names: What the electrodes are called.
        place: Words for where the one frame is from, such as " in the reference".
    """
    faulty = {frame: found for frame, found in enumerate(defects) if found is not None}

    def when(frames: list[int]) -> str:
        if len(defects) == 1:
            return place
        return " in all frames" if len(frames) == len(defects) else f" in {_spans(frames)}"

    if frames := [frame for frame, found in faulty.items() if found.blank]:
        yield Finding(
            "misfit",
            f"The readings are blank or reversed{when(frames)}: few have the reference's sign. The "
            "image of such a frame means nothing. Leave it out, and check the current source.",
        )
    for electrode in sorted({k for found in faulty.values() for k in found.electrodes}):
        frames = [frame for frame, found in faulty.items() if electrode in found.electrodes]
        verdict, _, evidence = faulty[frames[0]].electrodes[electrode].partition(": ")
        yield Finding(
            "electrode",
            f"Electrode {names[electrode]} {verdict}{when(frames)}: {evidence}. Those readings "
            "were left out, so the image is less sure near it. Check its contact and its lead.",
            (electrode,),
        )
    for pair in sorted({pair for found in faulty.values() for pair in found.swapped}):
        frames = [frame for frame, found in faulty.items() if pair in found.swapped]
        yield Finding(
            "electrode",
            f"The leads of electrodes {names[pair[0]]} and {names[pair[1]]} are swapped"
            f"{when(frames)}: their readings fit far better in each other's place. Those readings "
            "were left out. Exchange the leads, or the two numbers in the protocol.",
            pair,
        )
    if frames := [frame for frame, found in faulty.items() if found.saturated]:
        count = len({k for frame in frames for k in faulty[frame].saturated})
        yield Finding(
            "saturation",
            f"{count} readings are saturated{when(frames)}: they are all at one limit, although "
            "they should differ. They were left out. Lower the current or the amplifier's gain.",
        )
    if frames := [frame for frame, found in faulty.items() if found.outliers]:
        rows = [k for frame in frames for k in faulty[frame].outliers]
        counted = (
            "1 reading is an outlier" if len(rows) == 1 else f"{len(rows)} readings are outliers"
        )
        yield Finding(
            "outliers",
            f"{counted}{when(frames)}, which the other readings contradict (number "
            f"{_listed([str(k) for k in sorted(set(rows))])}, counted from 0). Such readings got "
            "no weight. If they recur, check the instrument for interference.",
        )


def _spans(frames: list[int]) -> str:
    """Return words such as "frames 3 to 9 and 12"."""
    runs = np.split(frames, np.flatnonzero(np.diff(frames) > 1) + 1)
    spans = [f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs]
    if len(spans) > _MOST_LISTED:
        return f"{len(frames)} of the frames {frames[0]} to {frames[-1]}"
    return f"frame{'s' * (len(frames) > 1)} {_listed(spans)}"


def _listed(items: list[str]) -> str:
    if len(items) > _MOST_LISTED:
        items = [*items[:_MOST_LISTED], f"{len(items) - _MOST_LISTED} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
