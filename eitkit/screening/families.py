"""Find which of the usual protocols on a ring of electrodes some bare readings belong to."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from eit_protocols import Protocol, from_abmn
from eit_protocols.patterns import MAX_ELECTRODES
from eitkit.common.arrays import Array
from eitkit.common.medians import weighted_median
from eitkit.instrument.homogeneous import common_phase
from eitkit.screening import ring

_FEWEST_ELECTRODES = 5
_ALL_SKIPS = 32  # with more electrodes, the sense pairs are neighbours or like the drive pairs
_FEWEST_FOR_MARGIN = 16  # with fewer, nobody leaves out the readings next to the driven ones
_FLOOR = 0.3  # of the median reading; the misfit of a smaller one is measured against this

GOOD_FIT = 0.2
"""Tanks with objects stay under this `Match.misfit`. Above it, bad electrodes are allowed for."""

_NO_FIT = 0.36  # chests on a disk reach 0.3
# The correlation of the readings' log sizes with the prediction's must reach this, and this many
# standard deviations of the correlation that random numbers have.
_LEAST_CORRELATION, _BY_CHANCE = 0.55, 4.0
_ALL_ALIKE = 0.05  # unless they differ by less than this, or than half the prediction's spread
_MOST_OTHER_ZEROS = 0.3  # of the readings; a dead one of 16 electrodes has a quarter
_RETRIED = 16  # so many of the best are tried again without their worst electrodes
_RARITY = 1.15  # a protocol must fit better by this factor for each thing that is rare about it
# A protocol rivals the best one if its misfit is under _CLOSE times the best, plus _CLOSE_MARGIN.
# It is then tried with an inhomogeneous body, whose fit weights each reading by _TOLERANCE, and is
# dropped if that fit is _WORSE times worse than the best.
_CLOSE, _CLOSE_MARGIN, _WORSE, _TOLERANCE = 1.5, 0.05, 2.0, 0.01
_MAYBE_SATURATED = 0.9  # of the largest reading; no body can explain such ones, so they have no say
_ALIKE = 1.25  # those that remain fit alike within this factor


@dataclass(frozen=True)
class PairProtocol:
    """A common protocol of electrode pairs on one ring.

    It drives the pairs (i, i + drive_skip + 1) for rising i, and reads each on (j, j + sense_skip +
    1).

    Attributes:
        n_patterns: How many drives; opposite pairs may be driven only once each.
        rotating: Whether j starts at i, and not at 0.
        driven: Whether the readings on driven electrodes have a place too.
        half: Whether only the readings with j > i do, since the others are their reciprocals.
        beside: Whether the readings next to a driven electrode have a place.
    """

    n_electrodes: int
    n_patterns: int
    drive_skip: int
    sense_skip: int
    rotating: bool
    driven: bool
    half: bool
    beside: bool = True

    def __str__(self) -> str:
        def pairs(skip: int) -> str:
            known = {0: "adjacent", self.n_electrodes / 2 - 1: f"opposite (skip {skip})"}
            return known.get(skip, f"skip {skip}")

        name = pairs(self.drive_skip)
        if self.sense_skip != self.drive_skip:
            name = f"{name} drive and {pairs(self.sense_skip)} readings"
        order = "rotating with the drive" if self.rotating else "in fixed order"
        order = "half of the readings" if self.half else order
        driven = ", with the driven electrodes" * self.driven
        driven += ", without those next to the driven electrodes" * (not self.beside)
        return f"{name} on {self.n_electrodes} electrodes, {order}{driven}"

    @property
    def rows(self) -> Array:
        """(n_readings, 4) the electrodes A, B, M and N."""
        n = self.n_electrodes
        i, j = np.divmod(np.arange(self.n_patterns * n), n)
        j = (i + j) % n if self.rotating else j
        rows = np.column_stack([i, (i + self.drive_skip + 1) % n, j, (j + self.sense_skip + 1) % n])
        if not self.beside:
            gaps = (rows[:, :2, None] - rows[:, None, 2:]) % n
            return rows[((gaps > 1) & (gaps < n - 1)).all(axis=(1, 2))]
        return rows[(self.driven | ~_on_driven(rows)) & ((j > i) | (not self.half))]

    @property
    def backward(self) -> bool:
        """Whether its drive or sense pairs reach over half way round."""
        return 2 * (max(self.drive_skip, self.sense_skip) + 1) > self.n_electrodes

    @property
    def rarity(self) -> int:
        """The number of uncommon features that it has, which breaks ties between protocols."""
        unlike, odd = self.sense_skip not in (0, self.drive_skip), self.n_electrodes % 4 > 0
        return sum([2 * self.backward, self.drive_skip > 0, unlike, odd, not self.beside])


class Match(NamedTuple):
    """How well readings fit one protocol on a homogeneous body.

    Attributes:
        sign: "signed", "negated" or "magnitudes".
        misfit: The mean of |d − h| / (|d| + |h|), with a floor under small readings.
        by_zeros: Whether the readings are zero just where it has them on driven electrodes.
    """

    usual: PairProtocol
    sign: str
    misfit: float
    by_zeros: bool = False

    def __str__(self) -> str:
        endings = {
            "signed": "",
            "negated": ", with the sign U_N − U_M",
            "magnitudes": ", as magnitudes",
        }
        return f"{self.usual}{endings[self.sign]}"

    def predicted(self, transfer: Array) -> Array:
        """Return a body's readings in this order and sign; NaN on driven electrodes."""
        return _with_sign(_predicted(self.usual.rows, transfer), self.sign)

    def protocol(self, current: float = 1.0) -> Protocol:
        """Return the protocol whose readings have this order and sign."""
        rows = self.usual.rows[:, [0, 1, 3, 2] if self.sign == "negated" else [0, 1, 2, 3]]
        return from_abmn(self.usual.n_electrodes, rows, current)


