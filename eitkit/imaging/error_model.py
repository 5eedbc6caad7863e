"""Stage 3: estimate the background, the instrument's errors and the noise."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from eitkit.calibration import Calibration
from eitkit.calibration.blobs import BlobFit, fit_blobs
from eitkit.calibration.calibration import calibration_of, instrument_of
from eitkit.calibration.error_fit import ErrorFit
from eitkit.calibration.faint import is_blank, looked_at_again
from eitkit.calibration.matrix_free import fit_errors_matrix_free
from eitkit.calibration.model_choice import PARTS, SHAPE, best_fit
from eitkit.calibration.observation import Observation
from eitkit.calibration.quadrature import Phasors, fit_complex_errors
from eitkit.calibration.shape_checks import describe, fitted_mesh, shape_findings
from eitkit.calibration.specks import sensitivities_of
from eitkit.calibration.unknowns import Unknowns, pixels_of
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.forward import CEM
from eitkit.forward.cem import in_cells
from eitkit.imaging.baseline import calibration_for, observed
from eitkit.imaging.difference_errors import DifferenceErrors, difference_errors
from eitkit.imaging.options import Options
from eitkit.imaging.screening import Screened, mean_frame
from eitkit.imaging.stated import background_for
from eitkit.instrument import Instrument, Nuisance
from eitkit.instrument.background import region_values
from eitkit.instrument.electronics import Electronics
from eitkit.instrument.homogeneous import typical_ratio
from eitkit.inverse.components import Components
from eitkit.inverse.readings import checked_frame
from eitkit.inverse.whitening import Whitener
from eitkit.linalg.threads import serial_blas

_SPARSE_GAIN = 10.0  # in log evidence; the sparse prior is the default where it gains this much
_COARSE_PIXELS = 300


class Quadrature(NamedTuple):
    """What complex readings add to an `ErrorModel`.

    Attributes:
        model: It gives the readings' in-phase components, and then their quadrature. The error
            model's `whitener` and `noise` are for those.
        background, smooth_image: The susceptivity ωε in S/m: that of the homogeneous body, and
            one for each unknown.
        degrees_of_freedom: How many numbers of that image the readings determine.
    """

    model: Components
    background: float
    smooth_image: Array
    degrees_of_freedom: float


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """How the readings differ from the model's prediction, apart from the image.

    Attributes:
        model: The model to image with, corrected for the instrument's larger errors.
        readings: (n_readings,) corrected by the reference, if there is one.
        referenced: Whether there is one.
        unknowns: Where the image's values sit.
        background: The conductivity in S/m of the homogeneous body that fits best. If the
            background has structure, that at the rim of the part that may change.
        smooth_image: log(σ / background) for each unknown, apart from that structure; zero with
            `matrix_free`.
        whitener: C^(−1/2), for the covariance C of noise, model error and instrument errors.
        degrees_of_freedom: How many numbers of the image the readings determine.
        calibration: The instrument, as the reference and the readings showed it.
        converged: Whether the estimate had settled.
        findings: Those of the screening, and those on the body's shape.
        reference_conductivity: In S/m, one value or one per cell or node. Without a reference
            it is the background if that is stated or has structure, and otherwise None.
        fitted: As `Image.fitted`.
        blobs: The estimate for an image of a few compact objects, if the prior may be sparse. If
            it is, the smooth image, the whitener and the degrees of freedom are taken from it.
        sensitivities: How strongly the whitened readings respond to each unknown, per volume. Only
            in 3D, and with a Jacobian.
        quadrature: Only for complex readings.
        electronics: The amplifiers' gains and the leaks. The readings are without what they add
            for the smooth image.
        known_noise: (n_readings,) standard deviations, if the option `noise` gave them.
        calibrate: That option.
        nuisances: Those that the whitener allows for, apart from what `fit` names.
        gains: What the measured readings were divided by, to give `readings`.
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
    reference_conductivity: Array | float | None = None
    fitted: dict[str, float] = field(default_factory=dict)
    blobs: BlobFit | None = None
    sensitivities: Array | None = None
    quadrature: Quadrature | None = None
    electronics: Electronics | None = None
    known_noise: Array | None = None
    calibrate: bool = True
    nuisances: tuple[Nuisance, ...] = ()
    gains: Array | float = 1.0

    @property
    def noise(self) -> Array:
        """(n_readings,) the standard deviation of each independent error; infinite if missing."""
        return self.whitener.deviations


