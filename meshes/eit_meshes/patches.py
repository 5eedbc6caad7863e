"""Electrodes of an exact place and size, for which a mesh is cut."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from eit_meshes.cutting import Cut, edges_of
from eit_meshes.simplices import Array, facet_sizes, piece_of

# A cut within this share of an edge's end goes through that end. More would spoil the electrode's
# size, and less would leave slivers.
_SNAP = 0.02
_SAMPLES = 12  # along each side of a facet, to measure the part of it that a shape covers
_MARGIN = 1.5  # the surface is searched out to this many times an electrode's reach


class Patch(NamedTuple):
    """A round or rectangular electrode.

    Attributes:
        centre: On the surface.
        halves: Its radius; or half its width and half its height.
    """

    centre: Array
    halves: Array

    @property
    def size(self) -> float:
        """Its area, or in 2D its length."""
        if len(self.halves) == 1 and len(self.centre) == 3:
            return float(np.pi * self.halves[0] ** 2)
        return float(np.prod(2 * self.halves))

    def facets_near(self, points: Array, surface: Array) -> Array:
        """Return the surface round it, without any that lies behind on a thin body."""
        corners = points[surface]
        middles = corners.mean(axis=1)
        radii = np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1)
        gaps = np.linalg.norm(middles - self.centre, axis=1) - radii
        near = surface[gaps < _MARGIN * np.linalg.norm(self.halves)]
        return piece_of(near, nearest_on(points[near], self.centre)[0])

    def levels(self, points: Array, normal: Array) -> Array:
        """Return (n, k) functions of the points, which are all below 1 within the electrode.

        Distances are taken through space. On a sphere that gives the areas of a plane.
        """
        offsets = points - self.centre
        distances = np.linalg.norm(offsets, axis=1, keepdims=True)
        if len(self.halves) == 1:
            return distances / self.halves
        up = np.eye(3)[1 if abs(normal[2]) > 0.95 else 2]
        across = np.cross(up, normal) / np.linalg.norm(np.cross(up, normal))
        flat = offsets @ np.column_stack([across, np.cross(normal, across)])
        flat *= distances / np.maximum(np.linalg.norm(flat, axis=1, keepdims=True), 1e-300)
        return np.hstack([flat, -flat]) / np.tile(self.halves, 2)


def nearest_on(corners: Array, place: Array) -> tuple[int, Array]:
    """Return which of (k, m, dim) simplices is nearest, and the nearest point's m weights in it."""
    best, count = (np.inf, 0, np.empty(0)), corners.shape[1]
    for flags in list(product([False, True], repeat=count))[1:]:  # each corner, edge and face
        own = corners[:, list(flags)]
        sides = own[:, 1:] - own[:, :1]
        later = np.linalg.solve(
            sides @ sides.swapaxes(1, 2), sides @ (place - own[:, 0])[..., None]
        )
        weights = np.column_stack([1 - later.sum(axis=(1, 2)), later[..., 0]])
        distances = np.linalg.norm(np.einsum("km,kmd->kd", weights, own) - place, axis=1)
        k = int(np.where(weights.min(axis=1) >= 0, distances, np.inf).argmin())
        if weights[k].min() >= 0 and distances[k] < best[0]:
            best = distances[k], k, np.zeros(count)
            best[2][list(flags)] = weights[k]
    return best[1], best[2]


def with_node(cut: Cut, simplex: Array, weights: Array) -> tuple[Cut, int]:
    """Return the cells with a node at this mean of a simplex's corners, and that node."""
    order = np.argsort(-weights)
    node, total = int(simplex[order[0]]), weights[order[0]]
    for corner, weight in zip(simplex[order[1:]], weights[order[1:]], strict=True):
        if weight > _SNAP:
            total += weight
            cut = cut.split(np.array([[node, corner]]), weight / total)
            node = len(cut.points) - 1
    return cut, node


