"""Changes of the readings, in units of their noise."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from eitkit.common.arrays import Array, Values
from eitkit.forward import CEM, Fields
from eitkit.inverse.compression import gram_root
from eitkit.synthetic import Noise

_VALUES_AT_ONCE = 20_000_000
_FLOOR = 0.1  # no instrument measures a reading near zero to a share of itself


def solved(model: CEM, background: Values) -> Fields:
    """Return the fields of a real background."""
    if not isinstance(model, CEM):
        raise TypeError(f"The first argument must be a CEM, not {type(model).__name__}.")
    if np.iscomplexobj((fields := model.evaluate(background)).prediction):
        raise ValueError("A design is for real conductivities and contacts. Give their moduli.")
    return fields


def fixed_noise(noise: float | Noise, readings: Array) -> Noise:
    """Return the noise as a share of each reading and a floor, which these readings decide."""
    if not isinstance(noise, Noise):
        noise = Noise(relative=noise, absolute=_FLOOR * noise * np.median(np.abs(readings)))
    floor = np.hypot(replace(noise, relative=0.0).deviation(readings), noise.quantisation / 12**0.5)
    if not (noise.relative or floor.any()):
        raise ValueError("Without noise, anything is visible. Give some, such as noise=0.005.")
    return Noise(noise.relative, absolute=floor, lost=noise.lost, saturation=noise.saturation)


def weights(model: CEM, noise: Noise, readings: Array) -> Array:
    """Return 1 over each reading's standard deviation; 0 if it is lost or saturated."""
    deviations = noise.deviation(readings)
    is_useless = model.protocol.involves(noise.lost) | (np.abs(readings) > noise.saturation)
    return 1 / np.where(is_useless | (deviations == 0), np.inf, deviations)


def signals(model: CEM, background: Values, noise: float | Noise) -> Iterator[Array]:
    """Yield W J σ, for some cells or nodes after the other. Its rows are made independent.

    A column is the readings' change over their noise, for a relative change of 1 there.
    """
    fields = solved(model, background)
    scales = weights(model, fixed_noise(noise, fields.prediction), fields.prediction)
    rows, span = model.redundancy or (None, sparse.eye_array(model.n_readings))
    root = gram_root(sparse.diags_array(scales) @ span)
    chain, step = sparse.diags_array(fields.conductivity).tocsc(), _VALUES_AT_ONCE // span.shape[1]
    for start in range(0, model.n_parameters, step):
        yield root @ fields.jacobian(chain[:, start : start + step], rows)
