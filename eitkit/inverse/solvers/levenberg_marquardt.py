"""The Levenberg–Marquardt method."""

from typing import Unpack

from numpy.typing import ArrayLike

from eitkit.inverse.problem import Point, Problem
from eitkit.inverse.result import Result
from eitkit.inverse.solvers import steps
from eitkit.inverse.solvers.loop import Limits, Proposal, minimise
from eitkit.inverse.solvers.newton_step import bounded_step, proposal_of
from eitkit.linalg import NormalSolver

_FIRST_DAMPING = 1e-2  # as a share of the largest entry on the diagonal of Jᵀ J
_RELIEF = 5  # a full step divides the damping by this


def levenberg_marquardt(
    problem: Problem, start: ArrayLike, *, tolerance: float = 1e-6, **limits: Unpack[Limits]
) -> Result:
    """Minimise a smooth problem by Gauss–Newton steps with ν I added to the Hessian.

    The damping ν falls after a full step, and rises after one that had to be shortened.
    """
    solver = NormalSolver()

    def direction(point: Point, damping: float | None) -> Proposal:
        point = point.with_dense_jacobian()
        if damping is None:
            rows = point.problem.compression() @ point.reduced_jacobian
            damping = _FIRST_DAMPING * (rows**2).sum(axis=0).max()
        step = bounded_step(point, [term.lagged_blocks() for term in point.terms], solver, damping)
        return proposal_of(
            point, step, tolerance, lambda length: damping / (_RELIEF if length == 1 else length)
        )

    return minimise(problem, start, direction, steps.backtracking, **limits)
