"""Weighted readings, compressed to as many numbers as are independent.

By reciprocity most readings of a protocol follow from a few: 2,356 from 496, for example. Solvers
keep only those rows of the Jacobian, and the small matrices here stand for all the rest.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from eit_meshes.lazy import lazy
from eitkit.common.arrays import Array, Matrix
from eitkit.inverse.model import ForwardModel, distinct_rows
from eitkit.linalg.dense import gram, product
from eitkit.linalg.pivoted import PivotedRoot


def weigh(weights: Any, missing: Array, values: Array) -> Array:
    """Return W times a vector or matrix, with zeros in the rows of missing readings."""

    def without_missing(rows: Array) -> Array:
        return np.where(missing, 0, rows.T).T if missing.any() else rows

    values = without_missing(values)
    return without_missing(weights @ values if np.ndim(weights) == 2 else (weights * values.T).T)


def weigh_transposed(weights: Any, missing: Array, values: Array) -> Array:
    """Apply the adjoint of `weigh`."""
    return weigh(weights.T if np.ndim(weights) == 2 else weights, missing, values)


@dataclass(frozen=True, eq=False)
class Compression:
    """The matrices that depend only on a problem's model, weights and missing readings.

    Problems that agree in those share one `Compression`, so each matrix is computed once, by
    whichever of them needs it first.
    """

    model: ForwardModel
    weights: Any
    missing: Array

    @lazy
    def mix(self) -> Matrix:
        """The matrix M with W J = M C, where C is the reduced Jacobian."""
        if self.model.redundancy is None:
            return sparse.eye_array(len(self.missing), format="csr")
        return weigh(self.weights, self.missing, self.model.redundancy[1])

    @lazy
    def root(self) -> Matrix:
        """The matrix R with independent rows and Rᵀ R = Mᵀ M."""
        return gram_root(self.mix) if sparse.issparse(self.mix) else self._pivoted.matrix

    @lazy
    def distinct(self) -> tuple[Array | None, Matrix]:
        """The rows of J that are formed, or None for all; and the matrix P from those to all."""
        return distinct_rows(self.model)

    def spanned(self) -> LinearOperator:
        """Return W P as an operator, for the `distinct` P. It does not form `mix`."""
        span = self.distinct[1]

        def forward(values: Array) -> Array:
            return weigh(self.weights, self.missing, product(span, values.reshape(len(values), -1)))

        def adjoint(values: Array) -> Array:
            values = weigh_transposed(self.weights, self.missing, values.reshape(len(values), -1))
            return product(span.T, values)

        return LinearOperator(span.shape, forward, adjoint, forward, float, adjoint)

    def compressed(self, residual: Array) -> Array:
        """Return the vector c with Rᵀ c = Mᵀ r: the part of a residual that M can change."""
        return self._pivoted.solve_transposed(self.mix.T @ residual)

    @lazy
    def _pivoted(self) -> PivotedRoot:
        return PivotedRoot.of(gram(self.mix))


def gram_root(mix: Matrix) -> Matrix:
    """Return a matrix with independent rows and the same Gram matrix."""
    return sparse.csr_array(mix) if sparse.issparse(mix) else PivotedRoot.of(gram(mix)).matrix
