"""Contact impedances that are too far off for the error model: open, complex or wrongly sized."""

from collections.abc import Sequence

import numpy as np

from eitkit.calibration.background import electrode_width, homogeneous, in_phase, without_driven
from eitkit.calibration.conventions import misfit_of
from eitkit.common.arrays import Array
from eitkit.forward import CEM

_OPEN = 1e3  # an open contact's impedance, in units of width / conductivity
# Contacts are corrected beforehand if they are off by the first of these shares of width /
# conductivity, and then again while they are off by the next.
_ROUGH_CONTACT_ERRORS = (0.3, 0.05, 0.05)
_LEAST_RESISTANCE = 0.01  # as a share of an impedance's modulus


def with_open_contacts(model: CEM, readings: Array, electrodes: Sequence[int]) -> CEM:
    """Return the model with those of the bad electrodes cut off that fit the readings better so.

    With voltage drive, a sound electrode draws current whether or not it is read, and a loose one
    does not. So leaving out its readings is not enough.
    """
    readings = in_phase(readings)
    for electrode in electrodes if model.protocol.drive == "voltage" else ():
        background, impedance = (
            homogeneous(model, readings, any_sign=True),
            model.contact_impedance.copy(),
        )
        impedance[electrode] += _OPEN * electrode_width(model) / background
        options = model, model.replace(contact_impedance=impedance)
        model = min(options, key=lambda own: misfit_of(readings, own.predict(background).real))
    return model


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


def with_rough_contacts(model: CEM, readings: Array, background: complex) -> CEM:
    """Return the model with contacts fitted to the driven electrodes' readings, if far off.

    From too far away, `fit_errors` would mistake high contact impedances for narrow electrodes.
    """
    driven = np.isnan(without_driven(model, readings)) & ~np.isnan(readings)
    for tolerated in _ROUGH_CONTACT_ERRORS if driven.any() else ():
        fields = model.evaluate(background)
        residual = (readings - fields.prediction)[driven]
        change = np.linalg.lstsq(fields.contact_jacobian()[driven], residual, 1e-6)[0]
        if np.median(np.abs(change)) < tolerated * electrode_width(model) / abs(background):
            break
        impedance = model.contact_impedance + change
        impedance += np.maximum(model.contact_impedance.real / 10 - impedance.real, 0)
        model = model.replace(contact_impedance=impedance)
    return model
