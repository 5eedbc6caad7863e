"""The centres of pixels and voxels over a body's points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eit_meshes.checks import MAX_GRID, require_count
from eit_meshes.simplices import Array

Plane = tuple[ArrayLike, ArrayLike]
"""A point and a normal."""


def grid_shape(size: Any, dim: int) -> tuple[int, ...]:
    """Return the shape of a grid whose size is n, (ny, nx) or (nz, ny, nx)."""
    shape = tuple(size) if np.ndim(size) else (size, size)
    for count in shape:
        require_count("The grid size", count, 1, MAX_GRID)
    if not 2 <= len(shape) <= dim or np.prod(shape) > MAX_GRID**2:
        raise ValueError(
            f"grid must be n, (ny, nx), or for a 3D body (nz, ny, nx), with at most "
            f"{MAX_GRID**2:,} pixels; not {size!r}."
        )
    return shape


def centres(points: Array, shape: Sequence[int], square: bool = False) -> Array:
    """Return the (*shape, len(shape)) centres of pixels over the points' bounding box.

    Row 0 has the greatest y, and slice 0 the least z.

    Args:
        square: Widen the box about its middle until the pixels are square.
    """
    counts, low, high = np.array(shape[::-1]), points.min(axis=0), points.max(axis=0)
    if square:
        margins = (((high - low) / counts).max() * counts - (high - low)) / 2
        low, high = low - margins, high + margins
    steps = [(np.arange(n) + 0.5) / n * (high - low)[k] for k, n in enumerate(counts)]
    axes = [high[k] - own if k == 1 else low[k] + own for k, own in enumerate(steps)]
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1)


def plane_frame(points: Array, plane: Plane) -> tuple[Array, Array, Array]:
    """Return a plane's point, its unit normal, and the (2, 3) right and up of its picture.

    Up is toward z, or toward y if the plane is horizontal.
    """
    parts = [np.asarray(part, dtype=float) for part in plane]
    if [part.shape for part in parts] != [(3,), (3,)] or not parts[1].any():
        raise ValueError("A plane is a point (x, y, z) and a normal (x, y, z) that is not zero.")
    point, normal = parts[0], parts[1] / np.linalg.norm(parts[1])
    up = np.eye(3)[1 if abs(normal[2]) > 0.999 else 2]
    up = (up - normal * (up @ normal)) / np.sqrt(1 - (up @ normal) ** 2)
    right = np.cross(up, normal)
    level, heights = point @ normal, points @ normal
    if not heights.min() <= level <= heights.max():
        raise ValueError(f"The plane through {point.tolist()} misses the body. Move it inside.")
    return point, normal, np.array([right * np.sign(right[np.abs(right).argmax()]), up])
