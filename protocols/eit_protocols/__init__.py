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
from eit_protocols.surfaces import grid, scattered

__all__ = [
    "Protocol",
    "Reading",
    "adjacent",
    "from_abmn",
    "from_matrices",
    "grid",
    "one_against_all",
    "opposite",
    "rings",
    "scattered",
    "skip",
    "trigonometric",
    "voltage_driven",
]
