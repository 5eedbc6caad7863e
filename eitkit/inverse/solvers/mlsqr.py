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

_LARGEST_FACTORED = 20_000  # unknowns; above this multigrid is cheaper than a factor
_NEAR_TARGET = 1.05  # a residual within this factor of the discrepancy has reached it
# A step is halved while its residual grows, and exceeds the linearised one by more than this.
_NONLINEARITY = 1.3
# Edges go on sharpening while the balance gains only this share of `decrease` in log(prior).
_SHARPENING = 0.2
_PATIENCE = 5  # iterations for which the balance may fail to improve


def iterated_mlsqr(
    problem: Problem,
    start: ArrayLike,
    *,
    discrepancy: float | None = None,
    inner_iterations: int = 20,
    decrease: float = 0.05,
    forcing: float = 0.0,
    preconditioner: str = "auto",
    balance: float = 0.0,
    **limits: Unpack[Limits],
) -> Result:
    """Return the `Result` of least prior whose weighted residual has the norm `discrepancy`.

    This is the lagged-diffusivity method of Arridge, Betcke and Harhanen, and forms no Jacobian.

    The problem's alpha is the damping, and may be 0. Its prior must be smooth.

    Args:
        discrepancy: η δ of rule S4; by default 1.1 √(readings), as for whitened readings.
        inner_iterations: The most that one run of MLSQR may take.
        decrease: Converged once neither the prior nor the misfit changes by this share.
        forcing: For nonlinear models: a step aims no lower than this share of the residual's norm.
        preconditioner: "multigrid" for one V-cycle, "direct", or "auto": "direct" up to 20,000
            unknowns, and three V-cycles beyond.
        balance: ν. If positive, a run goes on past the discrepancy, and takes the iterate that
            minimises ½ |residual|² + ν log(prior). That is the posterior with alpha integrated out,
            for an image of about ν degrees of freedom. Sharper edges raise the prior little, and
            pass; fitting errors raises it much.
    """
    if problem.misfit != Square() or problem.others or np.isfinite(np.hstack(problem.bounds)).any():
        raise ValueError("MLSQR takes an L2 misfit, one prior and no bounds. Use pdipm or ripgn.")
    target = 1.1 * np.sqrt(problem.n_valid) if discrepancy is None else discrepancy
    prior = problem.prior

    def has_settled(norm: float, size: float, last_norm: float, last_size: float) -> bool:
        if balance and max(norm, last_norm) <= _NEAR_TARGET * target and min(size, last_size) > 0:
            gain = (last_norm**2 - norm**2) / 2 / balance + np.log(last_size / size)
            return bool(gain < _SHARPENING * decrease)
        fitted = norm <= _NEAR_TARGET * target or norm > (1 - decrease) * last_norm
        return fitted and abs(size - last_size) <= decrease * last_size

    def direction(point: Point, last: tuple[float, float] | None) -> Proposal:
        norm, offset = float(np.linalg.norm(point.residual)), point.unknowns - prior.mean
        size = prior(point.unknowns) - prior(point.unknowns - offset)  # zero for a flat image
        if last is not None and has_settled(norm, size, *last):
            return Proposal(point, 0 * offset, 0.0, "the prior and the misfit have settled")
        best = _BestIterate(prior, balance, target)
        # MLSQR solves for the whole of x − mean rather than for a step, since stopping early
        # regularises only what it solves for. So its data are J (x − mean) − residual.
        run = mlsqr(
            point.jacobian,
            point.jacobian @ offset - point.residual,
            inverse_of(diffusion(prior, point.unknowns), preconditioner),
            damping=problem.alpha,
            discrepancy=max(0 if balance else target, forcing * norm),
            max_iterations=inner_iterations,
            reorthogonalise=True,
            stop=best.is_past if balance else None,
        )
        solution, residual = best.found or (run.solution, run.residuals[-1])
        notes = {"inner": run.iterations, "linear residual": residual}
        return Proposal(point, solution - offset, 0.0, "", lambda t: (norm, size), notes)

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


class _BestIterate:
    """Watches a run for the iterate within the discrepancy that best balances fit and prior."""

    def __init__(self, prior: Prior, balance: float, discrepancy: float) -> None:
        self._prior, self._balance, self._discrepancy = prior, balance, discrepancy
        self._flat = prior(np.full(prior.size, prior.mean))
        self._least, self._waited = np.inf, 0
        self.found: tuple[Array, float] | None = None

    def is_past(self, offset: Array, residual: float) -> bool:
        """Note an iterate, and return whether the best one is behind."""
        if residual > self._discrepancy:
            return False
        size = max(self._prior(self._prior.mean + offset) - self._flat, 1e-300)
        value, self._waited = residual**2 / 2 + self._balance * np.log(size), self._waited + 1
        if value < self._least:
            self._least, self._waited, self.found = value, 0, (offset, residual)
        return self._waited >= _PATIENCE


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
    """Return the function p → M⁻¹ p, computed exactly or by multigrid."""
    if preconditioner not in ("auto", "direct", "multigrid"):
        raise ValueError(
            f'preconditioner must be "auto", "direct" or "multigrid", not {preconditioner!r}.'
        )
    if preconditioner == "multigrid":
        return multigrid.cycle(matrix)
    if preconditioner == "direct" or matrix.shape[0] <= _LARGEST_FACTORED:
        return factor(matrix).solve
    return multigrid.accelerated_cycles(matrix)  # one cycle would blur the edges that M keeps
