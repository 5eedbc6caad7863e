"""Weights for errors that are partly independent and partly shared."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from eitkit.arrays import Array
from eitkit.linalg.threads import gram, product


class Whitener(LinearOperator):
    """W with Wᵀ W = Γ⁻¹, for Γ = diag(deviations²) + modes modesᵀ.

    A missing reading has an infinite deviation.
    """

    def __init__(self, deviations: Array, modes: Array) -> None:
        super().__init__(float, (len(deviations),) * 2)
        self.deviations, self.modes = deviations, modes
        scaled = modes / deviations[:, None]
        squares, vectors = np.linalg.eigh(gram(scaled))
        kept = squares > 1e-3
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
