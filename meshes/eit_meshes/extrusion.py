"""A 3D body from a 2D mesh."""

from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from eit_meshes.checks import MAX_CELLS, require_count, require_positive
from eit_meshes.mesh import Mesh
from eit_meshes.placement import ring_bands
from eit_meshes.regions import inherited
from eit_meshes.simplices import Array


def extrude(
    mesh: Mesh,
    height: float,
    layers: int | None = None,
    *,
    rings: ArrayLike | None = None,
    electrode_height: float | None = None,
) -> Mesh:
    """Stack layers of tetrahedra on a 2D mesh, from z = 0 to z = `height`.

    Args:
        mesh: The cross-section.
        height: In metres.
        layers: About how many; ring edges always lie between layers. By default a layer is as
            thick as the larger cells of the cross-section are wide.
        rings: The (bottom, top) of each ring of electrodes, or the height of each one's centre.
            Every ring repeats the electrodes of the cross-section, and they count ring by ring. By
            default they span the full height.
        electrode_height: For rings given by their centres; by default the electrodes' width. By
            itself it makes one ring halfway up.

    Returns:
        A `Mesh` of tetrahedra.
    """
    if mesh.dim != 2:
        raise ValueError("Only a 2D mesh can be extruded, and this one is 3D.")
    if not mesh.electrode_sizes.all():
        raise ValueError(
            "Point electrodes cannot be extruded. Extrude the mesh without them, and place them "
            "with `with_electrodes`."
        )
    require_positive(height=height, electrode_height=electrode_height)
    if layers is None:
        typical = np.sqrt(2.3 * np.average(mesh.volumes, weights=mesh.volumes))
        layers = max(1, round(height / typical))
    require_count("layers", layers, 1, MAX_CELLS // (3 * mesh.n_cells))
    if rings is None:
        rings = [(0, height)] if electrode_height is None else height / 2
    width = float(np.median(mesh.electrode_sizes)) if mesh.electrodes else height
    bands = _checked_rings(ring_bands(rings, electrode_height, width), height)

    stops = np.unique(np.concatenate([[0, height], bands.ravel()]))
    stops = stops[np.append(True, np.diff(stops) > 1e-9 * height)]
    pieces = [
        np.linspace(a, b, max(1, round(layers * (b - a) / height)) + 1)[1:]
        for a, b in pairwise(stops)
    ]
    levels = np.concatenate([[0], *pieces])
    middles = (levels[1:] + levels[:-1]) / 2
    n = mesh.n_nodes
    points = np.column_stack([np.tile(mesh.points, (len(levels), 1)), np.repeat(levels, n)])
    electrodes = [
        _stacked(facets, n, np.flatnonzero((middles > bottom) & (middles < top)))
        for bottom, top in bands
        for facets in mesh.electrodes
    ]
    cells = _stacked(mesh.cells, n, np.arange(len(middles)))
    regions = inherited(mesh.regions, mesh.n_cells, np.arange(len(cells)) % mesh.n_cells)
    passive = [_stacked(facets, n, np.arange(len(middles))) for facets in mesh.passive]
    names = mesh.names if len(bands) == 1 else None
    return Mesh(points, cells, electrodes, names, regions, passive=passive)


def _stacked(simplices: Array, n_nodes: int, layers: Array) -> Array:
    """Split the prisms over simplices. Sorting the corners makes neighbours' diagonals agree."""
    below = np.sort(simplices, axis=1)
    corners = below.shape[1]
    layer = np.vstack(
        [np.hstack([below[:, : k + 1], below[:, k:] + n_nodes]) for k in range(corners)]
    )
    return (layer + n_nodes * layers[:, None, None]).reshape(-1, corners + 1)


def _checked_rings(bands: Array, height: float) -> Array:
    for k, (bottom, top) in enumerate(bands):
        if not -1e-9 * height <= bottom < top <= (1 + 1e-9) * height:
            raise ValueError(
                f"Ring {k}, from {bottom:g} to {top:g}, is off the surface. "
                f"Keep 0 ≤ bottom < top ≤ {height:g}."
            )
    for lower, upper in pairwise(np.argsort(bands[:, 0])):
        if bands[upper, 0] <= bands[lower, 1]:
            raise ValueError(f"Rings {lower} and {upper} overlap or touch. Leave a gap.")
    return np.clip(bands, 0, height)
