"""Mesh files, through meshio."""

import re
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from eit_meshes import Mesh, polygon
from eit_meshes.checks import MAX_CELLS
from eit_meshes.regions import without_overlaps
from eitkit.common.arrays import Array, Values, values_on
from eitkit.common.reporting import warn
from eitkit.io import files, gmsh_files, mesh_regions
from eitkit.io.foreign import read_eidors
from eitkit.io.formats import format_of
from eitkit.io.planes import in_its_plane

_SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}
_WALL = 3.0  # a wall is at least so many times as large as a typical electrode
_SURFACES = (".stl", ".ply", ".obj", ".off")
_GEOMETRIES = (".geo", ".step", ".stp", ".iges", ".igs", ".brep", ".dxf", ".svg")
_WRITERS: dict[str, dict[str, Any]] = {
    ".vtu": {},
    ".vtk": {},
    ".xdmf": {"data_format": "XML"},  # one file, so that it can be replaced atomically
    ".msh": {"file_format": "gmsh22", "binary": True},  # meshio's ASCII is broken under numpy 2
}


def read_mesh(
    path: files.PathLike, electrodes: list[str] | None = None, *, scale: float = 1.0
) -> Mesh:
    """Read a `Mesh` from Gmsh (2.2 or 4.1), VTU, XDMF, or any other format that meshio reads.

    A flat mesh may lie in any plane, whose coordinates it gets. A flat .stl, .ply, .obj or .off
    shape with no point inside is an outline, and is meshed. A .mat file goes to `read_eidors`.
    Groups of cells, such as Gmsh's physical groups and Netgen's materials, become its regions. A
    cell in several belongs to the smallest.

    Args:
        electrodes: The names or numbers of the groups of surface facets that are electrodes, in
            order. By default the groups named like "electrode 1" or "E1", or else all groups but
            the wall's, in the order of the numbers in their names.
            `meshes.with_electrodes` places others.
        scale: Metres per unit of the file.
    """
    if Path(path).suffix.lower() == ".mat":
        if electrodes:
            raise ValueError("A MATLAB model has no groups, so electrodes can name none. Drop it.")
        mesh = read_eidors(path, scale=scale)[0]
        return mesh if electrodes is None else Mesh(mesh.points, mesh.cells, regions=mesh.regions)
    with files.reading(path) as file:
        source = _source(file)
        if file.suffix.lower() in _SURFACES and (outline := _outline_of(source)) is not None:
            filled = polygon(scale * outline)
            return Mesh(filled.points, filled.cells)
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
        groups = _groups(source, dim)
        if electrodes is None:
            electrodes = _electrode_names(groups, points)
        names = [str(name) for name in electrodes]
        if lacking := [name for name in names if name not in groups]:
            raise ValueError(
                f"It has no group {lacking[0]!r} of surface facets, only {list(groups)}."
            )
        return Mesh(scale * points, cells, [groups[name] for name in names], regions=regions)


