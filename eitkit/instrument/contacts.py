"""The electrodes' contact impedances."""

import numpy as np

from eitkit.common.arrays import Array
from eitkit.common.medians import weighted_median
from eitkit.forward import CEM, Fields
from eitkit.instrument.homogeneous import electrode_width, without_driven
from eitkit.instrument.instrument import Instrument
from eitkit.instrument.nuisance import AtEachElectrode

# These are in units of width / conductivity, the impedance at which a contact starts to matter.
_FLOOR = 0.1  # an impedance is uncertain by its own size plus this
_ROUGH_ERRORS = (0.3, 0.05, 0.05)  # the first guess takes a step while it is off by each of these

_LEAST_RESISTANCE = 0.01  # as a share of an impedance's modulus


class ContactImpedances(AtEachElectrode):
    """The change of each contact impedance and then of all, as shares of their sizes."""

    deviation, largest = (0.01, 0.1), (1.0, 2.0)
    linear_range = like_a_layer = 0.4

    def columns(self, instrument: Instrument, fields: Fields) -> Array:
        each = (instrument.gains * fields.contact_jacobian().T).T * _sizes(instrument)
        return np.column_stack([each, each.sum(axis=1)])

    def apply(self, instrument: Instrument, amounts: Array) -> Instrument:
        return _with_contacts(instrument, self.change(instrument, amounts), least_share=0.01)

    def groups(self, instrument: Instrument) -> Array:
        return np.repeat([0, 1], [instrument.model.mesh.n_electrodes, 1])

    def limited(self, instrument: Instrument, amounts: Array) -> Array:
        """Return the amounts with which no impedance falls below zero."""
        lowest = -instrument.model.contact_impedance / _sizes(instrument)
        common = max(amounts[-1], np.median(lowest))
        return np.append(np.maximum(amounts[:-1] + amounts[-1], lowest) - common, common)

    def first_guess(self, instrument: Instrument, readings: Array) -> Instrument:
        """Fit the contacts to the driven electrodes' readings, by least squares.

        From too far away, high contact impedances would be mistaken for narrow electrodes.
        """
        driven = np.isnan(without_driven(instrument.model, readings)) & ~np.isnan(readings)
        for tolerated in _ROUGH_ERRORS if driven.any() else ():
            fields = instrument.model.evaluate(instrument.background)
            residual = instrument.ideal(readings, fields) - fields.prediction
            change = np.linalg.lstsq(fields.contact_jacobian()[driven], residual[driven], 1e-6)[0]
            if np.median(np.abs(change)) < tolerated * telling_impedance(instrument):
                break
            instrument = _with_contacts(instrument, change, least_share=0.1)
        return instrument

    @staticmethod
    def change(instrument: Instrument, amounts: Array) -> Array:
        """Return what these amounts add to each contact impedance, in Ω·m²."""
        return _sizes(instrument) * (amounts[:-1] + amounts[-1])


def telling_impedance(instrument: Instrument) -> float:
    """Return the electrodes' width over the conductivity of the body's surface, in Ω·m²."""
    model, conductivity = instrument.model, np.abs(instrument.background)
    if np.ndim(conductivity):
        conductivity = weighted_median(conductivity, model.mesh.exposures(model.basis))
    return electrode_width(model) / conductivity


def with_real_contacts(model: CEM) -> CEM:
    """Return the model with real contact impedances, and refuse one that has a reactance."""
    impedance = model.contact_impedance
    if np.any(impedance.imag):
        raise ValueError(
            "The model's contact_impedance is complex, and the readings are real. Give its real "
            "part, or complex readings."
        )
    return model.replace(contact_impedance=impedance.real) if np.iscomplexobj(impedance) else model


def passive(impedance: Array) -> Array:
    """Return complex impedances with a positive resistance, which an estimate may lack."""
    return np.maximum(impedance.real, _LEAST_RESISTANCE * np.abs(impedance)) + 1j * impedance.imag


def _sizes(instrument: Instrument) -> Array:
    return instrument.model.contact_impedance + _FLOOR * telling_impedance(instrument)


def _with_contacts(instrument: Instrument, change: Array, least_share: float) -> Instrument:
    """Return the instrument with changed impedances, which keep a share of their resistance."""
    before = instrument.model.contact_impedance
    after = before + change
    after = after - after.real + np.maximum(after.real, least_share * before.real)
    return instrument.replace(model=instrument.model.replace(contact_impedance=after))