def identify(readings: Array, transfer: Array | None = None) -> list[Match]:
    """Return the usual protocol that fits a frame best, then any that fit alike; none if none fits.

    Readings that are exactly 0 count as missing, as files have them for those that were not taken.
    If those lie just on a protocol's driven electrodes, that outranks any fit.

    Args:
        transfer: The body's (L, L) matrix from currents to potentials. By default the body is a
            disk with any number of evenly spaced electrodes.
    """
    values = (readings / common_phase(readings)).real
    values = np.where(values == 0, np.nan, values)
    signs = ["signed", "negated", *["magnitudes"] * (not (values < 0).any())]
    tried, zeros = [], np.isnan(values)
    candidates = usual_protocols(len(values), None if transfer is None else len(transfer))
    shown = [u for u in candidates if u.driven and zeros.any() and _has_driven_at(u, zeros)]
    for usual in shown or candidates:
        rows = usual.rows
        predicted = _predicted(
            rows, ring.transfer(usual.n_electrodes) if transfer is None else transfer
        )
        with_signs = np.array([_with_sign(predicted, sign) for sign in signs])
        misfits = map(_mean, _misfits(values, with_signs))
        for sign, signed, misfit in zip(signs, with_signs, misfits, strict=True):
            tried.append((Match(usual, sign, misfit, bool(shown)), rows, signed))
    tried.sort(key=lambda entry: _ranking(entry[0]))
    tried = tried[:_RETRIED]
    if tried and tried[0][0].misfit > GOOD_FIT / 2:
        trimmed = [_without_bad_electrodes(values, *entry) for entry in tried]
        if min(match.misfit for match, _, _ in trimmed) < tried[0][0].misfit / 2:
            tried = sorted(trimmed, key=lambda entry: _ranking(entry[0]))
    if not (shown or (tried and tried[0][0].misfit <= _NO_FIT and resembles(values, tried[0][2]))):
        return []

    # Magnitudes and signed readings of one protocol may tie, and are no alternatives. Nor are pairs
    # that are counted backward, which give the same image turned.
    rivals: dict[bytes, tuple[Match, Array, Array]] = {}
    for match, rows, predicted in tried:
        close = match.misfit < _CLOSE * tried[0][0].misfit + _CLOSE_MARGIN
        if not rivals or (close and not match.usual.backward):
            pairs = np.sort(rows.reshape(-1, 2), axis=1).tobytes()
            rivals.setdefault(pairs, (match, rows, predicted))
    matches = [match for match, _, _ in rivals.values()]
    if len(matches) > 1:
        # A homogeneous body is too symmetric to tell some protocols apart, but objects do.
        costs = np.array([_cost_of_a_body(values, *entry) for entry in rivals.values()])
        matches = [m for m, cost in zip(matches, costs, strict=True) if cost < _WORSE * costs.min()]
    return [match for match in matches if match.misfit < _ALIKE * matches[0].misfit + 1e-3]


