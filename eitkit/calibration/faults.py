"""The ways in which an instrument departs from its model, each as a set of changes of readings."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eit_meshes.sliding import Sliding
from eitkit.arrays import Array
from eitkit.calibration.background import electrode_width
from eitkit.forward import CEM, Fields


@dataclass(frozen=True, eq=False)
class Faults:
    """Families of faults. Each is scaled so that a coefficient of 0.01 is a plausible size."""

    model: CEM
    background: float

    def modes(self, fields: Fields) -> dict[str, Array]:
        """For each family, (n_readings, k) changes of the readings per unit of its coefficients."""
        protocol, predicted = self.model.protocol, fields.prediction[:, None]
        contact = fields.contact_jacobian() * self._contact_scale
        moves = fields.shape_jacobian(self._sliding.velocities)
        moves = moves.reshape(len(moves), protocol.n_electrodes, -1)
        modes = {
            "contact": contact,
            "common contact": 10 * contact.sum(axis=1, keepdims=True),
            "position": moves[..., :-1].reshape(len(moves), -1),
            "size": moves[..., -1],
            "common size": 3 * moves[..., -1].sum(axis=1, keepdims=True),
            "channel gain": self.channels * predicted,
            "drive gain": self._patterns * predicted,
            "channel offset": self.channels * np.sqrt(np.mean(predicted**2)) / 10,
        }
        if protocol.drive == "current" and self.channels.size:
            # Many sources ground the sink, so amplifiers and stray paths see potentials from it.
            sinks = protocol.drives.argmin(axis=1)[protocol.patterns][:, None]
            potentials = (protocol.drives @ fields.transfer)[protocol.patterns]
            potentials -= np.take_along_axis(potentials, sinks, axis=1)
            sensed = protocol.senses @ fields.transfer
            sensed -= np.take_along_axis(sensed, sinks, axis=1)
            modes["amplifier gain"] = protocol.senses * potentials / 10
            modes["leakage"] = potentials * sensed / fields.transfer.diagonal().mean() / 10
        return {name: columns for name, columns in modes.items() if columns.size}

    def contact_impedance(self, found: dict[str, Array]) -> Array:
        """The contact impedances for these coefficients."""
        change = self._contact_scale * (found["contact"] + 10 * found["common contact"])
        return np.maximum(self.model.contact_impedance + change, self.model.contact_impedance / 100)

    def gains(self, found: dict[str, Array]) -> Array:
        """Each reading's gain for these coefficients."""
        gains = np.ones(self.model.n_readings)
        for name, members in (("channel gain", self.channels), ("drive gain", self._patterns)):
            gains += members @ found.get(name, np.empty(0))
        return np.clip(gains, 0.5, 2)

    def mended(self, found: dict[str, Array]) -> CEM:
        """The model with these contact impedances and, where they moved, these positions."""
        model = self.model.replace(contact_impedance=self.contact_impedance(found))
        if np.abs(self._moves(found)).max() < 0.01:
            return model
        return model.replace(mesh=self._sliding.moved(self._moves(found)))

    def are_small(self, found: dict[str, Array]) -> bool:
        """Whether the readings are close to linear in faults of this size."""
        change = self.contact_impedance(found) - self.model.contact_impedance
        return bool(np.abs([*(change / self._contact_scale / 4), *self._moves(found)]).max() < 0.1)

    def _moves(self, found: dict[str, Array]) -> Array:
        growth = found["size"] + 3 * found["common size"]
        return np.column_stack([found["position"].reshape(len(growth), -1), growth]).ravel()

    @cached_property
    def channels(self) -> Array:
        """(n_readings, k) which of the distinct senses each reading uses."""
        return _members(np.unique(self.model.protocol.senses, axis=0, return_inverse=True)[1])

    @cached_property
    def _patterns(self) -> Array:
        return _members(self.model.protocol.patterns)

    @cached_property
    def _sliding(self) -> Sliding:
        return Sliding.of(self.model.mesh)

    @cached_property
    def _contact_scale(self) -> Array:
        return self.model.contact_impedance + 0.1 * electrode_width(self.model) / self.background


def _members(groups: Array) -> Array:
    """An indicator column per group; none if the groups are too small to learn anything from."""
    count = groups.max() + 1
    return (groups.reshape(-1, 1) == np.arange(count if 5 * count <= groups.size else 0)) * 1.0
