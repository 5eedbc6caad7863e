"""How well a further disk or ball would explain the readings, at every place in the body."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from eitkit.common.arrays import Array
from eitkit.linalg.dense import product
from eitkit.segmentation.sampling.likelihood import Likelihood
from eitkit.segmentation.sampling.modes import Mode
from eitkit.segmentation.sampling.shapes import RADIUS_SPREAD, TYPICAL_RADIUS

_SITES = 400  # about so many centres are tried
RADII = np.array([0.04, 0.06, 0.09, 0.13, 0.18])
"""Those that are tried, as shares of the body's extent."""

_AMPLITUDE_SPREAD = 0.5  # of a ball's signal, which stands for the sizes between those radii
_NOTICED = 3.0  # a signal-to-noise ratio
_CROWDING = 40.0  # the log prior that a ball loses if all of it is on other objects or the wall


class Candidates(NamedTuple):
    """Balls, by radius and site.

    Attributes:
        strengths: The squared signal-to-noise ratio of one with full contrast, apart from what the
            mode's own objects could mimic.
        scores: The log posterior that a resistive one adds, and a conductive one, up to a constant.
    """

    strengths: Array
    scores: Array


class Births:
    """A lattice of sites, each a group of cells.

    Attributes:
        sites: The site of each cell.
        centres: (n_sites, dim).
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood, shapes = likelihood, likelihood.shapes
        mesh = shapes.mesh
        spacing = shapes.extent / _SITES ** (1 / mesh.dim)
        boxes = np.floor((mesh.centroids - mesh.centroids.min(axis=0)) / spacing)
        self.sites = np.unique(boxes, axis=0, return_inverse=True)[1].ravel()
        self._members = sparse.csc_array((np.ones(mesh.n_cells), (range(mesh.n_cells), self.sites)))
        self._volumes = mesh.volumes @ self._members
        self.centres = (
            self._members.T @ (mesh.volumes * mesh.centroids.T).T / self._volumes[:, None]
        )
        depths = shapes.extent * RADII[:, None] - cdist(self.centres, self.centres)[:, None]
        # (site, radius · centre): how far each ball fills each site.
        shares = np.clip(0.5 + depths / spacing, 0, 1).reshape(len(self.centres), -1)
        self._balls = sparse.csc_array(shares)

    def candidates(self, mode: Mode, variance: float) -> Candidates:
        """Score each ball by a matched filter, in the model linearised at the mode."""
        likelihood = self._likelihood
        state = likelihood.at(mode.state.objects, mode.state.drift)
        by_site = product(likelihood.root, state.signals(self._members)) / np.sqrt(variance)
        signals = product(by_site, self._balls)
        lower = np.linalg.cholesky(mode.quadratic(variance)[2])
        mimicked = solve_triangular(lower, mode.jacobian.T @ by_site, lower=True) @ self._balls
        strengths = np.maximum((signals**2).sum(axis=0) - (mimicked**2).sum(axis=0) / variance, 0)

        balls = np.array([likelihood.shapes.ball(self.centres[0], 1, sign) for sign in (-1, 1)])
        full = likelihood.shapes.polarisations(balls)[:, None]
        power, match = full**2 * strengths, -full * (mode.residual @ signals) / np.sqrt(variance)
        # The log Bayes factor of a signal with a Gaussian amplitude of mean 1.
        gains = match - power / 2 + (match - power) ** 2 / (2 * (power + _AMPLITUDE_SPREAD**-2))
        gains -= np.log1p(power * _AMPLITUDE_SPREAD**2) / 2
        taken = np.minimum(state.shares.sum(axis=0) + likelihood.wall, 1)
        taken = np.where(likelihood.shapes.room, taken, 1)
        crowding = (likelihood.shapes.mesh.volumes * taken) @ self._members @ self._balls
        gains -= _CROWDING * crowding / (self._volumes @ self._balls)
        by_radius = (np.log(RADII / TYPICAL_RADIUS) / RADIUS_SPREAD) ** 2 / 2
        shape = len(RADII), len(self.centres)
        return Candidates(strengths.reshape(shape), gains.reshape(2, *shape) - by_radius[:, None])

    def smallest_visible(self, mode: Mode, variance: float) -> Array:
        """Return for each cell the radius from which a ball of full contrast would be noticed."""
        shapes = self._likelihood.shapes
        ratios = np.sqrt(np.maximum(self.candidates(mode, variance).strengths[0], 1e-300))
        radii = RADII[0] * shapes.extent * (_NOTICED / ratios) ** (1 / shapes.mesh.dim)
        return np.minimum(radii, shapes.extent)[self.sites]

    def random(self, candidates: Candidates, rng: np.random.Generator) -> Array:
        """Return the parameters of a random ball; those with better scores are more likely."""
        scores, shapes = candidates.scores, self._likelihood.shapes
        temperature = max(1.0, scores.max() / 5)  # the linear model overstates large differences
        chosen = np.argmax(scores / temperature + rng.gumbel(size=scores.shape))
        kind, radius, site = np.unravel_index(chosen, scores.shape)
        return shapes.ball(self.centres[site], RADII[radius] * shapes.extent, 2.0 * kind - 1)
