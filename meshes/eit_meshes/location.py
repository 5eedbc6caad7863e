"""Which cell holds a position."""

import numpy as np

from eit_meshes.simplices import Array, ranges

_CHUNK = 50_000


def locate(corners: Array, gradients: Array, positions: Array) -> tuple[Array, Array, Array]:
    """Return for each position a cell, barycentric coordinates, and whether it is inside.

    Cells are binned by their bounding boxes on a regular grid, so no containing cell is missed
    however graded the mesh. A position outside is moved onto the cell with the nearest centre.
    """
    n_cells, _, dim = corners.shape
    low, high = corners.min(axis=1), corners.max(axis=1)
    origin, extent = low.min(axis=0), high.max(axis=0) - low.min(axis=0)
    spacing = np.maximum((high - low).mean(axis=0), extent / (4 * n_cells) ** (1 / dim))
    shape = tuple((extent / spacing).astype(int) + 1)

    def bin_of(coordinates: Array) -> Array:
        return np.clip((coordinates - origin) / spacing, 0, np.subtract(shape, 1)).astype(int)

    def barycentric(cell: Array, coordinates: Array) -> Array:
        weights = np.einsum("kad,kd->ka", gradients[cell], coordinates - corners[cell, 0])
        weights[:, 0] += 1
        return weights

    first = bin_of(low)
    spans = bin_of(high) - first + 1
    member, place = ranges(spans.prod(axis=1))
    bins = np.zeros(len(member), dtype=np.int64)
    for axis in range(dim):
        place, offset = np.divmod(place, spans[member, axis])
        bins = bins * shape[axis] + first[member, axis] + offset
    member = member[np.argsort(bins)]
    counts = np.bincount(bins, minlength=np.prod(shape))
    starts = np.cumsum(counts) - counts

    cell = np.full(len(positions), -1)
    for begin in range(0, len(positions), _CHUNK):
        chunk = positions[begin : begin + _CHUNK]
        home = np.ravel_multi_index(tuple(bin_of(chunk).T), shape)
        asker, place = ranges(counts[home])
        candidate = member[starts[home[asker]] + place]
        hit = barycentric(candidate, chunk[asker]).min(axis=1) >= -1e-10
        cell[begin + asker[hit]] = candidate[hit]

    inside = cell >= 0
    if not inside.all():
        from scipy.spatial import KDTree

        cell[~inside] = KDTree(corners.mean(axis=1)).query(positions[~inside])[1]
    weights = np.maximum(barycentric(cell, positions), 0)
    return cell, weights / weights.sum(axis=1, keepdims=True), inside
