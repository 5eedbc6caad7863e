"""What a reference measurement shows: the instrument, the body's shape, and any structure in it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from eitkit.calibration.background import (
    homogeneous,
    in_phase,
    rim_level,
    typical_ratio,
    weighted_median,
)
from eitkit.calibration.contacts import with_open_contacts, with_real_contacts
from eitkit.calibration.error_fit import ONE_VALUE, ErrorFit
from eitkit.calibration.error_modes import ErrorModes
from eitkit.calibration.instrument import Calibration, fit_instrument
from eitkit.calibration.quadrature import Phasors, fit_complex_errors, require_phase
from eitkit.calibration.quality import Inspector
from eitkit.calibration.shape import ShapeSearch, checked_parts
from eitkit.calibration.shape_checks import shape_findings
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding, report
from eitkit.forward import CEM
from eitkit.inverse import Problem, pdipm, priors
from eitkit.inverse.alpha.rules import balance
from eitkit.inverse.maps import Identity, Linear, Log
from eitkit.inverse.model import rank_of
from eitkit.inverse.readings import checked_frame
from eitkit.linalg.threads import serial_blas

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
# On models whose Jacobian has more entries, or that take more bytes, the reference is taken as
# homogeneous.
_LARGEST_JACOBIAN, _LARGEST_MODEL = 1e8, 2e9
_TOLERANCE = 1e-2  # of PD-IPM; the offsets take up what the reference's image leaves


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
    if screen:
        inspector, cleaned = Inspector.of(model).with_reference(readings)
        readings, findings = cleaned * inspector.signs(readings, cleaned, name), inspector.findings
        model = with_open_contacts(model, readings, [k for f in findings for k in f.electrodes])
        homogeneous(model, in_phase(readings))  # it refuses the wrong sign
    search = ShapeSearch(model, readings, Identity(), model.mesh.graph(model.basis), faults)
    found = fit_reference(search, parts, background_phase)
    report(findings := (*findings, *found.findings))
    return replace(found, findings=findings)


def fit_reference(
    search: ShapeSearch, parts: tuple[str, ...] = (), background_phase: float | None = None
) -> Calibration:
    """Do what `calibrate` does after screening. Any image is on the search's pixels."""
    if np.iscomplexobj(search.readings):
        with serial_blas():
            return _with_phases(search, parts, background_phase)
    findings: tuple[Finding, ...] = ()
    with serial_blas():
        if parts:
            shape = search.best(parts)
            search, findings = replace(search, model=shape.model), shape.findings
        model, readings = search.model, search.readings
        background = homogeneous(model, readings, any_sign=True)
        if search.calibrate:
            found = _instrument_and_body(search, background, parts)
        else:
            found = _calibration(model, readings, np.ones(len(readings)), background)
    return replace(found, findings=_named((*findings, *found.findings)), fitted=parts)


def _named(findings: tuple[Finding, ...]) -> tuple[Finding, ...]:
    return tuple(replace(f, message=f"In the reference: {f.message}") for f in findings)


def _with_phases(
    search: ShapeSearch, parts: tuple[str, ...], background_phase: float | None
) -> Calibration:
    """Calibrate on the in-phase component, and then fit the phases; the body has only one."""
    phasors = Phasors.of(search.model, search.readings, background_phase)
    phasors = phasors.with_rough_contacts() if search.calibrate else phasors
    real = fit_reference(
        replace(search, model=phasors.real_model, readings=phasors.in_phase), parts
    )
    body = real.background if real.conductivity is None else real.conductivity
    image = Linear(np.full(real.model.n_parameters, body)[:, None]) @ Log()
    modes = ErrorModes(real.model, real.background)
    fit = fit_complex_errors(phasors, modes, image, ONE_VALUE, None, calibrate=search.calibrate)
    factor = complex(np.exp(fit.logs[0]))
    found = replace(
        real,
        model=fit.corrected,
        background=factor * real.background,
        gains=fit.gains,
        electronics=None,
        conductivity=None if real.conductivity is None else factor * body,
        findings=(*real.findings, *_named(phasors.findings)),
    )
    return found.matching(search.readings)


