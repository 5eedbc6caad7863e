"""The form of the independent noise, whose weights `fit_variances` estimates."""

import numpy as np

from eit_protocols import Protocol
from eitkit.common.arrays import Array
from eitkit.instrument.channels import READINGS_PER_CHANNEL, indicators
from eitkit.inverse.alpha.variances import Templates

ASSUMED_NOISE = 0.01
"""The share of each reading that is taken as its error, where nothing tells it."""

_LEAST_NOISE = 1e-4  # no reading is trusted to better than this share of their root mean square
# This share of a known noise's variance is a floor, and the rest may yield to the readings, since
# one frame can be calmer than the average. On random phantoms, a floor at the whole variance made
# some images 9 % worse than with the noise unknown, and this share at most 4 %.
_CERTAIN_SHARE = 0.5
# Where the search starts: shares of the mean square reading, of each reading's square, and of the
# mean square for each channel. One update can move each by a factor of 100.
_FIRST_CONSTANT, _FIRST_RELATIVE, _FIRST_CHANNEL = 1e-5, 1e-4, 1e-6


def noise_templates(
    protocol: Protocol, sizes: Array, valid: Array, known: Array | None
) -> Templates:
    """Return the variances of the valid readings as a sum: constant, relative, and by channel.

    Args:
        sizes: The readings, or their prediction.
        known: Each reading's standard deviation, if it is known. It is a further term and sets the
            floor. The others then stand for errors beyond it, such as a reference's noise.
    """
    mean_square, members = np.mean(sizes[valid] ** 2), indicators(protocol.channels[1]).T
    shapes, weights = (
        [np.full(len(sizes), mean_square), sizes**2],
        [_FIRST_CONSTANT, _FIRST_RELATIVE],
    )
    if len(sizes) > READINGS_PER_CHANNEL * len(members):
        shapes += list(mean_square * members)
        weights += [_FIRST_CHANNEL] * len(members)
    floor = _LEAST_NOISE**2 * mean_square
    if known is not None:
        shapes.append(known**2)
        weights.append(1 - _CERTAIN_SHARE)
        floor = floor + _CERTAIN_SHARE * known[valid] ** 2
    return Templates(np.column_stack(shapes)[valid], np.array(weights), floor)
