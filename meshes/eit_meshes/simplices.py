"""Geometry and topology of plain arrays of simplices."""

from itertools import combinations
from math import factorial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

Array = NDArray[Any]


def signed_volumes(points: Array, cells: Array) -> Array:
    """Return areas or volumes, negative where a cell's corners run the wrong way round."""
    first, *others = _sides(points, cells)
    return np.sum(first * _normals(others), axis=0) / factorial(points.shape[1])


def hat_gradients(points: Array, cells: Array) -> Array:
    """Return the (n_cells, dim + 1, dim) gradients of the corners' hat functions.

    Each is normal to the opposite facet. That is several times faster than inverting matrices.
    """
    sides = _sides(points, cells)
    later = np.array([(-1) ** k * _normals(np.delete(sides, k, 0)) for k in range(len(sides))])
    later /= sum(sides[0] * later[0])
    return np.ascontiguousarray(np.vstack([-later.sum(axis=0)[None], later]).transpose(2, 0, 1))


def _sides(points: Array, cells: Array) -> Array:
    """Return the (side, axis, cell) edges from each cell's first corner."""
    corners = np.array([axis[cells.T] for axis in points.T])
    return (corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)


def _normals(sides: Any) -> Array:
    """Return the (axis, cell) normals of one side in 2D, or of two in 3D."""
    if len(sides) == 1:
        return np.array([sides[0][1], -sides[0][0]])
    (a, b, c), (x, y, z) = sides
    return np.array([b * z - c * y, c * x - a * z, a * y - b * x])


def facet_sizes(points: Array, facets: Array) -> Array:
    """Return the lengths of segments in 2D, and the areas of triangles in 3D; 0 for nodes."""
    if facets.shape[1] == 1:
        return np.zeros(len(facets))
    sides = points[facets[:, 1:]] - points[facets[:, :1]]
    if points.shape[1] == 2:
        return np.linalg.norm(sides[:, 0], axis=1)
    return np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2


def match_facets(cells: Array) -> tuple[Array, Array, Array, Array]:
    """Return the boundary facets with the cell of each, and the interior ones with both."""
    corners = cells.shape[1]
    ordered = np.sort(cells, axis=1)
    facets = np.concatenate([np.delete(ordered, k, axis=1) for k in range(corners)])
    order = np.lexsort((facets[:, -1], facets[:, 0] * (cells.max() + 1) + facets[:, 1]))
    facets, owner = facets[order], order % len(cells)
    first = np.flatnonzero((facets[1:] == facets[:-1]).all(axis=1))
    if (crowded := first[:-1][np.diff(first) == 1]).size:
        culprits = sorted(owner[crowded[0] : crowded[0] + 3].tolist())
        raise ValueError(
            f"Cells {culprits} share one facet, so they overlap. Remove the repeated cell."
        )
    alone = np.ones(len(facets), dtype=bool)
    alone[first] = alone[first + 1] = False
    beside = np.column_stack([owner[first], owner[first + 1]])
    return facets[alone], owner[alone], facets[first], beside


def ranges(counts: Array) -> tuple[Array, Array]:
    """Return each item's group and place; for counts (2, 3): (0, 0, 1, 1, 1), (0, 1, 0, 1, 2)."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def cells_of(cells: Array, simplices: Array) -> Array:
    """Return for each of some facets, edges or nodes a cell that it belongs to; −1 if none."""
    near = np.flatnonzero(np.isin(cells, simplices).sum(axis=1) >= simplices.shape[1])
    owners = {
        part: cell
        for cell, corners in zip(near.tolist(), np.sort(cells[near]).tolist(), strict=True)
        for part in combinations(corners, simplices.shape[1])
    }
    return np.array([owners.get(tuple(row), -1) for row in np.sort(simplices).tolist()], int)


def piece_of(facets: Array, seed: int) -> Array:
    """Return the facets that are connected to one of them."""
    owners = np.repeat(np.arange(len(facets)), facets.shape[1])
    touching = sparse.csr_array((np.ones(facets.size), (owners, facets.ravel())))
    labels = connected_components(touching @ touching.T)[1]
    return facets[labels == labels[seed]]
