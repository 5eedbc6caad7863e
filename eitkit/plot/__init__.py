"""Figures. Each function returns its `Figure`, and draws into `ax` if one is given."""

from eitkit.plot.canvas import panels
from eitkit.plot.curves import history, l_curve, picard
from eitkit.plot.images import animation, compare, image, labels, network, probabilities
from eitkit.plot.models import mesh, potential
from eitkit.plot.solids import slices, solid
from eitkit.plot.viewer import interactive

__all__ = [
    "animation",
    "compare",
    "history",
    "image",
    "interactive",
    "l_curve",
    "labels",
    "mesh",
    "network",
    "panels",
    "picard",
    "potential",
    "probabilities",
    "slices",
    "solid",
]
