"""Random changes to a set of objects, each of which starts a new fit."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from eitkit.common.arrays import Array
from eitkit.segmentation.sampling.modes import Mode
from eitkit.segmentation.sampling.shapes import CONTRAST, RADIUS, Shapes

MOST_OBJECTS = 10
# How often each is tried. On simulated tanks, deaths and replacements succeed most often for their
# cost, but only births and splits can find what is missing.
_CHANCES = {"birth": 2.5, "split": 2.0, "replace": 1.5, "death": 1.0, "reshape": 1.0, "merge": 0.6}
# The halves of a split object shrink by this in their log radius. A fit can close the gap between
# them, but not open one, since nothing changes until it is open.
_SHRINKING = 0.3
_FEWEST_CELLS = 6  # of an object that is to be split or reshaped


@dataclass(frozen=True, eq=False)
class Moves:
    """The changes to one mode's objects.

    Attributes:
        centre_variances: The variance of each object's centre.
        newborn: Returns the parameters of a further object.
    """

    mode: Mode
    centre_variances: Array
    newborn: Callable[[], Array]
    rng: np.random.Generator

    def random(self) -> Array:
        """Return the objects after one random change."""
        count = len(self._objects)
        possible = {
            "birth": count < MOST_OBJECTS,
            "split": 0 < count < MOST_OBJECTS,
            "merge": bool(self._alike),
        }
        chances = np.array(
            [odds * possible.get(name, count > 0) for name, odds in _CHANCES.items()]
        )
        return getattr(self, self.rng.choice(list(_CHANCES), p=chances / chances.sum()))()

    def birth(self) -> Array:
        """Add an object."""
        return np.vstack([self._objects, self.newborn()])

    def death(self) -> Array:
        """Remove an object."""
        return self._with(self._uncertain_one())

    def replace(self) -> Array:
        """Put a ball of about its size somewhere beside an object, in its place."""
        shapes, old = self._shapes, self._objects[k := self._uncertain_one()]
        radius, centroids = np.exp(old[RADIUS]), shapes.mesh.centroids
        wanted = old[shapes.centre] + radius * self.rng.normal(size=shapes.mesh.dim)
        centre = centroids[np.linalg.norm(centroids - wanted, axis=1).argmin()]  # in the body
        return self._with(
            k, shapes.ball(centre, radius * self.rng.lognormal(0, 0.2), old[CONTRAST])
        )

    def reshape(self) -> Array:
        """Give an object a new centre, and a random outline."""
        shapes, cells = self._shapes, self._cells(k := self._unlikely_one())
        if len(cells) < _FEWEST_CELLS:
            return self._with(k)
        new = shapes.fitted(cells, self._objects[k, CONTRAST])
        new[shapes.harmonics] += self.rng.normal(0, 0.7 * shapes.deviations[shapes.harmonics])
        return self._with(k, new)

    def split(self) -> Array:
        """Cut an object in two, most likely across its length."""
        shapes, cells = self._shapes, self._cells(k := self._unlikely_one())
        if len(cells) < _FEWEST_CELLS:
            return self._with(k)
        offsets = shapes.mesh.centroids[cells] - shapes.mesh.centroids[cells].mean(axis=0)
        scatter = offsets.T @ offsets
        order = np.argsort(offsets @ scatter @ scatter @ self.rng.normal(size=shapes.mesh.dim))
        sides = np.split(cells[order], [round(self.rng.uniform(0.3, 0.7) * len(cells))])
        halves = np.array([shapes.fitted(side, self._objects[k, CONTRAST]) for side in sides])
        halves[:, RADIUS] -= _SHRINKING
        return self._with(k, *halves)

    def merge(self) -> Array:
        """Join two objects of one kind, most likely two that are close."""
        pairs = np.array(self._alike)
        first, second = self._objects[pairs.T]
        apart = np.linalg.norm((first - second)[:, self._shapes.centre], axis=1)
        apart /= np.exp(first[:, RADIUS]) + np.exp(second[:, RADIUS])
        pair = pairs[self._one_of((apart + 0.5) ** -4)]
        cells = np.union1d(self._cells(pair[0]), self._cells(pair[1]))
        if len(cells) < _FEWEST_CELLS:
            return self._with(pair)
        return self._with(pair, self._shapes.fitted(cells, self._objects[pair[0], CONTRAST]))

    @property
    def _objects(self) -> Array:
        return self.mode.state.objects

    @property
    def _shapes(self) -> Shapes:
        return self.mode.state.likelihood.shapes

    @property
    def _alike(self) -> list[tuple[int, int]]:
        signs = np.sign(self._objects[:, CONTRAST])
        return [(i, j) for i, j in combinations(range(len(signs)), 2) if signs[i] == signs[j]]

    def _with(self, removed: int | Array, *added: Array) -> Array:
        return np.vstack([np.delete(self._objects, removed, axis=0), *added])

    def _cells(self, k: int) -> Array:
        footprint = self._shapes.footprint(self._objects[k])
        return footprint.cells[footprint.shares > 0.5]

    def _uncertain_one(self) -> int:
        """Return an object, most likely one whose place is vague for its size."""
        return self._one_of(self.centre_variances / np.exp(2 * self._objects[:, RADIUS]))

    def _unlikely_one(self) -> int:
        """Return an object, most likely one that the prior finds odd."""
        offsets = self.mode.offsets[:-1].reshape(self._objects.shape)
        return self._one_of(1 + (offsets**2).sum(axis=1))

    def _one_of(self, odds: Array) -> int:
        return int(self.rng.choice(len(odds), p=odds / odds.sum()))
