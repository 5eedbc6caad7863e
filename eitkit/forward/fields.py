"""One solution of the complete electrode model, and everything that follows from it."""

import typing
from collections.abc import Callable, Iterator
from copy import copy
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from eit_meshes.regions import labels_of
from eit_protocols import Protocol
from eitkit.common.arrays import Array, Matrix
from eitkit.forward.kernels import forms
from eitkit.forward.strain import Strain
from eitkit.forward.system import Interior, Solution, System, VerticalMode
from eitkit.linalg.dense import product
from eitkit.linalg.threads import serial_blas
from eitkit.linalg.vectors import LANES

_MOST_ROUND_OFF = 3e-3
LOWER_THE_CONTRAST = (
    "Lower the largest conductivity, or mesh that part without slivers. At 10⁴ times its "
    "surroundings, a compact object already conducts as metal does."
)


class Layout:
    """A protocol's readings as pairs of a distinct drive and a distinct sense."""

    def __init__(self, protocol: Protocol) -> None:
        self.protocol = protocol
        self.senses, which = protocol.channels
        self.pairs = np.column_stack([protocol.patterns, which])

    def read(self, transfer: Array) -> Array:
        """Return the readings of a transfer matrix, or of a stack of those."""
        return (self.protocol.drives @ transfer @ self.senses.T)[..., *self.pairs.T]

    def drops(self, resistances: Array) -> Array:
        """Return the readings of a resistance in each lead, with current drive."""
        senses = self.senses - self.senses.mean(axis=1, keepdims=True)
        return ((self.protocol.drives * resistances) @ senses.T)[*self.pairs.T]

    def spread(self, weights: Array) -> Array:
        """Return the adjoint of `read`."""
        shape = (self.protocol.n_patterns, len(self.senses))
        table = sparse.coo_array((weights, tuple(self.pairs.T)), shape)
        return self.protocol.drives.T @ (table @ self.senses)


class Derivatives(typing.Protocol):
    """The products with the Jacobian at one solution; see `Fields`."""

    def jvp(self, direction: ArrayLike) -> Array: ...

    def vjp(self, weights: ArrayLike) -> Array: ...

    def contact_jacobian(self) -> Array: ...


