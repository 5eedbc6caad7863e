"""Goe-MF II .get recordings, and the older Dräger ones that have the same frames after some text.

A frame is 256 single-precision numbers: 208 magnitudes, 16 drive currents, 16 drive voltages, and
an auxiliary input.
"""

import re
from pathlib import Path

import numpy as np

from eit_protocols import adjacent
from eitkit.common.arrays import Array
from eitkit.io import files
from eitkit.io.devices import draeger, records
from eitkit.io.measurement import Measurement

_FRAME_BYTES = 1024
_FULL_MODE_RATE = 13  # frames per second, which the log may state whatever the mode
_LONGEST_LOG = 100_000


def read(path: Path) -> Measurement:
    """Return the magnitudes and the drive voltages, and the frame rate if any text states it."""
    header = _header(path)
    count, notes = records.whole_records(path, len(header), _FRAME_BYTES, "Goe-MF II")
    frames = np.memmap(path, "<f4", "r", len(header), (count, 256))
    protocol = adjacent(16, rotating=True)
    readings: Array = frames[:, :208]
    if not records.are_magnitudes(records.sample(readings)):
        raise ValueError("Its numbers are not those of a Goe-MF II recording. Check the suffix.")
    untaken = protocol.abmn[:, 2] < protocol.abmn[:, 0]
    if half := not readings[:: 1 + len(frames) // 100, untaken].any():
        readings = np.where(untaken, np.float32(np.nan), readings)
        notes.append("it was recorded in half mode, so the 104 reciprocal readings are missing")
    rate, doubt = draeger.frame_rate(header), ""
    if rate is None and (rate := _logged_rate(path)):
        notes.append(f"the .prl file beside it states {rate:g} frames per second; it can be wrong")
        if half and rate <= _FULL_MODE_RATE:
            doubt = f"The .prl file states {rate:g} frames per second, but half mode is faster."
    currents, voltages = frames[:, 208:224], frames[:, 224:240]
    known = (currents > 0) & (voltages > 0) & np.isfinite(currents)
    voltages = np.divide(voltages, currents, out=np.full(known.shape, np.nan, "f4"), where=known)
    which = 0 if len(frames) == 1 else slice(None)
    return Measurement(
        readings[which],
        protocol,
        magnitudes=True,
        notes=tuple(notes),
        first_electrode=1,
        drive_voltages=voltages[which] if known.any() else None,
        frame_rate=rate,
        frame_rate_doubt=doubt,
    )


def _header(path: Path) -> bytes:
    """Return the text before the frames, which ends with empty lines."""
    with open(path, "rb") as file:
        start = file.read(draeger.LONGEST_HEADER)
    if draeger.MARK not in start[:100]:
        return b""
    # The text may have other empty lines, and the first float may start with a byte like one.
    ends = [match.start() + len(match[1]) for match in re.finditer(rb"(?=(\n\r?\n))", start)]
    whole = [end for end in ends if not (path.stat().st_size - end) % _FRAME_BYTES]
    for end in [*whole, *ends]:
        first = start[end : end + 4 * 208].ljust(4 * 208, b"\xff")
        is_text = first[:8].isascii() and first[:8].decode().isprintable()
        if not is_text and records.are_magnitudes(np.frombuffer(first, "<f4")[None]):
            return start[:end]
    return start[: max(ends, default=0)]


def _logged_rate(path: Path) -> float | None:
    """Return the frame rate in the instrument's log of the recording, if that lies beside it."""
    for log in (path.with_suffix(".prl"), path.with_suffix(".PRL")):
        if log.is_file() and log.stat().st_size < _LONGEST_LOG and files.is_text(log.read_bytes()):
            return draeger.setting(files.text(log).encode("latin-1", "replace"), "Frame ?rate")
    return None
