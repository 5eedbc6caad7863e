"""What can be done with a factorised matrix."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import solve_triangular

from eitkit.common.arrays import Array
from eitkit.linalg import dense


class Factor(ABC):
    """A factorised symmetric matrix A."""

    def __init__(self, order: Array) -> None:
        self._order = order

    def solve(self, rhs: Array) -> Array:
        """Return A⁻¹ rhs, for a vector or the columns of a matrix."""
        return self._restored(self._solve(rhs[self._order]))

    def _restored(self, ordered: Array) -> Array:
        places = np.empty_like(self._order)
        places[self._order] = np.arange(len(places))
        return ordered.take(places, axis=0)  # which is faster than assigning to rows

    @abstractmethod
    def _solve(self, rhs: Array) -> Array: ...


class Triangular(Factor):
    """A = C Cᵀ, with solves by either half."""

    def forward(self, rhs: Array) -> Array:
        """Return C⁻¹ rhs."""
        return self._substitute(rhs, self._order, transposed=False)

    def backward(self, rhs: Array) -> Array:
        """Return C⁻ᵀ rhs."""
        return self._restored(self._substitute(rhs, slice(None), transposed=True))

    def inverse_form(self, columns: Array) -> Array:
        """Return Bᵀ A⁻¹ B for a matrix B."""
        return dense.gram(self.forward(columns))

    def _solve(self, rhs: Array) -> Array:
        half = self._substitute(rhs, slice(None), transposed=False)
        return self._substitute(half, slice(None), transposed=True)

    @abstractmethod
    def _substitute(self, rhs: Array, rows: Array | slice, transposed: bool) -> Array: ...


class DenseTriangular(Triangular):
    """The Cholesky factor of a dense matrix."""

    def __init__(self, matrix: Array) -> None:
        super().__init__(np.arange(len(matrix)))
        self._upper = dense.cholesky(np.array(matrix, float, order="C"))

    def _substitute(self, rhs: Array, rows: Array | slice, transposed: bool) -> Array:
        if rhs.ndim == 2 and not transposed and not np.iscomplexobj(rhs):
            return dense.forward(self._upper, rhs)
        return solve_triangular(self._upper.T, rhs, int(transposed), lower=True, check_finite=False)
