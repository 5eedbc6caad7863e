"""The relaxed inexact proximal Gauss–Newton method.

Jauhiainen, Kuusela, Seppänen and Valkonen, "Relaxed Gauss–Newton methods with applications to
electrical impedance tomography". Linearise the model at z, minimise the convex problem plus
β/2 · |x − z|² roughly, and move to z + w (x − z).
"""

from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from eitkit.arrays import Array
from eitkit.inverse import steps
from eitkit.inverse.interior import inside
from eitkit.inverse.loop import Limits, Proposal, minimise
from eitkit.inverse.primal_dual import line_search, primal_dual
from eitkit.inverse.priors import Prior
from eitkit.inverse.problem import Point, Problem
from eitkit.inverse.result import Result
from eitkit.inverse.splitting import Splitting
from eitkit.linalg import NormalSolver

_ROUGHEST = 0.03  # the relative accuracy of the first subproblem


def ripgn(
    problem: Problem,
    start: ArrayLike,
    *,
    relaxation: float | None = None,
    proximal: float = 0.0,
    inner: Splitting | None = None,
    tolerance: float = 1e-3,
    **limits: Unpack[Limits],
) -> Result:
    """Minimise a problem whose misfit and priors are convex, within its bounds.

    Args:
        relaxation: A fixed w. By default a line search picks w, so the objective always falls.
        proximal: β.
        inner: The paper's first-order solver. By default each subproblem gets a few warm-started
            PD-IPM steps, only as accurately as the last outer step's gain calls for.
        tolerance: Converged once a subproblem promises less than this share of the objective.
            For the paper's rule, pass 0 and `stop=stagnation()`.
    """
    if relaxation is not None and not 0 < relaxation <= 1:
        raise ValueError(f"relaxation must be above 0 and at most 1, not {relaxation!r}.")
    solver = NormalSolver()

    def direction(point: Point, memory: Any) -> Proposal:
        tangent, notes = point.linearised(), {}
        if inner is None:
            found, memory, notes["inner"] = _interior(tangent, proximal, tolerance, solver, memory)
        else:
            found, notes["inner"] = inner.solve(tangent, proximal)[0], inner.iterations
        notes["subproblem"] = tangent.problem.at(found).objective
        gain = point.objective - notes["subproblem"]
        small = tolerance > 0 and -tolerance * point.objective <= gain <= tolerance * point.objective
        done = "the subproblem promises less than the tolerance" if small else ""
        return Proposal(point, found - point.unknowns, -gain, done, lambda w: memory, notes)

    rule = steps.residual_interpolation if relaxation is None else steps.fixed(relaxation)
    return minimise(problem, start, direction, rule, **limits)


def nl_pdps(problem: Problem, start: ArrayLike, step: float, **limits: Unpack[Limits]) -> Result:
    """Valkonen's linearised NL-PDPS: one iteration of `Splitting` per forward solve.

    It needs tens of thousands of iterations, and stops only by its `Limits`.
    """
    once = Splitting(1, step)

    def direction(point: Point, duals: Any) -> Proposal:
        found, duals = once.solve(point.linearised(), 0.0, duals)
        return Proposal(point, found - point.unknowns, 0.0, "", lambda length: duals)

    return minimise(problem, start, direction, steps.fixed(), **limits)


def _interior(
    tangent: Point, proximal: float, tolerance: float, solver: NormalSolver, memory: Any
) -> tuple[Array, Any, float]:
    """A solution of the subproblem whose error is small beside its gain, and the steps spent."""
    problem, here = tangent.problem, tangent.unknowns
    if proximal:
        anchor = Prior(sparse.eye_array(len(here), format="csr"), weights=proximal, mean=here)
        problem = problem.replace(others=[*problem.others, anchor])
    found, duals, accuracy = memory or (inside(here, problem.bounds), None, _ROUGHEST)
    finest, spent = max(tolerance, 1e-6) / 5, 0
    while True:
        direction = primal_dual(solver, accuracy)
        result = minimise(problem, found, direction, line_search, max_iterations=30, memory=duals)
        found, duals, spent = result.unknowns, result.memory, spent + result.iterations + 1
        gain = 1 - result.objective / (tangent.objective or 1)
        if gain > 5 * accuracy or accuracy <= finest:
            return found, (found, duals, accuracy), spent
        accuracy = max(accuracy / 5, finest)
