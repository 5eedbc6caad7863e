"""Remove the unknown offset that each drive pattern adds to single-ended readings."""

import numpy as np
from scipy.linalg import orth

from eitkit.common.arrays import Array
from eitkit.common.recent import Recent
from eitkit.forward import CEM
from eitkit.instrument.homogeneous import first_guess

# The weight of the homogeneous body's offsets beside those from reciprocity. It decides only the
# offsets that reciprocity leaves open.
_HOMOGENEOUS_WEIGHT = 1e-4
_KEPT_MASKS = 4


class FloatingOffsets:
    """Refer readings with an offset per pattern to the model's ground, the electrodes' mean.

    A pattern that reads every electrode has the mean zero. If an electrode is missing, the mean of
    the rest is not zero. The offsets are then those with which the readings best obey reciprocity.
    """

    def __init__(self, model: CEM) -> None:
        self._model, protocol = model, model.protocol
        self._members = 1.0 * (protocol.patterns[:, None] == np.arange(protocol.n_patterns))
        self._projections = Recent(_KEPT_MASKS)

    def removed(self, frames: Array) -> Array:
        """Return (..., n_readings) frames without their offsets; missing readings stay NaN."""
        result = frames.reshape(-1, frames.shape[-1]).copy()
        masks, which = np.unique(~np.isnan(result), axis=0, return_inverse=True)
        for k, valid in enumerate(masks):
            block = np.ix_(which.ravel() == k, valid)
            result[block] = self._without_offsets(result[block], valid)
        return result.reshape(frames.shape)

    def _without_offsets(self, values: Array, valid: Array) -> Array:
        members = self._members[valid]
        means = members / np.maximum(members.sum(axis=0), 1)
        centred = values - (values @ means) @ members.T
        # If a pattern's senses add up to all electrodes alike, its readings add up to zero.
        if not np.ptp(members.T @ self._model.protocol.senses[valid], axis=1).any():
            return centred

        # First give each pattern the mean that it has on the best homogeneous body.
        predicted = self._model.predict(first_guess(self._model)).real[valid]
        levels = members @ (predicted @ means)
        shape = predicted - levels
        scales = centred @ shape / (shape @ shape or 1)
        guessed = centred + scales[:, None] * levels
        to_offsets = self._projections.get(valid.tobytes(), lambda: self._by_reciprocity(valid))
        return guessed - (guessed @ to_offsets) @ members.T

    def _by_reciprocity(self, valid: Array) -> Array:
        """Return the matrix from readings v to the offsets o of least |R (v − E o)|² + ε |E o|².

        E spreads offsets over their patterns, and R projects on what no body can give.
        """
        members, redundancy = self._members[valid], self._model.redundancy
        if redundancy is None:
            return np.zeros(members.shape)
        span = orth(redundancy[1][valid], 1e-8)
        impossible = members - span @ (span.T @ members)
        ridge = _HOMOGENEOUS_WEIGHT * np.diag(np.maximum(members.sum(axis=0), 1))
        return np.linalg.solve(impossible.T @ impossible + ridge, impossible.T).T
