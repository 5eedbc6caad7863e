"""Variances that make the data most likely: noise, model error and the prior's strength at once.

The data are y = F c + e. The coefficients c and the errors e are independent and Gaussian, and
their variances are weighted sums of given templates. The weights are raised or lowered by the
fixed-point rule of MacKay, "Bayesian interpolation": a weight is right when the squares that it
governs add up to the number of them that the data determine.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from eitkit.common.arrays import Array
from eitkit.linalg import dense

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
# The noise has settled once an update changes its standard deviations by less than this share, as a
# root mean square. One frame does not fix them more closely.
_SETTLED = 0.04
_NO_GAIN = 0.3  # in log evidence, of one round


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

    def beside(self, other: "Templates") -> "Templates":
        """Return the templates of these values and then of the other ones."""
        both = self, other
        return Templates(
            block_diag(self.shapes, other.shapes),
            np.append(self.weights, other.weights),
            np.concatenate([np.broadcast_to(part.floor, len(part.shapes)) for part in both]),
            np.concatenate([np.broadcast_to(part.ceiling, len(part.weights)) for part in both]),
        )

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
class NoiseVariances:
    """The variances of the errors e.

    Attributes:
        inflation: The factor on each of the templates' variances; above 1 for outliers.
        settled: Whether the update that gave them changed them too little to matter.
    """

    templates: Templates
    inflation: Array | float = 1.0
    settled: bool = False

    @property
    def deviations(self) -> Array:
        """The (n,) standard deviations."""
        return np.sqrt(self.templates.variances * self.inflation)


@dataclass(frozen=True, eq=False)
class Fit:
    """The outcome of `fit_variances`.

    Attributes:
        signal, noise: The variances of c and of e.
        next_noise: Returns the noise after one more update, for a further fit to start from.
        coefficients: The posterior mean of c.
        determined: From 0 to 1, how far the data rather than the prior fix each coefficient.
        evidence: The logarithm of the data's likelihood under these variances, up to a constant.
        normal: Fᵀ N⁻¹ F, for the errors' covariance N.
    """

    signal: Templates
    noise: NoiseVariances
    next_noise: Callable[[], NoiseVariances]
    coefficients: Array
    determined: Array
    evidence: float
    normal: Array


def fit_variances(
    data: Array, columns: Array, signal: Templates, noise: NoiseVariances, rounds: int
) -> Fit:
    """Improve the templates' weights, and widen the variance of outliers.

    Args:
        data, columns: y and F.
        signal, noise: The variances of c and of e to start from.
        rounds: Each updates the variances of c. Those of e cost more, and are updated between the
            rounds until they have settled. There are fewer if all has settled.
    """
    regression = _Regression(data, columns, noise)
    posterior = regression.posterior(signal)
    for done in range(rounds):
        if done and not regression.noise.settled:
            regression = _Regression(data, columns, regression.updated_noise(posterior))
            posterior = regression.posterior(signal)
        before, weights = regression.evidence(posterior), signal.weights
        for _ in range(_UPDATES_PER_ROUND):
            signal = signal.updated(posterior.standardised**2, posterior.determined)
            posterior = regression.posterior(signal)
        # A weight that grows from next to nothing does not show in the evidence yet.
        rises = np.any(signal.weights > (1 + _SETTLED) ** 2 * weights)
        gains = regression.evidence(posterior) > before + _NO_GAIN
        if regression.noise.settled and not (rises or gains):
            break
    return Fit(
        signal,
        regression.noise,
        partial(regression.updated_noise, posterior),
        posterior.mean,
        posterior.determined,
        regression.evidence(posterior),
        regression.normal,
    )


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


class _Regression:
    """The data and the columns F under one noise, with its normal equations."""

    def __init__(self, data: Array, columns: Array, noise: NoiseVariances) -> None:
        self.noise, self._data, self._columns = noise, data, columns
        self._deviations = noise.deviations
        self.normal = dense.gram(columns, 1 / self._deviations)
        self._projected = data / self._deviations**2 @ columns

    def posterior(self, signal: Templates) -> _Posterior:
        """Return the posterior of coefficients with these variances D²."""
        deviations = np.sqrt(signal.variances)
        precision = self.normal * deviations  # D Fᵀ N⁻¹ F D, built in place
        precision *= deviations[:, None]
        root = dense.inverse_transposed(dense.cholesky_plus_identity(precision))
        determined = np.maximum(1 - np.einsum("jk,jk->k", root, root), 0)
        standardised = (root @ (deviations * self._projected)) @ root
        return _Posterior(deviations, standardised, root, determined)

    def evidence(self, posterior: _Posterior) -> float:
        """Return log p(y) = −(yᵀ C⁻¹ y + log det C) / 2, for C = N + F D² Fᵀ, as by Woodbury."""
        residual = self._residual(posterior)
        squares = residual @ residual + posterior.standardised @ posterior.standardised
        logs = np.log(posterior.root.diagonal()).sum() - np.log(self._deviations).sum()
        return float(logs - squares / 2)

    def updated_noise(self, posterior: _Posterior) -> NoiseVariances:
        """Return the noise after one step of MacKay's rule, with its outliers found anew.

        A datum is an outlier if the others predict it badly. The scale for that is a median, which
        outliers do not spoil.
        """
        spread = (posterior.root * posterior.prior_deviations).T
        leverage = dense.squared_lengths(self._columns, spread) / self._deviations**2
        free = np.maximum(1 - leverage, 1e-6)  # the variance that the fit leaves in each residual
        residual, inflation = self._residual(posterior), self.noise.inflation
        scores = residual**2 / free
        limit = _OUTLIER_SCORE**2 * np.median(scores) / MEDIAN_OF_CHI_SQUARE
        # The leave-one-out residual is residual / free. Its variance is the datum's own, without
        # the inflation, plus that of the others' prediction, 1/free − 1.
        left_out = (residual / free) ** 2 * inflation
        excess = left_out / (1 + inflation * (1 / free - 1)) / max(limit, 1e-300)
        updated = NoiseVariances(
            self.noise.templates.updated(np.minimum(scores, limit) * free, free),
            np.clip(excess, 1, _LARGEST_WIDENING) ** 2,
        )
        change = np.sqrt(np.mean(np.log(updated.deviations / self._deviations) ** 2))
        return replace(updated, settled=bool(change < _SETTLED))

    def _residual(self, posterior: _Posterior) -> Array:
        return (self._data - self._columns @ posterior.mean) / self._deviations
