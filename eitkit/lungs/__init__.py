"""Breathing: from a chest's recording or images to its breaths, measures and report."""

from eitkit.lungs.analysis import Analysis, analyse
from eitkit.lungs.outcome import Breath
from eitkit.lungs.recordings import analyse_measurement
from eitkit.lungs.report import write_report

__all__ = ["Analysis", "Breath", "analyse", "analyse_measurement", "write_report"]
