"""Iterated MLSQR: the prior enters as a preconditioner, and early stopping regularises.

Algorithm 3 of Arridge, Betcke and Harhanen, "Iterated preconditioned LSQR method for inverse
problems on unstructured grids". Here each iteration also linearises the model anew. Only J v and
Jᵀ w are used.
"""

from collections.abc import Callable
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from eitkit.common.arrays import Array, Matrix
from eitkit.inverse.priors import Prior
from eitkit.inverse.priors.penalties import Square
from eitkit.inverse.problem import Point, Problem
from eitkit.inverse.result import Result
from eitkit.inverse.solvers.loop import Limits, Proposal, minimise
from eitkit.linalg import factor, multigrid
from eitkit.linalg.lsqr import mlsqr

_LARGEST_FACTORED = 20_000  # unknowns; above this a multigrid cycle is cheaper than a factor
_NEAR_TARGET = 1.05  # a residual within this factor of the discrepancy has reached it
# A step is halved while its residual grows, and exceeds the linearised one by more than this.
_NONLINEARITY = 1.3


def iterated_mlsqr(
    problem: Problem,
    start: ArrayLike,
    *,
    discrepancy: float | None = None,
    inner_iterations: int = 20,
    decrease: float = 0.05,
    forcing: float = 0.0,
    preconditioner: str = "auto",
    **limits: Unpack[Limits],
) -> Result:
    """Find the image of least prior whose weighted residual has the norm `discrepancy`.

    The problem's alpha is the damping, and may be 0. Its prior must be smooth.

    Args:
        discrepancy: η δ of rule S4; by default 1.1 √(readings), as for whitened readings.
        inner_iterations: The most that one run of MLSQR may take.
        decrease: Converged once neither the prior nor the misfit changes by this share.
        forcing: For nonlinear models: a step aims no lower than this share of the residual's norm.
        preconditioner: "multigrid", "direct", or "auto" for "direct" up to 20,000 unknowns.
    """
    if problem.misfit != Square() or problem.others or np.isfinite(np.hstack(problem.bounds)).any():
        raise ValueError("MLSQR takes an L2 misfit, one prior and no bounds. Use pdipm or ripgn.")
    target = 1.1 * np.sqrt(problem.n_valid) if discrepancy is None else discrepancy
    prior = problem.prior

    def direction(point: Point, last: tuple[float, float] | None) -> Proposal:
        norm, offset = float(np.linalg.norm(point.residual)), point.unknowns - prior.mean
        size = prior(point.unknowns) - prior(point.unknowns - offset)  # zero for a flat image
        if last is not None:
            fitted = norm <= _NEAR_TARGET * target or norm > (1 - decrease) * last[0]
            if fitted and abs(size - last[1]) <= decrease * last[1]:
                return Proposal(point, 0 * offset, 0.0, "the prior and the misfit have settled")
        run = mlsqr(
            point.jacobian,
            point.jacobian @ offset - point.residual,
            inverse_of(diffusion(prior, point.unknowns), preconditioner),
            damping=problem.alpha,
            discrepancy=max(target, forcing * norm),
            max_iterations=inner_iterations,
            reorthogonalise=True,
        )
        notes = {"inner": run.iterations, "linear residual": run.residuals[-1]}
        return Proposal(point, run.solution - offset, 0.0, "", lambda t: (norm, size), notes)

    def step_rule(proposal: Proposal) -> tuple[float, Point]:
        """Take a full step, unless the model is so nonlinear that the fit gets clearly worse."""
        point = proposal.point
        allowed = _NONLINEARITY * proposal.notes["linear residual"]
        worst = max(float(np.linalg.norm(point.residual)), allowed)
        for length in 0.5 ** np.arange(8):
            moved = problem.at(point.unknowns + length * proposal.step)
            if moved.objective < np.inf and np.linalg.norm(moved.residual) <= worst:
                return length, moved
        return 0.0, point

    return minimise(problem, start, direction, step_rule, **limits)


def diffusion(prior: Prior, unknowns: Array) -> Matrix:
    """Return the prior's lagged-diffusivity matrix M, made invertible.

    With natural boundary conditions M leaves constants free. So it gains 10⁻⁷ of the diagonal
    that it would have if all its diffusivities were the least of them.
    """
    term = prior.term(unknowns)
    diffusivity = term.penalty.diffusivity(term.lengths)
    diffusivity = np.maximum(diffusivity, 1e-6 * diffusivity.max())
    weights = sparse.diags_array(np.repeat(term.weights * diffusivity, prior.group))
    operator = sparse.csr_array(prior.operator)
    plain = np.repeat(term.weights, prior.group) @ operator.power(2)
    return operator.T @ (weights @ operator) + sparse.diags_array(1e-7 * diffusivity.min() * plain)


def inverse_of(matrix: Matrix, preconditioner: str = "auto") -> Callable[[Array], Array]:
    """Return the function p → M⁻¹ p, computed exactly or by one multigrid cycle."""
    if preconditioner not in ("auto", "direct", "multigrid"):
        raise ValueError(
            f'preconditioner must be "auto", "direct" or "multigrid", not {preconditioner!r}.'
        )
    small = preconditioner == "auto" and matrix.shape[0] <= _LARGEST_FACTORED
    return factor(matrix).solve if small or preconditioner == "direct" else multigrid.cycle(matrix)
