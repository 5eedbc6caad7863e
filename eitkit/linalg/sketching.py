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


def leading_range(
    apply: Callable[[Array], Array], n_columns: int, basis: Array, left: float = 1.0
) -> Array:
    """Extend an orthonormal basis Q until the Frobenius norm of (I − Q Qᵀ) A is about `left`.

    Args:
        apply: Returns A X for a matrix X.
        n_columns: Those of A.
        basis: Q to start from; it may have no columns.
    """
    random, count = np.random.default_rng(basis.shape[1]), basis.shape[1]
    most, room = min(len(basis), count + n_columns), basis
    while count < most:
        # For Gaussian x, the mean of |M x|² is the square of M's Frobenius norm.
        rest = _outside(room[:, :count], apply(random.normal(size=(n_columns, _BLOCK))))
        if not np.sum(rest**2) > _BLOCK * left**2:
            break
        # The second projection takes out the round-off of the first.
        further = orthonormal(_outside(room[:, :count], orthonormal(rest)))
        if count + _BLOCK > room.shape[1]:  # memory that is never written costs nothing
            room, full = np.empty((len(basis), 2 * (count + _BLOCK)), order="F"), room
            room[:, :count] = full[:, :count]
        room[:, count : count + further.shape[1]] = further
        count += further.shape[1]
    return room[:, :count]


def orthonormal(vectors: Array) -> Array:
    """Return a basis of the vectors' span. It is orthonormal as far as they are independent."""
    root = PivotedRoot.of(gram(vectors), _DEPENDENT)
    return product(vectors, root.solve(np.eye(len(root.matrix))))


def _outside(basis: Array, vectors: Array) -> Array:
    """Return the part of the vectors that is orthogonal to an orthonormal basis."""
    return vectors - product(basis, product(basis.T, vectors))
