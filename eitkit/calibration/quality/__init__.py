"""Find the bad electrodes and readings of a measurement. docs/findings.md describes the tests."""

from eitkit.calibration.quality.defects import Defects
from eitkit.calibration.quality.inspector import Inspector

__all__ = ["Defects", "Inspector"]
