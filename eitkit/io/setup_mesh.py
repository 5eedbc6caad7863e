"""Build the mesh that a set-up file's [mesh] table describes."""

from pathlib import Path
from typing import Any

import numpy as np

import eit_meshes as meshes
from eit_meshes import Mesh
from eitkit.io.foreign import EidorsModel, read_model
from eitkit.io.keys import call, choice
from eitkit.io.meshfiles import read_mesh
from eitkit.io.positions import read_positions
from eitkit.io.unmeshed import read_surface

_SHAPES = (
    "disk",
    "ellipse",
    "rectangle",
    "polygon",
    "sheet",
    "cylinder",
    "box",
    "chest",
    "sphere",
    "ellipsoid",
    "head",
)
_PLACING = ("positions", "electrode_width", "electrode_height", "exact", "edge_size")
_COORDINATES = ("positions", "outline", "vertices", "right_lung", "left_lung", "heart")


def mesh_of(table: dict[str, Any], folder: Path, count: int | None) -> EidorsModel:
    """Return the mesh, and what an EIDORS file brings along.

    Args:
        folder: Where files are looked for.
        count: The number of electrodes, for a table that gives none.
    """
    options = {key: _resolved(key, value, folder, table) for key, value in table.items()}
    extrusion, passive = options.pop("extrude", None), options.pop("passive", None)
    if "file" in options or "surfaces" in options:
        model = _from_files(folder, options)
    else:
        shape = choice(options.pop("shape", None), _SHAPES, "Without a file, shape under [mesh]")
        known = {"n_electrodes": count} if count and not extrusion else {}
        model = _bare(call(getattr(meshes, shape), options, "mesh", known))
    if passive is not None:
        mesh = call(model.mesh.with_passive, {"electrodes": passive}, "mesh", {})
        model = _bare(mesh)
    if extrusion is not None:
        extruded = call(meshes.extrude, extrusion, "mesh.extrude", {"mesh": model.mesh})
        model = model._replace(mesh=extruded)
    return model


def files_of(table: dict[str, Any]) -> list[str]:
    """Return the names of the files that the table reads."""
    named = [table.get(key) for key in ("file", *_COORDINATES)]
    named += table["surfaces"].values() if isinstance(table.get("surfaces"), dict) else []
    return [name for name in named if isinstance(name, str) and Path(name).suffix]


def _resolved(key: str, value: Any, folder: Path, table: dict[str, Any]) -> Any:
    """Return the coordinates in a text file that a key names, in the unit of any mesh file."""
    scale = table.get("scale", 1.0) if "file" in table or "surfaces" in table else 1.0
    if key in _COORDINATES and isinstance(value, str) and Path(value).suffix:
        return read_positions(folder / value, scale=scale)
    return value


def _from_files(folder: Path, options: dict[str, Any]) -> EidorsModel:
    placed = {key: options.pop(key) for key in _PLACING if key in options}
    path = folder / str(options.pop("file")) if "file" in options else None
    if path is None:
        model = _bare(call(_from_surfaces, options, "mesh", {"folder": folder}))
    elif path.suffix.lower() == ".mat":
        model = call(read_model, options, "mesh", {"path": path})
    else:
        given: dict[str, Any] = {"path": path} | ({"electrodes": []} if placed else {})
        model = _bare(call(read_mesh, options, "mesh", given))
    if not placed:
        return model
    mesh = call(meshes.with_electrodes, placed, "mesh", {"mesh": model.mesh})
    return model._replace(mesh=mesh, impedances=np.empty(0))


def _from_surfaces(
    folder: Path, surfaces: dict[str, str], scale: float = 1.0, size: float | None = None
) -> Mesh:
    if not isinstance(surfaces, dict):
        raise ValueError('surfaces must name a file for each region: {scalp = "scalp.stl"}.')
    solids = {name: read_surface(folder / file, scale=scale) for name, file in surfaces.items()}
    return meshes.from_surfaces(solids, size)


def _bare(mesh: Mesh) -> EidorsModel:
    return EidorsModel(mesh, None, np.empty(0), None)
