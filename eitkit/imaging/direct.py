"""D-bar and backprojection, which minimise nothing: from screened readings to a result."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from eitkit.common.findings import Finding
from eitkit.imaging.backprojection import Backprojection
from eitkit.imaging.dbar import Dbar, require_dbar_suits
from eitkit.imaging.difference import ratio_of
from eitkit.imaging.difference_errors import DifferenceErrors, difference_errors
from eitkit.imaging.error_model import coarse_errors
from eitkit.imaging.options import Options
from eitkit.imaging.screening import Screened, mean_frame
from eitkit.inverse import Result
from eitkit.linalg.threads import serial_blas

# These images are blurred by design, and explain only a part of a change. So only the direction of
# the change that they predict is judged: its cosine with the measured one must reach this.
_LEAST_COSINE = 0.3
_PIXELS_PER_ELECTRODE = 30  # of the image that D-bar is calibrated with; fewer fit badly and slowly


def solve_directly(
    screened: Screened, options: Options
) -> tuple[DifferenceErrors, Result, tuple[Finding, ...]]:
    """Return what the change is from, the result with δσ/σ as its unknowns, and the findings."""
    referenced, history = screened.reference is not None, {"objective": np.full(2, np.nan)}
    with serial_blas():
        if options.method == "dbar":
            require_dbar_suits(screened.model, mean_frame(screened.readings))
        if options.method == "dbar" and not referenced and options.calibrate:
            # It needs the conductivity at the rim, and the contacts, which are in every reading.
            count = _PIXELS_PER_ELECTRODE * screened.model.mesh.n_electrodes
            screened = replace(
                screened, reference=coarse_errors(screened, options, count).calibration
            )
        errors = replace(difference_errors(screened, options), referenced=referenced)
        converged, reason = True, "one backprojection is the whole method"
        if options.method == "dbar":
            change, radius, converged = Dbar(errors, **options.solver_options).solve(
                errors.readings
            )
            reason = (
                f"the D-bar equation was {'' if converged else 'not '}solved for |k| < {radius:g}"
            )
            history["radius"] = np.full(2, radius)
        else:
            change = Backprojection(errors).solve(errors.readings)
        result = Result(
            change, errors.background * ratio_of(change), 0.0, converged, reason, history
        )
        return errors, result, (*errors.findings, *_findings(errors, result))


def _findings(errors: DifferenceErrors, result: Result) -> Iterator[Finding]:
    """Yield a finding if the image of the frame that changes most does not fit that change."""
    if not result.converged or result.unknowns.min() <= -1:
        yield Finding(
            "convergence",
            "The image has no positive conductivity in places, or its equation was not solved. The "
            "contrast or the noise is too large: lower any `radius`, or use pdipm.",
        )
        return
    changes = np.nan_to_num(
        errors.data_weights * (np.atleast_2d(errors.readings) - errors.reference)
    )
    changes = changes.reshape(-1, changes.shape[-1])
    largest = np.linalg.norm(changes, axis=1).argmax()
    image = result.unknowns.reshape(len(changes), -1)[largest]
    predicted = errors.model.evaluate(errors.conductivity).jvp(errors.conductivity * image)
    measured, predicted = changes[largest], np.nan_to_num(errors.model_weights * predicted)
    predicted[measured == 0] = 0
    sizes = np.linalg.norm([measured, predicted], axis=1)
    if measured @ predicted < _LEAST_COSINE * sizes.prod():
        yield Finding(
            "misfit",
            "The image does not explain the readings' change: that is mostly noise, or the model's "
            "error, or too near the surface for this method. Check the readings with `eitkit "
            "inspect`, give a reference, or use pdipm.",
        )
