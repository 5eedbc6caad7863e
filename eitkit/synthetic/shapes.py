"""Shapes for phantoms. In a 3D body, a 2D shape extends along z."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from eitkit.common.arrays import Array
from eitkit.synthetic import surfaces
from eitkit.synthetic.surfaces import Surface

Position = Sequence[float] | Array


class Shape(ABC):
    """A region of space. For a shape of your own, subclass it and write `distance`."""

    @abstractmethod
    def distance(self, positions: Array) -> Array:
        """Return the signed distances of (n, dim) positions from the edge; negative inside.

        They may be too small in size, but never too large.
        """

    def moved(self, offset: Position) -> "Shape":
        """Return the shape, moved by (x, y) or (x, y, z) metres."""
        return Moved(self, offset)

    def _surface(self, dim: int) -> Surface:
        """Return how a mesh of this dimension follows the shape."""
        return Surface(curved=[self.distance], is_resolved=False)


def checked(shape: object, name: str, *sizes: tuple[int, ...], positive: bool = False) -> Array:
    """Return a shape's attribute, and refuse it unless it has one of these sizes; −1 is any."""
    given = getattr(shape, name)
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    fits = values.shape in sizes or (-1, *values.shape[1:]) in sizes
    if not (fits and np.isfinite(values).all() and (not positive or np.all(values > 0))):
        kind = "positive number" if positive else "number"
        counts = " or ".join(str(size[-1]) for size in sizes if size)
        wanted = f"{'rows of ' * (len(sizes[0]) == 2)}{counts} {kind}s" if counts else f"a {kind}"
        raise ValueError(f"The {name} of {type(shape).__name__} must be {wanted}, not {given!r}.")
    return values


@dataclass(frozen=True, eq=False)
class Moved(Shape):
    """A shape in another place; `Shape.moved` makes it."""

    shape: Shape
    offset: Position

    def __post_init__(self) -> None:
        checked(self, "offset", (2,), (3,))

    def distance(self, positions: Array) -> Array:
        return self.shape.distance(self._local(positions))

    def _surface(self, dim: int) -> Surface:
        return self.shape._surface(dim).through(self._local)

    def _local(self, positions: Array) -> Array:
        if (lacking := positions.shape[1] - len(self.offset)) < 0:
            raise ValueError(f"The offset {self.offset} is 3D, and the body is 2D. Give (x, y).")
        return positions - np.pad(self.offset, (0, lacking))


@dataclass(frozen=True, eq=False)
class Disk(Shape):
    """A disk of `radius` about an (x, y) centre, in metres."""

    center: Position
    radius: float

    def __post_init__(self) -> None:
        checked(self, "center", (2,), (3,))
        checked(self, "radius", (), positive=True)

    def distance(self, positions: Array) -> Array:
        if positions.shape[1] < len(self.center):
            raise ValueError(f"{self} is 3D, and the body is 2D. Give a centre (x, y).")
        return np.linalg.norm(positions[:, : len(self.center)] - self.center, axis=1) - self.radius

    def _surface(self, dim: int) -> Surface:
        sizes = partial(surfaces.near_circle, self.distance, self.radius)
        return Surface((), (), [self.distance], sizes, self.radius, 2 * self.radius)


class Ball(Disk):
    """A ball of `radius` about an (x, y, z) centre, in metres."""


@dataclass(frozen=True, eq=False)
class Ellipse(Shape):
    """An ellipse whose first axis is turned by `angle` degrees anticlockwise from +x."""

    center: Position
    semi_axes: Position
    angle: float = 0.0

    def __post_init__(self) -> None:
        if (3,) in (np.shape(self.center), np.shape(self.semi_axes)):
            raise ValueError(
                "An Ellipse has two axes and a centre (x, y). In 3D, use an Ellipsoid."
            )
        checked(self, "center", (2,))
        checked(self, "semi_axes", (2,), positive=True)
        checked(self, "angle", ())

    def distance(self, positions: Array) -> Array:
        radii = np.linalg.norm(self._local(positions) / self.semi_axes, axis=1)
        return (radii - 1) * min(self.semi_axes)

    def _surface(self, dim: int) -> Surface:
        return surfaces.of_ellipsoid(np.array(self.semi_axes, float), dim).through(self._local)

    def _local(self, positions: Array) -> Array:
        c, s = np.cos(np.radians(self.angle)), np.sin(np.radians(self.angle))
        return (positions[:, :2] - self.center) @ [[c, -s], [s, c]]


