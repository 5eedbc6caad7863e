"""Weighted medians and quantiles."""

from typing import Any

import numpy as np

from eit_meshes import Graph
from eitkit.common.arrays import Array


def weighted_quantile(values: Array, weights: Array, share: float) -> float:
    """Return the value that has this share of the weight below it."""
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(cumulative, cumulative[-1] * share)])


def weighted_median(values: Array, weights: Array) -> Any:
    """Return the value that has half of the weight on either side; complex ones by parts."""
    if np.iscomplexobj(values):
        return complex(weighted_median(values.real, weights), weighted_median(values.imag, weights))
    return weighted_quantile(values, weights, 0.5)


def rim_level(graph: Graph, values: Array) -> Any:
    """Return the median of an image over the body's surface, or over all of it if it has none."""
    return weighted_median(values, graph.exposures + 1e-9 * graph.masses / graph.extent)
