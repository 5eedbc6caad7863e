"""Sentec's and Swisstom's .eit recordings, "LQ". No measured file was at hand to verify this.

Of the header, which may name a patient, only the instrument's settings are read.
"""

import struct
from functools import partial
from itertools import product
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from eit_protocols import Protocol, from_abmn
from eitkit.common.arrays import Array
from eitkit.instrument.homogeneous import common_phase
from eitkit.io.devices import records
from eitkit.io.measurement import Event, Measurement
from eitkit.screening import ring
from eitkit.screening.conventions import misfit_of

MARKS = {b"\0\0\0\2": 2, b"\0\0\0\3": 3, b"\4\0\0\0": 4}
"""A file's first bytes, and its version."""

_ELECTRODES = 32
_OLD_HEADER = 2264  # bytes
_SETTINGS_AT, _SETTINGS_END = 2428, 2450  # in the header of LQ4
_READINGS_AT = 328  # in a frame's payload
_PAIRS = np.dtype([("readings", "<i4", (_ELECTRODES**2, 2))])  # I and Q
_VOLTS = 5.425e-12  # of one count, as guessed for EIDORS
_USUAL_SKIP, _UNUSUAL = 4, 1.15  # another must fit better by this factor
_FRAME, _EVENT = 0, 1


class _Contents(NamedTuple):
    """Where each frame's readings are, the frames' times in ms, the events, and any notes."""

    offsets: list[int]
    times: list[int]
    events: list[Event]
    notes: list[str]


def read(path: Path, screen: bool) -> Measurement:
    """Return the complex readings between electrodes that carry no current."""
    with open(path, "rb") as file:
        start = file.read(_SETTINGS_END).ljust(_SETTINGS_END, b"\0")
        version, rate, skip, length = MARKS[start[:4]], 0.0, None, _OLD_HEADER
        if version == 2:
            raise ValueError(
                "It is a Sentec recording of version 2, whose layout is unknown. Convert it with "
                "Sentec's software."
            )
        if version == 4:
            [length] = struct.unpack_from("<i", start, 4)
            rate, skip, count = struct.unpack_from("<f12xh2xh", start, _SETTINGS_AT)
            if length < _SETTINGS_END or count != _ELECTRODES or not 0 <= skip < count - 1:
                raise ValueError(
                    f"It starts as a Sentec recording, but its header is not that of {_ELECTRODES} "
                    "electrodes. Export the readings with Sentec's software."
                )
        contents = _contents(file, version, length, path.stat().st_size)

    offsets = np.array(contents.offsets)
    every = records.StoredFrames(path, offsets, _PAIRS, partial(_readings, slice(None), 1))
    sampled = records.sample(every)
    typical = np.median((sampled / common_phase(sampled)).real, axis=0)
    # The amplifiers' polarity is not known, nor the skip of an LQ3 file. A homogeneous body tells.
    tried = product((1, -1), range(_ELECTRODES // 2) if skip is None else [skip])
    sign, skip = min(tried, key=lambda pair: _misfit(pair[0] * typical, pair[1]))
    protocol, kept = _protocol(skip)
    frames = records.StoredFrames(path, offsets, _PAIRS, partial(_readings, kept, sign))
    if screen:
        records.require_reciprocity(frames, protocol, f"Sentec's LQ{version}")
    clocked, findings = records.clock_rate(1e-3 * (np.array(contents.times) - contents.times[0]))
    notes = (
        "Sentec's layout is unverified, and the unit of its readings is a guess",
        "readings on electrodes that carry current were left out",
        *contents.notes,
    )
    return Measurement(
        frames.loaded(),
        protocol,
        notes=notes,
        findings=findings,
        first_electrode=1,
        frame_rate=rate if 0 < rate < np.inf else clocked,
        events=tuple(contents.events),
    )


def _contents(file: BinaryIO, version: int, place: int, size: int) -> _Contents:
    """Walk through the records. The header's count of frames may be wrong."""
    head, found = struct.Struct("<qii" if version == 4 else ">qi"), _Contents([], [], [], [])
    while place + head.size <= size:
        file.seek(place)
        time, *kinds, length = head.unpack(file.read(head.size))
        kind = kinds[0] if kinds else _FRAME
        if length < 0 or (kind == _FRAME and length < _READINGS_AT + _PAIRS.itemsize):
            raise ValueError(
                f"It starts as a Sentec recording, but its record at byte {place:,} is no frame of "
                f"{_ELECTRODES} electrodes. Copy it again, or export it with Sentec's software."
            )
        if place + head.size + length > size:
            break
        if kind == _FRAME:
            found.offsets.append(place + head.size + _READINGS_AT)
            found.times.append(time)
        elif kind == _EVENT and length >= 4:
            [number] = struct.unpack("<i", file.read(4))
            found.events.append(Event(len(found.offsets), f"event {number}"))
        place += head.size + length
    if not found.offsets:
        raise ValueError("It starts as a Sentec recording, but has no whole frame. Copy it again.")
    if place != size:
        found.notes.append(records.cut_off(len(found.offsets)))
    return found


def _readings(kept: Array | slice, sign: float, frames: Array) -> Array:
    pairs = np.ascontiguousarray(frames["readings"][:, kept], "f4")
    return pairs.view("c8")[..., 0] * np.float32(sign * _VOLTS)


def _protocol(skip: int) -> tuple[Protocol, Array]:
    """Return the protocol without the driven electrodes, and which of all readings it has."""
    i, j = np.divmod(np.arange(_ELECTRODES**2), _ELECTRODES)
    rows = np.column_stack([i, i + skip + 1, j, j + skip + 1]) % _ELECTRODES
    kept = np.flatnonzero((rows[:, :2, None] != rows[:, None, 2:]).all(axis=(1, 2)))
    return from_abmn(_ELECTRODES, rows[kept]), kept


def _misfit(frame: Array, skip: int) -> float:
    """Return how badly a real frame of all readings fits a homogeneous disk with this skip."""
    protocol, kept = _protocol(skip)
    (a, b, m, n), transfer = protocol.abmn.T, ring.transfer(_ELECTRODES)
    disk = transfer[a, m] - transfer[a, n] - transfer[b, m] + transfer[b, n]
    return misfit_of(frame[kept], disk) * (1 if skip == _USUAL_SKIP else _UNUSUAL)
