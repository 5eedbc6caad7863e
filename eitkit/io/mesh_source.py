"""Any file that meshio reads, with plain errors."""

from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from typing import Any

from eitkit.io import gmsh_files
from eitkit.io.formats import format_of

_GEOMETRIES = (".geo", ".step", ".stp", ".iges", ".igs", ".brep", ".dxf", ".svg")


def read_source(path: Path) -> Any:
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
