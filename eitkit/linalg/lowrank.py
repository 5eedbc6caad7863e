"""Solves with a sparse matrix plus one of low rank."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from eitkit.common.arrays import Array, Matrix
from eitkit.linalg.cholesky import SymbolicFactor
from eitkit.linalg.dense import gram, product, rough_product
from eitkit.linalg.factors import DenseTriangular, Triangular
from eitkit.linalg.sketching import leading_range

Operator = Callable[[Array], Array]

_SMALL = 200  # below this many unknowns, dense matrices are always faster
_SHIFT = 1e-9  # of the diagonal of Bᵀ B, which is added to that of S
_PROBES = 16  # random products that estimate that diagonal, each entry to about a third
_LEFT = 10.0  # the Frobenius norm outside a truncated range, for which CG takes about three steps
_AT_ONCE = 256  # columns with a row for each reading; more would only fill memory


class NormalSolver:
    """Solves (S + Bᵀ B) x = b for a run of matrices S that share a sparsity pattern.

    S is positive semidefinite, and B = `mix` @ `core` has few rows. Where the unknowns outnumber
    those rows, only S is factored and the rest is solved in the space of the rows (Woodbury).
    Gradient priors leave constants free, and total variation nearly frees the level of every
    flat region. So S gets a tiny shift, and conjugate gradients take its effect out again.
    """

    def __init__(self) -> None:
        self._keys = np.empty(0, np.int64)
        self._pattern: tuple[Array, Array] = self._keys, self._keys
        self._range: tuple[Array, Array] | None = None  # Q, and `mix`ᵀ Q

    def triangular(self, matrix: Matrix, shift: Array | float = 0.0) -> Triangular:
        """Return the Cholesky factor of S + diag(shift). S may be singular to round-off."""
        diagonal = matrix.diagonal()
        shift = shift + 1e-13 * np.where(diagonal > 0, diagonal, diagonal.max() or 1)
        if _is_dense(matrix):
            return DenseTriangular(_dense(matrix) + np.diag(shift))
        matrix = sparse.csr_array(matrix)
        if not all(map(np.array_equal, self._pattern, (matrix.indptr, matrix.indices))):
            self._analyse(matrix)
        values = np.bincount(
            self._slots, np.append(matrix.data[self._lower], shift), len(self._keys)
        )
        return self._analysis.triangular(values)

    def _analyse(self, matrix: sparse.csr_array) -> None:
        """Find the entry of the factored triangle for each lower entry, and then for the diagonal.

        The triangle only ever grows, so entries that vanish at times need no new analysis.
        """
        n, entries = matrix.shape[0], matrix.tocoo()
        self._pattern = matrix.indptr.copy(), matrix.indices.copy()
        self._lower = np.flatnonzero(entries.row >= entries.col)
        keys = entries.row[self._lower].astype(np.int64) * n + entries.col[self._lower]
        keys = np.append(keys, np.arange(n) * (n + 1))
        known = len(self._keys)
        self._keys, slots = np.unique(np.append(self._keys, keys), return_inverse=True)
        self._slots = slots[known:]
        if len(self._keys) > known:
            self._analysis = SymbolicFactor(*np.divmod(self._keys, n))

    def inverse(self, matrix: Matrix, mix: Matrix, core: Array) -> Operator:
        """Return the function b → (S + Bᵀ B)⁻¹ b."""
        if _is_dense(matrix) or len(core.T) <= 1.5 * mix.shape[0]:
            return self.triangular(_dense(matrix) + gram(product(mix, core))).solve

        sensitivity = np.einsum("rn,rn,r->n", core, core, (mix * mix).sum(axis=0))
        factor = self.triangular(matrix, _SHIFT * sensitivity)
        half = factor.forward(core.T)
        small = self.triangular(np.eye(mix.shape[0]) + product(mix, product(mix, gram(half)).T))

        def apply(x: Array) -> Array:
            return matrix @ x + (mix.T @ (mix @ (core @ x))) @ core

        return _by_woodbury(apply, factor, half, lambda z: mix.T @ small.solve(mix @ z))

    def truncated_inverse(
        self, matrix: Matrix, mix: LinearOperator, core: Array, *, alike: bool
    ) -> Operator:
        """Return the function b → (S + Bᵀ B)⁻¹ b, for a B with many rows but few that matter.

        With S = L Lᵀ, only the directions Q in which B L⁻ᵀ is large go through Woodbury's
        identity, and conjugate gradients take out the rest.

        Args:
            alike: Whether `mix` is that of the last call, and B so like its B that its Q is a good
                start.
        """
        rough = core.astype(np.float32)  # a Newton step need not be exact
        probes = np.random.default_rng(0).normal(size=(mix.shape[0], _PROBES))
        sensitivity = np.mean(rough_product(rough.T, mix.rmatmat(probes)) ** 2, axis=1)
        factor = self.triangular(matrix, _SHIFT * sensitivity)
        start, pulled = self._range if alike and self._range else (probes[:, :0], core[:, :0])
        basis = leading_range(
            lambda x: mix @ rough_product(rough, factor.backward(x)), core.shape[1], start, _LEFT
        )
        new = range(start.shape[1], basis.shape[1], _AT_ONCE)
        parts = [pulled, *(mix.rmatmat(basis[:, k : k + _AT_ONCE]) for k in new)]
        self._range = basis, (pulled := np.hstack(parts, dtype=np.float32))
        half = factor.forward(rough_product(rough.T, pulled))
        small = self.triangular(np.eye(half.shape[1]) + gram(half))

        def apply(x: Array) -> Array:
            signal = mix @ rough_product(rough, x[:, None])
            return matrix @ x + rough_product(rough.T, mix.rmatmat(signal)).ravel()

        return _by_woodbury(apply, factor, half, small.solve)


def _by_woodbury(apply: Operator, factor: Triangular, half: Array, inner: Operator) -> Operator:
    """Return the inverse of `apply`, by conjugate gradients with Woodbury's identity.

    The preconditioner is L⁻ᵀ (I − H G Hᵀ) L⁻¹, for the `factor` L of S, H = `half` and G = `inner`.
    Where H = L⁻¹ Bᵀ, G is (I + Hᵀ H)⁻¹.
    """

    def precondition(rhs: Array) -> Array:
        y = factor.forward(rhs)
        return factor.backward(y - half @ inner(y @ half))

    return lambda rhs: conjugate_gradients(apply, rhs, precondition, 1e-5, 8)


def conjugate_gradients(
    apply: Operator, rhs: Array, precondition: Operator, tolerance: float, iterations: int
) -> Array:
    """Run preconditioned conjugate gradients so that every iterate is a descent direction.

    SciPy's do not promise that. It stops early at negative curvature. The tolerance is on the
    preconditioned residual.
    """
    x, residual = np.zeros_like(rhs), rhs
    direction = precondition(residual)
    first = size = residual @ direction
    for _ in range(iterations):
        image = apply(direction)
        if not (curvature := direction @ image) > 0:
            return x if x.any() else direction
        x, residual = x + size / curvature * direction, residual - size / curvature * image
        smoothed = precondition(residual)
        previous, size = size, residual @ smoothed
        if size <= tolerance**2 * first:
            break
        direction = smoothed + size / previous * direction
    return x


def _is_dense(matrix: Matrix) -> bool:
    n = matrix.shape[0]
    return not sparse.issparse(matrix) or n <= _SMALL or matrix.nnz > n * n / 10


def _dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