def with_patches(cut: Cut, patches: list[Patch], edge_size: Array) -> tuple[Cut, list[Array]]:
    """Return the cells, cut along the electrodes' rims, and each electrode's facets.

    Args:
        cut: Its first set of facets is the surface.
        edge_size: For each electrode, the longest edge at its rim.
    """
    count, start = len(cut.facets), cut.points
    around = [patch.facets_near(start, cut.facets[0]) for patch in patches]
    normals = [_normal(start, own, patch) for own, patch in zip(around, patches, strict=True)]
    cut = replace(cut, facets=(*cut.facets, *around))

    while True:
        each = zip(patches, cut.facets[count:], normals, edge_size, strict=True)
        if not len(coarse := np.vstack([_coarse_at_rim(cut, *own) for own in each])):
            break
        cut = cut.bisected(coarse)
    for k, (patch, normal) in enumerate(zip(patches, normals, strict=True)):
        cut, covered = _cut_out(cut, count + k, patch, normal)
        # It is kept with the cells, since a later cut may split its facets.
        cut = replace(cut, facets=(*cut.facets[: count + k], covered, *cut.facets[count + k + 1 :]))
    return replace(cut, facets=cut.facets[:count]), list(cut.facets[count:])


def _normal(points: Array, facets: Array, patch: Patch) -> Array:
    """Return the direction across the surface under an electrode, up to its sign."""
    corners = points[facets]
    if corners.shape[2] == 2:
        return np.zeros(2)  # no electrode in 2D needs it
    under = np.linalg.norm(corners.mean(axis=1) - patch.centre, axis=1) < np.linalg.norm(
        patch.halves
    )
    under[nearest_on(corners, patch.centre)[0]] = True
    areas = np.cross(*(corners[under, 1:] - corners[under, :1]).swapaxes(0, 1))
    return np.linalg.eigh(areas.T @ (areas / np.linalg.norm(areas, axis=1, keepdims=True)))[1][
        :, -1
    ]


def _coarse_at_rim(cut: Cut, patch: Patch, facets: Array, normal: Array, size: float) -> Array:
    """Return the longest edges of the facets that are too large, and may reach the rim."""
    edges, levels = cut.longest_edges(facets), patch.levels(cut.points[facets].mean(axis=1), normal)
    gaps = np.abs(((levels - 1) * np.resize(patch.halves, levels.shape[1])).max(axis=1))
    lengths = cut.lengths(edges)
    return edges[(lengths > size) & (gaps < 0.67 * lengths)]  # no corner is further from the middle


def _cut_out(cut: Cut, which: int, patch: Patch, normal: Array) -> tuple[Cut, Array]:
    """Cut one set of facets along each side of an electrode in turn, and return those within."""
    nodes = np.unique(cut.facets[which])
    levels = np.zeros((len(cut.points), 1 if len(patch.halves) == 1 else 4))
    levels[nodes] = patch.levels(cut.points[nodes], normal)
    levels -= _level_of_size(cut.points, cut.facets[which], levels, patch.size)
    for side in range(levels.shape[1]):
        cut, levels = cut.at_zero(edges_of(cut.facets[which]), levels, side, _SNAP)
    covered = cut.facets[which][(levels[cut.facets[which]].mean(axis=1) < 0).all(axis=1)]
    return cut, piece_of(covered, nearest_on(cut.points[covered], patch.centre)[0])


def _level_of_size(points: Array, facets: Array, levels: Array, size: float) -> float:
    """Return the level below which the facets have this size, with levels linear in each.

    It is 1 for fine facets on a plane, and makes up for corners, bends and the rim's chords.
    """
    count = _SAMPLES ** (4 - facets.shape[1])
    grid = np.array(list(product(range(count), repeat=facets.shape[1] - 1))) + 0.5
    grid = grid[grid.sum(axis=1) <= count] / count
    weights = np.column_stack([1 - grid.sum(axis=1), grid])
    # A sample on the long side of a triangle stands for half as much.
    shares = np.where(np.isclose(weights[:, 0], 0), 0.5, 1)
    values = np.einsum("sm,fmk->fsk", weights, levels[facets]).max(axis=2).ravel()
    sizes = np.outer(facet_sizes(points, facets), shares / shares.sum()).ravel()
    order = np.argsort(values)
    if sizes.sum() < size:
        raise ValueError("An electrode is larger than the surface round it. Make it smaller.")
    return float(np.interp(size, np.cumsum(sizes[order]) - sizes[order] / 2, values[order]))
