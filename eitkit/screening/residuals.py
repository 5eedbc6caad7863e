"""Find electrodes whose readings no body explains together with the other readings.

The most suspect electrode is left out, then the next, and so on. Only then is each of them judged,
with the others left out, so that bad electrodes do not hide each other.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from eitkit.common.arrays import Array, Matrix
from eitkit.screening.expectation import Expectation
from eitkit.screening.ridge import AS_LIKELY, Ridge, divided

# The limits below lie between what sound electrodes and bad ones gave, on simulations with objects
# of contrast 1,000 at the wall and on real tanks and chests. `benchmarks/findings.py` counts both.

MODEL_TOLERANCE = 1e-3
"""The share of a reading that costs a fit as much as a strong object does."""

# The share by which an electrode's readings may miss all bodies; nonlinearity gives half of that.
_BODY_LIMIT = 0.025
# The same two for protocols with so few readings that such a close fit explains anything.
_LOOSE_TOLERANCE, _LOOSE_LIMIT = 0.03, 0.14
_PLENTY = 3  # readings for each independent one; from here on the loose fit adds nothing

# The share by which they may miss reciprocity, without and with a reference, which cancels the
# fixed differences between an instrument's channels.
_RECIPROCITY_LIMITS = {False: 0.012, True: 0.006}

# An electrode is bad if its errors' variance exceeds the limit's by this many times the others'.
_BAD_RATIO = 16.0
_SUSPECT_RATIO = 1.6  # it is suspect at this many; with a fifth equally bad, each has about 2
_CHANCE = 1e-6  # of noise alone giving the ratio; this counts where few readings are left
_LEAST_DEGREES, _LEAST_SHARE = 3, 0.1  # of the residual that must be left, to know the noise
# Outliers must not get an electrode blamed. So it is judged without its two worst readings, and one
# more for every _FEW_OUTLIERS that it has. With one left out for every _MANY_OUTLIERS, its variance
# must still be √_BAD_RATIO times the others'.
_FEW_OUTLIERS, _MANY_OUTLIERS = 12, 4
_EXACTLY_SCORED = 3  # electrodes with the largest residuals, at each step
_SAME_SIZE = 0.05  # the share by which the scale of a reading's error may be off


class Criterion(NamedTuple):
    """What sound readings must meet.

    Attributes:
        columns: (n_readings, k) the changes that are no fault, each over the tolerance.
        limit: The root mean square share by which an electrode's readings may miss them.
        what: Words for what they then miss.
    """

    columns: Matrix
    limit: float
    what: str


def criteria(expectation: Expectation) -> list[Criterion]:
    """Return the criteria that suit the protocol, the most sensitive first."""
    found, limit = [], _RECIPROCITY_LIMITS[expectation.referenced]
    if (reciprocal := expectation.reciprocal_columns()) is not None:
        found.append(Criterion(reciprocal / MODEL_TOLERANCE, limit, "reciprocity"))
    if expectation.body is not None:
        body = expectation.body_columns()
        found.append(Criterion(body / MODEL_TOLERANCE, _BODY_LIMIT, "any body's"))
        independent = (body if reciprocal is None else reciprocal).shape[1]
        if expectation.contact_free.sum() < _PLENTY * independent:
            found.append(Criterion(body / _LOOSE_TOLERANCE, _LOOSE_LIMIT, "any body's"))
    return found


def inconsistent_electrodes(expectation: Expectation, frame: Array) -> dict[int, str]:
    """Return the electrodes that fail any criterion, each with the evidence against it.

    Args:
        frame: Real readings; NaN marks those that are missing or already left out.
    """
    found: dict[int, str] = {}
    accusers: dict[int, _Test] = {}
    for criterion in criteria(expectation):
        test = _Test(expectation, frame, criterion)
        if not (new := test.suspects(list(found))):
            continue
        # The last are judged first, while the earlier ones can take the blame from them. One whose
        # readings all go through suspects may be the single cause of them all, so it stays longest.
        suspects = [*expectation.enclosed([*found, *new], test.usable), *found, *new]
        accusers, found = {k: accusers[k] if k in found else test for k in suspects}, {}
        for electrode in suspects[::-1]:
            others = [other for other in suspects if other != electrode]
            if evidence := accusers[electrode].judge(electrode, others):
                found[electrode] = evidence
            else:
                suspects = others
    return found


class _Test:
    """An F test of what a ridge regression gains without an electrode's readings."""

    def __init__(self, expectation: Expectation, frame: Array, criterion: Criterion) -> None:
        self.expectation, self.frame = expectation, frame
        self.columns, self.limit, self.what = criterion
        self.usable = expectation.contact_free & ~np.isnan(frame - expectation.readings)
        self.degrees = 0.0  # of the residual, with the fewest electrodes left out
        self._sizes, self._scaled = np.zeros(len(frame)), self.columns
        self._fits: dict[frozenset[int], Ridge] = {}  # by the electrodes left out

    def suspects(self, known: list[int]) -> list[int]:
        """Return the further electrodes that are worth judging, the worst first."""
        through, suspects = self.expectation.through, dict[int, float]()
        most = (through & self.usable).any(axis=1).sum() // 4 + 1
        while True:
            ridge, deviations = self._fit([*known, *suspects], [*known, *suspects])
            self.degrees = max(self.degrees, ridge.degrees)
            residual = ridge.residual(deviations)
            cost = float(np.nansum(residual * deviations))
            electrode, variance = self._worst(ridge, residual, cost)
            if electrode is None or len(known) + len(suspects) >= most:
                break
            suspects[electrode] = variance
        if not suspects:
            return []
        rest = ridge.trimmed(deviations, int(ridge.kept.sum()) // len(through))
        allowed = self._allowed(rest.cost / max(rest.degrees, 1))
        return [electrode for electrode, variance in suspects.items() if variance > allowed]

    def judge(self, electrode: int, left_out: list[int]) -> str:
        """Return the evidence against an electrode, or an empty string. Outliers do not count."""
        all_out = [*left_out, electrode]
        (ridge, deviations), (rest, _) = (self._fit(out, all_out) for out in (left_out, all_out))
        count = int(np.sum(ridge.kept & ~rest.kept))

        def variances(outliers: int) -> tuple[float, float, float]:
            """Return that of its errors, that of the others', and the degrees of the latter."""
            with_it, without = (fit.trimmed(deviations, outliers) for fit in (ridge, rest))
            noise = without.cost / max(without.degrees, 1)
            return (with_it.cost - without.cost) / max(count, 1), noise, without.degrees

        variance, noise, degrees = variances(2 + count // _FEW_OUTLIERS)
        if not count or degrees < max(_LEAST_DEGREES, _LEAST_SHARE * self.degrees):
            return ""
        if variance <= max(self._allowed(noise), fdtri(count, degrees, 1 - _CHANCE) * noise):
            return ""
        remaining, calmer, _ = variances(2 + count // _MANY_OUTLIERS)
        if remaining <= np.sqrt(_BAD_RATIO) * calmer:
            return ""
        return (
            f"is noisy or has poor contact: its readings miss {self.what} by "
            f"{variance**0.5:.1%}, and the other readings by {noise**0.5:.2%}"
        )

    def _allowed(self, noise: float) -> float:
        """Return the largest variance of a sound electrode's errors, given that of the others."""
        return self.limit**2 + _BAD_RATIO * noise

    def _worst(self, ridge: Ridge, residual: Array, cost: float) -> tuple[int | None, float]:
        """Return the electrode that stands out most, if any does, and its errors' variance."""
        own = self.expectation.through & ridge.kept
        counts, total = own.sum(axis=1), ridge.kept.sum()
        testable = (counts > 0) & (counts < total) & (counts * self.limit**2 < cost)
        rough = np.where(testable, own @ ridge.scores(residual) / np.maximum(counts, 1), -1)
        candidates = [int(k) for k in np.argsort(-rough)[:_EXACTLY_SCORED] if testable[k]]
        if not candidates:
            return None, 0.0
        gains = {k: ridge.gain_without(residual, own[k]) for k in candidates}
        worst = max(gains, key=lambda k: gains[k] / np.sqrt(counts[k]))
        # With a skip protocol, one factor on an electrode's readings is gone without a partner's
        # too. But only its own factor explains them.
        scaled = own * np.nan_to_num(self.frame) / self._sizes
        lengths = np.einsum("er,er->e", scaled, ridge.residual(scaled))
        by_factor = testable * (scaled @ residual) ** 2 / np.maximum(lengths, 1e-300)
        if by_factor.max() > AS_LIKELY * gains[worst]:
            worst = int(by_factor.argmax())
            gains[worst] = ridge.gain_without(residual, own[worst])
        variance, rest = (
            gains[worst] / counts[worst],
            (cost - gains[worst]) / (total - counts[worst]),
        )
        return (worst if variance > max(self.limit**2, _SUSPECT_RATIO * rest) else None), variance

    def _fit(self, left_out: list[int], distrusted: list[int]) -> tuple[Ridge, Array]:
        """Return the fit without some electrodes, and its data, scaled without some others."""
        comparison = self.expectation.compare(self.frame, self.expectation.lost_with(distrusted))
        kept = self.usable & ~self.expectation.lost_with(left_out)
        # Leaving out an electrode seldom changes the sizes much, so earlier fits still serve.
        if not np.allclose(self._sizes, comparison.sizes, _SAME_SIZE, 0):
            self._sizes, self._fits = comparison.sizes, {}
            self._scaled = divided(self.columns, comparison.sizes)
        if (key := frozenset(left_out)) not in self._fits:
            nearest = max((other for other in self._fits if other < key), key=len, default=key)
            self._fits[key] = Ridge(self._scaled, kept, self._fits.get(nearest))
        return self._fits[key], comparison.deviations * comparison.sizes / self._sizes
