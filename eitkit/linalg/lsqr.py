"""LSQR and LSMR with a preconditioner that is applied whole, never factorised.

Algorithm 2 of Arridge, Betcke and Harhanen, "Iterated preconditioned LSQR method for inverse
problems on unstructured grids". As they remark, M enters only the bidiagonalisation, which the two
methods share.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, aslinearoperator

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
        """Return (len(dampings), n) what MLSQR would give after as many iterations with each."""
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
    method: str = "lsqr",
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
        method: "lsmr" gives `mlsmr`.
    """
    if method not in ("lsqr", "lsmr"):
        raise ValueError(f'method must be "lsqr" or "lsmr", not {method!r}.')
    operator, data = aslinearoperator(operator), np.array(data, dtype=float)
    x, residuals = np.zeros(operator.shape[1]), [float(np.linalg.norm(data))]
    stationarity, alphas, betas, basis, norm_squared = [], [], [], [], 0.0
    rule = "S4" if residuals[0] <= discrepancy else "" if max_iterations else "iterations"
    columns = _bidiagonalisation(operator, data, precondition, reorthogonalise)
    iterates = (_lsqr if method == "lsqr" else _lsmr)(columns, data, damping)
    while not rule and (iterate := next(iterates, None)):
        column, x, residual, damped_norm, gradient_norm = iterate
        alphas.append(column.alpha)
        betas.append(column.beta)
        basis += [column.vector] * keep_basis
        # Rule S2's quantity |Āᵀ r̄| / (|Ā| |r̄|).
        norm_squared += column.alpha**2 + column.beta**2 + damping
        stationarity.append(gradient_norm / (np.sqrt(norm_squared) * damped_norm or 1))
        residuals.append(float(np.linalg.norm(residual)))
        if callback is not None:
            callback(x)
        exhausted = stationarity[-1] <= _ROUND_OFF or (reorthogonalise and len(alphas) == len(x))
        stopped = stop is not None and stop(x, residuals[-1])
        if exhausted or min(column.next_alpha, column.beta) <= 1e-14 * np.sqrt(norm_squared):
            rule = "exact"
        elif residuals[-1] <= discrepancy or stationarity[-1] <= tolerance:
            rule = "S4" if residuals[-1] <= discrepancy else "S2"
        elif stopped or len(alphas) >= max_iterations:
            rule = "stop" if stopped else "iterations"

    k = len(alphas)
    bidiagonal = np.eye(k + 1, k) * alphas + np.eye(k + 1, k, -1) * betas
    arrays = map(np.array, (residuals, stationarity, basis, bidiagonal))
    return Krylov(x, rule or "exact", *arrays)


def mlsmr(
    operator: Any, data: Array, precondition: Callable[[Array], Array] | None = None, **options: Any
) -> Krylov:
    """Run `mlsqr`, but take the iterate that least misses the normal equations.

    That is Fong and Saunders, "LSMR: an iterative algorithm for sparse least-squares problems".
    The quantity of rule S2 then falls steadily, while the residual falls a little later.
    """
    return mlsqr(operator, data, precondition, method="lsmr", **options)


class _Column(NamedTuple):
    """One column of the bidiagonal matrix, with its Krylov vector v, A v and M v."""

    alpha: float
    beta: float
    next_alpha: float
    vector: Array
    applied: Array
    weighted: Array


_Iterate = tuple[_Column, Array, Array, float, float]
"""The column, x, b − A x, and the norms of the damped problem's residual r̄ and of Āᵀ r̄."""


