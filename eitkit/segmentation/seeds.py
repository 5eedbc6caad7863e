"""The first objects of a segmentation, from the peaks and the plateaus of an image."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from eit_meshes import Graph, Mesh
from eitkit.common.arrays import Array
from eitkit.common.medians import rim_level, weighted_median
from eitkit.segmentation.levelset import signed_distance

# Chosen on simulated tanks (`eitkit.cases.kuopio`), the challenge's training targets and KIT4.
# Lengths are shares of the body's extent.
SMALLEST = 0.03
"""The radius of the smallest object."""

_FAINTEST = 0.2  # of the highest peak
_LINING = 0.43  # what holds the rim but less of the body than this lines the wall, and is an object
_EDGE = 0.55  # of an object's own peak
# An object is split if its contour at _WAIST of its peak has several parts, each with at least the
# share _LARGE_PART of it.
_WAIST, _LARGE_PART = 0.7, 0.15
_PLATEAU = 0.3  # a median over this radius keeps regions, and removes the objects within them
_MOST_SAMPLES = 3000  # nodes that those medians are taken of


class Contour(NamedTuple):
    """An object or a region.

    Attributes:
        distance: At the nodes, the signed distance from its edge.
        contrast, expected: Its log conductivity over that of what it lies on, and the prior mean.
        layer: 0 lies on the background, and 1 on whatever layer 0 gives.
    """

    distance: Array
    contrast: float
    expected: float
    layer: int = 0


def against_background(graph: Graph, logs: Array) -> tuple[float, Array]:
    """Return the background of nodal log conductivities, and their contrasts to it.

    The background is that at the rim, or else that within a lining of the wall. A lining is thinner
    than the image resolves, so its contrast is evened out.
    """
    rim, bulk = rim_level(graph, logs), weighted_median(logs, graph.masses)
    like_the_rim = np.abs(logs - rim) <= np.abs(logs - bulk)
    distinct = np.tanh(abs(bulk - rim) / 2) > _FAINTEST * np.tanh(np.abs(logs - rim).max() / 2)
    if not distinct or np.average(like_the_rim, weights=graph.masses) > _LINING:
        return rim, logs - rim
    beyond = (logs - rim) * (rim - bulk) > 0
    return bulk, np.where(beyond & ~_enclosed(graph, ~like_the_rim), rim, logs) - bulk


def peaks(mesh: Mesh, graph: Graph, logs: Array, layer: int = 0) -> list[Contour]:
    """Return each separate peak of nodal log contrasts, cut at a share of its own height."""
    shapes, strengths = [], np.tanh(logs / 2)
    faintest, least = _FAINTEST * np.abs(strengths).max(), ball(SMALLEST * graph.extent, graph.dim)
    for sign in (-1, 1):
        heights, taken = sign * strengths, np.zeros(len(graph), bool)
        highest = heights.copy()
        np.maximum.at(highest, graph.pairs, heights[graph.pairs[:, ::-1]])
        summits = np.flatnonzero((heights == highest) & (heights > faintest))
        for peak in summits[np.argsort(-heights[summits])]:
            above = heights - _EDGE * heights[peak]
            pieces = graph.pieces(above > 0)
            nodes = pieces == pieces[peak]
            if not taken[nodes].any() and graph.masses[nodes].sum() > least / 4:
                taken |= nodes
                for part in _parts(graph, nodes, heights > _WAIST * heights[peak]):
                    shapes.append(
                        Contour(edge_of(mesh, above, part), logs[peak], logs[peak], layer)
                    )
    return shapes


def nested(mesh: Mesh, graph: Graph, logs: Array) -> list[Contour]:
    """Return the image's large regions, and as a second layer the peaks that stand out of them."""
    samples = np.arange(0, len(graph), 1 + len(graph) // _MOST_SAMPLES)
    places = KDTree(graph.positions[samples])
    medians = np.array(
        [
            weighted_median(logs[samples[near]], graph.masses[samples[near]])
            for near in places.query_ball_point(places.data, _PLATEAU * graph.extent)
        ]
    )[places.query(graph.positions)[1]]
    # The medians round the regions' edges off, so there they give way to the image itself.
    regions, rest = [], logs.copy()
    for region in peaks(mesh, graph, medians):
        inside = region.distance > 0
        level = weighted_median(logs[inside], graph.masses[inside])
        shares = np.maximum(logs / level, (region.distance > _PLATEAU * graph.extent / 3) * 1.0)
        pieces = graph.pieces(shares > 0.5)
        nodes = (shares > 0.5) & np.isin(pieces, pieces[inside])
        nodes |= _enclosed(graph, nodes)
        regions.append(Contour(edge_of(mesh, np.abs(shares - 0.5), nodes), level, level))
        rest[nodes] = logs[nodes] - level
    return regions + peaks(mesh, graph, rest, layer=1) if regions else peaks(mesh, graph, logs)


def lie_within_each_other(graph: Graph, shapes: list[Contour]) -> bool:
    """Return whether one of the shapes lies in a hole of another."""
    insides = [shape.distance > 0 for shape in shapes]
    return any((_enclosed(graph, inside) & np.any(insides, axis=0)).any() for inside in insides)


def edge_of(mesh: Mesh, level: Array, nodes: Array) -> Array:
    """Return the signed distance from the zero set of `level` round the flagged nodes."""
    return signed_distance(mesh, np.where(nodes, level, -np.abs(level)))


def ball(radius: float, dim: int) -> float:
    """Return the area of a disk, or the volume of a ball."""
    return np.pi * radius**dim * (dim + 1) / 3


def _parts(graph: Graph, nodes: Array, high: Array) -> Iterator[Array]:
    """Yield the object's nodes, divided among its large high parts if it has several."""
    cores = np.flatnonzero(nodes & high)
    labels = graph.pieces(nodes & high)[cores]
    sizes = np.bincount(labels, graph.masses[cores])[labels]
    large = sizes > _LARGE_PART * graph.masses[nodes].sum()
    if len(np.unique(labels[large])) < 2:
        yield nodes
        return
    nearest = labels[large][KDTree(graph.positions[cores[large]]).query(graph.positions)[1]]
    yield from (nodes & (nearest == label) for label in np.unique(labels[large]))


def _enclosed(graph: Graph, region: Array) -> Array:
    """Return the nodes that a region cuts off from the body's surface."""
    pieces = graph.pieces(~region)
    return ~region & ~np.isin(pieces, pieces[~region & (np.asarray(graph.exposures) > 0)])
