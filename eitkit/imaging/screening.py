"""Stage 2: check the readings, bring them into the model's sign, and leave out the bad ones."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from eit_meshes import Mesh
from eitkit.calibration import Calibration
from eitkit.calibration.calibration import has_fixed_gains, over_prediction, require_alike
from eitkit.calibration.gains import with_fixed_gains, with_noise_floor
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.forward import CEM
from eitkit.forward.anisotropy import in_each_cell
from eitkit.imaging.options import Options, require_cem
from eitkit.imaging.stated import background_for
from eitkit.imaging.timing import at_one_time, reading_times
from eitkit.instrument.contacts import with_real_contacts
from eitkit.instrument.homogeneous import in_phase
from eitkit.inverse.readings import checked_frame, checked_frames
from eitkit.screening import Inspector
from eitkit.screening.body import NO_BODY
from eitkit.screening.conventions import NoBodyError, body_misfit, conventions
from eitkit.screening.defects import blank_among
from eitkit.synthetic.crime import warn_of_inverse_crime

_REFERENCE = "reference readings"
_SAME_SIZE = 0.02  # nodes that slide along a coarse surface change its size by less than this share


@dataclass(frozen=True, eq=False)
class Screened:
    """Readings in the model's order and sign, with NaN for those that are missing or bad.

    Attributes:
        model: The model that they were checked against.
        readings: (n_readings,) real or complex. A recording has a row for each frame.
        reference: (n_readings,) likewise, or a `Calibration`, or None.
        signs: The (n_readings,) factors that the readings got: all 1, unless they were magnitudes.
        noise: (n_readings,) standard deviations, if the option was given.
        findings: What was left out and why, and other doubts about the readings.
        inspector: It checks further frames in the same way; None with `screen=False`.
    """

    model: CEM
    readings: Array
    reference: Array | Calibration | None
    signs: Array
    noise: Array | None
    findings: tuple[Finding, ...] = ()
    inspector: Inspector | None = None


def screen(
    model: CEM,
    readings: ArrayLike,
    reference: ArrayLike | Calibration | None = None,
    options: Options | None = None,
) -> Screened:
    """Check readings and their reference against a model, and leave out what is bad in them.

    Magnitudes get the model's signs, with a warning. It uses the options `screen`,
    `drive_voltages`, `background`, `noise` and `timing`.

    Raises:
        ValueError: They have the wrong shape, or fit the protocol in another order or sign, or in
            none.

    Example:
        >>> import numpy as np
        >>> import eitkit as ek
        >>> model = ek.CEM(ek.meshes.disk(size=0.2), ek.protocols.adjacent(16))
        >>> readings = np.where(model.protocol.involves(5), 0, ek.simulate(model, 1.0, noise=0.01))
        >>> screened = ek.imaging.screen(model, readings)
        >>> screened.findings[0].electrodes, int(np.isnan(screened.readings).sum())
        ((5,), 52)
    """
    options = options or Options()
    require_cem(model)
    warn_of_inverse_crime(readings, model.mesh)
    check = (
        checked_frames if options.images_differences or np.ndim(readings) == 2 else checked_frame
    )
    frames = check(readings, model.n_readings)
    if frames.ndim != 2:
        options.require_no_recording()
    times = reading_times(options.timing, model.protocol)
    # The mean stands for all frames, and is NaN only where none of them has the reading.
    typical = checked_frame(mean_frame(frames), model.n_readings)
    voltages = checked_drive_voltages(options.drive_voltages, model, frames.shape[:-1])
    if reference is None:
        model = _suited(model, frames, options, referenced=False)
        screened = Screened(model, frames, None, np.ones(model.n_readings), None)
        inspector = _inspector(model, options)
        if inspector is not None and frames.size > model.n_readings:
            inspector = inspector.for_recording(frames.reshape(-1, model.n_readings), voltages)
    else:
        if isinstance(reference, Calibration):
            require_alike(frames, reference.gains)
        elif options.method != "linear":
            require_alike(frames, np.asarray(reference))
        screened = screen_reference(
            model, reference, replace(options, noise=None, drive_voltages=None)
        )
        inspector = screened.inspector
        typical = np.where(np.isnan(screened.readings), np.nan, typical)
    noise = _checked_noise(options.noise, ~np.isnan(typical))
    if inspector is None:
        return replace(screened, readings=at_one_time(frames, times), noise=noise)

    defects = inspector.defects(frames, voltages)
    cleaned = inspector.cleaned(frames, defects)
    if inspector.test.expectation.referenced:  # what the reference lacks is of no use
        cleaned = np.where(np.isnan(inspector.test.expectation.readings), np.nan, cleaned)
    else:
        inspector = inspector.judging_reciprocity(mean_frame(cleaned))
    signs = inspector.signs(typical, mean_frame(cleaned), "readings")
    findings = inspector.describe(defects)
    frames = at_one_time(cleaned * signs, times, blank_among(defects))
    return Screened(screened.model, frames, screened.reference, signs, noise, findings, inspector)


def screen_reference(model: CEM, reference: ArrayLike | Calibration, options: Options) -> Screened:
    """Screen a reference for frames that come later. It stands in for them as the readings."""
    given = reference.gains if isinstance(reference, Calibration) else reference
    model, signs = _suited(model, given, options, referenced=True), np.ones(model.n_readings)
    inspector = _inspector(model, options)
    checked: Array | Calibration
    if isinstance(reference, Calibration):
        checked = _for_model(reference, model)
    else:
        checked = checked_frame(reference, len(signs), _REFERENCE)
        if inspector is not None:
            inspector, checked, signs = _screened_frame(model, inspector, checked, options)
    if isinstance(checked, Calibration):
        frame, findings = checked.readings, checked.findings
        if inspector is not None:
            gains = over_prediction(checked) if has_fixed_gains(checked) else 1.0
            inspector = replace(inspector, gains=gains).trusting(frame, findings)
    else:
        frame, findings = checked, () if inspector is None else inspector.findings
    noise = _checked_noise(options.noise, ~np.isnan(frame))
    return Screened(model, frame, checked, signs, noise, findings, inspector)


def _screened_frame(
    model: CEM, inspector: Inspector, reference: Array, options: Options
) -> tuple[Inspector, Array | Calibration, Array]:
    """Return the inspector for later frames, the reference for them, and the signs that it got.

    A reference that no body gives becomes a calibration with a gain for each reading.
    """
    known = background_for(options, model)
    voltages = checked_drive_voltages(options.drive_voltages, model, ())
    trusting, cleaned = inspector.with_reference(reference, voltages)
    unchanged = np.ones(len(reference))
    try:
        signs = trusting.signs(reference, cleaned, _REFERENCE)
    except NoBodyError:
        if options.fit or not np.nan_to_num(reference).any():
            raise  # no shape or tissue can be fitted to such a reference
        return inspector, with_fixed_gains(known, options.pixels, reference), unchanged

    # Normalising images the ratio anyway, and what is to be fitted may be the misfit's cause.
    signed, may_have_gains = in_phase(cleaned * signs), not (options.normalise or options.fit)
    if may_have_gains and conventions(inspector.model, signed)[0].misfit > NO_BODY / 2:
        if (floored := with_noise_floor(known, options.pixels, cleaned)) is not None:
            findings = (*trusting.findings, *floored.findings)
            return inspector, replace(floored, findings=findings), unchanged
        if body_misfit(inspector.model, signed) > NO_BODY:
            return inspector, with_fixed_gains(known, options.pixels, reference), unchanged
    return trusting, cleaned * signs, signs


def checked_drive_voltages(
    voltages: ArrayLike | None, model: CEM, stack: tuple[int, ...]
) -> Array | None:
    """Return (n_frames, n_patterns) drive voltages for frames of shape (*stack, n_readings)."""
    if voltages is None:
        return None
    shape = (*stack, model.protocol.n_patterns)
    given = np.asarray(voltages)
    if given.dtype.kind not in "iufc" or given.shape not in (shape, shape[-1:]):
        raise ValueError(
            f"drive_voltages must be numbers of shape {shape}, one for each drive pattern, not "
            f"{given.dtype.name} of shape {given.shape}."
        )
    if model.protocol.drive != "current" or np.count_nonzero(model.protocol.drives, 1).min() > 2:
        raise ValueError("drive_voltages are for currents between two electrodes. Leave them out.")
    return np.broadcast_to(np.abs(1.0 * given), shape).reshape(-1, shape[-1])


def mean_frame(frames: Array) -> Array:
    """Return each reading's mean over the frames that have it."""
    flat = frames.reshape(-1, frames.shape[-1])
    counts = np.count_nonzero(~np.isnan(flat), axis=0)
    return np.where(counts, np.nansum(flat, axis=0) / np.maximum(counts, 1), np.nan)


