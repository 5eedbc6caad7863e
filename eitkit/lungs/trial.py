"""Collapse and overdistension in a trial of PEEP.

After Costa et al., "Bedside estimation of recruitable alveolar collapse and hyperdistension by
electrical impedance tomography". A pixel has its best compliance at some PEEP. What it has lost of
that is collapse at a lower PEEP, and overdistension at a higher one.
"""

from itertools import pairwise

import numpy as np

from eitkit.common.arrays import Array


def losses(peeps: Array, compliances: Array) -> tuple[Array, Array]:
    """Return each step's collapse and overdistension, from (n_steps, n_pixels) compliances.

    Each is the mean of the pixels' relative losses, weighted by their best compliance.
    """
    best = compliances.max(axis=0)
    lost, above = (
        (best - compliances) / best.sum(),
        peeps[:, None] - peeps[compliances.argmax(axis=0)],
    )
    return (lost * (above < 0)).sum(axis=1), (lost * (above > 0)).sum(axis=1)


def crossing(peeps: Array, collapse: Array, overdistension: Array) -> float | None:
    """Return the PEEP at which the two curves meet, along straight lines between the steps."""
    order = np.argsort(peeps)
    points = list(zip(peeps[order], (collapse - overdistension)[order], strict=True))
    for (low, before), (high, after) in pairwise(points):
        if before > 0 >= after:
            return float(low + (high - low) * before / (before - after))
    return None


def compared(peeps: list[float]) -> range:
    """Return which steps make the trial: all, or if a PEEP comes twice the longest way down."""
    if len(set(peeps)) == len(peeps):
        return range(len(peeps))
    starts = [0, *(np.flatnonzero(np.diff(peeps) >= 0) + 1).tolist(), len(peeps)]
    return max(reversed([range(*pair) for pair in pairwise(starts)]), key=len)
