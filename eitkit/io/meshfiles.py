"""Mesh files, through meshio."""

import re
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eit_meshes import Mesh
from eit_meshes.checks import MAX_CELLS
from eitkit.common.arrays import Array
from eitkit.io import files

_SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}
_WRITERS: dict[str, dict[str, Any]] = {
    ".vtu": {},
    ".vtk": {},
    ".xdmf": {"data_format": "XML"},  # one file, so that it can be replaced atomically
    ".msh": {"file_format": "gmsh22", "binary": True},  # meshio's ASCII is broken under numpy 2
}


def read_mesh(
    path: files.PathLike, electrodes: list[str] | None = None, *, scale: float = 1.0
) -> Mesh:
    """A mesh from Gmsh (2.2 or 4.1), VTU, XDMF, or any other format that meshio reads.

    Args:
        electrodes: The names or numbers of the groups of surface facets that are electrodes, in
            order. By default the groups named like "electrode 1" or "E1", or else all groups, in
            the order of the numbers in their names. `meshes.with_electrodes` places others.
        scale: Metres per unit of the file.
    """
    import meshio

    with files.reading(path) as file:
        with files.parsing("a mesh file"), redirect_stdout(StringIO()), redirect_stderr(StringIO()):
            source = _read_gmsh(file) if file.suffix.lower() == ".msh" else meshio.read(file)
        dim = max((block.dim for block in source.cells), default=0)
        kinds = {block.type.rstrip("0123456789") for block in source.cells if block.dim == dim}
        if dim < 2 or kinds != {_SIMPLICES[dim]}:
            raise ValueError(
                f"Its cells are {sorted(kinds)}. Mesh the body with triangles or tetrahedra alone, "
                "and in Gmsh give the body a physical group too."
            )
        if np.ptp(source.points[:, dim:], axis=0).sum() > 1e-9 * np.ptp(source.points):
            raise ValueError("Its triangles are not in the x–y plane. Mesh the volume, or turn it.")
        cells = np.vstack([block.data[:, : dim + 1] for block in source.cells if block.dim == dim])
        if len(cells) > MAX_CELLS:
            raise ValueError(f"It has {len(cells):,} cells, and the limit is {MAX_CELLS:,}.")
        # Gmsh 2.2 repeats a cell for each group that it is in.
        cells = cells[np.sort(np.unique(np.sort(cells, axis=1), True, axis=0)[1])]
        groups = _groups(source, dim)
        names = _electrode_names(groups) if electrodes is None else [str(e) for e in electrodes]
        if lacking := [name for name in names if name not in groups]:
            raise ValueError(
                f"It has no group {lacking[0]!r} of surface facets, only {list(groups)}."
            )
        return Mesh(scale * source.points[:, :dim], cells, [groups[name] for name in names])


def write_mesh(path: files.PathLike, mesh: Mesh, **values: ArrayLike) -> None:
    """Write a mesh, its electrodes, and named values per cell or node as .vtu, .vtk, .xdmf or .msh.

    Electrode facets are cells too, on which "electrode" counts from 1. Complex values become two
    arrays, `name_real` and `name_imag`.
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
    on_nodes, groups = {}, {}
    if suffix == ".msh":
        tags = [np.full(mesh.n_cells, mesh.n_electrodes + 1), owners]
        on_cells = {"gmsh:physical": tags, "gmsh:geometrical": tags}
        groups = {
            f"electrode {k}": np.array([k + 1, mesh.dim - 1]) for k in range(mesh.n_electrodes)
        }
    for name, given in values.items():
        array = np.asarray(given)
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


def _read_gmsh(path: Path) -> Any:
    """Without any values on the elements, which meshio cannot read from format 2.2."""
    import meshio

    with TemporaryDirectory() as folder:
        bare = Path(folder) / "bare.msh"
        bare.write_bytes(path.read_bytes().partition(b"$ElementData")[0])
        return meshio.read(bare, "gmsh")


def _groups(source: Any, dim: int) -> dict[str, Array]:
    """Surface facets by their group's name, or its number if it has none."""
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


def _electrode_names(groups: dict[str, Array]) -> list[str]:
    marked = [name for name in groups if re.fullmatch(r"(?i).*ele[ck].*|el?[ _-]?\d+", name)]
    numbered = [name for name in groups if re.search(r"\d", name)]
    return sorted(
        marked or numbered or groups, key=lambda name: [int(n) for n in re.findall(r"\d+", name)]
    )
