"""The files of particular instruments and archives."""

from pathlib import Path
from typing import Any

import numpy as np

from eit_protocols import adjacent, from_matrices
from eitkit.common.arrays import Array
from eitkit.io.measurement import Measurement

# The variables that hold the currents in mA, the senses and the voltages.
_KUOPIO = [
    ("CurrentPattern", "MeasPattern", "Uel"),
    ("Inj", "Mpat", "Uel"),
    ("Injref", "Mpat", "Uelref"),
]
_FRAME_BYTES, _LONGEST_HEADER = 1024, 65_536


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
            current = float(np.abs(protocol.drives).max())
            return Measurement(voltages.T.ravel(), protocol, current, first_electrode=1)
    return None


def goettingen(path: Path) -> Measurement:
    """A Goe-MF II recording, or an older Dräger one, which has the same frames after some text.

    A frame is 256 single-precision numbers: 208 magnitudes, 16 drive currents, 16 drive voltages,
    and an auxiliary input.
    """
    offset, size = _end_of_text(path), path.stat().st_size
    if size == offset or (size - offset) % _FRAME_BYTES:
        raise ValueError(
            f"Its frames are not a multiple of {_FRAME_BYTES:,} bytes, so it is cut short or is no "
            "Goe-MF II recording. Copy it again."
        )
    frames = np.memmap(path, "<f4", "r", offset).reshape(-1, 256)
    protocol, notes = adjacent(16, rotating=True), []
    readings: Array = frames[:, :208]
    untaken = protocol.abmn[:, 2] < protocol.abmn[:, 0]
    if not readings[:: 1 + len(frames) // 100, untaken].any():
        readings = np.where(untaken, np.float32(np.nan), readings)
        notes.append("it was recorded in half mode, so the 104 reciprocal readings are missing")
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
    )


def _end_of_text(path: Path) -> int:
    """Return where the frames start. The text is not read further, since it may name a patient."""
    with open(path, "rb") as file:
        start = file.read(_LONGEST_HEADER)
    if b"---Draeger EIT-Software" not in start[:100]:
        return 0
    # The text ends with empty lines. The first float may start with a byte that looks like one.
    ends = [
        k + 1
        for k in range(len(start))
        if start[max(k - 3, 0) : k + 1].endswith((b"\n\n", b"\n\r\n"))
    ]
    whole = [end for end in ends if not (path.stat().st_size - end) % _FRAME_BYTES]
    return next(iter(whole or ends), 0)
