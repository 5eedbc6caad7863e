"""Variances that make the data most likely: noise, model error and the prior's strength at once.

The data are y = F c + e. The coefficients c and the errors e are independent and Gaussian, and
their variances are weighted sums of given templates. The weights are raised or lowered by the
fixed-point rule of MacKay, "Bayesian interpolation": a weight is right when the squares that it
governs add up to the number of them that the data determine.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, lapack

from eitkit.arrays import Array
from eitkit.linalg.threads import gram, product

_OUTLIER = 3.5  # standard deviations


@dataclass(frozen=True, eq=False)
class Templates:
    """Variances `shapes @ weights + floor`, for shapes (n, k) and weights (k,)."""

    shapes: Array
    weights: Array
    floor: Array | float = 1e-300

    @property
    def variances(self) -> Array:
        """(n,)"""
        return self.shapes @ self.weights + self.floor

    def updated(self, squares: Array, counts: Array) -> "Templates":
        """After one step, given each value's square over its variance and how far it counts."""
        shares = self.shapes * self.weights / self.variances[:, None]
        # A tenth of an observation in favour of no change steadies what the data hardly touch.
        ratios = (squares @ shares + 0.1) / (counts @ shares + 0.1)
        return Templates(self.shapes, self.weights * np.clip(ratios, 1e-2, 1e2), self.floor)


@dataclass(frozen=True, eq=False)
class Fit:
    """The outcome of `fit_variances`.

    Attributes:
        signal, noise: The templates of c and of e, with their new weights.
        inflation: The factor on each error's variance; above 1 for outliers.
        coefficients: The posterior mean of c.
        determined: From 0 to 1, how far the data rather than the prior fix each coefficient.
    """

    signal: Templates
    noise: Templates
    inflation: Array
    coefficients: Array
    determined: Array


def fit_variances(
    data: Array, columns: Array, signal: Templates, noise: Templates, inflation: Array, rounds: int
) -> Fit:
    """Improve the templates' weights, and widen the variance of readings that stand out.

    A reading stands out if the others predict it badly, by a scale that outliers do not spoil.
    """
    for remaining in range(rounds, -1, -1):
        deviations = np.sqrt(noise.variances * inflation)
        scaled, whitened = columns / deviations[:, None], data / deviations
        normal, projected = gram(scaled), whitened @ scaled
        for update in range(2 if remaining else 0, -1, -1):
            spread = np.sqrt(signal.variances)
            matrix = normal * spread
            matrix *= spread[:, None]
            matrix.flat[:: len(matrix) + 1] += 1
            lower = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
            root = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
            standard = (root @ (spread * projected)) @ root
            determined = np.maximum(1 - np.einsum("jk,jk->k", root, root), 0)
            if update:
                signal = signal.updated(standard**2, determined)
        if remaining:
            errors = whitened - scaled @ (spread * standard)
            reach = product(scaled, (root * spread).T)
            free = np.maximum(1 - np.einsum("rk,rk->r", reach, reach), 1e-6)
            scores = errors**2 / free
            limit = _OUTLIER**2 * np.median(scores) / 0.455  # the median of χ² with one degree
            noise = noise.updated(np.minimum(scores, limit) * free, free)
            # The variance that others leave a reading is its own plus theirs, 1/free − 1.
            left_out = (errors / free) ** 2 * inflation
            excess = left_out / (1 + inflation * (1 / free - 1)) / max(limit, 1e-300)
            inflation = np.clip(excess, 1, 1e4) ** 2
    return Fit(signal, noise, inflation, spread * standard, determined)
