"""Dräger's .eit recordings. Of the header, which may name a patient, only two numbers are read."""

import re
from pathlib import Path

import numpy as np

from eit_protocols import adjacent
from eitkit.common.arrays import Array
from eitkit.io.devices import records
from eitkit.io.measurement import Event, Measurement

MARK = b"---Draeger EIT-Software"
LONGEST_HEADER = 65_536

_FRAME_BYTES = {51: 5495, 32: 5200}  # by version; only 51 is verified
_FIELDS = {
    "time": ("<f8", 0),  # of day, in days
    "in phase": (("<f8", 208), 8),
    "quadrature": (("<f8", 208), 2584),
    "pressure": ("<f4", 5161),  # in mbar
    "event": ("<i4", 5425),
    "text": ("S30", 5429),
}
_IN_PHASE, _QUADRATURE = 0.00098242, -0.00019607  # volts per unit, as estimated for EIDORS
_DAY = 86_400
_CM_OF_WATER, _ABSENT = 1.01972, -999  # in 1 mbar; a ventilator that is not linked gives −1000


def read(path: Path, screen: bool) -> Measurement:
    """Return the magnitudes of a recording, with its frame rate and its events."""
    with open(path, "rb") as file:
        start = file.read(LONGEST_HEADER)
    version, length = np.frombuffer(start, "<i4", 2).tolist()
    if version not in _FRAME_BYTES or not 0 < length < LONGEST_HEADER:
        raise ValueError(
            f"It is a Dräger recording, but not of the versions {sorted(_FRAME_BYTES)}, whose "
            "layouts are known. Convert it with Dräger's software, or export a .get file."
        )
    size, header = _FRAME_BYTES[version], start[: length + 8]
    count, notes = records.whole_records(path, length + 8, size, "Dräger")
    own = {name: field for name, field in _FIELDS.items() if field[1] < size}
    formats, offsets = zip(*own.values(), strict=True)
    record = np.dtype({"names": [*own], "formats": formats, "offsets": offsets, "itemsize": size})
    places = length + 8 + size * np.arange(count)
    frames = records.StoredFrames(path, places, record, _readings)

    amplitude = setting(header, r"Amplitude \[uA\]")
    current = None if amplitude is None else 1e-6 * amplitude
    protocol = adjacent(16, current or 1.0, rotating=True)
    if screen and version != 51:
        records.require_reciprocity(frames, protocol, f"Dräger's version {version}")
    rest = np.memmap(path, record, "r", length + 8, count)
    with np.errstate(invalid="ignore"):
        rate, findings = records.clock_rate(_DAY * np.unwrap(rest["time"], period=1))
    return Measurement(
        frames.loaded(),
        protocol,
        current,
        magnitudes=True,
        notes=tuple(notes),
        findings=findings,
        first_electrode=1,
        frame_rate=frame_rate(header) or rate,
        events=_events(rest["event"], rest["text"]) if "event" in own else (),
        pressure=_pressure(rest["pressure"]) if version == 51 else None,
    )


def frame_rate(header: bytes) -> float | None:
    """Return the frame rate in Hz that a header states."""
    return setting(header, r"Framerate \[Hz\]")


def setting(header: bytes, key: str) -> float | None:
    """Return the positive number that follows a key, given as a pattern, at the start of a line."""
    pattern = rf"^[ \t]*{key}[ \t]*[:=][ \t]*(\d{{1,9}}(?:[.,]\d+)?)"
    found = re.search(pattern, header.decode("latin-1"), re.MULTILINE | re.IGNORECASE)
    return (float(found[1].replace(",", ".")) or None) if found else None


def _readings(frames: Array) -> Array:
    return _IN_PHASE * frames["in phase"] + _QUADRATURE * frames["quadrature"]


def _pressure(mbar: Array) -> Array | None:
    known = mbar > _ABSENT
    return np.where(known, _CM_OF_WATER * mbar.astype(float), np.nan) if mbar[known].any() else None


def _events(numbers: Array, texts: Array) -> tuple[Event, ...]:
    """Return an event wherever their number rises."""
    events = []
    for frame in np.flatnonzero(np.diff(numbers, prepend=numbers[0]) > 0).tolist():
        text = texts[frame].partition(b"\0")[0].decode("latin-1").strip()
        events.append(Event(frame, text or f"event {numbers[frame]}"))
    return tuple(events)
