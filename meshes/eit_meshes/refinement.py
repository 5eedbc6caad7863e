"""Finer meshes of the same body."""

from itertools import combinations

import numpy as np

from eit_meshes.checks import MAX_CELLS
from eit_meshes.mesh import Mesh, interfaces
from eit_meshes.regions import inherited
from eit_meshes.simplices import Array, signed_volumes

# Children of a simplex, by its corners and then its edges' midpoints in lexicographic order.
_CHILDREN = {
    1: [[0]],
    2: [[0, 2], [2, 1]],
    3: [[0, 3, 4], [1, 5, 3], [2, 4, 5], [3, 5, 4]],
    4: [
        *([0, 4, 5, 6], [1, 4, 7, 8], [2, 5, 7, 9], [3, 6, 8, 9]),
        *([5, 8, 4, 6], [5, 8, 6, 9], [5, 8, 9, 7], [5, 8, 7, 4]),
    ],
}


def refine(mesh: Mesh) -> Mesh:
    """Return the mesh with every edge halved: four triangles or eight tetrahedra for each cell."""
    if mesh.n_cells * 2**mesh.dim > MAX_CELLS:
        raise ValueError(f"Refining {mesh} would pass the limit of {MAX_CELLS:,} cells.")

    def split(simplices: Array) -> Array:
        middles = [mesh.n_nodes + mesh.edge_numbers(*e) for e in combinations(simplices.T, 2)]
        corners = simplices.shape[1]
        return np.column_stack([simplices, *middles])[:, _CHILDREN[corners]].reshape(-1, corners)

    points = np.vstack([mesh.points, mesh.points[mesh.edges].mean(axis=1)])
    regions = inherited(mesh.regions, mesh.n_cells, np.repeat(np.arange(mesh.n_cells), 2**mesh.dim))
    return mesh.replace(
        points=points,
        cells=split(mesh.cells),
        electrodes=[split(own) for own in mesh.electrodes],
        passive=[split(own) for own in mesh.passive],
        regions=regions,
    )


def finer(mesh: Mesh, seed: int = 0) -> Mesh:
    """Return a mesh of half the cell size that is not a refinement of `mesh`.

    The surface, the electrodes and the regions stay. Every other node of the refined mesh moves at
    random, so the fine cells straddle the coarse ones.
    """
    fine = refine(mesh)
    room = np.full(fine.n_nodes, np.inf)
    heights = 1 / np.linalg.norm(fine.gradients, axis=2)
    np.minimum.at(room, fine.cells, heights)
    for fixed in (fine.boundary_facets, interfaces(fine), *fine.electrodes, *fine.passive):
        room[fixed] = 0
    moves = np.random.default_rng(seed).normal(size=fine.points.shape)
    moves *= (0.3 * room / np.linalg.norm(moves, axis=1))[:, None]
    while (squashed := signed_volumes(fine.points + moves, fine.cells) < 0.4 * fine.volumes).any():
        moves[fine.cells[squashed]] /= 2
    return fine.replace(points=fine.points + moves)
