"""Measures of an image's quality. Each takes a mesh and values per cell or per node."""

from eitkit.metrics.comparison import profile, relative_error
from eitkit.metrics.kuopio import ktc_score
from eitkit.metrics.resolution import (
    FiguresOfMerit,
    blur_radius,
    figures_of_merit,
    half_amplitude_set,
)

__all__ = [
    "FiguresOfMerit",
    "blur_radius",
    "figures_of_merit",
    "half_amplitude_set",
    "ktc_score",
    "profile",
    "relative_error",
]
