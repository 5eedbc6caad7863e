"""Step rules: how far to go along a direction. Every point they try is within the bounds."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy  # its optimize is slow to import, and is loaded when it is first used

from eitkit.common.arrays import Array
from eitkit.inverse.problem import Point
from eitkit.inverse.solvers.loop import Proposal, StepRule

__all__ = ["backtracking", "exact", "fixed", "residual_interpolation"]

_SUFFICIENT = 1e-2  # Armijo's constant: the share of the first-order gain that a step must reach
_SHORTEST = 1e-9  # a rule gives up at this share of the step
_NEARLY_BEST = 0.8  # a probe with this share of the best gain is kept, to save a forward solve


def backtracking(proposal: Proposal) -> tuple[float, Point]:
    """Take the longest of 1, 1/2, 1/4, … that lowers the objective enough (Armijo).

    A length that fails even with the model linearised is dropped without a forward solve. One
    that fails because the model is curved gets a second try with a second-order
    correction. Without that, steps along an L1 misfit's narrow valleys stay tiny (Maratos).
    Shorter lengths that would fail alike get that correction at once.
    """
    point, length = proposal.point, 1.0
    tangent = _interpolated(proposal)
    free = all(np.all(np.isinf(bound)) for bound in point.problem.bounds)
    failure: _Failure | None = None
    while length > _SHORTEST:
        enough = point.objective + _SUFFICIENT * length * proposal.slope
        if not free or tangent(length) <= enough:
            if free and failure is not None and failure.needs_correction(length, enough):
                moved = failure.corrected(length)
            else:
                moved = _moved(proposal, length)
                if enough < moved.objective < np.inf and proposal.correction is not None:
                    failure = _Failure(proposal, length, moved)
                    moved = failure.corrected(length) if failure.is_small else moved
            if moved.objective <= enough:
                return length, moved
        length /= 2
    return 0.0, point


def fixed(length: float = 1.0) -> StepRule:
    """Return the rule that always takes this length, even uphill.

    The length is halved only where the model cannot be evaluated.
    """

    def rule(proposal: Proposal) -> tuple[float, Point]:
        tried = length
        while tried > _SHORTEST * length:
            if (moved := _moved(proposal, tried)).objective < np.inf:
                return tried, moved
            tried /= 2
        return 0.0, proposal.point

    return rule


def exact(proposal: Proposal) -> tuple[float, Point]:
    """Take the best length up to 2, by Brent's method: about ten forward solves."""
    worst = 2 * abs(proposal.point.objective)
    length = _argmin(lambda t: min(_moved(proposal, t).objective, worst), 2.0, 1e-2)
    return _if_lower(proposal, length, _moved(proposal, length))


def residual_interpolation(proposal: Proposal, probe: float = 1.0) -> tuple[float, Point]:
    """Take the best length up to 1, with each residual interpolated by a parabola.

    The parabolas are fitted to a step of length `probe`. That step is kept if it gains nearly as
    much, which saves a forward solve. Section 2.2.5 of Mehsner, "Comparison of different
    optimization and regularization methods for the solution of inverse problems".
    """
    reach, tried = fixed(probe)(proposal)
    if not reach:
        return reach, tried
    objective, before = _interpolated(proposal, (reach, tried.residual)), proposal.point.objective
    length = _argmin(objective, 1.0 if reach == probe else reach, 1e-4)
    if before - tried.objective >= _NEARLY_BEST * (before - objective(length)):
        return _if_lower(proposal, reach, tried)
    if proposal.correction is not None:
        failure = _Failure(proposal, reach, tried)
        corrected = failure.corrected(reach) if failure.is_small else tried
        if corrected.objective < objective(length):
            return reach, corrected
    return _if_lower(proposal, length, _moved(proposal, length))


def _moved(proposal: Proposal, length: float) -> Point:
    return proposal.point.problem.at(proposal.point.unknowns + length * proposal.step)


class _Failure:
    """What a step that went too far showed of the model's curvature, which grows with length²."""

    def __init__(self, proposal: Proposal, length: float, moved: Point) -> None:
        assert proposal.correction is not None
        point, step = proposal.point, length * proposal.step
        self._proposal, self._length, self._end = proposal, length, moved.unknowns
        self._back = proposal.correction(moved.residual - point.residual - point.jacobian @ step)
        self._parabola = _interpolated(proposal, (length, moved.residual))
        self.is_small = np.abs(self._back).max() < np.abs(step).max()  # or it is not trusted

    def needs_correction(self, length: float, enough: float) -> bool:
        """Return whether a shorter step will need the correction too, to fall to `enough`."""
        return self.is_small and self._parabola(length) > enough

    def corrected(self, length: float) -> Point:
        """Return the end of a step of this length, with a second-order correction."""
        point, share = self._proposal.point, length / self._length
        end = point.unknowns + share * (self._end - point.unknowns)
        return point.problem.at(end + share**2 * self._back)


def _if_lower(proposal: Proposal, length: float, moved: Point) -> tuple[float, Point]:
    return (length, moved) if moved.objective < proposal.point.objective else backtracking(proposal)


def _argmin(function: Callable[[float], float], longest: float, tolerance: float) -> float:
    options = {"xatol": tolerance * longest}
    return float(scipy.optimize.minimize_scalar(function, bounds=(0, longest), options=options).x)


def _interpolated(
    proposal: Proposal, through: tuple[float, Array] | None = None
) -> Callable[[float], float]:
    """Return the objective as a function of the step's length, without forward solves.

    The residual is linear in the length, or a parabola `through` a given length and residual.
    """
    point = proposal.point
    changes = point.push_forward(proposal.step)
    curvatures: list[Array | float] = [0.0] * len(changes)
    if through is not None:
        reach, residual = through
        curvatures[0] = ((residual - point.residual)[:, None] - reach * changes[0]) / reach**2
    return lambda t: sum(
        replace(term, rows=term.rows + t * change + t**2 * curvature).value
        for term, change, curvature in zip(point.terms, changes, curvatures, strict=True)
    )
