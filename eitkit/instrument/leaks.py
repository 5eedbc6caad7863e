"""The amplifiers' gains and the leaks to ground, as a nuisance."""

from dataclasses import replace

import numpy as np

from eitkit.common.arrays import Array
from eitkit.forward import Fields
from eitkit.instrument.contacts import telling_impedance
from eitkit.instrument.electronics import Electronics
from eitkit.instrument.homogeneous import electrode_width
from eitkit.instrument.instrument import Instrument
from eitkit.instrument.nuisance import Nuisance


class AmplifiersAndLeaks(Nuisance):
    """Each amplifier's gain less 1, and then each leak over the body's conductance there.

    It needs current drive. After a reference, the amounts are the errors of its `Electronics`.
    """

    deviation = 1e-3

    def columns(self, instrument: Instrument, fields: Fields) -> Array:
        modes = _electronics(instrument).modes(instrument.model.protocol, fields.transfer)
        scales = np.repeat([1, _conductance(instrument)], instrument.model.mesh.n_electrodes)
        return (instrument.gains * modes.T).T * scales

    def apply(self, instrument: Instrument, amounts: Array) -> Instrument:
        before, (gains, leaks) = _electronics(instrument), np.split(amounts, 2)
        conductances = before.conductances + leaks * _conductance(instrument)
        after = replace(before, gains=before.gains + gains, conductances=conductances)
        return instrument.replace(electronics=after)

    def groups(self, instrument: Instrument) -> Array:
        return np.repeat([0, 1], instrument.model.mesh.n_electrodes)


def _electronics(instrument: Instrument) -> Electronics:
    return instrument.electronics or Electronics(*np.zeros((2, instrument.model.mesh.n_electrodes)))


def _conductance(instrument: Instrument) -> float:
    """Return about the conductance of the body as one electrode sees it, in S."""
    model = instrument.model
    area = electrode_width(model) ** (model.mesh.dim - 1) * model.thickness
    return float(area / telling_impedance(instrument))
