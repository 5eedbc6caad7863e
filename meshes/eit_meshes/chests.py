"""Chests of people and pigs, with lungs and heart, made without gmsh.

They are seen from the feet: the front is at +y, and the subject's left at +x.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from eit_meshes.checks import require_affordable, require_count, require_positive
from eit_meshes.extrusion import extrude
from eit_meshes.lattice import filled
from eit_meshes.mesh import Mesh
from eit_meshes.outline import Grading, Outline
from eit_meshes.planar import arc_length_toward, signed_area, simple_polygon
from eit_meshes.regions import OTHER
from eit_meshes.simplices import Array

CONTRASTS = {"right lung": 0.35, "left lung": 0.35, "heart": 1.5}
"""Each organ's conductivity over that of the chest wall, for lungs at rest."""

_CELLS_ACROSS = {2: 28, 3: 16}  # by the dimension
_OUTLINE_POINTS = 2000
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
) -> Chest:
    """Mesh a chest with organs, and return it as a `Chest`.

    The electrodes are equally spaced: the first at the front, and then toward the subject's left.
    Lengths are in metres.

    Args:
        kind: "adult", "neonate" or "pig".
        electrode_width: By default a third of the distance between two.
        size: Cell size away from the electrodes.
        dim: 2 for the cross-section at the electrodes, or 3.
        height, rings: In 3D, as in `extrude`. By default the chest is as high as it is wide, with
            one ring halfway up.
        outline: (n, 2) vertices of your own, in metres, to which the organs are scaled.
        first_angle, clockwise: As in `disk`; 270 starts at the back.
    """
    if not isinstance(kind, str) or kind not in _ANATOMIES:
        raise ValueError(f"kind must be one of {list(_ANATOMIES)}, not {kind!r}.")
    if dim not in _CELLS_ACROSS or (dim == 2 and not (height is None and rings is None)):
        raise ValueError("dim must be 2 or 3, and only 3 takes height and rings.")
    require_count("n_electrodes", n_electrodes)
    require_positive(height=height)
    anatomy = _ANATOMIES[kind]
    corners = _outline(anatomy) if outline is None else simple_polygon(outline)
    curve, width = Outline.through(corners, smooth=True), float(np.ptp(corners[:, 0]))
    if electrode_width is None:
        electrode_width = curve.perimeter / n_electrodes / 3
    size = width / _CELLS_ACROSS[dim] if size is None else size
    edge_size = min(size, electrode_width) / (3 if dim == 2 else 2)
    grading = Grading.choose(size, edge_size, electrode_width)
    require_affordable(abs(signed_area(corners)), grading.size, 2)
    direction = 1 if clockwise == (signed_area(corners) < 0) else -1
    centers = curve.evenly(n_electrodes, arc_length_toward(corners, first_angle), direction)
    mesh = filled(*curve.nodes(centers, electrode_width, grading), grading)
    if dim == 3:
        height = height or width
        mesh = extrude(mesh, height, rings=height / 2 if rings is None else rings)
    return Chest(mesh, _regions(mesh, anatomy))


def _outline(anatomy: _Anatomy) -> Array:
    angles = np.linspace(0, 2 * np.pi, _OUTLINE_POINTS, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    x, y = circle.T / np.linalg.norm(circle, anatomy.power, axis=1)
    x *= 1 - anatomy.taper * y
    return np.column_stack([x / x.max() * anatomy.width, y * anatomy.depth]) / 2


def _regions(mesh: Mesh, anatomy: _Anatomy) -> dict[str, Array]:
    low, high = mesh.points[:, :2].min(axis=0), mesh.points[:, :2].max(axis=0)
    places = (2 * mesh.centroids[:, :2] - low - high) / (high - low)
    heights: Array | float = 0.0
    if mesh.dim == 3:
        heights = (mesh.centroids[:, 2] - mesh.electrode_centers[:, 2].mean()) / (high - low)[0]
    heart = anatomy.heart.holds(places, heights / _HEART_REACH)
    lungs = anatomy.cavity.holds(places, heights / _LUNG_REACH)
    lungs &= ~heart & ~anatomy.spine.holds(places)
    left = places[:, 0] > anatomy.spine.x
    return {"right lung": lungs & ~left, "left lung": lungs & left, "heart": heart}
