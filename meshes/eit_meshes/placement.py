"""Electrodes on a mesh that already exists."""

import numpy as np
from numpy.typing import ArrayLike

from eit_meshes.checks import require_count, require_positive
from eit_meshes.cutting import Cut
from eit_meshes.mesh import Mesh
from eit_meshes.patches import Patch, nearest_on, with_node, with_patches
from eit_meshes.regions import inherited
from eit_meshes.simplices import Array, piece_of

_EDGES_ACROSS, _MOST_EDGES = 3, 500  # of an exact electrode; its size is right with any number


def with_electrodes(
    mesh: Mesh,
    positions: ArrayLike,
    electrode_width: ArrayLike,
    *,
    exact: bool = False,
    electrode_height: ArrayLike | None = None,
    edge_size: float | None = None,
) -> Mesh:
    """Return the mesh with an electrode at each of the (k, dim) positions, in place of any others.

    Args:
        positions: On the surface, or within half a width of it. A point electrode may be inside.
        electrode_width: The length in 2D, and the diameter in 3D; one, or one each. With 0, the
            electrodes are points.
        exact: Cut the mesh so that each has its stated place and size, with finer cells at its rim.
            Otherwise it is the facets whose centres lie within it, or else the nearest facet or
            node, and so only as exact as the mesh is fine; see `Mesh.electrode_sizes`.
        electrode_height: It makes exact electrodes in 3D rectangular. Their height runs along z,
            or along y where the surface is level.
        edge_size: The cell size at the rim of an exact electrode; by default a third of its width.

    Example:
        >>> import eitkit as ek
        >>> bare = ek.meshes.extrude(ek.meshes.disk(size=0.3), 1.0)
        >>> places = [(1, 0, 0.5), (0, 0, 1)]
        >>> mesh = ek.meshes.with_electrodes(bare, places, 0.2, exact=True, electrode_height=0.3)
        >>> mesh.electrode_sizes.round(3)
        array([0.06, 0.06])
    """
    places = np.asarray(positions, dtype=float)
    if places.ndim != 2 or places.shape[1] != mesh.dim or not np.isfinite(places).all():
        raise ValueError(f"positions must be an (n_electrodes, {mesh.dim}) array of coordinates.")
    require_count("The number of positions", len(places))
    are_points = np.array_equal(electrode_width, 0)
    if (are_points or not exact) and not (electrode_height is None and edge_size is None):
        raise ValueError("electrode_height and edge_size need exact=True and a width. Drop them.")
    if are_points:
        return _with_points(mesh, places, exact)
    if electrode_height is not None and mesh.dim == 2:
        raise ValueError("electrode_height is for a 3D mesh. In 2D, give the model a ring.")
    require_positive(electrode_width=electrode_width, electrode_height=electrode_height)
    require_positive(edge_size=edge_size)
    sides = [side for side in (electrode_width, electrode_height) if side is not None]
    if any(np.shape(side) not in ((), (len(places),)) for side in sides):
        raise ValueError(f"Give one size of electrode, or one for each of {len(places)}.")
    halves = np.column_stack([np.broadcast_to(side, len(places)) for side in sides]) / 2
    corners = mesh.points[mesh.boundary_facets]
    centers = corners.mean(axis=1)
    reach = np.linalg.norm(corners - centers[:, None], axis=2).max(axis=1)
    patches, electrodes = [], []
    for k, (place, own) in enumerate(zip(places, halves, strict=True)):
        distances = np.linalg.norm(centers - place, axis=1)
        if (gap := (distances - reach).min()) > own.max():
            raise _off(k, place, gap)
        if exact:
            near = corners[distances - reach <= distances.min()]
            facet, weights = nearest_on(near, place)
            patches.append(Patch(weights @ near[facet], own))
        else:
            near = np.flatnonzero(distances <= max(own[0], distances.min()))
            electrodes.append(piece_of(mesh.boundary_facets[near], int(distances[near].argmin())))
    if not exact:
        return mesh.replace(electrodes=electrodes, names=None)
    sizes = np.full(len(places), edge_size or 2 * halves.min(axis=1) / _EDGES_ACROSS)
    if np.any(sizes < halves.max(axis=1) / _MOST_EDGES):
        raise ValueError(
            f"An electrode would be over {2 * _MOST_EDGES} cells long. Raise edge_size."
        )
    return _of_cut(mesh, *with_patches(_cut_of(mesh), patches, sizes))


def _with_points(mesh: Mesh, places: Array, exact: bool) -> Mesh:
    """Return the mesh with a point electrode at each place, or on the surface just beside it."""
    cut, nodes = _cut_of(mesh), []
    for k, place in enumerate(places):
        distances = np.linalg.norm(cut.points - place, axis=1)
        reach = cut.lengths(cut.longest_edges(mesh.cells[_around(mesh, place)])).max()
        near = cut.cells[(distances[cut.cells] <= distances.min() + reach).any(axis=1)]
        cell, weights = nearest_on(cut.points[near], place)
        if (gap := np.linalg.norm(weights @ cut.points[near[cell]] - place)) > reach / 2:
            raise _off(k, place, float(gap))
        cut, node = with_node(cut, near[cell], weights) if exact else (cut, int(distances.argmin()))
        nodes.append(np.array([[node]]))
    return _of_cut(mesh, cut, nodes)


def _around(mesh: Mesh, place: Array) -> Array:
    """Return flags for the cells at the node nearest to a place."""
    return (mesh.cells == np.linalg.norm(mesh.points - place, axis=1).argmin()).any(axis=1)


def _off(number: int, place: Array, gap: float) -> ValueError:
    return ValueError(
        f"Electrode {number} at {place.tolist()} is off the surface by {gap:.3g}. Move it onto "
        "the surface, and give it in the mesh's unit."
    )


def _cut_of(mesh: Mesh) -> Cut:
    return Cut.of(mesh.points, mesh.cells, [mesh.boundary_facets, *mesh.passive])


def _of_cut(mesh: Mesh, cut: Cut, electrodes: list[Array]) -> Mesh:
    return mesh.replace(
        points=cut.points,
        cells=cut.cells,
        electrodes=electrodes,
        names=None,
        regions=inherited(mesh.regions, mesh.n_cells, cut.origins),
        passive=cut.facets[1:],
    )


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
