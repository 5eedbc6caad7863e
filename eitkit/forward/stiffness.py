"""The stiffness matrix as a linear function of the conductivity."""

from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from eitkit.common.arrays import Array, Matrix
from eitkit.forward import kernels
from eitkit.forward.space import Space
from eitkit.linalg.threads import in_parallel
from eitkit.linalg.tiles import padded


class Stiffness:
    """K(σ) = Σ σ_k K_k, with K_k = ∫ ψ_k ∇φ_i · ∇φ_j.

    Attributes:
        rows, columns: The entries of K's lower triangle.
        scatter: Column k holds those entries of K_k, so assembly is `scatter @ σ`.
    """

    def __init__(self, space: Space, basis: str) -> None:
        self._space, self._basis, dofs = space, basis, space.cell_dofs
        self._pairs = first, second = np.tril_indices(dofs.shape[1])
        i, j = dofs[:, first], dofs[:, second]
        keys, slots = np.unique(np.maximum(i, j) * space.size + np.minimum(i, j), False, True)
        self.size, self._has_mass = space.size, False
        self.rows, self.columns = np.divmod(keys, space.size)
        self.scatter = self._scattered(space.stiffness(basis, first, second), slots)

    def plus_mass(self, factor: float) -> "Stiffness":
        """Return K(σ) + factor · M(σ), with M_k = ∫ ψ_k φ_i φ_j."""
        values, own = self.scatter.data + factor * self._mass, self.scatter
        other = copy(self)
        other._has_mass = True
        other.__dict__.pop("_blocks", None)  # it is computed anew when a Jacobian needs it
        other.scatter = sparse.csc_array((values, own.indices, own.indptr), own.shape)
        return other

    def form(self, conductivity: Array, fields: Array) -> Array:
        """Uᵀ K(σ) U for the columns U of `fields`."""
        values = self.scatter @ conductivity
        values[self.rows == self.columns] /= 2
        starts = np.searchsorted(self.rows, np.arange(self.size + 1))
        half = fields.T @ (sparse.csr_array((values, self.columns, starts)) @ fields)
        return half + half.T

    def traces(self, left: Array, right: Array) -> Array:
        """trace(leftᵀ K_k right) for every k."""
        products = np.empty(len(self.rows), np.result_type(left, right))
        arrays = (self.rows, self.columns, np.ascontiguousarray(left), np.ascontiguousarray(right))
        in_parallel(
            lambda start, stop: kernels.sampled_products(*arrays, products, start, stop),
            len(products),
            len(products) * left.shape[1],
        )
        return self.scatter.T @ products

    def sensitivities(self, left: Array, right: Array, pairs: Array, chain: Matrix) -> Array:
        """(len(pairs), n) matrix of left[:, p]ᵀ (Σ_k chain[k, j] K_k) right[:, s], for pairs p, s.

        The sum over k is taken inside the kernel, so no matrix with a column per k is formed.
        """
        if np.iscomplexobj(chain):
            parts = [self.sensitivities(left, right, pairs, c) for c in (chain.real, chain.imag)]
            return parts[0] + 1j * parts[1]
        if np.iscomplexobj(left):
            real = self.sensitivities(left.real, right.real, pairs, chain)
            imaginary = self.sensitivities(left.imag, right.imag, pairs, chain)
            both = self.sensitivities(left.real + left.imag, right.real + right.imag, pairs, chain)
            return real - imaginary + 1j * (both - real - imaginary)
        chain = sparse.csc_array(chain, dtype=float)
        sums = (chain.indptr.astype(np.int64), chain.indices.astype(np.int64), chain.data)
        if self._has_mass:
            left, right = (np.pad(fields, [(0, 1), (0, 0)]) for fields in (left, right))
        left, right = padded(left), padded(right)
        places = (pairs[:, 0] * right.shape[1] + pairs[:, 1]).astype(np.uint32)
        out = np.empty((chain.shape[1], len(pairs)))
        arrays = (*self._blocks, *sums, left, right, places, out)
        in_parallel(
            lambda start, stop: kernels.sensitivities(*arrays, start, stop),
            len(out),
            4 * chain.nnz * left.shape[1] * right.shape[1],
        )
        return out.T

    def _scattered(self, local: Array, slots: Array) -> sparse.csc_array:
        """Return the sum of (cell, v, pair) integrals, given each pair's place in the entries."""
        mesh, n_pairs = self._space.mesh, local.shape[-1]
        owners = mesh.cells if self._basis == "node" else np.arange(mesh.n_cells)[:, None]
        by_owner = np.argsort(owners, axis=None, kind="stable")
        slots = slots.reshape(-1, n_pairs).astype(np.int32)[by_owner // owners.shape[1]]
        starts = np.append(0, np.cumsum(np.bincount(owners.ravel()))) * n_pairs
        values = local.reshape(-1, n_pairs)[by_owner].ravel()
        shape = (len(self.rows), len(starts) - 1)
        index = np.int32 if starts[-1] < 2**31 else np.int64
        scatter = sparse.csc_array((values, slots.ravel(), starts.astype(index)), shape)
        scatter.sum_duplicates()
        return scatter

    @cached_property
    def _mass(self) -> Array:
        """The entries of the M_k, in the order of `scatter.data`."""
        i, j = (self._space.cell_dofs[:, side] for side in self._pairs)
        keys = np.maximum(i, j) * self.size + np.minimum(i, j)
        slots = np.searchsorted(self.rows * self.size + self.columns, keys)
        return self._scattered(self._space.weighted_mass(self._basis, *self._pairs), slots).data

    @cached_property
    def _blocks(self) -> tuple[Array, Array, Array, Array]:
        s, pattern = self.scatter, (self.rows, self.columns, self.size)
        return kernels.dense_blocks(s.indptr, s.indices, s.data, *pattern, int(self._has_mass))
