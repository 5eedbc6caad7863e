"""The readings that reciprocity leaves independent."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack, qr

_DEPENDENT = 1e-10  # the share of a reading's squared size that others may leave unexplained
_MANY, _CLEARLY_INDEPENDENT = 2500, 1e-6  # readings, from which mere repeats are looked for first
_AMPLE = 4  # times a reading's size; coefficients up to this lose no accuracy


def distinct_readings(
    drives: NDArray, senses: NDArray, patterns: NDArray
) -> tuple[NDArray, sparse.csr_array]:
    """Return the numbers of the readings that repeat no earlier one, and the matrix to all.

    A reading repeats another if it has the same two patterns, either way round and up to a factor.
    """
    rows = np.vstack([drives, senses])
    rows = rows - rows.mean(axis=1, keepdims=True)
    sizes = np.abs(rows)
    leading = (sizes >= (1 - _DEPENDENT) * sizes.max(axis=1, keepdims=True)).argmax(axis=1)
    scales = rows[np.arange(len(rows)), leading]
    shapes = np.ascontiguousarray((rows / np.where(scales, scales, 1)[:, None]).round(12) + 0.0)
    labels = np.unique(shapes.view(f"V{shapes[0].nbytes}").ravel(), return_inverse=True)[1]
    pairs = np.sort([labels[patterns], labels[len(drives) :]], axis=0)
    _, first, which = np.unique(pairs[0] * len(rows) + pairs[1], True, True)
    factors = scales[patterns] * scales[len(drives) :]
    ratios = factors / np.where(factors, factors, 1)[first][which]
    return first, sparse.csr_array((ratios, (np.arange(len(which)), which)))


def independent_readings(
    drives: NDArray, senses: NDArray, patterns: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the numbers of independent readings, and the matrix that gives all from them.

    A reading is dᵀ T s for a symmetric matrix T, and so stands for the matrix d sᵀ + s dᵀ. Pivoted
    Cholesky picks a basis of those by their inner products. It first tries the readings of as few
    drives as span all drives, which is faster, and makes the Jacobian cheaper too.
    """
    distinct = distinct_readings(drives, senses, patterns) if len(patterns) > _MANY else None
    drives, senses = (rows - rows.mean(axis=1, keepdims=True) for rows in (drives, senses))
    lengths = np.linalg.norm(drives, axis=1)
    scale = lengths[patterns] * np.linalg.norm(senses, axis=1)
    triangle, order = qr(
        (drives / np.where(lengths, lengths, 1)[:, None]).T, mode="r", pivoting=True
    )
    spanning = order[: np.count_nonzero(triangle.diagonal() ** 2 > _DEPENDENT)]
    drives = drives[patterns] / scale[:, None]

    def inner_products(first: NDArray, second: NDArray) -> NDArray:
        products = (drives[first] @ drives[second].T) * (senses[first] @ senses[second].T)
        products += (drives[first] @ senses[second].T) * (senses[first] @ drives[second].T)
        return products

    if distinct is not None and len(distinct[0]) <= drives.shape[1] * (drives.shape[1] - 1) / 2:
        root, failed = lapack.dpotrf(inner_products(distinct[0], distinct[0]).T, lower=True)
        if not failed and root.diagonal().min() ** 2 > _CLEARLY_INDEPENDENT:
            return distinct[0], distinct[1].toarray()
    everything = np.arange(len(patterns))
    squares = 1 + np.einsum("rl,rl->r", drives, senses) ** 2
    for tried in (everything[np.isin(patterns, spanning)], everything):
        root, pivots, rank, _ = lapack.dpstrf(
            inner_products(tried, tried).T, _DEPENDENT, lower=True
        )
        rows, inverse = tried[pivots[:rank] - 1], lapack.dtrtri(root[:rank, :rank], lower=True)[0]
        inverse = np.tril(inverse)
        components = inner_products(everything, rows) @ inverse.T
        matrix = components @ inverse
        unexplained = squares - np.einsum("rk,rk->r", components, components)
        if len(tried) == len(patterns) or (
            unexplained.max() < _DEPENDENT and np.abs(matrix).max() < _AMPLE
        ):
            break
    return rows.astype(np.int64), matrix * scale[:, None] / scale[rows]
