"""What a reference measurement shows: the instrument, the body's shape, and any structure in it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from eitkit.calibration.calibration import Calibration, calibration_of
from eitkit.calibration.error_fit import UNEXPLAINED, ErrorFit
from eitkit.calibration.matrix_free import fit_errors_matrix_free
from eitkit.calibration.model_choice import SHAPE, best_fit, checked_parts
from eitkit.calibration.observation import Observation
from eitkit.calibration.quadrature import Phasors, fit_complex_errors, require_phase
from eitkit.calibration.shape_checks import shape_findings
from eitkit.calibration.specks import expected_slopes, sensitivities_of
from eitkit.calibration.unknowns import Unknowns
from eitkit.common.arrays import Array, Values
from eitkit.common.findings import Finding, report
from eitkit.common.medians import weighted_median
from eitkit.forward import CEM
from eitkit.instrument import Instrument, Nuisance
from eitkit.instrument.background import Background
from eitkit.instrument.contacts import with_real_contacts
from eitkit.instrument.homogeneous import homogeneous, in_phase, typical_ratio, without_driven
from eitkit.instrument.usual import checked_nuisances, usual_nuisances
from eitkit.inverse import pdipm, priors
from eitkit.inverse.alpha.rules import balance
from eitkit.inverse.model import rank_of
from eitkit.inverse.readings import checked_frame
from eitkit.linalg.threads import serial_blas
from eitkit.screening import Inspector
from eitkit.screening.open_contacts import with_open_contacts

LARGEST_JACOBIAN = 1e8
"""Above so many entries, a method that forms no Jacobian is the faster one."""

# If a homogeneous body leaves this share of a 2D reference, it is imaged, which may show its depth.
# Above `UNEXPLAINED`, any may have structure.
_WORTH_IMAGING = 0.005
# Structure must also gain this in log evidence, and its log conductivity vary by this root mean
# square. Below that it hardly changes the sensitivities, and may be the model's own error.
_CLEAR_GAIN, _CLEAR_CONTRAST = 30.0, 0.15
_BLUR = 0.04  # in extents; the contrast is that of the blurred image, without specks at the wall
_BEYOND_MESH = 2.0  # the readings' misfit must be this many times what linear potentials cause
_LARGEST_MODEL = 2e9  # bytes; on a model that takes more, the reference is taken as homogeneous
# For PD-IPM. The offsets take up what the reference's image leaves, so it need not converge.
_TOLERANCE, _MOST_STEPS = 1e-2, 8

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
    background: Values | None = None,
    nuisances: Sequence[Nuisance] = (),
) -> Calibration:
    """Fit background, contact impedances, gains and positions to the readings of a reference.

    Each departs from the model only as far as the readings give evidence for it. The body is the
    stated `background`, or else homogeneous unless it clearly is not. It is then imaged too, for
    `Calibration.conductivity`.

    Args:
        reference: (n_readings,) readings. Complex ones give complex gains and contact impedances.
        faults: With False only the background is fitted, and the offsets take all the rest.
        screen: Check the order and the sign, and leave out bad electrodes with a warning.
        fit, background_phase, background, nuisances: As in `imaging.Options`.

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
    known, findings = Background.of(model, background, (), parts), tuple[Finding, ...]()
    if screen is None or screen:
        inspector, cleaned = Inspector.of(known.relative_model).with_reference(readings)
        readings, findings = cleaned * inspector.signs(readings, cleaned, name), inspector.findings
        homogeneous(inspector.model, in_phase(readings))  # it refuses the wrong sign
    usual = usual_nuisances(model.protocol, readings, False) if faults is None or faults else []
    instrument = Instrument(with_open_contacts(known.model, readings, findings), known.conductivity)
    allowed = [*usual, *checked_nuisances(nuisances)]
    observation = Observation(instrument, readings, Unknowns.of(model, None), allowed)
    found = fit_reference(observation, known, parts, background_phase)
    report(findings := (*findings, *found.findings))
    return replace(found, findings=findings)


def fit_reference(
    observation: Observation,
    known: Background,
    parts: tuple[str, ...] = (),
    background_phase: float | None = None,
    *,
    matrix_free: bool = False,
) -> Calibration:
    """Do what `calibrate` does after screening.

    Where the conductivity is known in S/m, a factor that all readings share is the instrument's.

    Args:
        matrix_free: Form no Jacobian, and so make no image of the reference.
    """
    stated, readings = observation.instrument.background, observation.readings
    require_real(known)
    with serial_blas():
        doubts = known.findings(readings, referenced=True)
        if known.is_absolute:
            observation = observation.replace(
                instrument=_with_common_gain(observation.instrument, readings)
            )
        may_image = not (known.is_stated or matrix_free or "regions" in parts)
        if np.iscomplexobj(readings):
            found, findings = _with_phases(observation, parts, background_phase, may_image)
        else:
            found, findings = _instrument_and_body(
                observation.levelled(), parts, may_image, matrix_free
            )
        if known.is_absolute:
            phases = found.background / np.abs(found.background)
            found = _with_common_gain(found.replace(background=stated * phases), readings)
        calibration = calibration_of(found, observation.unknowns).matching(readings)
    named = (replace(f, message=f"In the reference: {f.message}") for f in findings)
    return replace(calibration, findings=(*doubts, *named), fitted=parts)


