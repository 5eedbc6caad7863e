"""Bending a 2D mesh's outline, at constant arc length."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order
from scipy.sparse.linalg import splu

from eit_meshes.mesh import Mesh
from eit_meshes.simplices import Array, signed_volumes

_CLOSING_STEPS = 6  # of Newton's method, which gains several digits with each
_DIFFERENCE = 1e-5  # in radians, for derivatives
_LEAST_VOLUME = 0.15  # the share of its area that a cell must keep


@dataclass(frozen=True, eq=False)
class Bending:
    """Outlines whose tangent angle differs from a mesh's by Σ_n a_n cos(n t) + b_n sin(n t).

    t runs from 0 to 2π with the arc length, and n from 2. Each piece of the outline keeps its
    length, so electrodes keep their sizes and their distances along it. The terms with n = 1 are
    those that close the curve. It is then turned and moved to lie as near to the old one as it can,
    and the inner nodes follow harmonically.

    Attributes:
        orders: The n of each amount: 2, 2, 3, 3, … for a_2, b_2, a_3, b_3, …
        rim: The outline's nodes, in order.
        extension: (n_nodes, len(rim)) from the moves of those to the moves of all.
    """

    mesh: Mesh
    orders: Array
    rim: Array
    extension: Array

    @classmethod
    def of(cls, mesh: Mesh, highest: int) -> "Bending":
        """Return the ways to bend this mesh, up to the order `highest`."""
        links = sparse.coo_array(
            (np.ones(len(mesh.boundary_facets)), mesh.boundary_facets.T), (mesh.n_nodes,) * 2
        )
        # The leftmost node is on the outline, and not on the rim of a hole.
        rim = depth_first_order(links, mesh.points[:, 0].argmin(), directed=False)[0]
        gradient = mesh.graph("node").gradient
        assert gradient is not None
        slopes, volumes = gradient
        laplacian = (slopes.T @ sparse.diags_array(np.repeat(volumes, 2)) @ slopes).tocsr()
        inner = np.setdiff1d(np.arange(mesh.n_nodes), rim)
        extension = np.zeros((mesh.n_nodes, len(rim)))
        extension[rim] = np.eye(len(rim))
        if inner.size:
            factor = splu(sparse.csc_matrix(laplacian[inner][:, inner]))
            extension[inner] = -factor.solve(laplacian[inner][:, rim].toarray())
        return cls(mesh, np.repeat(np.arange(2, highest + 1), 2), rim, extension)

    def bent(self, amounts: Array) -> Mesh:
        """Return the mesh for these coefficients, in radians."""
        return self.mesh.replace(points=self.mesh.points + self._moves(amounts))

    def admits(self, amounts: Array) -> bool:
        """Return whether the mesh can be bent so far without squashing a cell."""
        volumes = signed_volumes(self.mesh.points + self._moves(amounts), self.mesh.cells)
        return bool(np.all(volumes > _LEAST_VOLUME * self.mesh.volumes))

    def velocities(self, amounts: Array) -> Array:
        """Return (n_nodes · 2, len(amounts)) the derivatives of the coordinates by the amounts."""
        steps = _DIFFERENCE * np.eye(len(amounts))
        changes = [self._moves(amounts + step) - self._moves(amounts - step) for step in steps]
        return np.reshape(changes, (len(amounts), -1)).T / (2 * _DIFFERENCE)

    def _moves(self, amounts: Array) -> Array:
        """Return (n_nodes, 2) displacements. Positions are complex numbers here."""
        old = self.mesh.points[self.rim] @ [1, 1j]
        pieces = np.roll(old, -1) - old
        lengths = np.abs(pieces)
        t = 2 * np.pi * (np.cumsum(lengths) - lengths / 2) / lengths.sum()
        phases = np.tile([0, np.pi / 2], len(amounts) // 2)
        pieces = pieces * np.exp(1j * np.cos(np.outer(t, self.orders) - phases) @ amounts)
        first_order = np.array([np.cos(t), np.sin(t)])
        for _ in range(_CLOSING_STEPS):
            gap, slopes = pieces.sum(), 1j * first_order @ pieces
            step = np.linalg.solve([slopes.real, slopes.imag], [gap.real, gap.imag])
            pieces = pieces * np.exp(-1j * step @ first_order)

        shares = (lengths + np.roll(lengths, 1)) / (2 * lengths.sum())
        new = np.cumsum(pieces) - pieces
        new, centre = new - shares @ new, shares @ old
        turn = shares @ (new.conj() * (old - centre))
        moves = centre + new * turn / abs(turn) - old
        return self.extension @ np.column_stack([moves.real, moves.imag])
