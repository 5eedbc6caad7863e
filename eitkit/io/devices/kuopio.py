"""The MATLAB files of the KIT4 archive and of the Kuopio Tomography Challenge."""

from typing import Any

import numpy as np

from eit_protocols import from_matrices
from eitkit.io.measurement import Measurement

# The variables that hold the currents in mA, the senses and the voltages.
_KUOPIO = [
    ("CurrentPattern", "MeasPattern", "Uel"),
    ("Inj", "Mpat", "Uel"),
    ("Injref", "Mpat", "Uelref"),
]


def read(variables: dict[str, Any]) -> Measurement | None:
    """Return the measurement, if these are the variables of such a file."""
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
