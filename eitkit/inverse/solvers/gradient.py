"""Methods that step along the negative gradient, and so never form the Jacobian."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from eitkit.inverse.problem import Point, Problem
from eitkit.inverse.result import Result
from eitkit.inverse.solvers import steps
from eitkit.inverse.solvers.loop import Limits, Proposal, minimise
from eitkit.inverse.solvers.newton_step import active_set, proposal_of
from eitkit.linalg.norms import operator_norm


def steepest_descent(
    problem: Problem, start: ArrayLike, *, tolerance: float = 1e-9, **limits: Unpack[Limits]
) -> Result:
    """Step along −∇Φ, each time to the minimum of the Gauss–Newton model. J is never formed."""

    def direction(point: Point, first: float | None) -> Proposal:
        step = np.where(active_set(point, -point.gradient), 0, -point.gradient)
        # In a narrow valley the steps gain little anywhere, so the gradient must have fallen too.
        first = first or float(np.sum(point.jacobian.rmatvec(point.terms[0].gradient) ** 2))
        fallen = step @ step <= tolerance * first
        pairs = zip(point.terms, point.push_forward(step), strict=True)
        curvature = sum(term.diffusivity @ (change**2).sum(axis=1) for term, change in pairs)
        return proposal_of(
            point,
            step * (step @ step) / (curvature or 1),
            tolerance if fallen else None,
            lambda length: first,
        )

    return minimise(problem, start, direction, steps.backtracking, **limits)


def landweber(
    problem: Problem, start: ArrayLike, *, rate: float | None = None, **limits: Unpack[Limits]
) -> Result:
    """Minimise by the iteration x ← x − rate · ∇Φ, by default with the rate 1/‖W J‖².

    Use alpha = 0, and regularise by stopping early.
    """

    def direction(point: Point, known: float | None) -> Proposal:
        used = known or rate or operator_norm(point.jacobian) ** -2
        return proposal_of(point, -used * point.gradient, 0, lambda length: used)

    return minimise(problem, start, direction, steps.fixed(), **limits)
