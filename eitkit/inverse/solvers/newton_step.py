"""What the smooth methods share: a Newton-type step within bounds, and the test of convergence."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from eitkit.common.arrays import Array
from eitkit.inverse.priors.penalties import Absolute
from eitkit.inverse.problem import Point
from eitkit.inverse.solvers.loop import Proposal
from eitkit.linalg import NormalSolver
from eitkit.linalg.lowrank import Operator

# An unknown in the active set gets a curvature at which the largest gradient moves it by the
# inverse of this share. That holds it still without changing the matrix's pattern.
_STIFFNESS = 1e8
_ROUND_OFF = 1e-11  # a step below this share of the unknowns is lost in round-off


def hessian_inverse(
    point: Point, blocks: Sequence[Array], solver: NormalSolver, diagonal: Array | float = 0.0
) -> Operator:
    """Return the inverse of Σ Kᵀ blocks K + diag(diagonal); K takes a step to a term's rows."""
    problem = point.problem
    terms = [prior.pull_back(own) for prior, own in zip(problem.priors, blocks[1:], strict=True)]
    if np.any(diagonal):
        terms.append(sparse.diags_array(np.full(len(point.unknowns), diagonal), format="csr"))
    matrix = sum(terms[1:], terms[0])
    curvatures = np.where(np.isnan(problem.readings), 1, blocks[0].ravel())
    if point.is_large and sparse.issparse(matrix):
        roots = aslinearoperator(sparse.diags_array(np.sqrt(curvatures)))
        mix, alike = roots @ problem._compression.spanned(), bool(np.all(curvatures == 1))
        return solver.truncated_inverse(matrix, mix, point.unweighted_jacobian, alike=alike)
    return solver.inverse(matrix, problem.compression(curvatures), point.reduced_jacobian)


def bounded_step(
    point: Point,
    blocks: Sequence[Array],
    solver: NormalSolver,
    damping: float = 0.0,
    refine: Callable[[Operator, Array], Array] | None = None,
) -> Array:
    """Return the Newton step in the unknowns that are not in the active set of the bounds.

    Args:
        blocks: The second derivatives of each of the point's terms.
        damping: Added to the Hessian's diagonal.
        refine: From the Hessian's inverse and the right-hand side to a better step than their
            product.
    """
    active = active_set(point, -point.gradient)
    stiffness = _STIFFNESS * np.abs(point.gradient).max() / (np.abs(point.unknowns).max() or 1)
    while True:
        inverse = hessian_inverse(point, blocks, solver, damping + stiffness * active)
        rhs = np.where(active, 0, -point.gradient)
        step = inverse(rhs) if refine is None else refine(inverse, rhs)
        step[active] = 0
        if not (blocked := active_set(point, step)).any():
            return step
        active = active | blocked


def active_set(point: Point, step: Array) -> Array:
    """Return a mask of the unknowns that sit on a bound which the step would cross."""
    lower, upper = point.problem.bounds
    return ((point.unknowns <= lower) & (step < 0)) | ((point.unknowns >= upper) & (step > 0))


def proposal_of(
    point: Point,
    step: Array,
    tolerance: float | None,
    state: Callable[[float], Any] = lambda length: None,
) -> Proposal:
    """Propose a step, or convergence if steps gain under the share `tolerance` of the objective.

    With the tolerance None the step is always proposed.
    """
    slope = float(point.gradient @ step)
    allowed = (
        None if tolerance is None or is_negligible(point, step) else tolerance * point.objective
    )
    small = tolerance is not None and (
        allowed is None or (-slope <= allowed and _infeasibility(point, step) <= np.sqrt(tolerance))
    )
    done = "further steps would gain less than the tolerance" if small else ""
    stationarity = -slope / point.objective if point.objective else 0.0
    return Proposal(
        point, step, slope, done, state, {"stationarity": stationarity}, allowed=allowed
    )


def _infeasibility(point: Point, step: Array) -> float:
    """Return by how much a step would lift the slope of a smoothed |g| above its bound of 1.

    Near g = 0 a small β holds the rows so firmly that a step gains nothing, however far the
    minimum is. The slope (g + δg) / √(|g|² + β) then shows that they are about to move.
    """
    slopes = [
        np.linalg.norm(term.rows + change, axis=1) / term.penalty(term.lengths) * (term.weights > 0)
        for term, change in zip(point.terms, point.push_forward(step), strict=True)
        if isinstance(term.penalty, Absolute)
    ]
    return max((own.max() - 1 for own in slopes), default=0.0)


def is_negligible(point: Point, step: Array) -> bool:
    """Return whether a step is lost in the round-off of the unknowns."""
    return bool(np.abs(step).max() <= _ROUND_OFF * np.abs(point.unknowns).max())
