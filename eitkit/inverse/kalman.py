"""A Kalman filter and its smoother for a linear problem, with all variances taken from the data.

Along the singular vectors of a `Spectrum`, frame t has the whitened readings y = z + noise, with
z = s c + e for the image's coefficient c. The error e does not average out over frames, as the
reference's noise does not. Each z is a stationary process,

    z(t) = ρ(t) z(t − 1) + w(t),   with the variance v s² + f,

so the filter falls apart into scalar ones. Each frame gets the ρ under which its innovation is most
likely (Jazwinski, "Adaptive filtering"): near 1 while the body is still, and small at a jump. A
bank of filters tries the image's variance v (Magill, "Optimal adaptive estimation of sampled
stochastic processes"). The variances of the noise and of e show in the directions that no image can
reach.
"""

from typing import NamedTuple

import numpy as np

from eitkit.common.arrays import Array
from eitkit.inverse.alpha.spectrum import Spectrum

_AMPLITUDES = np.geomspace(1e-4, 1e12, 33)  # of the strongest direction, over the first noise
_RENEWALS = np.append(0, np.geomspace(1e-6, 1, 13))  # the values of 1 − ρ²
_SWITCH = 3.0  # the log likelihood that a change of ρ costs, so that noise alone rarely changes it
_MODEL_ERROR = 1e-3  # e is at least this share of the strongest direction's deviation


class _Step(NamedTuple):
    """A frame's y, the variances of the noise and of e, and each filter's ρ."""

    readings: Array
    noise: float
    fixed: float
    correlations: Array


class KalmanFilter:
    """Estimate the coefficients of a spectrum's `images`, frame after frame.

    Args:
        left: (n_readings, k) the spectrum's left singular vectors, in whitened readings.
        count: How many readings are not missing.
        alpha: No image is sharper than Tikhonov's with this alpha.
    """

    def __init__(self, spectrum: Spectrum, left: Array, count: int, alpha: float = 0.0) -> None:
        self._values, self._left = spectrum.values, left
        # A direction that the prior leaves free varies as much as the strongest of the others.
        strongest = spectrum.values[~spectrum.free].max(initial=0) or spectrum.values[0]
        self._shape = np.minimum(spectrum.values / strongest, 1) ** 2
        self._least_fixed = max(_MODEL_ERROR**2, alpha / strongest**2)
        self._seen = left[:, : min(len(spectrum.values), count) // 2]
        self._n_unseen = count - self._seen.shape[1]
        self._n_frames, self._squares, self._differences = 0, 0.0, 0.0
        self._rest: Array | None = None

    def filtered(self, frames: Array) -> Array:
        """Return the (n_frames, k) coefficients for further rows of whitened readings."""
        return np.array([self._coefficients(*self._advance(frame)[1:]) for frame in frames])

    def smoothed(self, frames: Array) -> Array:
        """Return the estimates from all of these frames, by Rauch, Tung and Striebel's smoother."""
        steps = [self._advance(frame)[0] for frame in frames]
        best, noise = int(self._scores.argmin()), steps[-1].noise
        total = self._total(steps[-1].fixed)[best]
        correlations = [step.correlations[best] for step in steps]
        means, variances = np.zeros((len(steps), len(total)), steps[0].readings.dtype), []
        mean, variance = 0 * means[0], total
        for t, (step, rho) in enumerate(zip(steps, correlations, strict=True)):
            mean, variance = _updated(*_predicted(mean, variance, rho, total), step.readings, noise)
            means[t] = mean
            variances.append(variance)
        for t in reversed(range(len(steps) - 1)):
            ahead, spread = _predicted(means[t], variances[t], correlations[t + 1], total)
            gain = correlations[t + 1] * variances[t] / spread
            means[t] += gain * (means[t + 1] - ahead)
        return self._coefficients(means, self._amplitudes[best] * self._shape / total)

    def _advance(self, frame: Array) -> tuple[_Step, Array, Array]:
        """Update all filters. Return the step, the best one's z, and the image's share in that."""
        readings, (noise, fixed) = frame @ self._left.conj(), self._variances_with(frame)
        if self._n_frames == 1:
            self._amplitudes = noise * _AMPLITUDES
            self._means = np.zeros((len(_AMPLITUDES), len(readings)), readings.dtype)
            self._variances = self._last_total = self._total(fixed)
            self._scores = np.zeros(len(_AMPLITUDES))
            self._choices = np.zeros(len(_AMPLITUDES), int)
        total, rho = self._total(fixed), np.sqrt(1 - _RENEWALS)[:, None, None]
        # The estimate of f has changed, so the state's prior is exchanged for the new one.
        variances = 1 / (np.maximum(1 / self._variances - 1 / self._last_total, 0) + 1 / total)
        means, self._last_total = self._means * variances / self._variances, total
        means, variances = _predicted(means, variances, rho, total)
        spreads = variances + noise
        costs = (np.log(spreads) + np.abs(readings - means) ** 2 / spreads).sum(axis=2) / 2
        costs += _SWITCH * (np.arange(len(_RENEWALS))[:, None] != self._choices)
        self._choices = costs.argmin(axis=0)
        chosen = self._choices, np.arange(len(_AMPLITUDES))
        self._scores += costs[chosen]
        self._means, self._variances = _updated(means[chosen], variances[chosen], readings, noise)
        best = int(self._scores.argmin())
        step = _Step(readings, noise, fixed, rho.ravel()[self._choices])
        return step, self._means[best], self._amplitudes[best] * self._shape / total[best]

    def _variances_with(self, frame: Array) -> tuple[float, float]:
        """Return the variances of the noise and of e, from this frame and all before it."""
        rest = frame - self._seen @ (frame @ self._seen.conj())
        self._n_frames += 1
        self._squares += np.sum(np.abs(rest) ** 2) / self._n_unseen
        both = max(self._squares / self._n_frames, 1e-24)
        last, self._rest = self._rest, rest
        if last is None:  # one frame cannot tell them apart
            return both / 2, both / 2
        self._differences += np.sum(np.abs(rest - last) ** 2) / self._n_unseen
        noise = max(self._differences / (2 * (self._n_frames - 1)), 1e-6 * both)
        return noise, max(both - noise, 0)

    def _total(self, fixed: float) -> Array:
        """Return (n_filters, k) the variances v s² + f."""
        amplitudes = self._amplitudes[:, None]
        return amplitudes * self._shape + np.maximum(fixed, self._least_fixed * amplitudes)

    def _coefficients(self, means: Array, shares: Array) -> Array:
        return np.divide(shares, self._values, out=0 * shares, where=shares > 0) * means


def _predicted(mean: Array, variance: Array, rho: Array, total: Array) -> tuple[Array, Array]:
    return rho * mean, rho**2 * variance + (1 - rho**2) * total


def _updated(mean: Array, variance: Array, readings: Array, noise: float) -> tuple[Array, Array]:
    gain = variance / (variance + noise)
    return mean + gain * (readings - mean), gain * noise
