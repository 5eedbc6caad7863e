"""Chests of people and pigs, with lungs and heart, made without gmsh.

They are seen from the feet: the front is at +y, and the subject's left at +x.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from eit_meshes.checks import require_affordable, require_count, require_positive
from eit_meshes.extrusion import extrude
from eit_meshes.lattice import filled, signed_distance
from eit_meshes.mesh import Mesh
from eit_meshes.outline import Grading, Outline
from eit_meshes.placement import ring_bands, with_electrodes
from eit_meshes.planar import arc_length_toward, arc_lengths, signed_area, simple_polygon
from eit_meshes.regions import OTHER
from eit_meshes.simplices import Array

CONTRASTS = {"right lung": 0.35, "left lung": 0.35, "heart": 1.5}
"""Each organ's conductivity over that of the chest wall, for lungs at rest."""

_CELLS_ACROSS = {2: 28, 3: 16}  # by the dimension
_OUTLINE_POINTS = 2000
_WIDEST = 3.0  # in metres; no chest is, not even a horse's
_OFF_THE_SKIN = 0.1  # of the width; a measured place is no further from where it belongs
# Along z the organs are rounded off at these shares of the chest's width from the electrodes.
_LUNG_REACH, _HEART_REACH = 0.42, 0.2


class _Oval(NamedTuple):
    """A superellipse, in coordinates that run from −1 to 1 across the chest."""

    x: float
    y: float
    half_width: float
    half_depth: float
    power: float = 2.0

    def holds(self, points: Array, raised: Array | float = 0.0) -> Array:
        """Return which points are inside; it closes where `raised` reaches ±1."""
        scaled = np.abs((points - (self.x, self.y)) / (self.half_width, self.half_depth))
        return (scaled**self.power).sum(axis=1) + np.abs(raised) ** self.power < 1


class _Anatomy(NamedTuple):
    """The parameters of one kind of chest.

    Attributes:
        width, depth: In metres, from side to side and from front to back.
        power, taper: Of the outline's superellipse; and how much narrower it is toward the front.
        cavity: The lungs fill this, apart from the `heart` and the `spine` with the great vessels.
    """

    width: float
    depth: float
    power: float
    taper: float
    cavity: _Oval
    heart: _Oval
    spine: _Oval


_ANATOMIES = {
    "adult": _Anatomy(
        width=0.34,
        depth=0.235,
        power=2.6,
        taper=0.03,
        cavity=_Oval(0.02, 0.0, 0.78, 0.76, 2.8),
        heart=_Oval(0.1, 0.35, 0.26, 0.45),
        spine=_Oval(0.03, -0.4, 0.14, 0.8),
    ),
    "neonate": _Anatomy(
        width=0.11,
        depth=0.097,
        power=2.05,
        taper=0.0,
        cavity=_Oval(0.0, 0.04, 0.86, 0.8, 2.4),
        heart=_Oval(0.0, 0.42, 0.38, 0.42),
        spine=_Oval(0.0, -0.6, 0.2, 0.6),
    ),
    "pig": _Anatomy(
        width=0.2,
        depth=0.205,
        power=1.95,
        taper=0.15,
        cavity=_Oval(0.0, 0.15, 0.62, 0.6, 2.6),
        heart=_Oval(0.05, 0.47, 0.38, 0.35),
        spine=_Oval(0.0, -0.5, 0.22, 0.32),
    ),
}


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Chest(Mesh):
    """A mesh whose regions are organs, and whose sides pictures letter.

    Args:
        mesh: With the front at +y, and the subject's left at +x.
        regions: For each of "right lung", "left lung" and "heart" that it has, a flag per cell.
            The attribute `regions` keeps those flags, which index cells as their numbers do.
    """

    regions: dict[str, Array]

    def __init__(self, mesh: Mesh, regions: Mapping[str, ArrayLike]) -> None:
        super().__init__(mesh.points, mesh.cells, mesh.electrodes, mesh.names, passive=mesh.passive)
        flags = {name: np.array(cells, bool) for name, cells in regions.items()}
        for name, cells in flags.items():
            if name not in CONTRASTS or cells.shape != (mesh.n_cells,):
                raise ValueError(
                    f"The region {name!r} must be one of {list(CONTRASTS)}, with a flag for each "
                    f"of {mesh.n_cells} cells."
                )
            cells.flags.writeable = False
        object.__setattr__(self, "regions", flags)

    def contrasts(self, basis: str = "cell") -> Array:
        """Return typical conductivities divided by the chest wall's, per cell or per node."""
        return self.by_region({name: CONTRASTS[name] for name in self.regions} | {OTHER: 1}, basis)


