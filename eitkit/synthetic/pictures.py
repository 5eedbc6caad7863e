"""Phantoms from a picture or a volume of labels."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from eit_meshes.lazy import lazy
from eitkit.common.arrays import Array
from eitkit.synthetic import surfaces
from eitkit.synthetic.phantoms import Phantom
from eitkit.synthetic.shapes import Position, Shape
from eitkit.synthetic.surfaces import Surface

MOST_PIXELS = 256**3

_MARGIN = 2  # pixels round a mask, so that its surface is closed
# Where the distance's slope is below this, it has a ridge: the middle of a part or of a gap.
_RIDGE = 0.6
_FINEST, _OF_THICKNESS = 0.7, 0.25  # the cells' size, in pixels and in distances from a ridge


@dataclass(frozen=True, eq=False)
class Mask(Shape):
    """The pixels or voxels that are true, with the corners of their stairs cut off.

    Attributes:
        flags: Indexed [x, y] or [x, y, z].
        spacing: Their size in metres, one or one for each axis.
        origin: The centre of the first.
    """

    flags: Array = field(repr=False)
    spacing: float | Position
    origin: float | Position = 0.0

    def __post_init__(self) -> None:
        flags = _checked_grid("A Mask", self.flags)
        if flags.dtype != bool or not flags.any():
            raise ValueError("A Mask needs flags of which some are true, such as labels == 2.")
        _axes(flags.ndim, self.spacing, self.origin)

    def distance(self, positions: Array) -> Array:
        values, beyond = self._sampled(self._levels[0], positions)
        return np.where(beyond > 0, np.hypot(values, beyond), values)

    def _surface(self, dim: int) -> Surface:
        levels, _, spacing = self._levels
        slopes = np.linalg.norm(np.gradient(levels, *spacing), axis=0)
        ridges = (slopes < _RIDGE) | (levels == levels.min())
        reach = ndimage.distance_transform_edt(~ridges, spacing) + np.abs(levels)
        at_surface = np.maximum(_OF_THICKNESS * reach, _FINEST * spacing.min())

        def sizes(positions: Array) -> Array:
            away = surfaces.GRADING * np.abs(self.distance(positions))
            return self._sampled(at_surface, positions)[0] + away

        length = float((spacing * levels.shape).max())
        return Surface((), (), [self.distance], sizes, float(spacing.min()), length)

    @lazy
    def _levels(self) -> tuple[Array, Array, Array]:
        """The signed distances on the grid round the true pixels, its origin and its spacing."""
        flags = np.asarray(self.flags)
        spacing, origin = _axes(flags.ndim, self.spacing, self.origin)
        [box] = ndimage.find_objects(flags.view(np.int8))
        flags = np.pad(flags[box], _MARGIN)
        inward, outward = (ndimage.distance_transform_edt(own, spacing) for own in (flags, ~flags))
        levels = outward - inward + np.where(flags, 0.5, -0.5) * spacing.min()
        return levels, origin + spacing * [part.start - _MARGIN for part in box], spacing

    def _sampled(self, values: Array, positions: Array) -> tuple[Array, Array]:
        """Return values on that grid at its points nearest to some positions, and how far off."""
        _, origin, spacing = self._levels
        if positions.shape[1] < values.ndim:
            raise ValueError("The labels are 3D, and the body is 2D. Give one slice of them.")
        indices = (positions[:, : values.ndim] - origin) / spacing
        nearest = np.clip(indices, 0, np.subtract(values.shape, 1))
        beyond = np.linalg.norm((indices - nearest) * spacing, axis=1)
        return ndimage.map_coordinates(values, nearest.T, order=1), beyond


def from_labels(
    labels: ArrayLike,
    spacing: float | Position,
    conductivities: Mapping[int, Any],
    origin: float | Position = 0.0,
) -> Phantom:
    """Return the `Phantom` with one object for each label but 0, which is the background.

    Args:
        labels: Whole numbers, indexed [x, y] or [x, y, z].
        spacing, origin: As for a `Mask`.
        conductivities: For each label in S/m. That of 0 also holds beyond the volume, and may be
            whatever a `Phantom`'s background may.

    Example:
        >>> import eitkit as ek
        >>> labels = [[0, 0, 0], [0, 1, 2]]
        >>> phantom = ek.synthetic.from_labels(labels, 0.1, {0: 1.0, 1: 0.2, 2: 5.0})
        >>> phantom([(0.1, 0.1), (0.1, 0.2), (0.9, 0.9)])
        array([0.2, 5. , 1. ])
    """
    given = _checked_grid("labels", labels)
    present = np.unique(given).tolist()
    if lacking := [label for label in [0, *present] if label not in conductivities]:
        raise ValueError(f"Give a conductivity for the label {lacking[0]!r} too.")
    masks = {label: Mask(given == label, spacing, origin) for label in present if label}
    return Phantom(conductivities[0], [(masks[label], conductivities[label]) for label in masks])


def from_picture(
    picture: str | os.PathLike[str] | ArrayLike,
    box: Sequence[Position],
    conductivities: Mapping[Any, float] | tuple[float, float],
) -> Phantom:
    """Return the `Phantom` that a picture shows. In a 3D body it extends along z.

    Args:
        picture: A file such as a PNG, or an array with row 0 at the top: of greys, or of red, green
            and blue, from 0 to 255 if they are whole numbers and else from 0 to 1. What is
            transparent is white.
        box: The (x, y) of its lower left and of its upper right corner, in metres.
        conductivities: In S/m for each colour, such as {"white": 1.0, "#f00": 5.0, 0: 0.1}. A pixel
            counts as the nearest of them, and the first is the background. Or those of black and
            of white: greys then lie between them, in a field without edges.

    Example:
        >>> import eitkit as ek
        >>> picture, box = [[255, 0], [255, 255]], [(-1, -1), (1, 1)]
        >>> phantom = ek.synthetic.from_picture(picture, box, {"white": 1.0, "black": 0.1})
        >>> phantom([(0.5, 0.5), (0.5, -0.5)])
        array([0.1, 1. ])
    """
    colours, corners = _colours(picture)[::-1].swapaxes(0, 1), np.asarray(box, float)
    if corners.shape != (2, 2) or not np.all(corners[0] < corners[1]):
        raise ValueError(f"box must be the lower left and the upper right (x, y), not {box!r}.")
    spacing = (corners[1] - corners[0]) / colours.shape[:2]
    origin = corners[0] + spacing / 2
    if not isinstance(conductivities, Mapping):
        if np.shape(conductivities) != (2,):
            raise ValueError(
                "Give a conductivity for each colour, or two: for black and for white."
            )
        black, white = conductivities
        values = black + (white - black) * colours.mean(axis=2)
        return Phantom(partial(_interpolated, values, origin, spacing))
    gaps = [np.sum((colours - _colour(key)) ** 2, axis=2) for key in conductivities]
    labels = _without_fringes(np.argmin(gaps, axis=0), np.min(gaps, axis=0))
    return from_labels(labels, spacing, dict(enumerate(conductivities.values())), origin)


def _without_fringes(labels: Array, gaps: Array) -> Array:
    """Give each blended pixel one of the colours of its purer neighbours.

    A smoothed edge between black and white would otherwise become a line of a third colour.
    """
    is_pure = gaps <= np.maximum(ndimage.minimum_filter(gaps, 3), 1e-3)
    beside = [ndimage.maximum_filter(is_pure & (labels == k), 5) for k in range(labels.max() + 1)]
    is_kept = np.take_along_axis(np.array(beside), labels[None], axis=0)[0]
    nearest = ndimage.distance_transform_edt(~is_kept, return_distances=False, return_indices=True)
    return labels[tuple(nearest)]


def _interpolated(values: Array, origin: Array, spacing: Array, positions: Array) -> Array:
    indices = (positions[:, :2] - origin) / spacing
    return ndimage.map_coordinates(values, indices.T, order=1, mode="nearest")


def _colours(picture: Any) -> Array:
    """Return (rows, columns, 3) values from 0 to 1."""
    values = _read(picture) if isinstance(picture, str | os.PathLike) else np.asarray(picture)
    values = values[..., None] if values.ndim == 2 else values
    if values.ndim != 3 or values.shape[2] not in (1, 3, 4) or values.dtype.kind not in "biuf":
        raise ValueError(
            f"A picture has rows of greys or of colours, not the shape {values.shape}."
        )
    _checked_grid("The picture", values[..., 0])
    values = values.astype(np.float32) / (255 if values.dtype.kind in "iu" else 1)
    if not np.all((values >= 0) & (values <= 1)):
        raise ValueError(
            "A picture's values are from 0 to 255, or to 1. For others, use from_labels."
        )
    if values.shape[2] == 4:
        values = 1 + values[..., 3:] * (values[..., :3] - 1)
    return np.broadcast_to(values, (*values.shape[:2], 3))


def _read(path: str | os.PathLike[str]) -> Array:
    from PIL import Image, ImageOps

    with open(path, "rb") as file:
        try:
            image: Any = Image.open(file)
            if image.width * image.height <= MOST_PIXELS:
                image = ImageOps.exif_transpose(image)
                has_16_bits = image.mode.startswith("I")
                return np.array(image) / 65535 if has_16_bits else np.array(image.convert("RGBA"))
        except Image.DecompressionBombError:
            pass
        except (OSError, SyntaxError, ValueError):
            raise ValueError(f"{path} is no picture, or is damaged. Save it as a PNG.") from None
    raise ValueError(f"{path} has over {MOST_PIXELS:,} pixels. Make it smaller.")


def _colour(key: Any) -> Array:
    from PIL import ImageColor

    return _colours([[ImageColor.getrgb(key) if isinstance(key, str) else key]])[0, 0]


def _checked_grid(name: str, values: ArrayLike) -> Array:
    grid = np.asarray(values)
    if grid.ndim not in (2, 3) or not 0 < grid.size <= MOST_PIXELS:
        raise ValueError(
            f"{name} must have two or three axes and up to {MOST_PIXELS:,} values, not the shape "
            f"{grid.shape}. Crop it, or take every second value."
        )
    return grid


def _axes(dim: int, spacing: Any, origin: Any) -> tuple[Array, Array]:
    """Return the spacing and the origin with one value for each axis."""
    for name, given in (("spacing", spacing), ("origin", origin)):
        if np.shape(given) not in ((), (dim,)) or not np.isfinite(given).all():
            raise ValueError(f"{name} must be one number or {dim}, not {given!r}.")
    if np.min(spacing) <= 0:
        raise ValueError(f"spacing must be positive, not {spacing!r}.")
    return np.full(dim, spacing, float), np.full(dim, origin, float)
