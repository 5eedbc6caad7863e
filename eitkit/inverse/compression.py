"""Weighted readings, compressed to as many numbers as are independent.

By reciprocity most readings of a protocol follow from a few: 2,356 from 496, for example. Solvers
keep only those rows of the Jacobian, and the small matrices here stand for all the rest.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular

from eitkit.common.arrays import Array, Matrix
from eitkit.inverse.model import ForwardModel
from eitkit.linalg.threads import gram


def weigh(weights: Any, missing: Array, values: Array) -> Array:
    """Return W times a vector or matrix, with zeros in the rows of missing readings."""
    values = np.where(missing, 0, values.T).T
    values = weights @ values if np.ndim(weights) == 2 else (weights * values.T).T
    return np.where(missing, 0, values.T).T


@dataclass(frozen=True, eq=False)
class Compression:
    """The matrices that depend only on a problem's model, weights and missing readings.

    Problems that agree in those share one `Compression`, so each matrix is computed once, by
    whichever of them needs it first.
    """

    model: ForwardModel
    weights: Any
    missing: Array

    @cached_property
    def mix(self) -> Matrix:
        """The matrix M with W J = M C, where C is the reduced Jacobian."""
        if self.model.redundancy is None:
            return sparse.eye_array(len(self.missing), format="csr")
        return weigh(self.weights, self.missing, self.model.redundancy[1])

    @cached_property
    def root(self) -> Matrix:
        """The matrix R with independent rows and Rᵀ R = Mᵀ M."""
        return gram_root(self.mix)

    @cached_property
    def inverse_root(self) -> Array:
        """The left inverse of Rᵀ, by QR: the normal equations would lose all digits."""
        orthonormal, upper = np.linalg.qr(self.root.T)
        return solve_triangular(upper, orthonormal.T)


def gram_root(mix: Matrix) -> Matrix:
    """Return a matrix with independent rows and the same Gram matrix."""
    if sparse.issparse(mix):
        return sparse.csr_array(mix)
    square = gram(mix)
    # A column that only missing readings use holds round-off, which must not be scaled up.
    scale = np.sqrt(np.maximum(square.diagonal(), 1e-14 * square.diagonal().max()))
    upper, pivots, rank, _ = lapack.dpstrf(square / scale / scale[:, None], tol=1e-14)
    return np.triu(upper[:rank])[:, np.argsort(pivots)] * scale
