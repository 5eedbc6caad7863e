"""The stages in order: from readings to an image, or only as far as the problem."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eitkit.calibration import Calibration
from eitkit.common.findings import report
from eitkit.forward import CEM
from eitkit.imaging.error_model import estimate_errors
from eitkit.imaging.findings import assess
from eitkit.imaging.image import Image
from eitkit.imaging.methods import solve
from eitkit.imaging.options import Options, shows_options
from eitkit.imaging.posing import Posed, pose_problem
from eitkit.imaging.screening import screen

_POSING = (
    "alpha",
    "data_norm",
    "prior_norm",
    "prior",
    "pixels",
    "quantity",
    "bounds",
    "start",
    "noise",
    "screen",
    "drive_voltages",
    "calibrate",
    "fit",
    "matrix_free",
    "rescale",
    "permittivity_alpha",
    "joint_edges",
    "background_phase",
)


@shows_options("method", *_POSING, "frequency", "memory", "progress")
def reconstruct(
    model: CEM,
    readings: ArrayLike,
    *,
    reference: ArrayLike | Calibration | None = None,
    **options: Any,
) -> Image:
    """Reconstruct the conductivity from readings. The background, the noise and alpha are found.

    Args:
        readings: (n_readings,) in V, or in A with voltage drive; NaN marks a missing one.
            Complex ones give the permittivity too. The linear method also takes
            (n_frames, n_readings).
        reference: Readings of the same body before the change, such as without the objects, or
            their `calibrate` result.
        **options: Those of `imaging.Options`. Any others go to the method's solver.

    Returns:
        The image. Each of its `findings` is also issued as a warning.

    Raises:
        ValueError: The readings do not fit the protocol, which `screen=False` overrules, or the
            options do not go together.
        MemoryError: The method would not fit.
    """
    chosen = Options.from_keywords(**options).for_model(model, np.iscomplexobj(readings))
    screened = screen(model, readings, reference, chosen)
    errors = estimate_errors(screened, chosen)
    posed = pose_problem(errors, chosen)
    result = solve(posed, chosen)
    findings = assess(posed, result, chosen)
    report(findings)
    return Image.from_result(posed, result, chosen, findings)


@shows_options(*_POSING, prior_norm=1)
def pose(
    model: CEM,
    readings: ArrayLike,
    *,
    reference: ArrayLike | Calibration | None = None,
    **options: Any,
) -> Posed:
    """Do all that `reconstruct` does before it calls a solver, and return the posed problem."""
    if unknown := sorted(set(options) - set(_POSING)):
        raise TypeError(f"pose has no option {unknown[0]!r}. It takes {list(_POSING)}.")
    chosen = Options(**options)
    screened = screen(model, readings, reference, chosen)
    report(screened.findings)
    posed = pose_problem(estimate_errors(screened, chosen), chosen)
    assert isinstance(posed, Posed)
    return posed
