"""Finer meshes of the same body."""

from itertools import combinations

import numpy as np

from eit_meshes.checks import MAX_CELLS
from eit_meshes.cutting import Cut, edges_of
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
_HALVINGS_AT_RIMS = 2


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
    return _shaken(refine(mesh), seed)


def graded(mesh: Mesh) -> Mesh:
    """Return a mesh that is finer at the electrodes, and shares no inner node with `mesh`.

    With quadratic potentials nearly all of the readings' error comes from the electrodes' rims,
    where the current density is singular. So this mesh is about as exact as `finer`, with far
    fewer cells.
    """
    cut = as_cut(mesh)
    for _ in range(_HALVINGS_AT_RIMS):
        at_rim = np.zeros(len(cut.points), bool)
        for facets in cut.facets:
            at_rim[_rim(facets)] = True
        edges = edges_of(cut.cells[at_rim[cut.cells].any(axis=1)])
        cut = cut.bisected(edges[at_rim[edges].sum(axis=1) == 1])
    return _shaken(as_mesh(cut, mesh), 0)


def as_cut(mesh: Mesh) -> Cut:
    """Return a mesh's cells before any split, with its electrodes and passive conductors."""
    return Cut.of(mesh.points, mesh.cells, [*mesh.electrodes, *mesh.passive])


def as_mesh(cut: Cut, mesh: Mesh) -> Mesh:
    """Return the mesh that `as_cut(mesh)` has been split into."""
    if len(cut.cells) == mesh.n_cells:
        return mesh
    return mesh.replace(
        points=cut.points,
        cells=cut.cells,
        electrodes=cut.facets[: mesh.n_electrodes],
        passive=cut.facets[mesh.n_electrodes :],
        regions=inherited(mesh.regions, mesh.n_cells, cut.origins),
    )


def _rim(facets: Array) -> Array:
    """Return the nodes at the edge of some facets, or the node of a point electrode."""
    if facets.shape[1] == 1:
        return facets[0]
    ridges = np.vstack([np.delete(np.sort(facets), k, axis=1) for k in range(facets.shape[1])])
    different, counts = np.unique(ridges, axis=0, return_counts=True)
    return different[counts == 1].ravel()


def _shaken(mesh: Mesh, seed: int) -> Mesh:
    """Return the mesh with its nodes moved at random, but for those that give it its shape."""
    room = np.full(mesh.n_nodes, np.inf)
    heights = 1 / np.linalg.norm(mesh.gradients, axis=2)
    np.minimum.at(room, mesh.cells, heights)
    for fixed in (mesh.boundary_facets, interfaces(mesh), *mesh.electrodes, *mesh.passive):
        room[fixed] = 0
    moves = np.random.default_rng(seed).normal(size=mesh.points.shape)
    moves *= (0.3 * room / np.linalg.norm(moves, axis=1))[:, None]
    while (squashed := signed_volumes(mesh.points + moves, mesh.cells) < 0.4 * mesh.volumes).any():
        moves[mesh.cells[squashed]] /= 2
    return mesh.replace(points=mesh.points + moves)