def write_mesh(path: files.PathLike, mesh: Mesh, **values: Values) -> None:
    """Write a mesh with its electrodes and regions, and named values, as .vtu, .vtk, .xdmf or .msh.

    The values are per cell, node or region. Electrode facets are cells too, on which "electrode"
    counts from 1. Complex values become two arrays, `name_real` and `name_imag`.
    """
    import meshio

    if (suffix := Path(path).suffix.lower()) not in _WRITERS:
        raise ValueError(
            f"Cannot write {path}. End its name with .npz for a result, or one of {list(_WRITERS)}."
        )
    facets = np.vstack([np.empty((0, mesh.dim), int), *mesh.electrodes])
    owners = np.repeat(np.arange(mesh.n_electrodes) + 1, [len(e) for e in mesh.electrodes])
    cell_of = dict(zip(map(tuple, mesh.boundary_facets.tolist()), mesh.boundary_cells, strict=True))
    behind = np.array([cell_of[tuple(sorted(facet))] for facet in facets.tolist()], int)
    on_cells: dict[str, Any] = {"electrode": [np.zeros(mesh.n_cells, int), owners]}
    on_cells |= {name: [v, v[behind]] for name, v in mesh_regions.as_arrays(mesh).items()}
    on_nodes, groups = {}, dict[str, Array]()
    if suffix == ".msh":
        tags, groups = mesh_regions.as_physical_groups(mesh, mesh.n_electrodes + 1)
        on_cells = {"gmsh:physical": [tags, owners], "gmsh:geometrical": [tags, owners]}
        groups |= {
            f"electrode {k}": np.array([k + 1, mesh.dim - 1]) for k in range(mesh.n_electrodes)
        }
    for name, given in values.items():
        array = values_on(mesh, given)
        is_complex = np.iscomplexobj(array)
        for ending, part in (
            [("_real", array.real), ("_imag", array.imag)] if is_complex else [("", array)]
        ):
            if mesh.basis_of(array) == "node":
                on_nodes[name + ending] = part.astype(float)
            else:
                on_cells[name + ending] = [part.astype(float), part[behind].astype(float)]
    count = 2 if len(facets) else 1
    blocks = [(_SIMPLICES[mesh.dim], mesh.cells), (_SIMPLICES[mesh.dim - 1], facets)][:count]
    on_cells = {name: parts[:count] for name, parts in on_cells.items()}
    points = np.pad(mesh.points, [(0, 0), (0, 3 - mesh.dim)])
    with files.atomic(path) as temporary:
        meshio.Mesh(points, blocks, on_nodes, on_cells, groups).write(temporary, **_WRITERS[suffix])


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


def _groups(source: Any, dim: int) -> dict[str, Array]:
    """Return the surface facets by their group's name, or by its number if it has none."""
    blocks = [k for k, block in enumerate(source.cells) if block.dim == dim - 1]
    if not blocks:
        return {}
    facets = np.vstack([source.cells[k].data[:, :dim] for k in blocks])
    starts = np.cumsum([0, *(len(source.cells[k]) for k in blocks)])
    groups = {}
    for name, members in source.cell_sets.items():
        parts = [
            s + np.asarray(members[k], int)
            for s, k in zip(starts, blocks, strict=False)
            if members[k] is not None
        ]
        if not name.startswith("gmsh:") and any(part.size for part in parts):
            groups[name] = facets[np.concatenate(parts)]
    whole = [name for name, data in source.cell_data.items() if data[0].dtype.kind in "iu"]
    for key in [k for k in ("electrode", "gmsh:physical", *whole) if k in source.cell_data][:1]:
        tags = np.concatenate([source.cell_data[key][k].ravel() for k in blocks]).astype(int)
        names = {
            int(v[0]): name
            for name, v in source.field_data.items()
            if np.size(v) == 2 and v[1] == dim - 1
        }
        if key != "gmsh:geometrical":
            groups = {
                names.get(t, str(t)): facets[tags == t] for t in np.unique(tags[tags > 0])
            } | groups
    return groups


def _electrode_names(groups: dict[str, Array], points: Array) -> list[str]:
    marked = [name for name in groups if re.fullmatch(r"(?i).*ele[ck].*|el?[ _-]?\d+", name)]
    numbered = {name: facets for name, facets in groups.items() if re.search(r"\d", name)}
    names = marked or _without_walls(numbered or groups, points)
    return sorted(names, key=lambda name: [int(n) for n in re.findall(r"\d+", name)])


def _without_walls(groups: dict[str, Array], points: Array) -> list[str]:
    """Return the groups but for large ones that touch another, as no electrodes do."""
    if not groups:
        return []
    nodes = {name: np.unique(facets) for name, facets in groups.items()}
    shared = np.bincount(np.concatenate(list(nodes.values()))) > 1
    edges = {name: points[f[:, 1:]] - points[f[:, :1]] for name, f in groups.items()}
    sizes = {name: np.sqrt(np.linalg.det(e @ e.swapaxes(1, 2))).sum() for name, e in edges.items()}
    largest = _WALL * np.quantile(list(sizes.values()), 0.5, method="lower")
    walls = [name for name in groups if sizes[name] > largest and shared[nodes[name]].any()]
    if walls:
        message = f"The mesh's groups {walls} were taken as its wall, and not as electrodes."
        warn(UserWarning(f"{message} Name the electrodes with `electrodes` to say otherwise."))
    return [name for name in groups if name not in walls]
