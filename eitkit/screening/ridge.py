"""Ridge regression, and what it gains when readings are left out of it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from eitkit.common.arrays import Array, Matrix
from eitkit.inverse.alpha.variances import MEDIAN_OF_CHI_SQUARE
from eitkit.linalg import dense

AS_LIKELY = 0.8
"""A fault explains readings as well as another does, if it gains this share as much."""

_OUTLIER_SCORE = 6.0  # standard deviations; real errors have heavier tails than Gaussian ones
_ROUND_OFF = 1e-12  # keeps the normal matrix positive beside huge columns


class Trimmed(NamedTuple):
    """A fit without its outliers.

    Attributes:
        cost: The least value of the objective.
        degrees: The residual's degrees of freedom.
        outliers: For each, its row and any other that could as well be the wrong one.
    """

    cost: float
    degrees: float
    outliers: list[Array]


class Ridge:
    """The least |z − B x|² + |x|² over the kept rows, for any data z.

    The residual is M z, where M = I − Z Zᵀ and Z = B R⁻¹, with Rᵀ R = I + Bᵀ B. The least value is
    zᵀ M z.

    Args:
        columns: B, dense or sparse.
        larger: The same regression over more rows, which saves work.

    Attributes:
        kept: (n,) which rows count. The others have the residual 0.
        freedom: (n,) M's diagonal: from 0 to 1, how far the other rows determine each.
        degrees: The residual's degrees of freedom, tr M.
    """

    def __init__(self, columns: Matrix, kept: Array, larger: "Ridge | None" = None) -> None:
        self.kept, self._columns = kept, columns
        if larger is None:
            self._normal: Array = _gram(columns[kept])
            np.fill_diagonal(self._normal, 1 + (1 + _ROUND_OFF) * self._normal.diagonal())
        else:
            self._normal = larger._normal - _gram(columns[larger.kept & ~kept])
        self._inverse = np.ascontiguousarray(
            dense.inverse_transposed(dense.cholesky(self._normal.copy())).T
        )
        self.freedom = np.zeros(len(kept))
        self.freedom[kept] = 1 - _squared_lengths(columns[kept], self._inverse)
        self.degrees = float(self.freedom.sum())

    def residual(self, data: Array) -> Array:
        """Return M z for (..., n) data."""
        data = np.where(self.kept, data, 0)
        return data - self._fitted(data @ self._columns)

    def scores(self, residual: Array) -> Array:
        """Return by how much the objective falls if each row alone is left out."""
        return residual**2 / np.maximum(self.freedom, 1e-6)

    def gain_without(self, residual: Array, rows: Array) -> float:
        """Return by how much the objective falls if the rows E are left out: r_Eᵀ M_EE⁻¹ r_E."""
        rows = rows & self.kept
        basis = dense.product(self._columns[rows], self._inverse).T.copy()
        block = (1 + 1e-9) * np.eye(rows.sum()) - dense.gram(basis)
        return float(residual[rows] @ np.linalg.solve(block, residual[rows]))

    def trimmed(self, data: Array, most: int, least: Array | float = 0.0) -> Trimmed:
        """Leave out the worst row for as long as it is an outlier, `most` times at the most.

        Args:
            least: A smaller standardised residual is never an outlier.
        """
        residual, freedom, live = self.residual(data), self.freedom, self.kept.copy()
        cost = float(np.where(self.kept, data, 0) @ residual)
        updates, outliers = np.zeros((0, len(data))), list[Array]()
        scores = self.scores(residual)
        while len(outliers) < most and live.any():
            variance = np.median(scores[live]) / MEDIAN_OF_CHI_SQUARE
            worst = np.argmax(scores * (scores > least**2))
            if scores[worst] <= _OUTLIER_SCORE**2 * variance or not np.any(scores > least**2):
                break
            # Leaving out row i takes v vᵀ from M, where v = M e_i / √M_ii.
            row = np.ones(1) @ self._columns[[worst]]  # dense, even if the columns are not
            update = -self._fitted(row) - updates[:, worst] @ updates
            update[worst] += 1
            root = np.sqrt(max(freedom[worst], 1e-6))
            update /= root
            cost -= scores[worst]
            residual, freedom = residual - update * residual[worst] / root, freedom - update**2
            updates, live[worst] = np.vstack([updates, update]), False
            before, scores = scores, live * residual**2 / np.maximum(freedom, 1e-6)
            # A reading shares the blame if its score was as high, and goes with the outlier's.
            alike = (before >= AS_LIKELY * before[worst]) & (scores < (1 - AS_LIKELY) * before)
            outliers.append(np.flatnonzero(alike))
        return Trimmed(max(cost, 0.0), float(freedom[live].sum()), outliers)

    def _fitted(self, projected: Array) -> Array:
        """Return Z Zᵀ z, given Bᵀ z."""
        return self.kept * (projected @ self._inverse @ self._inverse.T @ self._columns.T)


def divided(columns: Matrix, sizes: Array) -> Matrix:
    """Return the columns with each row over its size."""
    scaled = columns * (1 / sizes[:, None])
    return scaled.tocsr() if sparse.issparse(scaled) else scaled


def _gram(columns: Matrix) -> Array:
    return (columns.T @ columns).toarray() if sparse.issparse(columns) else dense.gram(columns)


def _squared_lengths(rows: Matrix, upper: Array) -> Array:
    if sparse.issparse(rows):  # the factor of sparse columns is sparse too
        return ((rows @ sparse.csr_array(upper)) ** 2).sum(axis=1)
    return dense.squared_lengths(rows, upper)
