"""Bodies from closed surfaces of triangles."""

import warnings
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from eit_meshes import checks
from eit_meshes.carving import Part, carved, format_place
from eit_meshes.mesh import Mesh
from eit_meshes.simplices import Array
from eit_meshes.winding import Winding

MAX_TRIANGLES = 2_000_000
"""The most triangles of all surfaces of a body together."""

MAX_SHELLS = 500
"""The most separate closed surfaces of one solid."""

_SAME_POINT = 1e-6  # of the surface's extent; files round their coordinates to single precision
_SMALL_HOLE = 0.1  # of that extent; a smaller hole is closed, and a larger one refused
# A shell is a cavity in another if this share of so many of its points lie in that. The inner side
# of a thin bone often breaks through the outer one in places.
_MOSTLY, _PROBES = 0.75, 200


def from_surfaces(
    surfaces: Mapping[str, tuple[ArrayLike, ArrayLike]], size: float | None = None
) -> Mesh:
    """Mesh all that some closed surfaces enclose, with a region for each.

    The solids may be nested or overlap; a later one overrides an earlier. Within one solid, a shell
    inside another is a cavity. The triangles may face either way. A small hole is closed, and a
    surface that crosses itself is joined, each with a warning. `with_electrodes` then places the
    electrodes.

    Args:
        surfaces: For each region's name, (n, 3) points in metres and (k, 3) triangles.
        size: The length of the cells' edges; by default about a twentieth of the body. Cells get
            smaller at sharp edges, and a layer may be as thin as a tenth of the size.

    Example:
        >>> import eitkit as ek
        >>> corners = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]
        >>> faces = [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)]
        >>> mesh = ek.meshes.from_surfaces({"gel": (corners, faces)}, size=0.15)
        >>> round(float(6 * mesh.volumes.sum()), 1)
        1.0
    """
    if not isinstance(surfaces, Mapping) or not surfaces:
        raise TypeError('surfaces must map names to surfaces: {"scalp": (points, triangles)}.')
    given = {name: _checked(name, surface) for name, surface in surfaces.items()}
    require_few_triangles(sum(len(triangles) for _, triangles in given.values()))
    solids = [_nested(shells_of(name, *surface)) for name, surface in given.items()]
    windings = [Winding(np.vstack(shells)) for shells in solids]
    crossed: dict[str, Array] = {}

    def label_at(points: Array) -> Array:
        labels = np.zeros(len(points), int)
        for label, (name, winding) in enumerate(zip(given, windings, strict=True), 1):
            turns = winding(points)
            labels[turns > 0] = label
            if (odd := (turns < 0) | (turns > 1)).any():
                crossed.setdefault(name, points[odd.argmax()])
        return labels

    shells = [shell for solid in solids for shell in solid]
    corners = np.vstack(shells).reshape(-1, 3)
    bounds = np.array([corners.min(axis=0), corners.max(axis=0)])
    # A speck of a scan is not worth finer cells, but a whole solid is.
    largest = [max(solid, key=enclosed_volume) for solid in solids]
    parts = [Part(_probes(shell), enclosed_volume(shell)) for shell in largest]
    mesh = carved(label_at, dict(enumerate(given, 1)), bounds, size, parts)
    for name, place in crossed.items():
        warnings.warn(
            f"The surface {name!r} crosses itself, as about {format_place(place)}. What it "
            "encloses twice was meshed once, and what is turned inside out was left out.",
            stacklevel=2,
        )
    return mesh


def require_few_triangles(count: int) -> None:
    """Refuse more than `MAX_TRIANGLES`."""
    if count > MAX_TRIANGLES:
        raise ValueError(
            f"The surface has {count:,} triangles, and the limit is {MAX_TRIANGLES:,}. Decimate "
            "it, as MeshLab or Blender do."
        )


def shells_of(name: str, points: Array, triangles: Array) -> list[Array]:
    """Return a surface's connected pieces, each closed and facing out, as (k, 3, 3) corners."""
    extent = np.ptp(points[triangles].reshape(-1, 3), axis=0).max()
    rounded = np.round((points - points[triangles[0, 0]]) / (_SAME_POINT * extent or 1))
    _, first, merged = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    points, triangles = points[first], merged.ravel()[triangles]
    triangles = triangles[np.diff(np.sort(triangles)).all(axis=1)]
    pieces, triangles = _oriented(_without_repeats(triangles))
    order = np.argsort(pieces, kind="stable")
    groups = np.split(triangles[order], np.flatnonzero(np.diff(pieces[order])) + 1)
    if len(groups) > MAX_SHELLS:
        raise ValueError(
            f"The surface {name!r} falls into {len(groups):,} pieces, and the limit is "
            f"{MAX_SHELLS}. Merge its vertices and remove its specks, as MeshLab or Blender do."
        )
    shells = [_closed(name, points, own, extent) for own in groups if len(own)]
    shells = [shell for shell in shells if abs(enclosed_volume(shell)) > 1e-12 * extent**3]
    if not shells:
        raise ValueError(f"The surface {name!r} encloses nothing. Give a closed surface.")
    return [shell if enclosed_volume(shell) > 0 else shell[:, ::-1] for shell in shells]


