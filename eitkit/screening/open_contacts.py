"""Cut bad electrodes off from the model, where leaving out their readings is not enough."""

from collections.abc import Iterable

from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.forward import CEM
from eitkit.instrument.homogeneous import electrode_width, homogeneous, in_phase
from eitkit.screening.conventions import misfit_of

_OPEN = 1e3  # an open contact's impedance, in units of width / conductivity


def with_open_contacts(model: CEM, readings: Array, findings: Iterable[Finding]) -> CEM:
    """Return the model with the bad electrodes cut off that fit the readings better so.

    With voltage drive, a sound electrode draws current whether or not it is read, and a loose one
    does not.
    """
    if model.protocol.drive != "voltage":
        return model
    readings = in_phase(readings)
    for electrode in (k for finding in findings for k in finding.electrodes):
        background = homogeneous(model, readings, any_sign=True)
        impedance = model.contact_impedance.copy()
        impedance[electrode] += _OPEN * electrode_width(model) / background
        options = model, model.replace(contact_impedance=impedance)
        model = min(options, key=lambda m: misfit_of(readings, m.predict(background).real))
    return model
