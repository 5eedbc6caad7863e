"""What a reference measurement shows: the instrument, the body's shape, and any structure in it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from eitkit.calibration.calibration import Calibration, calibration_of
from eitkit.calibration.error_fit import ErrorFit
from eitkit.calibration.matrix_free import fit_errors_matrix_free
from eitkit.calibration.model_choice import best_fit, checked_parts
from eitkit.calibration.observation import Observation
from eitkit.calibration.quadrature import Phasors, fit_complex_errors, require_phase
from eitkit.calibration.shape_checks import shape_findings
from eitkit.calibration.unknowns import Unknowns
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding, report
from eitkit.common.medians import weighted_median
from eitkit.forward import CEM
from eitkit.instrument import Instrument
from eitkit.instrument.contacts import with_real_contacts
from eitkit.instrument.homogeneous import homogeneous, in_phase, typical_ratio
from eitkit.instrument.usual import usual_nuisances
from eitkit.inverse import pdipm, priors
from eitkit.inverse.alpha.rules import balance
from eitkit.inverse.model import rank_of
from eitkit.inverse.readings import checked_frame
from eitkit.linalg.threads import serial_blas
from eitkit.screening import Inspector
from eitkit.screening.open_contacts import with_open_contacts

LARGEST_JACOBIAN = 1e8
"""Above so many entries, a method that forms no Jacobian is the faster one."""

# Limits on the share of the readings that a homogeneous body leaves, and another body could
# explain. Above _WORTH_IMAGING the reference is imaged, which may show its depth. Above
# _UNEXPLAINED it may have structure. Tanks of water leave up to 0.01, and tanks with objects from
# 0.045.
_WORTH_IMAGING, _UNEXPLAINED = 0.005, 0.02
# Structure must also gain this in log evidence, and its log conductivity vary by this root mean
# square. Below that it hardly changes the sensitivities, and may be the model's own error.
_CLEAR_GAIN, _CLEAR_CONTRAST = 30.0, 0.15
_BLUR = 0.04  # in extents; the contrast is that of the blurred image, without specks at the wall
_BEYOND_MESH = 2.0  # the readings' misfit must be this many times what linear potentials cause
_LARGEST_MODEL = 2e9  # bytes; on a model that takes more, the reference is taken as homogeneous
_TOLERANCE = 1e-2  # of PD-IPM; the offsets take up what the reference's image leaves

_UNSETTLED = Finding(
    "convergence",
    "The estimate of the body's shape did not converge, so the shape and the image may be off. "
    "Start from a mesh or a ring that is nearer to the truth.",
)


def calibrate(
    model: CEM,
    reference: ArrayLike,
    *,
    faults: bool = True,
    screen: bool = True,
    fit: Sequence[str] = (),
    background_phase: float | None = None,
) -> Calibration:
    """Fit background, contact impedances, gains and positions to the readings of a reference.

    Each departs from the model only as far as the readings give evidence for it. The body is taken
    to be homogeneous unless it clearly is not. It is then imaged too, for
    `Calibration.conductivity`.

    Args:
        reference: (n_readings,) readings. Complex ones give complex gains and contact impedances.
        faults: With False only the background is fitted, and the offsets take all the rest.
        screen: Check the order and the sign, and leave out bad electrodes with a warning.
        fit: "outline", "depth" or both, to estimate those of a 2D body too.
        background_phase: As in `imaging.Options`.

    Returns:
        A `calibration.Calibration`. Pass it as the `reference` of any number of images.

    Example:
        >>> import eitkit as ek
        >>> model = ek.CEM(ek.meshes.disk(size=0.15), ek.protocols.adjacent(16), 0.01)
        >>> empty = ek.simulate(model, 0.3, noise=0.001)
        >>> calibration = ek.calibrate(model, empty)
        >>> round(calibration.background, 2)
        0.3
    """
    name, parts = "reference readings", checked_parts(fit)
    readings = checked_frame(reference, model.n_readings, name)
    require_phase(background_phase)
    if not np.iscomplexobj(readings):
        model = with_real_contacts(model)
        if background_phase is not None:
            raise ValueError("background_phase is for complex readings. Leave it out.")
    findings: tuple[Finding, ...] = ()
    if screen is None or screen:
        inspector, cleaned = Inspector.of(model).with_reference(readings)
        readings, findings = cleaned * inspector.signs(readings, cleaned, name), inspector.findings
        model = with_open_contacts(model, readings, findings)
        homogeneous(model, in_phase(readings))  # it refuses the wrong sign
    nuisances = usual_nuisances(model.protocol, readings, False) if faults is None or faults else []
    observation = Observation(Instrument(model, 1.0), readings, Unknowns.of(model, None), nuisances)
    found = fit_reference(observation, parts, background_phase)
    report(findings := (*findings, *found.findings))
    return replace(found, findings=findings)


def fit_reference(
    observation: Observation,
    parts: tuple[str, ...] = (),
    background_phase: float | None = None,
    *,
    matrix_free: bool = False,
) -> Calibration:
    """Do what `calibrate` does after screening.

    Args:
        matrix_free: Form no Jacobian, and so make no image of the reference.
    """
    with serial_blas():
        if np.iscomplexobj(observation.readings):
            found, findings = _with_phases(observation, parts, background_phase)
        else:
            found, findings = _instrument_and_body(observation.levelled(), parts, matrix_free)
        calibration = calibration_of(found, observation.unknowns).matching(observation.readings)
    named = tuple(replace(f, message=f"In the reference: {f.message}") for f in findings)
    return replace(calibration, findings=named, fitted=parts)


def _with_phases(
    observation: Observation, parts: tuple[str, ...], background_phase: float | None
) -> tuple[Instrument, list[Finding]]:
    """Calibrate on the in-phase component, and then fit the phases; the body has only one."""
    model, readings = observation.instrument.model, observation.readings
    phasors, real = Phasors.of(model, readings, background_phase).observed(observation)
    found, findings = _instrument_and_body(real, parts, matrix_free=False)
    instrument = Instrument(found.model, found.background)
    fit = fit_complex_errors(
        phasors, real.replace(instrument=instrument, unknowns=real.unknowns.as_one()), None
    )
    background = np.exp(fit.logs[0]) * found.background
    return fit.corrected.replace(background=background), [*findings, *phasors.findings]


def _instrument_and_body(
    observation: Observation, parts: tuple[str, ...], matrix_free: bool
) -> tuple[Instrument, list[Finding]]:
    """Return the instrument with the reference's body as its background, and any findings."""
    findings = []
    if parts:
        shape = best_fit(observation, parts)
        observation = observation.replace(instrument=shape.instrument).levelled()
        findings = [] if shape.converged else [_UNSETTLED]
    if not observation.nuisances:
        return observation.instrument, findings
    uniform = observation.replace(unknowns=observation.unknowns.as_one())
    flat = fit_errors_matrix_free(uniform) if matrix_free else best_fit(uniform)
    found = _with_body(flat, flat.image)
    if flat.linearised is None:
        return found, findings

    model, graph = observation.instrument.model, observation.unknowns.graph
    unexplained = np.sqrt(np.mean(flat.linearised.model_error**2) / np.nanmean(flat.readings**2))
    least = _WORTH_IMAGING if model.mesh.dim == 2 else _UNEXPLAINED
    large = len(graph) * rank_of(model) > LARGEST_JACOBIAN
    if unexplained < least or large or _mesh_may_explain(observation):
        return found, findings + shape_findings(observation, flat, parts)

    smooth = best_fit(observation)
    findings += shape_findings(observation, smooth, parts)
    blurred = priors.blur(graph, _BLUR * graph.extent)(smooth.image)
    deviations = blurred - weighted_median(blurred, graph.masses)
    if (
        unexplained > _UNEXPLAINED
        and smooth.evidence > flat.evidence + _CLEAR_GAIN
        and np.average(deviations**2, weights=graph.masses) > _CLEAR_CONTRAST**2
        and all(finding.kind != "depth" for finding in findings)  # or the structure is a false one
    ):
        found = _with_body(smooth, _sharp_image(smooth))
    return found, findings