@dataclass(frozen=True, eq=False)
class Polygon(Shape):
    """A simple polygon with (n, 2) vertices."""

    vertices: Sequence[Position] | Array

    def __post_init__(self) -> None:
        if len(checked(self, "vertices", (-1, 2))) < 3:
            raise ValueError("A Polygon needs three or more vertices. For a line, use a Crack.")

    def distance(self, positions: Array) -> Array:
        corners = np.asarray(self.vertices, dtype=float)
        x, y = positions[:, 0], positions[:, 1]
        nearest, inside = np.full(len(x), np.inf), np.zeros(len(x), bool)
        for (ax, ay), (bx, by) in zip(corners, np.roll(corners, -1, axis=0), strict=True):
            dx, dy, sx, sy = x - ax, y - ay, bx - ax, by - ay
            along = np.clip((dx * sx + dy * sy) / (sx**2 + sy**2 or 1), 0, 1)
            nearest = np.minimum(nearest, (dx - along * sx) ** 2 + (dy - along * sy) ** 2)
            inside ^= ((ay > y) != (by > y)) & ((dx * sy < dy * sx) == (sy > 0))
        return np.where(inside, -1, 1) * np.sqrt(nearest)

    def _surface(self, dim: int) -> Surface:
        return surfaces.of_polygon(np.asarray(self.vertices, float), self.distance, dim)


@dataclass(frozen=True, eq=False)
class Crescent(Shape):
    """A crescent: the part of a disk that is outside the same disk moved by `shift`."""

    center: Position
    radius: float
    shift: Position

    def __post_init__(self) -> None:
        checked(self, "shift", checked(self, "center", (2,), (3,)).shape)
        checked(self, "radius", (), positive=True)

    def distance(self, positions: Array) -> Array:
        return np.maximum(self._whole(positions), self._bite(positions))

    def _surface(self, dim: int) -> Surface:
        thickness = min(float(np.linalg.norm(self.shift)), self.radius)
        at_horns = surfaces.corner_size(self.radius * (dim - 1), thickness / 10, dim)

        def sizes(positions: Array) -> Array:
            # The horns are where the circle meets the plane halfway between the two centres.
            offsets = positions[:, : len(self.center)] - self.center - np.divide(self.shift, 2)
            across = offsets @ self.shift / np.linalg.norm(self.shift)
            horns = at_horns + surfaces.GRADING * np.hypot(self._whole(positions), across)
            return np.minimum(horns, surfaces.near_circle(self.distance, self.radius, positions))

        return Surface((), (), [self._whole, self._bite], sizes, thickness, 2 * self.radius)

    def _whole(self, positions: Array) -> Array:
        return Disk(self.center, self.radius).distance(positions)

    def _bite(self, positions: Array) -> Array:
        return -Disk(np.add(self.center, self.shift), self.radius).distance(positions)


@dataclass(frozen=True, eq=False)
class Cylinder(Shape):
    """A 3D shape with any 2D shape as its `section`, between two heights in metres."""

    section: Shape
    bottom: float
    top: float

    def __post_init__(self) -> None:
        if not isinstance(self.section, Shape) or not self.bottom < self.top:
            raise ValueError(
                "A Cylinder takes a 2D shape, a bottom and a higher top, as in "
                "Cylinder(Disk((0, 0), 0.1), 0.2, 0.5). For another direction, use a Rod."
            )

    def distance(self, positions: Array) -> Array:
        if positions.shape[1] < 3:
            raise ValueError("A Cylinder needs a 3D body. In 2D, use its section.")
        beyond = np.maximum(self.bottom - positions[:, 2], positions[:, 2] - self.top)
        return np.maximum(self.section.distance(positions), beyond)

    def _surface(self, dim: int) -> Surface:
        section = self.section._surface(dim)
        return surfaces.extruded(section, self.section.distance, self.bottom, self.top)