def chest(
    kind: str = "adult",
    n_electrodes: int = 16,
    electrode_width: float | None = None,
    size: float | None = None,
    *,
    dim: int = 2,
    height: float | None = None,
    rings: ArrayLike | None = None,
    outline: ArrayLike | None = None,
    first_angle: float = 90.0,
    clockwise: bool = True,
    positions: ArrayLike | None = None,
    stagger: float = 0.0,
    right_lung: ArrayLike | None = None,
    left_lung: ArrayLike | None = None,
    heart: ArrayLike | None = None,
    scale: float = 1.0,
) -> Chest:
    """Mesh a chest with organs, and return it as a `Chest`.

    By default the electrodes are equally spaced: the first at the front, and then toward the
    subject's left. Lengths are in metres.

    Args:
        kind: "adult", "neonate" or "pig".
        electrode_width: By default a third of the distance between two.
        size: Cell size away from the electrodes.
        dim: 2 for the cross-section at the electrodes, or 3.
        height, rings: In 3D, as in `extrude`. By default the chest is as high as it is wide, with
            one ring halfway up.
        outline: (n, 2) vertices of your own, to which the typical organs are scaled.
        first_angle, clockwise: As in `disk`; 270 starts at the back.
        positions: The electrodes' own (k, 2) places on the outline. In 3D they may be (k, 3), with
            heights above the floor, in place of `rings`.
        stagger: In 3D, it raises the second, fourth, … electrode of each ring by this much, for a
            zigzag belt.
        right_lung, left_lung, heart: (n, 2) vertices of the subject's own organs, at the height of
            the electrodes.
        scale: Metres per unit of `outline`, `positions` and the organs.
    """
    if not isinstance(kind, str) or kind not in _ANATOMIES:
        raise ValueError(f"kind must be one of {list(_ANATOMIES)}, not {kind!r}.")
    if dim not in _CELLS_ACROSS or (dim == 2 and (stagger or not (height is rings is None))):
        raise ValueError("dim must be 2 or 3, and only 3 takes height, rings and stagger.")
    require_count("n_electrodes", n_electrodes)
    require_positive(height=height, scale=scale)
    anatomy = _ANATOMIES[kind]
    corners = _outline(anatomy) if outline is None else scale * simple_polygon(outline)
    curve, width = Outline.through(corners, smooth=True), float(np.ptp(corners[:, 0]))
    if width > _WIDEST:
        message = f"The chest's outline is {width:.3g} m wide, and seems to be in millimetres."
        warnings.warn(f"{message} If so, give scale = 0.001.", stacklevel=2)
    places = None if positions is None else scale * np.asarray(positions, float)
    if places is None:
        direction = 1 if clockwise == (signed_area(corners) < 0) else -1
        centers = curve.evenly(n_electrodes, arc_length_toward(corners, first_angle), direction)
    elif places.shape[1:] not in ((2,), (dim,)) or first_angle != 90 or not clockwise:
        raise ValueError("Give a row of positions for each electrode, without an angle or a turn.")
    else:
        centers = arc_lengths(Outline.through(corners), places[:, :2], _OFF_THE_SKIN * width)
    if electrode_width is None:
        electrode_width = curve.perimeter / len(centers) / 3
    size = width / _CELLS_ACROSS[dim] if size is None else size
    edge_size = min(size, electrode_width) / (3 if dim == 2 else 2)
    grading = Grading.choose(size, edge_size, electrode_width)
    require_affordable(abs(signed_area(corners)), grading.size, 2)
    height = height or width
    if (heights := _heights(places, rings, stagger, height, len(centers))) is None:
        mesh = filled(*curve.nodes(centers, electrode_width, grading), grading)
        if dim == 3:
            mesh = extrude(mesh, height, rings=height / 2 if rings is None else rings)
    else:
        bare = filled(*curve.nodes(np.empty(0), electrode_width, grading), grading)
        places = np.column_stack([curve.curve(np.resize(centers, len(heights))), heights])
        sizes = {"electrode_width": electrode_width, "electrode_height": electrode_width}
        mesh = with_electrodes(extrude(bare, height), places, exact=True, **sizes)
    organs = {"right lung": right_lung, "left lung": left_lung, "heart": heart}
    own = {name: scale * simple_polygon(v) for name, v in organs.items() if v is not None}
    _check_organs(own, corners)
    return Chest(mesh, _regions(mesh, anatomy, own))


