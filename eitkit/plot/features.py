"""Where a 3D image departs most from its background."""

from dataclasses import dataclass

import numpy as np

from eit_meshes import Mesh
from eitkit.common.arrays import Array

_LEVEL = 0.5  # features end at this share of the largest departure
_FLAT = 1e-3  # an image that departs by less than this share of its background has none
# For a tetrahedron whose first 1, 2 or 3 corners are inside, the edges that each triangle cuts.
_TRIANGLES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


@dataclass(frozen=True, eq=False)
class Features:
    """The connected regions in which an image departs from its background by half its most.

    Attributes:
        departures: At the nodes, scaled so that the largest is ±1.
        centres: (k, 3) of the regions, the strongest first.
    """

    mesh: Mesh
    departures: Array
    centres: Array

    @classmethod
    def of(cls, mesh: Mesh, values: Array, background: float | None) -> "Features":
        """Return the features of values per cell or per node."""
        if mesh.dim != 3:
            raise ValueError("This picture is for a 3D mesh. Use plot.image in 2D.")
        nodal = np.nan_to_num(mesh.on_nodes(values))
        level = float(np.median(nodal)) if background is None else background
        departures = nodal - level
        if min(level, nodal.min()) > 0:  # so that an insulator counts as much as a conductor
            departures *= level / (nodal + level)
        if (largest := np.abs(departures).max()) <= _FLAT * abs(level):
            return cls(mesh, np.zeros(mesh.n_nodes), np.empty((0, 3)))
        departures, graph = departures / largest, mesh.graph("node")
        strong = np.abs(departures) > _LEVEL
        regions, amounts = graph.pieces(strong)[strong], (graph.masses * departures**2)[strong]
        totals = np.bincount(regions, amounts)
        ranked = np.argsort(-totals)[: np.count_nonzero(totals)]
        moments = [np.bincount(regions, amounts * x)[ranked] for x in mesh.points[strong].T]
        return cls(mesh, departures, np.column_stack(moments) / totals[ranked, None])

    @property
    def planes(self) -> list[tuple[Array, Array]]:
        """A horizontal plane through the strongest, and a vertical one through the next too."""
        first = self.centres[0] if len(self.centres) else self.mesh.grid(1)[0, 0]
        # A feature at the floor or the wall is cut just inside the body.
        first = first + 1e-6 * (self.mesh.points.mean(axis=0) - first)
        normal = np.array([0.0, 1, 0])
        if len(self.centres) > 1 and (across := np.cross(self.centres[1] - first, [0, 0, 1])).any():
            normal = across
        return [(first, np.array([0.0, 0, 1])), (first, normal)]

    def surface(self, sign: int) -> Array:
        """Return (k, 3, 3) triangles round the features below (−1) or above (1) the background."""
        mesh, heights = self.mesh, sign * self.departures - _LEVEL
        inner, outer, _ = crossed_edges(mesh, heights)
        shares = (heights[inner] / (heights[inner] - heights[outer]))[..., None]
        corners = (1 - shares) * mesh.points[inner] + shares * mesh.points[outer]
        # Shading needs all normals to point outward.
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        outward = mesh.points[outer[:, 0]] - mesh.points[inner[:, 0]]
        inward = np.einsum("ta,ta->t", normals, outward) < 0
        corners[inward] = corners[inward, ::-1]
        # Where a feature reaches the body's surface, that closes it.
        lids = mesh.boundary_facets[(heights[mesh.boundary_facets] > 0).all(axis=1)]
        return np.concatenate([corners[normals.any(axis=1)], mesh.points[lids]])


def crossed_edges(mesh: Mesh, heights: Array) -> tuple[Array, Array, Array]:
    """Return the triangles in which the nodes' heights cross 0.

    Returns:
        For each corner's edge, the (k, 3) nodes above 0 and those not above; and the (k,) cells.
    """
    counts, ends, owners = (heights[mesh.cells] > 0).sum(axis=1), [], []
    for count, edges in _TRIANGLES.items():
        cells = mesh.cells[counts == count]
        cells = np.take_along_axis(cells, np.argsort(-heights[cells], axis=1), axis=1)
        ends.append(cells[:, edges].reshape(-1, 3, 2))
        owners.append(np.repeat(np.flatnonzero(counts == count), len(edges)))
    inner, outer = np.moveaxis(np.concatenate(ends), -1, 0)
    return inner, outer, np.concatenate(owners)
