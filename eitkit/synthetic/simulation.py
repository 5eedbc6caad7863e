"""Readings of a phantom, made on another mesh than the one that reconstructs them."""

import zlib
from collections.abc import Mapping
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
    phantom: float | Field | Mapping[str, Any],
    *,
    noise: float | Noise = 0.0,
    seed: Seed = 0,
    mesh: Mesh | None = None,
    order: int = 2,
) -> Array:
    """Simulate a measurement of a phantom, on a finer mesh than the model's.

    That avoids the inverse crime. The protocol and the contact impedances are the model's.

    Args:
        phantom: A `synthetic.Phantom`, any function from (n, dim) positions in metres to S/m, one
            conductivity, or one for each of the mesh's regions.
        noise: A `synthetic.Noise`, or the standard deviation as a share of each reading.
        seed: The same one gives the same noise.
        mesh: The mesh that makes the readings; by default `meshes.finer(model.mesh)`.
        order: 1 for linear potentials on that mesh, 2 for quadratic ones.

    Returns:
        (n_readings,) readings in V, or in A with voltage drive.

    Example:
        >>> import eitkit as ek
        >>> from eitkit.synthetic import Disk, Phantom
        >>> model = ek.CEM(ek.meshes.disk(size=0.2), ek.protocols.adjacent(16))
        >>> phantom = Phantom(1.0, [(Disk((0.4, 0.0), 0.2), 0.1)])
        >>> ek.simulate(model, phantom, noise=0.01).shape
        (208,)
    """
    mesh = finer(model.mesh) if mesh is None else mesh
    return measure(model.replace(mesh=mesh, order=order, basis="cell"), phantom, noise, seed)


def measure(
    model: CEM,
    phantom: float | Field | Mapping[str, Any],
    noise: float | Noise = 0.0,
    seed: Seed = 0,
) -> Array:
    """Return readings as `simulate` does, but on the model's own mesh.

    For many phantoms, build the finer model once and pass it here.
    """
    noise = noise if isinstance(noise, Noise) else Noise(relative=noise)
    if noise.contact:
        factors = np.random.default_rng(seed).lognormal(0, noise.contact, model.mesh.n_electrodes)
        model = model.replace(contact_impedance=model.contact_impedance * factors)
    body = as_phantom(phantom)
    if isinstance(body.background, Mapping):  # values on nodes would blur the regions
        model = model if model.basis == "cell" else model.replace(basis="cell")
    readings = noise.apply(model.predict(body.on(model.mesh, model.basis)), seed)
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
