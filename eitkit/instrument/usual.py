"""The nuisances that any instrument may have."""

from typing import Any

import numpy as np

from eit_protocols import Protocol
from eitkit.common.arrays import Array
from eitkit.instrument.channels import Gains, Offsets, indicators
from eitkit.instrument.contacts import ContactImpedances
from eitkit.instrument.electrodes import ElectrodeMoves
from eitkit.instrument.leaks import AmplifiersAndLeaks
from eitkit.instrument.nuisance import Nuisance

_TYPICAL_OFFSET = 1e-3  # of a channel, as a share of the readings' root mean square


def usual_nuisances(protocol: Protocol, readings: Array, referenced: bool) -> list[Nuisance]:
    """Return the errors to allow for in some readings.

    After a reference, contacts and gains may have drifted, but the electrodes have not all grown.
    """
    channels = indicators(protocol.channels[1])
    nuisances = [
        ContactImpedances(),
        ElectrodeMoves(common=not referenced),
        Gains(channels, referenced),
        Gains(indicators(protocol.patterns), referenced),
        Offsets(_TYPICAL_OFFSET * np.sqrt(np.nanmean(np.abs(readings) ** 2)) * channels),
    ]
    if protocol.drive == "current" and channels.size:
        nuisances.append(AmplifiersAndLeaks())
    return nuisances


def checked_nuisances(given: object) -> tuple[Nuisance, ...]:
    """Return the nuisances of an option; one may stand alone."""
    items: Any = given if isinstance(given, list | tuple) else () if given is None else [given]
    if not all(isinstance(item, Nuisance) for item in items):
        raise TypeError(f"nuisances must be a list of eitkit.instrument.Nuisance, not {given!r}.")
    return tuple(items)
