"""The files of particular instruments and archives."""

from pathlib import Path
from typing import Any

import numpy as np

from eit_protocols import adjacent, from_abmn, from_matrices
from eitkit.io.cells import Row, numbers
from eitkit.io.measurement import Measurement
from eitkit.io.tables import pick_frequency

# The variables that hold the currents in mA, the senses and the voltages.
_KUOPIO = [
    ("CurrentPattern", "MeasPattern", "Uel"),
    ("Inj", "Mpat", "Uel"),
    ("Injref", "Mpat", "Uelref"),
]


def kuopio(variables: dict[str, Any]) -> Measurement | None:
    """A file of the KIT4 archive or of the Kuopio Tomography Challenge, if it is one."""
    for names in _KUOPIO:
        if all(name in variables for name in names):
            currents, senses, voltages = (np.asarray(variables[name]) for name in names)
            protocol = from_matrices(1e-3 * currents.T, senses.T)
            if voltages.size != protocol.n_readings or voltages.dtype.kind not in "iufc":
                raise ValueError(
                    f"{names[2]} has {voltages.size} values, but {names[0]} and {names[1]} make "
                    f"{protocol.n_readings} readings. Keep all, with NaN for the missing ones."
                )
            return Measurement(voltages.T.ravel(), protocol, float(np.abs(protocol.drives).max()))
    return None


def goettingen(path: Path) -> Measurement:
    """A Goe-MF II recording: frames of 256 single-precision numbers, the first 208 magnitudes."""
    if path.stat().st_size % 1024:
        raise ValueError(
            "Its size is not a multiple of 1,024 bytes, so it is cut short or is no Goe-MF II "
            "recording. Copy it again."
        )
    frames = np.memmap(path, "<f4", "r").reshape(-1, 256)[:, :208]
    protocol = adjacent(16, rotating=True)
    return Measurement(frames[0] if len(frames) == 1 else frames, protocol, magnitudes=True)


def sciospec(content: str, frequency: float | None) -> Measurement:
    """One Sciospec frame, as differences between electrodes that carry no current."""
    lines = [(k, line.strip()) for k, line in enumerate(content.split("\n"), 1)]
    while lines and not lines[0][1]:
        del lines[0]
    try:
        length = int(lines[0][1])
        header = [line for _, line in lines[:length]]
        low, high, spacing, count, amplitude = (float(x.replace(",", ".")) for x in header[4:9])
        if not (1 <= count <= 1024 and amplitude > 0 and length >= 11):
            raise ValueError
        lists = {
            name.lower(): [int(c) for c in channels.split(",") if c.strip()]
            for name, _, channels in (line.partition(":") for line in header[11:])
            if name.lower().startswith("measurementchannels")
        }
        mode = int(float(header[13])) if length > 13 else 1
    except (IndexError, ValueError):
        raise ValueError(
            "Its header is not that of a Sciospec .eit file. Export it again."
        ) from None
    if mode not in (1, 2):
        raise ValueError(
            f"Line 14 gives mode {mode}. Measure single-ended (1) or differential (2)."
        )
    notes: list[str] = []
    frequencies = (np.geomspace if spacing else np.linspace)(low, high, int(count))
    chosen = 1 + int(np.abs(frequencies - pick_frequency(frequencies, frequency, notes)).argmin())

    body, block = [Row(k, line.split()) for k, line in lines[length:] if line], int(count) + 1
    if not body or len(body) % block:
        raise ValueError(f"It is cut short: each injection needs {block} lines. Export it again.")
    listed = lists.get("measurementchannelsindependentfrominjectionpattern")
    channels = listed or list(range(1, len(body[1].cells) // 2 + 1))
    for k, row in enumerate(body):
        if len(row.cells) != (wanted := 2 * len(channels) if k % block else 2):
            raise ValueError(
                f"Line {row.line} has {len(row.cells)} values instead of {wanted}. Export it again."
            )
    pairs = numbers(body[::block], [0, 1], None)
    parts = numbers(body[chosen::block], list(range(2 * len(channels))), None)
    electrodes = sorted(
        lists.get("measurementchannels") or [c for c in channels if c <= pairs.max()]
    )
    if not {*pairs.flat} <= {*electrodes} <= {*channels}:
        raise ValueError(
            "It injects at or lists a channel that it did not record. Export it again."
        )
    voltages = (parts[:, ::2] + 1j * parts[:, 1::2])[:, [channels.index(c) for c in electrodes]]

    rows, readings, n = [], [], len(electrodes)
    for (a, b), measured in zip(np.searchsorted(electrodes, pairs), voltages, strict=True):
        free = [m for m in range(n) if m not in (a, b)]
        for m in free:
            if (m + 1) % n in free:
                rows.append([a, b, m, (m + 1) % n])
                readings.append(measured[m] - (measured[(m + 1) % n] if mode == 1 else 0))
    notes.append("readings on electrodes that carry current were left out")
    return Measurement(
        np.array(readings), from_abmn(n, rows, amplitude), amplitude, notes=tuple(notes)
    )
