"""One decomposition that gives the solution of a linear problem for every alpha."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import svd

from eit_meshes.lazy import lazy
from eitkit.common.arrays import Array
from eitkit.inverse.priors import Prior
from eitkit.inverse.priors.penalties import Absolute
from eitkit.inverse.problem import Point
from eitkit.linalg import NormalSolver

_MOST_FREE = 64  # directions that a prior may leave free, such as the level of each region


class Spectrum:
    """The generalised singular values of min |B x − y|² + α (x − mean)ᵀ S (x − mean).

    S is the prior's second derivative; for a penalty that is not quadratic, its lagged diffusivity
    at the unknowns `around`. B and y may be complex. Methods take one alpha or an array of them.

    Args:
        count, remainder: If B and y are compressed: the number of readings, and the squared norm
            of the part of them that no image explains.

    Attributes:
        values: The singular values, largest first; huge where the prior leaves a direction free.
        free: Which values those are.
        left: (len(y), k) the left singular vectors.
        images: (n, k) the images x_j with B x_j = values[j] · left[:, j].
        coefficients: The data's components along `left`.
    """

    def __init__(
        self,
        matrix: Array,
        data: Array,
        prior: Prior,
        around: Array | None = None,
        count: int | None = None,
        remainder: float = 0.0,
    ) -> None:
        self.mean = np.full(prior.size, prior.mean, float)
        around = self.mean if around is None else around
        if isinstance(prior.penalty, Absolute) and not np.any(prior.penalty.beta):
            typical = np.abs(prior.term(around).lengths).mean() or 1
            prior = prior.replace(penalty=Absolute((0.1 * typical) ** 2))
        hessian = prior.hessian(around)
        # With S = L Lᵀ and z = Lᵀ (x − mean), the problem has Tikhonov's standard form in B L⁻ᵀ.
        # Its right singular vectors v give the images L⁻ᵀ v.
        self._factor = NormalSolver().triangular(hessian)
        self._right, self.values, left = svd(self._factor.forward(matrix.conj().T), False)
        self.left = left.conj().T
        self.images = self._factor.backward(self._right)
        # Each image has xᵀ S x = 1, unless S leaves it free and only the factor's shift holds it.
        # Those have by far the largest singular values, so only the first are checked.
        top = self.images[:, :_MOST_FREE]
        self.free = np.zeros(len(self.values), bool)
        self.free[:_MOST_FREE] = (top.conj() * (hessian @ top)).sum(axis=0).real < 0.5

        data = data - matrix @ self.mean
        self.coefficients = left @ data
        self.remainder = remainder + np.linalg.norm(data - self.left @ self.coefficients) ** 2
        self.count = len(data) if count is None else count

    @classmethod
    def at(cls, point: Point) -> "Spectrum":
        """Decompose a problem linearised at a point, without its `others` and bounds."""
        problem, inside = point.problem, point.compressed_residual
        matrix = problem.compression() @ point.reduced_jacobian
        remainder = max(point.residual @ point.residual - inside @ inside, 0)
        data = matrix @ point.unknowns - inside  # so that B x − y is the residual, to first order
        return cls(matrix, data, problem.prior, point.unknowns, problem.n_valid, remainder)

    @lazy
    def alphas(self) -> Array:
        """Twenty values per decade, over the range in which alpha has an effect."""
        squares = self.values[~self.free] ** 2
        if not squares.any():
            raise ValueError("The readings see nothing that the prior penalises. Check the model.")
        top, bottom = 100 * squares[0], max(squares[-1] / 100, 1e-20 * squares[0])
        return np.geomspace(bottom, top, int(20 * np.log10(top / bottom)))

    def filters(self, alpha: ArrayLike) -> Array:
        """Return Tikhonov's filter factors s² / (s² + α)."""
        return self.values**2 / (self.values**2 + np.asarray(alpha)[..., None])

    def solution(self, alpha: ArrayLike) -> Array:
        """Return the minimiser x for this alpha."""
        return self.mean + (self._gains(alpha) * self.coefficients) @ self.images.T

    def truncated(self, alpha: float) -> Array:
        """Return the truncated SVD solution, from the singular values with s² > α."""
        kept = self.values**2 > alpha
        return self.mean + self.images[:, kept] @ (self.coefficients[kept] / self.values[kept])

    def inverse(self, alpha: float) -> Array:
        """Return the matrix from y − B mean to x − mean."""
        return (self.images * self._gains(alpha)) @ self.left.conj().T

    def residual_norm(self, alpha: ArrayLike) -> Array:
        """Return |B x − y| over all readings."""
        alpha = np.asarray(alpha)[..., None]
        left_over = np.abs(self.coefficients) * alpha / (self.values**2 + alpha)
        return np.sqrt((left_over**2).sum(axis=-1) + self.remainder)

    def prior_norm(self, alpha: ArrayLike) -> Array:
        """Return √((x − mean)ᵀ S (x − mean))."""
        return np.linalg.norm((self._gains(alpha) * self.coefficients)[..., ~self.free], axis=-1)

    def deviations(self, alpha: float, samples: int = 512) -> Array:
        """Return the posterior standard deviation of each unknown, for data with unit white noise.

        What the readings see is exact. The rest is sampled from the prior with a fixed seed, to
        a relative error of about 1 / √(2 samples).
        """
        # The covariance is L⁻ᵀ (V diag(1 / (s² + α)) Vᵀ + (I − V Vᵀ) / α) L⁻¹.
        draws = np.random.default_rng(0).normal(size=(len(self.mean), samples))
        unseen = self._factor.backward(draws - self._right @ (self._right.conj().T @ draws))
        seen = np.abs(self.images) ** 2 @ (1 / (self.values**2 + alpha))
        return np.sqrt(seen + (np.abs(unseen) ** 2).mean(axis=1) / alpha)

    def _gains(self, alpha: ArrayLike) -> Array:
        return self.values / (self.values**2 + np.asarray(alpha)[..., None])
