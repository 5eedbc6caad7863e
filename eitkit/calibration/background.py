"""The homogeneous body that fits the readings best."""

import numpy as np

from eitkit.arrays import Array
from eitkit.forward import CEM
from eitkit.inverse.maps import Identity, Map


def homogeneous(
    model: CEM, readings: Array, image: Map | None = None, size: int | None = None
) -> float:
    """The one conductivity that fits best, by a median that outliers and objects hardly move.

    With an `image` map of `size` unknowns, it is the value of those unknowns.
    """
    image, ones = image or Identity(), np.ones(size or model.n_parameters)
    power = -1 if model.protocol.drive == "current" else 1
    conductivity, readings = first_guess(model), telling(model, readings)
    for _ in range(8):
        ratio = typical_ratio(readings, model.evaluate(image(conductivity * ones)).prediction.real)
        if not ratio > 0:
            raise ValueError(
                "The readings are zero, or have the opposite sign to the model's. Check that a "
                "reading is U_M − U_N with the current entering at A, or negate them."
            )
        conductivity *= ratio**power
        if abs(ratio - 1) < 0.01:
            break
    return float(conductivity)


def first_guess(model: CEM) -> float:
    """A conductivity at which the contact impedances do not matter."""
    return 1e-4 * electrode_width(model) / float(np.abs(model.contact_impedance).max())


def telling(model: CEM, readings: Array) -> Array:
    """Without those on driven electrodes, whose contacts may be far off, if enough remain."""
    others = np.where(model.protocol.on_driven, np.nan, readings)
    return others if np.count_nonzero(~np.isnan(others)) >= len(others) / 4 else readings


def typical_ratio(readings: Array, predicted: Array) -> float:
    """The median of readings / predicted, weighted by the root of the prediction's size."""
    usable = ~np.isnan(readings) & (predicted != 0)
    return median(readings[usable] / predicted[usable], np.sqrt(np.abs(predicted[usable])))


def median(values: Array, weights: Array) -> float:
    """The weighted median."""
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(cumulative, cumulative[-1] / 2)])


def electrode_width(model: CEM) -> float:
    """The typical length of an electrode, or the side of one in 3D."""
    return float(np.median(model.mesh.electrode_sizes) ** (1 / (model.mesh.dim - 1)))
