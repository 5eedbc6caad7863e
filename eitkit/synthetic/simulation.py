"""Readings of a phantom, made on another mesh than the one that reconstructs them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eit_meshes import Mesh, finer, refine
from eit_meshes.lazy import lazy
from eit_meshes.refinement import graded
from eitkit.common.arrays import Array
from eitkit.common.reporting import warn
from eitkit.forward import CEM
from eitkit.instrument import Instrument
from eitkit.synthetic.clean import CleanReadings, clean_readings, without_detail
from eitkit.synthetic.crime import made_on
from eitkit.synthetic.device import Device
from eitkit.synthetic.noise import Noise, Seed, as_noise, with_noise
from eitkit.synthetic.phantoms import Field, Phantom, as_phantom

Body = float | Field | Mapping[str, Any]
"""A phantom, a function of position, one conductivity, or one for each region."""

_EXACT_ENOUGH = 0.02  # as a share of the signal, for readings without noise


class SimulationWarning(UserWarning):
    """The error of simulated readings may exceed their noise."""


def simulate(
    model: CEM,
    phantom: Body | Sequence[Body],
    *,
    noise: float | Noise = 0.0,
    seed: Seed = 0,
    mesh: Mesh | None = None,
    order: int = 2,
) -> Array:
    """Simulate a measurement of a phantom, without the inverse crime.

    The readings come from a mesh that follows the regions and the objects, however thin they are,
    and shares no other inner node with the model's. The protocol and the contact impedances are the
    model's. A plain function cannot be followed: it gets a `synthetic.SimulationWarning` if the
    readings' error may exceed their noise.

    Args:
        phantom: A `synthetic.Phantom`, any function from (n, dim) positions in metres to S/m, one
            conductivity, or one for each of the mesh's regions. A list of phantoms gives frames.
        noise: A `synthetic.Noise`, or the standard deviation as a share of each reading.
        seed: The same one gives the same noise. It does not change the instrument's fixed errors.
        mesh: The mesh to cut along the objects. By default it is the model's, made finer. The
            model's own mesh is left uncut, for an inverse crime on purpose.
        order: 1 for linear potentials on that mesh, 2 for quadratic ones.

    Returns:
        (n_readings,) or (n_frames, n_readings) readings in V, or in A with voltage drive.

    Example:
        >>> import eitkit as ek
        >>> from eitkit.synthetic import Disk, Phantom
        >>> model = ek.CEM(ek.meshes.disk(size=0.2), ek.protocols.adjacent(16))
        >>> phantom = Phantom(1.0, [(Disk((0.4, 0.0), 0.2), 0.1)])
        >>> ek.simulate(model, phantom, noise=0.01).shape
        (208,)
    """
    return Simulator.of(model, as_noise(noise), mesh, order).measure(phantom, seed)


def measure(
    model: CEM, phantom: Body | Sequence[Body], noise: float | Noise = 0.0, seed: Seed = 0
) -> Array:
    """Return readings as `simulate` does, but cut the model's own mesh along the objects."""
    model = model if model.basis == "cell" else model.replace(basis="cell")
    return Simulator(_as_calibrated(model, as_noise(noise), model.mesh), as_noise(noise)).measure(
        phantom, seed
    )


def simulation_error(
    model: CEM,
    phantom: Body,
    *,
    reference: Body | None = None,
    mesh: Mesh | None = None,
    order: int = 2,
) -> Array:
    """Estimate how far each of the readings from `simulate` is from the exact one.

    It simulates again with cells of half the size, which takes about five times as long in 2D and
    twenty times in 3D. The body's surface and its regions count as exact.

    Args:
        reference: Another phantom. The error is then that of the change from it.
        phantom, mesh, order: As for `simulate`.

    Returns:
        (n_readings,) sizes of the errors, in the readings' unit.

    Example:
        >>> import eitkit as ek
        >>> from eitkit.synthetic import Crack, Phantom, simulation_error
        >>> model = ek.CEM(ek.meshes.disk(size=0.2), ek.protocols.adjacent(16))
        >>> cracked = Phantom(1.0, [(Crack([(0, 0), (0.6, 0)], 0.001), 1e-6)])
        >>> signal = ek.simulate(model, cracked) - ek.simulate(model, 1.0)
        >>> bool(simulation_error(model, cracked, reference=1.0).max() < 0.02 * signal.max())
        True
    """
    coarse = Simulator.of(model, Noise(), mesh, order)
    fine = Simulator(coarse.model.replace(mesh=refine(coarse.model.mesh)), Noise(), fineness=2)
    change, within_cells = np.zeros((2, model.n_readings))
    for sign, body in [(1, phantom)] if reference is None else [(1, phantom), (-1, reference)]:
        first, second = (each.clean([as_phantom(body)], 0)[0] for each in (coarse, fine))
        change = change + sign * (first.readings - second.readings)
        within_cells = within_cells + first.error
    # At rims and tips the error falls only in proportion to the cells' size, so half of it is left.
    return np.maximum(2 * np.abs(change), within_cells)


