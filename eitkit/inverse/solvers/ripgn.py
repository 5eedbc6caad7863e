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

from eitkit.common.arrays import Array
from eitkit.inverse.priors import Prior
from eitkit.inverse.problem import Point, Problem
from eitkit.inverse.result import Result
from eitkit.inverse.solvers import steps
from eitkit.inverse.solvers.interior import inside
from eitkit.inverse.solvers.loop import Limits, Proposal, minimise
from eitkit.inverse.solvers.pdipm import line_search, pdipm, primal_dual
from eitkit.inverse.solvers.splitting import Splitting
from eitkit.linalg import NormalSolver

_PROBE = 0.75  # the largest relaxation that converges in all cases of the paper
_ROUGHEST = 0.03  # the relative accuracy of the first subproblem
# A subproblem is solved until its gain is this many times its error; more is wasted on a
# linearisation that the next step replaces.
_GAIN_OVER_ERROR = 5
_TRUST_FACTOR = 10  # the most by which one step raises or lowers the proximal term
_INNER_ITERATIONS = 30  # of PD-IPM, before the accuracy is looked at again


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
    """Minimise a problem by the relaxed inexact proximal Gauss–Newton method.

    That is the method of Jauhiainen et al. The misfit and the priors must be convex, and bounds
    hold exactly. `start` is one value or one per unknown, and `limits` are the keywords of
    `minimise`.

    Args:
        relaxation: A fixed w. By default a line search picks w, so the objective always falls.
        proximal: β. By default, doubling all parameters costs as much as the objective at first;
            that falls after each good step and rises after a short one, as in a trust region.
        inner: The paper's first-order solver. By default each subproblem gets a few warm-started
            PD-IPM steps, only as accurately as the last outer step's gain calls for.
        tolerance: Converged once a subproblem promises less than this share of the objective.
            For the paper's rule, pass 0 and `stop=stagnation()`.

    Returns:
        A `Result`.

    Example:
        >>> import numpy as np
        >>> import eitkit as ek
        >>> prior = ek.inverse.priors.total_variation(ek.meshes.Graph.line(4))
        >>> model, step = ek.inverse.LinearModel(np.eye(4)), np.array([0.0, 0.0, 1.0, 1.0])
        >>> problem = ek.inverse.Problem(model, step, prior, alpha=0.2, bounds=(0.0, 0.7))
        >>> ek.inverse.ripgn(problem, 0.5, tolerance=1e-6).unknowns.round(2)
        array([0.1, 0.1, 0.7, 0.7])
    """
    if relaxation is not None and not 0 < relaxation <= 1:
        raise ValueError(f"relaxation must be above 0 and at most 1, not {relaxation!r}.")
    solver = NormalSolver()

    def direction(point: Point, state: Any) -> Proposal:
        point = point.with_dense_jacobian()
        tangent, notes, correction = point.linearised(), {}, None
        # `cost` sets the proximal term's size, and `warm` is the last subproblem's solution.
        cost, warm = state or (point.objective, None)
        beta = _proximal_weights(point, cost) if proximal is None else proximal
        if inner is None:
            warm, notes["inner"], correction = _solve_subproblem(
                tangent, beta, tolerance, solver, warm
            )
            found = warm[0]
        else:
            found, notes["inner"] = inner.solve(tangent, float(np.mean(beta)))[0], inner.iterations
        notes["subproblem"] = tangent.problem.at(found).objective
        # By convexity, the relaxation w gains at least w times this in the linearised problem.
        gain = point.objective - notes["subproblem"]
        allowed = tolerance * point.objective
        done = "the subproblem promises less than the tolerance" if abs(gain) < allowed else ""
        # A fixed number of inner iterations may gain nothing only because it is too small.
        failed = bool(done and inner) and _least(tangent, tolerance) < point.objective - 2 * allowed
        done = "the inner solver is too rough for the tolerance" if failed else done
        return Proposal(
            point,
            found - point.unknowns,
            -gain,
            done,
            lambda w: (_next_cost(cost, w / (relaxation or _PROBE)), warm),
            notes,
            correction=correction,
            failed=failed,
            allowed=allowed,
        )

    search = partial(steps.residual_interpolation, probe=_PROBE)
    rule = search if relaxation is None else steps.fixed(relaxation)
    return minimise(problem, start, direction, rule, **limits)


def restarted(state: Any, problem: Problem, unknowns: Array) -> Any:
    """Return the state with which to start from a solution, once the readings have changed."""
    cost, warm = state or (None, None)
    if warm is None or warm[1] is None:
        return None
    duals = warm[1].for_restart(problem, unknowns)
    return cost, (inside(unknowns, problem.bounds), duals, _ROUGHEST / _GAIN_OVER_ERROR**2)


def _least(tangent: Point, tolerance: float) -> float:
    """Return the least objective of a linearised problem."""
    return pdipm(
        tangent.problem, tangent.unknowns, tolerance=tolerance / _GAIN_OVER_ERROR
    ).objective


def _next_cost(cost: float, share: float) -> float:
    """Return the proximal term's next size, after a step of this share of the wanted length."""
    return cost / _TRUST_FACTOR if share >= 1 else cost * min(1 / share, _TRUST_FACTOR)


def _proximal_weights(point: Point, cost: float) -> Array:
    """Return β for each unknown, such that doubling all parameters costs `cost`."""
    derivative = abs(point.problem.map.derivative(point.unknowns))
    size = np.vdot(point.parameters, point.parameters).real or np.inf
    return 2 * cost * (derivative * derivative).sum(axis=0) / size


def _solve_subproblem(
    tangent: Point, proximal: float | Array, tolerance: float, solver: NormalSolver, state: Any
) -> tuple[Any, float, Callable[[Array], Array] | None]:
    """Solve the subproblem by PD-IPM until the error is small beside the gain.

    Returns:
        The solution, its duals and the accuracy; the steps spent; the last `Proposal.correction`.
    """
    problem, here = tangent.problem, tangent.unknowns
    if np.any(proximal):
        anchor = Prior(sparse.eye_array(len(here), format="csr"), weights=proximal, mean=here)
        problem = problem.replace(others=[*problem.others, anchor])
    found, duals, accuracy = state or (inside(here, problem.bounds), None, _ROUGHEST)
    finest, spent = max(tolerance, 1e-6) / _GAIN_OVER_ERROR, 0
    correction = None

    def direction(point: Point, duals: Any) -> Proposal:
        nonlocal correction
        proposal = primal_dual(solver, accuracy)(point, duals)
        correction = proposal.correction
        return proposal

    while True:
        result = minimise(
            problem, found, direction, line_search, max_iterations=_INNER_ITERATIONS, state=duals
        )
        found, duals, spent = result.unknowns, result.state, spent + result.iterations + 1
        gain = 1 - result.objective / (tangent.objective or 1)
        if gain > _GAIN_OVER_ERROR * accuracy or accuracy <= finest:
            return (found, duals, accuracy), spent, correction
        accuracy = max(accuracy / _GAIN_OVER_ERROR, finest)
