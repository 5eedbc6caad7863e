"""Stage 3: estimate the background, the instrument's errors and the noise."""

from dataclasses import dataclass, replace

import numpy as np

from eitkit.calibration import Calibration, calibrate, homogeneous
from eitkit.calibration.background import common_phase, rim_level
from eitkit.calibration.error_fit import fit_errors
from eitkit.calibration.error_modes import ErrorModes
from eitkit.calibration.instrument import fit_instrument, with_open_contacts
from eitkit.calibration.matrix_free import fit_errors_matrix_free
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.forward import CEM
from eitkit.imaging.options import Options
from eitkit.imaging.screening import Screened
from eitkit.imaging.unknowns import Unknowns
from eitkit.inverse.maps import Log
from eitkit.inverse.readings import checked_readings
from eitkit.inverse.whitening import Whitener
from eitkit.linalg.threads import serial_blas

# Normalising fades out readings below this share of the median one: they are mostly noise.
_SMALLEST_DIVISOR = 0.03


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """How the readings differ from the model's prediction, apart from the image.

    Attributes:
        model: The model to image with, corrected for the instrument's larger errors.
        readings: (n_readings,) corrected by the reference, if there is one.
        referenced: Whether there is one.
        unknowns: Where the image's values sit.
        background: The conductivity in S/m of the homogeneous body that fits best.
        smooth_image: log(σ / background) for each unknown; zero with `matrix_free`.
        whitener: C^(−1/2), for the covariance C of noise, model error and instrument errors.
        degrees_of_freedom: How many numbers of the image the readings determine.
        calibration: The instrument, as the reference and the readings showed it.
        converged: Whether the estimate had settled.
        findings: Those of the screening.
    """

    model: CEM
    readings: Array
    referenced: bool
    unknowns: Unknowns
    background: float
    smooth_image: Array
    whitener: Whitener
    degrees_of_freedom: float
    calibration: Calibration
    converged: bool
    findings: tuple[Finding, ...] = ()

    @property
    def noise(self) -> Array:
        """(n_readings,) the standard deviation of each independent error; infinite if missing."""
        return self.whitener.deviations


@dataclass(frozen=True, eq=False)
class DifferenceErrors:
    """The linear method's error model: data_weights · (frame − reference) ≈ model_weights · J δσ.

    The two weights differ by the gains that a calibration or normalising takes out.

    Attributes:
        model, conductivity: J is the model's Jacobian at that conductivity.
        readings: (..., n_readings) the frames.
        reference: (n_readings,) what the instrument reads of the background; NaN if unknown.
        referenced: Whether that was measured, rather than predicted.
        unknowns: Where the image's values sit.
        background: In S/m, one value or one per cell or node. It is `conductivity` with the phase
            that all readings share.
        data_weights, model_weights: (n_readings,) each.
        findings: Those of the screening.
    """

    model: CEM
    conductivity: Array
    readings: Array
    reference: Array
    referenced: bool
    unknowns: Unknowns
    background: Array
    data_weights: Array
    model_weights: Array
    findings: tuple[Finding, ...] = ()


def estimate_errors(
    screened: Screened, options: Options | None = None
) -> ErrorModel | DifferenceErrors:
    """Estimate noise and model error by maximising the evidence of a smooth image.

    A reference calibrates the instrument first. The linear method needs no estimate, since errors
    largely cancel in a difference: it gets a background and weights.

    It uses the options `pixels`, `calibrate`, `matrix_free`, `normalise` and `background`.

    Returns:
        An `ErrorModel`, or `DifferenceErrors` for the linear method.
    """
    options = options or Options()
    unknowns = Unknowns.of(screened.model, options.pixels)
    with serial_blas():
        if options.method == "linear":
            return _difference_errors(screened, unknowns, options)
        return _error_model(screened, unknowns, options)


def calibration_for(screened: Screened, options: Options) -> Calibration:
    """Return the calibration that `estimate_errors` makes of the reference, to use it many times.

    Fitting the instrument takes a Jacobian, so with `matrix_free` the offsets stand in for it.
    """
    assert screened.reference is not None
    if isinstance(screened.reference, Calibration):
        return screened.reference
    faults = options.calibrate and not options.matrix_free
    findings = screened.inspector.findings if screened.inspector else ()
    model = with_open_contacts(screened.model, screened.reference, _bad_electrodes(findings))
    return replace(
        calibrate(model, screened.reference, faults=faults, screen=False), findings=findings
    )


def _bad_electrodes(findings: tuple[Finding, ...]) -> list[int]:
    return [electrode for finding in findings for electrode in finding.electrodes]


