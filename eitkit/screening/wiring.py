"""Find dead, saturated and erratic electrodes, and swapped leads."""

from itertools import combinations

import numpy as np

from eitkit.common.arrays import Array
from eitkit.screening.expectation import SMALL, Expectation

_NEXT_TO_ZERO = 0.1  # of the expected reading
_FEWEST_READINGS = 4
_MOST = 0.85  # the share of an electrode's readings that must be so
# An electrode is stuck if its readings agree to the factor _STUCK, where they should span _VARIED.
_STUCK, _VARIED = 1.05, 1.3

# No body changes the sign of many readings that are not small.
_MANY_WRONG, _FEW_WRONG = 0.28, 0.03

_MOST_SWAPS = 3
_SWAP_CANDIDATES, _MOST_TRIED = 6, 32  # the electrodes whose readings fit worst
# Exchanging two leads must lower their readings' mean deviation by this factor and this amount.
_SWAP_FACTOR, _SWAP_AMOUNT = 2.5, 0.1


def stuck_electrodes(expectation: Expectation, frame: Array) -> dict[int, str]:
    """Return the electrodes whose readings are all next to zero, or all alike, with the evidence.

    It is enough that those are so which sense the electrode, or those which drive it.
    """
    ratios = np.abs(expectation.compare(frame, np.isnan(frame)).ratios)
    usable, tiny = expectation.contact_free & ~np.isnan(ratios), ratios < _NEXT_TO_ZERO
    signed = frame * expectation.readings > 0
    by_contact = expectation.protocol.drive == "voltage"  # an open one draws a small current
    through, sensing = expectation.through, expectation.protocol.senses.T != 0

    def evidence(rows: Array) -> str:
        if rows.sum() < _FEWEST_READINGS:
            return ""
        # Small readings that keep their signs were measured, as between electrodes in metal.
        if tiny[rows].mean() >= _MOST and (by_contact or signed[rows].mean() < 1):
            return "is dead: its readings are next to zero"
        stuck = _span(frame[rows]) < _STUCK and _span(expectation.readings[rows]) > _VARIED
        stuck = stuck and rows.sum() >= 2 * _FEWEST_READINGS
        return "is saturated: its readings are all of one size" if stuck else ""

    # A sound electrode may share a few readings, and no others, with a stuck one. So those with the
    # most readings come first.
    candidates = [
        (electrode, rows)
        for role in (through, sensing, through & ~sensing)
        for electrode, rows in enumerate(role)
        if evidence(rows & usable)
    ]
    found: dict[int, str] = {}
    while candidates:
        candidates.sort(key=lambda candidate: -np.count_nonzero(candidate[1] & usable))
        electrode, rows = candidates.pop(0)
        if words := evidence(rows & usable):
            found[electrode], usable = words, usable & ~through[electrode]
    return found


def erratic_electrodes(expectation: Expectation, frame: Array) -> dict[int, str]:
    """Return the electrodes whose readings have random signs, if the other readings' are right.

    This needs no fit, so it still works where too few sound readings are left for one.
    """
    usable = expectation.contact_free & (np.abs(expectation.readings) > SMALL * expectation.typical)
    usable &= ~np.isnan(frame)
    wrong, found = usable & (frame * expectation.readings < 0), dict[int, str]()
    while len(found) <= len(expectation.through) // 5:
        electrode = int(np.argmax(expectation.through @ (1.0 * wrong)))
        rows = usable & expectation.through[electrode]
        if wrong[rows].sum() < max(_FEWEST_READINGS, _MANY_WRONG * rows.sum()):
            break
        found[electrode] = f"is noisy: {wrong[rows].mean():.0%} of its readings have the wrong sign"
        usable, wrong = usable & ~rows, wrong & ~rows
    return found if usable.any() and wrong.sum() < _FEW_WRONG * usable.sum() else {}


def _span(values: Array) -> float:
    """Return the ratio of the larger to the smaller sizes, without the extremes."""
    sizes, skipped = np.sort(np.abs(values)), int((1 - _MOST) * len(values))
    least, most = sizes[skipped], sizes[-1 - skipped]
    return float(most / least) if least else np.inf


def swapped_leads(expectation: Expectation, frame: Array, unsigned: bool) -> list[tuple[int, int]]:
    """Return the pairs of electrodes that fit a homogeneous body far better in each other's place.

    Args:
        unsigned: Whether the readings were magnitudes, so that their signs mean nothing.
    """
    expectation, protocol = expectation.without_reference(), expectation.protocol
    usable = expectation.contact_free & ~np.isnan(frame)
    scaled, sizes = frame / expectation.level(frame), expectation.sizes

    def deviations(order: Array) -> Array:
        responses = protocol.drives @ expectation.transfer[np.ix_(order, order)]
        predicted = np.einsum("re,re->r", responses[protocol.patterns], protocol.senses)
        missed = abs(scaled) - abs(predicted) if unsigned else scaled - predicted
        return np.where(usable, np.abs(missed) / np.hypot(sizes, np.hypot(scaled, predicted)), 0)

    order, pairs = np.arange(protocol.n_electrodes), list[tuple[int, int]]()
    own: Array = expectation.through & usable
    # Patterns on many electrodes spread the error over all readings.
    candidates = (
        _SWAP_CANDIDATES if np.count_nonzero(protocol.drives, 1).max() <= 2 else _MOST_TRIED
    )
    while len(pairs) < _MOST_SWAPS:
        before = deviations(order)
        worst = np.argsort(-(own @ before) / np.maximum(own.sum(axis=1), 1))[:candidates]
        gains = {}
        for first, second in combinations(sorted(worst.tolist()), 2):
            rows, trial = own[first] | own[second], order.copy()
            trial[[first, second]] = order[[second, first]]
            if rows.any() and before[rows].mean() > _SWAP_AMOUNT:
                old, new = before[rows].mean(), deviations(trial)[rows].mean()
                if old > max(_SWAP_FACTOR * new, new + _SWAP_AMOUNT):
                    gains[first, second] = old - new
        if not gains:
            break
        first, second = max(gains, key=gains.__getitem__)
        order[[first, second]] = order[[second, first]]
        pairs.append((first, second))
    return pairs
