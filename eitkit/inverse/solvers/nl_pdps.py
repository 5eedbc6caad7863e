"""The nonlinear primal–dual proximal splitting method."""

from typing import Any, Unpack

from numpy.typing import ArrayLike

from eitkit.inverse.problem import Point, Problem
from eitkit.inverse.result import Result
from eitkit.inverse.solvers import steps
from eitkit.inverse.solvers.loop import Limits, Proposal, minimise
from eitkit.inverse.solvers.splitting import Splitting


def nl_pdps(problem: Problem, start: ArrayLike, step: float, **limits: Unpack[Limits]) -> Result:
    """Run Valkonen's linearised NL-PDPS: one iteration of `Splitting` per forward solve.

    It needs tens of thousands of iterations, and stops only by its `Limits`.
    """
    once = Splitting(1, step)

    def direction(point: Point, duals: Any) -> Proposal:
        found, duals = once.solve(point.linearised(), 0.0, duals)
        return Proposal(point, found - point.unknowns, 0.0, "", lambda length: duals)

    return minimise(problem, start, direction, steps.fixed(), **limits)