def _inspector(model: CEM, options: Options) -> Inspector | None:
    """Return what compares readings with those of the background, if screening is on."""
    expected = background_for(options, model).relative_model
    return Inspector.of(expected, options.matrix_free) if options.screen else None


def _suited(model: CEM, readings: ArrayLike, options: Options, *, referenced: bool) -> CEM:
    """Return the model for real or for complex readings, and refuse options that do not suit."""
    options.require_suits(np.iscomplexobj(readings), referenced)
    takes_any = options.method == "linear" or np.iscomplexobj(readings)
    return model if takes_any else with_real_contacts(model)


def _for_model(calibration: Calibration, model: CEM) -> Calibration:
    """Return a calibration with the model's order and solver, and refuse one of another model."""
    if difference := _difference(calibration, model):
        raise ValueError(
            f"The reference is a calibration of another model, with another {difference}. "
            "Calibrate the model in use, or give the reference's readings."
        )
    if (calibration.model.order, calibration.model.solver) == (model.order, model.solver):
        return calibration
    changed = calibration.model.replace(order=model.order, solver=model.solver)
    return replace(calibration, model=changed).matching(calibration.readings)


def _difference(calibration: Calibration, model: CEM) -> str:
    """Name what a calibration's model has otherwise than this one, and was not fitted."""
    other, ours, theirs = calibration.model, model.protocol, calibration.model.protocol
    patterns = [
        (ours.drives[ours.patterns], theirs.drives[theirs.patterns]),
        (ours.senses, theirs.senses),
    ]
    if ours.drive != theirs.drive or not all(
        a.shape == b.shape and np.allclose(a, b, rtol=1e-6, atol=0) for a, b in patterns
    ):
        return "protocol"
    if other.basis != model.basis:
        return "basis"
    heights = [(m.thickness, *(m.ring or (0, m.thickness))) for m in (model, other)]
    if "depth" not in calibration.fitted and not np.allclose(heights[0], heights[1], atol=0):
        return "thickness or ring"
    if not _is_deformed(other.mesh, model.mesh, "outline" in calibration.fitted):
        return "mesh"
    tensors: list[Any] = [in_each_cell(m.anisotropy, m.mesh) for m in (model, other)]
    return "" if np.array_equal(*tensors) else "anisotropy"


def _is_deformed(mesh: Mesh, stated: Mesh, bent: bool) -> bool:
    """Return whether a mesh is the stated one with its electrodes slid, and perhaps bent.

    Neither changes the size of the surface. Sliding keeps the bounding box too, and leaves each
    electrode nearest to its own place.
    """
    if not np.array_equal(np.sort(mesh.cells), np.sort(stated.cells)):
        return False
    surfaces = [m.exposures("cell").sum() for m in (mesh, stated)]
    boxes = [np.quantile(m.points, [0, 1], axis=0) for m in (mesh, stated)]
    nearest = KDTree(stated.electrode_centers).query(mesh.electrode_centers)[1]
    in_place = np.abs(np.subtract(*boxes)).max() < _SAME_SIZE * np.ptp(boxes[1], axis=0).max()
    in_place &= np.array_equal(nearest, np.arange(mesh.n_electrodes))
    return bool(abs(surfaces[0] / surfaces[1] - 1) < _SAME_SIZE and (bent or in_place))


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
