"""The labels that agree best with the draws, on average."""

from collections.abc import Sequence

import numpy as np

from eitkit.common.arrays import Array
from eitkit.metrics.kuopio import similarity
from eitkit.segmentation.sampling.shapes import CONTRAST, Shapes

_GRID = 64  # pixels each way, on which the score is estimated
# The probabilities from which a place may get a label. The likeliest comes first, to win a tie.
_THRESHOLDS = (0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8)


def best_levels(shapes: Shapes, draws: Sequence[Array]) -> Array:
    """Return (2, n_nodes) functions that are positive where each kind of object is labelled.

    A kind is labelled where its probability passes a threshold. In 2D that threshold, or none at
    all, is the one with the best expected score of the Kuopio challenge. In 3D it is a half, which
    gives the fewest wrong labels.
    """
    mesh = shapes.mesh
    at_nodes = np.array([_levels(shapes, objects, mesh.points) for objects in draws])
    if mesh.dim == 3:
        return np.median(at_nodes, axis=0)
    pixels = mesh.grid(_GRID).reshape(-1, 2)
    sampler, inside = mesh.sampler(pixels, "node")
    spacing = np.ptp(mesh.points, axis=0).mean() / _GRID

    def masks(levels: Array) -> Array:
        shares = np.clip(0.5 + (sampler @ levels.T).T / spacing, 0, 1) * inside
        return shares.reshape(-1, _GRID, _GRID)

    best = []
    for levels in at_nodes.swapaxes(0, 1):
        # The quantile of the distances from the edges is positive just where so many draws are.
        options = np.quantile(levels, 1 - np.array(_THRESHOLDS), axis=0)
        options = np.vstack([options, np.full(mesh.n_nodes, -shapes.extent)])
        truths = masks(levels)
        best.append(
            options[np.argmax([similarity(mask, truths).mean() for mask in masks(options)])]
        )
    return np.array(best)


def _levels(shapes: Shapes, objects: Array, positions: Array) -> Array:
    levels = np.full((2, len(positions)), -shapes.extent)
    for parameters in objects:
        kind = levels[int(parameters[CONTRAST] > 0)]
        np.maximum(kind, shapes.levels(parameters, positions), out=kind)
    return levels
