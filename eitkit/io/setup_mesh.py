"""Build the mesh that a set-up file's [mesh] table describes."""

from pathlib import Path
from typing import Any

import eit_meshes as meshes
from eit_meshes import Mesh
from eit_protocols import Protocol
from eitkit.io.foreign import read_eidors
from eitkit.io.keys import call, choice
from eitkit.io.meshfiles import read_mesh

_SHAPES = ("disk", "ellipse", "rectangle", "polygon", "sheet", "cylinder", "box", "chest")


def mesh_of(
    table: dict[str, Any], folder: Path, count: int | None
) -> tuple[Mesh, Protocol | None, dict[str, Any]]:
    """Return the mesh, and the protocol and the arguments of `CEM` that a mesh file brings along.

    Args:
        folder: Where a mesh file is looked for.
        count: The number of electrodes, for a table that gives none.
    """
    options, protocol, settings = dict(table), None, {}
    extrusion = options.pop("extrude", None)
    if "file" not in options:
        shape = choice(options.pop("shape", None), _SHAPES, "Without a file, shape under [mesh]")
        known = {"n_electrodes": count} if count and not extrusion else {}
        mesh = call(getattr(meshes, shape), options, "mesh", known)
    else:
        source = {"path": folder / str(options.pop("file"))}
        placed: dict[str, Any] = {
            k: options.pop(k) for k in ("positions", "electrode_width") if k in options
        }
        if source["path"].suffix.lower() == ".mat":
            mesh, protocol, impedances = call(read_eidors, options, "mesh", source)
            settings = {"contact_impedance": impedances} if len(impedances) and not placed else {}
        else:
            mesh = call(read_mesh, options, "mesh", source | ({"electrodes": []} if placed else {}))
        if placed:
            mesh = call(meshes.with_electrodes, placed, "mesh", {"mesh": mesh})
    if extrusion is not None:
        mesh = call(meshes.extrude, extrusion, "mesh.extrude", {"mesh": mesh})
    return mesh, protocol, settings
