"""The stiffness matrix as a linear function of the conductivity."""

from copy import copy

import numpy as np
from scipy import sparse

from eit_meshes.lazy import lazy
from eitkit.common.arrays import Array, Matrix
from eitkit.forward import kernels
from eitkit.forward.space import Space
from eitkit.linalg.buffers import BufferPool
from eitkit.linalg.threads import in_parallel, side_by_side, slices


class Stiffness:
    """K(σ) = Σ σ_k K_k, with K_k = ∫ ψ_k ∇φ_i · ∇φ_j.

    It is kept as element matrices: one for each cell, or for each corner of each cell.

    Attributes:
        rows, columns: The entries of K's lower triangle.
    """

    def __init__(self, space: Space, basis: str) -> None:
        mesh, self.size = space.mesh, space.size
        # Linear potentials see only each cell's mean. But a prism's mass term sees its corners.
        by_mean = basis == "node" and space.order == 1 and mesh.dim == 3
        self._space, self._basis, self._has_mass = space, "cell" if by_mean else basis, False
        self._owners = mesh.cells if basis == "node" else np.arange(mesh.n_cells)[:, None]
        self._share = self._owners.shape[1] if by_mean else 1
        self._spare = BufferPool()
        self._weigh(1.0)
        self.rows, self.columns, slots = _pattern(space)
        self._slots = np.repeat(slots, self._factors.shape[0] // mesh.n_cells, axis=0)
        self._elements  # noqa: B018  (so that copies share them)
        degrees = np.bincount(self.rows) + np.bincount(self.columns) - 1
        self._largest = int(degrees.max()) if basis == "node" else space.cell_dofs.shape[1]

    def on(self, space: Space) -> "Stiffness":
        """Return the matrix for a space on the same cells, whose nodes have moved."""
        return self._with(space, has_mass=False)

    def weighted(self, weights: Array) -> "Stiffness":
        """Return the matrix in which σ has a further factor in each cell, or at each corner."""
        other = copy(self)
        other._weigh(weights)
        return other

    def plus_mass(self, factor: float) -> "Stiffness":
        """Return K(σ) + factor · M(σ), with M_k = ∫ ψ_k φ_i φ_j."""
        mass = self._space.weighted_mass(self._basis).reshape(self._slots.shape)
        other = self._with(self._space, has_mass=True)
        other.__dict__["_elements"] = self._elements + factor * mass
        return other

    def entries(self, conductivity: Array) -> Array:
        """Return the entries of K(σ) at `rows`, `columns`."""
        return self._scatter @ (self._factors @ conductivity)

    def form(self, conductivity: Array, fields: Array, cells: Array | None = None) -> Array:
        """Return Uᵀ K(σ) U for the columns U of `fields`; over only the flagged cells, if given."""
        factors = self._factors @ conductivity
        if cells is not None:
            factors = (factors.reshape(len(cells), -1) * cells[:, None]).ravel()
        values = self._scatter @ factors
        values[self._row_starts[1:] - 1] /= 2  # each row ends on the diagonal

        def part(rows: slice) -> Array:
            starts = self._row_starts[rows.start : rows.stop + 1]
            own, shape = slice(starts[0], starts[-1]), (len(starts) - 1, self.size)
            lower = sparse.csr_array((values[own], self.columns[own], starts - starts[0]), shape)
            return fields[rows].T @ (lower @ fields)

        half = sum(side_by_side(part, slices(self.size, 15 * len(values) * fields.shape[1])))
        return half + np.transpose(half)

    def traces(self, left: Array, right: Array) -> Array:
        """Return trace(leftᵀ K_k right) for every k."""
        products = np.empty(len(self.rows), np.result_type(left, right))
        arrays = (self.rows, self.columns, np.ascontiguousarray(left), np.ascontiguousarray(right))
        in_parallel(
            lambda start, stop: kernels.sampled_products(*arrays, products, start, stop),
            len(products),
            10 * len(products) * left.shape[1],
        )
        return self._factors.T @ (self._scatter.T @ products)

    def sensitivities(self, left: Array, right: Array, pairs: Array, chain: Matrix) -> Array:
        """Return left[:, p]ᵀ (Σ_k chain[k, j] K_k) right[:, s], by pair (p, s) and column j."""
        matrices = kernels.ElementMatrices(
            self._elements, self._space.cell_dofs, *self._members, self._largest, self._has_mass
        )
        return kernels.sensitivities(matrices, left, right, pairs, chain, self._spare)

    def _weigh(self, weights: Array | float) -> None:
        owners, share = self._owners, self._share
        values = np.broadcast_to(weights, owners.shape).ravel() / share
        # From the conductivity to the factor of each element matrix.
        self._factors = sparse.csr_array(
            (values, owners.flatten(), np.arange(0, owners.size + 1, share))
        )
        self._members = kernels.compressed_columns(self._factors)

    def _with(self, space: Space, *, has_mass: bool) -> "Stiffness":
        other = copy(self)
        for name in ("_elements", "_scatter"):
            other.__dict__.pop(name, None)
        other._space, other._has_mass = space, has_mass
        return other

    @lazy
    def _elements(self) -> Array:
        """The element matrices. A calibration's moved mesh may never need them."""
        return self._space.stiffness(self._basis).reshape(self._slots.shape)

    @lazy
    def _scatter(self) -> sparse.csc_array:
        """The matrix whose columns are the element matrices, spread over K's entries."""
        count, pairs = self._slots.shape
        starts = np.arange(count + 1, dtype=np.int32 if count * pairs < 2**31 else np.int64) * pairs
        arrays = self._elements.ravel(), self._slots.ravel(), starts
        return sparse.csc_array(arrays, (len(self.rows), count))

    @lazy
    def _row_starts(self) -> Array:
        return np.searchsorted(self.rows, np.arange(self.size + 1))


def _pattern(space: Space) -> tuple[Array, Array, Array]:
    """Return the rows and columns of K's lower triangle, and the entry of each cell's pairs."""
    i, j = (space.cell_dofs.astype(np.int32)[:, side] for side in space.pairs)
    rows, columns = np.maximum(i, j).ravel(), np.minimum(i, j).ravel()
    pattern = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)))
    pattern.data = np.arange(pattern.nnz, dtype=np.int32)
    entries = pattern.tocoo()
    return entries.row, entries.col, pattern[rows, columns].reshape(i.shape)
