"""The gains and offsets that the readings of one channel, or of one drive pattern, share."""

import numpy as np

from eitkit.common.arrays import Array
from eitkit.forward import Fields
from eitkit.instrument.instrument import Instrument
from eitkit.instrument.nuisance import Nuisance

READINGS_PER_CHANNEL = 30
"""Above this many, each channel gets a noise level of its own."""

_READINGS_PER_GAIN = 5  # with fewer, a channel's or a pattern's gain cannot be told from noise


class Gains(Nuisance):
    """The gain of each set of readings, less 1.

    Args:
        members: (n_readings, k) indicators of the sets.
        referenced: Whether a reference has fixed the gains, so that they can only have drifted.
            Large gains of a channel and of its drive would stand in for an object.
    """

    def __init__(self, members: Array, referenced: bool = False) -> None:
        self._members, self.largest = members, self.deviation if referenced else np.inf
        self.count = members.shape[1]

    def columns(self, instrument: Instrument, fields: Fields) -> Array:
        return self._members * instrument.read(fields)[:, None]

    def apply(self, instrument: Instrument, amounts: Array) -> Instrument:
        factors = np.clip(1 + self._members @ amounts, 0.5, 2)
        return instrument.replace(gains=instrument.gains * factors)


class Offsets(Nuisance):
    """How much of each of some (n_readings, k) signals of a typical size adds to the readings."""

    deviation = 1.0

    def __init__(self, signals: Array) -> None:
        self._signals = signals

    def columns(self, instrument: Instrument, fields: Fields) -> Array:
        return self._signals

    def apply(self, instrument: Instrument, amounts: Array) -> Instrument:
        added = self._signals @ amounts / instrument.gains
        return instrument.replace(offsets=instrument.offsets + added)


def indicators(groups: Array) -> Array:
    """Return a column of ones and zeros for each group of readings, unless they are too small."""
    count = groups.max() + 1
    large_enough = _READINGS_PER_GAIN * count <= groups.size
    return (groups.reshape(-1, 1) == np.arange(count if large_enough else 0)) * 1.0
