"""GREIT's desired images, tuned until small targets look alike all over the body.

Adler et al., "GREIT: a unified approach to 2D linear EIT reconstruction of lung images". The
matrix that best maps the readings Y of training targets to their desired images D is
D Yᵀ (Y Yᵀ + α I)⁻¹: Tikhonov's image of the targets' strengths, and then D. The targets are
weighted as in NOSER, or those at the electrodes would rule. That image is blurred most in the
middle, so the desired images widen toward the electrodes, until the two blurs add up to the same.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from eit_meshes import Graph
from eitkit.common.arrays import Array
from eitkit.inverse import Pixels

_TARGETS = {2: 600, 3: 1500}  # by dimension; they lie closer than the narrowest desired image
# The standard deviation of a desired image, as shares of the body's extent. A narrower one rings
# more, and a wider one loses resolution.
_NARROWEST, _WIDEST = 0.075, 0.2
_STIFFNESS = (
    0.01  # holds the gains where a target is hardly seen, or they would only raise the noise
)
_MARGIN = 0.11  # of the extent; nearer to the surface, no matrix gives targets one amplitude
_AT_THE_BELT = 0.6
_ROUNDS = 4
_ROWS_AT_ONCE = 4000


@dataclass(frozen=True, eq=False)
class DesiredImages:
    """A Gaussian spot for each training target.

    Attributes:
        graph: Where the images' values sit.
        targets: They fill the body.
        widths, gains: Each spot's standard deviation, and its integral over its target's.
    """

    graph: Graph
    targets: Pixels
    widths: Array
    gains: Array

    @classmethod
    def narrowest(cls, graph: Graph) -> "DesiredImages":
        """Return spots that are all alike."""
        count = min(len(graph), _TARGETS[graph.dim])
        ones = np.ones(count)
        return cls(graph, Pixels(graph, count), _NARROWEST * graph.extent * ones, ones)

    def __call__(self, images: Array) -> Array:
        """Return the columns with each target's content spread over its spot."""
        contents, places = self._contents(images), self.graph.positions
        parts = np.array_split(places, 1 + len(places) // _ROWS_AT_ONCE)
        return np.vstack([self._spots(part) @ contents for part in parts])

    def tuned(self, images: Array, coefficients: Array, near: Array) -> "DesiredImages":
        """Return spots with which all targets get the central one's resolution, and amplitude 1.

        Args:
            images, coefficients: Their product is Tikhonov's image of a unit change of each value.
            near: How near each value is to the electrodes' heights, from 0 to 1. A target that is
                far from them is meant to fade.
        """
        coarse, found = self.targets.graph, self
        blurred = (
            self._contents(images) @ (coefficients @ self.targets.matrix)
        ).real / coarse.masses
        # A target's amplitude is linear in the gains. They are the least change that makes it 1.
        rim = self.graph.positions[np.asarray(self.graph.exposures) > 0]
        deep = KDTree(rim).query(coarse.positions)[0] > _MARGIN * coarse.extent
        deep &= self._contents(near[:, None]).ravel() > _AT_THE_BELT * coarse.masses
        weighted = blurred * coarse.masses * deep
        normal = weighted @ blurred.T + _STIFFNESS * np.diag(coarse.masses)
        gains = 1 + np.linalg.solve(normal, weighted @ (1 - blurred.sum(axis=0)))
        found = replace(self, gains=gains)

        middle = np.average(coarse.positions, axis=0, weights=coarse.masses)
        centre = np.linalg.norm(coarse.positions - middle, axis=1).argmin()
        limits = _NARROWEST * coarse.extent, _WIDEST * coarse.extent
        near = replace(self, widths=np.full(len(gains), limits[0]))._bells(coarse.positions)
        for _ in range(_ROUNDS):
            sizes = coarse.masses @ _above_a_quarter(found._spots(coarse.positions) @ blurred)
            logs = near @ np.log(sizes) / near.sum(axis=1) / coarse.dim
            found = replace(
                found, widths=np.clip(found.widths * np.exp(logs[centre] - logs), *limits)
            )
        return found

    def _contents(self, images: Array) -> Array:
        """Return the columns' integrals over each target."""
        return self.targets.matrix.T @ (self.graph.masses[:, None] * images)

    def _spots(self, places: Array) -> Array:
        """Return (n_places, n_targets) the desired image of each target of unit strength."""
        coarse = self.targets.graph
        return self._bells(places) * (self.gains / (coarse.masses @ self._bells(coarse.positions)))

    def _bells(self, places: Array) -> Array:
        squares = cdist(places, self.targets.graph.positions, "sqeuclidean")
        return np.exp(-squares / (2 * self.widths**2))


def _above_a_quarter(images: Array) -> Array:
    """Return how far each value is in its column's quarter-amplitude set, with a soft edge."""
    return np.clip(5 * images / np.maximum(images.max(axis=0), 1e-300) - 0.75, 1e-9, 1)
