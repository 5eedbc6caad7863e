"""The root of a positive semidefinite matrix, by Cholesky's method with pivoting."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from eit_meshes.lazy import lazy
from eitkit.common.arrays import Array
from eitkit.linalg.dense import gram, product


@dataclass(frozen=True, eq=False)
class PivotedRoot:
    """A matrix R with independent rows, such that Rᵀ R is a given matrix.

    Attributes:
        pivots: The columns that make R upper triangular.
    """

    matrix: Array
    pivots: Array

    @classmethod
    def of(cls, square: Array, tolerance: float = 1e-14) -> "PivotedRoot":
        """Return the root, without directions below this share of the matrix's diagonal."""
        # A column that holds only round-off must not be scaled up.
        scale = np.sqrt(np.maximum(square.diagonal(), tolerance * square.diagonal().max()))
        scaled = square / scale / scale[:, None]
        lower, pivots, rank, _ = lapack.dpstrf(scaled.T, tolerance, lower=True, overwrite_a=True)
        return cls(np.triu(lower.T[:rank]).take(np.argsort(pivots), 1) * scale, pivots[:rank] - 1)

    def solve(self, rhs: Array) -> Array:
        """Return a solution x of R x = rhs, which is zero but at the pivots."""
        solution = np.zeros((self.matrix.shape[1], *rhs.shape[1:]))
        solution[self.pivots] = solve_triangular(self._triangle, rhs, check_finite=False)
        return solution

    def solve_transposed(self, rhs: Array) -> Array:
        """Return the solution x of Rᵀ x = rhs, for a right-hand side that has one."""
        return solve_triangular(self._triangle, rhs[self.pivots], trans="T", check_finite=False)

    @lazy
    def _triangle(self) -> Array:
        return self.matrix.take(self.pivots, 1)


def fewer_columns(matrix: Array, tolerance: float) -> Array:
    """Return C with as few columns as it takes for C Cᵀ to stand for B Bᵀ.

    Each row of B, or each column if those are fewer, loses about the norm `tolerance` at most.
    """
    tall = len(matrix) > matrix.shape[1]
    square = gram(matrix if tall else matrix.T)
    lower, pivots, rank, _ = lapack.dpstrf(square.T, tolerance**2, lower=True, overwrite_a=True)
    root = np.tril(lower[:, :rank])[np.argsort(pivots)]
    return product(matrix, np.linalg.qr(root)[0]) if tall else root
