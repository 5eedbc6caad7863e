"""Factorisation of sparse symmetric matrices: multifrontal Cholesky, or SuperLU if complex."""

import weakref

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from eit_meshes.lazy import lazy
from eitkit.common.arrays import Array, Matrix
from eitkit.linalg.buffers import BufferPool
from eitkit.linalg.factors import Factor
from eitkit.linalg.multifrontal import factorise
from eitkit.linalg.ordering import fill_reducing_order
from eitkit.linalg.schedule import Schedule, schedule
from eitkit.linalg.substitution import SparseTriangular
from eitkit.linalg.supernodes import analyse
from eitkit.linalg.threads import thread_count


class SymbolicFactor:
    """The order and the supernodes of a sparsity pattern, found once for many factorisations.

    Threads may share it: a factor's memory is reused only after its last user has let go of it.

    Args:
        rows, columns: The entries of one triangle, each once, the whole diagonal among them.
        last: How many of the last unknowns must stay last.
        order: The order of elimination of the others; by default `fill_reducing_order`.
    """

    def __init__(
        self, rows: Array, columns: Array, last: int = 0, order: Array | None = None
    ) -> None:
        n = int(rows.max()) + 1
        order = fill_reducing_order(rows, columns, n - last) if order is None else order
        whole = np.append(order, np.arange(n - last, n))
        self._order, self._tree = analyse(rows, columns, whole, last)
        self._entries, self._last = (rows, columns), last
        self._schedules: dict[int, Schedule] = {}
        self._spare = BufferPool()

    def factor(self, values: Array) -> "SparseTriangular | ComplexFactor":
        """Factor the matrix with these entries: positive definite, or complex symmetric.

        Raises:
            numpy.linalg.LinAlgError: The matrix is singular or indefinite.
        """
        if not np.iscomplexobj(values):
            return self.triangular(values)
        place = np.argsort(self._order)
        half = sparse.csc_array((values, tuple(place[side] for side in self._entries)))
        return ComplexFactor(
            self._order, half + half.T - sparse.diags_array(half.diagonal()), self._last
        )

    def triangular(self, values: Array) -> SparseTriangular:
        """Return the factor of a matrix with real entries, which can solve by either half."""
        threads = thread_count()
        if threads not in self._schedules:
            self._schedules[threads] = schedule(self._tree, threads)
        plan = self._schedules[threads]
        panels = self._spare.take("panels", self._tree.panel_starts[-1])
        workspace = self._spare.take("workspace", plan.workspace)
        factorise(self._tree, plan, np.ascontiguousarray(values, float), panels, workspace)
        self._spare.keep("workspace", workspace)
        result = SparseTriangular(self._order, self._tree, plan, panels)
        weakref.finalize(result, self._spare.keep, "panels", panels)
        return result


def factor(matrix: Matrix) -> Factor:
    """Factor one sparse symmetric matrix; see `SymbolicFactor.factor`."""
    lower = sparse.tril(sparse.csr_array(matrix), format="coo")
    return SymbolicFactor(lower.row, lower.col).factor(lower.data)


class ComplexFactor(Factor):
    """SuperLU's factor of a matrix that is in the given order, with the methods of a real one."""

    def __init__(self, order: Array, matrix: Matrix, last: int) -> None:
        super().__init__(order)
        self._last, options = last, {"SymmetricMode": True}
        try:
            self._lu = splu(sparse.csc_array(matrix), "NATURAL", 0, options=options)
        except RuntimeError:
            raise np.linalg.LinAlgError("The matrix is singular.") from None

    def condensed(self) -> Array:
        """Return the block of A⁻¹ for the unknowns that were kept last."""
        return self._last_columns[-self._last :]

    def response(self, loads: Array) -> Array:
        """Return A⁻¹ b, for columns b that are zero but for these loads on the last unknowns."""
        return self._last_columns @ loads

    @property
    def nbytes(self) -> int:
        """About the factor's size in memory."""
        return 20 * self._lu.nnz

    @lazy
    def _last_columns(self) -> Array:
        return self.solve(np.eye(len(self._order), self._last, self._last - len(self._order)))

    def _solve(self, rhs: Array) -> Array:
        return self._lu.solve(rhs)
