"""From a blurred image to objects whose edges and contrasts fit the readings.

The peaks of the image are the first objects. Each round moves their edges by Gauss–Newton steps
through the nonlinear model, drops those that the readings do not need, and adds one where the
residual looks like a small disk or ball.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular

from eit_meshes import Mesh
from eitkit.common.arrays import Array
from eitkit.forward import CEM
from eitkit.inverse import Point, Prior, Problem, gauss_newton, priors
from eitkit.inverse.priors.penalties import Square
from eitkit.linalg import NormalSolver
from eitkit.linalg.threads import serial_blas
from eitkit.segmentation.levelset import LevelSet, signed_distance
from eitkit.segmentation.objects import Inclusion, Segmentation

if TYPE_CHECKING:  # `imaging` imports this package, for `Image.segment`
    from eitkit.imaging.posing import Posed

# Chosen on simulated tanks (`eitkit.cases.kuopio`), the challenge's training targets and KIT4.
# Lengths are shares of the body's extent.
_FAINTEST = 0.2  # of the highest peak
_EDGE = 0.55  # of an object's own peak
_SMALLEST = 0.03  # the radius of an object
_WAVELENGTH, _REACH = 0.06, 0.03  # of an edge's move in one round
_ROUNDING = 0.015  # the blur of the edges that the prior expects
_NEEDED = 40.0  # the gain in log likelihood for which an object stays
_MODEL_ERROR = 0.002  # of the objects' whole signal, in each independent reading
_DRIFT_PRECISION = 100  # of the background's logarithm, which may so drift by about 10 %
_ROUNDS, _STEPS = 4, 2  # rounds of moving, dropping and adding; Gauss–Newton steps in each


class _Shape(NamedTuple):
    """An object: its signed distance at the nodes, its log contrast, and the prior mean of that."""

    distance: Array
    contrast: float
    expected: float


class _Linearised(NamedTuple):
    """Shapes, the problem at them, and the covariance of the residual that their priors allow.

    Attributes:
        covariances: One for each shape, from moving its edge and changing its contrast.
        total: Their sum, plus the noise and the background's drift.
    """

    shapes: list[_Shape]
    point: Point
    covariances: list[Array]
    total: Array


def segment(
    posed: "Posed", conductivity: Array, materials: tuple[float, float] | None = None
) -> Segmentation:
    """Find the objects, starting from an image of the posed problem; see `Image.segment`."""
    if materials is not None and not (len(materials) == 2 and 0 < materials[0] < 1 < materials[1]):
        raise ValueError(
            f"materials must be two ratios to the background, one below 1 and one above, such as "
            f"(0.01, 100), not {materials}."
        )
    with serial_blas():
        fit = _Fit(posed.problem, posed.calibration.background, materials)
        shapes = fit.peaks(conductivity)
        for remaining in reversed(range(_ROUNDS)):
            shapes = fit.moved(shapes)
            if shapes or remaining:
                kept = fit.pruned(shapes)
                shapes = kept.shapes + (fit.missing(kept) if remaining else [])
        return fit.outcome(shapes, posed.mesh)


class _Fit:
    """The problem and the priors that all rounds of a segmentation share."""

    def __init__(
        self, problem: Problem, background: float, materials: tuple[float, float] | None
    ) -> None:
        assert isinstance(problem.model, CEM)
        self.mesh, self.background, self.materials = problem.model.mesh, background, materials
        self.graph = graph = self.mesh.graph("node")
        self.problem = problem.replace(
            model=problem.model.replace(basis="cell"),
            misfit=Square(),
            bounds=(-np.inf, np.inf),
        )
        self.root = self.problem.compression()
        self.edges = priors.matern(graph, _WAVELENGTH * graph.extent, _REACH * graph.extent)
        self.edge_factor = NormalSolver().triangular(self.edges.hessian())
        self.blurred = priors.blur(graph, _ROUNDING * graph.extent)
        self.spread = 1.0 if materials is None else 0.3  # of a log contrast
        self.least = _ball(_SMALLEST * graph.extent, graph.dim)
        self.drift = 0.0
        # The prior's weight stands for the variance of the whitened noise.
        signal = np.linalg.norm(self.at([]).compressed_residual)
        self.problem = self.problem.replace(alpha=max(1.0, float(_MODEL_ERROR * signal) ** 2))

    def peaks(self, conductivity: Array) -> list[_Shape]:
        """Return each separate peak of the image, cut at a share of its own height."""
        graph, logs = self.graph, self.mesh.on_nodes(np.log(conductivity / self.background))
        shapes, strengths = [], np.tanh(logs / 2)
        faintest = _FAINTEST * np.abs(strengths).max()
        for sign in (-1, 1):
            heights, taken = sign * strengths, np.zeros(len(graph), bool)
            highest = heights.copy()
            np.maximum.at(highest, graph.pairs, heights[graph.pairs[:, ::-1]])
            peaks = np.flatnonzero((heights == highest) & (heights > faintest))
            for peak in peaks[np.argsort(-heights[peaks])]:
                above = heights - _EDGE * heights[peak]
                pieces = graph.pieces(above > 0)
                own = pieces == pieces[peak]
                if not taken[own].any() and graph.masses[own].sum() > self.least / 4:
                    taken |= own
                    contrast = self._contrast(logs[peak])
                    shapes.append(_Shape(self._distance(above, own), contrast, contrast))
        return shapes

    def at(self, shapes: list[_Shape]) -> Point:
        """Return the problem of moving these shapes, at its starting point."""
        shapes = shapes or [_Shape(np.full(len(self.graph), -self.graph.extent), 0.0, 0.0)]
        distances, contrasts, expected = map(np.array, zip(*shapes, strict=True))
        level = distances.max(axis=0)
        owners = distances[:, self.mesh.cells].mean(axis=2).argmax(axis=0)
        prior = Prior(
            sparse.block_diag([self.edges.operator, sparse.eye_array(len(shapes) + 1)], "csr"),
            weights=np.hstack(
                [self.edges.weights, np.full(len(shapes), self.spread**-2), _DRIFT_PRECISION]
            ),
            mean=np.hstack([self.blurred(level), expected, 0]),
        )
        filling = LevelSet(self.mesh, owners, self.background)
        problem = self.problem.replace(prior=prior, map=filling)
        return problem.at(np.hstack([level, contrasts, self.drift]))

    def moved(self, shapes: list[_Shape]) -> list[_Shape]:
        """Return the objects after a few steps, in which they may split or vanish."""
        start, n = self.at(shapes), len(self.graph)
        found = gauss_newton(start.problem, start.unknowns, max_iterations=_STEPS).unknowns
        self.drift, moved = found[-1], []
        for k, shape in enumerate(shapes):
            others = np.max([s.distance for s in shapes if s is not shape], axis=0, initial=-np.inf)
            level = np.minimum(found[:n], shape.distance - others)
            pieces = self.graph.pieces(level > 0)
            for own in pieces == np.unique(pieces[level > 0])[:, None]:
                if self.graph.masses[own].sum() > self.least / 2:
                    moved.append(_Shape(self._distance(level, own), found[n + k], shape.expected))
        return moved

    def pruned(self, shapes: list[_Shape]) -> _Linearised:
        """Drop the objects whose signal the others could give by changing a little."""
        while True:
            state = self._linearised(shapes)
            costs = [
                self._cost(self.at(shapes[:k] + shapes[k + 1 :]), state.total - own)
                for k, own in enumerate(state.covariances)
            ]
            if not shapes or min(costs) > self._cost(state.point, state.total) + _NEEDED:
                return state
            weakest = int(np.argmin(costs))
            shapes = shapes[:weakest] + shapes[weakest + 1 :]

    def missing(self, state: _Linearised) -> list[_Shape]:
        """Return the small round object that best explains the residual, if it gains enough."""
        mesh, point = self.mesh, state.point
        lower = cholesky(state.total, lower=True)
        density = sparse.diags_array(point.parameters / mesh.volumes)
        rows = (self.problem.model.redundancy or [None])[0]
        mix = self.root if rows is not None else self.problem.weigh(np.eye(len(point.residual)))
        signals = solve_triangular(lower, mix, lower=True) @ point.evaluation.jacobian(
            density, rows
        )
        powers = np.einsum("rc,rc->c", signals, signals)
        amounts = -solve_triangular(lower, point.compressed_residual, lower=True) @ signals / powers
        # A disk or ball of high contrast acts like about twice its volume.
        radii = (np.abs(amounts) / 2 / _ball(1, mesh.dim)) ** (1 / mesh.dim)
        room = -point.unknowns[mesh.cells].mean(axis=1)
        gains = amounts**2 * powers / 2 * (radii > _SMALLEST * self.graph.extent) * (radii < room)
        if gains[best := gains.argmax()] < _NEEDED:
            return []
        distance = radii[best] - np.linalg.norm(mesh.points - mesh.centroids[best], axis=1)
        contrast = self._contrast(2 * np.sign(amounts[best]))
        return [_Shape(distance, contrast, contrast)]

    def outcome(self, shapes: list[_Shape], mesh: Mesh) -> Segmentation:
        """Return the shapes as labelled objects, on the mesh before any electrode moved."""
        point, objects = self.at(shapes), []
        background = self.background * float(np.exp(self.drift))
        levels = np.full((2, mesh.n_nodes), -self.graph.extent)
        filling = point.problem.map
        assert isinstance(filling, LevelSet)
        for k, shape in enumerate(shapes):
            label = 1 + int(shape.contrast > 0)
            levels[label - 1] = np.maximum(levels[label - 1], shape.distance)
            amounts = mesh.volumes * filling.shares(point.unknowns) * (filling.owners == k)
            position = tuple((amounts @ mesh.centroids / amounts.sum()).tolist())
            value = background * float(np.exp(shape.contrast))
            objects.append(Inclusion(label, position, float(amounts.sum()), value))
        objects.sort(key=lambda item: -item.size)
        return Segmentation(mesh, levels, objects, background, point.parameters)

    def _linearised(self, shapes: list[_Shape]) -> _Linearised:
        """Form the Jacobian at these shapes, and carry their priors through it."""
        point, n = self.at(shapes), len(self.graph)
        columns = (self.root @ point.reduced_jacobian).T
        owners = np.argmax([shape.distance for shape in shapes] or [np.zeros(n)], axis=0)
        covariances = [
            self.edge_factor.inverse_form(columns[:n] * (owners == k)[:, None])
            + self.spread**2 * np.outer(columns[n + k], columns[n + k])
            for k in range(len(shapes))
        ]
        noise = self.problem.alpha * np.eye(columns.shape[1])
        drift = np.outer(columns[-1], columns[-1]) / _DRIFT_PRECISION
        return _Linearised(shapes, point, covariances, sum(covariances) + (noise + drift))

    def _cost(self, point: Point, covariance: Array) -> float:
        residual = point.compressed_residual
        return float(residual @ np.linalg.solve(covariance, residual)) / 2

    def _contrast(self, guess: float) -> float:
        return guess if self.materials is None else np.log(self.materials[int(guess > 0)])

    def _distance(self, level: Array, own: Array) -> Array:
        return signed_distance(self.mesh, np.where(own, level, -np.abs(level)))


def _ball(radius: float, dim: int) -> float:
    return np.pi * radius**dim * (dim + 1) / 3
