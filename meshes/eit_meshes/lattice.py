"""Fill an outline with triangles from graded lattices, without gmsh."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import Delaunay, KDTree

from eit_meshes.mesh import Mesh
from eit_meshes.outline import Grading
from eit_meshes.simplices import Array, signed_volumes

_Field = Callable[[Array], Array]  # a function of (n, 2) points

_LATTICE = np.array([[1, 0], [0.5, np.sqrt(0.75)]])
_FLAT = 1e-12  # of the unit disk's area; three points of a straight side make no triangle


def filled(
    rim: Array, electrodes: list[Array], grading: Grading, radius: float | None = None
) -> Mesh:
    """Return the mesh within the nodes of an outline, which are given in order.

    Args:
        electrodes: Each one's (k, 2) segments of the rim.
        radius: If the outline is a circle about the origin.
    """
    middle = -0.0 if radius else (rim.min(axis=0) + rim.max(axis=0)) / 2
    scale = radius or np.linalg.norm(rim - middle, axis=1).max()
    # The interior is made within the unit disk, so that the mesh is the same in any unit.
    fixed = (rim - middle) / scale
    ends = np.array([(e[0, 0], e[-1, 1]) for e in electrodes], int)
    edges = KDTree(rim[ends].reshape(-1, 2) - middle)

    def spacing(points: Array) -> Array:
        return grading.at(edges.query(points * scale)[0]) / scale

    def level(points: Array) -> Array:
        return np.linalg.norm(points, axis=1) if radius else 1 + signed_distance(fixed, points)

    def triangles(points: Array) -> Array:
        cells = Delaunay(points).simplices
        if radius:
            return cells
        # Only a triangle between nodes of the rim can lie in a bay outside it.
        kept, doubtful = np.abs(signed_volumes(points, cells)) > _FLAT, cells.max(axis=1) < len(rim)
        kept[doubtful] &= level(points[cells[doubtful]].mean(axis=1)) < 1
        return cells[kept]

    points = np.vstack([fixed, _graded_lattice(spacing, level, grading.size / scale)])
    points = _relaxed(np.round(points, 12), len(rim), spacing, triangles)
    mesh = Mesh(
        np.vstack([rim, middle + scale * points[len(rim) :]]), triangles(points), electrodes
    )
    if len(mesh.boundary_facets) != len(rim) or mesh.boundary_facets.max() >= len(rim):
        raise ValueError(
            "The outline has a notch that is narrower than the cells. Smooth it, or give a smaller "
            "size."
        )
    return mesh


def signed_distance(corners: Array, points: Array) -> Array:
    """Return the distance from a polygon's sides, negative inside."""
    nearest, crossings = np.full(len(points), np.inf), np.zeros(len(points), int)
    for start, side in zip(corners, np.roll(corners, -1, axis=0) - corners, strict=True):
        offsets = points - start
        along = np.clip(offsets @ side / (side @ side), 0, 1)
        nearest = np.minimum(nearest, np.linalg.norm(offsets - along[:, None] * side, axis=1))
        straddles = (offsets[:, 1] < 0) != (offsets[:, 1] < side[1])
        crossings += straddles & ((offsets @ [side[1], -side[0]] < 0) == (side[1] > 0))
    return np.where(crossings % 2, -nearest, nearest)


def _graded_lattice(spacing: _Field, level: _Field, coarsest: float) -> Array:
    """Return points from nested triangular lattices, each used where its spacing is needed.

    Args:
        level: 1 plus the signed distance from the outline, which lies within the unit disk.
    """
    step = coarsest
    reach = int(1.2 / step) + 2
    index = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
    around = np.array([[1, 0], [0, 1], [-1, 1], [-1, 0], [0, -1], [1, -1]])
    kept, fresh = [], index
    while len(index):
        points = step * fresh @ _LATTICE
        wanted = spacing(points)
        clear = level(points) < 1 - 0.6 * wanted
        kept.append(points[clear & (wanted < 1.45 * step)])
        points = step * index @ _LATTICE
        near = level(points) < 1 + step
        parents = 2 * index[near & (spacing(points) < min(0.95 * step, 0.75 * coarsest))]
        fresh = np.unique((parents[:, None] + around).reshape(-1, 2), axis=0)
        index, step = np.vstack([parents, fresh]), step / 2
    return np.vstack(kept)


def _relaxed(points: Array, n_fixed: int, spacing: _Field, triangles: _Field) -> Array:
    """Move each free point to the weighted centre of its triangles, a few times over."""
    for _ in range(3):
        cells = triangles(points)
        density = spacing(points[cells].mean(axis=1)) ** -2
        for _ in range(3):
            weights = np.repeat(np.abs(signed_volumes(points, cells)) * density, 3)
            centers = np.repeat(points[cells].mean(axis=1), 3, axis=0)
            pulls = np.column_stack([np.bincount(cells.ravel(), weights * c) for c in centers.T])
            moved = pulls / np.bincount(cells.ravel(), weights)[:, None]
            points = np.vstack([points[:n_fixed], moved[n_fixed:]])
        points = np.round(points, 12)
    return points
