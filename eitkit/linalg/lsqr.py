"""LSQR with a preconditioner that is applied whole, never factorised.

Algorithm 2 of Arridge, Betcke and Harhanen, "Iterated preconditioned LSQR method for inverse
problems on unstructured grids".
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import aslinearoperator

from eitkit.common.arrays import Array

# Rule S2's quantity falls to round-off once the Krylov space is used up, as with few unknowns.
# Further vectors would be noise, and would ruin the solution.
_ROUND_OFF = 1e-12


@dataclass(frozen=True, eq=False)
class Krylov:
    """The outcome of `mlsqr`.

    Attributes:
        solution: The last iterate.
        rule: What stopped it: "S2", "S4", "exact", "stop" or "iterations".
        residuals: |b − A x| at the start and after each iteration.
        stationarity: The quantity of rule S2 after each iteration.
        basis: (iterations, n) the M-orthonormal Krylov vectors, if they were kept.
        bidiagonal: (iterations + 1, iterations) A in that basis.
    """

    solution: Array
    rule: str
    residuals: Array
    stationarity: Array
    basis: Array
    bidiagonal: Array

    @property
    def iterations(self) -> int:
        """Each costs one product with A, one with Aᵀ and one solve with M."""
        return len(self.stationarity)

    def solutions(self, dampings: ArrayLike) -> Array:
        """Return (len(dampings), n) what runs of this length would give with those dampings."""
        if len(self.basis) < self.iterations:
            raise ValueError("The Krylov vectors were not kept. Run mlsqr with keep_basis=True.")
        left, values, right = np.linalg.svd(self.bidiagonal, full_matrices=False)
        gains = values / (values**2 + np.asarray(dampings)[..., None])
        return (gains * self.residuals[0] * left[0]) @ right @ self.basis


def mlsqr(
    operator: Any,
    data: Array,
    precondition: Callable[[Array], Array] | None = None,
    *,
    damping: float = 0.0,
    discrepancy: float = 0.0,
    tolerance: float = 0.0,
    max_iterations: int = 100,
    keep_basis: bool = False,
    reorthogonalise: bool = False,
    callback: Callable[[Array], object] | None = None,
    stop: Callable[[Array, float], bool] | None = None,
) -> Krylov:
    """Minimise |A x − b|² + damping · xᵀ M x over the Krylov space of M⁻¹ Aᵀ A, from x = 0.

    Args:
        operator: A, as a matrix or a `LinearOperator`.
        precondition: p → M⁻¹ p, symmetric and positive definite; M = I by default.
        discrepancy: Rule S4: stop once |b − A x| is at most this.
        tolerance: Rule S2: stop once |Āᵀ r̄| / (|Ā| |r̄|) is at most this, as in SciPy's `atol`.
        reorthogonalise: Keep the data-space vectors orthogonal. That saves the iterations which
            round-off spends on finding the largest singular values again.
        callback: Gets each iterate.
        stop: A further rule. It gets each iterate and the norm of its residual.
    """
    operator = aslinearoperator(operator)
    x, w, p = (np.zeros(operator.shape[1]) for _ in range(3))
    residual, applied_w = np.array(data, dtype=float), np.zeros(len(data))
    beta = phi_bar = float(np.linalg.norm(residual))
    residuals, stationarity, betas = [beta], [], []
    alphas: list[float] = []
    lefts, basis = [residual / (beta or 1)], []

    def right_vector(p: Array) -> tuple[float, Array, Array]:
        """Return the M-norm α of v = M⁻¹ p, and v and p = M v, both divided by it."""
        v = p if precondition is None else precondition(p)
        size = float(np.sqrt(max(float(v @ p), 0)))
        return size, v / (size or 1), p / (size or 1)

    alpha, v, p = right_vector(operator.rmatvec(lefts[0]))
    rho_bar, ratio, norm_squared, damped_squared = alpha, 0.0, 0.0, 0.0
    rule = "S4" if beta <= discrepancy else "" if alpha else "exact"
    while not rule and len(alphas) < max_iterations:
        # Golub–Kahan bidiagonalisation: β u = A v − α u, and then α M v = Aᵀ u − β M v. The search
        # direction w is updated together with A w, which keeps the residual without a product.
        applied = operator.matvec(v)
        w, applied_w = v - ratio * w, applied - ratio * applied_w
        u = applied - alpha * lefts[-1]
        if reorthogonalise:
            u -= (np.array(lefts) @ u) @ np.array(lefts)
        beta = float(np.linalg.norm(u))
        lefts = [*(lefts if reorthogonalise else []), u / (beta or 1)]
        norm_squared += alpha**2 + beta**2 + damping
        alphas.append(alpha)
        betas.append(beta)
        basis += [v] * keep_basis
        alpha, v, p = right_vector(operator.rmatvec(lefts[-1]) - beta * p)

        # Givens rotations update the bidiagonal matrix's QR factor, in the symbols of Paige and
        # Saunders' LSQR. One removes the damping, and the next the subdiagonal.
        rho_damped = np.hypot(rho_bar, np.sqrt(damping))
        damped_squared += damping * (phi_bar / rho_damped) ** 2
        phi_bar *= rho_bar / rho_damped
        rho = np.hypot(rho_damped, beta)
        c, s = rho_damped / rho, beta / rho
        length, phi_bar = c * phi_bar / rho, s * phi_bar
        ratio, rho_bar = s * alpha / rho, -c * alpha
        x, residual = x + length * w, residual - length * applied_w

        # Rule S2's quantity |Āᵀ r̄| / (|Ā| |r̄|), from the recurrences' estimates of the three norms.
        scale = np.sqrt(norm_squared * (phi_bar**2 + damped_squared))
        stationarity.append(abs(alpha * c * phi_bar) / (scale or 1))
        residuals.append(float(np.linalg.norm(residual)))
        if callback is not None:
            callback(x)
        exhausted = stationarity[-1] <= _ROUND_OFF or (reorthogonalise and len(alphas) == len(x))
        stopped = stop is not None and stop(x, residuals[-1])
        if exhausted or min(alpha, beta) <= 1e-14 * np.sqrt(norm_squared):
            rule = "exact"
        elif residuals[-1] <= discrepancy or stationarity[-1] <= tolerance:
            rule = "S4" if residuals[-1] <= discrepancy else "S2"
        elif stopped:
            rule = "stop"

    k = len(alphas)
    bidiagonal = np.eye(k + 1, k) * alphas + np.eye(k + 1, k, -1) * betas
    arrays = map(np.array, (residuals, stationarity, basis, bidiagonal))
    return Krylov(x, rule or "iterations", *arrays)
