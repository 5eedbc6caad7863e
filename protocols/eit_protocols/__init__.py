"""Which electrodes drive, which measure, and in which order."""

from eit_protocols.patterns import (
    adjacent,
    from_abmn,
    from_matrices,
    one_against_all,
    opposite,
    rings,
    skip,
    trigonometric,
    voltage_driven,
)
from eit_protocols.protocol import Protocol, Reading

__all__ = [
    "Protocol",
    "Reading",
    "adjacent",
    "from_abmn",
    "from_matrices",
    "one_against_all",
    "opposite",
    "rings",
    "skip",
    "trigonometric",
    "voltage_driven",
]
