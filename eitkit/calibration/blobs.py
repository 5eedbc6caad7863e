"""Explain the readings by a few compact objects, where the error model assumed a smooth image.

A smooth image is a poor prior for a small ball in a large tank. It expects its strongest signals
from the wall, where there are none, and so may take the ball's weak signal for model error. Here
the image also has Gaussian blobs, each with a variance of its own. They are picked from a
dictionary one by one, as in Tipping and Faul, "Fast marginal likelihood maximisation for sparse
Bayesian models". A region of the mesh may also change as a whole.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.spatial import KDTree

from eit_meshes import Graph
from eitkit.calibration.dictionary import Dictionary
from eitkit.calibration.evidence import Linearised
from eitkit.common.arrays import Array
from eitkit.inverse.alpha.variances import Templates, fit_variances
from eitkit.inverse.whitening import Whitener
from eitkit.linalg.dense import gram, product
from eitkit.linalg.pivoted import PivotedRoot

# A blob's height in log conductivity has at most this variance. Without the limit, an impossibly
# strong one far from the electrodes' plane would explain the readings as well as a real one in it.
_LARGEST_VARIANCE = 1.0
# Of blobs that fit alike, the one that stands for less material is taken: its log probability falls
# by this many times the logarithm of that amount, as under a power law for the objects' sizes.
_SMALLER_IS_LIKELIER = 10.0
# No blob explains the readings to better than this share of their signal. Without it, the errors of
# the model's geometry would decide between blobs that the readings can hardly tell apart.
_MODEL_ERROR = 0.04
# An object may as well lie where a blob would gain less by only this share.
_AS_GOOD = 0.1
_MOST_BLOBS = 12
_PASSES, _ROUNDS = 2, 6  # of picking blobs; rounds of `fit_variances` after each
_SMOOTH_REST = 1e-2  # the share of its variance with which the smooth image starts again

# Total variation gets cheaper about each blob, out to this many times its width, so that the solver
# can still move and shape it. Elsewhere slopes are expected at no less than this share of the
# steepest.
_WIDENING, _LEAST_SCALE = 1.2, 0.05


@dataclass(frozen=True, eq=False)
class BlobFit:
    """An image of a few blobs on a smooth rest, and the covariance of all that it does not explain.

    Attributes:
        unknowns: The image, as log(σ / background).
        scales: From 0 to 1, how steep the image is expected to be at each unknown.
        steps: The part of the image by which the body, or a region, has changed as a whole.
        gain: In log evidence over the smooth image alone, less the cost of choosing the blobs.
        whitener, degrees_of_freedom: As in `ErrorFit`.
    """

    unknowns: Array
    scales: Array
    steps: Array
    whitener: Whitener
    degrees_of_freedom: float
    gain: float


def fit_blobs(smooth: Linearised, graph: Graph, regions: Array | None = None) -> BlobFit:
    """Add blobs to a linearised error model, and fit all variances anew.

    Args:
        regions: (n_unknowns, k) each unknown's share in each region.
    """
    dictionary = Dictionary.of(graph)
    centres, widths = dictionary.centres, dictionary.widths
    # Single precision serves to pick among them.
    products = dictionary.products(np.vstack([smooth.jacobian, graph.masses], dtype=np.float32).T)
    signals, volumes = products[:, :-1], products[:, -1]
    plateaus = np.column_stack([np.ones(len(graph)), *([] if regions is None else regions.T)])
    levels, n_levels = smooth.span @ (smooth.jacobian @ plateaus), plateaus.shape[1]
    cost = np.log(len(widths))  # of naming one blob

    current, n_columns = smooth, smooth.columns.shape[1]
    weights = np.append(_SMOOTH_REST * smooth.amplitude, smooth.fit.signal.weights[1:])
    for _ in range(_PASSES):
        root, data = _whitened(current, weights[0], levels)
        deviation = max(1, _MODEL_ERROR * np.linalg.norm(data))
        root, data = ((part / deviation).astype(np.float32) for part in (root, data))
        picked, variances, rivals = _picked(product(signals, root.T), data, volumes, cost)
        shapes = dictionary.shapes(np.array(picked, int))
        columns = np.hstack([smooth.columns, levels, smooth.span @ (smooth.jacobian @ shapes.T)])
        each = Templates(np.eye(n_levels + len(picked)), np.append(np.ones(n_levels), variances))
        signal = replace(smooth.fit.signal, weights=weights).beside(each)
        fit = fit_variances(smooth.data, columns, signal, current.fit.noise, _ROUNDS)
        current, weights = replace(smooth, fit=fit), fit.signal.weights[: len(weights)]

    steps, heights = np.split(fit.coefficients[n_columns:], [n_levels])
    rest, stepped = current.image(), plateaus @ steps
    blobs = heights @ shapes
    # A conductor's signal hardly grows with its contrast, so a high blob stands for a wider and
    # lower object.
    reaches = _WIDENING * widths[picked] * np.maximum(1, 1 + heights)
    slopes = np.full(len(graph), np.abs(graph.differences @ rest / graph.distances).mean())
    for places, height, reach in zip(rivals, heights, reaches, strict=True):
        distances = KDTree(centres[places]).query(graph.positions)[0]
        slopes += np.exp(-((distances / reach) ** 2) / 2) * abs(height) / reach
    # Further rounds make the two evidences comparable.
    alone = fit_variances(smooth.data, smooth.columns, smooth.fit.signal, smooth.fit.noise, _ROUNDS)
    gain = fit.evidence - cost * len(picked) - alone.evidence
    return BlobFit(
        unknowns=stepped + rest + np.minimum(blobs, 0) + np.log1p(np.maximum(blobs, 0)),
        scales=np.maximum(slopes / (slopes.max() or 1), _LEAST_SCALE),
        whitener=current.whitener(),
        # Each blob has a place, a width and a height.
        degrees_of_freedom=current.degrees_of_freedom + (graph.dim + 2) * len(picked),
        gain=gain if picked or n_levels > 1 else 0.0,
        steps=stepped,
    )


def _whitened(model: Linearised, amplitude: float, levels: Array) -> tuple[Array, Array]:
    """Return R and d such that |R C x − d| is the misfit of blobs x, with all else as errors.

    Args:
        amplitude: The smooth image's a.
    """
    errors, basis = model.whitener(), model.basis
    image = basis.vectors * np.sqrt(amplitude * basis.variances)
    whitener = Whitener(
        errors.deviations[model.valid], np.hstack([errors.modes[model.valid], image, levels])
    )
    mix = whitener @ model.span
    root = PivotedRoot.of(gram(mix))
    return root.matrix, root.solve_transposed(mix.T @ (whitener @ model.data))


def _picked(
    signals: Array, data: Array, volumes: Array, cost: float
) -> tuple[list[int], Array, list[Array]]:
    """Return the blobs that each gain more than `cost` in log evidence, and their variances.

    For each it also returns those that would do nearly as well in its place, itself among them.

    Args:
        signals, data: Whitened, with a row for each blob.
    """
    powers, matches = np.einsum("br,br->b", signals, signals), signals @ data
    overlaps_of = cache(lambda blob: signals @ signals[blob])
    sizes, rivals = volumes / np.median(volumes), dict[int, Array]()

    def best(others: dict[int, float]) -> tuple[int, float, float]:
        # Tipping and Faul's sparsity s and quality q of each blob, with the others as errors.
        overlaps = np.reshape([overlaps_of(blob) for blob in others], (-1, len(signals)))
        precision = overlaps[:, list(others)] + np.diag(1 / np.array([*others.values()]))
        explained = np.linalg.inv(precision) @ overlaps
        s = np.maximum(powers - np.einsum("kb,kb->b", overlaps, explained), 1e-12)
        q = matches - matches[list(others)] @ explained
        variances = np.clip((q**2 - s) / s**2, 1e-12, _LARGEST_VARIANCE)
        heights = q / (s + 1 / variances)
        gains = (q * heights - np.log1p(variances * s)) / 2
        amounts = np.log1p(np.abs(heights) * sizes)
        gains[list(others)] = -np.inf
        scores = np.where(gains > cost, gains - _SMALLER_IS_LIKELIER * amounts, -np.inf)
        blob = int(scores.argmax())
        rivals[blob] = np.flatnonzero(scores >= scores[blob] - _AS_GOOD * abs(gains[blob]))
        return blob, float(variances[blob]), float(gains[blob])

    picked: dict[int, float] = {}
    for _ in range(_MOST_BLOBS):
        blob, variance, gain = best(picked)
        if gain <= cost:
            break
        picked[blob] = variance
        # The first blobs were placed to explain the later ones too, so each is chosen again.
        for old in list(picked):
            del picked[old]
            blob, variance, gain = best(picked)
            if gain > cost:
                picked[blob] = variance
    return list(picked), np.array([*picked.values()]), [rivals[blob] for blob in picked]
