"""A graded disk, made without gmsh."""

import numpy as np
from numpy.typing import ArrayLike

from eit_meshes.checks import require_affordable, require_count, require_positive
from eit_meshes.lattice import filled
from eit_meshes.mesh import Mesh
from eit_meshes.outline import Grading, Outline
from eit_meshes.simplices import Array


def disk(
    radius: float = 1.0,
    n_electrodes: int = 16,
    electrode_width: ArrayLike | None = None,
    size: float | None = None,
    *,
    edge_size: float | None = None,
    first_angle: float = 90.0,
    clockwise: bool = True,
) -> Mesh:
    """Mesh a disk about the origin, with equally spaced electrodes.

    The cells get smaller toward the electrodes' edges, where the current is densest. Lengths are in
    metres.

    Args:
        radius: In metres.
        n_electrodes: How many.
        electrode_width: Length along the rim, one or one each; by default they cover half of it.
        size: Cell size away from the electrodes; by default a twelfth of the radius.
        edge_size: Cell size at the electrodes' edges; by default a third of `size`, and at most a
            fifth of their width.
        first_angle: Where electrode 0 is centred, in degrees anticlockwise from the +x axis.
        clockwise: The direction of numbering.

    Returns:
        A `Mesh` of triangles.

    Example:
        >>> import eitkit as ek
        >>> mesh = ek.meshes.disk(radius=0.14, n_electrodes=16, electrode_width=0.025)
        >>> mesh.electrode_centers[0].round(2) + 0  # at the top
        array([0.  , 0.14])
        >>> round(float(mesh.electrode_sizes[0]), 3)
        0.025
    """
    require_positive(radius=radius)
    require_count("n_electrodes", n_electrodes)
    width = np.pi * radius / n_electrodes if electrode_width is None else electrode_width
    grading = Grading.choose(radius / 12 if size is None else size, edge_size, width)
    require_affordable(np.pi * radius**2, grading.size, 2)

    def circle(arc: Array) -> Array:
        return radius * np.column_stack([np.cos(arc / radius), np.sin(arc / radius)])

    outline = Outline(circle, 2 * np.pi * radius, np.empty(0))
    centers = outline.evenly(n_electrodes, radius * np.radians(first_angle), -1 if clockwise else 1)
    rim, electrodes = outline.nodes(centers, width, grading)
    return filled(rim, electrodes, grading, radius)
