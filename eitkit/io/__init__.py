"""Measurement files, set-up files, meshes, and other programs' models."""

from eitkit.io.foreign import from_pyeit, read_eidors
from eitkit.io.measurement import Event, Measurement
from eitkit.io.meshfiles import read_mesh, write_mesh
from eitkit.io.positions import read_positions
from eitkit.io.reading import read
from eitkit.io.setup import Setup, read_setup
from eitkit.io.unmeshed import read_surface

__all__ = [
    "Event",
    "Measurement",
    "Setup",
    "from_pyeit",
    "read",
    "read_eidors",
    "read_mesh",
    "read_positions",
    "read_setup",
    "read_surface",
    "write_mesh",
]
