"""Readings of a phantom, made on another mesh than the one that reconstructs them."""

import zlib
from typing import Any

import numpy as np

from eit_meshes import Mesh, finer
from eitkit.common.arrays import Array
from eitkit.common.reporting import warn
from eitkit.forward import CEM
from eitkit.synthetic.noise import Noise, Seed
from eitkit.synthetic.phantoms import Field, as_phantom


class InverseCrimeWarning(UserWarning):
    """Readings are being reconstructed on the mesh that made them."""


class _Simulated(np.ndarray):
    """Readings that remember, through arithmetic and slicing, which mesh made them."""

    origin: int | None = None

    def __array_finalize__(self, source: Any) -> None:
        self.origin = getattr(source, "origin", None)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if array.ndim == 0 else super().__array_wrap__(array, context)


def simulate(
    model: CEM,
    phantom: float | Field,
    *,
    noise: float | Noise = 0.0,
    seed: Seed = 0,
    mesh: Mesh | None = None,
    order: int = 2,
) -> Array:
    """The (n_readings,) readings that the model's instrument would take of a phantom.

    Args:
        phantom: A `Phantom`, any function of (n, dim) positions, or one conductivity.
        noise: A `Noise`, or the standard deviation as a share of each reading.
        mesh: The mesh that makes the readings; by default `meshes.finer(model.mesh)`.
        order: Of its potentials.
    """
    mesh = finer(model.mesh) if mesh is None else mesh
    return measure(model.replace(mesh=mesh, order=order, basis="cell"), phantom, noise, seed)


def measure(
    model: CEM, phantom: float | Field, noise: float | Noise = 0.0, seed: Seed = 0
) -> Array:
    """`simulate` on the model's own mesh: for many phantoms, build that finer model once."""
    noise = noise if isinstance(noise, Noise) else Noise(relative=noise)
    if noise.contact:
        factors = np.random.default_rng(seed).lognormal(0, noise.contact, model.mesh.n_electrodes)
        model = model.replace(contact_impedance=model.contact_impedance * factors)
    readings = noise.apply(model.predict(as_phantom(phantom).on(model.mesh, model.basis)), seed)
    readings[model.protocol.involves(noise.lost)] = np.nan
    marked = readings.view(_Simulated)
    marked.origin = _fingerprint(model.mesh)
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
