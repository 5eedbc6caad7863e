"""Dense Cholesky factors and triangular solves inside kernels, as matrix products."""

import math

from numba import boolean

from eitkit.common.arrays import Array
from eitkit.linalg.compiling import MATRIX, shared, subroutine
from eitkit.linalg.tiles import multiply

BLOCKS = (256, 32, 4)
"""Triangles are taken in blocks of these many rows, each size within the one before."""


@shared(boolean(MATRIX, MATRIX, boolean))
def eliminate(triangle: Array, rows: Array, factoring: bool) -> bool:
    """Replace `rows` by R⁻ᵀ rows, for the upper triangle R of a square matrix.

    With `factoring`, that matrix is the first columns of `rows`, and turns from A into the factor R
    of A = Rᵀ R on the way. Returns False if A is not positive definite.
    """
    for p in range(len(rows)):
        done = 0  # the rows before this one have been taken from row p
        left = p - p % BLOCKS[-1] if factoring else 0
        for size in BLOCKS:
            if p % size == 0 and p > done:
                block = rows[p : p + size, left:]
                multiply(block, triangle[done:p, p : p + size].T, rows[done:p, left:], -1.0, 1.0)
            done = p - p % size
        pivot = triangle[p, p]
        if factoring:
            for earlier in range(done, p):
                pivot -= triangle[earlier, p] * triangle[earlier, p]
            if not pivot > 0:
                return False
            pivot = math.sqrt(pivot)
        row, scale = rows[p : p + 1, left:], 1 / pivot
        multiply(row, triangle[done:p, p : p + 1].T, rows[done:p, left:], -scale, scale)
        if factoring:
            triangle[p, p] = pivot
    return True


@subroutine
def back_substitute(triangle: Array, rows: Array) -> None:
    """Replace `rows` by R⁻¹ rows, for the upper triangle R of a square matrix."""
    for p in range(len(rows) - 1, -1, -1):
        done = len(rows)  # the rows from this one on have been taken from row p
        for size in BLOCKS:
            first = p - p % size
            if first + size < done:
                if p + 1 == first + size:
                    coupling = triangle[first : p + 1, p + 1 : done]
                    multiply(rows[first : p + 1, :], coupling, rows[p + 1 : done, :], -1.0, 1.0)
                done = first + size
        coupling, scale = triangle[p : p + 1, p + 1 : done], 1 / triangle[p, p]
        multiply(rows[p : p + 1, :], coupling, rows[p + 1 : done, :], -scale, scale)
