"""The homogeneous body that fits the readings best."""

from typing import Any

import numpy as np

from eit_meshes.mesh import electrode_widths
from eitkit.common.arrays import Array
from eitkit.common.medians import weighted_median
from eitkit.forward import CEM
from eitkit.inverse.maps import Identity, Map

# Readings scale with the conductivity but for the contacts, so a few rescalings converge. The
# image's own constant takes up the last per cent.
_RESCALINGS, _TOLERANCE = 8, 0.01


def homogeneous(
    model: CEM,
    readings: Array,
    image: Map | None = None,
    size: int | None = None,
    *,
    any_sign: bool = False,
) -> float:
    """Return the one conductivity that fits the readings best, in S/m.

    The fit is a median, which outliers and objects hardly move.

    Args:
        image, size: A map from `size` unknowns to the conductivity. The result is then the value
            that all those unknowns share.
        any_sign: Fit the sizes of readings whose signs are wrong, rather than refuse them.
    """
    image, ones = image or Identity(), np.ones(size or model.n_parameters)
    power = scaling_power(model)
    conductivity, readings = first_guess(model), without_driven(model, readings)
    for _ in range(_RESCALINGS):
        predicted = model.evaluate(image(conductivity * ones)).prediction.real
        ratio = typical_ratio(readings, predicted)
        if any_sign and not ratio > 0 and np.any(abs(readings) > 0):
            ratio = typical_ratio(np.where(readings == 0, np.nan, abs(readings)), abs(predicted))
        if not ratio > 0:
            raise ValueError(
                "The readings are zero, or have the opposite sign to the model's. Check that a "
                "reading is U_M − U_N with the current entering at A, or negate them."
            )
        conductivity *= ratio**power
        if abs(ratio - 1) < _TOLERANCE:
            break
    return float(conductivity)


def scaling_power(model: CEM) -> int:
    """Return the power of a homogeneous body's conductivity that its readings go with."""
    return -1 if model.protocol.drive == "current" else 1


def first_guess(model: CEM) -> float:
    """Return a conductivity so low that the contact impedances do not matter."""
    return 1e-4 * electrode_width(model) / float(np.abs(model.contact_impedance).max())


def without_driven(model: CEM, readings: Array) -> Array:
    """Mark readings on driven electrodes as missing, if a quarter of all readings then remain.

    Those readings depend on the contact impedances, which may be far off. Patterns that drive many
    electrodes at once keep theirs, since the rest may all be zero by symmetry.
    """
    protocol = model.protocol
    few = (np.count_nonzero(protocol.drives, axis=1) <= 2)[protocol.patterns]
    others = np.where(protocol.on_driven & few, np.nan, readings)
    return others if np.count_nonzero(~np.isnan(others)) >= len(others) / 4 else readings


def typical_ratio(readings: Array, predicted: Array) -> Any:
    """Return the median of readings / predicted, weighted by the root of the prediction's size."""
    usable = ~np.isnan(readings) & (predicted != 0)
    return weighted_median(readings[usable] / predicted[usable], np.sqrt(np.abs(predicted[usable])))


def scaled_misfit(model: CEM, conductivity: Any, readings: Array) -> tuple[float, float]:
    """Return the size of the readings over a body's, and the share of them that it then misses."""
    readings = without_driven(model, in_phase(readings))
    predicted = in_phase(model.predict(conductivity))
    factor = typical_ratio(readings, predicted)
    return abs(factor), np.nansum(np.abs(readings - factor * predicted)) / np.nansum(abs(readings))


def common_phase(readings: Array) -> complex:
    """Return the factor of modulus 1 that the readings share, up to its sign; 1 for real ones."""
    return np.exp(0.5j * np.angle(np.nansum(readings**2))) if np.iscomplexobj(readings) else 1


def in_phase(readings: Array) -> Array:
    """Return the readings' component along their `common_phase`."""
    return (readings / common_phase(readings)).real


def electrode_width(model: CEM) -> float:
    """Return the median length of an electrode, or the side of a square as large in 3D."""
    return float(np.median(electrode_widths(model.mesh)))
