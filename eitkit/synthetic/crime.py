"""Noticing readings that are reconstructed on the mesh that made them."""

import zlib
from typing import Any

import numpy as np

from eit_meshes import Mesh
from eitkit.common.arrays import Array
from eitkit.common.reporting import warn


class InverseCrimeWarning(UserWarning):
    """Readings are being reconstructed on the mesh that made them."""


class _Simulated(np.ndarray):
    """Readings that remember, through arithmetic and slicing, which mesh made them."""

    origin: int | None = None

    def __array_finalize__(self, source: Any) -> None:
        self.origin = getattr(source, "origin", None)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if array.ndim == 0 else super().__array_wrap__(array, context)


def made_on(mesh: Mesh, readings: Array) -> Array:
    """Return the readings, marked as simulated on this mesh."""
    marked = readings.view(_Simulated)
    marked.origin = _fingerprint(mesh)
    return marked


def warn_of_inverse_crime(readings: object, mesh: Mesh) -> None:
    """Warn if `simulate` made these readings on this mesh."""
    if isinstance(readings, _Simulated) and readings.origin == _fingerprint(mesh):
        warn(
            InverseCrimeWarning(
                "These readings were simulated on the mesh that now reconstructs them (an inverse "
                "crime), so the image will be too good. Let simulate pick its own mesh."
            )
        )


def _fingerprint(mesh: Mesh) -> int:
    return zlib.crc32(mesh.points.tobytes())
