"""Where the unknowns of an image sit, and which of them are neighbours."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from eit_meshes.lazy import lazy
from eit_meshes.simplices import Array


@dataclass(frozen=True, eq=False)
class Graph:
    """All that a prior needs to know about cells, nodes, coarse pixels or resistors.

    Attributes:
        positions: (n, dim) where each value sits.
        masses: (n,) the length, area or volume that each value stands for.
        pairs: (k, 2) neighbours.
        borders: (k,) the size of the border that each pair shares.
        exposures: (n,) the size of the body's surface that each value holds.
        gradient: For values that are linear in each cell: the sparse matrix from them to the
            gradients, with `dim` rows per cell, and the cells' volumes.
        cells: The mesh's, if the values are its cells or its nodes.
    """

    positions: Array
    masses: Array
    pairs: Array
    borders: Array
    exposures: Array | float = 0.0
    gradient: tuple[sparse.csr_array, Array] | None = None
    cells: Array | None = None

    def __len__(self) -> int:
        return len(self.masses)

    def __repr__(self) -> str:
        return f"Graph({len(self):,} values, {len(self.pairs):,} pairs)"

    @classmethod
    def line(cls, n: int, spacing: float = 1.0) -> "Graph":
        """Return the graph of n equally spaced samples of a 1D signal."""
        index = np.arange(n)
        pairs = np.column_stack([index[:-1], index[1:]])
        return cls(spacing * (index[:, None] + 0.5), np.full(n, spacing), pairs, np.ones(n - 1))

    @property
    def dim(self) -> int:
        """The dimension of the positions, which is 1, 2 or 3."""
        return self.positions.shape[1]

    @property
    def extent(self) -> float:
        """The side of a square or cube as large as the body."""
        return float(self.masses.sum() ** (1 / self.dim))

    @lazy
    def distances(self) -> Array:
        """(k,) the distance between the two values of each pair.

        It is never zero, even where one coarse pixel surrounds another.
        """
        distances = np.linalg.norm(np.subtract(*self.positions[self.pairs.T]), axis=1)
        return np.maximum(distances, 0.1 * self.masses[self.pairs].min(axis=1) / self.borders)

    @lazy
    def differences(self) -> sparse.csr_array:
        """The sparse (k, n) matrix that gives the second value of each pair minus the first."""
        k = len(self.pairs)
        entries = (np.tile([-1.0, 1.0], k), self.pairs.ravel(), 2 * np.arange(k + 1))
        return sparse.csr_array(entries, shape=(k, len(self)))

    def pieces(self, inside: Array) -> Array:
        """Return (n,) labels of the connected parts of the values that are flagged as `inside`.

        Each other value gets a label of its own.
        """
        pairs = self.pairs[inside[self.pairs].all(axis=1)]
        links = sparse.coo_array((np.ones(len(pairs)), pairs.T), (len(self),) * 2)
        return connected_components(links, directed=False)[1]

    def merged(self, labels: Array) -> "Graph":
        """Return the graph of the groups with labels 0, 1, …; values labelled −1 are left out."""
        kept = labels >= 0
        masses = np.bincount(labels[kept], self.masses[kept])
        moments = [np.bincount(labels[kept], (self.masses * x)[kept]) for x in self.positions.T]
        ends = np.sort(labels[self.pairs], axis=1)
        between = (ends[:, 0] >= 0) & (ends[:, 0] != ends[:, 1])
        pairs, which = np.unique(ends[between], axis=0, return_inverse=True)
        borders = np.bincount(which.ravel(), self.borders[between])
        exposures = np.bincount(labels[kept], np.broadcast_to(self.exposures, len(self))[kept])
        return Graph(np.column_stack(moments) / masses[:, None], masses, pairs, borders, exposures)


def restricted(graph: Graph, kept: Array) -> Graph:
    """Return the graph of the flagged values. Their borders with the others become its surface."""
    inside, number = kept[graph.pairs], np.cumsum(kept) - 1
    within, cut = inside.all(axis=1), inside & ~inside[:, ::-1]
    borders = np.bincount(graph.pairs[cut], graph.borders[cut.any(axis=1)], len(graph))
    cells, gradient = None, None
    if graph.cells is not None:
        whole = kept if graph.gradient is None else kept[graph.cells].all(axis=1)
        if whole.any():
            cells = np.unique(graph.cells[whole], return_inverse=True)[1].reshape(whole.sum(), -1)
        if whole.any() and graph.gradient is not None:
            slopes, volumes = graph.gradient
            gradient = slopes[np.repeat(whole, graph.dim)][:, kept], volumes[whole]
    places, masses, exposures = graph.positions[kept], graph.masses[kept], graph.exposures + borders
    pairs = number[graph.pairs[within]]
    return Graph(places, masses, pairs, graph.borders[within], exposures[kept], gradient, cells)
