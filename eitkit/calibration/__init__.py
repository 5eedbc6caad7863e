"""Estimate the background, the instrument's errors and the noise from readings."""

from eitkit.calibration.calibration import Calibration
from eitkit.calibration.redundancy import Consistency, consistency
from eitkit.calibration.reference import calibrate
from eitkit.instrument.homogeneous import homogeneous
from eitkit.screening.conventions import Convention, conventions

__all__ = [
    "Calibration",
    "Consistency",
    "Convention",
    "calibrate",
    "consistency",
    "conventions",
    "homogeneous",
]
