"""How much an instrument's readings vary from one measurement to the next."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from eitkit.calibration.calibration import Calibration, instrument_of
from eitkit.calibration.error_fit import ErrorFit, fit_as_linear
from eitkit.calibration.observation import Observation
from eitkit.calibration.unknowns import Unknowns
from eitkit.common.arrays import Array
from eitkit.instrument import Instrument
from eitkit.instrument.channels import Gains
from eitkit.instrument.contacts import ContactImpedances
from eitkit.instrument.usual import usual_nuisances
from eitkit.inverse.readings import checked_frames
from eitkit.linalg.threads import serial_blas

_MOST_FRAMES = 12  # each costs about half an image
_PIXELS = 1000  # more than the readings of 32 electrodes determine


class Repeatability(NamedTuple):
    """The standard deviations of what is new in each measurement.

    Attributes:
        noise: (n_readings,) in the readings' unit.
        drift: Of the gains, as a share.
        contact: Of the contact impedances' logarithms.
    """

    noise: Array
    drift: float
    contact: float


def repeatability(calibration: Calibration, readings: ArrayLike | None) -> Repeatability:
    """Estimate the errors of other readings against a calibration, or those of its reference."""
    instrument, reference = instrument_of(calibration), calibration.readings
    if np.iscomplexobj(reference):
        raise ValueError("The calibration is complex. Calibrate with the readings' real part.")
    if readings is None:
        fit = _fitted(instrument.replace(offsets=0.0), reference, referenced=False)
        return Repeatability(_noise(fit), 0.0, 0.0)
    frames = checked_frames(readings, len(reference)).reshape(-1, len(reference))
    if np.iscomplexobj(frames):
        raise ValueError(
            "The readings are complex, and the calibration is real. Give their real part."
        )
    chosen = frames[:: -(-len(frames) // _MOST_FRAMES)]
    fits = [_fitted(instrument_of(calibration.drifted(own)), own, True) for own in chosen]
    gains = np.concatenate([amounts for fit in fits for _, amounts in fit.amounts(Gains)])
    contacts = [own[:-1] + own[-1] for fit in fits for _, own in fit.amounts(ContactImpedances)]
    # A difference from the reference holds the errors of two measurements.
    return Repeatability(
        np.median([_noise(fit) for fit in fits], axis=0) / np.sqrt(2),
        float(np.sqrt(gains @ gains / max(len(gains), 1) / 2)),
        float(np.sqrt(np.mean(np.square(contacts)) / 2)),
    )


def _fitted(instrument: Instrument, readings: Array, referenced: bool) -> ErrorFit:
    model = instrument.model
    unknowns = Unknowns.of(model, _PIXELS if model.n_parameters > 2 * _PIXELS else None)
    nuisances = usual_nuisances(model.protocol, readings, referenced)
    with serial_blas():
        return fit_as_linear(Observation(instrument, readings, unknowns, nuisances).levelled())


def _noise(fit: ErrorFit) -> Array:
    """Return the deviations of a fit's independent errors; 0 for a missing reading."""
    deviations = fit.whitener.deviations * np.abs(fit.instrument.gains)
    return np.nan_to_num(deviations, posinf=0)
