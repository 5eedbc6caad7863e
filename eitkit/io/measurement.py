"""What a measurement file holds."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from eit_protocols import Protocol, from_abmn
from eit_protocols.patterns import MAX_ELECTRODES
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding


class Event(NamedTuple):
    """A mark that was set during a recording, at a frame counted from 0."""

    frame: int
    text: str


@dataclass(frozen=True, eq=False, repr=False)
class Measurement:
    """Readings, and what their file says about them.

    Attributes:
        readings: (n_readings,) or (n_frames, n_readings), real or complex, in V or A. A long
            recording stays on disk, as a memory map or as a sequence that is indexed like one.
        protocol: If the file says who drives and who measures.
        current: The amplitude in A that the readings belong to, if the file gives it.
        reference: Readings without the objects, if the file holds them too.
        magnitudes: Whether the readings have lost their signs.
        notes: What the reader assumed or left out.
        findings: Its doubts, which each image of these readings should carry.
        first_electrode: The number that the file gives its first electrode, if it numbers them.
        drive_voltages: (n_patterns,) or (n_frames, n_patterns) at equal currents, if it has them.
        alternatives: If it states no protocol and several fit alike, the file read under each.
        frame_rate: In Hz, if the file gives it.
        frame_rate_doubt: Why that may be wrong, as a sentence; empty if there is no reason.
        events: The marks in a recording.
        frequency: That of the drive in Hz, if the file gives it.
        pressure: (n_frames,) a ventilator's airway pressure in cmH₂O, if the file has it; NaN
            where it is absent.
    """

    readings: Array
    protocol: Protocol | None = None
    current: float | None = None
    reference: Array | None = None
    magnitudes: bool = False
    notes: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()
    first_electrode: int | None = None
    drive_voltages: Array | None = None
    alternatives: tuple["Measurement", ...] = ()
    frame_rate: float | None = None
    frame_rate_doubt: str = ""
    events: tuple[Event, ...] = ()
    frequency: float | None = None
    pressure: Array | None = None

    def __repr__(self) -> str:
        kind = "complex" if np.iscomplexobj(self.readings) else "real"
        return (
            f"Measurement({self.n_frames:,} × {self.readings.shape[-1]:,} {kind} readings, "
            f"{self.protocol or 'protocol not stated'})"
        )

    @property
    def n_frames(self) -> int:
        """The number of frames, which is 1 unless this is a recording."""
        return len(self.readings) if self.readings.ndim == 2 else 1

    @property
    def frames(self) -> Array:
        """The readings as (n_frames, n_readings), also if there is one frame."""
        return self.readings if self.readings.ndim == 2 else self.readings[None]

    def part(self, which: slice) -> "Measurement":
        """Return a run of the frames, without the recording's events."""
        voltages: Any = self.drive_voltages
        return replace(
            self,
            readings=self.frames[which],
            drive_voltages=voltages[which] if np.ndim(voltages) == 2 else voltages,
            alternatives=tuple(other.part(which) for other in self.alternatives),
            events=(),
            pressure=None if self.pressure is None else self.pressure[which],
        )

    def settled_by(self, protocol: Protocol) -> "Measurement":
        """Return the alternative that has this protocol, or else the measurement itself."""
        wanted = [key for key, _ in _keys(protocol)]
        for other in self.alternatives:
            if other.protocol and [key for key, _ in _keys(other.protocol)] == wanted:
                return other
        return self

    def under(self, protocol: Protocol) -> Array:
        """Return the readings in another protocol's order, sign and amplitude; NaN if not taken."""
        places, factors = self.matching(protocol)
        return self.readings[..., places] * factors

    def matching(self, protocol: Protocol) -> tuple[Array, Array]:
        """Return for each reading of a protocol its index here and its factor; see `under`."""
        n, amplitudes = self.readings.shape[-1], np.abs(protocol.drives).max(axis=1)
        if self.protocol is None:
            if n != protocol.n_readings:
                raise ValueError(
                    f"It has {n} readings per frame, and the protocol has {protocol.n_readings}. "
                    "Check the number of electrodes, and whether driven ones were read."
                )
            return np.arange(n), np.full(
                n, amplitudes.max() / self.current if self.current else 1.0
            )
        own = defaultdict(list)
        for place, (key, scale) in enumerate(_keys(protocol_on(self, protocol.n_electrodes))):
            # A file that gives no current was measured with the protocol's.
            own[key].append((place, scale if self.current else scale * amplitudes.max()))
        places, factors = np.zeros(protocol.n_readings, int), np.full(protocol.n_readings, np.nan)
        for k, (key, scale) in enumerate(_keys(protocol)):
            if own[key]:
                places[k], had = own[key].pop(0)
                factors[k] = abs(scale / had) if self.magnitudes else scale / had
        if np.count_nonzero(~np.isnan(factors)) <= min(n, protocol.n_readings) / 2:
            raise ValueError(
                f"Its own {self.protocol} has few readings in common with {protocol}. Use the "
                "set-up and the reference that belong to this file."
            )
        return places, factors

    def drive_voltages_under(self, protocol: Protocol) -> Array | None:
        """Return the drive voltages of another protocol's patterns; NaN if not driven."""
        if self.drive_voltages is None:
            return None
        own, (places, factors) = self.protocol or protocol, self.matching(protocol)
        if self.drive_voltages.shape[-1] != own.n_patterns:
            raise ValueError(
                f"It has {self.drive_voltages.shape[-1]} drive voltages per frame, and "
                f"{own.n_patterns} drive patterns. Give one for each."
            )
        patterns, taken = np.full(protocol.n_patterns, -1), ~np.isnan(factors)
        patterns[protocol.patterns[taken]] = own.patterns[places[taken]]
        return np.where(patterns < 0, np.nan, self.drive_voltages[..., patterns])

    def noted(self, *notes: str) -> "Measurement":
        """Return the measurement with further notes."""
        return replace(self, notes=(*self.notes, *notes))


