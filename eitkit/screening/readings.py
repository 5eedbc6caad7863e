"""Find blank frames, and readings that are saturated, outliers, or unlike their reciprocals."""

import numpy as np

from eitkit.common.arrays import Array
from eitkit.instrument.channels import READINGS_PER_CHANNEL
from eitkit.screening.expectation import Expectation
from eitkit.screening.residuals import MODEL_TOLERANCE
from eitkit.screening.ridge import Ridge, divided

FEWEST_CLIPPED = 4
"""So many readings at the very same extreme value are no coincidence."""

# The share of right signs less that of wrong ones. With a fifth of the electrodes dead it is 0.3.
_LEAST_AGREEMENT = 0.2

# An amplifier that saturates softly squeezes readings above _NEAR_RAIL of its range together,
# although they should differ by the factor _SQUEEZED. The share _FEWEST_SQUEEZED of all readings
# must show that.
_NEAR_RAIL, _SQUEEZED, _FEWEST_SQUEEZED = 0.92, 1.6, 0.06

# An outlier is off by the share _OF_OWN of its own size, and by _OF_ALL of the readings' root mean
# square. Smaller errors are left to the error model, which lowers their weights.
_OF_OWN, _OF_ALL = 0.1, 0.18
_MOST_OUTLIERS = 0.1  # of the readings; more are not isolated
_SEVERAL = 3
_MEASURABLE = 0.1  # of the median reading
_UNLIKE = 0.2  # the share of their mean by which reciprocal readings must differ to be counted
_MANY_UNLIKE = 0.18  # and the share of all readings that makes a finding


def are_blank(expectation: Expectation, frames: Array) -> Array:
    """Return which of (..., n_readings) frames are zeros or noise, or have the opposite sign.

    Signs are counted, since no body changes those of the larger readings.
    """
    usable = expectation.contact_free & expectation.sizeable
    signs = np.sign(frames[..., usable] * expectation.readings[usable])
    counts = np.count_nonzero(~np.isnan(signs), axis=-1)
    return np.nansum(signs, axis=-1) < _LEAST_AGREEMENT * counts


def saturated(expectation: Expectation, frame: Array) -> Array:
    """Return (n_readings,) flags for the readings that an amplifier's range has cut off."""
    sizes = np.nan_to_num(np.abs(frame))
    if not sizes.any():
        return sizes > 0
    near_rail = sizes >= _NEAR_RAIL * sizes.max()
    # A symmetric body or a coarse converter makes readings equal too, but not only at the extremes.
    clipped = near_rail & ((frame == np.nanmax(frame)) | (frame == np.nanmin(frame)))
    others = np.unique(frame[~clipped & (sizes > 0)], return_counts=True)[1]
    if clipped.sum() >= max(FEWEST_CLIPPED, 3 * others.max(initial=0)):
        return clipped
    usable = near_rail & expectation.contact_free
    if usable.sum() >= max(2 * FEWEST_CLIPPED, _FEWEST_SQUEEZED * np.count_nonzero(sizes)):
        least, most = np.quantile(np.abs(expectation.homogeneous[usable]), [0.15, 0.85])
        if most > _SQUEEZED * least and least > expectation.typical:
            return near_rail
    return np.zeros(len(frame), bool)


def outliers(expectation: Expectation, frame: Array) -> list[Array]:
    """Return the readings that the others contradict; two of them, where either may be wrong."""
    comparison = expectation.compare(frame, np.isnan(frame))
    kept = expectation.contact_free & ~np.isnan(comparison.deviations)
    ridge = Ridge(divided(expectation.body_columns(), MODEL_TOLERANCE * comparison.sizes), kept)
    least = outlier_limits(expectation, comparison.sizes)
    found = ridge.trimmed(comparison.deviations, int(_MOST_OUTLIERS * kept.sum()), least).outliers
    # A channel with several is noisy. If it has enough readings, the error model finds its noise.
    channel = expectation.protocol.channels[1]
    sizes = np.bincount(channel)
    counts = np.bincount(channel[[rows[0] for rows in found]], minlength=len(sizes))
    noisy = (sizes > READINGS_PER_CHANNEL) & (counts >= _SEVERAL)
    return [rows for rows in found if not noisy[channel[rows[0]]]]


def outlier_limits(expectation: Expectation, sizes: Array) -> Array:
    """Return (n_readings,) the least standardised residual of an outlier, as a share of `sizes`."""
    return np.maximum(_OF_OWN, _OF_ALL * np.sqrt(np.mean(expectation.homogeneous**2)) / sizes)


def reciprocity_errors(expectation: Expectation, frame: Array) -> Array:
    """Return by how much each reading misses its reciprocal, where many do so badly; else 0."""
    protocol = expectation.protocol
    if protocol.on_driven.any():  # a range wide enough for those leaves the smallest in the noise
        return np.zeros(len(frame))
    (channels, which), drives = protocol.channels, np.array([*map(_pair, protocol.drives)], object)
    senses = np.array([*map(_pair, channels)], object)
    pairs = list(zip(drives[protocol.patterns], senses[which], strict=True))
    place = {pair: k for k, pair in enumerate(pairs)}
    twins = np.array([place.get(pair[::-1], -1) for pair in pairs])
    homogeneous = expectation.without_reference()
    # A chest's model may expect next to nothing of a reading that is not small.
    measured = np.abs(frame) > _MEASURABLE * np.nanmedian(np.abs(frame))
    expected = np.abs(expectation.homogeneous) > _MEASURABLE**2 * homogeneous.typical
    paired = (twins >= 0) & (homogeneous.sizeable | (measured & expected))
    factors = expectation.homogeneous / np.where(paired, expectation.homogeneous[twins], np.nan)
    differences = np.abs(frame - factors * frame[twins])
    unlike = differences > _UNLIKE * np.abs(frame + factors * frame[twins]) / 2
    many = unlike.sum() > _MANY_UNLIKE * np.count_nonzero(~np.isnan(frame))
    return np.where(unlike & many, differences, 0)


def _pair(row: Array) -> bytes:
    """Return a key that a drive shares with a sense of the same shape, whatever their sign."""
    shape = row / row[np.flatnonzero(row)[0]]
    return (np.round(shape, 3) + 0.0).tobytes()
