"""Dense products, Cholesky factors and triangular solves, on the kernels' threads.

BLAS is held to one thread, and SciPy's wrappers keep the GIL, so neither can use further cores.
The factor and the solves are our own, since they beat LAPACK's in `benchmarks/dense.py`. Products
go to BLAS in parts, unless it uses narrower registers than the processor has.
"""

from functools import reduce
from operator import iadd

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from eitkit.common.arrays import Array, Matrix
from eitkit.linalg import tiles
from eitkit.linalg.blas import blas_has_narrow_registers
from eitkit.linalg.dense_kernels import eliminate
from eitkit.linalg.threads import in_parallel, side_by_side, slices
from eitkit.linalg.tiles import multiply
from eitkit.linalg.vectors import has_wide_registers

_STRIP = 64  # rows or columns that a thread takes at a time
_NARROWEST = 16  # with a shorter side, a product is limited by memory
_WORTH_STRIPS = 1e8  # multiplications; a smaller Cholesky factor is as fast on one thread
_BY_TILES = has_wide_registers() and blas_has_narrow_registers()


def product(left: Matrix, right: Matrix) -> Array:
    """Return A B, of which one may be sparse. The threads share the longer side of the result."""
    if sparse.issparse(left) or sparse.issparse(right):
        return left @ right
    out = np.empty((len(left), right.shape[1]), np.result_type(left, right))
    if _BY_TILES and right.shape[1] >= _NARROWEST and right.size <= 2 * left.size:
        right = np.ascontiguousarray(right)
    if out.shape[0] < out.shape[1]:
        in_parallel(
            lambda start, stop: _product_into(out[:, start:stop], left, right[:, start:stop]),
            out.shape[1],
            left.size * max(out.shape[1], _NARROWEST),
        )
    else:
        in_parallel(
            lambda start, stop: _product_into(out[start:stop], left[start:stop], right),
            len(out),
            left.size * max(out.shape[1], _NARROWEST),
        )
    return out


def as_operator(matrix: Array) -> LinearOperator:
    """Return a dense matrix as an operator that multiplies by `product`."""

    def forward(values: Array) -> Array:
        return product(matrix, values.reshape(len(values), -1))

    def adjoint(values: Array) -> Array:
        return product(matrix.T, values.reshape(len(values), -1))

    return LinearOperator(matrix.shape, forward, adjoint, forward, float, adjoint)


def rough_product(left: Array, right: Array) -> Array:
    """Return A B to about seven digits, in half the time. A may be in single precision already."""
    single = left.astype(np.float32, copy=False), right.astype(np.float32, copy=False)
    return product(*single).astype(float)


def gram(columns: Array, scales: Array | None = None) -> Array:
    """Return Bᵀ B, with each row of B multiplied by its scale first if `scales` are given."""

    def part(rows: slice) -> Array:
        if _suits_tiles(columns.T, columns):
            out, own = np.empty((width, width)), columns[rows]
            factors = np.ones(len(own)) if scales is None else scales[rows].astype(float)
            tiles.gram(out, own, factors[:, None], tiles.room_for_gram(width))
            return out
        own = columns[rows] if scales is None else columns[rows] * scales[rows, None]
        return own.T @ own

    width = columns.shape[1]
    return reduce(iadd, side_by_side(part, slices(len(columns), columns.size * width / 2)))


def cholesky(matrix: Array) -> Array:
    """Overwrite a positive definite matrix with R, where A = Rᵀ R, and return it.

    The matrix must be of floats and stored by rows. If it has more columns than rows, the further
    ones are multiplied by R⁻ᵀ. What is left below the diagonal has no meaning.

    Raises:
        numpy.linalg.LinAlgError: It is not positive definite.
    """
    height = len(matrix) if matrix.size * len(matrix) / 3 < _WORTH_STRIPS else 4 * _STRIP
    for first in range(0, len(matrix), height or 1):
        _factor_strip(matrix[:first, first:], matrix[first : first + height, first:])
    return matrix


def cholesky_plus_identity(matrix: Array) -> Array:
    """Do what `cholesky` does, to the identity plus a positive semidefinite matrix.

    Beside huge entries, round-off would outweigh the identity. So the diagonal also grows by more
    than its round-off, and the factor always exists.
    """
    diagonal = np.einsum("kk->k", matrix)
    diagonal += 1 + 8 * len(matrix) * np.finfo(float).eps * diagonal
    return cholesky(matrix)


def forward(upper: Array, columns: Array) -> Array:
    """Return R⁻ᵀ B for the upper triangle R of a square matrix, and a real matrix B."""
    out = np.array(columns, float, order="C")
    _forward_in_place(upper, out)
    return out


def inverse_transposed(upper: Array) -> Array:
    """Return the lower triangular R⁻ᵀ, for the upper triangle R of a square matrix."""
    out = np.eye(len(upper))

    def strip(own: slice) -> None:
        eliminate(upper[own.start :, own.start :], out[own.start :, own], False)

    side_by_side(strip, _strips(len(out)), upper.size * len(upper) / 6)
    return out


def squared_lengths(rows: Array, upper: Array) -> Array:
    """Return the squared length of each row of B R, for an upper triangular matrix R."""
    upper, total = np.ascontiguousarray(upper), np.zeros(len(rows))

    def part(start: int, stop: int) -> None:
        for own in _strips(len(upper), _STRIP if _BY_TILES else 3 * _STRIP):
            block = np.empty((stop - start, own.stop - own.start))
            _product_into(block, rows[start:stop, : own.stop], upper[: own.stop, own])
            total[start:stop] += np.einsum("rk,rk->r", block, block)

    in_parallel(part, len(rows), rows.size * len(upper) / 2)
    return total


def _factor_strip(above: Array, strip: Array) -> None:
    """Factor some rows of a matrix, given the finished rows above; both start at the diagonal."""
    height, width = strip.shape
    coupling, triangle = above[:, :height].T, strip[:, :height]
    in_parallel(
        lambda start, stop: multiply(strip[:, start:stop], coupling, above[:, start:stop], -1, 1),
        width,
        above.size * height,
    )
    if not eliminate(triangle, triangle, True):
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    _forward_in_place(triangle, strip[:, height:])


def _forward_in_place(upper: Array, columns: Array) -> None:
    in_parallel(
        lambda start, stop: eliminate(upper, columns[:, start:stop], False),
        columns.shape[1],
        columns.size * len(upper) / 2,
    )


def _product_into(out: Array, left: Array, right: Array) -> None:
    if _suits_tiles(left, right):
        multiply(out, left, right, 1.0, 0.0)
    elif _suits_tiles(left, right, np.float32):
        tiles.multiply_singles(out, left, right)
    else:
        np.matmul(left, right, out=out)


def _suits_tiles(left: Array, right: Array, dtype: type = float) -> bool:
    plain = left.dtype == right.dtype == dtype and right.strides[1] == right.itemsize
    return _BY_TILES and plain and min(*left.shape, right.shape[1]) >= _NARROWEST


def _strips(count: int, width: int = _STRIP) -> list[slice]:
    return [slice(first, min(first + width, count)) for first in range(0, count, width)]
