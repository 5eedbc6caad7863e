"""A model with the gains, offsets and leaks of the device that it stands for."""

from dataclasses import dataclass, replace
from typing import Any

from eitkit.common.arrays import Array
from eitkit.forward import CEM, Fields
from eitkit.instrument.electronics import Electronics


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
        return self.gains * (fields.prediction + self._added(fields))

    def ideal(self, readings: Array, fields: Fields) -> Array:
        """Return the model's prediction that gives these readings, for a body with such fields."""
        return readings / self.gains - self._added(fields)

    def replace(self, **changes: Any) -> "Instrument":
        """Return the instrument with some attributes changed."""
        return replace(self, **changes)

    def _added(self, fields: Fields) -> Array:
        if self.electronics is None:
            return self.offsets
        return self.offsets + self.electronics.excess(self.model.protocol, fields.transfer)
