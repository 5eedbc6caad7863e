"""A model with the gains, offsets and leaks of the device that it stands for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eitkit.common.arrays import Array
from eitkit.forward import CEM, Fields
from eitkit.instrument.electronics import Electronics

_DEPENDENT = 1e-3  # of the patterns' largest singular value; less would only amplify noise


@dataclass(frozen=True, eq=False)
class Instrument:
    """A device on a body: readings = gains · (the model's prediction + offsets + electronics).

    Attributes:
        model: With the contact impedances, the electrodes and the shape as they are.
        background: The conductivity in S/m that an image departs from: one value, or one per cell
            or node.
        gains, offsets: One value, or one per reading.
        electronics: The amplifiers' gains and the leaks, whose effect changes with the body.
    """

    model: CEM
    background: Any
    gains: Any = 1.0
    offsets: Any = 0.0
    electronics: Electronics | None = None

    def read(self, fields: Fields) -> Array:
        """Return the (n_readings,) readings of the body for which the model has these fields."""
        return self.gains * (fields.prediction + self._added(fields.transfer))

    def ideal(self, readings: Array, fields: Fields) -> Array:
        """Return the model's prediction that gives these readings, for a body with such fields."""
        return readings / self.gains - self._added(measured_transfer(self, readings, fields))

    def replace(self, **changes: Any) -> "Instrument":
        """Return the instrument with some attributes changed."""
        return replace(self, **changes)

    def _added(self, transfer: Array) -> Array:
        if self.electronics is None:
            return self.offsets
        return self.offsets + self.electronics.excess(self.model.protocol, transfer)


def measured_transfer(instrument: Instrument, readings: Array, fields: Fields) -> Array:
    """Return the fields' transfer matrix, corrected by the readings if there are electronics.

    An image near an electrode and its contact can stand in for each other. Errors that followed
    the image alone would feed back into its fit, which could then diverge.
    """
    if instrument.electronics is None:
        return fields.transfer
    protocol = instrument.model.protocol
    misfit = (readings - instrument.read(fields)) / instrument.gains
    senses, which = protocol.channels
    table = np.zeros((protocol.n_patterns, len(senses)), misfit.dtype)
    table[protocol.patterns, which] = np.nan_to_num(misfit)
    by_drive, by_sense = (np.linalg.pinv(rows, _DEPENDENT) for rows in (protocol.drives, senses))
    return fields.transfer + by_drive @ table @ by_sense.T
