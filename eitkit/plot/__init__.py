"""Figures. Each function returns its `Figure`, and draws into `ax` if one is given."""

from eitkit.plot.canvas import panels
from eitkit.plot.curves import history, l_curve, picard
from eitkit.plot.images import animation, compare, image, labels, network, probabilities
from eitkit.plot.solids import slices, solid

__all__ = [
    "animation",
    "compare",
    "history",
    "image",
    "l_curve",
    "labels",
    "network",
    "panels",
    "picard",
    "probabilities",
    "slices",
    "solid",
]
