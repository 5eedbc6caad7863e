"""The linear system of the complete electrode model."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from eit_meshes import Mesh
from eitkit.common.arrays import Array
from eitkit.forward.space import Space
from eitkit.forward.stiffness import Stiffness
from eitkit.linalg import Analysis, multigrid


class Mode(NamedTuple):
    """One term u(x, y) φ(z) of the potential. A body of any shape but a prism has only one.

    Attributes:
        wavenumber: λ, which is 0 for the first.
        stiffness: K + λ² M.
        potentials: u for each drive, with the last electrode at 0 V.
    """

    wavenumber: float
    stiffness: Stiffness
    potentials: Array


class Solution(NamedTuple):
    """The body under L − 1 drives: unit current enters at electrode l and leaves at the last.

    Attributes:
        resistance: (L − 1, L − 1) the other electrodes' potentials.
        modes: Returns the potentials inside.
        by_contact: Returns the derivative of `resistance` by one electrode's contact impedance.
    """

    resistance: Array
    modes: Callable[[], list[Mode]]
    by_contact: Callable[[int], Array]


class System:
    """The matrix of the energy ∫ σ |∇u|² + Σ_l ∫_(e_l) (u − U_l)² / z_l, with U_last = 0.

    Under an electrode the unknown is the jump u − U_l rather than u. Then 1/z multiplies only
    the jumps, and nothing cancels however small the contact impedance. The potentials of all
    electrodes but the last are the last unknowns.

    Attributes:
        lift: Unknowns → the potential u in the `space`.
        jumps: For each electrode, unknowns → u − U_l on it, and its mass matrix there.
    """

    def __init__(self, mesh: Mesh, order: int, basis: str) -> None:
        self.space, self.basis = Space(mesh, order), basis
        self.stiffness = Stiffness(self.space, basis)
        n, self.n_free = self.space.size, mesh.n_electrodes - 1
        self.size = n + self.n_free

        under = [np.unique(self.space.dofs(facets)) for facets in mesh.electrodes]
        owner = np.full(n, -1)
        for electrode, dofs in enumerate(under[:-1]):
            owner[dofs] = n + electrode
        owner[under[-1]] = -1
        owned = np.flatnonzero(owner >= 0)
        ones = (np.ones(len(owned)), (owned, owner[owned]))
        self.lift = sparse.eye_array(n, self.size, format="csr") + sparse.csr_array(
            ones, (n, self.size)
        )
        self.jumps = []
        for electrode, (dofs, facets) in enumerate(zip(under, mesh.electrodes, strict=True)):
            own = sparse.eye_array(1, self.size, k=n + electrode, format="csr")
            jump = self.lift[dofs] - own[np.zeros(len(dofs), int)]
            mass = self.space.mass(facets, mesh.facet_sizes(facets))[dofs][:, dofs]
            self.jumps.append((jump, mass))
        self._gather_entries(owner)

    def _gather_entries(self, owner: Array) -> None:
        """Find the lower triangle's entries, and the map to them from K's entries and 1/z."""
        i, j = self.stiffness.rows, self.stiffness.columns
        source = np.arange(len(i))
        near = source[(owner[i] >= 0) | (owner[j] >= 0)]
        mirrored = near[i[near] != j[near]]
        near, p, q = (np.concatenate(x) for x in ([near, mirrored], [i[near], j[mirrored]],
                                                  [j[near], i[mirrored]]))  # fmt: skip
        # Entry (p, q) of K also lands at (U_p, q) and (U_p, U_q), since u = jump + U.
        rows, columns = [i, owner[p], owner[p]], [j, q, owner[q]]
        sources, weights = [source, near, near], [np.ones(len(i) + 2 * len(near))]
        for electrode, (jump, mass) in enumerate(self.jumps):
            contact = (jump.T @ mass @ jump).tocoo()
            rows.append(contact.row)
            columns.append(contact.col)
            sources.append(np.full(contact.nnz, len(i) + electrode))
            weights.append(contact.data)
        row, column = np.concatenate(rows), np.concatenate(columns)
        source, weight = np.concatenate(sources), np.concatenate(weights)
        lower = (row >= column) & (column >= 0)
        keys, slots = np.unique(row[lower] * self.size + column[lower], return_inverse=True)
        self.rows, self.columns = np.divmod(keys, self.size)
        self._gather = sparse.csr_array((weight[lower], (slots, source[lower])))

    def values(self, conductivity: Array, contact_impedance: Array) -> Array:
        """The matrix's entries at `rows`, `columns`."""
        return self._gather @ np.append(
            self.stiffness.scatter @ conductivity, 1 / contact_impedance
        )

    def solve(self, conductivity: Array, contact_impedance: Array, solver: str) -> Solution:
        """Solve for all drives; a 2D body has unit thickness."""
        unknowns = self._unknowns(self.values(conductivity, contact_impedance), solver)

        def by_contact(electrode: int) -> Array:
            jump, mass = self.jumps[electrode]
            density = jump @ unknowns / contact_impedance[electrode]
            return density.T @ (mass @ density)

        def modes() -> list[Mode]:
            return [Mode(0.0, self.stiffness, self.lift @ unknowns)]

        return Solution(unknowns[-self.n_free :], modes, by_contact)

    def _unknowns(self, values: Array, solver: str) -> Array:
        """Return the unknowns for the matrix with these entries, with a column for each drive."""
        if solver == "direct":
            return self._analysis.factor(values).last_columns(self.n_free)
        if np.iscomplexobj(values):
            raise ValueError('Multigrid needs a real conductivity. Use solver="direct".')
        lower = sparse.csr_array((values, (self.rows, self.columns)))
        matrix = lower + sparse.tril(lower, -1).T
        loads = sparse.eye_array(self.size, self.n_free, k=self.n_free - self.size)
        # A constant potential has no jumps, and lifts every electrode with it.
        constant = np.append(2 - self.lift.sum(axis=1), np.ones(self.n_free))
        return multigrid.solve(matrix, loads.toarray(), constant)

    @cached_property
    def _analysis(self) -> Analysis:
        return Analysis(self.rows, self.columns, last=self.n_free)
