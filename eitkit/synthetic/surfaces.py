"""What a mesh must know of a shape's surface in order to follow it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from eitkit.common.arrays import Array

Field = Callable[[Array], Array]
"""From (n, dim) positions to (n,) values."""

GRADING = 0.8
"""Cells may grow by this share of their distance from a place that needs small ones."""

# The following are sizes of cells. Each keeps the signal of a metal or an insulator within about
# 1 % of a converged one, with quadratic potentials; `benchmarks/synthetic.py` measures that.
_CURVED = 0.5  # of the radius of curvature
_BLUNT = {2: 0.1, 3: 0.2}  # of the sides at a corner, by the dimension of the body
_SHARP = {2: 0.02, 3: 0.035}  # of a crack's length, at its tip
_FLAT = 0.7  # an ellipsoid is flat if its least axis is under this share of the next
_NEWTON_STEPS = 12


class Face(NamedTuple):
    """A flat piece to cut along.

    Attributes:
        level: The signed distance from its plane.
        gap: The distance from the piece itself, or less.
    """

    level: Field
    gap: Field


@dataclass(frozen=True, eq=False)
class Surface:
    """A shape as the place where some functions are all negative.

    Attributes:
        faces: The mesh is first cut along these.
        flat: Functions whose zeros lie on the faces.
        curved: Signed distances, which are smooth in each cell once the faces are cut.
        sizes: The longest edge that a cell may have at each position.
        thickness, length: About the least and the greatest width.
        is_resolved: Whether the sizes are known to resolve the shape.
    """

    faces: Sequence[Face] = ()
    flat: Sequence[Field] = ()
    curved: Sequence[Field] = ()
    sizes: Field = lambda positions: np.full(len(positions), np.inf)
    thickness: float = np.inf
    length: float = np.inf
    is_resolved: bool = True

    def through(self, local: Field) -> "Surface":
        """Return the surface for positions that a rigid motion takes to this one's."""

        def composed(function: Field) -> Field:
            return lambda positions: function(local(positions))

        return replace(
            self,
            faces=[Face(*map(composed, face)) for face in self.faces],
            flat=list(map(composed, self.flat)),
            curved=list(map(composed, self.curved)),
            sizes=composed(self.sizes),
        )


def corner_size(length: Array | float, thickness: float, dim: int) -> Array:
    """Return the size of the cells at a corner, where the field is singular."""
    return np.clip(thickness, _SHARP[dim] * length, _BLUNT[dim] * length)


def near_corners(corners: Array, sizes: Array, positions: Array) -> Array:
    """Return the sizes of cells that grow away from some (k, 2) corners."""
    x, y = positions[:, :2].T
    distances = np.sqrt((x - corners[:, :1]) ** 2 + (y - corners[:, 1:]) ** 2)
    return (np.reshape(sizes, (-1, 1)) + GRADING * distances).min(axis=0)


def near_circle(distance: Field, radius: float, positions: Array) -> Array:
    """Return the sizes of cells that grow away from a circle or a sphere."""
    return _CURVED * radius + GRADING * np.abs(distance(positions))


def of_polygon(corners: Array, distance: Field, dim: int) -> Surface:
    """Return the surface of a polygon with (n, 2) corners."""
    corners = corners[(corners != np.roll(corners, -1, axis=0)).any(axis=1)]
    sides = (np.roll(corners, -1, axis=0) - corners) @ [1, 1j]
    lengths, starts = np.abs(sides), corners @ [1, 1j]
    thickness = abs(((starts - starts[0]).conj() @ sides).imag) / lengths.sum()
    # Slight corners together act as a curve, whose radius is a side over the angle between two.
    turns = np.abs(np.angle(sides / np.roll(sides, 1))) / (np.pi / 2)
    longer = np.maximum(lengths, np.roll(lengths, 1)) / np.clip(turns, 1e-9, 1)
    sizes = partial(near_corners, corners, corner_size(longer, thickness, dim))
    faces = [_side(start, side) for start, side in zip(starts, sides, strict=True)]
    length = np.ptp(corners, axis=0).max()
    return Surface(faces, [distance], (), sizes, thickness, length)


