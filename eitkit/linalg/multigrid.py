"""Algebraic multigrid, for matrices too large to factor."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from eitkit.common.arrays import Array, Matrix
from eitkit.common.progress import progress_bar
from eitkit.linalg.compiling import kernel, subroutine
from eitkit.linalg.threads import each_on_one_thread, thread_count
from eitkit.linalg.vectors import combine_rows

_LOWEST = 0.1
_MOST_ITERATIONS = 2000
_BAR = "{l_bar}{bar}| {elapsed}<{remaining}"
# Columns that share each pass over the matrix, whose reading limits the speed. Each thread holds
# five arrays of this width, so more threads than memory can feed would only fill it.
_WIDTH, _MOST_THREADS = 8, 4


class _Rows(NamedTuple):
    """A sparse matrix by rows, for the kernels."""

    starts: Array
    columns: Array
    values: Array

    @classmethod
    def of(cls, matrix: Matrix) -> "_Rows":
        rows = sparse.csr_array(matrix, dtype=float)
        starts, columns = (
            part.astype(np.int32, copy=False) for part in (rows.indptr, rows.indices)
        )
        return cls(starts, columns, rows.data)


class _Hierarchy:
    """The levels of smoothed aggregation, from pyamg. Its own cycle takes one column at a time.

    Args:
        matrix: Its entries may be sorted in place.
        smooth_vector: What it nearly annihilates; a constant by default.
    """

    def __init__(self, matrix: sparse.csr_array, smooth_vector: Array | None) -> None:
        import pyamg

        matrix.indptr, matrix.indices = _Rows.of(matrix)[:2]
        *finer, coarsest = pyamg.smoothed_aggregation_solver(
            matrix,
            B=smooth_vector,
            strength=("symmetric", {"theta": 0.02}),  # aggregates stop at jumps of a coefficient
            smooth=("jacobi", {"weighting": "local"}),  # the default weight uses random numbers
            max_coarse=500,
        ).levels
        self._levels = [[_Rows.of(part) for part in (own.A, own.R, own.P)] for own in finer]
        # An unknown that is coupled to no other gives a coarse row of zeros.
        empty = sparse.diags_array(1.0 * (coarsest.A.diagonal() == 0))
        self._coarsest = splu(sparse.csc_array(coarsest.A + empty))

    def cycle(self, rhs: Array, out: Array, room: Array, level: int = 0) -> None:
        """Set `out` to one V-cycle on the columns. `room` has their shape, and is overwritten."""
        if level == len(self._levels):
            out[:] = self._coarsest.solve(rhs)
            return
        matrix, restriction, prolongation = self._levels[level]
        out[:] = 0
        _gauss_seidel(matrix, rhs, out, 1)
        _add_product(room, 1.0, rhs, -1.0, matrix, out)
        coarse, correction = np.full((2, len(restriction.starts) - 1, rhs.shape[1]), 0.0)
        _add_product(coarse, 0.0, coarse, 1.0, restriction, room)
        self.cycle(coarse, correction, room[: len(coarse)], level + 1)
        _add_product(out, 1.0, out, 1.0, prolongation, correction)
        _gauss_seidel(matrix, rhs, out, -1)


def cycle(matrix: Matrix, smooth_vector: Array | None = None) -> Callable[[Array], Array]:
    """Return one symmetric V-cycle of smoothed aggregation, a positive definite stand-in for A⁻¹.

    Args:
        smooth_vector: What A nearly annihilates; a constant by default.
    """
    hierarchy = _Hierarchy(sparse.csr_array(matrix, copy=True), smooth_vector)

    def apply(rhs: Array) -> Array:
        column = np.array(rhs, float).reshape(-1, 1)
        out = np.empty_like(column)
        hierarchy.cycle(column, out, np.empty_like(column))
        return out.reshape(rhs.shape)

    return apply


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


def solve(matrix: Matrix, columns: Matrix, smooth_vector: Array, tolerance: float = 1e-10) -> Array:
    """Return A⁻¹ columns, by conjugate gradients with a multigrid `cycle`.

    A is scaled to a unit diagonal first, so that the tolerance means the same in every row.
    """
    scale = 1 / np.sqrt(matrix.diagonal())
    scaled = sparse.csr_array(matrix * scale * scale[:, None])
    hierarchy, rows = _Hierarchy(scaled, smooth_vector / scale), _Rows.of(scaled)
    result, loads = np.empty(columns.shape), sparse.csc_array(columns * scale[:, None])
    blocks = [slice(k, k + _WIDTH) for k in range(0, result.shape[1], _WIDTH)]
    count = min(thread_count(), _MOST_THREADS)

    with progress_bar(desc="multigrid", total=100 * len(blocks), bar_format=_BAR) as bar:

        def solve_blocks(first: int) -> None:
            for own in blocks[first::count]:
                rhs = loads[:, own].toarray(order="C")
                result[:, own] = _conjugate_gradients(rows, hierarchy, rhs, tolerance, bar)

        each_on_one_thread(solve_blocks, range(count))
    result *= scale[:, None]
    return result


def _conjugate_gradients(
    matrix: _Rows, hierarchy: _Hierarchy, residual: Array, tolerance: float, bar: Any
) -> Array:
    """Return the solution for each column of right-hand sides, which turn into the residuals."""
    solution, direction, smoothed, room = np.full((4, *residual.shape), 0.0)
    first, size, done = _dots(residual, residual), np.ones(residual.shape[1]), 0.0
    for _ in range(_MOST_ITERATIONS):
        left = np.sqrt(np.max(_ratios(_dots(residual, residual), first)))
        # The residual falls about geometrically, so its logarithm tells the progress. Whole per
        # cents add up exactly, so the bar never passes its total.
        percent = np.clip(100 * np.log(max(left, tolerance)) // np.log(tolerance), done, 100)
        bar.update(percent - done)
        if left <= tolerance:
            return solution
        hierarchy.cycle(residual, smoothed, room)
        previous, size, done = size, _dots(residual, smoothed), percent
        direction *= _ratios(size, previous)
        direction += smoothed
        _add_product(room, 0.0, residual, 1.0, matrix, direction)
        length = _ratios(size, _dots(direction, room))
        residual -= np.multiply(room, length, out=room)
        solution += np.multiply(direction, length, out=room)
    raise np.linalg.LinAlgError(
        'Multigrid did not converge. Improve the worst cells, or use solver="direct".'
    )


def _dots(first: Array, second: Array) -> Array:
    return (first.T @ second).diagonal()


def _ratios(above: Array, below: Array) -> Array:
    """Return the ratios, with 0 for a column that is solved exactly."""
    return above / np.where(below == 0, np.inf, below)


@subroutine
def _add_row(out: Array, i: int, factor: float, matrix: _Rows, x: Array, skipped: int) -> float:
    """Add factor · A[i] x to out[i], without the entry in one column, and return that entry."""
    total, left_out, single = 0.0, 0.0, x.shape[1] == 1
    for entry in range(np.uint64(matrix.starts[i]), np.uint64(matrix.starts[i + 1])):
        j, value = matrix.columns[entry], matrix.values[entry]
        if j == skipped:
            left_out += value
        elif single:  # a sum in a register is several times faster than a vector of one
            total += value * x[np.uint64(j), 0]
        else:
            combine_rows(out, i, 1.0, out, i, factor * value, x, j)
    if single:
        out[i, 0] += factor * total
    return left_out


@subroutine
def _set_row(out: Array, i: int, factor: float, source: Array) -> None:
    if out.shape[1] == 1:
        out[i, 0] = factor * source[i, 0]
    else:
        combine_rows(out, i, factor, source, i, 0.0, source, i)


@kernel
def _gauss_seidel(matrix: _Rows, rhs: Array, x: Array, step: int) -> None:
    """Sweep once over the rows: forward for the step 1, and backward for −1."""
    for k in range(len(x)):
        i = k if step > 0 else len(x) - 1 - k
        _set_row(x, i, 1.0, rhs)
        diagonal = _add_row(x, i, -1.0, matrix, x, i)
        scale = 1 / diagonal if diagonal else 0.0
        _set_row(x, i, scale, x)


@kernel
def _add_product(out: Array, a: float, first: Array, b: float, matrix: _Rows, x: Array) -> None:
    """Set out = a · first + b · A x."""
    for i in range(len(out)):
        _set_row(out, i, a, first)
        _add_row(out, i, b, matrix, x, -1)