def _heights(
    places: Array | None, rings: ArrayLike | None, stagger: float, height: float, count: int
) -> Array | None:
    """Return each electrode's height, unless they form level rings."""
    if places is not None and places.shape[1] == 3:
        if rings is not None or stagger:
            raise ValueError("These positions have their own heights. Drop rings and stagger.")
        return places[:, 2]
    if not stagger:
        return None
    levels = ring_bands((height - stagger) / 2 if rings is None else rings, None, 1).mean(axis=1)
    return (levels[:, None] + stagger * (np.arange(count) % 2)).ravel()


def _check_organs(organs: dict[str, Array], outline: Array) -> None:
    for name, corners in organs.items():
        if signed_distance(outline, corners).max() > _OFF_THE_SKIN * np.ptp(outline[:, 0]):
            raise ValueError(
                f"The {name} reaches beyond the chest's outline. Give both in the same coordinates."
            )
    lungs = [organs[name][:, 0].mean() for name in ("right lung", "left lung") if name in organs]
    if len(lungs) == 2 and lungs[0] > lungs[1]:
        raise ValueError(
            "The right lung lies at a larger x than the left one. Seen from the feet, the "
            "subject's left is at +x: mirror x, or exchange the two."
        )


def _outline(anatomy: _Anatomy) -> Array:
    angles = np.linspace(0, 2 * np.pi, _OUTLINE_POINTS, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    x, y = circle.T / np.linalg.norm(circle, anatomy.power, axis=1)
    x *= 1 - anatomy.taper * y
    return np.column_stack([x / x.max() * anatomy.width, y * anatomy.depth]) / 2


def _regions(mesh: Mesh, anatomy: _Anatomy, own: dict[str, Array]) -> dict[str, Array]:
    """Return flags for each organ's cells; the subject's own organs override typical ones."""
    low, high = mesh.points[:, :2].min(axis=0), mesh.points[:, :2].max(axis=0)
    places = (2 * mesh.centroids[:, :2] - low - high) / (high - low)
    heights: Array | float = 0.0
    if mesh.dim == 3:
        heights = (mesh.centroids[:, 2] - mesh.electrode_centers[:, 2].mean()) / (high - low)[0]
    heart = anatomy.heart.holds(places, heights / _HEART_REACH)
    lungs = anatomy.cavity.holds(places, heights / _LUNG_REACH)
    lungs &= ~heart & ~anatomy.spine.holds(places)
    left = places[:, 0] > anatomy.spine.x
    regions = {"right lung": lungs & ~left, "left lung": lungs & left, "heart": heart}
    for name, corners in own.items():
        # Away from the electrodes, the outline shrinks as an ellipsoid's section does.
        raised = heights / (_HEART_REACH if name == "heart" else _LUNG_REACH)
        shrunk = np.sqrt(np.maximum(1 - np.reshape(raised, (-1, 1)) ** 2, 1e-12))
        middle = (corners.min(axis=0) + corners.max(axis=0)) / 2
        inside = signed_distance(corners, middle + (mesh.centroids[:, :2] - middle) / shrunk) < 0
        regions = {other: cells & ~inside for other, cells in regions.items()} | {name: inside}
    return regions
