"""Step rules: how far to go along a direction. Every point they try is within the bounds."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from eitkit.arrays import Array
from eitkit.inverse.loop import Proposal, StepRule
from eitkit.inverse.problem import Point

_SUFFICIENT = 1e-2
_SHORTEST = 1e-9


def backtracking(proposal: Proposal) -> tuple[float, Point]:
    """The longest of 1, 1/2, 1/4, … that lowers the objective enough (Armijo).

    A length that fails even with the model linearised is dropped without a forward solve. One
    that fails because the model is curved gets a second try, bent back by the proposal's
    correction; without that, steps along an L1 misfit's narrow valleys stay tiny (Maratos).
    """
    point, length = proposal.point, 1.0
    tangent = _interpolated(proposal)
    free = all(np.all(np.isinf(bound)) for bound in point.problem.bounds)
    while length > _SHORTEST:
        enough = point.objective + _SUFFICIENT * length * proposal.slope
        if not free or tangent(length) <= enough:
            moved = _moved(proposal, length)
            if enough < moved.objective < np.inf:
                moved = _bent(proposal, length, moved)
            if moved.objective <= enough:
                return length, moved
        length /= 2
    return 0.0, point


def fixed(length: float = 1.0) -> StepRule:
    """Always this length, even uphill; it is only halved where the model cannot be evaluated."""

    def rule(proposal: Proposal) -> tuple[float, Point]:
        tried = length
        while tried > _SHORTEST * length:
            if (moved := _moved(proposal, tried)).objective < np.inf:
                return tried, moved
            tried /= 2
        return 0.0, proposal.point

    return rule


def exact(proposal: Proposal) -> tuple[float, Point]:
    """The best length up to 2, by Brent's method: about ten forward solves."""
    worst = 2 * abs(proposal.point.objective)
    length = _argmin(lambda t: min(_moved(proposal, t).objective, worst), 2.0, 1e-2)
    return _if_lower(proposal, length, _moved(proposal, length))


def residual_interpolation(proposal: Proposal, probe: float = 1.0) -> tuple[float, Point]:
    """The best length up to 1 if each residual is a parabola, fitted to a step of length `probe`.

    That step is kept if it gains nearly as much, which saves a forward solve. Section 2.2.5 of
    Mehsner, "Comparison of different optimization and regularization methods for the solution of
    inverse problems".
    """
    reach, tried = fixed(probe)(proposal)
    if not reach:
        return reach, tried
    objective, before = _interpolated(proposal, (reach, tried.residual)), proposal.point.objective
    length = _argmin(objective, 1.0 if reach == probe else reach, 1e-4)
    if before - tried.objective >= 0.8 * (before - objective(length)):
        return _if_lower(proposal, reach, tried)
    if (bent := _bent(proposal, reach, tried)).objective < objective(length):
        return reach, bent
    return _if_lower(proposal, length, _moved(proposal, length))


def _moved(proposal: Proposal, length: float) -> Point:
    return proposal.point.problem.at(proposal.point.unknowns + length * proposal.step)


def _bent(proposal: Proposal, length: float, moved: Point) -> Point:
    """The moved point with the model's curvature corrected for, where that is a small change."""
    if proposal.correction is None:
        return moved
    point, step = proposal.point, length * proposal.step
    back = proposal.correction(moved.residual - point.residual - point.jacobian @ step)
    small = np.abs(back).max() < np.abs(step).max()
    return point.problem.at(moved.unknowns + back) if small else moved


def _if_lower(proposal: Proposal, length: float, moved: Point) -> tuple[float, Point]:
    return (length, moved) if moved.objective < proposal.point.objective else backtracking(proposal)


def _argmin(function: Callable[[float], float], longest: float, tolerance: float) -> float:
    options = {"xatol": tolerance * longest}
    return float(minimize_scalar(function, bounds=(0, longest), options=options).x)


def _interpolated(
    proposal: Proposal, through: tuple[float, Array] | None = None
) -> Callable[[float], float]:
    """The objective along the step, with a linear residual or a parabola through a given one."""
    point = proposal.point
    changes = point.push_forward(proposal.step)
    bends: list[Array | float] = [0.0] * len(changes)
    if through is not None:
        reach, residual = through
        bends[0] = ((residual - point.residual)[:, None] - reach * changes[0]) / reach**2
    return lambda t: sum(
        replace(term, rows=term.rows + t * change + t**2 * bend).value
        for term, change, bend in zip(point.terms, changes, bends, strict=True)
    )
