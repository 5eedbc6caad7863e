"""A simulated instrument, whose errors are drawn from the nuisances that reconstruction fits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from eit_meshes.lazy import lazy
from eit_protocols import Protocol
from eitkit.calibration.calibration import instrument_of
from eitkit.common.arrays import Array
from eitkit.forward import CEM
from eitkit.instrument import Instrument
from eitkit.instrument.channels import Gains, Offsets
from eitkit.instrument.electrodes import ElectrodeMoves
from eitkit.instrument.leaks import AmplifiersAndLeaks
from eitkit.instrument.outline import OutlineBends
from eitkit.synthetic.noise import Noise, Seed

# Each kind of error has its own stream, so that adding one leaves the others as they were.
_KINDS = ("shift", "outline", "gain", "offset", "crosstalk", "leakage", "drift")


@dataclass(frozen=True, eq=False)
class Device:
    """An instrument with the fixed errors of a `Noise`.

    Attributes:
        model: On the mesh that makes the readings.
        seed: That of the fixed errors.
    """

    model: CEM
    noise: Noise
    seed: Seed

    def __post_init__(self) -> None:
        if self.model.protocol.drive != "current" and (self.noise.crosstalk or self.noise.leakage):
            raise ValueError("crosstalk and leakage are errors of current drive. Leave them out.")
        if self.noise.outline and self.model.mesh.dim == 3:
            raise ValueError("outline is for a 2D body. In 3D, give a deformed `mesh`.")

    def on(self, background: Array, seed: Seed) -> Instrument:
        """Return the instrument on a body with this conductivity in each cell.

        Args:
            seed: That of the contact impedances, which are new whenever it is attached.
        """
        noise, model = self.noise, self._attached.model
        if noise.contact:
            factors = np.random.default_rng(seed).lognormal(
                0, noise.contact, model.mesh.n_electrodes
            )
            model = model.replace(contact_impedance=model.contact_impedance * factors)
        instrument = self._attached.replace(model=model, background=background)
        if noise.gain:
            gains = _gains(model.protocol)
            instrument = gains.apply(instrument, self._drawn("gain", gains.count))
        if noise.offset:
            size = np.sqrt(np.mean(np.abs(self._attached.model.predict(background)) ** 2))
            channels = _members(model.protocol.channels[1])
            amounts = self._drawn("offset", channels.shape[1])
            instrument = Offsets(size * channels).apply(instrument, amounts)
        if noise.crosstalk or noise.leakage:
            parts = [
                self._drawn(kind, model.mesh.n_electrodes) for kind in ("crosstalk", "leakage")
            ]
            instrument = AmplifiersAndLeaks().apply(instrument, np.concatenate(parts))
        return instrument

    def drifts(self, seed: Seed) -> Iterator[Array | float]:
        """Yield for one frame after the other the factor by which each reading has drifted."""
        gains, rng = _gains(self.model.protocol), _stream(seed, "drift")
        instrument = Instrument(self.model, 1.0)
        while True:
            if self.noise.drift:
                instrument = gains.apply(
                    instrument, self.noise.drift * rng.normal(size=[gains.count])
                )
            yield instrument.gains

    @lazy
    def _attached(self) -> Instrument:
        """The instrument with the errors that do not depend on the body's conductivity."""
        instrument, mesh = self._calibrated(), self.model.mesh
        if self.noise.shift:
            moves = ElectrodeMoves(smallest=0.0)
            slides = moves.groups(instrument) == 0
            instrument = moves.apply(instrument, slides * self._drawn("shift", len(slides)))
        if self.noise.outline:
            # Bending the tangent by a cos(n t) moves a circle by a n / (n² − 1) of its radius.
            bends = OutlineBends()
            orders = np.asarray(bends.groups(instrument)) + 2
            sizes = (orders**2 - 1) / orders**2 / np.sqrt(np.sum(orders**-2.0) / 2)
            amounts = sizes * self._drawn("outline", len(orders))
            while not np.array_equal(step := bends.limited(instrument, amounts), amounts):
                if np.linalg.norm(step) < np.linalg.norm(amounts) / mesh.n_electrodes:
                    raise ValueError("The mesh cannot be bent so far. Lower the noise's outline.")
                instrument, amounts = bends.apply(instrument, step), amounts - step
            instrument = bends.apply(instrument, amounts)
        return instrument

    def _calibrated(self) -> Instrument:
        """Return the ideal instrument, or the one that reads the calibration's reference."""
        if (calibration := self.noise.calibration) is None:
            return Instrument(self.model, 1.0)
        found, mesh = instrument_of(calibration), self.model.mesh
        body = np.broadcast_to(found.background, found.model.n_parameters)
        body = found.model.mesh.interpolation(mesh.centroids, found.model.basis) @ body
        # The offsets held the error of the calibration's mesh, and must now hold this one's.
        fields, found = self.model.evaluate(body), found.replace(model=self.model)
        lacking = found.ideal(calibration.readings, fields) - fields.prediction
        return found.replace(offsets=found.offsets + lacking)

    def _drawn(self, kind: str, count: int) -> Array:
        return _stream(self.seed, kind).normal(0, getattr(self.noise, kind), count)


def _stream(seed: Seed, kind: str) -> np.random.Generator:
    entropy: Sequence[int] = np.ravel(seed).tolist()
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(9, _KINDS.index(kind))))


def _gains(protocol: Protocol) -> Gains:
    """Return the gains of each channel and of each drive pattern."""
    return Gains(np.hstack([_members(protocol.channels[1]), _members(protocol.patterns)]))


def _members(groups: Array) -> Array:
    return 1.0 * (groups[:, None] == np.arange(groups.max() + 1))