@dataclass(frozen=True, eq=False)
class Simulator:
    """What `simulate` builds once for any number of phantoms.

    Attributes:
        model: On the mesh to start from, with a conductivity per cell.
        follows: Whether that mesh is cut along the objects, or only gets their means in its cells.
        fineness: As for `following`.
    """

    model: CEM
    noise: Noise
    follows: bool = True
    fineness: float = 1.0

    @classmethod
    def of(cls, model: CEM, noise: Noise, mesh: Mesh | None = None, order: int = 2) -> "Simulator":
        """Return the simulator for the arguments of `simulate`."""
        follows, model = mesh is not model.mesh, _as_calibrated(model, noise, mesh)
        if mesh is None:
            mesh = graded(model.mesh) if order == 2 else finer(model.mesh)
        return cls(model.replace(mesh=mesh, order=order, basis="cell"), noise, follows)

    def measure(self, given: Any, seed: Seed) -> Array:
        """Return what `simulate` does."""
        if not isinstance(given, list | tuple) or not any(map(_is_more_than_a_number, given)):
            return made_on(self.model.mesh, self.frames([as_phantom(given)], seed)[0])
        return made_on(self.model.mesh, self.frames(list(map(as_phantom, given)), seed))

    def frames(self, phantoms: Sequence[Phantom], seed: Seed) -> Array:
        """Return (n_frames, n_readings) noisy readings; the first do not depend on later frames."""
        found, frames = self.clean(phantoms, seed), []
        for k, (own, drift) in enumerate(zip(found, self._device(seed).drifts(seed), strict=False)):
            own_seed = [*np.ravel(seed), 0, k] if k else seed
            frames.append(with_noise(drift * own.readings, self.noise, own_seed))
        if self.follows:
            _warn_of_error(max(found, key=lambda own: np.nansum(own.error**2)), self.noise)
        return np.where(self.model.protocol.involves(self.noise.lost), np.nan, frames)

    def clean(self, phantoms: Sequence[Phantom], seed: Seed) -> list[CleanReadings]:
        """Return each phantom's readings with the instrument's fixed errors alone."""
        plain = [without_detail(phantom, self.model) for phantom in phantoms]
        instrument = self._device(seed).on(plain[0], seed)
        return [
            self._read(instrument.replace(background=background), phantom)
            for phantom, background in zip(phantoms, plain, strict=True)
        ]

    def _read(self, instrument: Instrument, phantom: Phantom) -> CleanReadings:
        if self.follows:
            return clean_readings(instrument, phantom, self.fineness)
        readings = instrument.read(instrument.model.evaluate(phantom.on(instrument.model.mesh)))
        return CleanReadings(readings, readings, np.zeros(len(readings)))

    def _device(self, seed: Seed) -> Device:
        return self._fixed_device or Device(self.model, self.noise, seed)

    @lazy
    def _fixed_device(self) -> Device | None:
        seed = self.noise.instrument
        return None if seed is None else Device(self.model, self.noise, seed)


def _is_more_than_a_number(body: Any) -> bool:
    return callable(body) or isinstance(body, Mapping)


def _as_calibrated(model: CEM, noise: Noise, mesh: Mesh | None) -> CEM:
    """Return the model as a calibration found it; on the given mesh, if there is one."""
    if noise.calibration is None:
        return model
    found, ours = noise.calibration.model, model.protocol
    arrays = [(ours.drives, found.protocol.drives), (ours.senses, found.protocol.senses)]
    if not all(a.shape == b.shape and np.allclose(a, b) for a, b in arrays):
        raise ValueError("The noise is like an instrument with another protocol. Use its model.")
    return found if mesh is None else found.replace(mesh=mesh, order=model.order, basis="cell")


def _warn_of_error(found: CleanReadings, noise: Noise) -> None:
    error, signal, size, deviation = (
        np.sqrt(np.nanmean(np.abs(values) ** 2))
        for values in (
            found.error,
            found.readings - found.plain,
            found.readings,
            noise.deviation(found.readings),
        )
    )
    if error > max(deviation or _EXACT_ENOUGH * signal, 1e-9 * size):
        warn(
            SimulationWarning(
                f"The phantom has edges that the mesh cannot follow, so the readings may be off by "
                f"{error / size:.2%}, with a noise of {deviation / size:.2%} and a signal of "
                f"{signal / size:.2%}. Build it from eitkit's shapes, or give a finer `mesh`."
            )
        )
