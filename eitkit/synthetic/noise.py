"""Errors of measurement."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from eitkit.common.arrays import Array

Seed = int | Sequence[int]


@dataclass(frozen=True)
class Noise:
    """The errors of a simulated measurement. The Gaussian parts add in variance.

    Attributes:
        relative: Standard deviation as a share of each reading.
        spread: Standard deviation as a share of the readings' own, as in Borsic and Adler.
        snr: Ratio in dB of the readings' root mean square to that of white noise.
        outliers: How many readings, picked at random, get a gross error of random sign.
        outlier_size: That error as a share of the readings' root mean square.
        contact: Standard deviation of the logarithm of each contact impedance.
        lost: Electrodes that came off; the readings that involve them are NaN.
    """

    relative: float = 0.0
    spread: float = 0.0
    snr: float = np.inf
    outliers: int = 0
    outlier_size: float = 0.5
    contact: float = 0.0
    lost: Sequence[int] = ()

    def __post_init__(self) -> None:
        for name in ("relative", "spread", "outliers", "outlier_size", "contact"):
            if not 0 <= getattr(self, name) < np.inf:
                raise ValueError(f"{name} must be zero or positive, not {getattr(self, name)!r}.")

    def deviation(self, readings: ArrayLike) -> Array:
        """Return the (n_readings,) standard deviations of the Gaussian errors."""
        values = np.asarray(readings)
        white = (self.spread * np.nanstd(values)) ** 2 + _power(values) * 10 ** (-self.snr / 10)
        return np.sqrt(white + (self.relative * np.abs(values)) ** 2)

    def apply(self, readings: ArrayLike, seed: Seed = 0) -> Array:
        """Return the readings with Gaussian errors and outliers.

        `contact` and `lost` need a model, so only `simulate` applies them.

        One seed gives the same Gaussian errors with or without outliers, and the reverse.
        """
        values = np.asarray(readings)
        if self.outliers > len(values):
            raise ValueError(f"{len(values)} readings cannot have {self.outliers} outliers.")
        gaussian, gross = np.random.default_rng(seed).spawn(2)
        errors: Array = gaussian.normal(size=len(values))
        if np.iscomplexobj(values):
            errors = (errors + 1j * gaussian.normal(size=len(values))) / np.sqrt(2)
        noisy = values + self.deviation(values) * errors
        hit = gross.permutation(len(values))[: self.outliers]
        noisy[hit] += gross.choice([-1, 1], len(hit)) * self.outlier_size * np.sqrt(_power(values))
        return noisy


def _power(values: Array) -> float:
    return float(np.nanmean(np.abs(values) ** 2))
