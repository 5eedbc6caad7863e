"""Lagrange elements on a mesh, from scikit-fem's reference bases."""

from copy import copy
from functools import cache
from math import comb

import numpy as np
import skfem
from skfem.quadrature import get_quadrature

from eit_meshes import Mesh
from eit_meshes.lazy import lazy
from eitkit.common.arrays import Array
from eitkit.forward.strain import Strain
from eitkit.linalg.dense import product
from eitkit.linalg.ordering import fill_reducing_order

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

    Attributes:
        tensors: (n_cells, dim, dim) the anisotropy A, or None for the identity.
        pairs: The local unknowns i and j of each entry of an element matrix's lower triangle.
    """

    def __init__(self, mesh: Mesh, order: int, tensors: Array | None = None) -> None:
        self.mesh, self.order, self.tensors = mesh, order, tensors
        self.size = mesh.n_nodes + (len(mesh.edges) if order == 2 else 0)
        self.pairs = np.tril_indices(comb(mesh.dim + order, order))

    def on(self, mesh: Mesh) -> "Space":
        """Return the space on the same cells with other points."""
        other = copy(self)
        other.mesh = mesh
        return other

    @lazy
    def cell_dofs(self) -> Array:
        """(n_cells, k) the unknowns of each cell."""
        return self.dofs(self.mesh.cells)

    def dofs(self, simplices: Array) -> Array:
        """Return the unknowns of cells or facets, in the order of the reference basis."""
        places = _ELEMENTS[simplices.shape[1] - 1, self.order].doflocs
        columns = []
        for weights in np.column_stack([1 - places.sum(axis=1), places]):
            ends = simplices[:, np.flatnonzero(weights)].T
            on_node = len(ends) == 1
            columns.append(
                ends[0] if on_node else self.mesh.n_nodes + self.mesh.edge_numbers(*ends)
            )
        return np.column_stack(columns)

    def stiffness(self, basis: str) -> Array:
        """Return ∫ ψ_v ∇φ_iᵀ A ∇φ_j for (cell, v, pair), over the local `pairs`.

        ψ is the conductivity's basis: 1 for "cell", the corners' hat functions for "node".
        """
        gradients = self.mesh.gradients[:, 1:]
        metric = (
            self.times_tensors(gradients)
            @ gradients.transpose(0, 2, 1)
            * self.mesh.volumes[:, None, None]
        )
        return np.tensordot(metric, self._reference(basis), 2)

    def times_tensors(self, vectors: Array) -> Array:
        """Return (n_cells, k, dim) row vectors, each times its cell's A."""
        return vectors if self.tensors is None else vectors @ self.tensors

    def weighted_mass(self, basis: str) -> Array:
        """Return ∫ ψ_v φ_i φ_j for (cell, v, pair), as in `stiffness`."""
        return self.mesh.volumes[:, None, None] * self._reference_mass(basis)

    def deformed(self, basis: str, values: Array, strain: Strain, wavenumber: float) -> Array:
        """Return the change of K + λ² M in each cell of a strain, for (cell, pair).

        It is ∫ σ ∇φ_iᵀ (A div V − A ∇V − ∇Vᵀ A) ∇φ_j + λ² σ φ_i φ_j div V, for the wavenumber λ
        and the (cell, v) values of σ.
        """
        metric = strain.metric if self.tensors is None else strain.under(self.mesh, self.tensors)
        weights = (values * self.mesh.volumes[:, None])[strain.cells]
        reference = self._reference(basis).reshape(-1, len(self.pairs[0]))
        factors = metric[..., None] * weights[:, None, None]
        local = product(factors.reshape(-1, len(reference)), reference)
        if wavenumber:
            local += (
                wavenumber**2 * strain.divergence[:, None] * weights @ self._reference_mass(basis)
            )
        return local

    def mass(self, simplices: Array) -> Array:
        """Return (k, k) ∫ φ_i φ_j over a cell or facet like these, of unit size."""
        return _unit_mass(simplices.shape[1] - 1, self.order)

    def elimination_order(self) -> Array:
        """Return an order of the unknowns in which the stiffness matrix has a sparse factor.

        Only the nodes are dissected, which is many times faster. An edge goes with the first of its
        ends, so that it lies in a separator only if both of them do.
        """
        edges = self.mesh.edges
        nodes = fill_reducing_order(edges[:, 0], edges[:, 1], self.mesh.n_nodes)
        if self.order == 1:
            return nodes
        ranks = np.argsort(nodes)
        return np.argsort(np.append(2 * ranks + 1, 2 * ranks[edges].min(axis=1)), kind="stable")

    def gradient(self, functions: Array) -> Array:
        """Return (m, n_cells, dim) gradients at the cells' centres of (size, m) functions."""
        center = np.full((self.mesh.dim, 1), 1 / (self.mesh.dim + 1))
        slopes = _basis(center, self.order)[1][..., 0] @ self.mesh.gradients[:, 1:]
        return np.einsum("cim,cid->mcd", functions[self.cell_dofs], slopes)

    def _reference(self, basis: str) -> Array:
        return _reference_stiffness(self.mesh.dim, self.order, basis)

    def _reference_mass(self, basis: str) -> Array:
        return _reference_mass(self.mesh.dim, self.order, basis)


@cache
def _reference_stiffness(dim: int, order: int, basis: str) -> Array:
    """Return ∫ ψ_v ∂_a φ_i ∂_b φ_j over a cell of unit volume, for (a, b, v, pair)."""
    points, weights = _quadrature(dim, 2 * order - 1)
    slopes = _basis(points, order)[1]
    first, second = (slopes[side] for side in np.tril_indices(len(slopes)))
    return np.einsum("vq,paq,pbq->abvp", weights * _shapes(basis, points), first, second)


@cache
def _reference_mass(dim: int, order: int, basis: str) -> Array:
    """Return ∫ ψ_v φ_i φ_j over a cell of unit volume, for (v, pair)."""
    points, weights = _quadrature(dim, 2 * order + 1)
    values = _basis(points, order)[0]
    first, second = (values[side] for side in np.tril_indices(len(values)))
    return weights * _shapes(basis, points) @ (first * second).T


@cache
def _unit_mass(dim: int, order: int) -> Array:
    points, weights = _quadrature(dim, 2 * order)
    values = _basis(points, order)[0]
    return (values * weights) @ values.T


def _quadrature(dim: int, degree: int) -> tuple[Array, Array]:
    points, weights = get_quadrature(_ELEMENTS[dim, 1].refdom, max(degree, 2))
    return points, weights / weights.sum()


def _basis(points: Array, order: int) -> tuple[Array, Array]:
    """Return (k, q) values and (k, dim, q) gradients of the basis at (dim, q) points."""
    element = _ELEMENTS[len(points), order]()
    functions = [element.lbasis(points, k) for k in range(len(element.doflocs))]
    values, slopes = zip(*functions, strict=True)
    return np.array(values), np.array(slopes)


def _shapes(basis: str, points: Array) -> Array:
    """Return the conductivity's basis functions ψ_v at (dim, q) points of the reference cell."""
    hats = np.vstack([1 - points.sum(axis=0), points])
    return hats if basis == "node" else np.ones_like(hats[:1])