def require_real(known: Background) -> None:
    """Refuse a complex background, since the phase is fitted with the errors."""
    if np.iscomplexobj(known.conductivity):
        raise ValueError(
            'A complex background is for method="linear". Give its moduli, and its phase as '
            "background_phase."
        )


def _with_common_gain(instrument: Instrument, readings: Array) -> Instrument:
    """Return the instrument with its gains times the factor that its background leaves."""
    predicted = instrument.gains * instrument.model.predict(instrument.background)
    factor = typical_ratio(without_driven(instrument.model, np.abs(readings)), np.abs(predicted))
    return instrument.replace(gains=factor * instrument.gains)


def _with_phases(
    observation: Observation,
    parts: tuple[str, ...],
    background_phase: float | None,
    may_image: bool,
) -> tuple[Instrument, list[Finding]]:
    """Calibrate on the in-phase component, and then fit the phases; the body has only one."""
    model, gains = observation.instrument.model, observation.instrument.gains
    phasors = Phasors.of(model, observation.readings / gains, background_phase)
    phasors, real = phasors.observed(observation)
    found, findings = _instrument_and_body(real, parts, may_image, matrix_free=False)
    real = real.replace(instrument=Instrument(found.model, found.background))
    fit = fit_complex_errors(phasors, real.replace(unknowns=real.unknowns.as_one()), None)
    background = np.exp(fit.logs[0]) * found.background
    found = fit.corrected.replace(background=background, gains=gains * fit.corrected.gains)
    return found, [*findings, *phasors.findings]


def _instrument_and_body(
    observation: Observation, parts: tuple[str, ...], may_image: bool, matrix_free: bool
) -> tuple[Instrument, list[Finding]]:
    """Return the instrument with the reference's body as its background, and any findings."""
    findings, regions = [], [part for part in parts if part == "regions"]
    if set(parts) & set(SHAPE):
        shape = best_fit(observation, parts)
        observation = observation.replace(instrument=shape.instrument).levelled()
        findings = [] if shape.converged else [_UNSETTLED]
    if not (observation.nuisances or regions):
        return observation.instrument, findings
    uniform = observation.replace(unknowns=observation.unknowns.as_one())
    flat = (
        fit_errors_matrix_free(uniform)
        if matrix_free and not regions
        else best_fit(uniform, regions)
    )
    found = _with_body(flat, flat.image)
    if matrix_free or flat.linearised is None:
        return found, findings

    observation = observation.replace(instrument=flat.instrument) if regions else observation
    model, graph = observation.instrument.model, observation.unknowns.graph
    least = _WORTH_IMAGING if model.mesh.dim == 2 else UNEXPLAINED
    large = len(graph) * rank_of(model) > LARGEST_JACOBIAN
    if not may_image or flat.unexplained < least or large or _mesh_may_explain(observation):
        return found, findings + shape_findings(observation, flat, parts)

    smooth = best_fit(observation)
    findings += shape_findings(observation, smooth, parts)
    blurred = priors.blur(graph, _BLUR * graph.extent)(smooth.image)
    deviations = blurred - weighted_median(blurred, graph.masses)
    if (
        flat.unexplained > UNEXPLAINED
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
    graph = smooth.observation.unknowns.graph
    slopes = expected_slopes(sensitivities_of(smooth.linearised, graph), graph)
    prior = priors.reweighted(priors.edge_preserving(graph), slopes)
    alpha = balance(prior, smooth.image, smooth.degrees_of_freedom)
    problem = smooth.observation.replace(instrument=smooth.instrument).problem(prior)
    weighted = problem.replace(alpha=alpha, weights=smooth.whitener)
    return pdipm(weighted, smooth.image, tolerance=_TOLERANCE, max_iterations=_MOST_STEPS).unknowns


def _with_body(fit: ErrorFit, image: Array) -> Instrument:
    """Return the corrected instrument, with an image as its background."""
    return fit.corrected.replace(
        background=fit.observation.replace(instrument=fit.corrected).image_map(image)
    )
