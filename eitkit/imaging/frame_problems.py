"""The nonlinear problems of a recording's frames, which share one error model and one alpha."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eit_meshes.lazy import lazy
from eitkit.calibration import Calibration
from eitkit.common.arrays import Array
from eitkit.imaging.baseline import calibration_for
from eitkit.imaging.error_model import ErrorModel, estimate_errors
from eitkit.imaging.options import Options
from eitkit.imaging.posing import Posed, pose_problem
from eitkit.imaging.quantity import quantity_for
from eitkit.imaging.recording import Recording
from eitkit.imaging.screening import Screened, mean_frame
from eitkit.imaging.stated import background_for
from eitkit.instrument.homogeneous import first_guess
from eitkit.inverse import Prior
from eitkit.inverse.whitening import Whitener
from eitkit.linalg.threads import serial_blas

# A frame with fewer missing readings is preferred, if it has this share of the largest change.
_NEARLY_LARGEST = 0.5


@dataclass(frozen=True, eq=False)
class FrameProblems:
    """The problem of the frame that changes most, and from it those of the others.

    That frame has the largest model error and needs the least alpha. A fainter one would choose an
    alpha that hides what other frames show.

    Attributes:
        number: Which frame that is.
        screened: Its screened readings, with the reference's calibration if there is one.
    """

    posed: Posed
    options: Options
    number: int
    screened: Screened

    @classmethod
    def of(cls, screened: Screened, recording: Recording, options: Options) -> "FrameProblems":
        """Calibrate, estimate the errors and choose alpha, all once."""
        if screened.reference is not None:
            with serial_blas():
                screened = replace(screened, reference=calibration_for(screened, options))
        number = _most_changed(recording, _baseline(screened, options), options.rescale)
        single = replace(
            screened, readings=recording[number], findings=recording.findings, inspector=None
        )
        # By default the evidence might choose the sparse prior, which no two frames can share.
        plain = options.prior is None and options.may_be_sparse(screened.model.mesh.dim)
        posed = _posed(single, replace(options, prior="total variation") if plain else options)
        return cls(_about_the_reference(posed, options), options, number, single)

    @property
    def errors(self) -> ErrorModel:
        """The error model that all frames share."""
        assert self.posed.errors is not None
        return self.posed.errors

    def posed_for(self, frame: Array) -> Posed:
        """Return the problem of a screened frame."""
        if self.options.prior == "sparse":  # it depends on where this frame's objects are
            return _posed(replace(self.screened, readings=frame), self.options)
        errors, problem, shared = self.errors, self.posed.problem, self.screened.readings
        if self.options.rescale:
            frame = frame * _factor(shared, self._reference) / _factor(frame, self._reference)
        readings = errors.readings + (frame - shared) / errors.gains
        readings = readings if errors.quadrature is None else errors.quadrature.model.of(readings)
        weights = errors.whitener
        if (lacking := np.isnan(readings) & ~np.isnan(problem.readings)).any():
            weights = Whitener(np.where(lacking, np.inf, weights.deviations), weights.modes)
        return replace(self.posed, problem=problem.replace(readings=readings, weights=weights))

    @lazy
    def _reference(self) -> Array:
        return _baseline(self.screened, self.options)


def _posed(screened: Screened, options: Options) -> Posed:
    posed = pose_problem(estimate_errors(screened, options), options)
    assert isinstance(posed, Posed)
    return posed


def _about_the_reference(posed: Posed, options: Options) -> Posed:
    """Return the problem whose default prior takes the reference's level for the surroundings.

    One image takes them from its own smooth image, which is of no use to other frames.
    """
    errors, problem = posed.errors, posed.problem
    assert errors is not None
    is_plain = errors.quadrature is None and errors.unknowns.kept is None and errors.blobs is None
    if not (is_plain and errors.referenced) or options.rescale or isinstance(options.prior, Prior):
        return posed
    flat = problem.map(np.zeros(len(posed.start)))
    ratio = np.median(np.divide(np.asarray(errors.reference_conductivity), flat))
    level = quantity_for(errors, options).unknowns(np.full(len(posed.start), ratio))
    return replace(posed, problem=problem.replace(prior=problem.prior.replace(mean=level)))


def _baseline(screened: Screened, options: Options) -> Array:
    """Return the reference's readings, or else the background's on the scale of the frames."""
    if isinstance(screened.reference, Calibration):
        return screened.reference.readings
    model = background_for(options, screened.model).relative_model
    predicted = model.predict(first_guess(model))
    return predicted * _factor(mean_frame(screened.readings), predicted)


def _most_changed(recording: Recording, baseline: Array, rescale: bool) -> int:
    """Return the number of the frame that is furthest from the baseline, in relative terms."""
    scales = np.hypot(np.abs(baseline), np.nanmedian(np.abs(baseline)))
    sizes, missing = [], []
    for frames in recording.pieces():
        expected = _factor(frames, baseline)[:, None] * baseline if rescale else baseline
        sizes.append(np.sqrt(np.nansum(np.abs((frames - expected) / scales) ** 2, axis=1)))
        missing.append(np.isnan(frames).sum(axis=1))
    counts = np.where(recording.blank, len(baseline), np.concatenate(missing))
    if counts.min() == len(baseline):
        raise ValueError("All frames are blank or missing. Check the current source and the leads.")
    scores = np.concatenate(sizes) * np.where(counts > counts.min(), _NEARLY_LARGEST, 1)
    return int(np.where(counts < len(baseline), scores, -1).argmax())


def _factor(frames: Array, reference: Array) -> Any:
    """Return the factor on the reference that fits each frame best."""
    known = np.where(np.isnan(frames), np.nan, reference)
    products, squares = (np.nansum(own * known.conj(), axis=-1) for own in (frames, known))
    return products / np.where(squares, squares, 1)
