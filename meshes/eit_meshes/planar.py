"""2D shapes, meshed by gmsh. Arguments that `disk` also has mean the same here."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eit_meshes.checks import require_affordable, require_count, require_positive
from eit_meshes.gmsh_bridge import from_geometry
from eit_meshes.mesh import Mesh
from eit_meshes.outline import Grading, Outline
from eit_meshes.simplices import Array

_SQUARE = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) / 2


def ellipse(
    semi_axes: tuple[float, float],
    n_electrodes: int = 16,
    electrode_width: ArrayLike | None = None,
    size: float | None = None,
    *,
    edge_size: float | None = None,
    first_angle: float = 90.0,
    clockwise: bool = True,
) -> Mesh:
    """Mesh an ellipse about the origin, with electrodes equally spaced in arc length.

    `semi_axes` are along x and y, in metres. The other arguments are those of `disk`. It needs
    gmsh.
    """
    require_positive(semi_axes=semi_axes)
    a, b = semi_axes
    angle = np.radians(first_angle)
    turn = np.linspace(0, -2 * np.pi if clockwise else 2 * np.pi, 20_000, endpoint=False)
    turn += np.arctan2(a * np.sin(angle), b * np.cos(angle))
    outline = Outline.through(np.column_stack([a * np.cos(turn), b * np.sin(turn)]), smooth=True)
    return _mesh(outline, outline.evenly(n_electrodes, 0), electrode_width, size, edge_size)


def rectangle(
    lengths: tuple[float, float],
    n_electrodes: int = 16,
    electrode_width: ArrayLike | None = None,
    size: float | None = None,
    *,
    positions: ArrayLike | None = None,
    edge_size: float | None = None,
    clockwise: bool = True,
) -> Mesh:
    """Mesh a rectangle about the origin, with side `lengths` along x and y in metres.

    Each side gets a quarter of the electrodes, centred on equal parts of it. They count from the
    top left corner. `positions`, as in `polygon`, places them freely instead.
    """
    return sheet(
        lengths,
        n_electrodes,
        electrode_width,
        size,
        interior=(),
        positions=positions,
        edge_size=edge_size,
        clockwise=clockwise,
    )


def sheet(
    lengths: tuple[float, float],
    n_electrodes: int = 16,
    electrode_width: ArrayLike | None = None,
    size: float | None = None,
    *,
    interior: ArrayLike,
    interior_width: float | None = None,
    positions: ArrayLike | None = None,
    edge_size: float | None = None,
    clockwise: bool = True,
) -> Mesh:
    """Mesh a `rectangle` that also has square electrodes on the (k, 2) points `interior`.

    A metal patch shorts the sheet beneath it, so each is a hole whose rim is the electrode.
    They count after those on the outline, and their side is `interior_width`, by default
    `electrode_width`. With `n_electrodes=0`, the outline has none.
    """
    require_positive(lengths=lengths, interior_width=interior_width)
    outline = Outline.through(_SQUARE[[1, 0, 3, 2] if clockwise else [1, 2, 3, 0]] * lengths)
    if positions is not None:
        centers = arc_lengths(outline, positions, electrode_width)
    elif n_electrodes == 0 and np.size(interior):
        centers, electrode_width = (
            np.empty(0),
            interior_width or electrode_width or min(lengths) / 30,
        )
    else:
        require_count("n_electrodes", n_electrodes)
        if n_electrodes % 4:
            raise ValueError(
                f"{n_electrodes} electrodes do not divide among four sides. "
                "Use a multiple of 4, or give their positions."
            )
        sides = np.diff(outline.corners, append=outline.perimeter)
        parts = (np.arange(n_electrodes // 4) + 0.5) / (n_electrodes // 4)
        centers = (outline.corners[:, None] + sides[:, None] * parts).ravel()
    width = _default_width(outline, centers) if electrode_width is None else electrode_width
    side = interior_width or float(np.mean(np.asarray(width)))
    middles = np.asarray(interior, dtype=float).reshape(-1, 2)
    for k, middle in enumerate(middles, len(centers)):
        if not np.all(np.abs(middle) + side / 2 < np.divide(lengths, 2)):
            raise ValueError(
                f"Electrode {k} at {middle.tolist()} is not wholly inside the sheet, which is "
                "centred on the origin. Move it inward."
            )
    for (j, first), (k, second) in combinations(enumerate(middles, len(centers)), 2):
        if np.abs(first - second).max() <= side:
            raise ValueError(f"Electrodes {j} and {k} overlap or touch. Move them apart.")
    return _mesh(outline, centers, width, size, edge_size, [m + side * _SQUARE for m in middles])


def polygon(
    vertices: ArrayLike,
    n_electrodes: int = 16,
    electrode_width: ArrayLike | None = None,
    size: float | None = None,
    *,
    positions: ArrayLike | None = None,
    edge_size: float | None = None,
    first_angle: float | None = None,
    clockwise: bool | None = None,
) -> Mesh:
    """Mesh any simple polygon, with electrodes on its outline. It needs gmsh.

    Args:
        vertices: (n, 2) in metres.
        n_electrodes, electrode_width, size, edge_size: As in `disk`.
        positions: The electrodes' centres, either as (k,) arc lengths from the first vertex toward
            the second, or as (k, 2) coordinates within half an electrode's width of the outline.
            Without it, `n_electrodes` are equally spaced.
        first_angle: Where the first of those lies, in degrees as seen from the polygon's centroid.
            By default it lies on the first vertex.
        clockwise: The direction of numbering; by default that of the vertices.

    Returns:
        A `Mesh` of triangles.

    Example:
        >>> import eitkit as ek
        >>> outline = [(0, 0), (0.4, 0), (0.4, 0.2), (0, 0.3)]
        >>> mesh = ek.meshes.polygon(outline, n_electrodes=8, electrode_width=0.02)
        >>> mesh.n_electrodes, round(float(mesh.volumes.sum()), 6)
        (8, 0.1)
    """
    corners = simple_polygon(vertices)
    outline = Outline.through(corners)
    if positions is None:
        first = 0.0 if first_angle is None else arc_length_toward(corners, first_angle)
        as_listed = clockwise is None or clockwise == (signed_area(corners) < 0)
        centers = outline.evenly(n_electrodes, first, 1 if as_listed else -1)
    elif first_angle is not None or clockwise is not None:
        raise ValueError("positions place the electrodes. Drop them, or first_angle and clockwise.")
    else:
        centers = arc_lengths(outline, positions, electrode_width)
    return _mesh(outline, centers, electrode_width, size, edge_size)


def _default_width(outline: Outline, centers: Array) -> float:
    """Return half the distance between the closest two electrodes."""
    arcs = np.sort(centers % outline.perimeter)
    pitch = np.diff(arcs, append=arcs[0] + outline.perimeter).min()
    return max(pitch / 2, 1e-4 * outline.perimeter)


def _cross(first: Array, second: Array) -> Array:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def signed_area(corners: Array) -> float:
    """Return a polygon's area; negative if its corners run clockwise."""
    return float(_wedges(corners).sum() / 2)