def _side(start: complex, side: complex) -> Face:
    def local(positions: Array) -> Array:
        return (positions[:, 0] + 1j * positions[:, 1] - start - side / 2) * abs(side) / side

    return Face(lambda p: local(p).imag, lambda p: np.abs(local(p).real) - abs(side) / 2)


def of_ellipsoid(semi_axes: Array, dim: int) -> Surface:
    """Return the surface of an ellipse or an ellipsoid about the origin, along the axes."""
    count, least = len(semi_axes), semi_axes.min()
    at_rim = corner_size(2 * np.sort(semi_axes)[1], least, dim)
    thin, wide = semi_axes.argmin(), np.argsort(semi_axes)[1:]

    def distance(positions: Array) -> Array:
        return _to_ellipsoid(semi_axes, positions[:, :count])[0]

    def sizes(positions: Array) -> Array:
        distances, normals = _to_ellipsoid(semi_axes, positions[:, :count])
        squares = np.sum(normals**2, axis=1)
        mean_curvature = np.sum(semi_axes**-2.0) - normals**2 @ semi_axes**-2.0 / squares
        # That is the sum of the principal curvatures, and one of them may have all of it.
        radii = np.sqrt((count - 1) * squares) / np.maximum(mean_curvature, 1e-300)
        return np.clip(_CURVED * radii, at_rim, semi_axes.max()) + GRADING * np.abs(distances)

    # The distance has a kink in the middle plane of a flat one, and cells are larger than that.
    # Its rim needs nodes too, or the shape would end at the last nodes inside.
    middle = Face(lambda positions: positions[:, thin], distance)
    rim = Face(lambda positions: _to_ellipsoid(semi_axes[wide], positions[:, wide])[0], distance)
    faces = [middle, rim] if least < _FLAT * np.sort(semi_axes)[1] else []
    return Surface(faces, (), [distance], sizes, least, 2 * semi_axes.max())


def _to_ellipsoid(semi_axes: Array, positions: Array) -> tuple[Array, Array]:
    """Return the signed distances, and the normal q / a² at each nearest point q.

    That point is a² p / (a² + t), for the t at which |q / a| = 1. Newton's method on 1 / |q / a|
    rises to it from below.
    """
    least = semi_axes.min()
    places, shifts = np.maximum(np.abs(positions), 1e-9 * least), semi_axes**2 - least**2
    scaled = semi_axes * places
    root = (scaled - shifts).max(axis=1, keepdims=True)  # t + least²
    for _ in range(_NEWTON_STEPS):
        squares = (scaled / (shifts + root)) ** 2
        total = squares.sum(axis=1, keepdims=True)
        root += (np.sqrt(total) - 1) * total / np.sum(squares / (shifts + root), 1, keepdims=True)
    normals = places / (shifts + root)
    return (root[:, 0] - least**2) * np.linalg.norm(normals, axis=1), normals


def extruded(section: Surface, distance: Field, bottom: float, top: float) -> Surface:
    """Return the surface of a 2D shape with this signed distance, between two heights."""
    thickness, width, length = np.sort([section.thickness, section.length, top - bottom])
    at_rim = corner_size(width, thickness, 3)

    def beyond(positions: Array) -> Array:
        return np.maximum(bottom - positions[:, 2], positions[:, 2] - top)

    def sizes(positions: Array) -> Array:
        heights = beyond(positions)
        across = np.max([level(positions) for level in (*section.flat, *section.curved)], axis=0)
        along = section.sizes(positions) + GRADING * np.maximum(heights, 0)
        return np.minimum(along, at_rim + GRADING * np.hypot(across, heights))

    caps = [Face(partial(_above, height), distance) for height in (bottom, top)]
    faces, flat = [*caps, *section.faces], [*section.flat, beyond]
    return Surface(faces, flat, section.curved, sizes, thickness, length, section.is_resolved)


def _above(height: float, positions: Array) -> Array:
    return positions[:, 2] - height
