"""The contact layers under the electrodes, with the energy Σ_l ∫_(e_l) (u − U_l)² / z_l."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from eitkit.common.arrays import Array
from eitkit.forward.space import Space

# A point electrode has no contact impedance. It counts as one with this many times the body's size
# as its area, whose resistance z / area is below round-off.
_POINT_AREA = 1e24


class Contacts:
    """The jumps u − U_l at the space's unknowns under each electrode l in turn.

    The mesh's passive conductors count as the first electrodes.

    Attributes:
        dofs, owners: For each jump, the unknown of the space and the electrode.
        electrodes: Each electrode's slice of the jumps.
        mass: ∫ φ_i φ_j under the electrodes, for the jumps i and j.
        areas: Each electrode's.
        lifting: For each unknown of the space, the system's unknown U_l that is added to it to give
            the potential; −1 where there is none. Where electrodes touch, a point electrode
            counts, or else the later one.
        lifted: The unknowns that have one.
        jump: From the system's unknowns to the jumps.
    """

    def __init__(self, space: Space) -> None:
        conductors = (*space.mesh.passive, *space.mesh.electrodes)
        n, last = space.size, len(conductors) - 1
        self.dofs, self.owners, self.mass = _jumps(space, conductors)
        counts = np.bincount(self.owners).tolist()
        self.electrodes = [slice(*ends) for ends in pairwise([0, *accumulate(counts)])]
        self._mass_rows = self.mass.tocoo().row
        self.areas = np.bincount(self.owners, self.mass.sum(axis=1))
        self._is_point = np.equal(counts, 1)

        self.lifting, at_point = np.full(n, -1), self._is_point[self.owners]
        np.maximum.at(self.lifting, self.dofs, n + self.owners)
        self.lifting[self.dofs[at_point]] = n + self.owners[at_point]
        self.lifting[self.lifting == n + last] = -1  # U_last is 0
        self.lifted = np.flatnonzero(self.lifting >= 0)
        # The jump is the unknown itself, plus what lifts it, less its own electrode's potential.
        terms = np.column_stack([self.dofs, self.lifting[self.dofs], n + self.owners])
        present = (terms >= 0) & (terms < n + last)
        signs = np.broadcast_to([1.0, 1.0, -1.0], terms.shape)[present]
        entries = np.nonzero(present)[0], terms[present]
        self.jump = sparse.csr_array((signs, entries), (len(self.dofs), n + last))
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
        weighted = self.mass @ values * ~self._is_point[self.owners, None]
        return np.array([values[own].T @ weighted[own] for own in self.electrodes])


def _jumps(space: Space, conductors: Sequence[Array]) -> tuple[Array, Array, sparse.csr_array]:
    """Return the `dofs`, the `owners` and the `mass` of `Contacts`."""
    mesh, rows, columns, values = space.mesh, [], [], []
    for width in {own.shape[1] for own in conductors}:
        numbers = [k for k, own in enumerate(conductors) if own.shape[1] == width]
        facets = np.vstack([conductors[k] for k in numbers])
        if width == 1:
            area = _POINT_AREA * np.ptp(mesh.points, axis=0).max() ** (mesh.dim - 1)
            dofs, local = facets, np.full((len(facets), 1, 1), area)
        else:
            dofs, local = space.dofs(facets), mesh.facet_sizes(facets)[:, None, None]
            local = local * space.mass(facets)
        keys = (
            np.repeat(numbers, [len(conductors[k]) for k in numbers])[:, None] * space.size + dofs
        )
        rows.append(np.broadcast_to(keys[:, :, None], local.shape).ravel())
        columns.append(np.broadcast_to(keys[:, None, :], local.shape).ravel())
        values.append(local.ravel())
    keys = np.unique(np.concatenate(rows))
    entries = tuple(np.searchsorted(keys, np.concatenate(own)) for own in (rows, columns))
    return (
        keys % space.size,
        keys // space.size,
        sparse.csr_array((np.concatenate(values), entries)),
    )
