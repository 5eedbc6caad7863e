"""From a blurred image to objects whose edges and contrasts fit the readings."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from eit_meshes import Graph, Mesh
from eitkit.arrays import Array
from eitkit.forward import CEM
from eitkit.inverse import Point, Prior, Problem, gauss_newton, priors
from eitkit.inverse.penalties import Square
from eitkit.linalg import factor
from eitkit.linalg.threads import serial_blas
from eitkit.posing import Posed
from eitkit.segmentation.levelset import LevelSet, signed_distance
from eitkit.segmentation.objects import Inclusion, Segmentation

P = dict(faint=0.2, edge=0.55, length=0.06, dev=0.03, cdev=1.0, kdev=0.3, rounds=3, its=3, smooth=0.015, need=10.0, rel=0.01, temper=1.0, boost=1.0)


class _Shape(NamedTuple):
    """An object: its signed distance at the nodes, its log contrast, and the prior mean of that."""

    distance: Array
    contrast: float
    expected: float


def segment(
    posed: Posed, conductivity: Array, materials: tuple[float, float] | None = None
) -> Segmentation:
    """Find objects in an image, fit them through the nonlinear model, and drop the needless ones."""
    if materials is not None and not (len(materials) == 2 and 0 < materials[0] < 1 < materials[1]):
        raise ValueError(
            f"materials must be two ratios to the background, one below 1 and one above, such as "
            f"(0.01, 100), not {materials}."
        )
    model = posed.problem.model
    assert isinstance(model, CEM)
    mesh, background = model.mesh, posed.calibration.background
    graph = mesh.graph("node")
    with serial_blas():
        fit = _Fit(posed.problem, model, graph, background, materials is not None)
        logs = _on_nodes(mesh, np.log(conductivity / background))
        shapes = _candidates(mesh, graph, logs, materials)
        for _ in range(P["rounds"]):
            shapes = fit.needed(fit.moved(shapes))
        return fit.outcome(shapes, posed.mesh)


def _on_nodes(mesh: Mesh, values: Array) -> Array:
    if mesh.basis_of(values) == "node":
        return values
    weights = np.repeat(mesh.volumes, mesh.dim + 1)
    sums = np.bincount(mesh.cells.ravel(), weights * np.repeat(values, mesh.dim + 1))
    return sums / np.bincount(mesh.cells.ravel(), weights)


def _pieces(graph: Graph, inside: Array) -> Array:
    """A label for each connected part of a set of nodes."""
    pairs = graph.pairs[inside[graph.pairs].all(axis=1)]
    links = sparse.coo_array((np.ones(len(pairs)), pairs.T), (len(graph),) * 2)
    return connected_components(links, directed=False)[1]


def _candidates(
    mesh: Mesh, graph: Graph, logs: Array, materials: tuple[float, float] | None
) -> list[_Shape]:
    """Each peak that stands apart, cut at a share of its own height."""
    shapes, strengths = [], np.tanh(logs / 2)
    for sign in (-1, 1):
        heights, taken = sign * strengths, np.zeros(len(graph), bool)
        highest = heights.copy()
        np.maximum.at(highest, graph.pairs, heights[graph.pairs[:, ::-1]])
        peaks = np.flatnonzero((heights == highest) & (heights > P["faint"] * np.abs(strengths).max()))
        for peak in peaks[np.argsort(-heights[peaks])]:
            above = heights - P["edge"] * heights[peak]
            pieces = _pieces(graph, above > 0)
            own = pieces == pieces[peak]
            if taken[own].any() or graph.masses[own].sum() < 5e-4 * graph.masses.sum():
                continue
            taken |= own
            contrast = P["boost"] * logs[peak] if materials is None else np.log(materials[sign > 0])
            distance = signed_distance(mesh, np.where(own, above, -np.abs(above)))
            shapes.append(_Shape(distance, contrast, contrast))
    return shapes


class _Fit:
    def __init__(
        self, problem: Problem, model: CEM, graph: Graph, background: float, known: bool
    ) -> None:
        self.mesh, self.graph, self.background = model.mesh, graph, background
        self.cellwise = problem.replace(
            model=model.replace(basis="cell"), misfit=Square(), alpha=P["temper"], bounds=(-np.inf, np.inf)
        )
        self.spread = P["kdev"] if known else P["cdev"]
        self.edges = priors.matern(graph, P["length"] * graph.extent, P["dev"] * graph.extent)
        slopes = priors.smoothness(graph)
        stiffness = slopes.pull_back(slopes.term(np.zeros(len(graph))).lagged_blocks())
        self.diffusion = factor(sparse.diags_array(graph.masses) + (P["smooth"] * graph.extent) ** 2 * stiffness)
        self.drift = 0.0

    def at(self, shapes: list[_Shape]) -> Point:
        """The problem of moving these shapes, at these shapes."""
        distances = np.array([shape.distance for shape in shapes] or [np.full(len(self.graph), -1e9)])
        level = distances.max(axis=0)
        owners = distances[:, self.mesh.cells].mean(axis=2).argmax(axis=0)
        contrasts = [shape.contrast for shape in shapes] or [0.0]
        expected = [shape.expected for shape in shapes] or [0.0]
        rounder = self.diffusion.solve(self.graph.masses * level)
        prior = Prior(
            sparse.block_diag([self.edges.operator, sparse.eye_array(len(contrasts) + 1)], "csr"),
            weights=np.concatenate([self.edges.weights, np.full(len(contrasts), self.spread**-2), [100]]),
            mean=np.concatenate([rounder, expected, [0]]),
        )
        problem = self.cellwise.replace(prior=prior, map=LevelSet(self.mesh, owners, self.background))
        vars(self.cellwise).update(mix=problem.mix, _root=problem._root)
        return problem.at(np.concatenate([level, contrasts, [self.drift]]))

    def moved(self, shapes: list[_Shape]) -> list[_Shape]:
        start, n = self.at(shapes), len(self.graph)
        found = gauss_newton(start.problem, start.unknowns, tolerance=1e-3, max_iterations=P["its"]).unknowns
        self.drift, moved = found[-1], []
        for k, shape in enumerate(shapes):
            others = np.max([s.distance for s in shapes if s is not shape] or [[-np.inf]], axis=0)
            level = np.minimum(found[:n], shape.distance - others)
            pieces = _pieces(self.graph, level > 0)
            for piece in np.unique(pieces[level > 0]):
                distance = signed_distance(self.mesh, np.where(pieces == piece, level, -np.abs(level)))
                moved.append(_Shape(distance, found[n + k], shape.expected))
        return moved

    def needed(self, shapes: list[_Shape]) -> list[_Shape]:
        """Without the objects whose work the others could do by moving a little."""
        while shapes:
            whole = self.at(shapes)
            gains = []
            base = self._best(whole)
            for shape in shapes:
                gains.append(self._best(self.at([s for s in shapes if s is not shape])) - base)
            self.log = gains
            if min(gains) > P["need"] + P["rel"] * base:
                break
            del shapes[int(np.argmin(gains))]
        return shapes

    def _best(self, point: Point) -> float:
        tangent = point.linearised()
        problem = tangent.problem.replace(prior=point.problem.prior.replace(mean=point.unknowns))
        return gauss_newton(problem, point.unknowns, max_iterations=1).objective

    def outcome(self, shapes: list[_Shape], mesh: Mesh) -> Segmentation:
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
