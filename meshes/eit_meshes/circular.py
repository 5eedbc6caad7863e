"""A graded disk, made without gmsh."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import Delaunay, KDTree

from eit_meshes.checks import require_affordable, require_count, require_positive
from eit_meshes.mesh import Mesh
from eit_meshes.outline import Grading, Outline
from eit_meshes.simplices import Array, signed_volumes

_LATTICE = np.array([[1, 0], [0.5, np.sqrt(0.75)]])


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
    """A disk about the origin with equally spaced electrodes, graded toward their edges.

    Args:
        radius: In metres.
        n_electrodes: How many.
        electrode_width: Length along the rim, one or one each; by default they cover half of it.
        size: Cell size away from the electrodes; by default a twelfth of the radius.
        edge_size: Cell size at the electrodes' edges; by default a third of `size`, and at most a
            fifth of their width.
        first_angle: Where electrode 0 is centred, in degrees anticlockwise from the +x axis.
        clockwise: The direction of numbering.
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
    edges = KDTree(rim[[(e[0, 0], e[-1, 1]) for e in electrodes]].reshape(-1, 2))

    # The interior is made on the unit disk, so that the mesh is the same in any unit.
    def spacing(points: Array) -> Array:
        return grading.at(edges.query(points * radius)[0]) / radius

    points = np.vstack([rim / radius, _graded_lattice(spacing, grading.size / radius)])
    points = _relaxed(np.round(points, 12), len(rim), spacing)
    cells = Delaunay(points).simplices
    return Mesh(np.vstack([rim, radius * points[len(rim) :]]), cells, electrodes)


def _graded_lattice(spacing: Callable[[Array], Array], coarsest: float) -> Array:
    """Points in the unit disk from nested triangular lattices, each used where it is needed."""
    step = coarsest
    reach = int(1.2 / step) + 2
    index = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
    around = np.array([[1, 0], [0, 1], [-1, 1], [-1, 0], [0, -1], [1, -1]])
    kept, fresh = [], index
    while len(index):
        points = step * fresh @ _LATTICE
        wanted = spacing(points)
        clear = np.linalg.norm(points, axis=1) < 1 - 0.6 * wanted
        kept.append(points[clear & (wanted < 1.45 * step)])
        points = step * index @ _LATTICE
        near = np.linalg.norm(points, axis=1) < 1 + step
        parents = 2 * index[near & (spacing(points) < min(0.95 * step, 0.75 * coarsest))]
        fresh = np.unique((parents[:, None] + around).reshape(-1, 2), axis=0)
        index, step = np.vstack([parents, fresh]), step / 2
    return np.vstack(kept)


def _relaxed(points: Array, n_fixed: int, spacing: Callable[[Array], Array]) -> Array:
    """Move each free point to the weighted centre of its triangles, a few times over."""
    for _ in range(3):
        cells = Delaunay(points).simplices
        density = spacing(points[cells].mean(axis=1)) ** -2
        for _ in range(3):
            weights = np.repeat(np.abs(signed_volumes(points, cells)) * density, 3)
            centers = np.repeat(points[cells].mean(axis=1), 3, axis=0)
            pulls = np.column_stack([np.bincount(cells.ravel(), weights * c) for c in centers.T])
            moved = pulls / np.bincount(cells.ravel(), weights)[:, None]
            points = np.vstack([points[:n_fixed], moved[n_fixed:]])
        points = np.round(points, 12)
    return points
