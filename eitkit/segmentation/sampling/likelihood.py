"""What a set of objects costs: its misfit to the readings, and its overlaps."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from eit_meshes.lazy import lazy
from eitkit.common.arrays import Array
from eitkit.forward import CEM, Fields
from eitkit.instrument.homogeneous import scaling_power
from eitkit.inverse import Problem
from eitkit.linalg.dense import product
from eitkit.segmentation.sampling.shapes import CONTRAST, Footprint, Shapes

# For each kind of overlap: the log prior that it costs, and the share of the body from which it
# costs most of that. Overlapping the other kind is all but forbidden, or a conductor would stand in
# for the gap between two insulators.
_AT_THE_WALL, _ON_ITS_LIKE, _ON_THE_OTHER_KIND = (15.0, 0.002), (1.0, 0.002), (2000.0, 0.02)


class Likelihood:
    """The whitened readings, compressed to their independent numbers, as objects would give them.

    Args:
        problem: Its model has one conductivity per cell.
        background: The conductivity that the objects lie on: one value, or one per cell.
    """

    def __init__(self, problem: Problem, background: Array | float, shapes: Shapes) -> None:
        assert isinstance(problem.model, CEM)
        self.model, self.shapes, mesh = problem.model, shapes, problem.model.mesh
        self.problem = problem
        self.background = np.full(mesh.n_cells, background)
        self.rows, self.root, self.data = _compressed(problem)
        on_wall = np.zeros(mesh.n_nodes, bool)
        on_wall[mesh.boundary_facets] = True
        self.wall = on_wall[mesh.cells].max(axis=1).astype(float)
        self.masses = mesh.volumes / mesh.volumes.sum()

    def expanded(self, independent: Array) -> Array:
        """Return changes of all readings, for columns of changes of the independent ones."""
        if self.model.redundancy is not None:
            return self.model.redundancy[1] @ independent
        whole = np.zeros((self.model.n_readings, independent.shape[1]))
        whole[self.rows] = independent
        return whole

    def at(self, objects: Array, drift: float) -> "State":
        """Return the state of these objects, with all readings times exp(drift)."""
        return State(self, objects, drift)


def _compressed(problem: Problem) -> tuple[Array, Array, Array]:
    """Return rows, R and d, such that the misfit is |R prediction[rows] − d|² plus a constant."""
    model = problem.model
    if model.redundancy is None:
        rows = np.flatnonzero(~np.isnan(problem.readings))
        weights = problem.weigh(np.eye(model.n_readings))[np.ix_(rows, rows)]
        return rows, weights, weights @ problem.readings[rows]
    root = problem.compression()
    data = np.linalg.solve(root @ root.T, root @ (problem.mix.T @ problem.weigh(problem.readings)))
    return model.redundancy[0], root, data


@dataclass(frozen=True, eq=False)
class State:
    """One set of objects. Each lies on top of those before it.

    Its unknowns are the objects' parameters, and then the drift.
    """

    likelihood: Likelihood
    objects: Array
    drift: float

    @property
    def unknowns(self) -> Array:
        """The objects' parameters and the drift, as one vector."""
        return np.append(self.objects, self.drift)

    @property
    def drifted(self) -> float:
        """The factor on the conductivity that does what the drift does, but for the contacts."""
        return float(np.exp(scaling_power(self.likelihood.model) * self.drift))

    def moved(self, step: Array) -> "State":
        """Return the state after a step in the unknowns."""
        objects = self.objects + step[:-1].reshape(self.objects.shape)
        return State(self.likelihood, objects, self.drift + step[-1])

    @lazy
    def footprints(self) -> list[Footprint]:
        """The cells of each object."""
        return [self.likelihood.shapes.footprint(parameters) for parameters in self.objects]

    @lazy
    def shares(self) -> Array:
        """(n_objects, n_cells) how far each object fills each cell, hidden or not."""
        shares = np.zeros((len(self.objects), len(self.likelihood.masses)))
        for row, footprint in zip(shares, self.footprints, strict=True):
            row[footprint.cells] = footprint.shares
        return shares

    @lazy
    def uncovered(self) -> Array:
        """(n_objects, n_cells) the share of each cell that the later objects leave free."""
        free = np.ones_like(self.shares)
        for k in range(len(free) - 1, 0, -1):
            free[k - 1] = free[k] * (1 - self.shares[k])
        return free

    @lazy
    def polarisation(self) -> Array:
        """(σ − σ₀) / (σ + σ₀) per cell. Mixing in it is Maxwell Garnett's rule."""
        return self.likelihood.shapes.polarisations(self.objects) @ (self.shares * self.uncovered)

    @lazy
    def conductivity(self) -> Array:
        """Per cell, without the drift."""
        return self.likelihood.background * (1 + self.polarisation) / (1 - self.polarisation)

    @lazy
    def fields(self) -> Fields:
        """The model's solution."""
        return self.likelihood.model.evaluate(self.conductivity)

    @lazy
    def residual(self) -> Array:
        """The compressed and whitened residual."""
        likelihood = self.likelihood
        return (
            likelihood.root @ (np.exp(self.drift) * self.fields.prediction[likelihood.rows])
            - likelihood.data
        )

    def signals(self, changes: sparse.csc_array, mix: Array | None = None) -> Array:
        """Return how the independent readings respond to changes @ mix of the polarisation."""
        likelihood = self.likelihood
        scaled = changes.copy()
        scaled.data *= (2 * self.conductivity / (1 - self.polarisation**2))[changes.indices]
        transposed = self.fields.jacobian(scaled, likelihood.rows).T
        transposed = transposed if mix is None else product(mix.T, transposed)
        return np.exp(self.drift) * transposed.T

    def jacobian(self) -> Array:
        """Return ∂residual/∂unknowns."""
        return product(self.likelihood.root, self.derivatives())

    def derivatives(self) -> Array:
        """Return the independent readings' derivatives by the unknowns.

        The model's Jacobian is formed only for the cells on an edge, and for each contrast.
        """
        by_drift = np.exp(self.drift) * self.fields.prediction[self.likelihood.rows, None]
        if not len(self.objects):
            return by_drift
        shapes, (count, size) = self.likelihood.shapes, self.objects.shape
        varies = shapes.contrasts(self.objects) == self.objects[:, CONTRAST]
        edges = np.unique(np.concatenate([part.cells[part.edge] for part in self.footprints]))
        mix = np.zeros((len(edges) + count, count, size))
        cells, values, beneath = [edges], [np.ones(len(edges))], 0 * self.polarisation
        for k, (footprint, full) in enumerate(
            zip(self.footprints, shapes.polarisations(self.objects), strict=True)
        ):
            edge, free = footprint.cells[footprint.edge], self.uncovered[k]
            jump = (full - beneath[edge]) * free[edge]
            mix[np.searchsorted(edges, edge), k] = jump[:, None] * footprint.slopes
            mix[len(edges) + k, k, CONTRAST] = varies[k] * (1 - full**2) / 2
            cells.append(footprint.cells)
            values.append(footprint.shares * free[footprint.cells])
            beneath[footprint.cells] += footprint.shares * (full - beneath[footprint.cells])
        starts = np.append(np.arange(len(edges)), np.cumsum([len(part) for part in cells]))
        arrays = np.concatenate(values), np.concatenate(cells), starts
        changes = sparse.csc_array(arrays, (len(beneath), len(mix)))
        return np.hstack([self.signals(changes, mix.reshape(len(mix), -1)), by_drift])

    @lazy
    def overlaps(self) -> tuple[Array, Array]:
        """The prior against overlaps, as residuals whose squares level off, and their Jacobian."""
        masses, footprints, wall = self.likelihood.masses, self.footprints, self.likelihood.wall
        others, signs = np.vstack([self.shares, wall]), np.sign(self.objects[:, CONTRAST])
        (count, size), residuals, rows = self.objects.shape, [], []
        for i, j in combinations(range(count + 1), 2):
            cells = footprints[i].cells
            if not (overlap := (masses[cells] * others[j][cells]) @ footprints[i].shares):
                continue
            loss, scale = _AT_THE_WALL
            if j < count:
                loss, scale = _ON_ITS_LIKE if signs[i] == signs[j] else _ON_THE_OTHER_KIND
            level, row = np.tanh(overlap / scale), np.zeros((count, size))
            for k, other in [(i, j), (j, i)] if j < count else [(i, j)]:
                edge = footprints[k].cells[footprints[k].edge]
                row[k] = (masses[edge] * others[other][edge]) @ footprints[k].slopes
            residuals.append(np.sqrt(2 * loss) * level)
            rows.append(np.append(np.sqrt(2 * loss) * (1 - level**2) / scale * row, 0))
        return np.array(residuals), np.reshape(rows, (len(rows), count * size + 1))
