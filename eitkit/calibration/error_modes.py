"""The ways in which an instrument departs from its model, as changes of the readings."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eit_meshes.sliding import Sliding
from eitkit.calibration.background import electrode_width
from eitkit.calibration.electronics import Electronics, electronics_modes
from eitkit.common.arrays import Array
from eitkit.forward import CEM, Fields
from eitkit.forward.strain import Strain

Coefficients = dict[str, Array]
"""For each family of `ErrorModes`, one number per mode."""

# Each family is scaled so that this coefficient is a plausible error. The factors below do that;
# they set only where the search for a family's variance starts.
TYPICAL_COEFFICIENT = 0.01
_COMMON_CONTACT = 10  # the contacts' common level is far less known than their differences
_COMMON_SIZE = 3  # and likewise the electrodes' common size
_ELECTRONICS = 10  # offsets, amplifier mismatch and leakage are this much smaller than gains
# A contact impedance is uncertain by its own size plus this share of width / conductivity, the
# impedance at which it starts to matter.
_CONTACT_FLOOR = 0.1

LARGEST_DEVIATIONS = {
    "contact": 1.0,
    "common contact": 0.2,
    "position": 0.2,
    "size": 0.15,
    "common size": 0.05,
}
"""The most that a family's standard deviation may be. Without such limits, impossible sizes of
these errors would stand in for whatever else is wrong with the model, such as its depth."""

CORRECTED = frozenset(LARGEST_DEVIATIONS)
"""The families that `ErrorModes.corrected_model` builds into the model."""

GEOMETRY = ("position", "size", "common size")
"""The families that move the mesh, and so have no imaginary part."""

_SMALLEST_MOVE = 0.01  # of an electrode's room; less is not worth building a new mesh for
_LINEAR_MOVE, _LINEAR_CONTACT = 0.1, 0.4  # up to these, the readings are nearly linear in errors
_READINGS_PER_GAIN = 5  # with fewer, a channel's or a pattern's gain cannot be told from noise


@dataclass(frozen=True, eq=False)
class ErrorModes:
    """Families of instrument errors: contacts, positions, sizes, gains, offsets and leakage.

    Attributes:
        model: The model that the errors depart from.
        background: The body's conductivity, which sets the scale of the contact impedances.
        without: The families to leave out: "common contact", or those of `GEOMETRY`.
    """

    model: CEM
    background: float
    without: tuple[str, ...] = ()

    def at(self, fields: Fields) -> dict[str, Array]:
        """Return for each family the (n_readings, k) derivatives by its k coefficients."""
        protocol, predicted = self.model.protocol, fields.prediction[:, None]
        contact = fields.contact_jacobian() * self._contact_scale
        moves = fields.shape_jacobian(self._strain)
        moves = moves.reshape(len(moves), protocol.n_electrodes, -1)
        modes = {
            "contact": contact,
            "common contact": _COMMON_CONTACT * contact.sum(axis=1, keepdims=True),
            "position": moves[..., :-1].reshape(len(moves), -1),
            "size": moves[..., -1],
            "common size": _COMMON_SIZE * moves[..., -1].sum(axis=1, keepdims=True),
            "channel gain": self.channels * predicted,
            "drive gain": self._patterns * predicted,
            "channel offset": self.channels * np.sqrt(np.mean(predicted**2)) / _ELECTRONICS,
        }
        if protocol.drive == "current" and self.channels.size:
            by_gain, by_conductance = electronics_modes(protocol, fields.transfer)
            modes["amplifier gain"] = by_gain / _ELECTRONICS
            modes["leakage"] = by_conductance * _leakage_scale(fields)
        return {name: own for name, own in modes.items() if own.size and name not in self.without}

    def gains(self, found: Coefficients) -> Array:
        """Return each reading's gain for these coefficients, between 1/2 and 2."""
        gains = np.ones(self.model.n_readings)
        for name, members in (("channel gain", self.channels), ("drive gain", self._patterns)):
            gains += members @ found.get(name, np.empty(0))
        return np.clip(gains, 0.5, 2)

    def electronics(self, found: Coefficients, fields: Fields) -> Electronics | None:
        """Return the amplifiers' gains and the leaks for these coefficients, if there are any."""
        if "leakage" not in found:
            return None
        gains = found["amplifier gain"] / _ELECTRONICS
        own = Electronics(gains, found["leakage"] * _leakage_scale(fields))
        return replace(own, expected=own.excess(self.model.protocol, fields.transfer))

    def corrected_model(self, found: Coefficients) -> CEM:
        """Return the model with the contact impedances and electrodes of these coefficients."""
        model = self.model.replace(contact_impedance=self._contact_impedance(found))
        if np.abs(self._moves(found)).max() < _SMALLEST_MOVE:
            return model
        return model.replace(mesh=self._sliding.moved(self._moves(found)))

    def are_small(self, found: Coefficients) -> bool:
        """Return whether the readings are nearly linear in errors of this size."""
        change = self._contact_impedance(found) - self.model.contact_impedance
        return self.is_small_change(change) and np.abs(self._moves(found)).max() < _LINEAR_MOVE

    def contact_change(self, found: Coefficients) -> Array:
        """Return what these coefficients add to each contact impedance."""
        common = _COMMON_CONTACT * found.get("common contact", 0)
        return self._contact_scale * (found["contact"] + common)

    def is_small_change(self, contact_change: Array) -> bool:
        """Return whether the readings are nearly linear in this change of the contacts."""
        return bool(np.abs(contact_change / self._contact_scale).max() < _LINEAR_CONTACT)

    def may_mimic_a_layer(self, found: Coefficients, readings: Array) -> bool:
        """Return whether all electrodes have changed alike, and no driven one's reading shows it.

        Wider electrodes or better contacts conduct along the wall. They make up for a background
        that is up to a fifth too low, which a smooth image of a large conductor prefers.
        """
        contact = _COMMON_CONTACT * np.abs(found.get("common contact", 0))
        size = _COMMON_SIZE * np.abs(found.get("common size", 0))
        large = contact > _LINEAR_CONTACT or size > _SMALLEST_MOVE
        return bool(large and np.isnan(readings[self.model.protocol.on_driven]).all())

    @cached_property
    def channels(self) -> Array:
        """(n_readings, k) indicators of the channel, or distinct sense, that each reading uses."""
        return _indicators(self.model.protocol.channels[1])

    def _contact_impedance(self, found: Coefficients) -> Array:
        own = self.model.contact_impedance
        return np.maximum(own + self.contact_change(found), own / 100)  # and so positive

    def _moves(self, found: Coefficients) -> Array:
        growth = found["size"] + _COMMON_SIZE * found.get("common size", 0)
        return np.column_stack([found["position"].reshape(len(growth), -1), growth]).ravel()

    @cached_property
    def _patterns(self) -> Array:
        return _indicators(self.model.protocol.patterns)

    @cached_property
    def _sliding(self) -> Sliding:
        return Sliding.of(self.model.mesh)

    @cached_property
    def _strain(self) -> Strain:
        return Strain.of(self.model.mesh, self._sliding.velocities)

    @cached_property
    def _contact_scale(self) -> Array:
        floor = _CONTACT_FLOOR * electrode_width(self.model) / self.background
        return self.model.contact_impedance + floor


def _leakage_scale(fields: Fields) -> float:
    return 1 / fields.transfer.diagonal().mean() / _ELECTRONICS


def _indicators(groups: Array) -> Array:
    """Return a column of ones and zeros for each group; none if the groups are too small."""
    count = groups.max() + 1
    large_enough = _READINGS_PER_GAIN * count <= groups.size
    return (groups.reshape(-1, 1) == np.arange(count if large_enough else 0)) * 1.0
