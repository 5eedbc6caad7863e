"""Share the elimination tree among threads, and give each update matrix its place in memory."""

import heapq
from typing import NamedTuple

import numpy as np

from eitkit.common.arrays import Array
from eitkit.linalg.compiling import subroutine
from eitkit.linalg.supernodes import Supernodes

STRIP = 256
"""An update matrix is stored in strips of this many rows, each from its diagonal on."""

_IMBALANCE = 1.06  # subtrees are split until no thread has more than this times its share
_MOST_SUBTREES = 16  # per thread
_WORTH_A_THREAD = 1.5e7  # multiplications
_OVERHEAD = 3000, 20  # in multiplications: of a supernode, and of each entry of its front


class Schedule(NamedTuple):
    """Whole subtrees go to single threads. The supernodes above them follow, each on all threads.

    Attributes:
        shares: For each thread, its supernodes in order.
        top: The other supernodes, in order.
        update_starts: Where each supernode's update matrix lies in a workspace of `workspace`
            numbers.
        most_later: The most later unknowns that any supernode has.
    """

    shares: list[Array]
    top: Array
    update_starts: Array
    workspace: int
    most_later: int


@subroutine
def strip_of(start: int, size: int, first: int) -> tuple[int, int, int]:
    """Return the start, rows and columns of the strip at row `first` of an update matrix."""
    columns = size - first
    return (
        start + first * (size + columns + STRIP) // 2,
        STRIP if columns > STRIP else columns,
        columns,
    )


def costs(tree: Supernodes) -> Array:
    """Return roughly the multiplications that each supernode takes."""
    pivots, later = np.diff(tree.firsts), np.diff(tree.later_starts).astype(float)
    front = pivots + later
    return (front**3 - later**3) / 6 + _OVERHEAD[0] + _OVERHEAD[1] * front**2 / 2


def schedule(tree: Supernodes, threads: int) -> Schedule:
    """Return the schedule for this many threads."""
    roots, top = _subtrees(tree, int(min(threads, 1 + costs(tree).sum() // _WORTH_A_THREAD)))
    shares = [
        np.concatenate([np.arange(tree.leftmost[s], s + 1) for s in sorted(own)])
        for own in roots
        if own
    ]
    starts, workspace = np.zeros(len(tree.parents), np.int64), 0
    for members in (*shares, top):
        offsets, size = _stacked(tree, members)
        starts[members] = workspace + offsets
        workspace += size
    return Schedule(shares, top, starts, workspace, int(np.diff(tree.later_starts).max()))


def _subtrees(tree: Supernodes, threads: int) -> tuple[list[list[int]], Array]:
    """Return the roots of each thread's subtrees, and the supernodes above them.

    The costliest subtree is split until the subtrees can be shared evenly, as in Geist and Ng,
    "Task scheduling for parallel sparse Cholesky factorization".
    """
    total = np.append(0, np.cumsum(costs(tree)))
    below = total[1:] - total[tree.leftmost]
    subtrees, top = [len(below) - 1], list[int]()
    while True:
        subtrees.sort(key=lambda s: -below[s])
        loads: list[tuple[float, list[int]]] = [(0.0, []) for _ in range(threads)]
        for s in subtrees:
            load, own = heapq.heappop(loads)
            heapq.heappush(loads, (load + below[s], [*own, s]))
        even = max(loads)[0] <= _IMBALANCE * below[subtrees].sum() / threads
        heaviest = subtrees[0]
        if even or len(subtrees) > _MOST_SUBTREES * threads or tree.leftmost[heaviest] == heaviest:
            return [own for _, own in loads], np.array(sorted(top), np.int64)
        top.append(subtrees.pop(0))
        subtrees += np.flatnonzero(tree.parents[:heaviest] == heaviest).tolist()


def _stacked(tree: Supernodes, members: Array) -> tuple[Array, int]:
    """Return offsets for the update matrices of supernodes that run in turn, and the room needed.

    A matrix lives until its parent is done. Two stacks grow from the ends of the room towards each
    other, and a supernode takes the one that its children are not on, so nothing is ever moved.
    """
    later = np.diff(tree.later_starts)[members]
    rest = later % STRIP
    sizes = ((later - rest) * (later + rest + STRIP) // 2 + rest**2).tolist()
    parents = tree.parents[members].tolist()
    sides: dict[int, int] = {}
    for s, parent in zip(members[::-1].tolist(), parents[::-1], strict=True):
        sides[s] = 1 - sides.get(parent, 0)
    heights, room, offsets = [0, 0], 0, []
    held: dict[int, int] = {}  # by each supernode's children
    for s, parent, size in zip(members.tolist(), parents, sizes, strict=True):
        side = sides[s]
        offsets.append(-heights[1] - size if side else heights[0])
        heights[side] += size
        room = max(room, heights[0] + heights[1])
        heights[1 - side] -= held.pop(s, 0)
        held[parent] = held.get(parent, 0) + size
    return np.array(offsets, np.int64) % max(room, 1), room
