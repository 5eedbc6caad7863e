"""One object of a segmentation, as a best fit or as draws."""

from typing import NamedTuple

import numpy as np

from eit_meshes import Mesh
from eitkit.common.arrays import Array


class Inclusion(NamedTuple):
    """One object: label 1 (resistive) or 2 (conductive), centre, area or volume, and S/m."""

    label: int
    position: tuple[float, ...]
    size: float
    conductivity: float


class UncertainInclusion(NamedTuple):
    """One object of a `Posterior`, with its position and size in each draw.

    Attributes:
        label: 1 for resistive, 2 for conductive.
        probability: The share of the draws that have it.
        positions, sizes, conductivities: (k, dim) centres in metres, (k,) areas or volumes, and
            (k,) S/m, from those k draws. The first two are widened by the errors that
            all draws share.
    """

    label: int
    probability: float
    positions: Array
    sizes: Array
    conductivities: Array

    def position_interval(self, level: float = 0.9) -> Array:
        """Return (dim, 2) bounds, each pair of which holds its coordinate with this probability."""
        return _interval(self.positions, level).T

    def size_interval(self, level: float = 0.9) -> Array:
        """Return the (2,) bounds that hold the area or volume with this probability."""
        return _interval(self.sizes, level)

    @property
    def typical(self) -> Inclusion:
        """The object with the medians of the draws."""
        position = tuple(np.median(self.positions, axis=0).tolist())
        medians = (float(np.median(draws)) for draws in (self.sizes, self.conductivities))
        return Inclusion(self.label, position, *medians)


def inclusion_of(mesh: Mesh, label: int, shares: Array, conductivity: float) -> Inclusion:
    """Return the object that fills each cell to these shares, with its centre and size."""
    amounts = shares * mesh.volumes
    position = tuple((amounts @ mesh.centroids / amounts.sum()).tolist())
    return Inclusion(label, position, float(amounts.sum()), conductivity)


def _interval(values: Array, level: float) -> Array:
    if not 0 < level < 1:
        raise ValueError(
            f"level must be a probability between 0 and 1, such as 0.9, not {level!r}."
        )
    return np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
