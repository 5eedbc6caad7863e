"""Find a mistyped electrode number in rows of A, B, M and N."""

from collections import Counter
from itertools import product

import numpy as np

from eitkit.common.arrays import Array

_REGULAR = 4  # in a regular table, each pair of electrodes is in at least so many rows
_MOST_TYPOS = 3


def mistyped(rows: Array) -> tuple[int, int, int | None] | None:
    """Return the row and the column of a number that breaks the table's pattern, if one does.

    The third value is the number that would fit there, if only one would.
    """
    table = rows.astype(int)
    pairs = Counter(map(frozenset, table.reshape(-1, 2).tolist()))
    uses = Counter(table.ravel().tolist())
    if np.median(list(uses.values())) < 2 * _REGULAR:
        return None
    common = {electrode for electrode, count in uses.items() if count > 1}
    lonely = [pair for pair, count in pairs.items() if count == 1]
    regular = len(lonely) <= _MOST_TYPOS and np.median(list(pairs.values())) >= _REGULAR
    strays = set(uses) - common
    if len(strays) > _MOST_TYPOS or not (strays or (regular and lonely)):
        return None

    present = set(map(tuple, table.tolist()))
    has_driven = np.mean([len(set(row)) < 4 for row in present]) > 0.05
    for k, row in enumerate(table.tolist()):
        halves = [half for half in (0, 2) if pairs[frozenset(row[half : half + 2])] == 1]
        corrections = []
        for half, side, electrode in product(halves, (0, 1), sorted(common)):
            trial = [*row[: half + side], electrode, *row[half + side + 1 :]]
            usual = min(pairs[frozenset(trial[:2])], pairs[frozenset(trial[2:])]) >= _REGULAR - 1
            if usual and tuple(trial) not in present and (has_driven or len(set(trial)) == 4):
                corrections.append((half + side, electrode))
        # A pair read backward is no correction, unless the table has others like it.
        ordered = set(map(tuple, table.reshape(-1, 2).tolist())) if corrections else set()
        corrections = [(c, e) for c, e in corrections if _pair_with(row, c, e) in ordered]
        if stray := [column for column in range(4) if row[column] in strays]:
            fits = [electrode for column, electrode in corrections if column == stray[0]]
            if fits or not min(common) - 1 <= row[stray[0]] <= max(common) + 1:
                return k, stray[0], fits[0] if len(fits) == 1 else None
        elif regular and corrections:
            return k, corrections[0][0], corrections[0][1] if len(corrections) == 1 else None
    return None


def _pair_with(row: list[int], column: int, electrode: int) -> tuple[int, int]:
    """Return the drive or sense pair of the row that has this column, with another number there."""
    return (row[column - 1], electrode) if column % 2 else (electrode, row[column + 1])
