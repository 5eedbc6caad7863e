"""Gmsh's .msh files. meshio reads most, and Gmsh itself converts those that it cannot."""

import os
import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from eit_meshes.gmsh_session import empty_model
from eitkit.common import machine
from eitkit.io import files
from eitkit.io.mesh_regions import NO_REGION

_CONVERT = "Convert it: gmsh old.msh -save -format msh22 -o new.msh"
_NO_GMSH = 3  # the exit status of the converting process
_SECONDS = 600


def read(path: Path) -> Any:
    """Return the file as a `meshio.Mesh`, without any values on its elements."""
    content = path.read_bytes().partition(b"$ElementData")[0]  # meshio fails on those in format 2.2
    stated = re.search(rb"\$MeshFormat\s+(\d+(?:\.\d+)?)", content[:10_000])
    version = stated[1].decode() if stated else "1"
    if version == "1":
        raise ValueError(f"It has Gmsh's format 1, which is not read. {_CONVERT}")
    with TemporaryDirectory() as folder:
        # In a folder of its own, since Gmsh would also run a script that lay beside the file.
        (bare := Path(folder) / "bare.msh").write_bytes(content)
        try:
            if b"$PartitionedEntities" not in content:  # meshio would misread its groups
                return _by_meshio(bare)
        except ValueError:
            if version in ("4", "4.0"):
                raise ValueError(
                    f"It has Gmsh's format 4.0, which is not read. {_CONVERT}"
                ) from None
            if version != "4.1":
                raise
        return _by_meshio(_converted(bare))


def _by_meshio(path: Path) -> Any:
    from meshio import gmsh

    with files.parsing("a Gmsh mesh"):
        return gmsh.read(path)


def _converted(path: Path) -> Path:
    """Return a copy in format 2.2. It is made in another process, since Gmsh may crash."""
    target = path.with_name("converted.msh")
    # The user's own folders come last, so that a gmsh.py in one of them is not run.
    own = {Path.cwd(), Path(sys.path[0]).resolve()}
    folders = sorted((Path(entry).resolve() for entry in sys.path), key=own.__contains__)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    command = [str(python := machine.python()), "-P", "-m", __name__, str(path), str(target)]
    try:
        status = (
            _NO_GMSH
            if python is None
            else subprocess.run(
                command, capture_output=True, timeout=_SECONDS, check=False, env=environment
            ).returncode
        )
    except subprocess.TimeoutExpired:
        status = 1
    if status == _NO_GMSH:
        raise ValueError(
            "meshio cannot read it, as with Gmsh 4.1 files that have all elements, parametric "
            f"coordinates or partitions, and gmsh does not load here. {_CONVERT}"
        )
    if status:
        raise ValueError("It starts as a Gmsh mesh, but is damaged. Save or copy it again.")
    return target


def _convert(source: str, target: str) -> None:
    with empty_model() as gmsh:
        gmsh.merge(source)
        gmsh.model.mesh.unpartition()
        # Only elements in a physical group keep their group in format 2.2, so the body gets one.
        dim = max(dim for dim in (1, 2, 3) if len(gmsh.model.mesh.getElementTypes(dim)))
        entities = [tag for _, tag in gmsh.model.getEntities(dim)]
        if rest := [k for k in entities if not len(gmsh.model.getPhysicalGroupsForEntity(dim, k))]:
            gmsh.model.addPhysicalGroup(dim, rest, name=NO_REGION)
        for name, value in {
            "MshFileVersion": 2.2,
            "Binary": 1,
            "SaveAll": 0,
            "SaveParametric": 0,
        }.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.write(target)


if __name__ == "__main__":
    try:
        _convert(*sys.argv[1:])
    except ImportError:
        sys.exit(_NO_GMSH)
