"""The Gauss–Newton method."""

from collections.abc import Callable
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from eitkit.inverse.problem import Point, Problem
from eitkit.inverse.result import Result
from eitkit.inverse.solvers import steps
from eitkit.inverse.solvers.loop import Limits, Proposal, StepRule, minimise
from eitkit.inverse.solvers.newton_step import bounded_step, proposal_of
from eitkit.linalg import NormalSolver

Schedule = Callable[[Point], float]
"""Gives alpha for the next iteration."""

_SETTLED_ALPHA = 1e-2  # a schedule that changes alpha by less than this share has settled


def gauss_newton(
    problem: Problem,
    start: ArrayLike | Point,
    *,
    schedule: Schedule | None = None,
    step_rule: StepRule = steps.backtracking,
    tolerance: float = 1e-6,
    **limits: Unpack[Limits],
) -> Result:
    """Minimise a smooth problem by Gauss–Newton steps, and return the `Result`.

    With penalties that are not quadratic, this is the method of lagged diffusivity.

    Args:
        schedule: Changes alpha before each iteration; see `eitkit.inverse.alpha`.
        step_rule: From `eitkit.inverse.steps`.
        tolerance: Converged once a step promises less than this share of the objective.
    """
    solver = NormalSolver()

    def direction(point: Point, started: bool | None) -> Proposal:
        before = point.problem.alpha
        if schedule is not None and started:
            point = point.under(point.problem.replace(alpha=schedule(point)))
        settled = schedule is None or (
            started and np.isclose(point.problem.alpha, before, _SETTLED_ALPHA, 0)
        )
        point = point.with_dense_jacobian()
        step = bounded_step(point, [term.lagged_blocks() for term in point.terms], solver)
        return proposal_of(point, step, tolerance if settled else None, lambda length: True)

    return minimise(problem, start, direction, step_rule, **limits)
