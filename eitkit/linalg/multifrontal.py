"""The numbers of a sparse Cholesky factor A = Uᵀ U, by the multifrontal method.

Liu, "The multifrontal method for sparse matrix solution: theory and practice". A supernode's panel
[R S] holds its rows of U, with R triangular. It starts as those rows of A, less the children's
update matrices, and is then factored as a dense matrix. The supernode's own update matrix is Sᵀ S
plus what is left of the children's. Only upper triangles are meaningful.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from eitkit.common.arrays import Array
from eitkit.linalg.compiling import kernel, subroutine
from eitkit.linalg.dense import cholesky
from eitkit.linalg.dense_kernels import eliminate
from eitkit.linalg.schedule import STRIP, Schedule, strip_of
from eitkit.linalg.supernodes import Supernodes, panel_of
from eitkit.linalg.threads import in_parallel, side_by_side
from eitkit.linalg.tiles import multiply
from eitkit.linalg.vectors import matrix_at

_WORTH_SHARING = 2e7  # multiplications in one supernode
_SMALL_PANEL = 6000  # entries, which the first cache holds


class _FactorArrays(NamedTuple):
    """The matrix's entries, the panels of U, and the room for the update matrices."""

    values: Array
    panels: Array
    updates: Array
    update_starts: Array


def factorise(
    tree: Supernodes, plan: Schedule, values: Array, panels: Array, workspace: Array
) -> None:
    """Fill `panels` with those of U, one after the other, for the matrix with these entries.

    Raises:
        numpy.linalg.LinAlgError: The matrix is not positive definite.
    """
    numbers = _FactorArrays(values, panels, workspace, plan.update_starts)
    side_by_side(lambda members: _require(_in_turn(tree, numbers, members)), plan.shares)
    for s in plan.top.tolist():
        pivots = tree.firsts[s + 1] - tree.firsts[s]
        panel = panels[tree.panel_starts[s] : tree.panel_starts[s + 1]]
        if len(panel) ** 2 <= 2 * _WORTH_SHARING * pivots:
            _require(_in_turn(tree, numbers, np.array([s])))
        else:
            _on_all_threads(tree, numbers, s, panel.reshape(pivots, -1))


def _require(positive_definite: bool) -> None:
    if not positive_definite:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")


def _on_all_threads(tree: Supernodes, numbers: _FactorArrays, s: int, panel: Array) -> None:
    """Do for one large supernode what `_in_turn` does, in parts that the threads share."""
    pivots, width = panel.shape
    in_parallel(partial(_assemble_rows, tree, numbers, s), pivots, 50 * panel.size)
    cholesky(panel)
    side_by_side(
        lambda first: _update_strip(tree, numbers, s, first), range(0, width - pivots, STRIP)
    )


@subroutine
def _assemble(tree: Supernodes, numbers: _FactorArrays, s: int, start: int, stop: int) -> None:
    """Set these rows of a panel to those of A, less the children's update matrices."""
    panel = matrix_at(numbers.panels, *panel_of(tree, s))
    first, last = start * panel.shape[1], stop * panel.shape[1]
    flat = numbers.panels[tree.panel_starts[s] :]
    for place in range(np.uint64(first), np.uint64(last)):
        flat[place] = 0.0
    for entry in range(tree.entry_starts[s], tree.entry_starts[s + 1]):
        if first <= tree.targets[entry] < last:
            flat[tree.targets[entry]] = numbers.values[tree.sources[entry]]
    _add_children(tree, numbers, s, panel, 0, -1.0, start, stop)


@subroutine
def _update(tree: Supernodes, numbers: _FactorArrays, s: int, first: int) -> None:
    """Compute the strip of a supernode's update matrix that starts at this row."""
    panel = matrix_at(numbers.panels, *panel_of(tree, s))
    corner = len(panel) + first
    strip = matrix_at(
        numbers.updates, *strip_of(numbers.update_starts[s], panel.shape[1] - len(panel), first)
    )
    coupling = panel[:, corner:]
    # Lower steps waste less below the diagonal, and higher ones use the caches better.
    step = 4 if coupling.size < _SMALL_PANEL else 64 if strip.shape[1] < 4 * STRIP else STRIP
    for i in range(0, len(strip), step):
        rows = strip[i : i + step, i:]
        multiply(rows, coupling[:, i : i + len(rows)].T, coupling[:, i:], 1.0, 0.0)
    _add_children(tree, numbers, s, strip, corner, 1.0, corner, corner + len(strip))


@subroutine
def _add_children(
    tree: Supernodes,
    numbers: _FactorArrays,
    s: int,
    target: Array,
    corner: int,
    sign: float,
    start: int,
    stop: int,
) -> None:
    """Add the children's update matrices, times `sign`, to these rows of a supernode's front.

    The front has a row and a column for each column of the panel. `target` is its part from row and
    column `corner` on.
    """
    child = s - 1
    while child >= tree.leftmost[s]:
        places = tree.places[tree.later_starts[child] : tree.later_starts[child + 1]]
        for first in range(0, len(places), STRIP):
            where = strip_of(numbers.update_starts[child], len(places), first)
            strip, columns = matrix_at(numbers.updates, *where), places[first:]
            for i in range(len(strip)):
                if start <= columns[i] < stop:
                    row, source = target[columns[i] - corner], strip[i]
                    for j in range(np.uint64(i), np.uint64(len(columns))):
                        row[np.uint64(columns[j] - corner)] += sign * source[j]
        child = tree.leftmost[child] - 1


@kernel
def _in_turn(tree: Supernodes, numbers: _FactorArrays, members: Array) -> bool:
    """Factor these supernodes one after the other; return False if a pivot is not positive."""
    for s in members:
        panel = matrix_at(numbers.panels, *panel_of(tree, s))
        pivots, width = panel.shape
        _assemble(tree, numbers, s, 0, pivots)
        if not eliminate(panel[:, :pivots], panel, True):
            return False
        for first in range(0, width - pivots, STRIP):
            _update(tree, numbers, s, first)
    return True


# The same two steps for Python to call; they are compiled only once a supernode is large.
_assemble_rows, _update_strip = kernel(_assemble), kernel(_update)
