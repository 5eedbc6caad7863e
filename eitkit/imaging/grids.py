"""The pixels or voxels on which images are given."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from eit_meshes import Mesh
from eit_meshes.checks import MAX_GRID, require_count
from eit_meshes.grids import Plane
from eitkit.common.arrays import Array, Matrix

Size = int | tuple[int, ...] | None


class Grid(NamedTuple):
    """The arguments of `Mesh.grid`, as one value that can be the key of a cache."""

    size: Any
    z: float | None = None
    square: bool = False
    plane: Any = None

    @classmethod
    def of(
        cls, size: Any, z: float | None = None, square: bool = False, plane: Plane | None = None
    ) -> "Grid | None":
        """Return the grid; without a size None, which stands for the mesh's own values."""
        given = {"z": z is not None, "square": square, "plane": plane is not None}
        if size is None and any(given.values()):
            name = max(given, key=given.__getitem__)
            raise ValueError(f"{name} is for the pixels of a grid. Give its size too.")
        parts = None if plane is None else tuple(tuple(np.ravel(part).tolist()) for part in plane)
        return (
            None if size is None else cls(tuple(size) if np.ndim(size) else size, z, square, parts)
        )

    def sampler(self, mesh: Mesh, basis: str) -> "Sampler":
        """Return the map from cell or node values to this grid."""
        positions = mesh.grid(self.size, self.z, square=self.square, plane=self.plane)
        return Sampler(*mesh.sampler(positions, basis), positions.shape[:-1])


def checked_size(size: int | Sequence[int]) -> int | tuple[int, ...]:
    """Return N or (nz, ny, nx), and refuse any other size of a grid."""
    sizes = tuple(np.ravel(np.array(size, object)))
    if len(sizes) not in (1, 3):
        raise ValueError(f"The grid must be one number N, or NZ NY NX, not {size}.")
    for count in sizes:
        require_count("The grid size", count, 1, MAX_GRID)
    return sizes[0] if len(sizes) == 1 else sizes


class Sampler(NamedTuple):
    """A map from rows of cell or node values to rows of pixels, with NaN outside the body."""

    matrix: Matrix
    inside: Array
    shape: tuple[int, ...]

    def __call__(self, values: Array) -> Array:
        return np.where(self.inside, (self.matrix @ values.T).T, np.nan)

    def images(self, values: Array) -> Array:
        """Return the pixels in the grid's shape."""
        return self(values).reshape(*values.shape[:-1], *self.shape)