class Fields:
    """The fields of all electrodes at one conductivity; `CEM.evaluate` makes it.

    Every drive field and every adjoint field is a combination of these L fields U. With current
    drive the transfer matrix changes by −Uᵀ dK U, and with voltage drive by +Uᵀ dK U.

    Attributes:
        conductivity: Where the model was evaluated.
        transfer: (L, L) matrix from a drive to the response: resistances or conductances.
        prediction: (n_readings,) in V with current drive, in A with voltage drive.
    """

    def __init__(
        self,
        system: System,
        layout: Layout,
        conductivity: Array,
        contact_impedance: Array,
        thickness: float,
        solver: str,
        solution: Solution | None = None,  # that of a prism, which the system cannot give
    ) -> None:
        solution = solution or system.solve(conductivity, contact_impedance, solver)
        solution = solution.without_first(len(system.space.mesh.passive))
        self._system, self._layout = system, layout
        self.conductivity = conductivity
        resistance, n = solution.resistance, len(solution.resistance) + 1
        series, self._round_off = (
            np.zeros(n) if solution.series is None else solution.series,
            solution.round_off,
        )
        # `mix` combines the solution's drives into one field per electrode, up to `level`.
        mix: Array
        if layout.protocol.drive == "current":
            # Field l has a unit current at l that leaves evenly through all electrodes, and their
            # mean potential is zero. So the transfer matrix is Cᵀ R C / thickness, with C =
            # centred.
            centred = np.eye(n - 1, n) - 1 / n
            mix, self._scale = centred / thickness, -thickness
            level = -(resistance @ mix).sum(axis=0) / n
            self.transfer = centred.T @ resistance @ mix
            self.prediction = layout.read(self.transfer)
            if series.any():  # apart, or the body's part would be lost beside a huge one
                leads = (np.eye(n) - 1 / n) * series / thickness
                self.transfer = self.transfer + leads @ (np.eye(n) - 1 / n)
                self.prediction = self.prediction + layout.drops(series / thickness)
                level = level - leads.sum(axis=1) / n
        else:
            # Field l has 1 V at l and 0 V elsewhere. With D the potentials less the last one's, its
            # currents are R⁻¹ D, and the transfer matrix is thickness · Dᵀ R⁻¹ D.
            differences = np.column_stack([np.eye(n - 1), -np.ones(n - 1)])
            resistance = resistance + np.diag(series[:-1]) + series[-1]
            mix, self._scale = np.linalg.solve(resistance, differences), thickness
            level = np.eye(n)[-1] + series[-1] * mix.sum(axis=0)
            self.transfer = thickness * differences.T @ mix
            self.prediction = layout.read(self.transfer)
        self.prediction.flags.writeable = self.transfer.flags.writeable = False
        # A line search or a simulation needs only the readings, so the fields wait until they are
        # asked for.
        self._found: Interior | Callable[[], Interior] = partial(solution.interior, mix, level)
        if not solution.may_wait:
            self._found = self._interior

    def jacobian(self, chain: Matrix | None = None, rows: Array | None = None) -> Array:
        """Return ∂readings/∂conductivity, of shape (n_readings, n_parameters).

        Args:
            chain: A sparse (n_parameters, n) matrix. The result is J @ chain, and J is not formed.
            rows: Only these readings.
        """
        if chain is None:
            chain = sparse.eye_array(len(self.conductivity), format="csc")
        elif chain.shape[0] != len(self.conductivity):
            raise ValueError(f"chain needs {len(self.conductivity)} rows, not {chain.shape[0]}.")
        if chain.shape[1] == 1:  # one sum over all cells is faster as a stiffness matrix
            return self.jvp(chain @ np.ones(1))[slice(None) if rows is None else rows, None]
        pairs = self._layout.pairs if rows is None else self._layout.pairs[rows]
        drives, drive = np.unique(pairs[:, 0], return_inverse=True)
        senses, sense = np.unique(pairs[:, 1], return_inverse=True)
        left = _padded(self._scale * self._layout.protocol.drives[drives])
        right = _padded(self._layout.senses[senses])
        which = np.column_stack([drive, sense])
        with serial_blas():
            return _total(
                stiffness.sensitivities(product(fields, left), product(fields, right), which, chain)
                for _, stiffness, fields, _ in self._modes
            )

    def jvp(self, direction: ArrayLike) -> Array:
        """Return the (n_readings,) product J v for an (n_parameters,) v, without forming J."""
        v = _vector("direction", direction, len(self.conductivity))
        change = _total(stiffness.form(v, fields) for _, stiffness, fields, _ in self._modes)
        return self._scale * self._layout.read(change)

    def vjp(self, weights: ArrayLike) -> Array:
        """Return the (n_parameters,) product Jᵀ w for an (n_readings,) w, without forming J."""
        coupling = self._layout.spread(_vector("weights", weights, len(self.prediction)))
        return _total(
            stiffness.traces(product(fields, self._scale * coupling), fields)
            for _, stiffness, fields, _ in self._modes
        )

    def contact_jacobian(self) -> Array:
        """Return ∂readings/∂contact impedances, of shape (n_readings, n_electrodes)."""
        return -self._scale * self._layout.read(self._interior.by_contact()).T

    def region_jacobian(self) -> Array:
        """Return ∂readings/∂log σ of each of the mesh's regions, and then of the cells in none."""
        mesh = self._system.space.mesh
        labels = labels_of(mesh.regions, mesh.n_cells)
        changes = [
            _total(part.form(self.conductivity, u, labels == k) for _, part, u, _ in self._modes)
            for k in [*range(len(mesh.regions)), -1]
        ]
        return self._scale * self._layout.read(np.array(changes)).T

    def shape_jacobian(self, velocities: Matrix | Strain) -> Array:
        """Return the (n_readings, k) derivatives ∂readings/∂t as the mesh deforms.

        The nodes move by t times each column of the (n_nodes · dim, k) `velocities`.
        The electrodes are taken to keep their sizes. Velocities that are used many times may be
        given as their `Strain`.
        """
        space, basis = self._system.space, self._system.basis
        values = self._system.in_cells(self.conductivity)

        def changes(strain: Strain, mode: VerticalMode) -> Array:
            elements = space.deformed(basis, values, strain, mode.wavenumber)
            dofs, has_mass = space.cell_dofs[strain.cells], bool(mode.wavenumber)
            return forms(elements, dofs, strain.starts, mode.potentials, has_mass=has_mass)

        given = isinstance(velocities, Strain)
        with serial_blas():
            parts = [
                self._layout.read(_total(changes(strain, mode) for mode in self._modes))
                for strain in ([velocities] if given else Strain.in_parts(space.mesh, velocities))
            ]
        return self._scale * np.vstack(parts).T

    def potentials(self) -> Array:
        """Return the (n_patterns, n_nodes) potentials in V.

        With current drive, the electrodes' mean potential is zero.
        In a prism with a `ring`, this and the current density are means over the height.
        """
        at_nodes = self._modes[0].potentials[: self._system.space.mesh.n_nodes]
        return self._layout.protocol.drives @ at_nodes.T

    def current_density(self) -> Array:
        """Return (n_patterns, n_cells, dim) −σ∇u at the cells' centres, in A/m²."""
        space, conductivity = self._system.space, self._system.in_cells(self.conductivity).mean(1)
        gradients = space.gradient(self._modes[0].potentials @ self._layout.protocol.drives.T)
        return -conductivity[:, None] * space.times_tensors(gradients.swapaxes(0, 1)).swapaxes(0, 1)

    def in_electrode_plane(self) -> "Fields":
        """Return the fields whose Jacobian is that of small targets between the electrodes.

        In a prism with a `ring` it has the potentials' means over the electrodes' height, and is
        scaled as if those held at every height. Any other body keeps its fields.
        """
        other, means = copy(self), _total(mode.load * mode.potentials for mode in self._modes)
        other._found = self._interior._replace(modes=[self._modes[0]._replace(potentials=means)])
        return other

    def packed(self) -> Array:
        """Return all that `jvp`, `vjp` and `contact_jacobian` need, as one vector."""
        parts = [self._interior.by_contact(), *(mode.potentials for mode in self._modes)]
        return np.concatenate([part.ravel() for part in parts])

    def unpacked(self, packed: Array) -> Derivatives:
        """Return the derivatives of another solution of this model, from its `packed` vector."""
        n, other = len(self.transfer), copy(self)
        potentials = packed[n**3 :].reshape(len(self._modes), -1, n)
        modes = [m._replace(potentials=u) for m, u in zip(self._modes, potentials, strict=True)]
        other._found = Interior(modes, lambda: packed[: n**3].reshape(n, n, n))
        return other

    @property
    def _interior(self) -> Interior:
        """The fields, one per electrode. They replace the factor that they are computed from."""
        found = self._found  # read once, since another thread may replace it
        if not isinstance(found, Interior):
            with serial_blas():
                found = self._found = found()
        return found

    @property
    def _modes(self) -> list[VerticalMode]:
        return self._interior.modes


def precise(fields: Fields) -> Fields:
    """Return the fields, and refuse them if round-off has spoilt their readings."""
    if fields._round_off > _MOST_ROUND_OFF:
        raise ValueError(
            f"Round-off would change the readings by {min(fields._round_off, 1):.1%} or more: the "
            f"contrast of {np.ptp(np.log10(np.abs(fields.conductivity))):.0f} decades is beyond "
            f"double precision on this mesh. {LOWER_THE_CONTRAST}"
        )
    return fields


def _padded(patterns: Array) -> Array:
    """Return the patterns as columns, with zero ones added to fill the kernel's last vector."""
    columns = np.zeros((patterns.shape[1], -(-len(patterns) // LANES) * LANES))
    columns[:, : len(patterns)] = patterns.T
    return columns


def _total(terms: Iterator[Array]) -> Array:
    """Return the sum in the first term's memory, since a Jacobian may fill much of it."""
    total = next(terms)
    for term in terms:
        total += term
    return total


def _vector(name: str, values: ArrayLike, size: int) -> Array:
    vector = np.asarray(values)
    if vector.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},), not {vector.shape}.")
    return vector
