"""Factorisation of sparse symmetric matrices: CHOLMOD where it loads, else SuperLU."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from eitkit.common.arrays import Array, Matrix
from eitkit.common.locks import process_lock
from eitkit.linalg.factors import Factor, SparseTriangular

try:
    import cvxopt
    from cvxopt import amd, cholmod
except (ImportError, OSError):
    cholmod = None
try:
    import pymetis
except (ImportError, OSError):  # it has no wheel for Windows, or for Linux on ARM
    pymetis = None  # type: ignore[assignment]

_OPTIONS_LOCK = process_lock()


class Analysis:
    """The fill-reducing order of a sparsity pattern, found once for many factorisations.

    Threads may share it: a CHOLMOD factor is reused only after its last user has let go of it.

    Args:
        rows, columns: The entries of one triangle, each once, the whole diagonal among them.
        last: How many of the last unknowns must stay last.
    """

    def __init__(self, rows: Array, columns: Array, last: int = 0) -> None:
        n = int(rows.max()) + 1
        self._order, self._last = np.arange(n), last
        if cholmod is not None:
            self._order[: n - last] = _fill_reducing_order(rows, columns, n - last)
        place = np.argsort(self._order)
        rows, columns = place[rows], place[columns]
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        self._sorting = np.argsort(columns * n + rows)
        self._entries = rows[self._sorting], columns[self._sorting]
        self._idle: list[Any] = []

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the idle CHOLMOD factors, which cannot be pickled."""
        return {
            "_order": self._order,
            "_last": self._last,
            "_sorting": self._sorting,
            "_entries": self._entries,
            "_idle": [],
        }

    def factor(self, values: Array) -> Factor:
        """Factor the matrix with these entries: positive definite, or complex symmetric.

        Raises:
            numpy.linalg.LinAlgError: The matrix is singular or indefinite.
        """
        if cholmod is None or np.iscomplexobj(values):
            return self._lu(values)
        matrix, handle = self._numeric(values)
        result = _Supernodal(self._order, handle)
        weakref.finalize(result, self._idle.append, (matrix, handle))
        return result

    def triangular(self, values: Array) -> SparseTriangular:
        """As `factor`, but with the factor copied out, which pays from about a hundred columns."""
        if cholmod is None:
            return self._lu(values).triangular()
        matrix, handle = self._numeric(values)
        self._idle.append((matrix, None))  # copying the factor out spends the handle
        parts = cholmod.getfactor(handle).CCS
        return SparseTriangular(self._order, *(np.asarray(part).ravel() for part in parts))

    def condensed(self, values: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Return the block of A⁻¹ for the unknowns that stay last, and a solve for loads on those.

        With A = L Lᵀ that block is (T Tᵀ)⁻¹, for the last block T of L. So it needs no
        substitution.
        """
        count = self._last
        if cholmod is None or np.iscomplexobj(values):
            columns = self.factor(values).last_columns(count)
            return columns[-count:], lambda loads: columns @ loads
        factor = self.triangular(values)
        root = lapack.dtrtri(factor.last_block(count), lower=True)[0]

        def solve(loads: Array) -> Array:
            half = np.zeros((len(self._order), loads.shape[1]), loads.dtype)
            half[-count:] = root @ loads
            return factor.backward(half)

        return root.T @ root, solve

    def _lu(self, values: Array) -> "_LU":
        return _LU(self._order, sparse.csc_array((values[self._sorting], self._entries)))

    def _numeric(self, values: Array) -> tuple[Any, Any]:
        values = values[self._sorting]
        try:
            matrix, handle = self._idle.pop()
        except IndexError:
            matrix, handle = cvxopt.spmatrix(values, *self._entries), None
        matrix.V = cvxopt.matrix(values)
        handle = handle or _symbolic(matrix)
        try:
            cholmod.numeric(matrix, handle)
        except ArithmeticError:
            raise np.linalg.LinAlgError("The matrix is not positive definite.") from None
        return matrix, handle


def factor(matrix: Matrix) -> Factor:
    """Factor one sparse symmetric matrix; see `Analysis.factor`."""
    lower = sparse.tril(sparse.csr_array(matrix), format="coo")
    return Analysis(lower.row, lower.col).factor(lower.data)


def _fill_reducing_order(rows: Array, columns: Array, n: int) -> Array:
    """Return an order of the first n unknowns: nested dissection, or else minimum degree."""
    inner = (rows != columns) & (np.maximum(rows, columns) < n)
    if not inner.any():
        return np.arange(n)
    if pymetis is None:
        lower = np.maximum(rows, columns)[inner], np.minimum(rows, columns)[inner]
        return np.ravel(amd.order(cvxopt.spmatrix(1.0, *lower, (n, n))))
    half = sparse.csr_array((np.ones(inner.sum(), bool), (rows[inner], columns[inner])), (n, n))
    graph = (half + half.T).tocsr()
    return np.array(pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices))[0])


def _symbolic(matrix: Any) -> Any:
    """Return CHOLMOD's analysis for exactly the order that the matrix is in.

    `cholmod.options` is one dictionary for the process. If another thread restored it just before
    this analysis, CHOLMOD would reorder the matrix, and `last_columns` would be silently wrong.
    """
    order = cvxopt.matrix(np.arange(matrix.size[0]))
    with _OPTIONS_LOCK:
        saved = dict(cholmod.options)
        cholmod.options.update(nmethods=1, postorder=False, supernodal=2)
        try:
            return cholmod.symbolic(matrix, p=order)
        finally:
            cholmod.options.clear()
            cholmod.options.update(saved)


class _Supernodal(Factor):
    def __init__(self, order: Array, handle: Any) -> None:
        super().__init__(order)
        self._handle = handle

    def last_columns(self, count: int) -> Array:
        # With A = L Lᵀ, forward substitution leaves a right-hand side that is zero but for its
        # last rows in that form. So W = L⁻ᵀ [0; I] is all that is needed: A⁻¹ [0; I] = W W_lastᵀ.
        buffer = cvxopt.matrix(0.0, (len(self._order), count))
        back = np.asarray(buffer)
        back[-count:] = np.eye(count)
        cholmod.solve(self._handle, buffer, sys=5)
        return self._restored(back @ back[-count:].T)

    def _solve(self, rhs: Array) -> Array:
        buffer = cvxopt.matrix(np.asarray(rhs, dtype=float))
        cholmod.solve(self._handle, buffer)
        return np.asarray(buffer).reshape(rhs.shape)


class _LU(Factor):
    def __init__(self, order: Array, lower: Matrix) -> None:
        super().__init__(order)
        try:
            self._lu = splu(
                sparse.csc_array(lower + sparse.tril(lower, -1).T),
                permc_spec="MMD_AT_PLUS_A" if cholmod is None else "NATURAL",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            raise np.linalg.LinAlgError("The matrix is singular.") from None

    def triangular(self) -> SparseTriangular:
        lower = sparse.csc_array(
            sparse.csc_array(self._lu.L) * np.sqrt(np.abs(self._lu.U.diagonal()))
        )
        lower.sort_indices()
        starts, rows = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
        return SparseTriangular(self._order[np.argsort(self._lu.perm_c)], starts, rows, lower.data)

    def _solve(self, rhs: Array) -> Array:
        return self._lu.solve(rhs)
