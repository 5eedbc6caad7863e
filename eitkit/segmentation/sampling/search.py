"""Find the posterior's modes, by random changes to the best sets of objects found so far."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from eitkit.common.arrays import Array
from eitkit.linalg.threads import each_on_one_thread
from eitkit.segmentation.sampling.births import Births, Candidates
from eitkit.segmentation.sampling.likelihood import Likelihood, State
from eitkit.segmentation.sampling.modes import Mode, draw, find_mode
from eitkit.segmentation.sampling.moves import Moves
from eitkit.segmentation.sampling.shapes import CONTRAST

# Chosen on simulated tanks with a real tank's errors; see `cases.kuopio.like_measured`.
# Real errors are neither Gaussian nor independent, so the readings count as this many times
# noisier, in variance, than they seem. Without that, small false objects appear.
_CAUTION = 2.0
# Laplace's evidence is itself uncertain by a few units, so its differences are divided by this.
_TEMPERATURE = 2.0

_AT_ONCE = 6  # fits in a round. It is fixed, so that the result does not depend on the threads.
_STEPS, _STEPS_OF_A_DRAW = 14, 5
_HOPELESS = 15.0  # a fit is given up this far below the best log evidence
# A mode's chance to be changed falls to a quarter this far below the best one, and to half once it
# has been changed so often.
_SECOND_RATE, _EXHAUSTED = 3.0, 6
# Two modes are one if their objects' centres agree within so many standard deviations. Those are at
# least this share of the body's extent.
_SAME, _LEAST_DEVIATION = 1.5, 0.01
_NEW_VARIANCE = 0.05  # a smaller change of its logarithm is not taken over


@dataclass(eq=False)
class _Entry:
    """What the search knows of a mode."""

    mode: Mode
    evidence: float
    centre_variances: Array
    changes: int = 0
    candidates: Candidates | None = None


class Search:
    """The modes found so far.

    Args:
        starts: The sets of objects to begin with.

    Attributes:
        variance: That of each whitened reading, from what the best mode leaves of them.
    """

    def __init__(self, likelihood: Likelihood, starts: Sequence[Array]) -> None:
        self.likelihood, self.births = likelihood, Births(likelihood)
        self._entries: list[_Entry] = []
        states = [likelihood.at(objects, 0.0) for objects in starts]
        # A fit from afar bends its objects too much if it takes the readings at their word.
        self.variance = max(_CAUTION, min(float(np.mean(s.residual**2)) for s in states) / 10)
        self._add(each_on_one_thread(lambda s: find_mode(s, self.variance, 2 * _STEPS), states))

    @property
    def modes(self) -> list[Mode]:
        """The best first."""
        return [entry.mode for entry in self._entries]

    def run(self, work: float, rng: np.random.Generator) -> None:
        """Change modes and fit them anew, until about so many solves and Jacobians are spent."""
        while work > 0:
            deficits = self._deficits
            changes = np.array([entry.changes for entry in self._entries])
            chances = (1 + deficits / _SECOND_RATE) ** -2 / (1 + changes / _EXHAUSTED)
            chosen = rng.choice(len(chances), _AT_ONCE, p=chances / chances.sum())
            parents = [self._entries[k] for k in chosen]
            for parent in parents:
                parent.changes += 1
            tasks = list(zip(parents, rng.spawn(_AT_ONCE), strict=True))
            found = each_on_one_thread(lambda task: self._changed(*task), tasks)
            work -= sum(mode.work for mode in found)
            self._add(found)

    def draws(self, count: int, rng: np.random.Generator) -> list[State]:
        """Return draws from the posterior, shared among the modes by their evidence."""
        weights = np.exp(-self._deficits / _TEMPERATURE)
        # Evenly spaced quantiles follow the weights more closely than random ones would.
        picks = np.searchsorted(
            np.cumsum(weights) / weights.sum(), (np.arange(count) + 0.5) / count
        )
        modes = [self._entries[k].mode for k in rng.permutation(picks)]
        tasks = list(zip(modes, rng.spawn(count), strict=True))
        return each_on_one_thread(
            lambda task: draw(task[0], self.variance, _STEPS_OF_A_DRAW, task[1]), tasks
        )

    @property
    def _deficits(self) -> Array:
        return self._entries[0].evidence - np.array([entry.evidence for entry in self._entries])

    def _changed(self, parent: _Entry, rng: np.random.Generator) -> Mode:
        def newborn() -> Array:
            parent.candidates = parent.candidates or self.births.candidates(mode, self.variance)
            return self.births.random(parent.candidates, rng)

        mode = parent.mode
        objects = Moves(mode, parent.centre_variances, newborn, rng).random()
        state = self.likelihood.at(objects, mode.state.drift)
        return find_mode(state, self.variance, _STEPS, self._entries[0].evidence - _HOPELESS)

    def _add(self, modes: list[Mode]) -> None:
        """Keep the better of each two that are alike, and estimate the variance anew."""
        for entry in map(self._entry, modes):
            twins = [other for other in self._entries if self._are_alike(entry, other)]
            if all(twin.evidence < entry.evidence for twin in twins):
                entry.changes = max((twin.changes for twin in twins), default=0)
                self._entries = [entry, *(other for other in self._entries if other not in twins)]
        best = max(self._entries, key=lambda entry: entry.evidence).mode
        fitted = np.trace(np.linalg.solve(best.quadratic(self.variance)[2], best.normal))
        spare = max(len(best.residual) - fitted / self.variance, 1)
        variance = _CAUTION * max(1, best.residual @ best.residual / spare)
        if abs(np.log(variance / self.variance)) > _NEW_VARIANCE:
            self.variance = variance
            for entry in self._entries:
                entry.evidence, entry.candidates = entry.mode.evidence(variance), None
        self._entries.sort(key=lambda entry: -entry.evidence)

    def _entry(self, mode: Mode) -> _Entry:
        shapes = self.likelihood.shapes
        variances = np.linalg.inv(mode.quadratic(self.variance)[2]).diagonal()[:-1]
        variances = variances.reshape(mode.state.objects.shape) * shapes.deviations**2
        centre_variances = (
            variances[:, shapes.centre].sum(axis=1) + (_LEAST_DEVIATION * shapes.extent) ** 2
        )
        return _Entry(mode, mode.evidence(self.variance), centre_variances)

    def _are_alike(self, first: _Entry, second: _Entry) -> bool:
        objects, other = first.mode.state.objects, second.mode.state.objects
        centre = self.likelihood.shapes.centre
        if len(objects) != len(other):
            return False
        limits = _SAME**2 * np.minimum.outer(first.centre_variances, second.centre_variances)
        apart = cdist(objects[:, centre], other[:, centre], "sqeuclidean") > limits
        apart |= np.outer(objects[:, CONTRAST], other[:, CONTRAST]) < 0
        return not apart[linear_sum_assignment(apart)].any()
