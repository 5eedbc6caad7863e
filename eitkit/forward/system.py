"""The linear system of the complete electrode model."""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from eit_meshes import Mesh
from eit_meshes.lazy import lazy
from eitkit.common.arrays import Array
from eitkit.forward.contacts import Contacts
from eitkit.forward.space import Space
from eitkit.forward.stiffness import Stiffness
from eitkit.linalg import SymbolicFactor, multigrid
from eitkit.linalg.cholesky import ComplexFactor
from eitkit.linalg.substitution import SparseTriangular

_LARGEST_KEPT = 6e7  # bytes of factor; from a larger one the fields are computed at once
# z σ over an electrode's width. Beyond it, the current's unevenness changes the readings by under
# 2e-5; and round-off would soon change them by more.
_EVEN = 1.5e3


class VerticalMode(NamedTuple):
    """One term u(x, y) φ(z) of the potential. A body of any shape but a prism has only one.

    Attributes:
        wavenumber: λ, which is 0 for the first.
        stiffness: K + λ² M.
        potentials: u for each field.
        load: The mean of φ over the electrodes' height.
    """

    wavenumber: float
    stiffness: Stiffness
    potentials: Array
    load: float = 1.0


class Interior(NamedTuple):
    """Some fields inside the body.

    Attributes:
        modes: Their potentials.
        by_contact: Returns for each electrode the matrix of ∫ j j′ under it, for the current
            densities j and j′ of two fields. It is how their mutual resistance grows with z.
    """

    modes: list[VerticalMode]
    by_contact: Callable[[], Array]


class Solution(NamedTuple):
    """The body under L − 1 drives: unit current enters at electrode l and leaves at the last.

    Attributes:
        resistance: (L − 1, L − 1) the other electrodes' potentials.
        interior: Given a matrix whose columns combine the drives, and the last electrode's
            potential for each of those, it returns their fields.
        may_wait: Whether `interior` holds so little memory that it may be kept for later.
        round_off: About the readings' relative error from that.
        series: A further resistance in each electrode's lead, which the others leave out.
    """

    resistance: Array
    interior: Callable[[Array, Array], Interior]
    may_wait: bool
    round_off: float = 0.0
    series: Array | None = None

    def without_first(self, count: int) -> "Solution":
        """Return the solution in which so many electrodes are passive, and carry no net current."""
        if not count:
            return self

        def interior(mix: Array, level: Array) -> Interior:
            modes, by_contact = self.interior(np.pad(mix, [(count, 0), (0, 0)]), level)
            return Interior(modes, lambda: by_contact()[count:])

        series = None if self.series is None else self.series[count:]
        resistance = self.resistance[count:, count:]
        return self._replace(resistance=resistance, interior=interior, series=series)


def round_off(stiffness: Array, resistance: Array) -> float:
    """Return the readings' relative error from rounding these entries of K.

    A row of K adds up to 0. What it adds up to instead is a conductance to ground.
    """
    leak = np.finfo(float).eps * np.linalg.norm(stiffness)
    return float(leak * np.median(np.abs(resistance.diagonal())))


def may_wait(*factors: SparseTriangular | ComplexFactor) -> bool:
    """Return whether these factors are small enough to be kept."""
    return sum(factor.nbytes for factor in factors) < _LARGEST_KEPT