def _wedges(corners: Array) -> Array:
    """Return twice the signed area between the origin and each side."""
    return _cross(corners, np.roll(corners, -1, axis=0))


def arc_length_toward(corners: Array, angle: float) -> float:
    """Return where a ray from the centroid, at an angle in degrees, last leaves the polygon."""
    sides, wedges = np.roll(corners, -1, axis=0) - corners, _wedges(corners)
    offsets = corners - wedges @ (2 * corners + sides) / (3 * wedges.sum())
    ray = np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
    with np.errstate(divide="ignore", invalid="ignore"):  # a side may be parallel to the ray
        along, reach = np.array([_cross(offsets, ray), _cross(offsets, sides)]) / _cross(ray, sides)
    reach = np.where((np.abs(along - 0.5) <= 0.5 + 1e-9) & (reach > 0), reach, 0)
    if not reach.any():
        raise ValueError(
            f"No side lies at first_angle={angle} from the polygon's centroid. Give positions."
        )
    lengths, side = np.linalg.norm(sides, axis=1), reach.argmax()
    return float(lengths[:side].sum() + along[side] * lengths[side])


def simple_polygon(vertices: ArrayLike) -> Array:
    """Return the vertices without repeats, if no two sides cross."""
    start = np.asarray(vertices, dtype=float)
    if start.ndim == 2 and np.isfinite(start).all():
        step = np.linalg.norm(np.roll(start, -1, axis=0) - start, axis=1)
        start = start[step > 1e-9 * step.sum()]
    if start.ndim != 2 or start.shape[1] != 2 or len(start) < 3 or not np.isfinite(start).all():
        raise ValueError("vertices must be an (n, 2) array of at least three different points.")
    side = np.roll(start, -1, axis=0) - start
    tiny = (1e-6 * np.ptp(start)) ** 4
    for k in range(len(start)):
        offset = start - start[k]
        straddles = _cross(side[k], offset) * _cross(side[k], offset + side) < -tiny
        straddled = _cross(side, -offset) * _cross(side, side[k] - offset) < -tiny
        if (crossing := np.flatnonzero(straddles & straddled)).size:
            raise ValueError(
                f"Sides {k} and {crossing[0]} of the polygon cross. "
                "List the vertices in order round the outline."
            )
    return start


