"""What a device reads of a body, and the things in which it may differ from its model."""

from eitkit.instrument.instrument import Instrument
from eitkit.instrument.nuisance import Nuisance

__all__ = ["Instrument", "Nuisance"]
