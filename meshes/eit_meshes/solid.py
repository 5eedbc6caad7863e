"""3D shapes, meshed by gmsh."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eit_meshes.checks import require_affordable, require_count, require_positive
from eit_meshes.gmsh_bridge import from_geometry
from eit_meshes.mesh import Mesh
from eit_meshes.outline import Grading
from eit_meshes.placement import ring_bands
from eit_meshes.simplices import Array, facet_sizes

# Scales (k, 3) points of an electrode, given by its number, about its centre within the surface.
Stretch = Callable[[int, Array, float], Array]


def cylinder(
    radius: float,
    height: float,
    n_electrodes: int,
    electrode_width: float,
    size: float | None = None,
    *,
    rings: ArrayLike | None = None,
    electrode_height: float | None = None,
    electrode_shape: str = "square",
    edge_size: float | None = None,
    first_angle: float = 90.0,
    clockwise: bool = True,
    stagger: float = 0.0,
) -> Mesh:
    """Mesh a cylinder about the z axis, from z = 0 upward, with rings of electrodes on its wall.

    Lengths are in metres. It needs gmsh; `extrude` of a `disk` does not.

    Args:
        n_electrodes: How many in each ring. They count ring by ring.
        electrode_width: The side or diameter, measured along the wall.
        size: Cell size away from the electrodes.
        rings: The height of each ring's centre, or its (bottom, top); by default one ring halfway
            up.
        electrode_height: Makes square electrodes oblong.
        electrode_shape: "square" or "round".
        edge_size, first_angle, clockwise: As in `disk`.
        stagger: Raises the second, fourth, … electrode of each ring by this much, for a zigzag.

    Returns:
        A `Mesh` of tetrahedra.

    Example:
        >>> import eitkit as ek
        >>> tank = ek.meshes.cylinder(0.1, 0.2, 8, 0.02, size=0.04, rings=[0.05, 0.15])
        >>> tank.dim, tank.n_electrodes
        (3, 16)
        >>> tank.electrode_centers[[0, 8], 2].round(3)  # the first of each ring
        array([0.05, 0.15])
    """
    require_positive(radius=radius, height=height, electrode_height=electrode_height)
    require_count("n_electrodes", n_electrodes)
    grading = _grading(radius / 5 if size is None else size, edge_size, electrode_width)
    require_affordable(np.pi * radius**2 * height, grading.size, 3)
    is_round = _is_round(electrode_shape)
    bands = ring_bands(height / 2 if rings is None else rings, electrode_height, electrode_width)
    levels, heights = bands.mean(axis=1), np.repeat(np.diff(bands), n_electrodes)
    if is_round and not np.allclose(heights, electrode_width, atol=0):
        raise ValueError("Round electrodes have no electrode_height; give only electrode_width.")
    turn = (-2 if clockwise else 2) * np.pi * np.arange(n_electrodes) / n_electrodes
    angles = np.tile(np.radians(first_angle) + turn, len(levels))
    z = (levels[:, None] + stagger * (np.arange(n_electrodes) % 2)).ravel()
    if (off := np.flatnonzero(~(np.abs(z - height / 2) < (height - heights) / 2))).size:
        raise ValueError(
            f"Electrode {off[0]}, centred at z = {z[off[0]]:g}, reaches the end of the wall. "
            "Move its ring inward, or use `extrude` for electrodes that reach an end."
        )

    def on_wall(angle: Array, level: Array) -> Array:
        return np.stack([radius * np.cos(angle), radius * np.sin(angle), level], axis=-1)

    def wrapped(angle: Array) -> Array:
        return (angle + np.pi) % (2 * np.pi) - np.pi

    across = radius * wrapped(angles - angles[:, None]) / electrode_width
    upward = 2 * (z - z[:, None]) / (heights + heights[:, None])
    _require_apart(np.stack([across, upward], axis=-1), is_round)

    def describe(geometry: Any) -> None:
        occ = geometry.env
        body = geometry.add_cylinder([0, 0, 0], [0, 0, height], radius)
        # The wall's seam would cut an electrode in two, so it is turned into a gap.
        occ.rotate([body.dim_tag], 0, 0, 0, 0, 0, 1, angles[0] + np.pi / n_electrodes)
        occ.synchronize()
        wall = max(occ.getEntities(2), key=lambda face: np.ptp(occ.getBoundingBox(*face)[2::3]))
        chord = 2 * radius * np.sin(electrode_width / (2 * radius))
        patches = []
        for angle, level, high in zip(angles, z, heights, strict=True):
            if is_round:
                tool = occ.addCylinder(0, 0, level, 2 * radius, 0, 0, chord / 2)
            else:
                corner = (0, -chord / 2, level - high / 2)
                tool = occ.addBox(*corner, 2 * radius, chord, high)
            occ.rotate([(3, tool)], 0, 0, 0, 0, 0, 1, angle)
            patches.append(occ.intersect(occ.copy([wall]), [(3, tool)])[0][0])
        _imprint(geometry, body, patches)

    def stretch(k: int, points: Array, factor: float) -> Array:
        angle = wrapped(np.arctan2(points[:, 1], points[:, 0]) - angles[k])
        level = z[k] + (points[:, 2] - z[k]) * (factor if is_round else 1)
        return on_wall(angles[k] + factor * angle, level)

    return _mesh(describe, grading, stretch, _areas(electrode_width, heights, is_round))


def box(
    lengths: tuple[float, float, float],
    positions: ArrayLike,
    electrode_width: float,
    size: float | None = None,
    *,
    electrode_shape: str = "square",
    edge_size: float | None = None,
) -> Mesh:
    """Mesh a box about the z axis, from z = 0 upward, with electrodes on any of its faces.

    Lengths are in metres. It needs gmsh.

    Args:
        lengths: Along x, y and z.
        positions: (n_electrodes, 3) centres of the electrodes, each on a face.
        electrode_width: The side or diameter.
        electrode_shape: "square" or "round".

    The other arguments are those of `disk`.
    """
    require_positive(lengths=lengths)
    sides = np.asarray(lengths, dtype=float)
    grading = _grading(sides.max() / 10 if size is None else size, edge_size, electrode_width)
    require_affordable(sides.prod(), grading.size, 3)
    is_round = _is_round(electrode_shape)
    centers = np.array(positions, dtype=float)
    if centers.ndim != 2 or centers.shape[1] != 3 or sides.shape != (3,):
        raise ValueError("Give three lengths, and positions as an (n_electrodes, 3) array.")
    require_count("The number of positions", len(centers))
    middle = np.array([0, 0, sides[2] / 2])
    margins = sides / 2 - np.abs(centers - middle)
    normals = np.abs(margins).argmin(axis=1)
    tolerance = 1e-6 * sides.max()
    for k, (margin, normal) in enumerate(zip(margins, normals, strict=True)):
        room = np.delete(margin, normal).min() + tolerance
        if not (abs(margin[normal]) <= tolerance and room >= electrode_width / 2):
            raise ValueError(
                f"Electrode {k} at {centers[k].tolist()} is off the surface. Put it wholly on one "
                f"face of the box, which spans {middle - sides / 2} to {middle + sides / 2}."
            )
        centers[k, normal] += margin[normal] * np.sign(centers[k, normal] - middle[normal])
    apart = (centers - centers[:, None]) / electrode_width
    faces = 2 * normals + (centers - middle > 0)[np.arange(len(centers)), normals]
    apart[faces != faces[:, None]] = np.inf
    _require_apart(apart, is_round)

    def describe(geometry: Any) -> None:
        body = geometry.add_box(middle - sides / 2, sides)
        half, patches = electrode_width / 2, []
        for center, normal in zip(centers, normals, strict=True):
            if is_round:
                patch = geometry.add_disk([0, 0, 0], half)
            else:
                patch = geometry.add_rectangle([-half, -half, 0], 2 * half, 2 * half)
            if normal < 2:
                geometry.rotate(patch, (0, 0, 0), np.pi / 2, np.eye(3)[1 - normal])
            geometry.translate(patch, center)
            patches.append(patch.dim_tag)
        _imprint(geometry, body, patches)

    def stretch(k: int, points: Array, factor: float) -> Array:
        return centers[k] + factor * (points - centers[k])

    areas = _areas(electrode_width, np.full(len(centers), electrode_width), is_round)
    return _mesh(describe, grading, stretch, areas)


def _grading(size: float, edge_size: float | None, width: float) -> Grading:
    """Return the grading, by default coarser at the electrodes than in 2D, to save cells."""
    require_positive(size=size, electrode_width=width)
    return Grading.choose(size, min(size / 2, width / 3) if edge_size is None else edge_size, width)


def _is_round(shape: str) -> bool:
    if shape not in ("square", "round"):
        raise ValueError(f'electrode_shape must be "square" or "round", not {shape!r}.')
    return shape == "round"


def _areas(width: float, heights: Array, is_round: bool) -> Array:
    return width * heights * (np.pi / 4 if is_round else 1)


def _require_apart(offsets: Array, is_round: bool) -> None:
    """Refuse electrodes whose centres' (n, n, k) offsets, in electrode widths, are too small."""
    distances = np.linalg.norm(offsets, ord=2 if is_round else np.inf, axis=2)
    for j, k in combinations(range(len(offsets)), 2):
        if distances[j, k] < 1 + 1e-6:
            raise ValueError(
                f"Electrodes {j} and {k} overlap or touch. Make them smaller or move them apart."
            )


def _imprint(geometry: Any, body: Any, patches: list[tuple[int, int]]) -> None:
    """Make the patches part of the body's surface, and label them by their numbers."""
    import gmsh

    pieces = geometry.env.fragment([body.dim_tag], patches)[1]
    geometry.synchronize()
    for k, faces in enumerate(pieces[1:]):
        gmsh.model.addPhysicalGroup(2, [tag for _, tag in faces], name=str(k))
    gmsh.option.setNumber("Mesh.MinimumCirclePoints", 12)


def _mesh(
    describe: Callable[[Any], None], grading: Grading, stretch: Stretch, areas: Array
) -> Mesh:
    """Mesh the body, then give each electrode back the area that flat facets cut from it."""
    names = [str(k) for k in range(len(areas))]
    mesh = from_geometry(describe, names, grading.size, edge_size=grading.edge_size)
    points = mesh.points.copy()
    for k, facets in enumerate(mesh.electrodes):
        nodes = np.unique(facets)
        for _ in range(60):
            factor = np.sqrt(areas[k] / facet_sizes(points, facets).sum())
            if abs(factor - 1) < 1e-14:
                break
            points[nodes] = stretch(k, points[nodes], factor)
    return Mesh(points, mesh.cells, mesh.electrodes)
