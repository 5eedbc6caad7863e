"""Shapes for phantoms. In a 3D body, a 2D shape extends along z."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eitkit.common.arrays import Array

Position = Sequence[float] | Array


class Shape(ABC):
    """A region of space. For a shape of your own, subclass it and write `distance`."""

    @abstractmethod
    def distance(self, positions: Array) -> Array:
        """Return the signed distances of (n, dim) positions from the edge; negative inside.

        They may be too small in size, but never too large.
        """


@dataclass(frozen=True, eq=False)
class Disk(Shape):
    """A disk of `radius` about an (x, y) centre, in metres."""

    center: Position
    radius: float

    def distance(self, positions: Array) -> Array:
        if positions.shape[1] < len(self.center):
            raise ValueError(f"{self} is 3D, and the body is 2D. Give a centre (x, y).")
        return np.linalg.norm(positions[:, : len(self.center)] - self.center, axis=1) - self.radius


class Ball(Disk):
    """A ball of `radius` about an (x, y, z) centre, in metres."""


@dataclass(frozen=True, eq=False)
class Ellipse(Shape):
    """An ellipse whose first axis is turned by `angle` degrees anticlockwise from +x."""

    center: Position
    semi_axes: Position
    angle: float = 0.0

    def distance(self, positions: Array) -> Array:
        c, s = np.cos(np.radians(self.angle)), np.sin(np.radians(self.angle))
        local = (positions[:, :2] - self.center) @ [[c, -s], [s, c]]
        return (np.linalg.norm(local / self.semi_axes, axis=1) - 1) * min(self.semi_axes)


@dataclass(frozen=True, eq=False)
class Polygon(Shape):
    """A simple polygon with (n, 2) vertices."""

    vertices: Sequence[Position] | Array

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


@dataclass(frozen=True, eq=False)
class Crescent(Shape):
    """A crescent: the part of a disk that is outside the same disk moved by `shift`."""

    center: Position
    radius: float
    shift: Position

    def distance(self, positions: Array) -> Array:
        whole = Disk(self.center, self.radius).distance(positions)
        bite = Disk(np.add(self.center, self.shift), self.radius).distance(positions)
        return np.maximum(whole, -bite)


@dataclass(frozen=True, eq=False)
class Cylinder(Shape):
    """A 3D shape with any 2D shape as its `section`, between two heights in metres."""

    section: Shape
    bottom: float
    top: float

    def distance(self, positions: Array) -> Array:
        if positions.shape[1] < 3:
            raise ValueError("A Cylinder needs a 3D body. In 2D, use its section.")
        beyond = np.maximum(self.bottom - positions[:, 2], positions[:, 2] - self.top)
        return np.maximum(self.section.distance(positions), beyond)
