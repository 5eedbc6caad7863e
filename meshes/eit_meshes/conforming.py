"""Cutting cells along the interfaces between materials, however thin a layer is."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from eit_meshes.cutting import Cut, edges_of
from eit_meshes.simplices import Array, signed_volumes

Labeller = Callable[[Array], Array]
"""(n, dim) positions → (n,) the number of the material at each."""

_SAMPLES = 16  # along each edge; a layer that is thinner than their distance may get holes
_PASSES = 3  # each puts a node into one more of the layers that an edge passes through
_HALVINGS = 7  # of the distance between two samples, to find an interface
# A node moves onto an interface that is within this share of an edge, as in Labelle and Shewchuk,
# "Isosurface stuffing", if its cells keep _KEPT_VOLUME. Otherwise no cut is nearer than _LEAST_CUT.
_NEAR, _KEPT_VOLUME, _LEAST_CUT = 0.25, 0.2, 0.02
_OPPOSITE = -0.7  # the cosine between two edges that meet the two sides of a layer
_EDGES_AT_ONCE = 200_000
_ON_INTERFACE = np.iinfo(int).min


def conformed(cut: Cut, label_at: Labeller) -> tuple[Cut, Array]:
    """Return the cells cut so that each lies in one material, and the material of each."""
    labels, fixed = label_at(cut.points), np.zeros(len(cut.points), bool)
    edges = edges_of(cut.cells)
    for _ in range(_PASSES):
        edges, shares, inner = _inner_layers(cut.points, edges, labels, label_at)
        fixed[edges] = True
        cut, count = cut.split(edges, shares), len(labels)
        labels, fixed = np.append(labels, inner), np.append(fixed, np.ones(len(inner), bool))
        edges = edges_of(cut.cells[(cut.cells >= count).any(axis=1)])
        edges = edges[edges[:, 1] >= count]

    edges = edges_of(cut.cells[np.ptp(labels[cut.cells], axis=1) > 0])
    edges = edges[labels[edges[:, 0]] != labels[edges[:, 1]]]
    shares = _crossings(cut.points[edges], labels[edges[:, 0]], label_at)
    points, moved = _warped(cut, edges, shares, fixed)
    crossed = ~moved[edges].any(axis=1)
    shares = np.clip(shares[crossed], _LEAST_CUT, 1 - _LEAST_CUT)
    cut = replace(cut, points=points).split(edges[crossed], shares)

    # The corners of a cell that are on no interface now all have the same material.
    labels = np.append(np.where(moved, _ON_INTERFACE, labels), np.full(len(shares), _ON_INTERFACE))
    materials = labels[cut.cells].max(axis=1)
    unknown = materials == _ON_INTERFACE
    materials[unknown] = label_at(cut.points[cut.cells[unknown]].mean(axis=1))
    return cut, materials


def _inner_layers(
    points: Array, edges: Array, labels: Array, label_at: Labeller
) -> tuple[Array, Array, Array]:
    """Return the edges that cross several interfaces, and a place and its material between two."""
    found, places = [], np.linspace(0, 1, _SAMPLES + 1)
    for part in np.array_split(edges, 1 + len(edges) // _EDGES_AT_ONCE):
        starts, ends = points[part.T]
        inner = starts[:, None] + places[1:-1, None] * (ends - starts)[:, None]
        sampled = label_at(inner.reshape(-1, points.shape[1])).reshape(len(part), _SAMPLES - 1)
        along = np.column_stack([labels[part[:, 0]], sampled, labels[part[:, 1]]])
        runs = np.pad(np.cumsum(np.diff(along) != 0, axis=1), [(0, 0), (1, 0)])
        several = runs[:, -1] > 1
        middle = runs[several] == runs[several, -1:] // 2
        material = along[several][np.arange(len(middle)), middle.argmax(axis=1)]
        found.append((part[several], middle @ places / middle.sum(axis=1), material))
    chosen, shares, materials = map(np.concatenate, zip(*found, strict=True))
    return chosen, shares, materials


def _crossings(ends: Array, first: Array, label_at: Labeller) -> Array:
    """Return how far along each of (k, 2, dim) edges the material of its start ends."""
    shares, step = np.full(len(ends), 0.5), 0.25
    for _ in range(_HALVINGS + int(np.log2(_SAMPLES))):
        within = label_at(ends[:, 0] + shares[:, None] * (ends[:, 1] - ends[:, 0])) == first
        shares, step = shares + np.where(within, step, -step), step / 2
    return shares


def _warped(cut: Cut, edges: Array, shares: Array, fixed: Array) -> tuple[Array, Array]:
    """Return the points with those near an interface moved onto it, and flags for those.

    One in a thin layer stays, since the layer would have no thickness there.
    """
    nodes, others, shares = edges.T.ravel(), edges[:, ::-1].T.ravel(), np.append(shares, 1 - shares)
    steps = shares[:, None] * (cut.points[others] - cut.points[nodes])
    distances = np.linalg.norm(steps, axis=1)
    order = np.lexsort((distances, nodes))
    nearest = order[np.diff(nodes[order], prepend=-1) > 0]
    moves, moved = np.zeros_like(cut.points), np.zeros(len(cut.points), bool)
    moves[nodes[nearest]], moved[nodes[nearest]] = steps[nearest], shares[nearest] < _NEAR
    along = np.einsum("ea,ea->e", steps, moves[nodes])
    moved[nodes[along < _OPPOSITE * distances * np.linalg.norm(moves[nodes], axis=1)]] = False
    moved &= ~fixed

    cells = cut.cells[moved[cut.cells].any(axis=1)]
    volumes = signed_volumes(cut.points, cells)
    while True:
        points = cut.points + moves * moved[:, None]
        squashed = cells[signed_volumes(points, cells) / volumes < _KEPT_VOLUME]
        if not len(squashed):
            return points, moved
        furthest = (np.linalg.norm(moves, axis=1) * moved)[squashed].argmax(axis=1)
        moved[squashed[np.arange(len(squashed)), furthest]] = False
