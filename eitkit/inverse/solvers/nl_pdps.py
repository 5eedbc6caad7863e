"""The nonlinear primal–dual proximal splitting method."""

from itertools import count
from typing import Any, Unpack

from numpy.typing import ArrayLike

from eitkit.inverse.problem import Point, Problem
from eitkit.inverse.result import Result
from eitkit.inverse.solvers import steps
from eitkit.inverse.solvers.loop import Limits, Proposal, minimise
from eitkit.inverse.solvers.splitting import Splitting

# The operator norms take longer than an iteration, and change little in so many.
_ITERATIONS_PER_NORM = 20


def nl_pdps(problem: Problem, start: ArrayLike, step: float, **limits: Unpack[Limits]) -> Result:
    """Run Valkonen's linearised NL-PDPS: one iteration of `Splitting` per forward solve.

    It needs tens of thousands of iterations, and stops only by its `Limits`.

    Args:
        step: The primal step length t. The dual ones are those of `Splitting.dual_steps`.
    """
    once, counter, dual_steps = Splitting(1, step), count(), None

    def direction(point: Point, duals: Any) -> Proposal:
        nonlocal dual_steps
        tangent = point.linearised()
        if next(counter) % _ITERATIONS_PER_NORM == 0:
            dual_steps = once.dual_steps(tangent)
        found, duals = once.solve(tangent, 0.0, duals, dual_steps)
        return Proposal(point, found - point.unknowns, 0.0, "", lambda length: duals)

    return minimise(problem, start, direction, steps.fixed(), **limits)