def _instrument_and_body(
    search: ShapeSearch, background: float, fitted: tuple[str, ...]
) -> Calibration:
    model, readings, graph = search.model, search.readings, search.graph
    uniform = Linear(np.ones((model.n_parameters, 1))) @ Log(background)
    modes, flat = fit_instrument(model, readings, uniform, ONE_VALUE, background)
    corrected, gains = modes.corrected_model(flat.coefficients), modes.gains(flat.coefficients)
    found = _calibration(corrected, readings, gains, background * float(np.exp(flat.unknowns[0])))
    electronics = modes.electronics(flat.coefficients, corrected.evaluate(found.background))
    found = replace(found, electronics=electronics)

    assert flat.linearised is not None
    unexplained = np.sqrt(np.mean(flat.linearised.model_error**2) / np.nanmean(readings**2))
    least = _WORTH_IMAGING if model.mesh.dim == 2 else _UNEXPLAINED
    large = len(graph) * rank_of(model) > _LARGEST_JACOBIAN
    if unexplained < least or large or _mesh_may_explain(model, readings, background):
        return replace(found, findings=tuple(shape_findings(search, corrected.mesh, None, fitted)))

    modes, smooth = fit_instrument(
        model, readings, search.pixels @ Log(background), graph, background
    )
    moved = modes.corrected_model(smooth.coefficients).mesh
    findings = tuple(shape_findings(search, moved, smooth, fitted))
    blurred = priors.blur(graph, _BLUR * graph.extent)(smooth.unknowns)
    deviations = blurred - weighted_median(blurred, graph.masses)
    if (
        unexplained > _UNEXPLAINED
        and smooth.evidence > flat.evidence + _CLEAR_GAIN
        and np.average(deviations**2, weights=graph.masses) > _CLEAR_CONTRAST**2
        and all(finding.kind != "depth" for finding in findings)  # or the structure is a false one
    ):
        found = _with_structure(search, modes, smooth)
    return replace(found, findings=findings)


def _mesh_may_explain(model: CEM, readings: Array, background: float) -> bool:
    """Return whether linear potentials are so coarse that their error could pass for structure."""
    if model.order == 2:
        return False
    if (better := model.replace(order=2)).memory > _LARGEST_MODEL:
        return True
    predicted = model.predict(background)

    def distance(values: Array) -> float:
        return float(np.nansum((values / typical_ratio(values, predicted) - predicted) ** 2) ** 0.5)

    return distance(readings) < _BEYOND_MESH * distance(better.predict(background) + 0 * readings)


def _with_structure(search: ShapeSearch, modes: ErrorModes, smooth: ErrorFit) -> Calibration:
    """Return the calibration on the reference's own image, which is made with total variation."""
    prior = priors.edge_preserving(search.graph)
    problem = Problem(
        modes.model,
        search.readings,
        prior,
        balance(prior, smooth.unknowns, smooth.degrees_of_freedom),
        smooth.whitener,
        search.pixels @ Log(modes.background),
    )
    image = pdipm(problem, smooth.unknowns, tolerance=_TOLERANCE)
    background = modes.background * float(np.exp(rim_level(search.graph, image.unknowns)))
    model, gains = modes.corrected_model(smooth.coefficients), modes.gains(smooth.coefficients)
    found = _calibration(model, search.readings, gains, background, image.parameters)
    electronics = modes.electronics(smooth.coefficients, model.evaluate(image.parameters))
    return replace(found, electronics=electronics)


def _calibration(
    model: CEM, readings: Array, gains: Array, background: float, conductivity: Array | None = None
) -> Calibration:
    offsets = np.zeros(len(readings))
    return Calibration(model, background, gains, offsets, (), conductivity).matching(readings)
