"""The contact layers under the electrodes, with the energy Σ_l ∫_(e_l) (u − U_l)² / z_l."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from eitkit.common.arrays import Array
from eitkit.forward.space import Space


class Contacts:
    """The jumps u − U_l at the space's unknowns under each electrode l in turn.

    Attributes:
        dofs, owners: For each jump, the unknown of the space and the electrode.
        electrodes: Each electrode's slice of the jumps.
        mass: ∫ φ_i φ_j under the electrodes, for the jumps i and j.
        lifting: For each unknown of the space, the system's unknown U_l that is added to it to give
            the potential; −1 where there is none. Where electrodes touch, the later one counts.
        lifted: The unknowns that have one.
        jump: From the system's unknowns to the jumps.
    """

    def __init__(self, space: Space) -> None:
        mesh, n, last = space.mesh, space.size, space.mesh.n_electrodes - 1
        facets = np.concatenate(mesh.electrodes)
        electrode = np.repeat(np.arange(last + 1), [len(own) for own in mesh.electrodes])
        dofs = space.dofs(facets)
        keys, jumps = np.unique(electrode[:, None] * n + dofs, return_inverse=True)
        self.owners, self.dofs = np.divmod(keys, n)
        stops = np.searchsorted(self.owners, np.arange(last + 2)).tolist()
        self.electrodes = [slice(*ends) for ends in pairwise(stops)]

        local = mesh.facet_sizes(facets)[:, None, None] * space.mass(facets)
        jumps = jumps.reshape(dofs.shape)
        rows, columns = np.broadcast_arrays(jumps[:, :, None], jumps[:, None, :])
        self.mass = sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())))
        self._mass_rows = self.mass.tocoo().row

        self.lifting = np.full(n, -1)
        np.maximum.at(self.lifting, self.dofs, n + self.owners)
        self.lifting[self.lifting == n + last] = -1  # U_last is 0
        self.lifted = np.flatnonzero(self.lifting >= 0)
        # The jump is the unknown itself, plus what lifts it, less its own electrode's potential.
        terms = np.column_stack([self.dofs, self.lifting[self.dofs], n + self.owners])
        present = (terms >= 0) & (terms < n + last)
        signs = np.broadcast_to([1.0, 1.0, -1.0], terms.shape)[present]
        entries = np.nonzero(present)[0], terms[present]
        self.jump = sparse.csr_array((signs, entries), (len(keys), n + last))
        self.jump.eliminate_zeros()

    def terms(self, contact_impedance: Array) -> Array:
        """Return the entries of `mass`, each over its electrode's contact impedance."""
        return self.mass.data / contact_impedance[self.owners[self._mass_rows]]

    def entries(self) -> tuple[Array, Array, Array, Array]:
        """Return where `terms` go in the system's matrix: rows, columns, the terms, and signs."""
        left = self.jump[self._mass_rows].tocoo()
        right = self.jump[self.mass.indices[left.row]].tocoo()
        rows, terms, signs = (part[right.row] for part in (left.col, left.row, left.data))
        return rows.astype(np.int64), right.col, terms, signs * right.data

    def integrals(self, values: Array) -> Array:
        """Return for each electrode the matrix of ∫ f f′ under it, for the columns of `values`."""
        weighted = self.mass @ values
        return np.array([values[own].T @ weighted[own] for own in self.electrodes])
