"""Find the leading part of a matrix's range from its products with random vectors.

Halko, Martinsson and Tropp, "Finding structure with randomness", algorithm 4.2, in blocks.
"""

from collections.abc import Callable

import numpy as np

from eitkit.common.arrays import Array
from eitkit.linalg.dense import gram, product
from eitkit.linalg.pivoted import PivotedRoot

LARGEST_EXACT_RANK = 800
"""Up to this many independent rows of a Jacobian, or 40 electrodes, truncation saves no time."""

_BLOCK = 64  # random vectors at a time
_DEPENDENT = 1e-10  # the share of a vector's squared length that the others may leave unexplained


def leading_range(apply: Callable[[Array], Array], n_columns: int, basis: Array) -> Array:
    """Extend an orthonormal basis Q until ‖(I − Q Qᵀ) A‖ is about 1 at most, in the Frobenius norm.

    Args:
        apply: Returns A X for a matrix X.
        n_columns: Those of A.
        basis: Q to start from; it may have no columns.
    """
    random, first = np.random.default_rng(basis.shape[1]), basis.shape[1]
    while basis.shape[1] < min(len(basis), first + n_columns):
        # For Gaussian x, the mean of |M x|² is the square of M's Frobenius norm.
        rest = _outside(basis, apply(random.normal(size=(n_columns, _BLOCK))))
        if not np.sum(rest**2) > _BLOCK:
            break
        basis = extended(basis, rest)
    return basis


def extended(basis: Array, vectors: Array) -> Array:
    """Return an orthonormal basis with further columns, so that it also spans these vectors."""
    for _ in range(2):  # the second pass takes out the round-off of the first
        vectors = _outside(basis, vectors)
        root = PivotedRoot.of(gram(vectors), _DEPENDENT)
        vectors = product(vectors, root.solve(np.eye(len(root.matrix))))
    return np.hstack([basis, vectors])


def _outside(basis: Array, vectors: Array) -> Array:
    """Return the part of the vectors that is orthogonal to an orthonormal basis."""
    return vectors - product(basis, product(basis.T, vectors))