def _cost_of_a_body(values: Array, match: Match, rows: Array, predicted: Array) -> float:
    """Return the least mean square residual, with the image's own penalty, of a linear image."""
    n, known = match.usual.n_electrodes, ~np.isnan(values + predicted)
    below = known & (np.abs(values) < _MAYBE_SATURATED * np.abs(values[known]).max())
    known = below if below.any() else known
    rows, values, predicted = rows[known], values[known], predicted[known]
    homogeneous = _predicted(rows, ring.transfer(n))
    signs = np.sign(_with_sign(homogeneous, match.sign) * homogeneous)
    sizes = np.abs(homogeneous) + _FLOOR * np.median(np.abs(homogeneous))
    columns = np.column_stack([ring.sensitivities(n, rows), homogeneous]) * (signs / sizes)[:, None]
    scaled = values * np.abs(homogeneous).sum() / np.abs(values).sum()
    data = (scaled - predicted * np.abs(homogeneous).sum() / np.abs(predicted).sum()) / sizes
    normal = columns.T @ columns + _TOLERANCE**2 * np.eye(columns.shape[1])
    return (
        float(data @ (data - columns @ np.linalg.solve(normal, data @ columns))) / len(data) + 1e-9
    )


def resembles(readings: Array, predicted: Array, correlation: float = _LEAST_CORRELATION) -> bool:
    """Return whether readings are large where a prediction is, as random numbers are not.

    Args:
        correlation: The least that the logarithms of their sizes must have.
    """
    known = ~np.isnan(readings + predicted)
    if known.sum() < 3 or not readings[known].any() or not predicted[known].any():
        return False
    sizes = [np.abs(values[known]) for values in (readings, predicted)]
    logs = [np.log(size + _FLOOR * size.mean()) for size in sizes]
    if np.std(logs[0] - logs[1]) < max(np.std(logs[1]) / 2, _ALL_ALIKE):
        return True
    least = min(max(correlation, _BY_CHANCE / np.sqrt(known.sum())), 0.9)
    return bool(min(map(np.ptp, logs)) > 0 and np.corrcoef(logs)[0, 1] > least)


@lru_cache(64)
def usual_protocols(count: int, n_electrodes: int | None = None) -> tuple[PairProtocol, ...]:
    """Return those with `count` readings, on one number of electrodes or on any."""
    fewest, most = max(_FEWEST_ELECTRODES, int(np.sqrt(count))), int(np.sqrt(2 * count)) + 6
    numbers = (
        range(fewest, min(most, MAX_ELECTRODES) + 1) if n_electrodes is None else [n_electrodes]
    )
    return tuple(usual for n in numbers for usual in _on_ring(n, count))


