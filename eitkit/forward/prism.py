"""The 2.5D model: a prism whose conductivity is constant along z, with electrodes shorter than it.

With u = Σ_j u_j(x, y) φ_j(z), each mode solves a 2D problem, −∇·(σ∇u_j) + λ_j² σ u_j = 0. The
unknowns are the currents q that enter under the electrodes, by profile and degree of freedom. They
minimise the dissipated power qᵀ Z q, with

    Z = Σ_j (g_j g_jᵀ) ⊗ N_j + (H / h) I ⊗ z M⁻¹,

for the loads g_j, the block N_j of mode j's inverse matrix under the electrodes, and their mass
matrix M. Unlike a Galerkin method in z, this stays accurate as the contact impedance z falls to
zero.
"""

from functools import partial

import numpy as np
from scipy import linalg

from eit_meshes.lazy import lazy
from eitkit.common.arrays import Array
from eitkit.forward.system import Interior, Solution, System, VerticalMode, may_wait, round_off
from eitkit.forward.vertical import Modes
from eitkit.linalg import SymbolicFactor


class Prism:
    """The 2D problems of a prism's modes, with the potentials under the electrodes ordered last."""

    def __init__(self, system: System) -> None:
        self.system, contacts = system, system.contacts
        self._owners = contacts.owners
        self._last, self._slots = np.unique(contacts.dofs, return_inverse=True)
        inner = np.setdiff1d(np.arange(system.space.size), self._last)
        self._places = np.argsort(np.append(inner, self._last))
        self._inverse_mass = linalg.block_diag(
            *(np.linalg.inv(contacts.mass[own, own].toarray()) for own in contacts.electrodes)
        )

    def solve(
        self, conductivity: Array, contact_impedance: Array, modes: Modes, covered: float
    ) -> Solution:
        """Solve a prism of unit height, of which the electrodes span the share `covered`."""
        stiffness, count = self.system.stiffness, len(self._last)
        matrices = [stiffness.plus_mass(k**2) if k else stiffness for k in modes.wavenumbers]
        entries = [matrix.entries(conductivity) for matrix in matrices]
        # The constant mode is fixed only up to a level. Grounding one node changes nothing else,
        # since the currents add up to zero.
        entries[0][0] *= 2
        factors = [self._analysis.factor(values) for values in entries]
        blocks = [factor.condensed() for factor in factors]

        # The matrix Z of the module's docstring; `under` holds the N_j.
        n_profiles, n_electrodes = modes.loads.shape[1], len(contact_impedance)
        contact = contact_impedance[self._owners] * self._inverse_mass / covered
        under = np.array(blocks)[:, self._slots[:, None], self._slots]
        impedance = np.block(
            [[np.tensordot(p * q, under, 1) for q in modes.loads.T] for p in modes.loads.T]
        ) + np.kron(np.eye(n_profiles), contact)
        # Only the constant profile carries a net current.
        totals = np.kron(np.eye(n_profiles, 1), np.eye(n_electrodes)[self._owners])
        # The least qᵀ Z q with the net currents Eᵀ q = I has q = Z⁻¹ E U, where (Eᵀ Z⁻¹ E) U = I.
        # The multipliers U are the electrodes' potentials.
        responses = np.linalg.solve(impedance, totals)
        drives = np.eye(n_electrodes, n_electrodes - 1) - np.eye(n_electrodes)[:, -1:]
        voltages = np.linalg.solve(totals.T @ responses, drives)
        currents = (responses @ voltages).reshape(n_profiles, len(self._owners), -1)

        def interior(mix: Array, level: Array) -> Interior:
            mixed, solved = currents @ mix, []
            for wavenumber, matrix, loads, factor in zip(
                modes.wavenumbers, matrices, modes.loads, factors, strict=True
            ):
                entering = np.zeros((count, mix.shape[1]), mixed.dtype)
                np.add.at(entering, self._slots, np.tensordot(loads, mixed, 1))
                potentials = factor.response(entering)[self._places]
                shift = 0 if wavenumber else level - voltages[-1] @ mix
                solved.append(VerticalMode(wavenumber, matrix, potentials + shift, loads[0]))
            return Interior(solved, partial(self._by_contact, mixed, covered))

        resistance = voltages[:-1] - voltages[-1]
        return Solution(resistance, interior, may_wait(*factors), round_off(entries[0], blocks[0]))

    def _by_contact(self, currents: Array, covered: float) -> Array:
        weighted = self._inverse_mass @ currents / covered
        return np.array(
            [
                np.tensordot(currents[:, own], weighted[:, own], ([0, 1], [0, 1]))
                for own in self.system.contacts.electrodes
            ]
        )

    @lazy
    def _analysis(self) -> SymbolicFactor:
        stiffness = self.system.stiffness
        rows, columns = self._places[stiffness.rows], self._places[stiffness.columns]
        order, inner = self._places[self.system.order], stiffness.size - len(self._last)
        return SymbolicFactor(rows, columns, len(self._last), order[order < inner])
