"""Splitting the edges of a mesh, which is all that refining it locally and cutting it need."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from eit_meshes.checks import MAX_CELLS
from eit_meshes.simplices import Array


@dataclass(frozen=True, eq=False)
class Cut:
    """Cells that are being split. They stay conforming, and the old points keep their numbers.

    Attributes:
        origins: For each cell, the first one that it is a part of.
        facets: Sets of facets that are split along with the cells, such as electrodes.
    """

    points: Array
    cells: Array
    origins: Array
    facets: tuple[Array, ...] = ()

    @classmethod
    def of(cls, points: Array, cells: Array, facets: Sequence[Array] = ()) -> "Cut":
        """Return these cells before any split."""
        return cls(points, cells, np.arange(len(cells)), tuple(facets))

    def lengths(self, edges: Array) -> Array:
        """Return the lengths of (..., 2) edges."""
        return np.sqrt(sum((x[edges[..., 0]] - x[edges[..., 1]]) ** 2 for x in self.points.T))

    def longest_edges(self, simplices: Array) -> Array:
        """Return the (k, 2) longest edge of each simplex."""
        edges = _edges_in(simplices)
        return edges[np.arange(len(edges)), self.lengths(edges).argmax(axis=1)]

    def longer_than(self, sizes: Array, simplices: Array) -> Array:
        """Return the (k, 2) edges of some simplices that are longer than the size at either end."""
        edges = _edges_in(simplices).reshape(-1, 2)
        return edges[self.lengths(edges) > np.minimum(sizes[edges[:, 0]], sizes[edges[:, 1]])]

    def split(self, edges: Array, shares: Array | float) -> "Cut":
        """Put a new node on each of some different edges, this share of the way along it.

        The nodes are numbered in the edges' order. Every simplex splits its longest such edge
        first, so neighbours split the facet between them alike.
        """
        if not len(edges):
            return self
        starts, ends = self.points[edges.T]
        points = np.vstack([self.points, starts + np.reshape(shares, (-1, 1)) * (ends - starts)])
        splitter = _Splitter(edges, self.lengths(edges), len(self.points))
        cells, parents = splitter.split(self.cells)
        if len(cells) > MAX_CELLS:
            raise ValueError(
                f"The mesh would pass the limit of {MAX_CELLS:,} cells. Raise its size."
            )
        facets = self.facets
        if facets and splitter.is_near(np.concatenate(facets, axis=None)):
            facets = tuple(splitter.split(own)[0] for own in facets)
        return replace(
            self, points=points, cells=cells, origins=self.origins[parents], facets=facets
        )

    def at_zero(
        self, edges: Array, levels: Array, column: int, snap: float, most: float = np.inf
    ) -> tuple["Cut", Array]:
        """Split some edges where one of the (n_points, k) levels is zero.

        The levels are taken as linear along each edge, and are returned with the new nodes'.

        Args:
            snap, most: A zero within this share of an edge's end is put onto that end, unless the
                level is above `most` there.
        """
        levels = levels.copy()
        own = levels[:, column]
        edges = edges[own[edges].prod(axis=1) < 0]
        ends = np.abs(own[edges])
        shares = ends / ends.sum(axis=1, keepdims=True)
        own[edges[(shares < snap) & (ends < most)]] = 0
        crossed = own[edges].all(axis=1)
        edges, shares = edges[crossed], shares[crossed, :1]
        added = (1 - shares) * levels[edges[:, 0]] + shares * levels[edges[:, 1]]
        added[:, column] = 0
        return self.split(edges, shares), np.vstack([levels, added])

    def bisected(self, edges: Array) -> "Cut":
        """Halve these edges, and the longest one of each cell that is split.

        That keeps the cells' shapes, as in Rivara, "Algorithms for refining triangular grids
        suitable for adaptive and multigrid techniques".
        """
        count = len(self.points)
        marked = new = np.unique(_keys(edges, count))
        while len(new):
            cells = self.cells[_touching(self.cells, _flags(np.divmod(new, count), count))]
            cells = cells[np.isin(_keys(_edges_in(cells), count), new).any(axis=1)]
            new = np.setdiff1d(_keys(self.longest_edges(cells), count), marked)
            marked = np.union1d(marked, new)
        return self.split(np.column_stack(np.divmod(marked, count)), 0.5)


def edges_of(simplices: Array) -> Array:
    """Return the (k, 2) different edges of some simplices."""
    count = simplices.max(initial=0) + 1
    return np.column_stack(np.divmod(np.unique(_keys(_edges_in(simplices), count)), count))


class _Splitter:
    """Edges to split, with the node that each gets and its turn."""

    def __init__(self, edges: Array, lengths: Array, n_points: int) -> None:
        self._count = n_points + len(edges)
        self._is_end = _flags(edges, self._count)
        keys = _keys(edges, self._count)
        order = np.argsort(keys)
        self._keys, self._nodes = keys[order], n_points + order
        self._turns = np.argsort(np.argsort(-lengths[order], kind="stable"))

    def is_near(self, nodes: Array) -> bool:
        """Return whether any of the edges ends at one of these nodes."""
        return bool(self._is_end[nodes].any())

    def split(self, simplices: Array) -> tuple[Array, Array]:
        """Return the parts of some simplices, and which of those each part comes from."""
        if not (touched := _touching(simplices, self._is_end)).any():
            return simplices, np.arange(len(simplices))
        done, origins = [simplices[~touched]], [np.flatnonzero(~touched)]
        simplices, parents = simplices[touched], np.flatnonzero(touched)
        pairs = np.array(list(combinations(range(simplices.shape[1]), 2)))
        while len(simplices):
            keys = _keys(_edges_in(simplices), self._count)
            found = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
            turns = np.where(self._keys[found] == keys, self._turns[found], len(self._keys))
            whole = turns.min(axis=1) == len(self._keys)
            done.append(simplices[whole])
            origins.append(parents[whole])
            rows, first = np.arange(np.sum(~whole)), turns[~whole].argmin(axis=1)
            halves = np.array([simplices[~whole]] * 2)
            for half, end in zip(halves, pairs[first].T, strict=True):
                half[rows, end] = self._nodes[found[~whole][rows, first]]
            simplices, parents = np.vstack(list(halves)), np.tile(parents[~whole], 2)
        return np.vstack(done), np.concatenate(origins)


def _edges_in(simplices: Array) -> Array:
    return simplices[:, list(combinations(range(simplices.shape[1]), 2))]


def _keys(edges: Array, n_points: int) -> Array:
    first, second = edges[..., 0], edges[..., 1]
    return np.minimum(first, second) * n_points + np.maximum(first, second)


def _flags(nodes: Array | Sequence[Array], n_points: int) -> Array:
    flags = np.zeros(n_points, np.int8)
    flags[np.ravel(nodes)] = 1
    return flags


def _touching(simplices: Array, flags: Array) -> Array:
    """Return which simplices have two or more flagged nodes."""
    return flags[simplices.T].sum(axis=0, dtype=np.int8) >= 2
