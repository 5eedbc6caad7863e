"""Estimate order and sign, the background, the instrument's errors and the noise from readings."""

from eitkit.calibration.background import homogeneous
from eitkit.calibration.conventions import Convention, conventions
from eitkit.calibration.instrument import Calibration
from eitkit.calibration.redundancy import Consistency, consistency
from eitkit.calibration.reference import calibrate

__all__ = [
    "Calibration",
    "Consistency",
    "Convention",
    "calibrate",
    "consistency",
    "conventions",
    "homogeneous",
]