def _bidiagonalisation(
    operator: LinearOperator,
    data: Array,
    precondition: Callable[[Array], Array] | None,
    reorthogonalise: bool,
) -> Iterator[_Column]:
    """Yield the steps of Golub and Kahan: β u = A v − α u, and then α M v = Aᵀ u − β M v."""

    def right_vector(p: Array) -> tuple[float, Array, Array]:
        """Return the M-norm α of v = M⁻¹ p, and v and p = M v, both divided by it."""
        v = p if precondition is None else precondition(p)
        size = float(np.sqrt(max(float(v @ p), 0)))
        return size, v / (size or 1), p / (size or 1)

    lefts = [data / np.linalg.norm(data)]
    alpha, v, p = right_vector(operator.rmatvec(lefts[0]))
    while alpha:
        applied = operator.matvec(v)
        u = applied - alpha * lefts[-1]
        if reorthogonalise:
            u -= (np.array(lefts) @ u) @ np.array(lefts)
        beta = float(np.linalg.norm(u))
        lefts = [*(lefts if reorthogonalise else []), u / (beta or 1)]
        following = right_vector(operator.rmatvec(lefts[-1]) - beta * p)
        yield _Column(alpha, beta, following[0], v, applied, p)
        alpha, v, p = following


def _lsqr(columns: Iterator[_Column], data: Array, damping: float) -> Iterator[_Iterate]:
    """Yield the iterates of LSQR, in the symbols of Paige and Saunders."""
    x = w = applied_w = np.zeros(1)
    residual, phi_bar = data, float(np.linalg.norm(data))
    c, ratio, damped_squared = -1.0, 0.0, 0.0
    for column in columns:
        # The direction w is updated together with A w, which keeps the residual without a product.
        w, applied_w = column.vector - ratio * w, column.applied - ratio * applied_w
        # Givens rotations update the bidiagonal matrix's QR factor. One removes the damping, and
        # the next the subdiagonal.
        rho_bar = -c * column.alpha
        rho_damped = np.hypot(rho_bar, np.sqrt(damping))
        damped_squared += damping * (phi_bar / rho_damped) ** 2
        phi_bar *= rho_bar / rho_damped
        rho = np.hypot(rho_damped, column.beta)
        c, s = rho_damped / rho, column.beta / rho
        length, phi_bar, ratio = c * phi_bar / rho, s * phi_bar, s * column.next_alpha / rho
        x, residual = x + length * w, residual - length * applied_w
        gradient_norm = abs(column.next_alpha * c * phi_bar)
        yield column, x, residual, np.sqrt(phi_bar**2 + damped_squared), gradient_norm


def _lsmr(columns: Iterator[_Column], data: Array, damping: float) -> Iterator[_Iterate]:
    """Yield the iterates of LSMR, in the symbols of Fong and Saunders."""
    # Each of x, h and h̄ is stacked with its products by M and by A.
    x = h = h_bar = np.zeros(1)
    c, c_bar, s_bar, rho, rho_bar, theta = 1.0, 1.0, 0.0, 1.0, 1.0, 0.0
    zeta_bar = float(np.linalg.norm(data))
    for k, column in enumerate(columns):
        zeta_bar *= 1 if k else column.alpha
        h = np.concatenate([column.vector, column.weighted, column.applied]) - theta / rho * h
        # The first rotations are those of LSQR, and give R. The next one is for the QR of Rᵀ.
        alpha_damped, before = np.hypot(c * column.alpha, np.sqrt(damping)), rho * rho_bar
        rho = np.hypot(alpha_damped, column.beta)
        c, theta = alpha_damped / rho, column.beta / rho * column.next_alpha
        h_bar = h - s_bar * rho**2 / before * h_bar
        rho_bar = np.hypot(c_bar * rho, theta)
        c_bar, s_bar = c_bar * rho / rho_bar, theta / rho_bar
        x, zeta_bar = x + c_bar * zeta_bar / (rho * rho_bar) * h_bar, -s_bar * zeta_bar

        solution, weighted, applied = np.split(x, np.array([1, 2]) * len(column.vector))
        residual = data - applied
        damped_norm = np.sqrt(residual @ residual + damping * solution @ weighted)
        yield column, solution, residual, damped_norm, abs(zeta_bar)
