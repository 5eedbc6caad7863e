"""Errors of measurement."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from eit_meshes.checks import require_count
from eitkit.calibration import Calibration
from eitkit.calibration.repeatability import repeatability
from eitkit.common.arrays import Array

Seed = int | Sequence[int]

_OF_A_FRAME = ("relative", "spread", "outliers", "outlier_size", "quantisation", "contact")
_OF_AN_INSTRUMENT = ("gain", "offset", "shift", "crosstalk", "leakage", "outline", "drift")


@dataclass(frozen=True)
class Noise:
    """The errors of a simulated measurement. The Gaussian parts add in variance.

    The errors from `gain` to `outline` are fixed: they are the instrument's, and the same for a
    reference and its frames. Each is given as a standard deviation. The others are drawn anew
    with each seed.

    Attributes:
        relative: Standard deviation as a share of each reading.
        spread: Standard deviation as a share of the readings' own, as in Borsic and Adler.
        snr: Ratio in dB of the readings' root mean square to that of white noise.
        outliers: How many readings, picked at random, get a gross error of random sign.
        outlier_size: That error as a share of the readings' root mean square.
        contact: Standard deviation of the logarithm of each contact impedance. The frames of one
            call share them.
        lost: Electrodes that came off; the readings that involve them are NaN.
        gain: Of each channel and of each drive pattern, as a share.
        offset: Of each channel, as a share of the root mean square reading of the body without its
            objects.
        shift: How far each electrode has slid, as a share of its width or of the gap to its
            neighbour, whichever is less.
        crosstalk: The share of an electrode's whole potential that gets into its readings, since
            the amplifiers' gains differ.
        leakage: Each electrode's conductance to ground, as a share of the body's there.
        outline: How far the outline of a 2D body is from the model's, as a share of its radius.
        drift: The step by which each of the gains wanders before every frame, as a share.
        absolute: Standard deviation in the readings' unit: one, or one for each reading.
        quantisation: The step to which readings are rounded, in their unit.
        saturation: The largest size of a reading, in that unit.
        instrument: The seed of the fixed errors. With None they follow the measurement's seed, so
            that each sample of a data set has an instrument of its own.
        calibration: The real instrument to which all these errors add; see `like`.

    Example:
        >>> import eitkit as ek
        >>> model = ek.CEM(ek.meshes.disk(size=0.2), ek.protocols.adjacent(16))
        >>> device = ek.synthetic.Noise(relative=1e-4, gain=0.02, shift=0.1)
        >>> first, again = (ek.simulate(model, 1.0, noise=device, seed=k) for k in (1, 2))
        >>> bool(abs(first / again - 1).max() < 1e-3 < abs(first / model.predict(1.0) - 1).mean())
        True
    """

    relative: float = 0.0
    spread: float = 0.0
    snr: float = np.inf
    outliers: int = 0
    outlier_size: float = 0.5
    contact: float = 0.0
    lost: Sequence[int] = ()
    gain: float = 0.0
    offset: float = 0.0
    shift: float = 0.0
    crosstalk: float = 0.0
    leakage: float = 0.0
    outline: float = 0.0
    drift: float = 0.0
    absolute: float | Sequence[float] | Array = field(default=0.0, repr=False)
    quantisation: float = 0.0
    saturation: float = np.inf
    instrument: int | None = 0
    calibration: Calibration | None = None

    def __post_init__(self) -> None:
        for name in (*_OF_A_FRAME, *_OF_AN_INSTRUMENT, "absolute"):
            values = np.asarray(given := getattr(self, name))
            is_sound = values.dtype.kind in "iuf" and values.ndim <= (name == "absolute")
            if not (is_sound and np.all((values >= 0) & (values < np.inf))):
                raise ValueError(f"{name} must be zero or positive, not {given!r}.")
        if not self.saturation > 0:
            raise ValueError(f"saturation must be positive, not {self.saturation!r}.")
        if self.instrument is not None:
            require_count("instrument", self.instrument, 0, 2**62)
        if np.ndim(self.absolute):  # as a tuple it can be compared and hashed
            object.__setattr__(self, "absolute", tuple(np.asarray(self.absolute).tolist()))

    @classmethod
    def like(cls, calibration: Calibration, readings: ArrayLike | None = None) -> "Noise":
        """Return the errors of a real instrument, to simulate readings such as it gives.

        It has the calibration's contacts, electrodes, gains, offsets and leaks. So without noise it
        reads the calibration's own body exactly as the reference was.

        Args:
            readings: (n_readings,) or (n_frames, n_readings) other measurements by it, of any
                bodies. They tell its noise and its drift. Without them there is no drift, and the
                noise is whatever no body explains of the reference, which may be too much.
        """
        if not isinstance(calibration, Calibration):
            raise TypeError("Noise.like takes what eitkit.calibrate returns, or image.calibration.")
        deviations, drift, contact = repeatability(calibration, readings)
        return cls(
            absolute=tuple(deviations), drift=drift, contact=contact, calibration=calibration
        )

    def deviation(self, readings: ArrayLike) -> Array:
        """Return the (n_readings,) standard deviations of the Gaussian errors."""
        values = np.asarray(readings)
        white = (self.spread * np.nanstd(values)) ** 2 + _power(values) * 10 ** (-self.snr / 10)
        if np.shape(self.absolute) not in ((), values.shape[-1:]):
            raise ValueError(
                f"absolute must be one number, or one per reading ({values.shape[-1]})."
            )
        return np.sqrt(white + np.square(self.absolute) + (self.relative * np.abs(values)) ** 2)

    def apply(self, readings: ArrayLike, seed: Seed = 0) -> Array:
        """Return the readings with Gaussian errors and outliers, rounded and saturated.

        `contact` and `lost` need a model, so only `simulate` applies them. An instrument's fixed
        errors and its drift are refused here.

        One seed gives the same Gaussian errors with or without outliers, and the reverse.
        """
        if fixed := [name for name in (*_OF_AN_INSTRUMENT, "calibration") if getattr(self, name)]:
            raise ValueError(f"The noise's {fixed[0]} needs a model. Pass the noise to simulate.")
        return with_noise(np.asarray(readings), self, seed)


def as_noise(noise: float | Noise) -> Noise:
    """Return a `Noise` from one, or from a standard deviation as a share of each reading."""
    return noise if isinstance(noise, Noise) else Noise(relative=noise)


def with_noise(values: Array, noise: Noise, seed: Seed) -> Array:
    """Return one frame with the errors that need no model."""
    if noise.outliers > len(values):
        raise ValueError(f"{len(values)} readings cannot have {noise.outliers} outliers.")
    gaussian, gross = np.random.default_rng(seed).spawn(2)
    errors: Array = gaussian.normal(size=len(values))
    if np.iscomplexobj(values):
        errors = (errors + 1j * gaussian.normal(size=len(values))) / np.sqrt(2)
    noisy = values + noise.deviation(values) * errors
    hit = gross.permutation(len(values))[: noise.outliers]
    noisy[hit] += gross.choice([-1, 1], len(hit)) * noise.outlier_size * np.sqrt(_power(values))
    if noise.quantisation:
        noisy = noise.quantisation * np.round(noisy / noise.quantisation)
    for part in (noisy.real, noisy.imag) if np.iscomplexobj(noisy) else (noisy,):
        np.clip(part, -noise.saturation, noise.saturation, out=part)
    return noisy


def _power(values: Array) -> float:
    return float(np.nanmean(np.abs(values) ** 2))
