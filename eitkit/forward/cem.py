"""The complete electrode model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import comb
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eit_meshes import Mesh
from eit_meshes.lazy import lazy
from eit_protocols import Protocol
from eit_protocols.reciprocity import distinct_readings
from eitkit.common.arrays import Array, Matrix, Values
from eitkit.forward.anisotropy import Anisotropy, carried_over, checked_anisotropy, in_each_cell
from eitkit.forward.fields import LOWER_THE_CONTRAST, Fields, Layout, precise
from eitkit.forward.prism import Prism
from eitkit.forward.system import Solution, System
from eitkit.forward.vertical import condensed_modes
from eitkit.linalg.threads import serial_blas

_LARGEST_FACTOR = 4e9
_PRISM_MEMORY = 16  # up to eight modes, whose factors have about twice the fill
_SHORTEST_RING = 1e-3  # as a share of the thickness; the number of cosines grows with its inverse


@dataclass(frozen=True, eq=False, init=False, repr=False)
class CEM:
    """The complete electrode model, which predicts readings from a conductivity.

        ∇·(σ∇u) = 0 inside,    u + z_l σ ∂u/∂n = U_l and ∫ σ ∂u/∂n = I_l on electrode l,

    and no current crosses the rest of the surface. Threads may share a model.

    Args:
        mesh: The body and its electrodes.
        protocol: The drives and readings.
        contact_impedance: z in Ω·m², one value or one per electrode. A point electrode has none,
            and its value has no effect.
        order: 1 for linear potentials, 2 for quadratic ones.
        basis: Conductivity per "cell" (constant in it) or per "node" (linear in each cell).
        thickness: Of a 2D body, in metres.
        solver: "direct" (Cholesky), "multigrid" (preconditioned conjugate gradients), or "auto"
            for multigrid where the factor would take more than 4 GB.
        ring: (bottom, top) in metres above the floor, if the electrodes of a 2D body are shorter
            than its `thickness`. Current then spreads above and below them: the 2.5D model.
        anisotropy: A known tensor that the conductivity multiplies: one (dim, dim) for the body,
            (n_cells, dim, dim), or one for some of the mesh's regions by name. Each is symmetric
            and positive definite. With a `ring`, the factor along z is 1.
        passive_impedance: The contact impedance of the mesh's passive conductors, one value or one
            each. By default it is the electrodes' median. With a `ring`, they are as high as that.

    Example:
        >>> import eitkit as ek
        >>> mesh = ek.meshes.disk(radius=0.1, n_electrodes=16, size=0.02)
        >>> model = ek.CEM(mesh, ek.protocols.adjacent(16, current=1e-3), thickness=0.05)
        >>> volts = model.predict(0.5)  # for 0.5 S/m everywhere
        >>> volts.shape
        (208,)
        >>> model.jacobian(0.5).shape == (208, mesh.n_cells)
        True
    """

    mesh: Mesh
    protocol: Protocol
    contact_impedance: Array
    order: int
    basis: str
    thickness: float
    solver: str
    ring: tuple[float, float] | None
    anisotropy: Anisotropy | None = None
    passive_impedance: Array | None = None
    _weights: Array | None = field(default=None, init=False)  # see `weighted`

    def __init__(
        self,
        mesh: Mesh,
        protocol: Protocol,
        contact_impedance: ArrayLike = 1e-4,
        order: int = 2,
        basis: str = "cell",
        thickness: float = 1.0,
        solver: str = "auto",
        ring: tuple[float, float] | None = None,
        anisotropy: ArrayLike | Mapping[str, ArrayLike] | None = None,
        passive_impedance: ArrayLike | None = None,
    ) -> None:
        if not isinstance(mesh, Mesh) or not isinstance(protocol, Protocol):
            raise TypeError("CEM takes a Mesh from eitkit.meshes, then a Protocol from protocols.")
        if mesh.n_electrodes != protocol.n_electrodes:
            raise ValueError(
                f"The mesh has {mesh.n_electrodes} electrodes and the protocol has "
                f"{protocol.n_electrodes}. Build both with the same number. An electrode that is "
                "only a conductor, such as a metal wall, is marked by mesh.with_passive."
            )
        if order not in (1, 2):
            raise ValueError(f"order must be 1 (linear) or 2 (quadratic), not {order!r}.")
        if solver not in ("auto", "direct", "multigrid"):
            raise ValueError(f'solver must be "auto", "direct" or "multigrid", not {solver!r}.')
        mesh.positions(basis)
        if not 0 < thickness < np.inf or (mesh.dim == 3 and thickness != 1):
            raise ValueError(f"thickness must be positive, and is for 2D only; got {thickness!r}.")
        if ring is not None and (mesh.dim == 3 or solver == "multigrid"):
            raise ValueError("ring is for a 2D mesh and the direct solver. Leave it out.")
        impedance = _positive(
            "contact_impedance", contact_impedance, mesh.n_electrodes, "electrode"
        )
        if passive_impedance is not None and not mesh.passive:
            raise ValueError("The mesh has no passive conductor. Drop passive_impedance.")
        if mesh.passive:
            given = np.median(impedance.real) if passive_impedance is None else passive_impedance
            passive_impedance = _positive(
                "passive_impedance", given, len(mesh.passive), "conductor"
            )
        checked = {
            "anisotropy": None if anisotropy is None else checked_anisotropy(mesh, anisotropy),
            "passive_impedance": passive_impedance,
            "mesh": mesh,
            "protocol": protocol,
            "contact_impedance": impedance,
            "order": order,
            "basis": basis,
            "thickness": thickness,
            "solver": solver,
            "ring": None if ring is None else _checked_ring(ring, thickness),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        ring = "" if self.ring is None else f", ring=({self.ring[0]:.3g}, {self.ring[1]:.3g})"
        return f"CEM({self.mesh}, {self.protocol}, order={self.order}, basis={self.basis!r}{ring})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def n_parameters(self) -> int:
        """The number of conductivity values, which is that of the cells or of the nodes."""
        return len(self.mesh.positions(self.basis))

    @property
    def n_readings(self) -> int:
        """The number of readings."""
        return self.protocol.n_readings

    @lazy
    def redundancy(self) -> tuple[Array, Array] | None:
        """The independent readings, and the matrix that gives all; see `Protocol.redundancy`."""
        with serial_blas():
            return self.protocol.redundancy

    @lazy
    def _distinct(self) -> tuple[Array, Matrix]:
        """As `redundancy`, for a protocol that is too large for that: without mere repeats."""
        protocol = self.protocol
        return distinct_readings(protocol.drives, protocol.senses, protocol.patterns)

    @property
    def memory(self) -> float:
        """An estimate of the bytes that building and evaluating the model take at their peak."""
        local = comb(self.mesh.dim + self.order, self.order)
        blocks = self.mesh.n_cells * local**2 * (self.mesh.dim + 1 if self.basis == "node" else 1)
        assembly = 60 * self.mesh.n_cells * local**2 + 16 * blocks
        fields = 64 * self._size * self.mesh.n_electrodes
        # A line search holds two factors at a time.
        factors = 2 * self._factor_bytes if self._solver == "direct" else 0
        return assembly + (fields + factors) * (1 if self.ring is None else _PRISM_MEMORY)

    def predict(self, conductivity: Values) -> Array:
        """Return the (n_readings,) readings: in V with current drive, and in A with voltage drive.

        Args:
            conductivity: In S/m, real or complex: one value, one per cell or node, or one for each
                of the mesh's regions by name. Those jump between regions, on either basis.

        Raises:
            ValueError: Its contrast is beyond double precision on this mesh.
        """
        return precise(self.evaluate(conductivity)).prediction.copy()

    def jacobian(self, conductivity: Values) -> Array:
        """Return ∂readings/∂conductivity, of shape (n_readings, n_parameters).

        Args:
            conductivity: As for `predict`.
        """
        return precise(self.evaluate(conductivity)).jacobian()

    def evaluate(self, conductivity: Values) -> Fields:
        """Solve the model, and return `forward.Fields`: readings, derivatives and potentials.

        The latest solution is remembered, so `predict` followed by `jacobian` factors once.
        """
        if isinstance(conductivity, Mapping):
            model, values = with_jumps(self, by_region(self.mesh, conductivity)[:, None])
            return model.evaluate(values)
        values = _positive("conductivity", conductivity, self.n_parameters, self.basis)
        for known in tuple(self._latest):  # a copy, since another thread may replace the entry
            same_kind = known.conductivity.dtype == values.dtype
            if same_kind and np.array_equal(known.conductivity, values):
                return known
        settings = (self._impedances, self.thickness, self._solver)
        try:
            with serial_blas():
                fields = Fields(
                    self._system, self._layout, values, *settings, self._in_prism(values)
                )
        except np.linalg.LinAlgError as error:
            raise np.linalg.LinAlgError(
                f"{error} The contrast is beyond double precision here. {LOWER_THE_CONTRAST}"
            ) from None
        self._latest[:] = [fields]
        return fields

    def admits(self, conductivity: Array) -> bool:
        """Return whether all conductivities are finite and have a positive real part."""
        return bool(np.all(np.isfinite(conductivity) & (conductivity.real > 0)))

    def replace(self, **changes: Any) -> "CEM":
        """Return a model with some arguments changed. It shares what need not be built again."""
        tensors = carried_over(self.anisotropy, self.mesh, changes.get("mesh", self.mesh))
        other = replace(self, **dict[str, Any](anisotropy=tensors) | changes)
        same_cells = other.basis == self.basis and _same_cells(self.mesh, other.mesh)
        if same_cells:
            object.__setattr__(other, "_weights", self._weights)
        if not changes.keys() & {"mesh", "order", "basis", "anisotropy"}:
            object.__setattr__(other, "_system", self._system)
            if self.ring is not None:
                object.__setattr__(other, "_prism", self._prism)
        elif same_cells and other.order == self.order and "anisotropy" not in changes:
            object.__setattr__(other, "_system", self._system.on(other.mesh))
        if "protocol" not in changes:
            object.__setattr__(other, "_layout", self._layout)
        return other

    def _in_prism(self, conductivity: Array) -> Solution | None:
        """Return the 2.5D solution; None if the electrodes span the body."""
        covered = 1.0 if self.ring is None else (self.ring[1] - self.ring[0]) / self.thickness
        if self.ring is None or np.isclose(covered, 1):
            return None
        modes = condensed_modes(self.thickness, self.ring)
        return self._prism.solve(conductivity, self._impedances, modes, covered)

    @property
    def _impedances(self) -> Array:
        """The contact impedances of the passive conductors, and then of the electrodes."""
        passive = () if self.passive_impedance is None else self.passive_impedance
        return np.append(passive, self.contact_impedance)

    @property
    def _size(self) -> int:
        return self.mesh.n_nodes * self.order**self.mesh.dim

    @property
    def _factor_bytes(self) -> float:
        """The fill of nested dissection, with constants measured on disks and cylinders."""
        n = self._size
        return 40 * n * np.log2(n) if self.mesh.dim == 2 else 70 * n ** (4 / 3)

    @property
    def _solver(self) -> str:
        if self.solver != "auto":
            return self.solver
        return "multigrid" if self._factor_bytes > _LARGEST_FACTOR else "direct"

    @lazy
    def _latest(self) -> list[Fields]:
        """The latest solution, once there is one."""
        return []

    @lazy
    def _system(self) -> System:
        system = System(self.mesh, self.order, self.basis, in_each_cell(self.anisotropy, self.mesh))
        return system if self._weights is None else system.weighted(self._weights)

    @lazy
    def _prism(self) -> Prism:
        return Prism(self._system)

    @lazy
    def _layout(self) -> Layout:
        return Layout(self.protocol)


def weighted(model: CEM, weights: Array) -> CEM:
    """Return the model whose conductivity has a fixed factor in each cell, or at each corner.

    Args:
        weights: (n_cells, 1), or for the basis "node" (n_cells, dim + 1). They replace any others.
    """
    other = model.replace()
    other.__dict__.pop("_prism", None)
    other.__dict__.update(_weights=weights, _system=model._system.weighted(weights))
    return other


def in_cells(model: CEM, conductivity: ArrayLike) -> Array:
    """Return the model's conductivity in each cell, with a column for each corner on nodes."""
    return model._system.in_cells(np.broadcast_to(conductivity, model.n_parameters))


