"""Breathing: from a chest's recordings or images to their breaths, measures and reports."""

from eitkit.lungs.analysis import Analysis, analyse
from eitkit.lungs.arrays import write_arrays
from eitkit.lungs.figures import plot_image
from eitkit.lungs.outcome import Breath
from eitkit.lungs.recordings import analyse_measurement
from eitkit.lungs.report import write_report
from eitkit.lungs.study import Step, Study
from eitkit.lungs.study_report import write_study
from eitkit.lungs.together import analyse_steps, analyse_together

__all__ = [
    "Analysis",
    "Breath",
    "Step",
    "Study",
    "analyse",
    "analyse_measurement",
    "analyse_steps",
    "analyse_together",
    "plot_image",
    "write_arrays",
    "write_report",
    "write_study",
]
