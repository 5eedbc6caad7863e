"""A second look at readings whose image came out blank.

Gains and contacts start at sizes that cover any faint signal, and the estimate may then settle with
the signal in them, or in the model error, and none in the image.
"""

from collections.abc import Sequence

import numpy as np

from eitkit.calibration.error_fit import UNEXPLAINED, ErrorFit, fit_errors
from eitkit.common.findings import Finding
from eitkit.instrument import Nuisance

_BLANK = 2.0  # degrees of freedom, of which the image's level is one
_AS_LIKELY = 10.0  # in log evidence; the errors of a mesh alone are 40 or more less like an image
_ABOVE_THE_NOISE = 2.0


def is_blank(fit: ErrorFit) -> bool:
    """Return whether the readings determine next to nothing of a fit's smooth image."""
    return fit.linearised is not None and len(fit.image) > 1 and fit.degrees_of_freedom <= _BLANK


def looked_at_again(
    fit: ErrorFit, kept: Sequence[Nuisance], referenced: bool
) -> tuple[ErrorFit, tuple[Finding, ...]]:
    """Return the likelier of a blank fit and one with a sound instrument, and any finding.

    Args:
        kept: The nuisances that even a sound instrument has.
    """
    assert fit.linearised is not None
    sound = fit_errors(fit.observation.replace(nuisances=kept))
    if sound.degrees_of_freedom > _BLANK and sound.evidence > fit.evidence:
        return sound, ()
    if sound.degrees_of_freedom > _BLANK and sound.evidence > fit.evidence - _AS_LIKELY:
        message = (
            "The readings may hold more than the image does. What they show was put down to gains "
            "and contacts, but a faint object explains it nearly as well. If those are sound, "
            "calibrate=False shows that object."
        )
        return fit, (Finding("flat", message),)
    # A reference cancels the model's own error, so what obeys reciprocity is the body's change.
    excess = np.sqrt(
        np.mean((fit.linearised.model_error / fit.linearised.fit.noise.deviations) ** 2)
    )
    if excess > _ABOVE_THE_NOISE and (referenced or fit.unexplained > UNEXPLAINED):
        message = (
            f"The readings hold more than the image does: it misses them by {excess:.2g} times "
            "their noise, in a way that some body could cause. A thin layer or another shape of "
            "the body may do that. Try a protocol with more readings near the electrodes."
        )
        return fit, (Finding("flat", message),)
    return fit, ()
