"""Estimate order and sign, the background, the instrument's errors and the noise from readings."""

from eitkit.calibration.background import homogeneous
from eitkit.calibration.conventions import Convention, conventions
from eitkit.calibration.instrument import Calibration, calibrate
from eitkit.calibration.redundancy import Consistency, consistency

__all__ = [
    "Calibration",
    "Consistency",
    "Convention",
    "calibrate",
    "consistency",
    "conventions",
    "homogeneous",
]