def estimate_errors(
    screened: Screened, options: Options | None = None
) -> ErrorModel | DifferenceErrors:
    """Estimate noise and model error by maximising the evidence of a smooth image.

    A reference calibrates the instrument first. The linear method needs no estimate, since errors
    largely cancel in a difference: it gets a background and weights.

    It uses the options `pixels`, `calibrate`, `nuisances`, `fit`, `matrix_free`, `rescale`,
    `background`, `within`, `background_phase` and `normalise`. `prior` and `prior_norm` tell it
    whether to look for blobs.

    Returns:
        An `ErrorModel`, or `DifferenceErrors` for the linear method.

    Example:
        >>> import numpy as np
        >>> import eitkit as ek
        >>> model = ek.CEM(ek.meshes.disk(size=0.2), ek.protocols.adjacent(16))
        >>> readings = ek.simulate(model, 1.0, noise=0.01)
        >>> errors = ek.imaging.estimate_errors(ek.imaging.screen(model, readings))
        >>> round(float(np.median(errors.noise / np.abs(readings))), 2)
        0.01
    """
    options = options or Options()
    with serial_blas():
        if not options.images_differences:
            checked_frame(screened.readings, screened.model.n_readings)  # it refuses several
            return _error_model(screened, options)
        if "regions" in options.fit:
            screened, options = _with_regions_fitted(screened, options)
        return difference_errors(screened, options)


def _with_regions_fitted(screened: Screened, options: Options) -> tuple[Screened, Options]:
    """Fit the regions for a method that makes no smooth image to fit them with.

    Without a reference, a coarse image is made for that purpose.
    """
    if screened.reference is not None:
        calibration = calibration_for(screened, options)
        findings = tuple(dict.fromkeys((*screened.findings, *calibration.findings)))
        return replace(screened, reference=calibration, findings=findings), options
    found = coarse_errors(screened, options)
    assert found.reference_conductivity is not None
    body = in_cells(found.model, found.reference_conductivity).real.mean(axis=1)
    return screened, replace(options, background=body, fit=())


def coarse_errors(screened: Screened, options: Options, count: int = _COARSE_PIXELS) -> ErrorModel:
    """Return the error model of the mean frame on `count` pixels, for a method that has none."""
    model, changeable = screened.model, background_for(options, screened.model).changeable
    room = model.n_parameters if changeable is None else changeable.sum()
    pixels = pixels_of(model, count if room > count else None, changeable)
    shared = ("background", "within", "fit", "calibrate", "nuisances")
    coarse = Options(pixels=pixels, prior_norm=2, **{k: getattr(options, k) for k in shared})
    return _error_model(replace(screened, readings=mean_frame(screened.readings)), coarse)


def _error_model(screened: Screened, options: Options) -> ErrorModel:
    """Calibrate by the reference, fit the errors of the readings, and word what was found."""
    parts, reference = options.fit, None
    if screened.reference is not None:
        reference = calibration_for(screened, options)
        reference = reference.rescaled(screened.readings) if options.rescale else reference
        parts = tuple(part for part in PARTS if part in (*parts, *reference.fitted))
        options = replace(options, fit=[part for part in options.fit if part in SHAPE])
    elif options.matrix_free and "regions" in options.fit:
        screened, options = _with_regions_fitted(screened, options)
    known = background_for(options, screened.model)
    observation, findings = observed(screened, known, reference, options)
    stated = observation.instrument.background
    if np.iscomplexobj(screened.readings):
        errors = _complex_errors(observation, reference, findings, options)
    else:
        observation = observation.levelled()
        fit = _fit(observation, options)
        errors = _with_blobs(_described(observation, fit, findings, options), fit, options)
        if is_blank(fit) and not (is_sparse(errors, options) or options.fit or options.within):
            fit, doubts = looked_at_again(fit, options.nuisances, reference is not None)
            errors = _described(observation, fit, findings + doubts, options)

    before = _unchanged(stated if known.is_absolute else None, reference, errors)
    fitted = describe(screened.model, errors.model.replace(mesh=errors.unknowns.mesh), parts)
    if "regions" in parts:
        fitted |= region_values(errors.model, errors.background if before is None else before)
    offsets = np.zeros(len(screened.readings)) if reference is None else reference.offsets
    return replace(
        errors,
        referenced=reference is not None,
        calibration=replace(errors.calibration, offsets=offsets, fitted=tuple(parts)),
        reference_conductivity=before,
        fitted=fitted,
    )


def _fit(observation: Observation, options: Options) -> ErrorFit:
    if options.matrix_free:
        return fit_errors_matrix_free(observation)
    return best_fit(observation, options.fit)