def _error_model(screened: Screened, unknowns: Unknowns, options: Options) -> ErrorModel:
    model, readings, noise = screened.model, screened.readings, screened.noise
    gains, offsets = np.ones(len(readings)), np.zeros(len(readings))
    referenced = screened.reference is not None
    if screened.reference is not None:
        earlier = calibration_for(screened, options)
        readings = checked_readings(earlier.correct(readings), len(readings))
        model, gains, offsets = earlier.model, earlier.gains, earlier.offsets
        noise = None if noise is None else noise / gains

    model = with_open_contacts(model, readings, _bad_electrodes(screened.findings))
    background = homogeneous(model, readings, unknowns.map, len(unknowns), any_sign=True)
    image, graph = unknowns.map @ Log(background), unknowns.graph
    modes = ErrorModes(model, background)
    if options.matrix_free:
        allowed = modes if options.calibrate and not referenced else None
        fit = fit_errors_matrix_free(model, readings, image, graph, allowed, noise)
    elif options.calibrate:
        modes, fit = fit_instrument(model, readings, image, graph, background, noise)
    else:
        fit = fit_errors(model, readings, image, graph, None, noise)

    # The whitener allows for the errors that this last fit found, so only the calibration, which
    # reports them, has them in its model.
    reported = modes.model
    if fit.coefficients:
        reported = modes.corrected_model(fit.coefficients)
        gains = gains * modes.gains(fit.coefficients)
    surroundings = background * float(np.exp(rim_level(graph, fit.unknowns)))
    return ErrorModel(
        model=modes.model,
        readings=readings,
        referenced=referenced,
        unknowns=unknowns,
        background=background,
        smooth_image=fit.unknowns,
        whitener=fit.whitener,
        degrees_of_freedom=fit.degrees_of_freedom,
        calibration=Calibration(reported, surroundings, gains, offsets),
        converged=fit.converged,
        findings=screened.findings,
    )


def _difference_errors(
    screened: Screened, unknowns: Unknowns, options: Options
) -> DifferenceErrors:
    model, reference = screened.model, screened.reference
    gains: Array = np.ones(model.n_readings)
    phase: complex = 1
    if reference is None:
        first = checked_readings(np.atleast_2d(screened.readings)[0], model.n_readings)
        reference = model.predict(unknowns.uniform(homogeneous(model, first, any_sign=True)))
    if isinstance(reference, Calibration):
        model, gains, level = reference.model, reference.gains, reference.background
        reference = reference.readings
    else:
        phase = common_phase(reference)
        level = homogeneous(model, (reference / phase).real, any_sign=True)
    if screened.noise is not None:
        reference = np.where(np.isnan(screened.noise), np.nan, reference)

    if options.background is None:
        # The phase that all readings share is the background's. The model is solved for a real
        # conductivity, which is faster, and the phase acts as a gain.
        conductivity = unknowns.uniform(level)
        background = conductivity / phase ** (1 if model.protocol.drive == "current" else -1)
        gains = gains * phase
    else:
        conductivity = background = np.asarray(options.background)
    try:
        fields = model.evaluate(conductivity)
    except ValueError as error:
        raise ValueError(f"background is not possible: {error}") from None
    noise, floor = screened.noise, screened.inspector.noise_floor if screened.inspector else 0
    if noise is None and floor and options.normalise:
        noise = np.hypot(np.abs(reference), floor)  # or the noisiest readings would count most
    data_weights, model_weights = _difference_weights(
        reference, fields.prediction, gains, noise, options.normalise
    )
    return DifferenceErrors(
        model=model,
        conductivity=fields.conductivity,
        readings=screened.readings,
        reference=reference,
        referenced=screened.reference is not None,
        unknowns=unknowns,
        background=background,
        data_weights=data_weights,
        model_weights=model_weights,
        findings=screened.findings,
    )


def _difference_weights(
    reference: Array, predicted: Array, gains: Array, noise: Array | None, normalise: bool
) -> tuple[Array, Array]:
    """Return the weights of the differences and of the Jacobian's rows.

    They are scaled so that the weighted prediction is about 1, which leaves alpha without a unit.
    """
    if normalise:
        data_weights, model_weights = _reciprocal(reference), _reciprocal(predicted)
        if noise is None:
            return data_weights, model_weights
        # A normalised difference has the noise of the reading over the size of the reference.
        trust = np.nan_to_num(np.abs(reference) / noise)
        trust /= np.sqrt(np.mean(trust**2))
        return trust * data_weights, trust * model_weights
    trust = np.ones(len(reference)) if noise is None else np.nan_to_num(1 / noise)
    trust /= np.sqrt(np.mean(np.abs(trust * gains * predicted) ** 2))
    return trust, trust * gains


def _reciprocal(readings: Array) -> Array:
    """Return 1 / readings, but falling to zero for those that are next to nothing."""
    floor = _SMALLEST_DIVISOR * np.nanmedian(abs(readings))
    return readings.conj() / (abs(readings) ** 2 + floor**2)
