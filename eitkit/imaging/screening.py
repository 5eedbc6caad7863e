"""Stage 2: check the readings, and bring them into the model's sign as floating-point numbers."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from eitkit.calibration import Calibration
from eitkit.calibration.conventions import restored_signs
from eitkit.calibration.instrument import with_real_contacts
from eitkit.common.arrays import Array
from eitkit.forward import CEM
from eitkit.imaging.options import Options, require_cem
from eitkit.inverse.readings import checked_frame, checked_frames, checked_readings
from eitkit.synthetic.simulation import warn_of_inverse_crime


@dataclass(frozen=True, eq=False)
class Screened:
    """Readings that fit the model's protocol, in its order and sign, with NaN for missing ones.

    Attributes:
        model: The model that they were checked against.
        readings: (n_readings,) floats. For the linear method they may be complex, and
            (n_frames, n_readings).
        reference: (n_readings,) likewise, or a `Calibration`, or None.
        signs: The (n_readings,) factors that the readings got: all 1, unless they were magnitudes.
        noise: (n_readings,) standard deviations, if the option was given.
    """

    model: CEM
    readings: Array
    reference: Array | Calibration | None
    signs: Array
    noise: Array | None


def screen(
    model: CEM,
    readings: ArrayLike,
    reference: ArrayLike | Calibration | None = None,
    options: Options | None = None,
) -> Screened:
    """Check readings and their reference against a model. Magnitudes get its signs, with a warning.

    Raises:
        ValueError: They have the wrong shape, or fit the protocol in another order or sign, or in
            none.
    """
    options = options or Options()
    require_cem(model)
    warn_of_inverse_crime(readings, model.mesh)
    if options.method == "linear":
        frames, check = checked_frames(readings, model.n_readings), checked_frame
    else:
        frames, check = checked_readings(readings, model.n_readings), checked_readings
        model = with_real_contacts(model)
    # The mean stands for all frames, and is NaN only where none of them has the reading.
    typical = checked_frame(mean_frame(frames), model.n_readings)
    needed = ~np.isnan(typical)

    checked: Array | Calibration | None
    if reference is None or isinstance(reference, Calibration):
        checked, signs = reference, _signs(model, typical, "readings")
        if reference is not None:
            _require_same_instrument(model, reference)
            reference.correct(typical)  # it refuses complex readings
    else:
        checked = check(reference, model.n_readings, "reference readings")
        reference_signs = _signs(model, checked, "reference readings")
        same = np.array_equal(checked, typical, equal_nan=True)
        signs = reference_signs if same else _signs(model, typical, "readings")
        checked, needed = checked * reference_signs, needed & ~np.isnan(checked)
    return Screened(model, frames * signs, checked, signs, _checked_noise(options.noise, needed))


def screen_reference(model: CEM, reference: ArrayLike | Calibration, options: Options) -> Screened:
    """Screen a reference for frames that come later. It stands in for them as the readings."""
    if isinstance(reference, Calibration):
        _require_same_instrument(model, reference)
        return screen(model, reference.readings, reference, options)
    frame = checked_frame(reference, model.n_readings, "reference readings")
    return screen(model, frame, frame, options)


def mean_frame(frames: Array) -> Array:
    """Return each reading's mean over the frames that have it."""
    flat = frames.reshape(-1, frames.shape[-1])
    counts = np.count_nonzero(~np.isnan(flat), axis=0)
    return np.where(counts, np.nansum(flat, axis=0) / np.maximum(counts, 1), np.nan)


def common_phase(readings: Array) -> complex:
    """Return the factor of modulus 1 that the readings share, up to its sign; 1 for real ones."""
    return np.exp(0.5j * np.angle(np.nansum(readings**2))) if np.iscomplexobj(readings) else 1


def _signs(model: CEM, frame: Array, name: str) -> Array:
    return restored_signs(model, (frame / common_phase(frame)).real, name)


def _require_same_instrument(model: CEM, calibration: Calibration) -> None:
    """Refuse a calibration whose model, which replaces the given one, is of something else."""
    own, other = model.protocol, calibration.model.protocol
    same_protocol = own.drive == other.drive and all(
        mine.shape == theirs.shape and np.allclose(mine, theirs, rtol=1e-6, atol=0)
        for mine, theirs in [
            (own.drives[own.patterns], other.drives[other.patterns]),
            (own.senses, other.senses),
        ]
    )
    if not same_protocol or calibration.model.n_parameters != model.n_parameters:
        raise ValueError(
            "The reference is a calibration of another model. Calibrate the model in use."
        )


def _checked_noise(noise: ArrayLike | None, needed: Array) -> Array | None:
    """Return a standard deviation for each reading; it may be NaN for one that is not needed."""
    if noise is None:
        return None
    if np.shape(noise) not in ((), needed.shape):
        raise ValueError(
            f"noise must be one standard deviation, or one for each of {len(needed)} readings, "
            f"not {np.size(noise)}."
        )
    deviations = np.full(len(needed), noise, float)
    if (unknown := np.flatnonzero(np.isnan(deviations) & needed)).size:
        raise ValueError(
            f"noise is NaN at reading {unknown[0]}, which is not missing. Give its standard "
            "deviation, or mark that reading with NaN too."
        )
    return deviations
