"""The array types that annotations use, and values by region as an array."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from eit_meshes import Mesh

Array = NDArray[Any]

Matrix = Any
"""A dense or a SciPy sparse matrix."""

Values = ArrayLike | Mapping[str, Any]
"""One value, one per cell or node, or one for each region's name."""


def values_on(mesh: Mesh, values: Values, basis: str = "cell") -> Array:
    """Return values as an array. Those by region are put on the mesh's cells or nodes."""
    return mesh.by_region(values, basis) if isinstance(values, Mapping) else np.asarray(values)
