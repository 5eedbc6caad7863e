"""Weights for errors that are partly independent and partly shared."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import LinearOperator

from eitkit.common.arrays import Array
from eitkit.linalg.dense import cholesky_plus_identity, gram, product


class Whitener(LinearOperator):
    """An operator W with Wᵀ W = Γ⁻¹, for the covariance Γ = diag(deviations²) + modes modesᵀ.

    With A = modes / deviations and I + Aᵀ A = Rᵀ R, it is (I − A (R + I)⁻¹ R⁻ᵀ Aᵀ) / deviations, as
    in Andrews, "A square root formulation of the Kalman covariance equations". It changes nothing
    outside the span of the modes, so an outlier stays in its own reading. A missing reading has an
    infinite deviation.

    Args:
        modes: With a row for each reading, or for each that is not missing.
        sizes: A factor on each of the given modes.
        normal: Aᵀ A before those factors, if it is known.
    """

    def __init__(
        self,
        deviations: Array,
        modes: Array,
        sizes: Array | float = 1.0,
        normal: Array | None = None,
    ) -> None:
        super().__init__(float, (len(deviations),) * 2)
        self.deviations, self._modes = deviations, modes
        self._rows = slice(None) if len(modes) == len(deviations) else np.isfinite(deviations)
        self._sizes = np.full((modes.shape[1], 1), np.reshape(sizes, (-1, 1)))
        normal = gram(modes, 1 / deviations[self._rows]) if normal is None else normal
        self._root = cholesky_plus_identity(normal * self._sizes * self._sizes.T)
        self._shifted = self._root + np.eye(len(normal))

    @property
    def modes(self) -> Array:
        """(n_readings, k) the shared errors, each of one standard deviation."""
        modes = np.zeros((len(self.deviations), len(self._sizes)))
        modes[self._rows] = self._modes * self._sizes.T
        return modes

    def _matmat(self, values: Array) -> Array:
        return self._damped(values / self.deviations[:, None], self._root, self._shifted)

    def _rmatmat(self, values: Array) -> Array:
        return self._damped(values, self._shifted, self._root) / self.deviations[:, None]

    def _rmatvec(self, values: Array) -> Array:
        return self._rmatmat(values.reshape(-1, 1))

    def _damped(self, values: Array, first: Array, second: Array) -> Array:
        """Return (I − A second⁻¹ first⁻ᵀ Aᵀ) values, for two upper triangles."""
        deviations = self.deviations[self._rows, None]
        amounts = self._sizes * product(self._modes.T, values[self._rows] / deviations)
        amounts = solve_triangular(first.T, amounts, lower=True, check_finite=False)
        amounts = solve_triangular(second, amounts, check_finite=False)
        damped = values.astype(amounts.dtype)
        damped[self._rows] -= product(self._modes, self._sizes * amounts) / deviations
        return damped