def enclosed_volume(corners: Array) -> float:
    """Return the volume within (k, 3, 3) triangles, which is negative if they face inward."""
    return float(np.linalg.det(corners - corners[0, 0]).sum() / 6)


def _checked(name: str, surface: tuple[ArrayLike, ArrayLike]) -> tuple[Array, Array]:
    if not isinstance(surface, tuple | list) or len(surface) != 2:
        raise TypeError(f"The surface {name!r} must be a pair: its points and its triangles.")
    points = checks.checked_points(surface[0])
    if points.shape[1] != 3:
        raise ValueError(f"The surface {name!r} needs (n, 3) points. In 2D, use `polygon`.")
    return points, checks.checked_indices(f"The surface {name!r}", surface[1], 3, len(points))


def _sides(triangles: Array) -> Array:
    """Return the (3 k, 2) sides of the triangles in turn, in the direction in which they run."""
    return np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=2).reshape(-1, 2)


def _edge_numbers(sides: Array) -> Array:
    return np.unique(np.sort(sides) @ [sides.max(initial=0) + 1, 1], return_inverse=True)[1]


def _without_repeats(triangles: Array) -> Array:
    """Return the triangles with one of any that are repeated, facing the same way."""
    turned = (triangles.argmin(axis=1)[:, None] + np.arange(3)) % 3
    return np.unique(np.take_along_axis(triangles, turned, axis=1), axis=0)


def _oriented(triangles: Array) -> tuple[Array, Array]:
    """Return each triangle's piece, and the triangles with those of a piece facing alike.

    Neighbours face alike if they run along their common edge in opposite directions. In a graph
    with both faces of each triangle, a piece's two sides are then two components.
    """
    sides, count = _sides(triangles), len(triangles)
    edges = _edge_numbers(sides)
    order = np.argsort(edges, kind="stable")
    first, second = order[np.bincount(edges)[edges[order]] == 2].reshape(-1, 2).T
    unlike = sides[first, 0] == sides[second, 0]
    starts = np.append(first // 3, first // 3 + count)
    ends = np.append(second // 3 + count * unlike, second // 3 + count * ~unlike)
    links = sparse.coo_array((np.ones(len(starts)), (starts, ends)), (2 * count,) * 2)
    front, back = connected_components(links, directed=False)[1].reshape(2, -1)
    return np.minimum(front, back), np.where((back < front)[:, None], triangles[:, ::-1], triangles)


def _closed(name: str, points: Array, triangles: Array, extent: float) -> Array:
    """Return the corners of a piece's triangles, and of a fan over each of its small holes."""
    sides = _sides(triangles)
    edges, signs = _edge_numbers(sides), np.sign(sides[:, 1] - sides[:, 0])
    rims = sides[np.bincount(edges, signs)[edges] * signs > 0]
    if not len(rims):
        return points[triangles]
    links = sparse.coo_array((np.ones(len(rims)), rims.T), (len(points),) * 2)
    holes, fans = connected_components(links, directed=False)[1][rims[:, 0]], []
    for hole in np.unique(holes):
        rim = points[rims[holes == hole]]
        middle, width = rim.mean(axis=(0, 1)), np.ptp(rim[:, 0], axis=0).max()
        width = max(width, np.linalg.norm(rim[:, 0] - rim[:, 1], axis=1).max())
        if width > _SMALL_HOLE * extent:
            raise ValueError(
                f"The surface {name!r} is open: it has a hole {width:.3g} wide about "
                f"{format_place(middle)}. Close it, as MeshLab or Blender do."
            )
        fans.append(np.concatenate([rim[:, ::-1], np.broadcast_to(middle, (len(rim), 1, 3))], 1))
    place = format_place(fans[0][0, 2])
    message = (
        f"The surface {name!r} had {len(fans)} small holes, as about {place}. They were closed."
    )
    warnings.warn(message, stacklevel=5)
    return np.vstack([points[triangles], *fans])


def _nested(shells: list[Array]) -> list[Array]:
    """Return the shells with those of cavities facing inward."""
    depths = np.zeros(len(shells), int)
    if len(shells) > 1:
        probes = np.array([_probes(shell) for shell in shells])
        for k, shell in enumerate(shells):
            inside = Winding(shell)(probes.reshape(-1, 3)).reshape(len(shells), -1) > 0
            depths += (inside.mean(axis=1) > _MOSTLY) & (np.arange(len(shells)) != k)
    return [s[:, ::-1] if depth % 2 else s for s, depth in zip(shells, depths, strict=True)]


def _probes(shell: Array) -> Array:
    """Return corners from all over a shell."""
    corners = shell.reshape(-1, 3)
    return corners[np.linspace(0, len(corners) - 1, _PROBES).astype(int)]
