"""A network of resistors: impedance tomography without a mesh."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from eit_meshes import Graph
from eit_meshes.lazy import lazy
from eit_protocols import Protocol, from_abmn
from eitkit.common.arrays import Array, Matrix
from eitkit.linalg import factor


@dataclass(frozen=True, eq=False, repr=False)
class ResistorNetwork:
    """A network of resistors, which predicts readings in V from conductances in S.

    Attributes:
        points: (n_nodes, dim) where the nodes are drawn.
        resistors: (n_resistors, 2) the nodes that each joins.
        electrodes: The node of each electrode.
        protocol: With current drive.
    """

    points: Array
    resistors: Array
    electrodes: Array
    protocol: Protocol

    def __post_init__(self) -> None:
        for name in ("points", "resistors", "electrodes"):
            object.__setattr__(self, name, np.array(getattr(self, name)))
        if self.protocol.drive != "current" or self.protocol.n_electrodes != len(self.electrodes):
            raise ValueError(f"Give a current-driven protocol for {len(self.electrodes)} nodes.")
        if not np.isin([*self.resistors.flat, *self.electrodes], range(len(self.points))).all():
            raise ValueError(f"Nodes count from 0 to {len(self.points) - 1}.")
        if connected_components(self._incidence.T @ self._incidence)[0] > 1:
            raise ValueError("The network is in several pieces. Join them with resistors.")

    @classmethod
    def grid(cls, side: int = 9, n_electrodes: int = 8, current: float = 1.0) -> "ResistorNetwork":
        """Return a square grid of side × side nodes.

        Neighbouring electrodes are driven, and all are read against the one where the current
        leaves.

        The electrodes count clockwise: one at each corner, and the others evenly between.
        """
        if n_electrodes % 4 or not 0 < n_electrodes // 4 <= side - 1:
            raise ValueError(f"n_electrodes must be a multiple of 4, at most {4 * (side - 1)}.")
        nodes = np.arange(side**2).reshape(side, side)
        points = np.column_stack([nodes.ravel() % side, side - 1 - nodes.ravel() // side]) * 1.0
        ends = [(rows[:, :-1].ravel(), rows[:, 1:].ravel()) for rows in (nodes, nodes.T)]
        places = np.round(np.arange(n_electrodes // 4) * 4 * (side - 1) / n_electrodes)
        electrodes = np.ravel([np.rot90(nodes, k)[0, places.astype(int)] for k in range(4)])
        n = n_electrodes
        rows = [((b - 1) % n, b, m, b) for b in range(n) for m in range(n) if m != b]
        return cls(points, np.hstack(ends).T, electrodes, from_abmn(n, rows, current))

    @property
    def n_parameters(self) -> int:
        """The number of resistors."""
        return len(self.resistors)

    @property
    def n_readings(self) -> int:
        """The number of readings."""
        return self.protocol.n_readings

    @property
    def redundancy(self) -> tuple[Array, Array] | None:
        """The independent readings, and the matrix that gives all, as in `Protocol`."""
        return self.protocol.redundancy

    @lazy
    def graph(self) -> Graph:
        """The graph for priors, in which resistors that meet at an angle are neighbours."""
        meeting = sparse.triu(abs(self._incidence) @ abs(self._incidence).T, 1, format="coo")
        along = self._incidence @ self.points
        along = along / np.linalg.norm(along, axis=1, keepdims=True)
        bent = np.abs((along[meeting.row] * along[meeting.col]).sum(axis=1)) < 0.999
        pairs = np.column_stack([meeting.row, meeting.col])[bent]
        middles = self.points[self.resistors].mean(axis=1)
        return Graph(middles, np.ones(len(middles)), pairs, np.ones(len(pairs)))

    def admits(self, conductances: Array) -> bool:
        """Return whether all conductances are positive."""
        return bool(np.all(np.isfinite(conductances) & (conductances > 0)))

    def predict(self, conductances: ArrayLike) -> Array:
        """Return the (n_readings,) readings for one conductance, or one per resistor."""
        return self.evaluate(conductances).prediction

    def evaluate(self, conductances: ArrayLike) -> "_VoltageDrops":
        """Return the prediction and its derivatives."""
        values = np.asarray(conductances, dtype=float)
        if values.shape not in ((), (self.n_parameters,)) or not self.admits(values):
            raise ValueError(f"Give one positive conductance, or {self.n_parameters} of them.")
        values, grounded = np.full(self.n_parameters, values), self._incidence[:, 1:]
        n = len(self.electrodes)
        loads = np.zeros((len(self.points), n))
        loads[self.electrodes] = np.eye(n) - 1 / n
        matrix = grounded.T @ sparse.diags_array(values) @ grounded
        return _VoltageDrops(self.protocol, values, grounded @ factor(matrix).solve(loads[1:]))

    @lazy
    def _incidence(self) -> sparse.csr_array:
        k = len(self.resistors)
        entries = (np.tile([-1.0, 1.0], k), self.resistors.ravel(), 2 * np.arange(k + 1))
        return sparse.csr_array(entries, shape=(k, len(self.points)))


class _VoltageDrops:
    """A reading is Σ g · drive's drop · adjoint's drop, so ∂/∂g is minus that product."""

    def __init__(self, protocol: Protocol, conductances: Array, drops: Array) -> None:
        self._matrix = -(protocol.drives[protocol.patterns] @ drops.T) * (protocol.senses @ drops.T)
        self.prediction = -self._matrix @ conductances

    def jacobian(self, chain: Matrix | None = None, rows: Array | None = None) -> Array:
        matrix = self._matrix if rows is None else self._matrix[rows]
        return matrix if chain is None else matrix @ chain

    def jvp(self, direction: Array) -> Array:
        return self._matrix @ direction

    def vjp(self, weights: Array) -> Array:
        return weights @ self._matrix
