"""What all nuisances have in common."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eitkit.common.arrays import Array
from eitkit.forward import Fields
from eitkit.instrument.instrument import Instrument


class Nuisance(ABC):
    """One thing that may differ from the model and is not the image, such as a channel's gain.

    It has k amounts, which are independent and Gaussian with the mean zero. They are estimated with
    the image, and so is their variance. A subclass needs only `columns` and `apply`.

    Attributes:
        deviation: A plausible size of the amounts, at which the estimate of their standard
            deviation starts. One value, or one for each of the `groups`.
        largest: Likewise, the most that this estimate may be. Without a limit, impossible sizes of
            one error may stand in for whatever else is wrong with the model.
        least: A standard deviation that the amounts have besides the estimated one.
        linear_range: Once an amount passes this, it is applied and the columns are computed anew.
        must_settle: Whether that goes on even while the readings fit no better, because the amounts
            are wanted for their own sake.
    """

    deviation: Any = 0.01
    largest: Any = np.inf
    least: float = 0.0
    linear_range: float = np.inf
    must_settle: bool = False

    @abstractmethod
    def columns(self, instrument: Instrument, fields: Fields) -> Array:
        """Return the (n_readings, k) derivatives of `instrument.read(fields)` by the amounts."""

    @abstractmethod
    def apply(self, instrument: Instrument, amounts: Array) -> Instrument:
        """Return the instrument after a further change by (k,) amounts."""

    def groups(self, instrument: Instrument) -> ArrayLike:
        """Return each amount's group, counted from 0. The amounts of a group share a variance."""
        return 0

    def limited(self, instrument: Instrument, amounts: Array) -> Array:
        """Return as much of the amounts as can be applied in one step."""
        return amounts

    def first_guess(self, instrument: Instrument, readings: Array) -> Instrument:
        """Return the instrument to start from, if the stated one may be too far from the truth."""
        return instrument


class AtEachElectrode(Nuisance):
    """A nuisance whose last amount changes all electrodes alike, as a layer at the wall would.

    Args:
        common: Whether that amount is allowed for.

    Attributes:
        like_a_layer: From this size on, it may stand in for such a layer.
    """

    like_a_layer: float

    def __init__(self, common: bool = True) -> None:
        if not common:
            self.largest = (*self.largest[:-1], 0.0)
