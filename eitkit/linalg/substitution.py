"""Solves with a sparse Cholesky factor, for many right-hand sides at once."""

from functools import partial

import numpy as np
from scipy.linalg import lapack

from eitkit.common.arrays import Array
from eitkit.linalg.compiling import kernel
from eitkit.linalg.dense_kernels import back_substitute, eliminate
from eitkit.linalg.factors import Triangular
from eitkit.linalg.schedule import Schedule
from eitkit.linalg.supernodes import Supernodes, panel_of
from eitkit.linalg.threads import in_parallel, side_by_side
from eitkit.linalg.tiles import multiply
from eitkit.linalg.vectors import LANES, combine_rows, matrix_at


class SparseTriangular(Triangular):
    """The factor A = Uᵀ U in supernodes, for the matrix in the given order."""

    def __init__(self, order: Array, tree: Supernodes, plan: Schedule, panels: Array) -> None:
        super().__init__(order)
        self._tree, self._plan, self._panels = tree, plan, panels

    def condensed(self) -> Array:
        """Return the block of A⁻¹ for the unknowns that were kept last.

        It is R⁻¹ R⁻ᵀ for the last block R of U, and so needs no substitution.
        """
        inverse = self._inverse_of_last_block()
        return inverse @ inverse.T

    def response(self, loads: Array) -> Array:
        """Return A⁻¹ b, for columns b that are zero but for these loads on the last unknowns.

        Forward substitution leaves such columns in that form, so only its last block is needed.
        """
        if np.iscomplexobj(loads):
            return self.response(loads.real) + 1j * self.response(loads.imag)
        # Fresh pages from np.zeros would be copied at the first write, which stalls all threads.
        half = np.full((len(self._order), loads.shape[1]), 0.0)
        half[-len(loads) :] = self._inverse_of_last_block().T @ loads
        return self._restored(self._backward(half))

    @property
    def nbytes(self) -> int:
        """The factor's size in memory."""
        return self._panels.nbytes

    def _inverse_of_last_block(self) -> Array:
        count = self._tree.firsts[-1] - self._tree.firsts[-2]
        return lapack.dtrtri(np.triu(self._panels[-count * count :].reshape(count, count)))[0]

    def _substitute(self, rhs: Array, rows: Array | slice, transposed: bool) -> Array:
        if np.iscomplexobj(rhs):
            real, imaginary = (self._substitute(x, rows, transposed) for x in (rhs.real, rhs.imag))
            return real + 1j * imaginary
        columns = rhs.reshape(len(rhs), -1)[rows]
        columns = columns.astype(float, "C", copy=isinstance(rows, slice))
        return (self._backward if transposed else self._forward)(columns).reshape(rhs.shape)

    def _forward(self, columns: Array) -> Array:
        """Overwrite the columns with U⁻ᵀ times them; each thread takes some of them."""

        def sweep(start: int, stop: int) -> None:
            room = np.empty(self._plan.most_later * (stop - start))
            _forward(self._tree, self._panels, columns, start, stop, room)

        in_parallel(sweep, columns.shape[1], _work(len(self._panels), columns.shape[1]))
        return columns

    def _backward(self, columns: Array) -> Array:
        """Overwrite the columns with U⁻¹ times them.

        Threads share the columns at the top of the tree, and then take their own subtrees.
        """
        plan, width = self._plan, columns.shape[1]

        def sweep(members: Array, start: int = 0, stop: int = width) -> None:
            room = np.empty(plan.most_later * (stop - start))
            _backward(self._tree, self._panels, members, columns, start, stop, room)

        on_top = np.diff(self._tree.panel_starts)[plan.top].sum()
        in_parallel(partial(sweep, plan.top), width, _work(on_top, width))
        side_by_side(sweep, plan.shares, _work(len(self._panels), width))
        return columns


def _work(entries: int, width: int) -> float:
    """Return the `work` of a substitution, which is slower than a product of its size."""
    return 3.0 * entries * max(width, LANES)


@kernel
def _forward(
    tree: Supernodes, panels: Array, whole: Array, start: int, stop: int, room: Array
) -> None:
    columns = whole[:, start:stop]
    for s in range(len(tree.parents)):
        panel = matrix_at(panels, *panel_of(tree, s))
        own = columns[tree.firsts[s] : tree.firsts[s + 1]]
        later = tree.later[tree.later_starts[s] : tree.later_starts[s + 1]]
        eliminate(panel[:, : len(own)], own, False)
        changes = matrix_at(room, 0, len(later), columns.shape[1])
        multiply(changes, panel[:, len(own) :].T, own, 1.0, 0.0)
        for i in range(len(later)):
            combine_rows(columns, later[i], 1.0, columns, later[i], -1.0, changes, i)


@kernel
def _backward(
    tree: Supernodes,
    panels: Array,
    members: Array,
    whole: Array,
    start: int,
    stop: int,
    room: Array,
) -> None:
    columns = whole[:, start:stop]
    for s in members[::-1]:
        panel = matrix_at(panels, *panel_of(tree, s))
        own = columns[tree.firsts[s] : tree.firsts[s + 1]]
        later = tree.later[tree.later_starts[s] : tree.later_starts[s + 1]]
        known = matrix_at(room, 0, len(later), columns.shape[1])
        for i in range(len(later)):
            combine_rows(known, i, 1.0, columns, later[i], 0.0, columns, later[i])
        multiply(own, panel[:, len(own) :], known, -1.0, 1.0)
        back_substitute(panel[:, : len(own)], own)
