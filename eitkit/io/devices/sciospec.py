"""Sciospec's .eit files: one frame of text in each, and a recording as a folder of them."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eit_protocols import from_abmn
from eitkit.io import files
from eitkit.io.cells import Row, numbers
from eitkit.io.measurement import Measurement
from eitkit.io.tables import pick_frequency

_OLD_HEADER = 9  # lines; it lacks the version in line 2
_STEPS = {2: 1, 3: 3, 4: 5}  # from a channel to its partner, in each differential mode
_GROUP = 16  # channels; with boundary 1 ("internal"), differential pairs wrap round within a group


class _Header(NamedTuple):
    length: int
    frequencies: list[float]
    amplitude: float
    mode: int
    boundary: int
    electrodes: list[int]
    channels: list[int]
    frame_rate: float | None


def read_folder(folder: Path, frequency: float | None) -> Measurement:
    """Return the .eit files in a folder as one recording, in the order of their numbers."""
    paths = frames_in(folder)
    if not paths:
        raise IsADirectoryError(f"{folder} is a folder with no .eit files. Name a file in it.")
    frames: list[Measurement] = []
    for path in paths:
        with files.reading(path, files.MAX_TEXT):
            frames.append(frame := read_frame(files.text(path), frequency))
            first, own = frames[0].protocol, frame.protocol
            assert first is not None and own is not None
            if not (
                np.array_equal(first.drives, own.drives)
                and np.array_equal(first.senses, own.senses)
            ):
                raise ValueError(
                    f"Its injections, channels or current differ from those of {paths[0].name}. "
                    "Keep each recording in a folder of its own."
                )
            frames[-1] = replace(frame, protocol=first)
    readings = np.array([frame.readings for frame in frames])
    return replace(frames[0], readings=readings[0] if len(frames) == 1 else readings)


def frames_in(folder: Path) -> list[Path]:
    """Return the folder's .eit files, or else those of its only subfolder that has any."""

    def own(place: Path) -> list[Path]:
        found = [p for p in place.iterdir() if p.suffix.lower() == ".eit" and p.name[0] != "."]
        return sorted(found, key=files.in_natural_order)

    if found := own(folder):
        return found
    inner = [found for place in folder.iterdir() if place.is_dir() and (found := own(place))]
    return inner[0] if len(inner) == 1 else []


def read_frame(content: str, frequency: float | None) -> Measurement:
    """Return one frame, as differences between electrodes that carry no current."""
    lines = [(k, line.strip()) for k, line in enumerate(content.split("\n"), 1)]
    while lines and not lines[0][1]:
        del lines[0]
    header, notes = _header([line for _, line in lines]), list[str]()
    wanted = pick_frequency(header.frequencies, frequency, notes)
    chosen = 1 + int(np.abs(np.subtract(header.frequencies, wanted)).argmin())

    body = [Row(k, line.split()) for k, line in lines[header.length :] if line]
    block = len(header.frequencies) + 1
    if not body or len(body) % block:
        raise ValueError(f"It is cut short: each injection needs {block} lines. Export it again.")
    channels = header.channels or list(range(1, len(body[1].cells) // 2 + 1))
    for k, row in enumerate(body):
        if len(row.cells) != (count := 2 * len(channels) if k % block else 2):
            raise ValueError(
                f"Line {row.line} has {len(row.cells)} values instead of {count}. Export it again."
            )
    pairs = numbers(body[::block], [0, 1], None)
    parts = numbers(body[chosen::block], list(range(2 * len(channels))), None)
    electrodes = sorted(header.electrodes or [c for c in channels if c <= pairs.max()])
    if not {*pairs.flat} <= {*electrodes} <= {*channels}:
        raise ValueError(
            "It injects at or lists a channel that it did not record. Export it again."
        )
    voltages = (parts[:, ::2] + 1j * parts[:, 1::2])[:, [channels.index(c) for c in electrodes]]

    senses, rows, readings = _senses(header, electrodes, channels), [], []
    for (a, b), measured in zip(np.searchsorted(electrodes, pairs), voltages, strict=True):
        for m, n in senses:
            if not {m, n} & {a, b}:
                rows.append([a, b, m, n])
                readings.append(measured[m] - (measured[n] if header.mode == 1 else 0))
    notes.append("readings on electrodes that carry current were left out")
    protocol = from_abmn(len(electrodes), rows, header.amplitude)
    return Measurement(
        np.array(readings),
        protocol,
        header.amplitude,
        notes=tuple(notes),
        first_electrode=1,
        frame_rate=header.frame_rate,
        frequency=wanted,
    )


def _header(lines: list[str]) -> _Header:
    try:
        length = int(lines[0])
        header = lines[:length]
        fields = header[3:8] if length == _OLD_HEADER else header[4:9]
        low, high, spacing, count, amplitude = (float(x.replace(",", ".")) for x in fields)
        if len(header) < length:
            raise ValueError
        if not (1 <= count <= 1024 and amplitude > 0 and (length == _OLD_HEADER or length >= 11)):
            raise ValueError
        frequencies = (np.geomspace if spacing else np.linspace)(low, high, int(count))
        lists = {
            name.lower(): [int(c) for c in channels.split(",") if c.strip()]
            for name, _, channels in (line.partition(":") for line in header[11:])
            if name.lower().startswith("measurementchannels")
        }
        mode = int(float(header[13])) if length > 13 else 1
        boundary = int(float(header[14])) if length > 14 and mode != 1 else 1
    except (IndexError, ValueError):
        raise ValueError(
            "Its header is not that of a Sciospec .eit file. Export it again."
        ) from None
    if mode not in (1, *_STEPS) or boundary not in (1, 2):
        raise ValueError(
            f"Lines 14 and 15 give the unknown mode {mode} or boundary {boundary}. Measure "
            "single-ended (1)."
        )
    electrodes = lists.get("measurementchannels", [])
    channels = lists.get("measurementchannelsindependentfrominjectionpattern", [])
    stated = re.fullmatch(r"\d+([.,]\d*)?", header[8 if length == _OLD_HEADER else 9].strip())
    rate = (float(stated[0].replace(",", ".")) or None) if stated else None
    return _Header(
        length, frequencies.tolist(), amplitude, mode, boundary, electrodes, channels, rate
    )


def _senses(header: _Header, electrodes: list[int], channels: list[int]) -> list[tuple[int, int]]:
    """Return the pairs of electrodes to read; none to a channel that has no electrode."""
    if header.mode == 1:
        return [(k, (k + 1) % len(electrodes)) for k in range(len(electrodes))]
    senses = []
    for place, channel in enumerate(electrodes):
        group = [c for c in channels if (c - 1) // _GROUP == (channel - 1) // _GROUP]
        ring = sorted(group if header.boundary == 1 else channels)
        partner = ring[(ring.index(channel) + _STEPS[header.mode]) % len(ring)]
        if partner in electrodes:
            senses.append((place, electrodes.index(partner)))
    return senses
