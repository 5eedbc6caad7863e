"""From a blurred image to objects whose edges and contrasts fit the readings.

The peaks of the image are the first objects. Each round moves their edges by Gauss–Newton steps
through the nonlinear model, drops those that the readings do not need, and adds one where the
residual looks like a small disk or ball.
"""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular

from eit_meshes import Mesh
from eitkit.common.arrays import Array
from eitkit.common.medians import weighted_median
from eitkit.inverse import Point, Prior, Problem, gauss_newton, priors
from eitkit.linalg import NormalSolver
from eitkit.linalg.dense import forward, product
from eitkit.segmentation.levelset import Layers, LevelSet
from eitkit.segmentation.objects import inclusion_of
from eitkit.segmentation.outcomes import Segmentation
from eitkit.segmentation.seeds import SMALLEST, Contour, ball, edge_of
from eitkit.segmentation.source import SourceImage

# Chosen on simulated tanks (`eitkit.cases.kuopio`), the challenge's training targets and KIT4.
# Lengths are shares of the body's extent.
_WAVELENGTH, _REACH = 0.06, 0.03  # of an edge's move in one round
_ROUNDING = 0.015  # the blur of the edges that the prior expects
_NEEDED = 40.0  # the gain in log likelihood for which an object stays
_MODEL_ERROR = 0.002  # of the objects' whole signal, in each independent reading
_DRIFT_PRECISION = 100  # of the background's logarithm, which may so drift by about 10 %
_GAP = 0.02  # between two objects of one sign that the image parts
_ROUNDS, _STEPS = 4, 2  # rounds of moving, dropping and adding; Gauss–Newton steps in each
# More rounds follow while the misfit is this many times what small changes could reach.
_FAR, _MOST_ROUNDS = 5, 8
_SETTLED = 0.03  # a round that changes less than this share of the objects is the last


class _Linearised(NamedTuple):
    """Shapes, the problem at them, and the covariance of the residual that their priors allow.

    Attributes:
        covariances: One for each shape, from moving its edge and changing its contrast.
        total: Their sum, plus the noise and the background's drift.
    """

    shapes: list[Contour]
    point: Point
    covariances: list[Array]
    total: Array


