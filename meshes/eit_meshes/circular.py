"""A graded disk, made without gmsh."""

import numpy as np
from numpy.typing import ArrayLike

from eit_meshes.checks import require_affordable, require_count, require_positive
from eit_meshes.lattice import filled
from eit_meshes.mesh import Mesh
from eit_meshes.outline import Grading, Outline
from eit_meshes.simplices import Array

_OFF_THE_RIM = 0.1  # of the radius; a measured position is nearer to the rim than that


def disk(
    radius: float = 1.0,
    n_electrodes: int = 16,
    electrode_width: ArrayLike | None = None,
    size: float | None = None,
    *,
    edge_size: float | None = None,
    first_angle: float = 90.0,
    clockwise: bool = True,
    positions: ArrayLike | None = None,
) -> Mesh:
    """Mesh a disk about the origin, with electrodes on its rim.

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
        positions: In place of equally spaced electrodes, each one's angle as for `first_angle`, or
            (k, 2) points on the rim. By default they are half as wide as the least distance.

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
    centers = None if positions is None else radius * _angles(positions, radius)
    pitch = 2 * np.pi * radius / n_electrodes
    if centers is not None:
        if first_angle != 90 or not clockwise:
            raise ValueError("positions fix the electrodes' order. Drop first_angle and clockwise.")
        pitch = np.diff(np.sort(centers), append=centers.min() + 2 * np.pi * radius).min()
    width = (pitch or radius) / 2 if electrode_width is None else electrode_width
    grading = Grading.choose(radius / 12 if size is None else size, edge_size, width)
    require_affordable(np.pi * radius**2, grading.size, 2)

    def circle(arc: Array) -> Array:
        return radius * np.column_stack([np.cos(arc / radius), np.sin(arc / radius)])

    outline = Outline(circle, 2 * np.pi * radius, np.empty(0))
    if centers is None:
        first = radius * np.radians(first_angle)
        centers = outline.evenly(n_electrodes, first, -1 if clockwise else 1)
    rim, electrodes = outline.nodes(centers, width, grading)
    return filled(rim, electrodes, grading, radius)


def _angles(positions: ArrayLike, radius: float) -> Array:
    """Return angles from 0 to 2π, from those in degrees or from points on the rim."""
    given = np.asarray(positions, dtype=float)
    if given.shape[1:] not in ((), (2,)) or not given.ndim or not np.isfinite(given).all():
        raise ValueError("positions must be (k,) angles in degrees, or (k, 2) points on the rim.")
    require_count("The number of positions", len(given))
    if given.ndim == 1:
        return np.radians(given % 360)
    if (off := np.flatnonzero(np.abs(np.hypot(*given.T) / radius - 1) > _OFF_THE_RIM)).size:
        raise ValueError(
            f"Electrode {off[0]} at {given[off[0]].tolist()} is off the rim of radius {radius:g}. "
            "Move it onto the rim, and give it in the same unit."
        )
    return np.arctan2(given[:, 1], given[:, 0]) % (2 * np.pi)
