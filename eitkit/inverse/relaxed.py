"""The relaxed inexact proximal Gauss–Newton method.

Jauhiainen, Kuusela, Seppänen and Valkonen, "Relaxed Gauss–Newton methods with applications to
electrical impedance tomography". Linearise the model at z, minimise the convex problem plus
β/2 · |x − z|² roughly, and move to z + w (x − z).
"""

from collections.abc import Callable
from functools import partial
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

_PROBE = 0.75  # the largest relaxation that converges in all cases of the paper
_ROUGHEST = 0.03  # the relative accuracy of the first subproblem


def ripgn(
    problem: Problem,
    start: ArrayLike,
    *,
    relaxation: float | None = None,
    proximal: float | None = None,
    inner: Splitting | None = None,
    tolerance: float = 1e-3,
    **limits: Unpack[Limits],
) -> Result:
    """Minimise a problem whose misfit and priors are convex, within its bounds.

    Args:
        relaxation: A fixed w. By default a line search picks w, so the objective always falls.
        proximal: β. By default, doubling all parameters costs as much as the objective at first;
            that falls after each good step and rises after a short one, as in a trust region.
        inner: The paper's first-order solver. By default each subproblem gets a few warm-started
            PD-IPM steps, only as accurately as the last outer step's gain calls for.
        tolerance: Converged once a subproblem promises less than this share of the objective.
            For the paper's rule, pass 0 and `stop=stagnation()`.
    """
    if relaxation is not None and not 0 < relaxation <= 1:
        raise ValueError(f"relaxation must be above 0 and at most 1, not {relaxation!r}.")
    solver = NormalSolver()

    def direction(point: Point, state: Any) -> Proposal:
        tangent, notes, correction = point.linearised(), {}, None
        cost, warm = state or (point.objective, None)
        beta = _caution(point, cost) if proximal is None else proximal
        if inner is None:
            warm, notes["inner"], correction = _interior(tangent, beta, tolerance, solver, warm)
            found = warm[0]
        else:
            found, notes["inner"] = inner.solve(tangent, float(np.mean(beta)))[0], inner.iterations
        notes["subproblem"] = tangent.problem.at(found).objective
        gain = point.objective - notes["subproblem"]
        small = (
            tolerance > 0 and -tolerance * point.objective <= gain <= tolerance * point.objective
        )
        done = "the subproblem promises less than the tolerance" if small else ""
        return Proposal(
            point,
            found - point.unknowns,
            -gain,
            done,
            lambda w: (cost / 10 if w >= _PROBE else cost * min(_PROBE / w, 10), warm),
            notes,
            correction=correction,
        )

    search = partial(steps.residual_interpolation, probe=_PROBE)
    rule = search if relaxation is None else steps.fixed(relaxation)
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


def _caution(point: Point, cost: float) -> Array:
    """β for each unknown, by how much it changes the parameters."""
    derivative = point.problem.map.derivative(point.unknowns)
    size = point.parameters @ point.parameters or np.inf
    return 2 * cost * (derivative * derivative).sum(axis=0) / size


def _interior(
    tangent: Point, proximal: float | Array, tolerance: float, solver: NormalSolver, state: Any
) -> tuple[Any, float, Callable[[Array], Array] | None]:
    """Solve the subproblem until the error is small beside the gain.

    Returns:
        The solution, its duals and the accuracy; the steps spent; the last `Proposal.correction`.
    """
    problem, here = tangent.problem, tangent.unknowns
    if np.any(proximal):
        anchor = Prior(sparse.eye_array(len(here), format="csr"), weights=proximal, mean=here)
        problem = problem.replace(others=[*problem.others, anchor])
    found, duals, accuracy = state or (inside(here, problem.bounds), None, _ROUGHEST)
    finest, spent = max(tolerance, 1e-6) / 5, 0
    correction = None

    def direction(point: Point, duals: Any) -> Proposal:
        nonlocal correction
        proposal = primal_dual(solver, accuracy)(point, duals)
        correction = proposal.correction
        return proposal

    while True:
        result = minimise(problem, found, direction, line_search, max_iterations=30, state=duals)
        found, duals, spent = result.unknowns, result.state, spent + result.iterations + 1
        gain = 1 - result.objective / (tangent.objective or 1)
        if gain > 5 * accuracy or accuracy <= finest:
            return (found, duals, accuracy), spent, correction
        accuracy = max(accuracy / 5, finest)
