"""How the cells of a mesh deform as its nodes move."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from eit_meshes import Mesh
from eitkit.common.arrays import Array, Matrix

_VELOCITIES_AT_ONCE = 50_000


class Strain(NamedTuple):
    """Velocity fields V, each restricted to the cells that it moves, one after the other.

    Attributes:
        starts: Where each field's cells begin.
        cells: The number of each of those cells.
        divergence: div V in it.
        metric: G (div V − ∇V − ∇Vᵀ) Gᵀ in it, where G holds the gradients of its local coordinates.
        slopes: ∇V in it, with ∂V_b/∂x_a in row a and column b.
    """

    starts: Array
    cells: Array
    divergence: Array
    metric: Array
    slopes: Array

    @classmethod
    def of(cls, mesh: Mesh, velocities: Matrix) -> "Strain":
        """Return the strain of each column of the (n_nodes · dim, k) velocities."""
        velocities = sparse.csr_array(velocities)
        coordinates = mesh.dim * mesh.cells[..., None] + np.arange(mesh.dim)
        starts = np.arange(mesh.n_cells + 1) * coordinates[0].size
        shape = (mesh.n_cells, velocities.shape[0])
        incidence = sparse.csr_array((np.ones(starts[-1]), coordinates.ravel(), starts), shape)
        moved = sparse.csc_array(incidence @ abs(velocities))
        cells, gradients = moved.indices, mesh.gradients[moved.indices]
        fields = np.repeat(np.arange(moved.shape[1]), np.diff(moved.indptr) * coordinates[0].size)
        corners = velocities[coordinates[cells].ravel(), fields] if len(cells) else np.empty(0)
        slopes = gradients.swapaxes(1, 2) @ corners.reshape(gradients.shape)
        divergence = np.trace(slopes, axis1=1, axis2=2)
        tensors = divergence[:, None, None] * np.eye(mesh.dim) - slopes - slopes.swapaxes(1, 2)
        metric = gradients[:, 1:] @ tensors @ gradients[:, 1:].swapaxes(1, 2)
        return cls(moved.indptr, cells, divergence, metric, slopes)

    def under(self, mesh: Mesh, tensors: Array) -> Array:
        """Return G (A div V − A ∇V − ∇Vᵀ A) Gᵀ, the `metric` for each cell's anisotropy A."""
        own, gradients = tensors[self.cells], mesh.gradients[self.cells, 1:]
        turned = own @ self.slopes
        change = self.divergence[:, None, None] * own - turned - turned.swapaxes(1, 2)
        return gradients @ change @ gradients.swapaxes(1, 2)

    @classmethod
    def in_parts(cls, mesh: Mesh, velocities: Matrix) -> Iterator["Strain"]:
        """Yield the strain of a few columns at a time, so that wide fields do not fill memory."""
        columns = sparse.csc_array(velocities)
        parts = columns.indptr[:-1] // _VELOCITIES_AT_ONCE
        return (cls.of(mesh, columns[:, parts == part]) for part in np.unique(parts))
