"""Objects as the places where a function on the nodes is positive."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from eit_meshes import Mesh
from eit_meshes.lazy import lazy
from eitkit.common.arrays import Array, Matrix
from eitkit.inverse.maps import Map


@dataclass(frozen=True, eq=False)
class Layers(Map):
    """(each layer's unknowns, log drift of the background) → conductivity per cell.

    The layers' factors multiply, so that objects of a later one lie within those of an earlier one.

    Attributes:
        background: In S/m, one value or one per cell.
    """

    layers: Sequence["LevelSet"]
    background: Array | float

    def __call__(self, unknowns: Array) -> Array:
        factors = [layer(part) for layer, part in self._split(unknowns)]
        return self.background * np.exp(unknowns[-1]) * np.prod(factors, axis=0)

    def derivative(self, unknowns: Array) -> Matrix:
        values = self(unknowns)
        blocks = [
            sparse.diags_array(values / layer(part)) @ layer.derivative(part)
            for layer, part in self._split(unknowns)
        ]
        matrix = sparse.hstack([*blocks, sparse.csr_array(values[:, None])], "csc")
        matrix.eliminate_zeros()
        return matrix

    @property
    def slices(self) -> list[slice]:
        """Where each layer's unknowns are."""
        stops = np.cumsum([0, *(layer.mesh.n_nodes + layer.n_objects for layer in self.layers)])
        return [slice(*ends) for ends in pairwise(stops)]

    def _split(self, unknowns: Array) -> Iterator[tuple["LevelSet", Array]]:
        return zip(self.layers, (unknowns[part] for part in self.slices), strict=True)


@dataclass(frozen=True, eq=False)
class LevelSet(Map):
    """(φ per node, log contrast per object) → the factor on each cell's conductivity.

    φ is about the signed distance from the objects' edges. A cell that an edge crosses is filled
    to a share H(φ), and mixes by Maxwell Garnett's rule, under which what the electrodes see of
    it grows in proportion to H at any contrast.

    Attributes:
        owners: (n_cells,) the nearest object.
        room: Flags for the cells that objects may fill.
    """

    mesh: Mesh
    owners: Array
    n_objects: int
    room: Array | bool = True

    def __call__(self, unknowns: Array) -> Array:
        pull = self.shares(unknowns) * self._polarisation(unknowns)
        return (1 + pull) / (1 - pull)

    def derivative(self, unknowns: Array) -> Matrix:
        values, shares, full = self(unknowns), self.shares(unknowns), self._polarisation(unknowns)
        slope = 2 * values / (1 - (shares * full) ** 2)
        edge = 0.75 * (1 - self._depths(unknowns) ** 2) / self._widths
        entries = (slope * shares * (1 - full**2) / 2, (np.arange(len(values)), self.owners))
        by_object = sparse.csr_array(entries, (len(values), self.n_objects))
        by_node = sparse.diags_array(slope * full * edge) @ self._mean
        return sparse.hstack([by_node, by_object], "csc")

    def shares(self, unknowns: Array) -> Array:
        """Return how far each cell is filled, from 0 to 1."""
        return filled_share(self._depths(unknowns))

    def _depths(self, unknowns: Array) -> Array:
        depths = self._mean @ unknowns[: self.mesh.n_nodes] / self._widths
        return np.where(self.room, np.clip(depths, -1, 1), -1)

    def _polarisation(self, unknowns: Array) -> Array:
        return np.tanh(np.clip(unknowns[self.mesh.n_nodes :], -12, 12) / 2)[self.owners]

    @lazy
    def _widths(self) -> Array:
        return edge_widths(self.mesh)

    @lazy
    def _mean(self) -> Matrix:
        cells = self.mesh.cells
        starts = np.arange(len(cells) + 1) * cells.shape[1]
        return sparse.csr_array((np.full(cells.size, 1 / cells.shape[1]), cells.ravel(), starts))


def edge_widths(mesh: Mesh) -> Array:
    """Return for each cell half the distance over which an edge fills it."""
    return 0.8 * (mesh.volumes * (2 if mesh.dim == 2 else 6)) ** (1 / mesh.dim)


def filled_share(depths: Array) -> Array:
    """Return how far cells are filled, for depths inside an edge from −1 to 1 `edge_widths`."""
    return 0.5 + depths * (3 - depths**2) / 4


def signed_distance(mesh: Mesh, values: Array) -> Array:
    """Return each node's distance from the zero set of nodal values, with their sign."""
    inside = values[mesh.cells] > 0
    cut = mesh.cells[inside.any(axis=1) & ~inside.all(axis=1)]
    if not len(cut):
        return np.where(values > 0, 1.0, -1.0) * np.ptp(mesh.points)
    crossings = []
    for first, second in combinations(cut.T, 2):
        a, b = values[first], values[second]
        share = np.where((a > 0) != (b > 0), a / np.where(a == b, 1, a - b), np.nan)[:, None]
        crossings.append((1 - share) * mesh.points[first] + share * mesh.points[second])
    corners = np.array(crossings)
    middles = np.nanmean(corners, axis=0)
    samples = np.vstack([middles, *corners, *((corners + middles) / 2)])
    distances = KDTree(samples[~np.isnan(samples[:, 0])]).query(mesh.points)[0]
    return np.where(values > 0, distances, -distances)
