"""Electrodes on a mesh that already exists."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from eit_meshes.checks import require_count, require_positive
from eit_meshes.mesh import Mesh
from eit_meshes.simplices import Array


def with_electrodes(mesh: Mesh, positions: ArrayLike, electrode_width: float) -> Mesh:
    """Return the mesh with an electrode at each of the (k, dim) positions on its surface.

    Each is the connected set of facets whose centres lie within half the width, or else the
    nearest facet. So its size is only as exact as the mesh is fine; see `Mesh.electrode_sizes`.
    """
    require_positive(electrode_width=electrode_width)
    places = np.asarray(positions, dtype=float)
    if places.ndim != 2 or places.shape[1] != mesh.dim or not np.isfinite(places).all():
        raise ValueError(f"positions must be an (n_electrodes, {mesh.dim}) array of coordinates.")
    require_count("The number of positions", len(places))
    corners = mesh.points[mesh.boundary_facets]
    centers = corners.mean(axis=1)
    reach = np.linalg.norm(corners - centers[:, None], axis=2).max(axis=1)
    electrodes = []
    for k, place in enumerate(places):
        distances = np.linalg.norm(centers - place, axis=1)
        if (gap := (distances - reach).min()) > electrode_width / 2:
            raise ValueError(
                f"Electrode {k} at {place.tolist()} is off the surface by {gap:.3g}. Move it onto "
                "the surface, and give it in the mesh's unit."
            )
        near = np.flatnonzero(distances <= max(electrode_width / 2, distances.min()))
        facets = mesh.boundary_facets[near]
        electrodes.append(_piece(facets, int(distances[near].argmin())))
    return Mesh(mesh.points, mesh.cells, electrodes, regions=mesh.regions)


def ring_bands(rings: ArrayLike, electrode_height: float | None, width: float) -> Array:
    """Return (n_rings, 2) bottoms and tops, from such pairs or from the rings' centres.

    Electrodes about a centre are `electrode_height` high, or else as high as they are wide.
    """
    try:
        given = np.asarray(rings, dtype=float)
    except (TypeError, ValueError):
        given = np.empty(0)
    if not given.size or given.ndim > 2 or not np.isfinite(given).all():
        raise ValueError(
            "rings must be the heights of their centres, such as [0.03, 0.09], or (bottom, top) "
            "pairs, such as [(0.02, 0.04), (0.08, 0.1)]."
        )
    if given.shape[1:] != (2,):
        return given.reshape(-1, 1) + np.array([-0.5, 0.5]) * (electrode_height or width)
    if np.any(given[:, 0] >= given[:, 1]):
        raise ValueError("In each of the rings' (bottom, top) pairs, put the lower end first.")
    if electrode_height is not None and not np.allclose(np.diff(given), electrode_height, atol=0):
        raise ValueError("The rings' (bottom, top) pairs contradict electrode_height. Drop that.")
    return given


def facets_of_nodes(mesh: Mesh, electrodes: Sequence[ArrayLike]) -> list[Array]:
    """Return for each list of nodes the surface facets that it covers.

    Nodes that cover no whole facet, as a point electrode's, get the facets that touch them.
    """
    found = []
    for k, nodes in enumerate(electrodes):
        marked = np.isin(mesh.boundary_facets, nodes)
        if not marked.any():
            raise ValueError(f"Electrode {k} has no node on the surface. Move it there.")
        whole = marked.all(axis=1)
        found.append(mesh.boundary_facets[whole if whole.any() else marked.any(axis=1)])
    return found


def _piece(facets: Array, seed: int) -> Array:
    """Return the facets that are connected to one of them; a thin body has others behind."""
    owners = np.repeat(np.arange(len(facets)), facets.shape[1])
    touching = sparse.csr_array((np.ones(facets.size), (owners, facets.ravel())))
    labels = connected_components(touching @ touching.T)[1]
    return facets[labels == labels[seed]]
