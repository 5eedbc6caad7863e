"""The symbolic analysis of a Cholesky factorisation A = Uᵀ U: which entries U has.

A supernode is a run of rows of U that have the same columns, and so form one dense panel. The
terms and the algorithms are those of Davis, "Direct methods for sparse linear systems".
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from eitkit.common.arrays import Array
from eitkit.linalg.compiling import kernel, subroutine

# A supernode joins its parent if the zeros that this adds cost less than it saves. The costs are
# in multiplications, and were timed on disks and cylinders.
_COST_OF_SUPERNODE = 3000
_COST_OF_ENTRY = 60  # of the factor: storing it, and using it for the fields of all electrodes
_COST_OF_UPDATE = 10  # for each entry of the update matrix that a supernode hands to its parent


class Supernodes(NamedTuple):
    """The supernodes of U, each after all of its descendants in the elimination tree.

    Supernode s has the pivots `firsts[s] : firsts[s + 1]`. The columns of its panel are those, and
    then its `later` unknowns. Each array named `x_starts` says where a supernode's part of x is.
    The last supernode is the root, and holds exactly the unknowns that were to stay last.

    Attributes:
        firsts: (S + 1,) each supernode's first pivot.
        parents: (S,) the supernode that its update matrix goes to.
        leftmost: (S,) the first of its descendants, or itself.
        later, places: The later unknowns, and the column that each has in the parent's panel.
        sources, targets: The numbers of the matrix's entries, and their flat places in the panel.
    """

    firsts: Array
    parents: Array
    leftmost: Array
    panel_starts: Array
    later_starts: Array
    later: Array
    places: Array
    entry_starts: Array
    sources: Array
    targets: Array


def analyse(rows: Array, columns: Array, order: Array, last: int) -> tuple[Array, Supernodes]:
    """Return an order with the same fill in which supernodes are runs, and those supernodes.

    Args:
        rows, columns: The entries of one triangle, each once, the whole diagonal among them.
        order: The order of elimination.
        last: How many unknowns at its end must stay there.
    """
    n = len(order)
    lower = _lower_triangle(rows, columns, order)
    # Number n stands for the root, so that there is one even if no unknown must stay last.
    parent, count = np.full(n + 1, n), np.zeros(n + 1, np.int64)
    _elimination_tree(*lower[:2], parent, count, np.full(n, -1))
    parent[parent >= n - last] = n
    top, size, rank = np.arange(n + 1), np.ones(n + 1, np.int64), np.full(n + 1, n)
    _amalgamate(parent, count, n - last, top, size, rank, np.ones(n + 1, np.int64))

    tops = np.flatnonzero(top == np.arange(n + 1))
    tops = tops[np.argsort(rank[tops])]
    owner = np.empty(n + 1, np.int64)
    owner[tops] = np.arange(len(tops))
    owner = owner[top]
    parents = owner[parent[tops]]
    leftmost = np.searchsorted(rank[tops], rank[tops] - size[tops], "right")
    regrouped = np.argsort(owner[:n], kind="stable")
    order, owner = order[regrouped], owner[regrouped]

    lower = _lower_triangle(rows, columns, order)
    pivots, n_later = np.bincount(owner, minlength=len(tops)), count[tops]
    n_entries = np.bincount(owner[lower[1]], minlength=len(tops))
    tree = Supernodes(
        firsts=_starts(pivots),
        parents=parents,
        leftmost=leftmost,
        panel_starts=_starts(pivots * (pivots + n_later)),
        later_starts=_starts(n_later),
        later=np.empty(n_later.sum(), np.uint32),
        places=np.empty(n_later.sum(), np.uint32),
        entry_starts=_starts(n_entries),
        sources=np.empty(len(rows), np.uint32),
        targets=np.empty(len(rows), np.uint32),
    )
    cursors = tree.later_starts.copy(), tree.entry_starts.copy()
    _list_entries(*lower, owner, tree, *cursors, *np.full((2, len(tops)), -1))
    return order, tree


@subroutine
def panel_of(tree: Supernodes, s: int) -> tuple[int, int, int]:
    """Return where the panel of supernode s starts among all panels, and its rows and columns."""
    pivots = tree.firsts[s + 1] - tree.firsts[s]
    later = tree.later_starts[s + 1] - tree.later_starts[s]
    return tree.panel_starts[s], pivots, pivots + later


def _lower_triangle(rows: Array, columns: Array, order: Array) -> tuple[Array, Array, Array]:
    """Return the reordered lower triangle by rows: their starts, the columns, and entry numbers."""
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order))
    i, j = place[rows], place[columns]
    lower = sparse.csr_array((np.arange(len(i)), (np.maximum(i, j), np.minimum(i, j))))
    return lower.indptr.astype(np.int64), lower.indices.astype(np.int32, copy=False), lower.data


def _starts(counts: Array) -> Array:
    return np.append(0, np.cumsum(counts))


@kernel
def _elimination_tree(
    starts: Array, columns: Array, parent: Array, count: Array, visited: Array
) -> None:
    """Find each unknown's parent, and count the entries right of the diagonal in its row of U.

    Column i of U has entries along the tree's paths from each neighbour j < i up to i.
    """
    for i in range(len(visited)):
        visited[i] = i
        for entry in range(starts[i], starts[i + 1]):
            j = np.uint64(columns[entry])
            while visited[j] != i:
                if count[j] == 0:
                    parent[j] = i
                count[j] += 1
                visited[j] = i
                j = np.uint64(parent[j])


@kernel
def _amalgamate(
    parent: Array, count: Array, free: int, top: Array, size: Array, rank: Array, pivots: Array
) -> None:
    """Find each unknown's supernode by its `top` unknown, its subtree's size, and a postorder."""
    root = len(parent) - 1
    for j in range(root):
        p, k, later = parent[j], pivots[j], count[j]
        size[p] += size[j]
        # Within the parent, each of its k rows would be this much longer.
        zeros = pivots[p] + count[p] - later
        added = k * zeros * (_COST_OF_ENTRY + later + (k + zeros) / 2)
        saved = _COST_OF_SUPERNODE + _COST_OF_UPDATE * later * later / 2
        if j >= free or (p != root and added <= saved):
            top[j] = p
            pivots[p] += k
    # A parent comes at the end of its subtree's range, and hands out the rest from the back.
    vacant = pivots
    vacant[root] = root - 1
    for j in range(root - 1, -1, -1):
        top[j], rank[j] = top[top[j]], vacant[parent[j]]
        vacant[parent[j]] -= size[j]
        vacant[j] = rank[j] - 1


@kernel
def _list_entries(
    starts: Array,
    columns: Array,
    numbers: Array,
    owner: Array,
    tree: Supernodes,
    next_later: Array,
    next_entry: Array,
    visited: Array,
    place: Array,
) -> None:
    """Fill the tree's lists, by the paths of `_elimination_tree` among the supernodes."""
    firsts, later_starts = tree.firsts, tree.later_starts
    for i in range(len(owner)):
        visited[owner[i]], place[owner[i]] = i, i - firsts[owner[i]]
        for entry in range(starts[i], starts[i + 1]):
            s, below = owner[columns[entry]], -1
            while True:
                known = visited[s] == i
                if not known:
                    visited[s] = i
                    place[s] = firsts[s + 1] - firsts[s] + next_later[s] - later_starts[s]
                if below >= 0:
                    tree.places[below] = place[s]
                if known:
                    break
                below = next_later[s]
                tree.later[below] = i
                next_later[s] += 1
                s = tree.parents[s]
            s = owner[columns[entry]]
            width = firsts[s + 1] - firsts[s] + later_starts[s + 1] - later_starts[s]
            tree.sources[next_entry[s]] = numbers[entry]
            tree.targets[next_entry[s]] = (columns[entry] - firsts[s]) * width + place[s]
            next_entry[s] += 1
