"""Phantoms: conductivity as a function of position, independent of any mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eit_meshes import Mesh, refine
from eitkit.common.arrays import Array
from eitkit.synthetic.shapes import Position, Shape
from eitkit.synthetic.surfaces import Field

_POINTS_AT_ONCE = 500_000


@dataclass(frozen=True, eq=False)
class Phantom:
    """A conductivity in S/m that is made of objects on a background.

    Where objects overlap, the later one counts.

    Attributes:
        background: A conductivity, or a function of (n, dim) positions. Or one conductivity for
            each region of the mesh that it is put on, by name.
        objects: Pairs of a shape and its conductivity.

    Example:
        >>> from eitkit.synthetic import Disk, Phantom
        >>> phantom = Phantom(1.0, [(Disk((0.5, 0.0), 0.2), 0.1)])
        >>> phantom([(0.5, 0.0), (0.0, 0.0)])
        array([0.1, 1. ])
    """

    background: float | Field | Mapping[str, Any]
    objects: Sequence[tuple[Shape, float]] = ()

    def __call__(self, positions: ArrayLike) -> Array:
        """Return the conductivity at (..., dim) positions."""
        if isinstance(self.background, Mapping):
            raise ValueError(
                "A phantom of regions needs their mesh. Use phantom.on(mesh), and mesh.sample for "
                "values at positions."
            )
        given = np.asarray(positions, dtype=float)
        flat = given.reshape(-1, given.shape[-1])
        background = self.background(flat) if callable(self.background) else self.background
        values = background * np.ones(len(flat))
        for shape, value in self.objects:
            values = np.where(shape.distance(flat) < 0, value, values)
        return values.reshape(given.shape[:-1])

    def on(self, mesh: Mesh, basis: str = "cell") -> Array:
        """Return the conductivity's mean over each cell, or its value at each node."""
        if isinstance(self.background, Mapping):
            # The objects' mean, and the share of each cell that they leave to its region.
            holes = Phantom(1.0, [(shape, 0.0) for shape, _ in self.objects]).on(mesh, basis)
            objects = Phantom(0.0, self.objects).on(mesh, basis)
            return objects + holes * mesh.by_region(self.background, basis)
        if basis != "cell":
            return self(mesh.positions(basis))
        corners = mesh.points[mesh.cells]
        values = self._means(corners, 1) if callable(self.background) else self(mesh.centroids)
        reach = np.linalg.norm(corners - mesh.centroids[:, None], axis=2).max(axis=1)
        cut = np.zeros(mesh.n_cells, bool)
        for shape, _ in self.objects:
            cut |= np.abs(shape.distance(mesh.centroids)) < reach
        if cut.any():
            values[cut] = self._means(corners[cut], 3 if mesh.dim == 2 else 2)
        return values

    def _means(self, corners: Array, halvings: int) -> Array:
        weights = inner_points(corners.shape[2], halvings)
        chunks = np.array_split(corners, 1 + len(corners) * len(weights) // _POINTS_AT_ONCE)
        return np.concatenate([self(weights @ chunk).mean(axis=1) for chunk in chunks])


def placed(phantom: Phantom, mesh: Mesh) -> Phantom:
    """Return the phantom as a function of position, with any regions as they lie on this mesh."""
    if not isinstance(phantom.background, Mapping):
        return phantom
    values = mesh.by_region(phantom.background)
    return Phantom(lambda places: mesh.interpolation(places, "cell") @ values, phantom.objects)


@dataclass(frozen=True, eq=False)
class Cone:
    """A field that runs linearly from `tip` at the centre to `base` at `radius` and beyond."""

    center: Position
    radius: float
    tip: float
    base: float

    def __call__(self, positions: Array) -> Array:
        """Return the field's values at (..., dim) positions."""
        distance = np.linalg.norm(positions[:, : len(self.center)] - self.center, axis=1)
        return np.interp(distance, [0, self.radius], [self.tip, self.base])


@dataclass(frozen=True)
class RandomField:
    """A Gaussian field with covariance deviation² exp(−r² / 2 length²), as a sum of 256 waves.

    Attributes:
        dim: With 2 it is constant along z.
        lognormal: Make it the exponential of such a field, with this mean and this deviation. It is
            then positive however large the deviation is.
    """

    mean: float
    deviation: float
    length: float
    dim: int = 2
    seed: int | Sequence[int] = 0
    lognormal: bool = False

    def __post_init__(self) -> None:
        if not (self.deviation >= 0 and self.length > 0):
            raise ValueError("A RandomField needs a deviation of 0 or more, and a positive length.")
        if self.lognormal and not self.mean > 0:
            raise ValueError(f"A lognormal field needs a positive mean, not {self.mean!r}.")

    def __call__(self, positions: Array) -> Array:
        """Return the field's values at (..., dim) positions."""
        if positions.shape[1] < self.dim:
            raise ValueError("The RandomField is 3D, and the body is 2D. Give dim=2.")
        rng = np.random.default_rng(self.seed)
        total = np.zeros(len(positions))
        for _ in range(256):
            wave, phase = rng.normal(size=self.dim) / self.length, rng.uniform(0, 2 * np.pi)
            total += np.cos(positions[:, : self.dim] @ wave + phase)
        if not self.lognormal:
            return self.mean + self.deviation * total / np.sqrt(128)
        variance = np.log1p((self.deviation / self.mean) ** 2)
        return self.mean * np.exp(np.sqrt(variance / 128) * total - variance / 2)


def as_phantom(phantom: float | Field | Mapping[str, Any]) -> Phantom:
    """Return a `Phantom` from one, a number, a number per region, or a function of position."""
    if hasattr(phantom, "frames"):
        raise TypeError("This phantom changes with time. Give its frames(times), or at(time).")
    if not callable(phantom) and not isinstance(phantom, Mapping) and np.ndim(phantom):
        raise TypeError(
            "A phantom is a function of position, not values on a mesh. Build a Phantom from "
            "shapes, or call model.predict(values) if the inverse crime is intended."
        )
    return phantom if isinstance(phantom, Phantom) else Phantom(phantom)


@cache
def inner_points(dim: int, halvings: int) -> Array:
    """Return barycentric coordinates of the centres of equally large parts of a cell."""
    mesh = Mesh(np.eye(dim + 1, dim, -1), [range(dim + 1)])
    for _ in range(halvings):
        mesh = refine(mesh)
    return np.column_stack([1 - mesh.centroids.sum(axis=1), mesh.centroids])