def _on_ring(n: int, count: int) -> Iterator[PairProtocol]:
    for skip in range(n // 2) if not count % n else ():
        near = {(k + side) % n for k in (0, skip + 1, -skip - 1) for side in (-1, 0, 1)}
        if n * (n - len(near)) == count and n >= _FEWEST_FOR_MARGIN:
            yield from (
                PairProtocol(n, n, skip, skip, turns, False, False, False)
                for turns in (False, True)
            )
    if not any(count * 2 in (n * each, 2 * n * each) for each in range(n - 4, n + 1)):
        return
    for drive, driven in product(range(n - 1), (False, True)):
        for sense in range(n - 1) if n <= _ALL_SKIPS else {0, drive}:
            touching = {0, drive + 1, -(sense + 1) % n, (drive - sense) % n}
            each = n if driven else n - len(touching)
            for n_patterns in {n, n // 2 if 2 * (drive + 1) == n else n}:
                if n_patterns * each == count:
                    yield PairProtocol(n, n_patterns, drive, sense, False, driven, False)
                    yield PairProtocol(n, n_patterns, drive, sense, True, driven, False)
            if sense == drive and not driven and n * each == 2 * count:
                yield PairProtocol(n, n, drive, sense, False, False, True)


def _has_driven_at(usual: PairProtocol, zeros: Array) -> bool:
    """Return whether those are its driven readings, apart from any that a dead electrode has."""
    driven = _on_driven(usual.rows)
    return bool(zeros[driven].all() and zeros[~driven].mean() < _MOST_OTHER_ZEROS)


def _on_driven(rows: Array) -> Array:
    a, b, m, n = rows.T
    return (a == m) | (a == n) | (b == m) | (b == n)


def _predicted(rows: Array, transfer: Array) -> Array:
    """Return the readings; NaN on driven electrodes, where the contacts decide them."""
    a, b, m, n = rows.T
    values = transfer[a, m] - transfer[a, n] - transfer[b, m] + transfer[b, n]
    return np.where(_on_driven(rows), np.nan, values)


def _with_sign(values: Array, sign: str) -> Array:
    return {"signed": np.positive, "negated": np.negative, "magnitudes": np.abs}[sign](values)


def _misfits(values: Array, predicted: Array) -> Array:
    """Return each reading's misfit against the best multiple of a prediction; NaN if missing.

    Args:
        predicted: (n_readings,), or several such rows that differ only in their signs.
    """
    sizes = np.abs(np.atleast_2d(predicted)[0])
    usable = ~np.isnan(values) & (sizes > 1e-9 * np.nanmax(sizes, initial=0))
    if usable.sum() < _FEWEST_ELECTRODES:
        return np.ones(predicted.shape)
    scale = weighted_median(np.abs(values[usable]) / sizes[usable], np.sqrt(sizes[usable]))
    floor = _FLOOR * np.median(sizes[usable])
    return np.abs(values / scale - predicted) / (np.abs(values / scale) + sizes + floor)


def _without_bad_electrodes(
    values: Array, match: Match, rows: Array, predicted: Array
) -> tuple[Match, Array, Array]:
    """Return the match and the prediction without the worst fifth of the electrodes."""
    n = match.usual.n_electrodes
    through = (rows[:, :, None] == np.arange(n)).any(axis=1).T
    for _ in range(max(n // 5, 1)):
        # The median reading may be a bad one, so the scale is found anew without each candidate.
        misfits = _misfits(values, predicted)
        means = np.array([_mean(misfits[own]) for own in through])
        means[~(through & ~np.isnan(misfits)).any(axis=1)] = -1
        trials = [np.where(through[k], np.nan, predicted) for k in np.argsort(-means)[:_RETRIED]]
        predicted = min(trials, key=lambda trial: _mean(_misfits(values, trial)))
    return match._replace(misfit=_mean(_misfits(values, predicted))), rows, predicted


def _mean(misfits: Array) -> float:
    known = misfits[~np.isnan(misfits)]
    return float(known.mean()) if known.size else 1.0


def _ranking(match: Match) -> float:
    return round((match.misfit + 1e-3) * _RARITY**match.usual.rarity, 9)
