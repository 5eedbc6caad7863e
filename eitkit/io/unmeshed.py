"""Files of a body that is still to be meshed: surfaces, outlines and volumes."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from eit_meshes import Mesh, from_surfaces, polygon
from eit_meshes.checks import checked_indices, require_positive
from eit_meshes.surfaces import enclosed_volume, require_few_triangles, shells_of
from eitkit.common.arrays import Array
from eitkit.io import files, volumes
from eitkit.io.mesh_source import read_source
from eitkit.io.planes import in_its_plane, is_flat

_BYTES_PER_TRIANGLE = 400  # no text format takes more
_SURFACES = (".stl", ".ply", ".obj", ".off")


def may_be_unmeshed(path: files.PathLike) -> bool:
    """Return whether a file's name is that of a surface or a volume."""
    return volumes.is_volume(path) or Path(path).suffix.lower() in _SURFACES


def read_surface(path: files.PathLike, *, scale: float = 1.0) -> tuple[Array, Array]:
    """Read an STL, PLY, OBJ or OFF file as the points and triangles that `from_surfaces` takes.

    Args:
        scale: Metres per unit of the file.
    """
    require_positive(scale=scale)
    with files.reading(path) as file:
        points, triangles = _surface(_surface_source(file))
        return scale * points, triangles


def meshed(path: Path, scale: float, size: float | None, names: Any) -> Mesh | None:
    """Return the mesh of a volume, a closed surface or an outline; None for a flat mesh."""
    if volumes.is_volume(path):
        return volumes.meshed(path, scale, size, names)
    source = _surface_source(path)
    if is_flat(source.points):
        if (outline := _outline_of(source)) is None:
            return None
        if names is not None:
            raise ValueError("It is a flat outline, which has no regions. Drop names.")
        return polygon(scale * outline, size=size).replace(electrodes=(), names=None)
    points, triangles = _surface(source)
    shells = sorted(shells_of(path.name, scale * points, triangles), key=enclosed_volume)[::-1]
    titles = {str(k): str(k) for k in range(1, len(shells) + 1)}
    if unknown := [k for k in names or {} if str(k) not in titles]:
        raise ValueError(f"names has {unknown[0]!r}, and the solids count from 1 to {len(shells)}.")
    titles |= {str(k): name for k, name in (names or {}).items()}
    solids = {
        title: (shell.reshape(-1, 3), np.arange(3 * len(shell)).reshape(-1, 3))
        for title, shell in zip(titles.values(), shells, strict=True)
    }
    if len(solids) < len(shells):
        raise ValueError("Two solids have the same name. Give each its own.")
    mesh = from_surfaces(solids, size)
    return mesh if len(shells) > 1 or names else mesh.replace(regions=None)


def _surface_source(path: Path) -> Any:
    """Return `read_source`, and refuse by its size a file with far too many triangles."""
    is_binary_stl = path.suffix.lower() == ".stl" and path.stat().st_size % 50 == 84 % 50
    require_few_triangles(path.stat().st_size // (50 if is_binary_stl else _BYTES_PER_TRIANGLE) - 1)
    with np.errstate(over="ignore"):  # meshio first tries a text file as a binary one
        source = read_source(path)
    if not len(source.points) or not np.isfinite(source.points).all():
        raise ValueError("It has no points, or some that are not finite. Export it again.")
    return source


def _surface(source: Any) -> tuple[Array, Array]:
    """Return the points and triangles; a face with more corners is split into a fan."""
    faces = [np.asarray(block.data) for block in source.cells if block.dim == 2]
    fans = [own[:, [0, k, k + 1]] for own in faces for k in range(1, own.shape[1] - 1)]
    if not fans:
        raise ValueError("It has no faces. Export the surface as triangles.")
    points = np.asarray(source.points[:, :3], float)
    return points, checked_indices("Its faces", np.vstack(fans), 3, len(points))


def _outline_of(source: Any) -> Array | None:
    """Return the corners in order, if the file is a flat shape without a point inside it."""
    if len(source.cells) != 1 or source.cells[0].dim not in (1, 2):
        return None
    faces = np.asarray(source.cells[0].data)
    sides = np.stack([faces, np.roll(faces, -1, axis=1)], axis=2)[
        :, : 1 if faces.shape[1] == 2 else None
    ]
    edges, counts = np.unique(np.sort(sides.reshape(-1, 2), axis=1), axis=0, return_counts=True)
    rim, corners = edges[counts == 1], np.unique(faces)
    if not np.array_equal(np.sort(rim.ravel()), np.repeat(corners, 2)):
        return None
    links = sparse.csr_matrix((np.ones(len(rim)), tuple(rim.T)), (len(source.points),) * 2)
    order = depth_first_order(links, corners[0], directed=False, return_predecessors=False)
    return in_its_plane(source.points)[order] if len(order) == len(corners) else None
