"""Variances that make the data most likely: noise, model error and the prior's strength at once.

The data are y = F c + e. The coefficients c and the errors e are independent and Gaussian, and
their variances are weighted sums of given templates. The weights are raised or lowered by the
fixed-point rule of MacKay, "Bayesian interpolation": a weight is right when the squares that it
governs add up to the number of them that the data determine.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, lapack

from eitkit.common.arrays import Array
from eitkit.linalg.threads import gram, product

# A datum is an outlier beyond this many standard deviations: one in 2,000 Gaussian ones is.
_OUTLIER_SCORE = 3.5
# An outlier's standard deviation grows with its excess squared, but by no more than this factor.
_LARGEST_WIDENING = 1e4
MEDIAN_OF_CHI_SQUARE = 0.455  # with one degree of freedom
# This much of an observation in favour of no change steadies weights that the data hardly touch.
_PSEUDO_COUNT = 0.1
# The most by which one update multiplies or divides a weight; the rule overshoots from afar.
_LARGEST_UPDATE = 1e2
# The coefficients' variances are updated this often per round, which reuses the normal matrix.
_UPDATES_PER_ROUND = 2


@dataclass(frozen=True, eq=False)
class Templates:
    """Variances `shapes @ weights + floor`, for shapes (n, k) and weights (k,).

    No update raises a weight above its `ceiling`.
    """

    shapes: Array
    weights: Array
    floor: Array | float = 1e-300
    ceiling: Array | float = np.inf

    @property
    def variances(self) -> Array:
        """The (n,) variances."""
        return self.shapes @ self.weights + self.floor

    def updated(self, squares: Array, counts: Array) -> "Templates":
        """Return the templates after one step of MacKay's rule.

        Args:
            squares: Each value squared, over its variance.
            counts: From 0 to 1, how far the data determine each value.
        """
        shares = self.shapes * self.weights / self.variances[:, None]
        ratios = (squares @ shares + _PSEUDO_COUNT) / (counts @ shares + _PSEUDO_COUNT)
        ratios = np.clip(ratios, 1 / _LARGEST_UPDATE, _LARGEST_UPDATE)
        return replace(self, weights=np.minimum(self.weights * ratios, self.ceiling))


@dataclass(frozen=True, eq=False)
class Fit:
    """The outcome of `fit_variances`.

    Attributes:
        signal, noise: The templates of c and of e, with their new weights.
        inflation: The factor on each error's variance; above 1 for outliers.
        coefficients: The posterior mean of c.
        determined: From 0 to 1, how far the data rather than the prior fix each coefficient.
        evidence: The logarithm of the data's likelihood under these variances, up to a constant.
    """

    signal: Templates
    noise: Templates
    inflation: Array
    coefficients: Array
    determined: Array
    evidence: float


def fit_variances(
    data: Array, columns: Array, signal: Templates, noise: Templates, inflation: Array, rounds: int
) -> Fit:
    """Improve the templates' weights, and widen the variance of outliers.

    Args:
        data, columns: y and F.
        signal, noise: The templates of c and of e, with the weights to start from.
        inflation: The factor on each error's variance to start from.
        rounds: How often the noise is updated.
    """
    for remaining in range(rounds, -1, -1):
        deviations = np.sqrt(noise.variances * inflation)
        scaled, whitened = columns / deviations[:, None], data / deviations
        normal, projected = gram(scaled), whitened @ scaled
        posterior = _posterior(normal, projected, signal)
        if not remaining:
            break
        for _ in range(_UPDATES_PER_ROUND):
            signal = signal.updated(posterior.standardised**2, posterior.determined)
            posterior = _posterior(normal, projected, signal)
        residual = whitened - scaled @ posterior.mean
        spread = product(scaled, (posterior.root * posterior.prior_deviations).T)
        leverage = np.einsum("rk,rk->r", spread, spread)
        noise, inflation = _updated_noise(noise, inflation, residual, leverage)
    # −2 log p(y) = yᵀ C⁻¹ y + log det C, for C = N + F D² Fᵀ, by Woodbury's identity.
    residual = whitened - scaled @ posterior.mean
    squares = residual @ residual + posterior.standardised @ posterior.standardised
    evidence = np.log(posterior.root.diagonal()).sum() - np.log(deviations).sum() - squares / 2
    return Fit(signal, noise, inflation, posterior.mean, posterior.determined, float(evidence))


class _Posterior(NamedTuple):
    """The posterior of the coefficients c, each measured in its prior standard deviation.

    Attributes:
        standardised: The mean in those units.
        root: R such that Rᵀ R is the covariance in those units.
        determined: One minus the variance in those units.
    """

    prior_deviations: Array
    standardised: Array
    root: Array
    determined: Array

    @property
    def mean(self) -> Array:
        return self.prior_deviations * self.standardised


def _posterior(normal: Array, projected: Array, signal: Templates) -> _Posterior:
    """Return the posterior, given Fᵀ F and Fᵀ y for whitened data."""
    deviations = np.sqrt(signal.variances)
    precision = normal * deviations  # I + D Fᵀ F D, built in place
    precision *= deviations[:, None]
    precision.flat[:: len(precision) + 1] += 1
    lower = cholesky(precision.T, lower=True, overwrite_a=True, check_finite=False)
    root = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
    determined = np.maximum(1 - np.einsum("jk,jk->k", root, root), 0)
    return _Posterior(deviations, (root @ (deviations * projected)) @ root, root, determined)


def _updated_noise(
    noise: Templates, inflation: Array, residual: Array, leverage: Array
) -> tuple[Templates, Array]:
    """Return the noise's templates and the outliers' inflation, given the whitened residual.

    A datum is an outlier if the others predict it badly. The scale for that is a median, which
    outliers do not spoil.
    """
    free = np.maximum(1 - leverage, 1e-6)  # the variance that the fit leaves in each residual
    scores = residual**2 / free
    limit = _OUTLIER_SCORE**2 * np.median(scores) / MEDIAN_OF_CHI_SQUARE
    # The leave-one-out residual is residual / free. Its variance is the datum's own, without the
    # inflation, plus that of the others' prediction, 1/free − 1.
    left_out = (residual / free) ** 2 * inflation
    excess = left_out / (1 + inflation * (1 / free - 1)) / max(limit, 1e-300)
    widened = np.clip(excess, 1, _LARGEST_WIDENING) ** 2
    return noise.updated(np.minimum(scores, limit) * free, free), widened