def _described(
    observation: Observation, fit: ErrorFit, findings: tuple[Finding, ...], options: Options
) -> ErrorModel:
    """Return the error model of a fit to real readings."""
    instrument, linear, electronics = fit.instrument, fit.linearised, fit.instrument.electronics
    unknowns = observation.unknowns.about(instrument.background)
    unknowns = unknowns.on(fitted_mesh(fit)) if "outline" in options.fit else unknowns
    if linear is not None:
        settled = [*options.fit, *(finding.kind for finding in findings)]
        shaped = observation.replace(instrument=instrument) if options.fit else observation
        findings += tuple(shape_findings(shaped, fit, settled))
    # The whitener allows for the remaining errors, so only the calibration has them in its model.
    surroundings = unknowns.uniform(unknowns.level * np.exp(unknowns.surroundings(fit.image, 0)))
    return ErrorModel(
        model=instrument.model,
        readings=fit.readings,
        referenced=False,
        unknowns=unknowns,
        background=unknowns.level,
        smooth_image=fit.image,
        whitener=fit.whitener,
        degrees_of_freedom=fit.degrees_of_freedom,
        calibration=calibration_of(fit.corrected.replace(background=surroundings), unknowns),
        converged=fit.converged,
        findings=findings,
        sensitivities=sensitivities_of(linear, unknowns.graph),
        electronics=electronics and electronics.since(instrument.model.protocol, fit.transfer),
        known_noise=observation.model_noise,
        calibrate=options.calibrate,
        nuisances=tuple(observation.nuisances),
        gains=instrument.gains,
    )


def _with_blobs(errors: ErrorModel, fit: ErrorFit, options: Options) -> ErrorModel:
    """Return the error model with the blobs that it may need, and from them if they are chosen."""
    graph = errors.unknowns.graph
    if fit.linearised is None or not options.may_be_sparse(graph.dim):
        return errors
    blobs = fit_blobs(fit.linearised, graph, errors.unknowns.regions())
    errors = replace(errors, blobs=blobs)
    if not is_sparse(errors, options):
        return errors
    return replace(
        errors,
        smooth_image=blobs.unknowns,
        whitener=blobs.whitener,
        degrees_of_freedom=blobs.degrees_of_freedom,
    )


def is_sparse(errors: ErrorModel, options: Options) -> bool:
    """Return whether the sparse prior is asked for, or is the default and gains clearly."""
    gains = errors.blobs is not None and errors.blobs.gain > _SPARSE_GAIN
    return options.prior == "sparse" or (gains and options.may_be_sparse(errors.unknowns.graph.dim))


def _complex_errors(
    observation: Observation,
    reference: Calibration | None,
    findings: tuple[Finding, ...],
    options: Options,
) -> ErrorModel:
    """Return the error model of complex readings, from that of their in-phase component."""
    instrument = observation.instrument
    readings = observation.readings / instrument.gains - instrument.offsets
    if reference is None:
        phasors = Phasors.of(instrument.model, readings, options.background_phase)
    else:
        phasors = Phasors(instrument.model, readings, float(np.angle(reference.background)))
    phasors, real = phasors.observed(observation)
    first = best_fit(real, options.fit)
    errors = _described(real, first, findings + phasors.findings, options)
    plain = Instrument(first.instrument.model, first.instrument.background)
    both = fit_complex_errors(phasors, real.replace(instrument=plain), first)
    assert isinstance(both.model.model, CEM)
    smooth = errors.background * np.exp(both.logs)
    surroundings = errors.background * complex(
        np.exp(errors.unknowns.surroundings(both.logs, 1j * phasors.phase))
    )
    level = errors.background * surroundings / abs(surroundings)
    unknowns = replace(errors.unknowns, level=level)
    gains = both.corrected.gains * instrument.gains
    found = both.corrected.replace(background=unknowns.uniform(surroundings), gains=gains)
    return replace(
        errors,
        model=both.model.model,
        readings=both.readings,
        gains=instrument.gains * typical_ratio(readings, np.nan_to_num(both.readings)),
        unknowns=unknowns,
        background=level.real,
        smooth_image=np.log(smooth.real / level.real),
        whitener=both.whitener,
        degrees_of_freedom=both.in_phase.degrees_of_freedom,
        calibration=calibration_of(found, unknowns),
        converged=first.converged and both.in_phase.converged and both.quadrature.converged,
        quadrature=Quadrature(
            both.model, level.imag, smooth.imag, both.quadrature.degrees_of_freedom
        ),
    )


def _unchanged(stated: Any, reference: Calibration | None, errors: ErrorModel) -> Any:
    """Return the conductivity that `Image.change` is from; None for the image's own background."""
    found = errors.calibration
    if reference is None:
        if stated is not None:
            return stated * found.background / abs(found.background)
        return found.conductivity
    conductivity = instrument_of(reference).background
    if reference.model.ring is None and found.model.ring is not None:
        # Readings of a flat body tell only conductivity times thickness, so the levels do not
        # compare.
        return conductivity * found.background / reference.background
    return conductivity
