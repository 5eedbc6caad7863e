"""Mesh files, through meshio."""

from pathlib import Path
from typing import Any

import numpy as np

from eit_meshes import Mesh
from eit_meshes.checks import MAX_CELLS, require_positive
from eit_meshes.regions import without_overlaps
from eitkit.common.arrays import Array, Values, values_on
from eitkit.io import files, mesh_electrodes, mesh_regions, unmeshed
from eitkit.io.foreign import read_body
from eitkit.io.mesh_source import read_source
from eitkit.io.planes import in_its_plane

_SIMPLICES = {0: "vertex", 1: "line", 2: "triangle", 3: "tetra"}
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
    shape with no point inside is an outline, and is meshed. A .mat file is read as by
    `read_eidors`. Groups of cells, such as Gmsh's physical groups and Netgen's materials, become
    its regions. A cell in several belongs to the smallest.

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
    if unmeshed.may_be_unmeshed(path):
        with files.reading(path) as file:
            if (mesh := unmeshed.meshed(file, scale, size, names)) is not None and electrodes:
                raise ValueError("It has no groups, so electrodes can name none. Drop that.")
            if mesh is not None:
                return mesh
    if size is not None or names is not None:
        raise ValueError("size and names are for a surface or a volume, and this is a mesh.")
    if Path(path).suffix.lower() == ".mat":
        if electrodes:
            raise ValueError("A MATLAB model has no groups, so electrodes can name none. Drop it.")
        return read_body(path, scale, with_electrodes=electrodes is None)
    with files.reading(path) as file:
        source = read_source(file)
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