def with_jumps(model: CEM, values: Array) -> tuple[CEM, Array]:
    """Return a model and its parameters for a conductivity that is given as by `in_cells`.

    Values on nodes cannot jump, and would blur a thin skull away. So each node gets the mean of
    its cells, and the model keeps each corner's ratio to that.
    """
    if model.basis == "cell":
        return model, values.mean(axis=1)
    mesh, count = model.mesh, model.mesh.dim + 1
    nodal = np.zeros(mesh.n_nodes, values.dtype)
    np.add.at(nodal, mesh.cells, values * mesh.volumes[:, None] / count)
    nodal /= mesh.masses("node")
    ratios = values / nodal[mesh.cells]
    if not np.allclose(ratios.imag, 0):
        raise ValueError('Regions of different phases need a model with basis="cell". Use that.')
    return weighted(model, ratios.real), nodal


def by_region(mesh: Mesh, conductivities: Mapping[str, Any]) -> Array:
    """Return the conductivity of each cell, and refuse a region's that is not positive."""
    values = mesh.by_region(conductivities)
    for name, value in conductivities.items():
        if not (np.isfinite(value) and value.real > 0):
            raise ValueError(f"The conductivity must be positive, but is {value!r} for {name!r}.")
    return values


def _same_cells(first: Mesh, second: Mesh) -> bool:
    """Return whether two meshes differ only in their points."""
    if first is second:
        return True
    ours, theirs = ((mesh.cells, *mesh.electrodes, *mesh.passive) for mesh in (first, second))
    alike = first.n_electrodes == second.n_electrodes and len(ours) == len(theirs)
    return alike and all(map(np.array_equal, ours, theirs))


