"""Lagrange elements on a mesh, from scikit-fem's reference bases."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from skfem.quadrature import get_quadrature

from eit_meshes import Mesh
from eitkit.common.arrays import Array, Matrix

_ELEMENTS = {
    (1, 1): skfem.ElementLineP1,
    (1, 2): skfem.ElementLineP2,
    (2, 1): skfem.ElementTriP1,
    (2, 2): skfem.ElementTriP2,
    (3, 1): skfem.ElementTetP1,
    (3, 2): skfem.ElementTetP2,
}


class Space:
    """Continuous functions that are linear (order 1) or quadratic (order 2) in each cell.

    The unknowns are the values at the mesh's nodes, and then at the middles of `mesh.edges`.
    Cells are affine, so every integral is one over the reference cell times a geometric factor.
    """

    def __init__(self, mesh: Mesh, order: int) -> None:
        self.mesh, self.order = mesh, order
        self.size = mesh.n_nodes + (len(mesh.edges) if order == 2 else 0)

    @cached_property
    def cell_dofs(self) -> Array:
        """(n_cells, k) the unknowns of each cell."""
        return self.dofs(self.mesh.cells)

    def dofs(self, simplices: Array) -> Array:
        """The unknowns of cells or facets, in the order of the reference basis."""
        places = self._element(simplices.shape[1] - 1).doflocs
        columns = []
        for weights in np.column_stack([1 - places.sum(axis=1), places]):
            ends = simplices[:, np.flatnonzero(weights)].T
            on_node = len(ends) == 1
            columns.append(
                ends[0] if on_node else self.mesh.n_nodes + self.mesh.edge_numbers(*ends)
            )
        return np.column_stack(columns)

    def stiffness(self, basis: str, first: Array, second: Array) -> Array:
        """∫ ψ_v ∇φ_i · ∇φ_j for (cell, v, pair), over the local pairs i, j = first, second.

        ψ is the conductivity's basis: 1 for "cell", the corners' hat functions for "node".
        """
        gradients = self.mesh.gradients[:, 1:]
        metric = gradients @ gradients.transpose(0, 2, 1) * self.mesh.volumes[:, None, None]
        return np.tensordot(metric, self._reference(basis)[..., first, second], 2)

    def weighted_mass(self, basis: str, first: Array, second: Array) -> Array:
        """∫ ψ_v φ_i φ_j for (cell, v, pair), as in `stiffness`."""
        return self.mesh.volumes[:, None, None] * self._reference_mass(basis)[:, first, second]

    def deformations(
        self,
        basis: str,
        conductivity: Array,
        fields: Array,
        velocities: Matrix,
        wavenumber: float = 0.0,
    ) -> Iterator[Array]:
        """The change of Uᵀ (K + λ² M) U as the nodes move with each column V of `velocities`.

        It is ∫ σ ∇uᵀ (div V − ∇V − ∇Vᵀ) ∇u′ + λ² σ u u′ div V, for the columns u and u′ of `fields`
        and the wavenumber λ.
        """
        mesh, reference = self.mesh, self._reference(basis)
        mass = wavenumber**2 * self._reference_mass(basis)
        values = conductivity[mesh.cells] if basis == "node" else conductivity[:, None]
        for column in range(velocities.shape[1]):
            velocity = velocities[:, [column]].toarray().reshape(-1, mesh.dim)
            cells = np.flatnonzero(velocity.any(axis=1)[mesh.cells].any(axis=1))
            gradients = mesh.gradients[cells]
            strain = gradients.swapaxes(1, 2) @ velocity[mesh.cells[cells]]
            divergence = np.trace(strain, axis1=1, axis2=2)
            tensors = divergence[:, None, None] * np.eye(mesh.dim) - strain - strain.swapaxes(1, 2)
            metric = gradients[:, 1:] @ tensors @ gradients[:, 1:].swapaxes(1, 2)
            weights = values[cells] * mesh.volumes[cells, None]
            local = np.tensordot(metric[..., None] * weights[:, None, None], reference, 3)
            if wavenumber:
                local += np.tensordot(divergence[:, None] * weights, mass, 1)
            near = fields[self.cell_dofs[cells]]
            yield np.tensordot(near, local @ near, ([0, 1], [0, 1]))

    def mass(self, simplices: Array, sizes: Array) -> sparse.csr_array:
        """∫ φ_i φ_j over cells or facets of the given sizes."""
        points, weights = self._quadrature(simplices.shape[1] - 1, 2 * self.order)
        values = self._basis(points)[0]
        local = sizes[:, None, None] * ((values * weights) @ values.T)
        dofs = self.dofs(simplices)
        rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :])
        entries = (rows.ravel(), columns.ravel())
        return sparse.csr_array((local.ravel(), entries), shape=(self.size, self.size))

    def gradient(self, functions: Array) -> Array:
        """(m, n_cells, dim) gradients at the cells' centres of (size, m) functions."""
        center = np.full((self.mesh.dim, 1), 1 / (self.mesh.dim + 1))
        slopes = self._basis(center)[1][..., 0] @ self.mesh.gradients[:, 1:]
        return np.einsum("cim,cid->mcd", functions[self.cell_dofs], slopes)

    def _reference(self, basis: str) -> Array:
        """∫ ψ_v ∂_a φ_i ∂_b φ_j over a reference cell of unit volume, for (a, b, v, i, j)."""
        points, weights = self._quadrature(self.mesh.dim, 2 * self.order - 1)
        slopes = self._basis(points)[1]
        return np.einsum("q,vq,iaq,jbq->abvij", weights, _shapes(basis, points), slopes, slopes)

    def _reference_mass(self, basis: str) -> Array:
        """∫ ψ_v φ_i φ_j over a reference cell of unit volume, for (v, i, j)."""
        points, weights = self._quadrature(self.mesh.dim, 2 * self.order + 1)
        values = self._basis(points)[0]
        return np.einsum("q,vq,iq,jq->vij", weights, _shapes(basis, points), values, values)

    def _element(self, dim: int) -> Any:
        return _ELEMENTS[dim, self.order]()

    def _quadrature(self, dim: int, degree: int) -> tuple[Array, Array]:
        points, weights = get_quadrature(self._element(dim).refdom, max(degree, 2))
        return points, weights / weights.sum()

    def _basis(self, points: Array) -> tuple[Array, Array]:
        """(k, q) values and (k, dim, q) gradients of the reference basis at (dim, q) points."""
        element = self._element(len(points))
        values, slopes = zip(
            *(element.lbasis(points, k) for k in range(len(element.doflocs))), strict=True
        )
        return np.array(values), np.array(slopes)


def _shapes(basis: str, points: Array) -> Array:
    """Return the conductivity's basis functions ψ_v at (dim, q) points of the reference cell."""
    hats = np.vstack([1 - points.sum(axis=0), points])
    return hats if basis == "node" else np.ones_like(hats[:1])
