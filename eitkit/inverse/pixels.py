"""Coarse pixels: groups of cells that share one unknown."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from eit_meshes import Graph
from eitkit.common.arrays import Array
from eitkit.inverse.maps import Linear

# On a large mesh, a random sample of its values places the pixels as well as all would.
_LEAST_SAMPLE, _SAMPLE_PER_PIXEL = 200_000, 100


class Pixels(Linear):
    """The map from one value per pixel to the values on a graph, such as `mesh.graph("cell")`.

    Args:
        pixels: How many connected, compact pixels of similar size to make, or a label for each
            value. Labels become pixels in sorted order.
        fixed: One per value: what it is held at, or NaN where it is unknown.

    Attributes:
        labels: The pixel of each value, or −1 where it is fixed.
        graph: Of the pixels, for priors. Its borders are the pixels' shared boundaries.
    """

    def __init__(
        self, graph: Graph, pixels: int | ArrayLike, fixed: ArrayLike | None = None
    ) -> None:
        n = len(graph)
        held = np.full(n, np.nan) if fixed is None else np.asarray(fixed, dtype=float)
        if held.shape != (n,) or not (free := np.flatnonzero(np.isnan(held))).size:
            raise ValueError(f"fixed must have {n} values, with NaN for each that is unknown.")
        self.labels = np.full(n, -1)
        if isinstance(pixels, int | np.integer):
            self.labels[free] = _partition(graph, free, int(pixels))
        elif np.shape(pixels) == (n,):
            self.labels[free] = np.unique(np.asarray(pixels)[free], return_inverse=True)[1]
        else:
            raise ValueError(f"pixels must be a whole number, or one label for each of {n} values.")
        self.graph = graph.merged(self.labels)
        members = (np.ones(len(free)), (free, self.labels[free]))
        super().__init__(sparse.csc_array(members, (n, len(self.graph))), np.nan_to_num(held))
        self._masses = graph.masses

    def __repr__(self) -> str:
        return f"Pixels({len(self.graph):,} from {len(self.labels):,} values)"

    def means(self, values: ArrayLike) -> Array:
        """Return the mean over each pixel of values on the fine graph."""
        return self.matrix.T @ (self._masses * np.asarray(values)) / self.graph.masses


def two_phases(graph: Graph, values: ArrayLike, margin: float = 0.25) -> Pixels:
    """Return `Pixels` with one pixel for all low values, one for all high ones, and one each else.

    Low and high values lie within `margin` of the range from its ends. Solve, group, and repeat;
    see section 4.7 of Mehsner's thesis.
    """
    given = np.asarray(values, dtype=float)
    place = (given - given.min()) / (np.ptp(given) or 1)
    own = 2 + np.arange(len(given))
    return Pixels(graph, np.where(place <= margin, 0, np.where(place >= 1 - margin, 1, own)))


def _partition(graph: Graph, free: Array, count: int) -> Array:
    links = sparse.csr_array((graph.distances, graph.pairs.T), (len(graph),) * 2)[free][:, free]
    n_pieces, piece = connected_components(links, directed=False)
    if not n_pieces <= count <= len(free):
        raise ValueError(
            f"The number of pixels must be from {n_pieces} to {len(free)}, not {count}."
        )
    volumes, room = np.bincount(piece, graph.masses[free]), np.bincount(piece)
    counts = np.ones(n_pieces, int)
    for _ in range(count - n_pieces):
        counts[np.argmax(volumes / counts * (counts < room))] += 1
    labels = np.empty(len(free), int)
    for k, first in enumerate(np.cumsum(counts) - counts):
        own = np.flatnonzero(piece == k)
        positions, masses = graph.positions[free[own]], graph.masses[free[own]]
        labels[own] = first + _connected(positions, masses, links[own][:, own], counts[k])
    return labels


def _connected(positions: Array, masses: Array, links: sparse.csr_array, count: int) -> Array:
    """Return Lloyd's clusters, with every stray part handed to the cluster that it touches."""
    sample, size = np.arange(len(masses)), max(_LEAST_SAMPLE, _SAMPLE_PER_PIXEL * count)
    if len(masses) > size:
        sample = np.sort(np.random.default_rng(0).choice(len(masses), size, replace=False))
    centers, seeds = _lloyd(positions[sample], masses[sample], count)
    labels, seeds = KDTree(centers).query(positions)[1], sample[seeds]
    labels[seeds] = np.arange(count)
    within = links.tocoo()
    within.data = within.data * (labels[within.row] == labels[within.col])
    within.eliminate_zeros()
    part = connected_components(within, directed=False)[1]
    anchored = np.flatnonzero(np.isin(part, part[seeds]))
    nearest = dijkstra(links, False, anchored, return_predecessors=True, min_only=True)[2]
    return labels[nearest]


def _lloyd(positions: Array, masses: Array, count: int) -> tuple[Array, Array]:
    """Return the clusters' centres, and for each the member that is nearest to it."""
    labels = np.empty(len(masses), int)
    for k, members in enumerate(_bisected(positions, masses, np.arange(len(masses)), count)):
        labels[members] = k
    for _ in range(15):
        moments = [np.bincount(labels, masses * x) for x in positions.T]
        centers = np.column_stack(moments) / np.bincount(labels, masses)[:, None]
        order = np.lexsort((np.linalg.norm(positions - centers[labels], axis=1), labels))
        seeds = order[np.searchsorted(labels[order], np.arange(count))]
        before, labels = labels, KDTree(centers).query(positions)[1]
        labels[seeds] = np.arange(count)  # so that no cluster is ever empty
        if np.array_equal(labels, before):
            break
    return centers, seeds


def _bisected(positions: Array, masses: Array, members: Array, count: int) -> list[Array]:
    """Return `count` groups of equal mass, by cutting across the longest side again and again."""
    if count == 1:
        return [members]
    axis = np.ptp(positions[members], axis=0).argmax()
    members, half = members[np.argsort(positions[members, axis])], count // 2
    cumulative = np.cumsum(masses[members])
    cut = np.searchsorted(cumulative, cumulative[-1] * half / count)
    cut = np.clip(cut, half, len(members) - count + half)
    return [
        *_bisected(positions, masses, members[:cut], half),
        *_bisected(positions, masses, members[cut:], count - half),
    ]
