"""Protocols for electrodes that lie on a grid, or are scattered over a surface."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from eit_protocols.patterns import MAX_ELECTRODES, from_abmn, require_whole
from eit_protocols.protocol import Array, Protocol


def grid(n_rows: int, n_columns: int, current: float = 1.0) -> Protocol:
    """Return the protocol for electrodes on a grid, which count row by row.

    Each pair of neighbours in a row or a column drives, and each other such pair is read.

    Example:
        >>> import eitkit as ek
        >>> ek.protocols.grid(3, 4).n_patterns
        17
    """
    require_whole("n_rows", n_rows, 1, MAX_ELECTRODES)
    require_whole("n_columns", n_columns, -(-4 // n_rows), MAX_ELECTRODES // n_rows)
    numbers = np.arange(n_rows * n_columns).reshape(n_rows, n_columns)
    pairs = [
        pair
        for lines in (numbers, numbers.T)
        for pair in zip(lines[:, :-1].ravel(), lines[:, 1:].ravel(), strict=True)
    ]
    rows = [(*drive, *sense) for drive in pairs for sense in pairs if not {*drive} & {*sense}]
    return from_abmn(numbers.size, rows, current)


def scattered(positions: ArrayLike, current: float = 1.0, *, drive: str = "far") -> Protocol:
    """Return a protocol for electrodes anywhere, such as on a head.

    The L drives form one closed chain through all electrodes. Under each, the other electrodes are
    read along their shortest spanning tree. These L (L − 3) readings hold all that four electrodes
    at a time can measure.

    Args:
        positions: (L, dim) the electrodes' centres, such as `mesh.electrode_centers`.
        drive: "far" drives across the body, which reaches its inside; "near" between neighbours.

    Example:
        >>> import eitkit as ek
        >>> ek.protocols.scattered(ek.meshes.disk(n_electrodes=10).electrode_centers).n_readings
        70
    """
    places = np.asarray(positions, float)
    if places.ndim != 2 or not 4 <= len(places) <= MAX_ELECTRODES or not np.isfinite(places).all():
        raise ValueError(
            f"positions must have a row of numbers for 4 to {MAX_ELECTRODES} electrodes."
        )
    if drive not in ("far", "near"):
        raise ValueError(f'drive must be "far" or "near", not {drive!r}.')
    # With rounding, and lower numbers first, every processor breaks ties alike.
    distances = np.round(cdist(places, places) / (np.ptp(places, axis=0).max() or 1), 6)
    numbers = np.arange(len(places))
    costs = 1 + distances + 1e-13 * np.add.outer(len(places) * numbers, numbers)
    chain, rows = _chain(-distances if drive == "far" else distances), []
    for a, b in zip(chain, np.roll(chain, -1), strict=True):
        others = np.delete(numbers, [a, b])
        tree = minimum_spanning_tree(np.triu(costs[np.ix_(others, others)], 1)).nonzero()
        rows += [(a, b, m, n) for m, n in sorted(others[np.transpose(tree)].tolist())]
    return from_abmn(len(places), rows, current)


def _chain(costs: Array) -> list[int]:
    """Return an order of all electrodes, in which each step is the cheapest that is left."""
    chain, left = [0], list(range(1, len(costs)))
    while left:
        chain.append(left.pop(int(costs[chain[-1], left].argmin())))
    return chain
