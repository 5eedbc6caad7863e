"""Newton's method, with the second derivatives that Gauss–Newton leaves out."""

from collections.abc import Sequence
from functools import partial
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from eitkit.common.arrays import Array
from eitkit.inverse.problem import Point, Problem
from eitkit.inverse.result import Result
from eitkit.inverse.solvers import steps
from eitkit.inverse.solvers.loop import Limits, Proposal, StepRule, minimise
from eitkit.inverse.solvers.newton_step import bounded_step, proposal_of
from eitkit.linalg import NormalSolver
from eitkit.linalg.lowrank import Operator, conjugate_gradients

# Each iteration of conjugate gradients costs a forward solve, so a step is only roughly solved.
_CG_TOLERANCE, _CG_ITERATIONS = 1e-3, 10
# The finite difference's step, as a share of the unknowns: it trades truncation for round-off.
_DIFFERENCE_STEP = 1e-6


def newton(
    problem: Problem,
    start: ArrayLike,
    *,
    model_curvature: bool = True,
    step_rule: StepRule = steps.backtracking,
    tolerance: float = 1e-6,
    **limits: Unpack[Limits],
) -> Result:
    """Minimise a smooth problem by Newton steps, with the penalties' own second derivatives.

    Args:
        model_curvature: Also use those of the model and the map, from differences of Jᵀ w. Each
            product with them costs a forward solve.
    """
    solver = NormalSolver()

    def direction(point: Point, state: None) -> Proposal:
        point = point.with_dense_jacobian()
        blocks = [term.newton_blocks() for term in point.terms]
        refine = partial(_truncated_newton, point, blocks) if model_curvature else None
        return proposal_of(point, bounded_step(point, blocks, solver, refine=refine), tolerance)

    return minimise(problem, start, direction, step_rule, **limits)


def _truncated_newton(
    point: Point, blocks: Sequence[Array], inverse: Operator, rhs: Array
) -> Array:
    """Solve the full Newton system roughly, preconditioned by the Gauss–Newton `inverse`.

    The Hessian is the Gauss–Newton matrix plus Σ w_i ∇²r_i, with w = ρ′(r). That sum times v is
    the derivative of Jᵀ w along v, with w held fixed.
    """
    slopes = point.terms[0].gradient
    here = point.jacobian.rmatvec(slopes)

    def hessian(v: Array) -> Array:
        changes = zip(blocks, point.push_forward(v), strict=True)
        first = point.pull_back([np.einsum("gab,gb->ga", b, c).ravel() for b, c in changes])
        tiny = _DIFFERENCE_STEP * (np.abs(point.unknowns).max() or 1) / (np.abs(v).max() or 1)
        there = Point(point.problem, point.unknowns + tiny * v).jacobian.rmatvec(slopes)
        return first + (there - here) / tiny

    return conjugate_gradients(hessian, rhs, inverse, _CG_TOLERANCE, _CG_ITERATIONS)
