"""A reference that no body gives, because each reading has a fixed gain or a noise floor.

Neither matters to the ratio of a frame to the reference, so that is what is imaged.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from eitkit.calibration.calibration import Calibration, calibration_of
from eitkit.calibration.observation import Observation
from eitkit.calibration.unknowns import Unknowns
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.instrument import Instrument
from eitkit.instrument.background import Background
from eitkit.instrument.homogeneous import in_phase, without_driven
from eitkit.inverse import Pixels
from eitkit.inverse.maps import Interpolation

_Pixels = int | Pixels | Interpolation | None  # as the option of that name

_NEXT_TO_ZERO = 0.01  # of the median reading; a smaller one tells no gain
# Magnitudes have a noise floor if that leaves this share of the scatter of their logarithms about
# the prediction's, and lies above this share of the predicted readings.
_SCATTER_LEFT, _UNDER_THE_FLOOR = 0.4, 0.25


def with_fixed_gains(known: Background, pixels: _Pixels, reference: Array) -> Calibration:
    """Return the calibration whose gains make the background give a reference."""
    plain = _on_the_background(known, pixels, reference)
    predicted = plain.readings
    telling = np.all(
        [abs(v) > _NEXT_TO_ZERO * np.nanmedian(abs(v)) for v in (reference, predicted)], 0
    )
    gains = np.divide(reference, predicted, out=np.ones_like(reference), where=telling)
    least, most = np.quantile(np.abs(gains[telling]), [0.05, 0.95])
    finding = Finding(
        "gains",
        f"No body gives the reference, so each reading was taken to have a fixed gain, most of "
        f"them from {least:.2g} to {most:.2g}. The image is that of the readings' ratio to the "
        "reference, so only its change means something. If the instrument has no such gains, check "
        "the order of the readings and the electrodes' numbering.",
    )
    found = replace(plain, gains=gains, findings=(finding,))
    return found.matching(np.where(telling, reference, np.nan))


def with_noise_floor(known: Background, pixels: _Pixels, reference: Array) -> Calibration | None:
    """Return the calibration of magnitudes m = √(d² + f²) with a floor f; None if they have none.

    A change of d shows in m with the gain d / m.
    """
    if np.iscomplexobj(reference) or (np.any(reference < 0) and np.any(reference > 0)):
        return None
    plain = _on_the_background(known, pixels, reference)
    predicted, measured = plain.readings, np.abs(without_driven(plain.model, reference))
    sizes, measured = np.abs(predicted[measured > 0]), measured[measured > 0]
    typical = np.median(sizes)

    def logs(floor: float) -> Array:
        return np.log(measured / np.hypot(sizes, floor))

    best = minimize_scalar(lambda k: np.std(logs(typical * np.exp(k))), bounds=(-3, 3))
    floor = typical * np.exp(best.x)
    explains = best.fun < _SCATTER_LEFT * np.std(logs(_NEXT_TO_ZERO * typical))
    if not explains or np.mean(sizes < floor) < _UNDER_THE_FLOOR:
        return None
    scale = np.exp(logs(floor).mean())
    gains = scale * predicted / np.hypot(predicted, floor) * np.sign(np.nansum(reference))
    finding = Finding(
        "gains",
        f"The readings are magnitudes with a noise floor of {scale * floor:.2g}, which hides "
        f"{np.mean(sizes < floor):.0%} of them. Their changes were corrected for that, but the "
        "image's middle is unsure. Raise the current, or demodulate in phase.",
    )
    telling = np.abs(predicted) > _NEXT_TO_ZERO * typical
    found = replace(plain, gains=np.where(telling, gains, scale), findings=(finding,))
    return found.matching(np.where(telling, reference, np.nan))


def _on_the_background(known: Background, pixels: _Pixels, reference: Array) -> Calibration:
    """Return the calibration of a faultless instrument, at the level of the reference's sizes."""
    unknowns = Unknowns.of(known.model, pixels)
    instrument = Instrument(known.model, unknowns.with_held(known.conductivity))
    if not known.is_absolute:
        signs = np.sign(in_phase(known.model.predict(instrument.background)))
        instrument = (
            Observation(instrument, np.abs(reference) * signs, unknowns).levelled().instrument
        )
    return calibration_of(instrument, unknowns)
