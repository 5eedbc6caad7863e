"""Find the steps of PEEP in one recording, as jumps of a level from one breath to the next."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import signal

from eitkit.common.arrays import Array

_SHORTEST = 3  # breaths of a step; a jump must last for as many
# A jump passes this many times the lower quartile of all changes, which is twice their standard
# deviation if they are noise.
_ABOVE_NOISE = 6.0
_COMPARABLE = 0.25  # of the weakest jump that the pressures ask for; a smaller one is no step


def jumps(levels: Array, least: float) -> dict[int, float]:
    """Return the breaths at whose end the level has jumped by at least so much, and by how much."""
    changes = np.nan_to_num(np.diff(levels, prepend=levels[0]))
    least = (
        max(least, _ABOVE_NOISE * np.quantile(np.abs(changes[1:]), 0.25))
        if len(levels) > 1
        else least
    )
    found = {}
    for k in signal.find_peaks(np.abs(changes), least, distance=_SHORTEST)[0].tolist():
        before, after = levels[max(k - _SHORTEST, 0) : k], levels[k : k + _SHORTEST]
        size, lasting = np.median(after) - [before[-1], np.median(before)]
        # One odd breath before it makes no jump, and a drift the other way hides none.
        is_jump = min(np.sign(changes[k]) * np.array([size, 2 * lasting])) >= least
        if is_jump and 1 < k <= len(levels) - _SHORTEST:
            found[k] = float(size)
    return found


def between(found: dict[int, float], count: int) -> list[range]:
    """Return the breaths of each step, of so many in all. One that jumps belongs to none."""
    return [range(before + 1, after) for before, after in pairwise([-1, *found, count])]


def matching(
    found: dict[int, float], count: int, pressures: Sequence[float]
) -> tuple[list[range], list[int]]:
    """Return the breaths at each pressure, and any further jumps among them.

    The steps are parted by the largest jumps that go the way of the pressures.
    """
    directions = np.sign(np.diff(pressures))
    # For each number of jumps, the best choice among those seen so far.
    best: list[list[int] | None] = [[], *[None] * len(directions)]

    def total(choice: list[int] | None) -> float:
        return -np.inf if choice is None else sum(abs(found[k]) for k in choice)

    for k, size in found.items():
        for number in reversed(range(len(directions))):
            if size * directions[number] > 0 and (earlier := best[number]) is not None:
                best[number + 1] = max(best[number + 1], [*earlier, k], key=total)
    if (chosen := best[-1]) is None:
        ups = sum(size > 0 for size in found.values())
        raise ValueError(
            f"Its end-expiratory level steps up {ups} times and down {len(found) - ups} times, "
            f"which does not match {len(pressures)} pressures in that order. Give one for each "
            "step, or analyse each by itself with --start and --end."
        )
    least = _COMPARABLE * min((abs(found[k]) for k in chosen), default=np.inf)
    others = [k for k in found if k not in chosen and abs(found[k]) > least]
    first = max((k for k in found if k < chosen[0]), default=-1)
    last = min((k for k in found if k > chosen[-1]), default=count)
    steps = [range(before + 1, after) for before, after in pairwise([first, *chosen, last])]
    return steps, [k for k in others if first < k < last]
