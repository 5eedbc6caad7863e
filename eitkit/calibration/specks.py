"""Keep total variation from explaining readings by specks next to the electrodes, in 3D.

At the distance r from a small electrode, a speck of that size gives a signal that goes with r, and
has a variation that goes with r². So specks there would be cheaper than any object. The sensitivity
goes with 1 / r², and its root evens that out.
"""

import numpy as np

from eit_meshes import Graph
from eitkit.calibration.evidence import Linearised
from eitkit.common.arrays import Array
from eitkit.common.medians import weighted_quantile

_ORDINARY_SHARE = 0.75  # variation costs more where the sensitivity exceeds that of this share


def sensitivities_of(linear: Linearised | None, graph: Graph) -> Array | None:
    """Return how strongly the whitened readings respond to each unknown, per volume; None in 2D."""
    return linear.sensitivities() / graph.masses if linear and graph.dim == 3 else None


def expected_slopes(sensitivities: Array | None, graph: Graph) -> Array:
    """Return from 0 to 1 how steep an image is expected to be at each unknown."""
    if sensitivities is None:
        return np.ones(len(graph))
    ordinary = weighted_quantile(sensitivities, graph.masses, _ORDINARY_SHARE)
    return np.sqrt(ordinary / np.maximum(sensitivities, ordinary))