class ShapeFit:
    """The problem and the priors that all rounds of a segmentation share.

    Args:
        problem: One that stands in for the source's `on_cells`.
    """

    def __init__(
        self,
        source: SourceImage,
        materials: tuple[float, float] | None,
        problem: Problem | None = None,
    ) -> None:
        self.source, self.mesh, self.materials = source, source.model.mesh, materials
        self.graph = graph = self.mesh.graph("node")
        self.problem = problem or source.on_cells
        self.background, self.base = source.background, source.base
        self.root = self.problem.compression()
        self.edges = priors.matern(graph, _WAVELENGTH * graph.extent, _REACH * graph.extent)
        self.edge_factor = NormalSolver().triangular(self.edges.hessian())
        self.blurred = priors.blur(graph, _ROUNDING * graph.extent)
        self.spread = 1.0 if materials is None else 0.3  # of a log contrast
        self.least = ball(SMALLEST * graph.extent, graph.dim)
        self.drift = 0.0
        # The prior's weight stands for the variance of the whitened noise.
        signal = np.linalg.norm(self.at([]).compressed_residual)
        self.problem = self.problem.replace(alpha=max(1.0, float(_MODEL_ERROR * signal) ** 2))

    def settled(self, first: list[Contour]) -> list[Contour]:
        """Return the shapes after some rounds of moving, dropping and adding."""
        # Known materials are those of objects, and not of the regions that hold them.
        top = max((shape.layer for shape in first), default=0)
        shapes = [self._of_material(s) if s.layer == top else s for s in first]
        known = before = None
        outcomes = []
        for count in range(1, _MOST_ROUNDS + 1):
            kept = self.pruned(self.moved(shapes, known))
            misfit = float(np.sum(kept.point.compressed_residual**2)) / 2 / self.problem.alpha
            outcomes.append((misfit + _NEEDED * len(kept.shapes), kept.shapes, self.drift))
            # Further rounds would only shrink weak objects and raise their contrast.
            reachable = self._cost(kept.point, kept.total) + _NEEDED
            if count == _MOST_ROUNDS or (count >= _ROUNDS and misfit < _FAR * reachable):
                break
            added = self.missing(kept, top)
            if not added and before is not None and self._are_alike(before, kept.point):
                break
            shapes, known, before = kept.shapes + added, None if added else kept.point, kept.point
        # A round that has just dropped an object has not been fitted again, and may be much worse.
        least = min(cost for cost, _, _ in outcomes)
        _, shapes, self.drift = [row for row in outcomes if row[0] <= least + _NEEDED][-1]
        return shapes

    def at(self, shapes: list[Contour]) -> Point:
        """Return the problem of moving these shapes, at its starting point."""
        layers, operators, weights, means, start = [], [], [], [], []
        for group in _by_layer(shapes) or [
            [Contour(np.full(len(self.graph), -self.graph.extent), 0, 0)]
        ]:
            distances, contrasts, expected, _ = map(np.array, zip(*group, strict=True))
            level = distances.max(axis=0)
            owners = distances[:, self.mesh.cells].mean(axis=2).argmax(axis=0)
            layers.append(LevelSet(self.mesh, owners, len(group), self.source.room))
            operators += [self.edges.operator, sparse.eye_array(len(group))]
            weights += [self.edges.weights, np.full(len(group), self.spread**-2)]
            means += [self.blurred(level), expected]
            start += [level, contrasts]
        prior = Prior(
            sparse.block_diag([*operators, sparse.eye_array(1)], "csr"),
            weights=np.hstack([*weights, _DRIFT_PRECISION]),
            mean=np.hstack([*means, 0]),
        )
        problem = self.problem.replace(prior=prior, map=Layers(layers, self.base))
        return problem.at(np.hstack([*start, self.drift]))

    def moved(self, shapes: list[Contour], known: Point | None = None) -> list[Contour]:
        """Return the objects after a few steps, in which they may split or vanish.

        Args:
            known: `at(shapes)`, if its Jacobian has been formed already.
        """
        start, n = known or self.at(shapes), len(self.graph)
        found = gauss_newton(start.problem, start, max_iterations=_STEPS).unknowns
        self.drift, moved = found[-1], []
        for group, _, part in _layers(shapes, start):
            for shape, contrast in zip(group, found[part][n:], strict=True):
                level = found[part][:n]
                for other in (other for other in group if other is not shape):
                    gap = _GAP * self.graph.extent * (other.contrast * shape.contrast > 0)
                    level = np.minimum(level, shape.distance - other.distance - gap)
                pieces = self.graph.pieces(level > 0)
                for piece in pieces == np.unique(pieces[level > 0])[:, None]:
                    if self.graph.masses[piece].sum() > self.least / 2:
                        distance = edge_of(self.mesh, level, piece)
                        moved.append(shape._replace(distance=distance, contrast=contrast))
        return moved

    def pruned(self, shapes: list[Contour]) -> _Linearised:
        """Drop the objects whose signal the others could give by changing a little."""
        while True:
            state = self._linearised(shapes)
            costs = [
                self._cost(self.at(shapes[:k] + shapes[k + 1 :]), state.total - covariance)
                for k, covariance in enumerate(state.covariances)
            ]
            if not shapes or min(costs) > self._cost(state.point, state.total) + _NEEDED:
                return state
            weakest = int(np.argmin(costs))
            shapes = shapes[:weakest] + shapes[weakest + 1 :]

    def missing(self, state: _Linearised, layer: int) -> list[Contour]:
        """Return the small round object that best explains the residual, if it gains enough."""
        mesh, point = self.mesh, state.point
        lower = cholesky(state.total, lower=True)
        density = sparse.diags_array(point.parameters / mesh.volumes)
        rows = (self.problem.model.redundancy or [None])[0]
        mix = self.root if rows is not None else self.problem.weigh(np.eye(len(point.residual)))
        signals = product(point.evaluation.jacobian(density, rows).T, forward(lower.T, mix).T).T
        powers = np.einsum("rc,rc->c", signals, signals)
        amounts = -solve_triangular(lower, point.compressed_residual, lower=True) @ signals / powers
        # A disk or ball of high contrast acts like about twice its volume.
        radii = (np.abs(amounts) / 2 / ball(1, mesh.dim)) ** (1 / mesh.dim)
        beside = [shape.distance for shape in state.shapes if shape.layer == layer]
        room = -np.max(beside or [np.full(mesh.n_nodes, -self.graph.extent)], axis=0)
        room = room[mesh.cells].mean(axis=1) * self.source.room
        gains = amounts**2 * powers / 2 * (radii > SMALLEST * self.graph.extent) * (radii < room)
        if gains[best := gains.argmax()] < _NEEDED:
            return []
        distance = radii[best] - np.linalg.norm(mesh.points - mesh.centroids[best], axis=1)
        contrast = 2 * np.sign(amounts[best])
        return [self._of_material(Contour(distance, contrast, contrast, layer))]

    def outcome(self, shapes: list[Contour], mesh: Mesh) -> Segmentation:
        """Return the shapes as labelled objects, on the mesh before any electrode moved."""
        point, objects = self.at(shapes), []
        background = self.background * float(np.exp(self.drift))
        levels, beneath = np.full((2, mesh.n_nodes), -self.graph.extent), np.zeros(mesh.n_cells)
        for group, filling, part in _layers(shapes, point):
            unknowns = point.unknowns[part]
            for k, shape in enumerate(group):
                shares = filling.shares(unknowns) * (filling.owners == k)
                contrast = shape.contrast + weighted_median(beneath, shares * mesh.volumes)
                label = 1 + int(contrast > 0)
                levels[label - 1] = np.maximum(levels[label - 1], shape.distance)
                if shape.layer:  # it hides the region that it lies in
                    levels[2 - label] = np.minimum(levels[2 - label], -shape.distance)
                value = float(background * np.exp(contrast))
                objects.append(inclusion_of(mesh, label, shares, value))
            beneath = beneath + np.log(filling(unknowns))
        objects.sort(key=lambda item: -item.size)
        return Segmentation(
            mesh, self.source.confined(levels), objects, background, point.parameters
        )

    def _linearised(self, shapes: list[Contour]) -> _Linearised:
        """Form the Jacobian at these shapes, and carry their priors through it."""
        point, n, covariances = self.at(shapes), len(self.graph), []
        columns = product(point.reduced_jacobian.T, self.root.T)
        for group, _, part in _layers(shapes, point):
            owners = np.argmax([shape.distance for shape in group], axis=0)
            covariances += [
                self.edge_factor.inverse_form(columns[part][:n] * (owners == k)[:, None])
                + self.spread**2 * np.outer(by_contrast, by_contrast)
                for k, by_contrast in enumerate(columns[part][n:])
            ]
        noise = self.problem.alpha * np.eye(columns.shape[1])
        drift = np.outer(columns[-1], columns[-1]) / _DRIFT_PRECISION
        return _Linearised(shapes, point, covariances, sum(covariances) + (noise + drift))

    def _are_alike(self, first: Point, second: Point) -> bool:
        """Return whether the objects have hardly changed, as the electrodes see them."""
        old, new = (np.tanh(np.log(p.parameters / self.base) / 2) for p in (first, second))
        volumes = self.mesh.volumes
        return bool(volumes @ np.abs(new - old) <= _SETTLED * volumes @ np.abs(new))

    def _cost(self, point: Point, covariance: Array) -> float:
        residual = point.compressed_residual
        return float(residual @ np.linalg.solve(covariance, residual)) / 2

    def _of_material(self, shape: Contour) -> Contour:
        """Return the shape with the known contrast of its sign, if there is one."""
        if self.materials is None:
            return shape
        contrast = np.log(self.materials[int(shape.contrast > 0)])
        return shape._replace(contrast=contrast, expected=contrast)


def _by_layer(shapes: list[Contour]) -> list[list[Contour]]:
    """Return the shapes of each layer that has any. They are always listed layer by layer."""
    return [list(group) for _, group in groupby(shapes, lambda shape: shape.layer)]


def _layers(shapes: list[Contour], point: Point) -> Iterator[tuple[list[Contour], LevelSet, slice]]:
    """Yield each layer's shapes, its map, and where its unknowns are among the point's."""
    whole = point.problem.map
    assert isinstance(whole, Layers)
    return zip(_by_layer(shapes), whole.layers, whole.slices, strict=False)
