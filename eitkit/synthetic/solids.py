"""Shapes that may lie in any direction: ellipsoids, boxes, rods and cracks."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from eit_meshes.lazy import lazy
from eitkit.common.arrays import Array
from eitkit.synthetic import surfaces
from eitkit.synthetic.shapes import Cylinder, Disk, Polygon, Position, Shape, checked
from eitkit.synthetic.surfaces import Surface

_SHARPEST_TURN = 150  # degrees; the outer corner of a sharper one would stand far out
_FLATNESS = 1e-3  # how far a corner may be from the plane, as a share of the crack's size


class _Placed(Shape):
    """A simpler shape in a frame of its own."""

    @abstractmethod
    def _parts(self) -> tuple[Shape, Array, Array]:
        """Return that shape, the frame's origin, and its axes as the columns of a matrix."""

    @lazy
    def _placed(self) -> tuple[Shape, Array, Array]:
        return self._parts()

    def distance(self, positions: Array) -> Array:
        return self._placed[0].distance(self._local(positions))

    def _surface(self, dim: int) -> Surface:
        return self._placed[0]._surface(dim).through(self._local)

    def _local(self, positions: Array) -> Array:
        _, origin, axes = self._placed
        if positions.shape[1] < len(origin):
            raise ValueError(f"{self} is 3D, and the body is 2D. Give a 2D shape.")
        return (positions[:, : len(origin)] - origin) @ axes


@dataclass(frozen=True, eq=False)
class _AlongTheAxes(Shape):
    semi_axes: Array

    def distance(self, positions: Array) -> Array:
        return (np.linalg.norm(positions / self.semi_axes, axis=1) - 1) * self.semi_axes.min()

    def _surface(self, dim: int) -> Surface:
        return surfaces.of_ellipsoid(self.semi_axes, dim)


@dataclass(frozen=True, eq=False)
class Ellipsoid(_Placed):
    """An ellipsoid with three semi-axes about an (x, y, z) centre, in metres.

    Attributes:
        angles: It is turned by so many degrees about x, then about y, and then about z.
    """

    center: Position
    semi_axes: Position
    angles: Position = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        checked(self, "center", (3,))
        checked(self, "semi_axes", (3,), positive=True)
        checked(self, "angles", (3,))

    def _parts(self) -> tuple[Shape, Array, Array]:
        shape = _AlongTheAxes(np.array(self.semi_axes, float))
        return shape, np.array(self.center), _axes(self.angles)


@dataclass(frozen=True, eq=False)
class Box(_Placed):
    """A box with three sides about an (x, y, z) centre, in metres.

    Attributes:
        angles: As for an `Ellipsoid`.
    """

    center: Position
    sides: Position
    angles: Position = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        checked(self, "center", (3,))
        checked(self, "sides", (3,), positive=True)
        checked(self, "angles", (3,))

    def _parts(self) -> tuple[Shape, Array, Array]:
        x, y, z = np.divide(self.sides, 2)
        shape = Cylinder(Polygon([(-x, -y), (x, -y), (x, y), (-x, y)]), -z, z)
        return shape, np.array(self.center), _axes(self.angles)


@dataclass(frozen=True, eq=False)
class Rod(_Placed):
    """A round cylinder whose axis runs between two (x, y, z) points. A short one is a coin."""

    start: Position
    end: Position
    radius: float

    def __post_init__(self) -> None:
        if np.array_equal(checked(self, "start", (3,)), checked(self, "end", (3,))):
            raise ValueError("A Rod's start and end are the same point. Give two.")
        checked(self, "radius", (), positive=True)

    def _parts(self) -> tuple[Shape, Array, Array]:
        axis = np.subtract(self.end, self.start)
        length, across = float(np.linalg.norm(axis)), np.linalg.svd(axis[None])[2][1:]
        shape = Cylinder(Disk((0, 0), self.radius), 0, length)
        return shape, np.array(self.start), np.column_stack([*across, axis / length])


@dataclass(frozen=True, eq=False)
class Crack(_Placed):
    """A thin layer, which `simulate` resolves however small its `width` in metres is.

    Attributes:
        points: The (n, 2) points of a line through its middle, from tip to tip. Or in 3D the
            (n, 3) corners of a flat polygon.

    Example:
        >>> from eitkit.synthetic import Crack, Phantom
        >>> cracked = Phantom(1.0, [(Crack([(0, 0), (0.5, 0), (0.7, 0.2)], 0.001), 1e-6)])
        >>> cracked([(0.25, 0.0), (0.25, 0.001)])
        array([1.e-06, 1.e+00])
    """

    points: Sequence[Position] | Array
    width: float

    def __post_init__(self) -> None:
        checked(self, "points", (-1, 2), (-1, 3))
        checked(self, "width", (), positive=True)
        self._placed  # noqa: B018  (refuses points that make no crack)

    def _parts(self) -> tuple[Shape, Array, Array]:
        points = np.array(self.points, float)
        if points.shape[1] == 2:
            return _band(points @ [1, 1j], self.width), np.zeros(2), np.eye(2)
        middle = points.mean(axis=0)
        _, spreads, axes = np.linalg.svd(points - middle)
        if len(points) < 3 or not spreads[2] <= _FLATNESS * spreads[0] < spreads[1] / _FLATNESS**2:
            raise ValueError(
                "A Crack in 3D needs three or more corners in one plane, and not on one line. Put "
                "a bent one together from flat ones, or use a Rod for a line."
            )
        section = Polygon((points - middle) @ axes[:2].T)
        return Cylinder(section, -self.width / 2, self.width / 2), middle, axes.T


def _band(path: Array, width: float) -> Polygon:
    """Return the polygon of this width along a path of complex numbers, with mitred joints."""
    steps = np.diff(path)
    if not len(steps) or not steps.all():
        raise ValueError("A Crack needs two or more points, each other than the one before it.")
    tangents = np.pad(steps / np.abs(steps), 1, "edge")
    if np.abs(np.angle(tangents[1:] / tangents[:-1], deg=True)).max() > _SHARPEST_TURN:
        raise ValueError(f"A Crack turns by more than {_SHARPEST_TURN}°. Give it as two cracks.")
    offsets = 1j * width / (tangents[:-1] + tangents[1:]).conj()
    outline = np.append(path - offsets, (path + offsets)[::-1])
    return Polygon(np.column_stack([outline.real, outline.imag]))


def _axes(angles: Position) -> Array:
    return Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
