"""The depth of a 2D body, and the height of its electrodes: those of the 2.5D model."""

import numpy as np

from eitkit.common.arrays import Array
from eitkit.forward import CEM, Fields
from eitkit.instrument.homogeneous import (
    electrode_width,
    scaling_power,
    typical_ratio,
    without_driven,
)
from eitkit.instrument.instrument import Instrument
from eitkit.instrument.nuisance import Nuisance

_FIRST_DEPTH = 0.5  # in units of the body's extent, which makes it about one radius
# Current hardly reaches farther than this many extents, so a greater depth cannot be told. The
# least electrode height is a share of their width, below which they act as lines.
_DEEPEST, _LOWEST = 2.5, 0.1
_DIFFERENCE, _LONGEST_STEP = 0.02, 0.7  # of the logarithms: for derivatives, and in one step


class Depth(Nuisance):
    """The changes of the logarithms of the depth and of the electrodes' height.

    A factor that all readings share is left to the conductivity.

    Args:
        stated: The user's model. If it has a `ring`, the electrodes keep their height and their
            relative place. Otherwise they are halfway up.
    """

    deviation, linear_range = 0.5, 0.03
    # A smooth image can take an error of a tenth for a layer at the wall. Allowing for that much
    # leaves it to a sharper prior whether there is such a layer.
    least = 0.1

    def __init__(self, stated: CEM) -> None:
        self._count = 2 if stated.ring is None else 1
        self._extent = float(np.sqrt(stated.mesh.volumes.sum()))

    def columns(self, instrument: Instrument, fields: Fields) -> Array:
        model, columns = instrument.model, []
        # A deeper body and lower electrodes are always possible, so the differences go that way.
        for step in _DIFFERENCE * np.diag([1, -1])[: self._count]:
            changed = _with_heights(model, *_heights(model) * np.exp(step))
            predicted = changed.predict(fields.conductivity)
            predicted *= typical_ratio(without_driven(model, fields.prediction), predicted)
            columns.append(instrument.gains * (predicted - fields.prediction) / step.sum())
        return np.column_stack(columns)

    def apply(self, instrument: Instrument, amounts: Array) -> Instrument:
        return _deepened(instrument, *self._stretched(instrument.model, amounts))

    def groups(self, instrument: Instrument) -> Array:
        return np.arange(self._count)

    def limited(self, instrument: Instrument, amounts: Array) -> Array:
        model = instrument.model
        depth, height = self._stretched(model, np.clip(amounts, -_LONGEST_STEP, _LONGEST_STEP))
        deepest = max(_DEEPEST * self._extent, model.thickness)
        if self._count == 2:
            height = np.clip(height, _LOWEST * electrode_width(model), deepest / 2)
        # The margin keeps the derivatives by the two apart.
        depth = np.clip(depth, (1 + _DIFFERENCE) * height, deepest)
        return np.log([depth, height] / _heights(model))[: self._count]

    def first_guess(self, instrument: Instrument, readings: Array) -> Instrument:
        if instrument.model.ring is not None:
            return instrument
        depth = _FIRST_DEPTH * self._extent
        height = np.clip(electrode_width(instrument.model), depth / 20, depth / 2)
        return _deepened(instrument, depth, height)

    def _stretched(self, model: CEM, amounts: Array) -> Array:
        return _heights(model) * np.exp(np.pad(amounts, (0, 2 - self._count)))


def _heights(model: CEM) -> Array:
    """Return the depth and the electrodes' height, in metres."""
    return np.array([model.thickness, np.ptp(model.ring or (0, model.thickness))])


def _with_heights(model: CEM, depth: float, height: float) -> CEM:
    room = -np.diff(_heights(model))[0]  # above and below the electrodes
    share_below = model.ring[0] / room if model.ring and room > 0 else 0.5
    bottom = share_below * (depth - height)
    return model.replace(thickness=depth, ring=(bottom, bottom + height))


def _deepened(instrument: Instrument, depth: float, height: float) -> Instrument:
    """Return the instrument with these heights, and a background that keeps the readings' size."""
    old, background = instrument.model, instrument.background
    new = _with_heights(old, depth, height)
    ratio = typical_ratio(without_driven(old, old.predict(background)), new.predict(background))
    return instrument.replace(model=new, background=background * ratio ** scaling_power(old))
