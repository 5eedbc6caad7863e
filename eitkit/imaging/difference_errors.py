"""The linear method's part of stage 3: a background, and weights for the differences."""

from dataclasses import dataclass, replace

import numpy as np

from eitkit.calibration import Calibration
from eitkit.calibration.calibration import has_fixed_gains, instrument_of
from eitkit.calibration.noise import ASSUMED_NOISE
from eitkit.calibration.observation import ErrorModes, Observation
from eitkit.calibration.unknowns import Unknowns
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.forward import CEM
from eitkit.imaging.options import Options
from eitkit.imaging.screening import Screened
from eitkit.imaging.stated import background_for, nuisances_for
from eitkit.instrument import Instrument, Nuisance
from eitkit.instrument.homogeneous import common_phase, scaling_power
from eitkit.instrument.movement import Movement
from eitkit.inverse.readings import checked_frame

# Normalising fades out readings below this share of the median one: they are mostly noise.
_SMALLEST_DIVISOR = 0.03
# With normalise="robust", a reading has half the weight in the misfit at this share of the median
# one, or if its logarithm differs by this from the model's. Both were chosen on the chests of
# people and pigs, whose images streak without them; half or twice the values does nearly as well.
_SMALL_READING, _UNLIKE_THE_MODEL = 0.5, 0.4
_CONTRARY = 0.3  # of the larger readings; a body reverses few of them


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
        findings: Those of the screening, and on the background.
        modes: (n_readings, k) the nuisances' typical changes of the prediction, over the noise of
            a weighted reading. The method trusts the readings less along them.
        moves: With `movement`, (j, n_electrodes, dim) the electrodes' displacements in metres that
            the last j modes stand for.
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
    modes: Array | None = None
    moves: Array | None = None


def difference_errors(screened: Screened, options: Options) -> DifferenceErrors:
    """Return the conductivity at which to linearise, and the weights."""
    model, reference = screened.model, screened.reference
    gains: Array = np.ones(model.n_readings)
    unknowns, calibration = Unknowns.of(model, options.pixels), None
    if isinstance(reference, Calibration):
        calibration, model, gains = reference, reference.model, reference.gains
        unknowns = unknowns.on(model.mesh) if "outline" in reference.fitted else unknowns
        reference = reference.readings
    frame = reference
    if frame is None:
        frame = checked_frame(np.atleast_2d(screened.readings)[0], model.n_readings, "readings")

    known = background_for(options, model)
    phase: complex = 1
    if calibration and not known.is_absolute and set(options.fit) <= set(calibration.fitted):
        conductivity = unknowns.with_held(instrument_of(calibration).background)
    elif known.is_absolute:
        model, conductivity = known.model, unknowns.with_held(known.conductivity)
    else:
        # The phase that all readings share is the background's. The model is solved for a real
        # conductivity, which is faster, and the phase acts as a gain.
        model, phase = known.model, common_phase(frame / gains)
        instrument = Instrument(model, unknowns.with_held(np.abs(known.conductivity)), gains)
        conductivity = Observation(instrument, frame, unknowns).levelled().instrument.background
    fields, gains = model.evaluate(conductivity), gains * phase
    doubts = [] if options.normalise else known.findings(frame / gains, reference is not None)
    doubts += [] if options.normalise else _contrary_signs(frame / gains, fields.prediction)
    reference = gains * fields.prediction if reference is None else reference
    if screened.noise is not None:
        reference = np.where(np.isnan(screened.noise), np.nan, reference)

    noise, floor = screened.noise, screened.inspector.noise_floor if screened.inspector else 0
    if options.normalise == "robust":
        factors = _error_factors(reference, fields.prediction)
        noise = factors * (np.maximum(np.abs(reference), 1e-300) if noise is None else noise)
    elif noise is None and calibration and has_fixed_gains(calibration):
        noise = np.abs(reference)  # so that the ratio is imaged
    elif options.temporal and noise is None:
        # A filter takes the noise for white, and a device's grows with the reading.
        least = max(floor, _SMALLEST_DIVISOR * np.nanmedian(np.abs(reference)))
        noise = np.hypot(np.abs(reference), least)
    elif options.normalise and noise is None and floor:
        noise = np.hypot(np.abs(reference), floor)  # or the noisiest readings would count most
    data_weights, model_weights = _difference_weights(
        reference, fields.prediction, gains, noise, bool(options.normalise)
    )
    errors = DifferenceErrors(
        model=model,
        conductivity=fields.conductivity,
        readings=screened.readings,
        reference=reference,
        referenced=screened.reference is not None,
        unknowns=unknowns.within(known.changeable),
        background=np.asarray(conductivity / phase ** -scaling_power(model)),
        data_weights=data_weights,
        model_weights=model_weights,
        findings=(*screened.findings, *doubts),
        modes=_nuisance_modes(screened, Instrument(model, conductivity), options, data_weights),
    )
    return with_movement(errors, Movement()) if options.movement else errors