class System:
    """The matrix of the energy ∫ σ |∇u|² + Σ_l ∫_(e_l) (u − U_l)² / z_l, with U_last = 0.

    Under an electrode the unknown is the jump u − U_l rather than u. Then 1/z multiplies only
    the jumps, and nothing cancels however small the contact impedance. The potentials of all
    electrodes but the last are the last unknowns.
    """

    def __init__(self, mesh: Mesh, order: int, basis: str, tensors: Array | None = None) -> None:
        self.space, self.basis = Space(mesh, order, tensors), basis
        self.stiffness, self.contacts = Stiffness(self.space, basis), Contacts(self.space)
        self.weights: Array | float = 1.0
        self.n_free = len(self.contacts.electrodes) - 1
        self.size = self.space.size + self.n_free
        self._pattern = _Pattern(self.space, self.stiffness, self.contacts)

    def on(self, mesh: Mesh) -> "System":
        """Return the system for the same cells on other points, which shares the pattern."""
        other = copy(self)
        other.space = self.space.on(mesh)
        other.stiffness, other.contacts = self.stiffness.on(other.space), Contacts(other.space)
        return other

    def weighted(self, weights: Array) -> "System":
        """Return the system in which σ has a further factor in each cell, or at each corner."""
        other = copy(self)
        other.stiffness, other.weights = self.stiffness.weighted(weights), weights
        return other

    def in_cells(self, conductivity: Array) -> Array:
        """Return σ in each cell: in one column, or for the basis "node" in one for each corner."""
        on_nodes = self.basis == "node"
        return self.weights * (
            conductivity[self.space.mesh.cells] if on_nodes else conductivity[:, None]
        )

    @property
    def order(self) -> Array:
        """The order in which the unknowns of the `space` are eliminated."""
        return self._pattern.order

    def solve(self, conductivity: Array, contact_impedance: Array, solver: str) -> Solution:
        """Solve for all drives; a 2D body has unit thickness."""
        given, contact_impedance = contact_impedance, self._bounded(contact_impedance, conductivity)
        terms = self.stiffness.entries(conductivity), self.contacts.terms(contact_impedance)
        values = self._pattern.gather @ np.concatenate(terms)
        respond: Callable[[Array], Array]
        if solver == "direct":
            factor = self._pattern.analysis.factor(values)
            resistance, respond, wait = factor.condensed(), factor.response, may_wait(factor)
        else:
            columns = self._by_multigrid(values)
            resistance, respond, wait = columns[-self.n_free :], columns.__matmul__, False

        def interior(mix: Array, level: Array) -> Interior:
            unknowns, contacts = respond(mix), self.contacts
            densities = contacts.jump @ unknowns / contact_impedance[contacts.owners, None]
            potentials, lifted = unknowns[: self.space.size], contacts.lifted
            potentials[lifted] += unknowns[contacts.lifting[lifted]]
            potentials += level
            mode = VerticalMode(0.0, self.stiffness, potentials)
            return Interior([mode], partial(contacts.integrals, densities))

        series = (given - contact_impedance) / self.contacts.areas
        return Solution(resistance, interior, wait, round_off(terms[0], resistance), series)

    def _bounded(self, contact_impedance: Array, conductivity: Array) -> Array:
        """Return the contact impedances, cut down to where they spread the current evenly.

        More only adds a resistance in series. In the matrix it would be lost beside σ, and the
        readings' error would grow with the square of z σ.
        """
        mesh, sizes = self.space.mesh, np.abs(contact_impedance)
        widths = self.contacts.areas ** (1 / (mesh.dim - 1))
        if np.max(sizes / widths) * np.abs(conductivity).max() * np.max(self.weights) < _EVEN:
            return contact_impedance
        least, at_nodes = (
            np.abs(self.in_cells(conductivity)).min(axis=1),
            np.full(mesh.n_nodes, np.inf),
        )
        np.minimum.at(at_nodes, mesh.cells, least[:, None])
        beneath = np.array([at_nodes[own].min() for own in (*mesh.passive, *mesh.electrodes)])
        return contact_impedance * np.minimum(1, _EVEN * widths / (sizes * beneath))

    def _by_multigrid(self, values: Array) -> Array:
        """Return the unknowns for the matrix with these entries, with a column for each drive."""
        if np.iscomplexobj(values):
            raise ValueError('Multigrid needs a real conductivity. Use solver="direct".')
        lower = sparse.csr_array((values, (self._pattern.rows, self._pattern.columns)))
        matrix = lower + sparse.tril(lower, -1).T
        loads = sparse.eye_array(self.size, self.n_free, k=self.n_free - self.size)
        # A constant potential has no jumps, and lifts every electrode with it.
        constant = np.append(self.contacts.lifting < 0, np.ones(self.n_free))
        return multigrid.solve(matrix, loads, constant)


class _Pattern:
    """What a system keeps when its nodes move.

    Attributes:
        rows, columns: The entries of the matrix's lower triangle.
        gather: From K's entries and the contacts' terms to those entries.
    """

    def __init__(self, space: Space, stiffness: Stiffness, contacts: Contacts) -> None:
        self._space, self._last = space, len(contacts.electrodes) - 1
        i, j, lifting = stiffness.rows, stiffness.columns, contacts.lifting
        source = np.arange(len(i))
        near = source[(lifting[i] >= 0) | (lifting[j] >= 0)]
        mirrored = near[i[near] != j[near]]
        p, q = np.append(i[near], j[mirrored]), np.append(j[near], i[mirrored])
        near = np.append(near, mirrored)
        # Entry (p, q) of K also lands at (U_p, q) and (U_p, U_q), since u = jump + U.
        contact_rows, contact_columns, terms, signs = contacts.entries()
        row = np.concatenate([lifting[p], lifting[p], contact_rows])
        column = np.concatenate([q, lifting[q], contact_columns])
        further = np.concatenate([near, near, len(i) + terms])
        weights = np.append(np.ones(2 * len(near)), signs)
        lower, size = (row >= column) & (column >= 0), space.size + self._last
        # Only the electrodes' rows are new, and they follow K's, which are in order already.
        keys, known = row[lower] * size + column[lower], i.astype(np.int64) * size + j
        known = np.append(known, np.unique(keys[keys >= space.size * size]))
        self.rows, self.columns = (part.astype(np.int32) for part in np.divmod(known, size))
        slots = np.append(source, np.searchsorted(known, keys)).astype(np.int32)
        self.gather = sparse.csr_array(
            (
                np.append(np.ones(len(i)), weights[lower]),
                (slots, np.append(source, further[lower]).astype(np.int32)),
            ),
            (len(known), len(i) + contacts.mass.nnz),
        )

    @lazy
    def order(self) -> Array:
        return self._space.elimination_order()

    @lazy
    def analysis(self) -> SymbolicFactor:
        return SymbolicFactor(self.rows, self.columns, self._last, self.order)
