"""Algebraic multigrid, for matrices too large to factor."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from eitkit.common.arrays import Array, Matrix
from eitkit.common.progress import progress_bar

_LOWEST = 0.1


def cycle(matrix: Matrix, smooth_vector: Array | None = None) -> Callable[[Array], Array]:
    """Return one symmetric V-cycle of smoothed aggregation, a positive definite stand-in for A⁻¹.

    Args:
        smooth_vector: What A nearly annihilates; a constant by default.
    """
    import pyamg

    compact = sparse.csr_array(matrix, copy=True)  # pyamg sorts its entries in place
    compact.indices, compact.indptr = compact.indices.astype("i4"), compact.indptr.astype("i4")
    hierarchy = pyamg.smoothed_aggregation_solver(
        compact,
        B=smooth_vector,
        strength=("symmetric", {"theta": 0.02}),  # aggregates then stop at jumps of a coefficient
        smooth=("jacobi", {"weighting": "local"}),  # the default weight uses random numbers
        presmoother=("gauss_seidel", {"sweep": "forward"}),
        postsmoother=("gauss_seidel", {"sweep": "backward"}),
        max_coarse=500,
        coarse_solver="splu",
    )
    for level in hierarchy.levels[:-1]:  # pyamg's 1×1 blocks are several times slower than CSR
        level.A, level.P, level.R = level.A.tocsr(), level.P.tocsr(), level.R.tocsr()
    return hierarchy.aspreconditioner().matvec


def accelerated_cycles(matrix: Matrix) -> Callable[[Array], Array]:
    """Return three V-cycles with Chebyshev's weights: a fixed operator, nearer to A⁻¹ than one."""
    once, matrix = cycle(matrix), sparse.csr_array(matrix)
    # A cycle times A has its eigenvalues between 0 and 1, and most of them above _LOWEST.
    roots = (1 + _LOWEST + (1 - _LOWEST) * np.cos(np.pi * np.array([1, 3, 5]) / 6)) / 2

    def apply(rhs: Array) -> Array:
        solution = once(rhs) / roots[0]
        for root in roots[1:]:
            solution += once(rhs - matrix @ solution) / root
        return solution

    return apply


def solve(matrix: Matrix, columns: Array, smooth_vector: Array, tolerance: float = 1e-10) -> Array:
    """Return A⁻¹ columns, by conjugate gradients with a multigrid `cycle`.

    A is scaled to a unit diagonal first, so that the tolerance means the same in every row.
    """
    scale = 1 / np.sqrt(matrix.diagonal())
    scaled = sparse.csr_array(matrix * scale * scale[:, None])
    preconditioner = LinearOperator(matrix.shape, cycle(scaled, smooth_vector / scale), dtype=float)
    result = np.empty(columns.shape)
    for k, column in enumerate(progress_bar(columns.T, desc="multigrid", unit=" drives")):
        result[:, k], failed = cg(
            scaled, scale * column, rtol=tolerance, maxiter=2000, M=preconditioner
        )
        if failed:
            raise np.linalg.LinAlgError(
                'Multigrid did not converge. Improve the worst cells, or use solver="direct".'
            )
    return scale[:, None] * result
