"""Mesh files, through meshio."""

from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from eit_meshes import Mesh, from_surfaces, polygon
from eit_meshes.checks import MAX_CELLS, checked_indices, require_positive
from eit_meshes.regions import without_overlaps
from eit_meshes.surfaces import enclosed_volume, require_few_triangles, shells_of
from eitkit.common.arrays import Array, Values, values_on
from eitkit.io import files, gmsh_files, mesh_electrodes, mesh_regions, volumes
from eitkit.io.foreign import read_eidors
from eitkit.io.formats import format_of
from eitkit.io.planes import in_its_plane

_SIMPLICES = {0: "vertex", 1: "line", 2: "triangle", 3: "tetra"}
_FLAT = 1e-4  # of a shape's extent; single precision leaves less of a plane
_BYTES_PER_TRIANGLE = 400  # no text format takes more
_SURFACES = (".stl", ".ply", ".obj", ".off")
_GEOMETRIES = (".geo", ".step", ".stp", ".iges", ".igs", ".brep", ".dxf", ".svg")
_WRITERS: dict[str, dict[str, Any]] = {
    ".vtu": {},
    ".vtk": {},
    ".xdmf": {"data_format": "XML"},  # one file, so that it can be replaced atomically
    ".msh": {"file_format": "gmsh22", "binary": True},  # meshio's ASCII is broken under numpy 2
}


def read_mesh(
    path: files.PathLike,
    electrodes: list[str] | None = None,
    *,
    scale: float = 1.0,
    size: float | None = None,
    names: dict[int, str] | None = None,
) -> Mesh:
    """Read a `Mesh` from Gmsh (2.2 or 4.1), VTU, XDMF, or any other format that meshio reads.

    A flat mesh may lie in any plane, whose coordinates it gets. A flat .stl, .ply, .obj or .off
    shape with no point inside is an outline, and is meshed. A .mat file goes to `read_eidors`.
    Groups of cells, such as Gmsh's physical groups and Netgen's materials, become its regions. A
    cell in several belongs to the smallest.

    A closed surface in one of those four formats is meshed by `meshes.from_surfaces`. Its separate
    solids are the regions "1", "2", … from the largest down. A NIfTI or INR volume of labels is
    meshed by `meshes.from_labels`, in the file's own coordinates.

    Args:
        electrodes: The names or numbers of the groups of surface facets that are electrodes, in
            order. By default the groups named like "electrode 1" or "E1", or else all groups but
            the wall's, in the order of the numbers in their names.
            `meshes.with_electrodes` places others.
        scale: Metres per unit of the file.
        size: The cell size in metres, for a file that is still to be meshed.
        names: Of a volume's labels, or of a surface's solids, by their numbers.
    """
    require_positive(scale=scale)
    if volumes.is_volume(path) or Path(path).suffix.lower() in _SURFACES:
        with files.reading(path) as file:
            if (mesh := _meshed(file, scale, size, names)) is not None and electrodes:
                raise ValueError("It has no groups, so electrodes can name none. Drop that.")
            if mesh is not None:
                return mesh
    if size is not None or names is not None:
        raise ValueError("size and names are for a surface or a volume, and this is a mesh.")
    if Path(path).suffix.lower() == ".mat":
        if electrodes:
            raise ValueError("A MATLAB model has no groups, so electrodes can name none. Drop it.")
        mesh = read_eidors(path, scale=scale)[0]
        return mesh if electrodes is None else Mesh(mesh.points, mesh.cells, regions=mesh.regions)
    with files.reading(path) as file:
        source = _source(file)
        dim = max((block.dim for block in source.cells), default=0)
        kinds = {block.type.rstrip("0123456789") for block in source.cells if block.dim == dim}
        if dim < 2 or kinds != {_SIMPLICES[dim]}:
            raise ValueError(
                f"Its cells are {sorted(kinds)}. Mesh the body with triangles or tetrahedra alone, "
                "and in Gmsh give the body a physical group too."
            )
        points = in_its_plane(source.points) if dim == 2 else source.points
        blocks = [k for k, block in enumerate(source.cells) if block.dim == dim]
        cells = np.vstack([source.cells[k].data[:, : dim + 1] for k in blocks])
        if len(cells) > MAX_CELLS:
            raise ValueError(f"It has {len(cells):,} cells, and the limit is {MAX_CELLS:,}.")
        # Gmsh 2.2 repeats a cell for each group that it is in.
        _, first, which = np.unique(np.sort(cells, axis=1), True, True, axis=0)
        cells, number = cells[np.sort(first)], np.argsort(np.argsort(first))[which.ravel()]
        parts = mesh_regions.groups_of(source, blocks, dim)
        regions = without_overlaps({name: number[part] for name, part in parts.items()}, len(cells))
        groups = mesh_electrodes.groups_of(source, dim)
        passive = [groups.pop(name) for name in mesh_electrodes.passive_names(groups)]
        if electrodes is None:
            electrodes = mesh_electrodes.electrode_names(groups, points)
        wanted = [str(name) for name in electrodes]
        if lacking := [name for name in wanted if name not in groups]:
            raise ValueError(
                f"It has no group {lacking[0]!r} of surface facets, only {list(groups)}."
            )
        chosen = [groups[name] for name in wanted]
        return Mesh(scale * points, cells, chosen, regions=regions, passive=passive)