def _checked_ring(ring: ArrayLike, thickness: float) -> tuple[float, float]:
    ends = np.asarray(ring)
    if ends.dtype.kind not in "iuf" or ends.shape != (2,):
        raise ValueError(f"ring must be the electrodes' (bottom, top) in metres, not {ring!r}.")
    bottom, top = map(float, ends)
    if not 0 <= bottom <= top - _SHORTEST_RING * thickness or not top <= thickness * (1 + 1e-9):
        raise ValueError(
            f"The ring from {bottom:g} to {top:g} must lie within the thickness of {thickness:g}, "
            f"and span at least {_SHORTEST_RING:.1%} of it. Give all lengths in metres."
        )
    return bottom, top


def _positive(name: str, values: ArrayLike, size: int, per: str) -> Array:
    """Return a read-only copy with `size` finite values whose real parts are positive."""
    array = np.asarray(values)
    if array.dtype.kind not in "iufc" or array.shape not in ((), (size,)):
        raise ValueError(
            f"{name} must be one number, or one per {per} ({size}), "
            f"not {array.dtype.name} of shape {array.shape}."
        )
    array = np.full(size, array, np.result_type(array, float))
    if (bad := np.flatnonzero(~(np.isfinite(array) & (array.real > 0)))).size:
        raise ValueError(f"{name} must be positive, but is {array[bad[0]]:g} at {per} {bad[0]}.")
    array.flags.writeable = False
    return array
