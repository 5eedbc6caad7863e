"""L1 or L2 on the data and on the prior.

Borsic and Adler, "A primal dual – interior point framework for using the L1-norm or the L2-norm
on the data and regularization terms of inverse problems". The unknowns are resistivities in Ω·m.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from eit_meshes import disk
from eit_protocols import opposite
from eitkit.common.arrays import Array
from eitkit.forward import CEM
from eitkit.inverse import Pixels, Problem, Result, pdipm, priors
from eitkit.inverse.alpha import search
from eitkit.inverse.maps import Resistivity
from eitkit.inverse.priors.penalties import of_norm
from eitkit.metrics import relative_error
from eitkit.synthetic import Cone, Disk, Noise, Phantom

NORMS = {"L2-L2": (2, 2), "L1-L2": (1, 2), "L2-L1": (2, 1), "L1-L1": (1, 1)}
"""Those of the data and of the prior."""

INCLUSIONS = Phantom(100.0, [(Disk((-0.4, 0.3), 0.25), 50.0), (Disk((0.35, -0.35), 0.25), 50.0)])
CONE = Phantom(Cone((0.35, 0.0), 1.35, 50.0, 100.0))


class Outcome(NamedTuple):
    """A solved problem, its resistivity per cell, and the relative error of that."""

    problem: Problem
    result: Result
    image: Array
    error: float


class Tank:
    """The paper's two meshes, its 96 readings and its 489 pixels, on a unit disk."""

    def __init__(self, *, quick: bool = False) -> None:
        sizes = (0.045, 0.055) if quick else (0.01087, 0.01331)
        self.fine, self.model = (
            CEM(disk(1, 16, 0.1, size, edge_size=size / 2), opposite(16), 1.0, order=1)
            for size in sizes
        )
        self.pixels = Pixels(self.model.mesh.graph("cell"), 150 if quick else 489)
        self._clean = cache(lambda truth: self.fine.predict(1 / truth.on(self.fine.mesh)))

    def readings(self, truth: Phantom, noise: float = 0.0, outliers: int = 0) -> Array:
        """Return (96,) readings with Gaussian noise and outliers.

        The noise is a share of the readings' spread, and an outlier is 60 % of their size.
        """
        return Noise(spread=noise, outliers=outliers, outlier_size=0.6).apply(self._clean(truth))

    def problem(self, readings: Array, norms: str, alpha: float) -> Problem:
        """Return the problem with one of the `NORMS`, and a prior on the jumps between pixels."""
        misfit, penalty = map(of_norm, NORMS[norms])
        prior = priors.differences(self.pixels.graph, weighted=True).replace(penalty=penalty)
        image = self.pixels @ Resistivity()
        return Problem(self.model, readings, prior, alpha, map=image, misfit=misfit)

    def solve(self, truth: Phantom, readings: Array, norms: str, alpha: float) -> Outcome:
        """Run PD-IPM from the homogeneous background, and return the `Outcome`."""
        problem = self.problem(readings, norms, alpha)
        result = pdipm(problem, 100.0, tolerance=1e-3, max_iterations=40)
        image = self.pixels(result.unknowns)
        return Outcome(problem, result, image, relative_error(self.model.mesh, image, truth))

    def best(self, truth: Phantom, readings: Array, norms: str) -> Outcome:
        """Solve with the alpha that brings the image nearest to the truth, as in equation (92)."""
        tried: list[Outcome] = []

        def error(alpha: float) -> float:
            tried.append(self.solve(truth, readings, norms, alpha))
            return tried[-1].error

        search(error, 1e-5, 10.0)
        return min(tried, key=lambda outcome: outcome.error)


def landscape(outcome: Outcome, pair: Array, offsets: Array) -> Array:
    """Return the objective's rise as two pixels move by these offsets from the solution."""
    tangent = outcome.problem.at(outcome.result.unknowns).linearised().problem
    here = tangent.at(pdipm(tangent, outcome.result.unknowns, tolerance=1e-8).unknowns)
    first, second = np.eye(len(here.unknowns))[pair]
    moved = [[here.unknowns + x * first + y * second for x in offsets] for y in offsets]
    return np.array([[here.problem.at(x).objective for x in row] for row in moved]) - here.objective
