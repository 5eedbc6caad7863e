"""Follow each labelled object through the draws, for its probability and its intervals."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from eit_meshes import Mesh
from eitkit.common.arrays import Array
from eitkit.segmentation.objects import Inclusion, UncertainInclusion, inclusion_of
from eitkit.segmentation.sampling.likelihood import State
from eitkit.segmentation.sampling.shapes import CONTRAST
from eitkit.segmentation.seeds import ball

_JOINED = 0.25  # two objects are one if the product of their shares of some cell exceeds this
_FARTHEST = 1.25  # between the centres of two that may be the same, in the sum of their radii
# The draws alone give intervals that hold three or four times in five. The rest allows for errors
# that all draws share, and was calibrated on simulated tanks; see `cases.kuopio.like_measured`.
_EDGE_ERROR = 0.1  # of a radius and of a centre, in `Shapes.widths`
_WIDENING = 1.25  # for modes that the search has missed, and for draws that stopped short
# This share of objects has spikes or hollows that the electrodes take for a full outline. Their log
# radius is then smaller, by this much on average.
_JAGGED, _HOLLOWNESS = 0.5, 0.05


def inclusions(state: State, mesh: Mesh) -> list[Inclusion]:
    """Return a draw's objects, with those of one kind that overlap joined."""
    labels, visible = 1 + (state.objects[:, CONTRAST] > 0), state.shares * state.uncovered
    touching = np.array([(row * state.shares).max(axis=1) > _JOINED for row in state.shares], bool)
    touching = touching.reshape(len(labels), len(labels)) & (labels == labels[:, None])
    count, pieces = connected_components(touching, directed=False)
    found = []
    for members in pieces == np.arange(count)[:, None]:
        shares = visible[members].sum(axis=0)
        if shares.any():
            value = float(state.drifted * state.conductivity[shares.argmax()])
            found.append(inclusion_of(mesh, int(labels[members][0]), shares, value))
    return found


def labelled(mesh: Mesh, labels: Array) -> list[Inclusion]:
    """Return the connected pieces of each label per cell, the largest first."""
    graph, found = mesh.graph("cell"), []
    for label in (1, 2):
        pieces = graph.pieces(labels == label)
        for piece in np.unique(pieces[labels == label]):
            found.append(inclusion_of(mesh, label, 1.0 * (pieces == piece), np.nan))
    return sorted(found, key=lambda item: -item.size)


def followed(
    objects: Sequence[Inclusion],
    draws: Sequence[Sequence[Inclusion]],
    width: float,
    rng: np.random.Generator,
) -> list[UncertainInclusion]:
    """Return each object with its counterparts in the draws, unless it has none.

    Args:
        width: That of the mesh's cells.
    """
    matched: list[list[Inclusion]] = [[] for _ in objects]
    for items in draws if objects else ():
        distances = np.array([[_distance(a, b) for b in items] for a in objects])
        for i, j in zip(*linear_sum_assignment(np.minimum(distances, _FARTHEST)), strict=True):
            matched[i] += [items[j]] if distances[i, j] < _FARTHEST else []
    found = []
    for items in filter(None, matched):
        labels, positions, sizes, values = map(np.array, zip(*items, strict=True))
        growth = rng.normal(0, _EDGE_ERROR * width / np.array([_radius(item) for item in items]))
        positions = _widened(rng.normal(positions, _EDGE_ERROR * width))
        hollows = rng.exponential(_HOLLOWNESS, len(items)) * (rng.random(len(items)) < _JAGGED)
        dim = positions.shape[1]
        sizes = np.exp(_widened(np.log(sizes) + dim * growth) - dim * hollows)
        share = len(items) / len(draws)
        found.append(UncertainInclusion(int(labels[0]), share, positions, sizes, values))
    return found


def _widened(values: Array) -> Array:
    middle = np.median(values, axis=0)
    return middle + _WIDENING * (values - middle)


def _radius(item: Inclusion) -> float:
    return (item.size / ball(1, len(item.position))) ** (1 / len(item.position))


def _distance(first: Inclusion, second: Inclusion) -> float:
    apart = float(np.linalg.norm(np.subtract(first.position, second.position)))
    return apart / (_radius(first) + _radius(second)) if first.label == second.label else np.inf