def with_movement(errors: DifferenceErrors, movement: Movement) -> DifferenceErrors:
    """Return the errors with the modes of a movement too."""
    mesh, found = (
        errors.model.mesh,
        _modes([movement], Instrument(errors.model, errors.conductivity)),
    )
    sizes = np.sqrt(found.variances.variances)
    moves = (movement.velocities(mesh, mesh.electrode_centers).toarray() * sizes).T
    modes = [
        *([] if errors.modes is None else [errors.modes]),
        found.columns * sizes / ASSUMED_NOISE,
    ]
    moves = moves.reshape(len(sizes), -1, mesh.dim) / ASSUMED_NOISE
    return replace(errors, modes=np.hstack(modes), moves=moves)


def _contrary_signs(readings: Array, predicted: Array) -> list[Finding]:
    """Return a finding if many of the larger readings have another sign than the model's."""
    larger = (np.abs(predicted) >= np.median(np.abs(predicted))) & ~np.isnan(readings)
    contrary = (readings * predicted.conj()).real[larger] < 0
    if contrary.sum() <= _CONTRARY * len(contrary):
        return []
    message = (
        f"The readings contradict the model's signs: {contrary.mean():.0%} of the larger ones have "
        "the other sign, so a fall of conductivity may show as a rise. Correct their signs, or use "
        "normalise, which cancels them."
    )
    return [Finding("misfit", message)]


def _nuisance_modes(
    screened: Screened, instrument: Instrument, options: Options, weights: Array
) -> Array | None:
    """Return `DifferenceErrors.modes`. Each nuisance has its plausible size."""
    model, referenced = instrument.model, screened.reference is not None
    fields = model.evaluate(instrument.background)
    if not (nuisances := nuisances_for(options, model, fields.prediction, referenced)):
        return None
    modes = _modes(nuisances, instrument)
    noise = (
        ASSUMED_NOISE if screened.noise is None else np.nanmedian(np.abs(weights) * screened.noise)
    )
    return modes.columns * np.sqrt(modes.variances.variances) / noise


def _modes(nuisances: list[Nuisance], instrument: Instrument) -> ErrorModes:
    """Return the nuisances' modes on the real body that is most like an instrument's."""
    model = instrument.model
    if np.iscomplexobj(model.contact_impedance):
        model = model.replace(contact_impedance=model.contact_impedance.real)
    real = Instrument(model, np.abs(instrument.background))
    return ErrorModes.of(nuisances, real, model.evaluate(real.background))


def _error_factors(reference: Array, predicted: Array) -> Array:
    """Return the factor by which each normalised difference is less reliable than the best.

    A chest's shape and its electrodes' places are only roughly the model's. That matters most to
    readings that are small, or that are far from what the model predicts.
    """
    known = ~np.isnan(reference)
    measured, modelled = (
        np.maximum(np.abs(values) / np.median(np.abs(values[known])), _SMALLEST_DIVISOR**2)
        for values in (reference, predicted)
    )
    ratios = np.log(measured / modelled)
    unlike = (ratios - np.nanmedian(ratios)) / _UNLIKE_THE_MODEL
    return np.hypot(1, _SMALL_READING / np.minimum(measured, modelled)) * np.hypot(1, unlike)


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