def read_surface(path: files.PathLike, *, scale: float = 1.0) -> tuple[Array, Array]:
    """Read an STL, PLY, OBJ or OFF file as the points and triangles that `from_surfaces` takes.

    Args:
        scale: Metres per unit of the file.
    """
    require_positive(scale=scale)
    with files.reading(path) as file:
        points, triangles = _surface(_surface_source(file))
        return scale * points, triangles


def write_mesh(path: files.PathLike, mesh: Mesh, **values: Values) -> None:
    """Write a mesh with its electrodes and regions, and named values, as .vtu, .vtk, .xdmf or .msh.

    The values are per cell, node or region. Electrode facets are cells too, on which "electrode"
    counts from 1, and from −1 down on passive conductors. Complex values become two arrays,
    `name_real` and `name_imag`.
    """
    import meshio

    if (suffix := Path(path).suffix.lower()) not in _WRITERS:
        raise ValueError(
            f"Cannot write {path}. End its name with one of {list(_WRITERS)}; or for an image with "
            ".npz, .html or .nii."
        )
    parts = mesh_electrodes.blocks_of(mesh)

    def on_all(array: Array) -> list[Array]:
        return [array, *(array[part.cells] for part in parts)]

    on_cells: dict[str, Any] = {"electrode": [np.zeros(mesh.n_cells, int)]}
    on_cells["electrode"] += [part.numbers for part in parts]
    on_cells |= {name: on_all(array) for name, array in mesh_regions.as_arrays(mesh).items()}
    on_nodes, groups = {}, dict[str, Array]()
    if suffix == ".msh":
        count = mesh.n_electrodes
        tags, groups = mesh_regions.as_physical_groups(mesh, count + len(mesh.passive) + 1)
        owners = [np.where(p.numbers > 0, p.numbers, count - p.numbers) for p in parts]
        on_cells = {"gmsh:physical": [tags, *owners], "gmsh:geometrical": [tags, *owners]}
        for k, own in enumerate((*mesh.electrodes, *mesh.passive)):
            title = f"electrode {k}" if k < count else f"passive {k - count}"
            groups[title] = np.array([k + 1, own.shape[1] - 1])
    for name, given in values.items():
        array = values_on(mesh, given)
        is_complex = np.iscomplexobj(array)
        for ending, part in (
            [("_real", array.real), ("_imag", array.imag)] if is_complex else [("", array)]
        ):
            if mesh.basis_of(array) == "node":
                on_nodes[name + ending] = part.astype(float)
            else:
                on_cells[name + ending] = on_all(part.astype(float))
    simplices = [mesh.cells, *(part.corners for part in parts)]
    if suffix == ".xdmf":  # meshio writes a vertex wrongly, so it is a facet of one repeated node
        simplices[1:] = [np.broadcast_to(own, (len(own), mesh.dim)) for own in simplices[1:]]
    blocks = [(_SIMPLICES[corners.shape[1] - 1], corners) for corners in simplices]
    points = np.pad(mesh.points, [(0, 0), (0, 3 - mesh.dim)])
    with files.atomic(path) as temporary:
        meshio.Mesh(points, blocks, on_nodes, on_cells, groups).write(temporary, **_WRITERS[suffix])


def _meshed(path: Path, scale: float, size: float | None, names: Any) -> Mesh | None:
    """Return the mesh of a volume, a closed surface or an outline; None for a flat mesh."""
    if volumes.is_volume(path):
        return volumes.meshed(path, scale, size, names)
    source = _surface_source(path)
    spread = np.linalg.svd(source.points - source.points.mean(axis=0), compute_uv=False)
    if len(spread) < 3 or spread[2] < _FLAT * spread[0]:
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
    """Return `_source`, and refuse by its size a file with far too many triangles."""
    is_binary_stl = path.suffix.lower() == ".stl" and path.stat().st_size % 50 == 84 % 50
    require_few_triangles(path.stat().st_size // (50 if is_binary_stl else _BYTES_PER_TRIANGLE) - 1)
    with np.errstate(over="ignore"):  # meshio first tries a text file as a binary one
        source = _source(path)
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


def _source(path: Path) -> Any:
    """Return the file as a `meshio.Mesh`."""
    import meshio

    suffix = path.suffix.lower()
    with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
        if path.suffix != ".gz" and format_of(path) == "gmsh":
            return gmsh_files.read(path)
        if suffix in _GEOMETRIES:
            raise ValueError(
                "It is a geometry, and has no mesh. Mesh it in Gmsh, and save a .msh file."
            )
        if suffix not in meshio.extension_to_filetypes and path.name[-3:] != ".gz":
            raise ValueError(f"{suffix!r} is no known suffix of a mesh. Save it as .msh or .vtu.")
        try:
            return meshio.read(path)
        except (MemoryError, PermissionError):
            raise
        except (Exception, SystemExit) as error:  # meshio exits
            cause = "" if isinstance(error, SystemExit) else f" ({type(error).__name__}: {error})"
            raise ValueError(
                f"meshio cannot read it as a {suffix} mesh{cause}. Save it as .msh or .vtu."
            ) from None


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