def arc_lengths(outline: Outline, positions: ArrayLike, width: ArrayLike | None = None) -> Array:
    """Return the electrodes' centres as arc lengths, from arc lengths or from coordinates."""
    given = np.asarray(positions, dtype=float)
    if given.shape[1:] not in ((), (2,)) or not given.ndim or not np.isfinite(given).all():
        raise ValueError("positions must be (k,) arc lengths or (k, 2) coordinates.")
    require_count("The number of positions", len(given))
    if given.ndim == 1:
        if (off := np.flatnonzero(np.abs(given) > outline.perimeter * (1 + 1e-9))).size:
            raise ValueError(
                f"Electrode {off[0]} is at arc length {given[off[0]]:g}, but the outline is only "
                f"{outline.perimeter:g} long. Give all lengths in one unit."
            )
        return given
    start = outline.curve(outline.corners)
    side = np.roll(start, -1, axis=0) - start
    length = np.linalg.norm(side, axis=1)
    offset = given[:, None] - start
    along = np.clip((offset * side).sum(axis=2) / length**2, 0, 1)
    distance = np.linalg.norm(offset - along[..., None] * side, axis=2)
    arcs = (outline.corners + along * length)[np.arange(len(given)), distance.argmin(axis=1)]
    slack = np.max(_default_width(outline, arcs) if width is None else np.asarray(width)) / 2
    if (off := np.flatnonzero(distance.min(axis=1) > slack)).size:
        raise ValueError(
            f"Electrode {off[0]} at {given[off[0]].tolist()} is off the surface, "
            f"{distance[off[0]].min():.3g} from the outline. Move it onto the outline."
        )
    return arcs


def _mesh(
    outline: Outline,
    centers: Array,
    width: ArrayLike | None,
    size: float | None,
    edge_size: float | None,
    holes: Sequence[Array] = (),
) -> Mesh:
    width = _default_width(outline, centers) if width is None else width
    grading = Grading.choose(outline.perimeter / 75 if size is None else size, edge_size, width)
    box = np.ptp(outline.curve(np.linspace(0, outline.perimeter, 200)), axis=0)
    require_affordable(box.prod(), grading.size, 2)
    nodes, electrodes = outline.nodes(centers, width, grading)
    names = [str(k) for k in range(len(electrodes) + len(holes))]

    def describe(geometry: Any) -> None:
        cut = [geometry.add_polygon(hole, make_surface=False) for hole in holes]
        body = geometry.add_polygon(nodes, holes=[hole.curve_loop for hole in cut])
        for curve in body.curves:
            geometry.set_transfinite_curve(curve, 2, "Progression", 1.0)
        patches = [[body.curves[k] for k in segments[:, 0]] for segments in electrodes]
        for name, curves in zip(names, patches + [hole.curves for hole in cut], strict=True):
            geometry.add_physical(curves, name)

    return from_geometry(describe, names, grading.size, edge_size=grading.edge_size, kernel="geo")
