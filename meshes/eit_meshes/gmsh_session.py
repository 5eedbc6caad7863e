"""Borrow gmsh's one session per process, and leave it as it was."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_LOCK = threading.RLock()

# The options that we change, and those of a user's open session that would change our mesh. The
# values are gmsh's defaults, but for the silent terminal.
_OPTIONS = {
    "General.Terminal": 0,
    "Geometry.ScalingFactor": 1,
    "Mesh.Algorithm": 6,
    "Mesh.Algorithm3D": 1,
    "Mesh.ElementOrder": 1,
    "Mesh.MeshSizeExtendFromBoundary": 1,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromCurvature": 0,
    "Mesh.MeshSizeFromPoints": 1,
    "Mesh.MeshSizeMax": 1e22,
    "Mesh.MeshSizeMin": 0,
    "Mesh.RecombineAll": 0,
    "Mesh.SubdivisionAlgorithm": 0,
}


@contextmanager
def empty_model() -> Iterator[Any]:
    """Give the `gmsh` module with an empty current model, to one thread at a time.

    A session that the user has open keeps its models and options. A session that is opened here
    reads no configuration file and sets no signal handler, so it works on any thread.

    Raises:
        ImportError: gmsh does not load.
    """
    gmsh = _import_gmsh()
    with _LOCK, ExitStack() as restore:
        if gmsh.isInitialized():
            restore.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
        else:
            gmsh.initialize([], readConfigFiles=False, interruptible=False)
            restore.callback(gmsh.finalize)
        for name, value in _OPTIONS.items():
            restore.callback(gmsh.option.setNumber, name, gmsh.option.getNumber(name))
            gmsh.option.setNumber(name, value)
        gmsh.model.add("eitkit")
        restore.callback(gmsh.model.remove)
        yield gmsh


def _import_gmsh() -> Any:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise ImportError(
            f"This needs gmsh, which did not load ({error}). Run `pip install pygmsh`; on "
            "Debian or Ubuntu also `apt-get install libglu1-mesa libxcursor1 libxft2 "
            "libxinerama1 libgomp1`. `disk` and `extrude` work without gmsh."
        ) from error
    return gmsh