def _mesh_may_explain(observation: Observation) -> bool:
    """Return whether linear potentials are so coarse that their error could pass for structure."""
    model, background = observation.instrument.model, observation.instrument.background
    if model.order == 2:
        return False
    if (better := model.replace(order=2)).memory > _LARGEST_MODEL:
        return True
    readings, predicted = observation.readings, model.predict(background)

    def distance(values: Array) -> float:
        return float(np.nansum((values / typical_ratio(values, predicted) - predicted) ** 2) ** 0.5)

    quadratic = np.where(np.isnan(readings), np.nan, better.predict(background))
    return distance(readings) < _BEYOND_MESH * distance(quadratic)


def _sharp_image(smooth: ErrorFit) -> Array:
    """Return the reference's image under total variation."""
    prior = priors.edge_preserving(smooth.observation.unknowns.graph)
    alpha = balance(prior, smooth.image, smooth.degrees_of_freedom)
    problem = smooth.observation.replace(instrument=smooth.instrument).problem(prior)
    weighted = problem.replace(alpha=alpha, weights=smooth.whitener)
    return pdipm(weighted, smooth.image, tolerance=_TOLERANCE).unknowns


def _with_body(fit: ErrorFit, image: Array) -> Instrument:
    """Return the corrected instrument, with an image as its background."""
    return fit.corrected.replace(
        background=fit.observation.replace(instrument=fit.corrected).image_map(image)
    )
