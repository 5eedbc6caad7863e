"""Stage 3: estimate the background, the instrument's errors and the noise."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from eitkit.calibration import Calibration, homogeneous
from eitkit.calibration.background import rim_level
from eitkit.calibration.blobs import BlobFit, fit_blobs
from eitkit.calibration.contacts import with_open_contacts
from eitkit.calibration.electronics import Electronics
from eitkit.calibration.error_fit import fit_errors
from eitkit.calibration.error_modes import ErrorModes
from eitkit.calibration.instrument import fit_instrument
from eitkit.calibration.matrix_free import fit_errors_matrix_free
from eitkit.calibration.quadrature import ComplexFit, fit_complex_errors
from eitkit.calibration.reference import fit_reference
from eitkit.calibration.shape import PARTS, ShapeSearch, depth_errors
from eitkit.calibration.shape_checks import describe, shape_findings
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.forward import CEM
from eitkit.imaging.difference_errors import DifferenceErrors, difference_errors
from eitkit.imaging.fit_inputs import FitInputs, bad_electrodes
from eitkit.imaging.options import Options
from eitkit.imaging.screening import Screened
from eitkit.imaging.unknowns import Unknowns
from eitkit.inverse.components import Components
from eitkit.inverse.maps import Log
from eitkit.inverse.whitening import Whitener
from eitkit.linalg.threads import serial_blas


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
        background: The conductivity in S/m of the homogeneous body that fits best.
        smooth_image: log(σ / background) for each unknown; zero with `matrix_free`.
        whitener: C^(−1/2), for the covariance C of noise, model error and instrument errors.
        degrees_of_freedom: How many numbers of the image the readings determine.
        calibration: The instrument, as the reference and the readings showed it.
        converged: Whether the estimate had settled.
        findings: Those of the screening, and those on the body's shape.
        reference_conductivity: In S/m, one value or one per cell or node; None without a reference.
        fitted: As `Image.fitted`.
        blobs: The same estimate for an image of a few compact objects, if the prior may be sparse.
        sensitivities: How strongly the whitened readings respond to each unknown, per volume. Only
            in 3D, and with a Jacobian.
        quadrature: Only for complex readings.
        electronics: Those of the reference's calibration.
        known_noise: (n_readings,) standard deviations, if the option `noise` gave them.
        calibrate: That option.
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

    It uses the options `pixels`, `calibrate`, `fit`, `matrix_free`, `rescale`, `background_phase`,
    `normalise` and `background`. `prior` and `prior_norm` tell it whether to look for blobs.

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
    unknowns = Unknowns.of(screened.model, options.pixels)
    with serial_blas():
        if options.method == "linear":
            return difference_errors(screened, unknowns, options)
        return _error_model(screened, unknowns, options)


def calibration_for(screened: Screened, options: Options) -> Calibration:
    """Return the calibration that `estimate_errors` makes of the reference, to use it many times.

    Fitting the instrument takes a Jacobian, so with `matrix_free` the offsets stand in for it.
    """
    reference, findings = (
        screened.reference,
        screened.inspector.findings if screened.inspector else (),
    )
    assert reference is not None
    model, unknowns = screened.model, Unknowns.of(screened.model, options.pixels)
    if isinstance(reference, Calibration):
        if set(options.fit) <= set(reference.fitted) and options.background_phase is None:
            return _homogeneous(reference) if unknowns.holds_values else reference
        findings = tuple(finding for finding in reference.findings if finding.kind not in PARTS)
        reference = reference.readings
    model = with_open_contacts(model, reference, bad_electrodes(findings))
    faults = options.calibrate and not options.matrix_free
    search = ShapeSearch(model, reference, unknowns.map, unknowns.graph, faults)
    found = fit_reference(search, tuple(options.fit), options.background_phase)
    found = _homogeneous(found) if unknowns.holds_values else found
    return replace(found, findings=(*findings, *found.findings))


def _homogeneous(calibration: Calibration) -> Calibration:
    """Return the calibration with any structure left to its offsets."""
    if calibration.conductivity is None:
        return calibration
    return replace(calibration, conductivity=None).matching(calibration.readings)


def _error_model(screened: Screened, unknowns: Unknowns, options: Options) -> ErrorModel:
    earlier = None if screened.reference is None else calibration_for(screened, options)
    if earlier is not None and options.rescale:
        earlier = earlier.rescaled(screened.readings)
    inputs = FitInputs.of(screened, unknowns, options, earlier)
    if options.fit:
        inputs = inputs.with_fitted_shape(options.fit)
    search, unknowns = inputs.search, inputs.unknowns
    model, readings, graph = search.model, search.readings, search.graph
    background = homogeneous(model, readings, unknowns.map, len(unknowns), any_sign=True)
    image, modes = unknowns.map @ Log(background), ErrorModes(model, background)
    if options.matrix_free:
        allowed = modes if options.calibrate and earlier is None else None
        fit = fit_errors_matrix_free(model, readings, image, graph, allowed, search.noise)
    elif options.calibrate:
        modes, fit = fit_instrument(
            model, readings, image, graph, background, search.noise, calibrated=earlier is not None
        )
    else:
        fit = fit_errors(model, readings, image, graph, None, search.noise)

    both = None
    if inputs.phasors is not None:
        both = fit_complex_errors(
            inputs.phasors, modes, image, graph, fit, search.noise, calibrate=options.calibrate
        )
        modes, fit = both.modes, both.in_phase

    # The whitener allows for the errors that this last fit found, so only the calibration, which
    # reports them, has them in its model.
    reported, gains = modes.model, np.ones(len(readings)) if earlier is None else earlier.gains
    if fit.coefficients:
        reported = modes.corrected_model(fit.coefficients)
        gains = gains * modes.gains(fit.coefficients)
    findings = inputs.findings
    if not options.matrix_free:
        settled = [*options.fit, *(finding.kind for finding in findings)]
        findings += tuple(shape_findings(search, reported.mesh, fit, settled))

    whitener = fit.whitener
    if "depth" in options.fit and model.ring is not None:
        by_depth = depth_errors(modes.model, image(fit.unknowns))
        whitener = Whitener(whitener.deviations, np.hstack([whitener.modes, by_depth]))

    surroundings = background * float(np.exp(rim_level(graph, fit.unknowns)))
    offsets = np.zeros(len(readings)) if earlier is None else earlier.offsets
    linear = fit.linearised
    structure = None if unknowns.structure is None else surroundings * unknowns.structure
    may_be_sparse = both is None and options.may_be_sparse(graph.dim)
    errors = ErrorModel(
        model=modes.model,
        readings=readings,
        referenced=earlier is not None,
        unknowns=unknowns,
        background=background,
        smooth_image=fit.unknowns,
        whitener=whitener,
        degrees_of_freedom=fit.degrees_of_freedom,
        calibration=Calibration(
            reported, surroundings, gains, offsets, (), structure, inputs.fitted
        ),
        converged=fit.converged,
        findings=findings,
        reference_conductivity=_reference_conductivity(earlier, model, surroundings),
        fitted=describe(screened.model, model, inputs.fitted),
        blobs=fit_blobs(linear, graph) if linear and may_be_sparse else None,
        sensitivities=linear.sensitivities() / graph.masses if linear and graph.dim == 3 else None,
        electronics=inputs.electronics,
        known_noise=search.noise,
        calibrate=options.calibrate,
    )
    return errors if both is None else _with_quadrature(errors, both, earlier)


def _with_quadrature(
    errors: ErrorModel, both: ComplexFit, earlier: Calibration | None
) -> ErrorModel:
    """Return the error model of complex readings, from that of their in-phase component."""
    assert isinstance(both.model.model, CEM)
    unknowns, smooth = errors.unknowns, errors.background * np.exp(both.logs)
    surroundings = errors.background * complex(np.exp(rim_level(unknowns.graph, both.logs)))
    level = errors.background * surroundings / abs(surroundings)
    calibration = replace(
        errors.calibration,
        model=both.corrected,
        background=surroundings,
        gains=both.gains * (1 if earlier is None else earlier.gains),
        conductivity=None if unknowns.structure is None else surroundings * unknowns.structure,
    )
    return replace(
        errors,
        model=both.model.model,
        readings=both.readings,
        background=level.real,
        smooth_image=np.log(smooth.real / level.real),
        whitener=both.whitener(errors.whitener),
        calibration=calibration,
        converged=errors.converged and both.quadrature.converged,
        reference_conductivity=_reference_conductivity(earlier, errors.model, surroundings),
        quadrature=Quadrature(
            both.model, level.imag, smooth.imag, both.quadrature.degrees_of_freedom
        ),
    )


def _reference_conductivity(
    earlier: Calibration | None, model: CEM, surroundings: complex
) -> Array | float | None:
    """Return the reference's conductivity in the terms of the model that makes the image."""
    if earlier is None:
        return None
    own = earlier.background if earlier.conductivity is None else earlier.conductivity
    if earlier.model.ring is None and model.ring is not None:
        # Readings of a flat body tell only conductivity times thickness, so the levels do not
        # compare.
        return own * surroundings / earlier.background
    return own
