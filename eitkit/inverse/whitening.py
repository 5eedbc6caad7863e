"""Weights for errors that are partly independent and partly shared."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from eitkit.common.arrays import Array
from eitkit.linalg.threads import gram, product

_NEGLIGIBLE = 1e-3  # a direction that adds less than this share to the noise's variance is dropped


class Whitener(LinearOperator):
    """An operator W with Wᵀ W = Γ⁻¹, for the covariance Γ = diag(deviations²) + modes modesᵀ.

    With modes / deviations = U S Vᵀ it is (I − U (I − (I + S²)^(−1/2)) Uᵀ) / deviations. A missing
    reading has an infinite deviation.
    """

    def __init__(self, deviations: Array, modes: Array) -> None:
        super().__init__(float, (len(deviations),) * 2)
        self.deviations, self.modes = deviations, modes
        scaled = modes / deviations[:, None]
        squares, vectors = np.linalg.eigh(gram(scaled))
        kept = squares > _NEGLIGIBLE
        self._basis = product(scaled, vectors[:, kept] / np.sqrt(squares[kept]))
        self._shrinkage = (1 - 1 / np.sqrt(1 + squares[kept]))[:, None]

    def _matmat(self, values: Array) -> Array:
        return self._damped(values / self.deviations[:, None])

    def _rmatmat(self, values: Array) -> Array:
        return self._damped(values) / self.deviations[:, None]

    def _rmatvec(self, values: Array) -> Array:
        return self._rmatmat(values.reshape(-1, 1))

    def _damped(self, values: Array) -> Array:
        return values - product(self._basis, self._shrinkage * product(self._basis.T, values))
