"""Sheffield Mk 1 .RAW recordings: 104 magnitudes in each record, without their reciprocals."""

from pathlib import Path

import numpy as np

from eit_protocols import adjacent, from_abmn
from eitkit.io.devices import records
from eitkit.io.measurement import Measurement

# The amplifier levels the readings. These factors undo that, for pairs 2 to 14 places after the
# drive. They are those of EIDORS, and are not checked against a calibration.
_LEVELLING = np.array([849, 213, 87, 45, 28, 21, 19, 21, 28, 45, 87, 213, 849], "f4")


def read(path: Path) -> Measurement:
    """Return the frames in an arbitrary unit. The first record is the instrument's reference."""
    rows = adjacent(16).abmn
    rows = rows[rows[:, 2] > rows[:, 0]]
    count, notes = records.whole_records(path, 0, 4 * len(rows), "Sheffield")
    levelled = np.fromfile(path, "<f4", count * len(rows)).reshape(count, -1)
    if not records.are_magnitudes(records.sample(levelled)):
        raise ValueError("Its numbers are not those of a Sheffield recording. Check the suffix.")
    first, *frames = levelled * _LEVELLING[rows[:, 2] - rows[:, 0] - 2]
    return Measurement(
        np.squeeze(frames) if frames else first,
        from_abmn(16, rows),
        reference=first if frames else None,
        magnitudes=True,
        notes=(*notes, *["the first record is a reference, and no frame"] * bool(frames)),
        first_electrode=1,
    )
