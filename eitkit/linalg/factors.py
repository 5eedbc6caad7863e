"""What can be done with a factorised matrix."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from eitkit.common.arrays import Array
from eitkit.linalg.threads import gram, in_parallel, kernel

_PANEL = 32  # right-hand sides that go through the factor together


class Factor(ABC):
    """A factorised symmetric matrix A."""

    def __init__(self, order: Array) -> None:
        self._order = order

    def solve(self, rhs: Array) -> Array:
        """A⁻¹ rhs, for a vector or the columns of a matrix."""
        return self._restored(self._solve(rhs[self._order]))

    def last_columns(self, count: int) -> Array:
        """The last columns of A⁻¹, which must be among the unknowns that were kept last."""
        return self.solve(np.eye(len(self._order), count, count - len(self._order)))

    def _restored(self, ordered: Array) -> Array:
        result = np.empty(ordered.shape, ordered.dtype)
        result[self._order] = ordered
        return result

    @abstractmethod
    def _solve(self, rhs: Array) -> Array: ...


class Triangular(Factor):
    """A = C Cᵀ, with solves by either half."""

    def forward(self, rhs: Array) -> Array:
        """C⁻¹ rhs."""
        return self._substitute(rhs, self._order, transposed=False)

    def backward(self, rhs: Array) -> Array:
        """C⁻ᵀ rhs."""
        return self._restored(self._substitute(rhs, slice(None), transposed=True))

    def inverse_form(self, columns: Array) -> Array:
        """Bᵀ A⁻¹ B for a matrix B."""
        return gram(self.forward(columns))

    def _solve(self, rhs: Array) -> Array:
        half = self._substitute(rhs, slice(None), transposed=False)
        return self._substitute(half, slice(None), transposed=True)

    @abstractmethod
    def _substitute(self, rhs: Array, rows: Array | slice, transposed: bool) -> Array: ...


class DenseTriangular(Triangular):
    """The Cholesky factor of a dense matrix."""

    def __init__(self, matrix: Array) -> None:
        super().__init__(np.arange(len(matrix)))
        self._lower = cholesky(matrix, lower=True, check_finite=False)

    def _substitute(self, rhs: Array, rows: Array | slice, transposed: bool) -> Array:
        return solve_triangular(self._lower, rhs, int(transposed), lower=True, check_finite=False)


class SparseTriangular(Triangular):
    """A Cholesky factor in compressed columns, for the matrix in the given order."""

    def __init__(self, order: Array, starts: Array, rows: Array, values: Array) -> None:
        super().__init__(order)
        self._lower = starts, rows, values

    def last_block(self, count: int) -> Array:
        """The factor's last `count` rows and columns, as a dense matrix."""
        starts, rows, values = self._lower
        first, block = len(starts) - 1 - count, np.zeros((count, count))
        columns = np.repeat(np.arange(count), np.diff(starts[first:]))
        block[rows[starts[first] :] - first, columns] = values[starts[first] :]
        return block

    def _substitute(self, rhs: Array, rows: Array | slice, transposed: bool) -> Array:
        if np.iscomplexobj(rhs):
            real, imaginary = (self._substitute(x, rows, transposed) for x in (rhs.real, rhs.imag))
            return real + 1j * imaginary
        columns = rhs.reshape(len(rhs), -1)
        result = np.empty(columns.shape)
        sweep = _backward if transposed else _forward

        def panels(start: int, stop: int) -> None:
            for first in range(start * _PANEL, stop * _PANEL, _PANEL):
                panel = np.array(columns[rows, first : first + _PANEL], dtype=float, order="C")
                sweep(*self._lower, panel)
                result[:, first : first + _PANEL] = panel

        width = columns.shape[1]
        in_parallel(panels, -(-width // _PANEL), len(self._lower[1]) * width / 2)
        return result.reshape(rhs.shape)


@kernel
def _forward(starts: Array, rows: Array, values: Array, panel: Array) -> None:
    n, width = panel.shape
    pivot = np.empty(width)
    for j in range(n):
        for c in range(width):
            pivot[c] = panel[j, c] = panel[j, c] / values[starts[j]]
        for entry in range(starts[j] + 1, starts[j + 1]):
            i, value = np.uint64(rows[entry]), values[entry]
            for c in range(width):
                panel[i, c] -= value * pivot[c]


@kernel
def _backward(starts: Array, rows: Array, values: Array, panel: Array) -> None:
    n, width = panel.shape
    pivot = np.empty(width)
    for j in range(n - 1, -1, -1):
        for c in range(width):
            pivot[c] = panel[j, c]
        for entry in range(starts[j] + 1, starts[j + 1]):
            i, value = np.uint64(rows[entry]), values[entry]
            for c in range(width):
                pivot[c] -= value * panel[i, c]
        for c in range(width):
            panel[j, c] = pivot[c] / values[starts[j]]
