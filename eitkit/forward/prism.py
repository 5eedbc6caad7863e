"""The 2.5D model: a prism whose conductivity is constant along z, with electrodes shorter than it.

With u = Σ_j u_j(x, y) φ_j(z), each mode solves a 2D problem, −∇·(σ∇u_j) + λ_j² σ u_j = 0. The
unknowns are the currents q that enter under the electrodes, by profile and degree of freedom. They
minimise the dissipated power qᵀ Z q, with

    Z = Σ_j (g_j g_jᵀ) ⊗ N_j + (H / h) I ⊗ z M⁻¹,

for the loads g_j, the block N_j of mode j's inverse matrix under the electrodes, and their mass
matrix M. Unlike a Galerkin method in z, this stays accurate as the contact impedance z falls to
zero.
"""

from functools import cached_property

import numpy as np
from scipy import linalg

from eitkit.common.arrays import Array
from eitkit.forward.system import Mode, Solution, System
from eitkit.forward.vertical import Modes
from eitkit.linalg import Analysis


class Prism:
    """The 2D problems of a prism's modes, with the potentials under the electrodes ordered last."""

    def __init__(self, system: System) -> None:
        self.system, mesh = system, system.space.mesh
        under = [np.unique(system.space.dofs(facets)) for facets in mesh.electrodes]
        self._owners = np.repeat(np.arange(len(under)), [len(dofs) for dofs in under])
        self._last, self._slots = np.unique(np.concatenate(under), return_inverse=True)
        inner = np.setdiff1d(np.arange(system.space.size), self._last)
        self._places = np.argsort(np.append(inner, self._last))
        self._inverse_mass = linalg.block_diag(
            *(np.linalg.inv(mass.toarray()) for _, mass in system.jumps)
        )

    def solve(
        self, conductivity: Array, contact_impedance: Array, modes: Modes, covered: float
    ) -> Solution:
        """Solve a prism of unit height, of which the electrodes span the share `covered`."""
        stiffness, count = self.system.stiffness, len(self._last)
        matrices = [stiffness.plus_mass(k**2) if k else stiffness for k in modes.wavenumbers]
        entries = [matrix.scatter @ conductivity for matrix in matrices]
        # The constant mode is fixed only up to a level. Grounding one node changes nothing else,
        # since the currents add up to zero.
        entries[0][0] *= 2
        blocks, extensions = zip(*map(self._analysis.condensed, entries), strict=True)

        n_profiles, n_electrodes = modes.loads.shape[1], len(contact_impedance)
        contact = contact_impedance[self._owners] * self._inverse_mass / covered
        under = np.array(blocks)[:, self._slots[:, None], self._slots]
        impedance = np.block(
            [[np.tensordot(p * q, under, 1) for q in modes.loads.T] for p in modes.loads.T]
        ) + np.kron(np.eye(n_profiles), contact)
        # Only the constant profile carries a net current.
        totals = np.kron(np.eye(n_profiles, 1), np.eye(n_electrodes)[self._owners])
        responses = np.linalg.solve(impedance, totals)
        drives = np.eye(n_electrodes, n_electrodes - 1) - np.eye(n_electrodes)[:, -1:]
        voltages = np.linalg.solve(totals.T @ responses, drives)
        currents = (responses @ voltages).reshape(n_profiles, len(self._owners), -1)

        solved = []
        for wavenumber, matrix, loads, extend in zip(
            modes.wavenumbers, matrices, modes.loads, extensions, strict=True
        ):
            entering = np.zeros((count, n_electrodes - 1), currents.dtype)
            np.add.at(entering, self._slots, np.tensordot(loads, currents, 1))
            potentials = extend(entering)[self._places] - (0 if wavenumber else voltages[-1])
            solved.append(Mode(wavenumber, matrix, potentials))

        def by_contact(electrode: int) -> Array:
            own = self._owners == electrode
            weighted = self._inverse_mass[np.ix_(own, own)] @ currents[:, own]
            return np.tensordot(currents[:, own], weighted, ([0, 1], [0, 1])) / covered

        return Solution(voltages[:-1] - voltages[-1], lambda: solved, by_contact)

    @cached_property
    def _analysis(self) -> Analysis:
        stiffness = self.system.stiffness
        rows, columns = self._places[stiffness.rows], self._places[stiffness.columns]
        return Analysis(rows, columns, last=len(self._last))