def protocol_on(measurement: Measurement, n_electrodes: int) -> Protocol:
    """Return the protocol. If its file numbers the electrodes, a body may have further ones."""
    own = measurement.protocol
    assert own is not None
    if measurement.first_electrode is None or n_electrodes <= own.n_electrodes:
        return own
    added = [(0, 0), (0, n_electrodes - own.n_electrodes)]
    drives, senses = np.pad(own.drives, added), np.pad(own.senses, added)
    return Protocol(drives, senses, own.patterns, drive=own.drive)


def abmn_protocol(
    rows: Array, current: float | None, first: int | None, count: int | None
) -> tuple[Protocol, int]:
    """Return the protocol of rows whose electrodes count from 0 or from 1, and which of the two."""
    least, most = int(rows.min()), int(rows.max())
    if first is None:
        if least == 0 or (least == 1 if count is None else most == count):
            first = min(least, 1)
        else:
            raise ValueError(
                f"Its electrodes run from {least} to {most}, so they may count from 0 or from 1. "
                f"Give first_electrode{f', if there are {count} electrodes' if count else ''}."
            )
    count = count or most + 1 - first
    if count > MAX_ELECTRODES:
        raise ValueError(
            f"Its electrodes run from {least} to {most}, and the limit is {MAX_ELECTRODES} of them."
        )
    if least < first or most >= count + first:
        raise ValueError(
            f"Its electrodes run from {least} to {most}, but {count} electrodes counted from "
            f"{first} are expected. Check the set-up's n_electrodes and first_electrode."
        )
    return from_abmn(count, rows - first, current or 1.0), first


def _keys(protocol: Protocol) -> Iterator[tuple[tuple[str, bytes], float]]:
    """Yield for each reading its drive and sense up to a factor, and that factor."""
    shapes, scale = [], np.ones(protocol.n_readings)
    for rows in (protocol.drives[protocol.patterns], protocol.senses):
        large = np.abs(rows) >= 0.9999 * np.abs(rows).max(axis=1, keepdims=True)
        leading = rows[np.arange(len(rows)), large.argmax(axis=1)]
        shapes.append(np.round(rows / leading[:, None], 4) + 0.0)
        scale = scale * leading
    keys = [(protocol.drive, row.tobytes()) for row in np.hstack(shapes)]
    return zip(keys, scale, strict=True)
