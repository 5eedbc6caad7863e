"""Gaussian blobs of a few widths all over a body, to explain readings with."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from eit_meshes import Graph
from eitkit.common.arrays import Array
from eitkit.linalg.dense import product
from eitkit.linalg.threads import each_on_one_thread

_WIDTHS = (0.06, 0.12, 0.24)  # the blobs' standard deviations, as shares of the body's extent
_REACH = 3.0  # a blob is cut off at so many of those
_NEIGHBOURS = 128  # blobs that are worked on together, as one dense block


@dataclass(frozen=True, eq=False)
class Dictionary:
    """Blobs with the height 1 at their nearest unknown.

    Attributes:
        positions: Those of the unknowns.
        centres, widths: Of each blob. Neighbours follow each other.
    """

    positions: Array
    centres: Array
    widths: Array

    @classmethod
    def of(cls, graph: Graph) -> "Dictionary":
        """Return blobs whose centres are about half their width apart."""
        # On a coarse mesh an object may lie between two unknowns. A blob on either would fit it
        # worse than one further from the electrodes, whose signal is more blurred.
        candidates = np.vstack([graph.positions, graph.positions[graph.pairs].mean(axis=1)])
        gaps, centres, widths = KDTree(graph.positions).query(candidates)[0], [], []
        for width in np.multiply(_WIDTHS, graph.extent):
            boxes = np.floor(2 * candidates / width).astype(int)
            boxes -= boxes.min(axis=0)
            keys = np.ravel_multi_index(tuple(boxes.T), boxes.max(axis=0) + 1)
            first = np.unique(keys, return_index=True)[1]
            places = candidates[first[gaps[first] < _REACH * width]]
            centres.append(places[KDTree(places).indices])
            widths.append(np.full(len(places), width))
        return cls(graph.positions, np.vstack(centres), np.concatenate(widths))

    def shapes(
        self, blobs: Array | slice, unknowns: Array | slice = slice(None), dtype: DTypeLike = float
    ) -> Array:
        """Return (n_blobs, n_unknowns) some blobs' values."""
        squares = cdist(self.centres[blobs], self.positions[unknowns], "sqeuclidean")
        squares /= self.widths[blobs, None] ** 2
        within, squares = squares <= _REACH**2, squares.astype(dtype, copy=False)
        return np.exp((squares.min(axis=1, keepdims=True) - squares) / 2) * within

    def products(self, columns: Array) -> Array:
        """Return (n_blobs, k) each blob's product with (n_unknowns, k) columns of any precision."""
        columns = np.ascontiguousarray(columns)
        out = np.empty((len(self.widths), columns.shape[1]), columns.dtype)

        def block(start: int) -> None:
            own = slice(start, start + _NEIGHBOURS)
            centres, reach = self.centres[own], _REACH * self.widths[own].max()
            beyond = self.positions - self.positions.clip(centres.min(axis=0), centres.max(axis=0))
            near = np.flatnonzero(np.einsum("nd,nd->n", beyond, beyond) <= reach**2)
            out[own] = product(self.shapes(own, near, columns.dtype), columns[near])

        each_on_one_thread(block, range(0, len(out), _NEIGHBOURS))
        return out
