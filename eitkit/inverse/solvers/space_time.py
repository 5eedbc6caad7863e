"""Total variation in space and time, for the problems of successive frames.

It minimises Σ_t Φ_t(x_t) + β Σ_t Σ_i m_i |x_{t+1,i} − x_{t,i}|, where each Φ_t is a least-squares
misfit with the same L1 prior. A Newton step would couple all frames in one factor, which is too
large. So each linearisation is solved by ADMM (Boyd et al., "Distributed optimization and
statistical learning via the alternating direction method of multipliers"), with one copy of the
prior's rows and one of the images. Frames then meet only in the proximal map of the second copy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from eitkit.common.arrays import Array
from eitkit.inverse.problem import Point, Problem
from eitkit.linalg import NormalSolver
from eitkit.linalg.threads import each_on_one_thread, serial_blas

_MOST_LINEARISATIONS, _INNER_STEPS, _DUAL_STEPS = 30, 25, 4
_RELAXATION = 1.7  # Boyd et al. advise 1.5 to 1.8
_NEGLIGIBLE = 1e-2  # a direction of the readings with less curvature, over ADMM's own, is dropped
_SLOPE, _JUMP = 8.0, 0.12  # ADMM's thresholds, over the images' largest value
_LONGEST_STEP = 1.5  # of an unknown, in one linearisation


class Solution(NamedTuple):
    """The (n_frames, n) minimiser, each frame's `Point` there, and how the solver ended."""

    unknowns: Array
    points: list[Point]
    iterations: int
    converged: bool


def space_time(
    problems: Sequence[Problem], start: Array, weights: Array, tolerance: float = 1e-3
) -> Solution:
    """Minimise the sum of the problems and of the weighted jumps between successive images.

    Args:
        problems: They differ only in their readings and in the weights of those.
        start: (n_frames, n) smooth images, which also set the scale of ADMM's penalties.
        weights: (n,) β m.
        tolerance: Converged once a linearisation changes the objective by less than this share.
    """
    with serial_blas():
        admm = _Admm(problems[0], np.clip(start, *problems[0].bounds), weights)
        points = [problem.at(x) for problem, x in zip(problems, start, strict=True)]
        objective, iteration, converged = np.inf, 0, False
        longest = _LONGEST_STEP
        while not converged and iteration < _MOST_LINEARISATIONS:
            images = np.array([point.unknowns for point in points])
            steps = admm.solved(each_on_one_thread(admm.tangent, points)) - images
            images += steps / np.maximum(np.abs(steps).max(axis=1, keepdims=True) / longest, 1)
            points = [problem.at(x) for problem, x in zip(problems, images, strict=True)]
            total = sum(each_on_one_thread(lambda point: point.objective, points))
            last, objective = (
                objective,
                total + np.abs(np.diff(images, axis=0)).sum(axis=0) @ weights,
            )
            iteration, converged = iteration + 1, abs(last - objective) <= tolerance * objective
            longest /= 2 if objective > last else 1  # the tangents were trusted too far
    return Solution(np.array([point.unknowns for point in points]), points, iteration, converged)


class _Tangent(NamedTuple):
    """A frame's linearised misfit ½ |s ∘ (V y) − b|², for y = Lᵀ x and orthonormal rows V."""

    directions: Array
    values: Array
    data: Array

    def nearest(self, y: Array) -> Array:
        """Return the minimiser of this misfit plus half the squared distance from y."""
        residual = self.data - self.values * (self.directions @ y)
        return y + (self.values / (1 + self.values**2) * residual) @ self.directions


class _Admm:
    """The copies and their scaled duals, which each linearisation takes over from the last.

    Images are columns here.
    """

    def __init__(self, problem: Problem, start: Array, weights: Array) -> None:
        prior, self._bounds = problem.prior, problem.bounds
        self._operator, self._group = sparse.csr_array(prior.operator), prior.group
        self._offset = (self._operator @ np.full(prior.size, prior.mean))[:, None]
        size = max(np.abs(start - prior.mean).max(), 1e-6)
        self._slope, self._jump = _SLOPE * size, _JUMP * size
        # Each penalty is its row's weight over the threshold, so all rows shrink alike.
        of_rows = np.repeat(np.full(len(self._offset) // prior.group, prior.weights), prior.group)
        self._pulled = self._operator.T @ sparse.diags_array(problem.alpha * of_rows / self._slope)
        self._of_images = (weights / self._jump)[:, None]
        matrix = self._pulled @ self._operator + sparse.diags_array(self._of_images.ravel())
        self._factor = NormalSolver().triangular(matrix)
        self._images, self._rows = start.T.copy(), self._operator @ start.T - self._offset
        self._image_duals, self._row_duals = 0 * self._images, 0 * self._rows
        self._jump_duals = np.zeros((start.shape[1], len(start) - 1))

    def tangent(self, point: Point) -> _Tangent:
        """Return the misfit, linearised at a point."""
        matrix = point.problem.compression() @ point.reduced_jacobian
        whitened = self._factor.forward(matrix.T)
        squares, left = np.linalg.eigh(whitened.T @ whitened)
        left, values = left[:, squares > _NEGLIGIBLE], np.sqrt(squares[squares > _NEGLIGIBLE])
        data = (matrix @ point.unknowns - point.compressed_residual) @ left
        return _Tangent((left / values).T @ whitened.T, values, data)

    def solved(self, tangents: Sequence[_Tangent]) -> Array:
        """Take some steps on the linearised problem, and return the (n_frames, n) images."""
        for _ in range(_INNER_STEPS):
            targets = self._pulled @ (self._rows - self._row_duals + self._offset)
            targets += self._of_images * (self._images - self._image_duals)
            pairs = zip(tangents, self._factor.forward(targets).T.copy(), strict=True)
            images = self._factor.backward(np.column_stack([own.nearest(y) for own, y in pairs]))

            rows = _relaxed(self._operator @ images - self._offset, self._rows) + self._row_duals
            self._rows = self._shrunk(rows)
            self._row_duals = rows - self._rows
            copies = _relaxed(images, self._images) + self._image_duals
            self._images = np.clip(self._calmed(copies).T, *self._bounds).T
            self._image_duals = copies - self._images
        return self._images.T

    def _shrunk(self, rows: Array) -> Array:
        """Return the proximal map of the prior: each group of rows, shortened by the threshold."""
        groups = rows.reshape(-1, self._group, rows.shape[1])
        lengths = np.sqrt(np.einsum("gat,gat->gt", groups, groups))[:, None]
        return (groups * (1 - self._slope / np.maximum(lengths, self._slope))).reshape(rows.shape)

    def _calmed(self, images: Array) -> Array:
        """Return the proximal map of total variation in time, by projected steps on its dual."""
        for _ in range(_DUAL_STEPS + 1):
            calm = images + np.diff(self._jump_duals, axis=1, prepend=0, append=0)
            duals = self._jump_duals + np.diff(calm, axis=1) / 4  # since |D|² < 4
            self._jump_duals = np.clip(duals, -self._jump, self._jump)
        return calm


def _relaxed(new: Array, old: Array) -> Array:
    return old + _RELAXATION * (new - old)
