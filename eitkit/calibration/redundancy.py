"""Estimate the noise from redundant readings, which must agree whatever the body."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from eit_protocols import Protocol
from eitkit.calibration.noise import noise_templates
from eitkit.common.arrays import Array
from eitkit.inverse.alpha.variances import NoiseVariances, Templates, fit_variances
from eitkit.inverse.readings import checked_readings
from eitkit.linalg.threads import serial_blas

LEAST_REDUNDANT = 8
"""With fewer redundant readings, the noise would be uncertain by over a quarter."""

ROUNDS = 12
"""Of `fit_variances`, where it is called only once."""


@dataclass(frozen=True, eq=False)
class Consistency:
    """How far readings are from the nearest ones that obey reciprocity and superposition.

    Attributes:
        deviations: The noise of each reading: a floor and a share of it, widened for outliers.
        errors: Each reading minus its consistent value.
        error: The norm of those over that of the readings.
        suspects: Electrodes whose readings disagree far more than the others'.
    """

    deviations: Array
    errors: Array
    error: float
    suspects: list[int]


def consistency(protocol: Protocol, readings: ArrayLike) -> Consistency | None:
    """Estimate the noise from reciprocity alone, and return a `Consistency`.

    It is None if too few of the (n_readings,) readings are redundant.
    """
    values = checked_readings(readings, protocol.n_readings)
    valid = ~np.isnan(values)
    data = values[valid]
    with serial_blas():
        if (body := any_body(protocol, values)) is None:
            return None
        span, anything = body
        noise = NoiseVariances(noise_templates(protocol, values, valid, None))
        fit = fit_variances(data, span, anything, noise, ROUNDS)
    deviations, errors = np.full((2, len(values)), np.nan)
    deviations[valid] = fit.noise.deviations
    errors[valid] = data - span @ (data @ span)

    scores = np.abs(errors[valid]) / np.hypot(data, np.median(np.abs(data)))
    touched = np.array([protocol.involves(k)[valid] for k in range(protocol.n_electrodes)])
    means = touched @ scores / np.maximum(touched.sum(axis=1), 1)
    excess = means - np.median(means)
    suspects = (means > max(2 * np.median(means), 0.01)) & (excess > 0.6 * excess.max())
    error = float(np.linalg.norm(errors[valid]) / np.linalg.norm(data))
    return Consistency(deviations, errors, error, np.flatnonzero(suspects).tolist())


def any_body(protocol: Protocol, readings: Array) -> tuple[Array, Templates] | None:
    """Return an orthonormal basis of the valid readings that obey reciprocity, and a wide prior.

    It is None if too few readings are redundant.
    """
    if protocol.redundancy is None:
        return None
    valid = ~np.isnan(readings)
    vectors, sizes, _ = np.linalg.svd(protocol.redundancy[1][valid], full_matrices=False)
    span = vectors[:, sizes > 1e-8 * sizes[0]]
    if len(span) - span.shape[1] < LEAST_REDUNDANT:
        return None
    return span, Templates(np.empty((span.shape[1], 0)), np.empty(0), 10 * np.nanmean(readings**2))
