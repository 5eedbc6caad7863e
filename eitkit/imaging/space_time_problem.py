"""Pose total variation in space and time for some frames, and find its two weights."""

from dataclasses import dataclass

import numpy as np

from eitkit.calibration.evidence import smooth_prior
from eitkit.common.arrays import Array
from eitkit.imaging.frame_problems import FrameProblems
from eitkit.inverse import Problem, Spectrum
from eitkit.inverse.kalman import KalmanFilter
from eitkit.inverse.solvers.space_time import Solution, space_time
from eitkit.linalg.threads import serial_blas

# Both were chosen on objects that move slowly, move fast, or appear, of three contrasts. Twice or
# half of either changes the error by less than a tenth.
_OF_ONE_FRAME, _IN_TIME = 0.4, 0.3
_STILLEST = 1e-3  # the share by which even a still image is taken to change in each frame


@dataclass(frozen=True, eq=False)
class SpaceTime:
    """The problems of all frames, and what couples them.

    Attributes:
        alpha, beta: The weights of the variation in space, and of the mean jump between frames.
    """

    problems: FrameProblems
    alpha: float
    beta: float

    @classmethod
    def of(cls, problems: FrameProblems, frames: Array) -> "SpaceTime":
        """Take the weights from the smooth images of some successive frames.

        Under Laplace priors, each weight times its variation is about the same number.
        """
        images, masses = (
            _smooth_images(problems, _each(problems, frames)),
            problems.posed.graph.masses,
        )
        shared = problems.posed.problem
        alpha = problems.options.alpha or _OF_ONE_FRAME * shared.alpha
        jumps = np.abs(np.diff(images, axis=0)).sum(axis=0) + _STILLEST * np.abs(images).sum(axis=0)
        ratio = sum(map(shared.prior, images)) / max(np.average(jumps, weights=masses), 1e-12)
        return cls(problems, alpha, _IN_TIME * alpha * (ratio or 1))

    def solved(self, frames: Array) -> Solution:
        """Return the minimiser for successive frames."""
        each = [problem.replace(alpha=self.alpha) for problem in _each(self.problems, frames)]
        masses = self.problems.posed.graph.masses
        start = _smooth_images(self.problems, each)
        return space_time(each, start, self.beta * masses / masses.sum())


def _each(problems: FrameProblems, frames: Array) -> list[Problem]:
    return [problems.posed_for(frame).problem for frame in frames]


def _smooth_images(problems: FrameProblems, each: list[Problem]) -> Array:
    """Return the Kalman smoother's images at first order."""
    shared, prior = problems.posed.problem, smooth_prior(problems.errors.unknowns)
    with serial_blas():
        flat = shared.replace(prior=prior).at(np.zeros(prior.size))
        spectrum, predicted = Spectrum.at(flat), flat.evaluation.prediction
        left = shared.mix @ np.linalg.lstsq(shared.compression(), spectrum.left)[0]
        changes = np.nan_to_num([problem.readings - predicted for problem in each])
        kalman = KalmanFilter(spectrum, left, shared.n_valid)
        coefficients = kalman.smoothed(shared.weigh(changes.T).T)
    return coefficients @ spectrum.images.T
