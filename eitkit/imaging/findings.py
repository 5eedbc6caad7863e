"""Stage 6: state each reason to distrust an image."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from eitkit.calibration.conventions import misfit_of
from eitkit.common.reporting import warn
from eitkit.imaging.difference import DifferenceProblem
from eitkit.imaging.options import Options
from eitkit.imaging.posing import Posed
from eitkit.inverse import ConvergenceWarning, Result

_LARGEST_MISFIT = 0.2  # as `Convention.misfit`; a homogeneous body already does better on tanks


class FindingWarning(UserWarning):
    """There is a reason to distrust an image; `Image.findings` holds it."""


@dataclass(frozen=True)
class Finding:
    """One reason to distrust an image.

    Attributes:
        kind: "convergence", "misfit" or "bounds".
        message: The evidence, and what to do.
        electrodes: Those that it concerns, counted from 0.
    """

    kind: str
    message: str
    electrodes: tuple[int, ...] = ()


def assess(
    posed: Posed | DifferenceProblem, result: Result, options: Options | None = None
) -> tuple[Finding, ...]:
    """Return the findings on a result; none if all is well."""
    if isinstance(posed, DifferenceProblem):
        return ()
    name = (options or Options()).method_name
    return (
        *_convergence(posed, result, name),
        *_misfit(posed, result),
        *_bounds(posed, result, name),
    )


def report(findings: tuple[Finding, ...]) -> None:
    """Issue a warning for each finding."""
    for finding in findings:
        category = ConvergenceWarning if finding.kind == "convergence" else FindingWarning
        warn(category(finding.message))


def _convergence(posed: Posed, result: Result, method: str) -> Iterator[Finding]:
    if not result.converged:
        message = f"{method} did not converge: {result.reason}. The image may be wrong."
        yield Finding("convergence", message)
    if posed.errors is not None and not posed.errors.converged:
        yield Finding(
            "convergence",
            "The estimate of the noise and the model error did not converge, so the weights and "
            "alpha may be off. Check the readings with `eitkit inspect`, or give a reference.",
        )


def _misfit(posed: Posed, result: Result) -> Iterator[Finding]:
    fitted = posed.problem.model.evaluate(result.parameters).prediction
    if (misfit := misfit_of(posed.problem.readings, fitted)) > _LARGEST_MISFIT:
        yield Finding(
            "misfit",
            f"The image misses the readings by {misfit:.0%}, so it may be wrong. Check them with "
            "`eitkit inspect`.",
        )


def _bounds(posed: Posed, result: Result, method: str) -> Iterator[Finding]:
    inside = np.clip(result.unknowns, *posed.problem.bounds)
    if count := np.count_nonzero(~np.isclose(result.unknowns, inside)):
        yield Finding(
            "bounds",
            f"{method} left {count} of {len(inside)} values outside the bounds. Keep its unknowns "
            "within problem.bounds, as problem.at does.",
        )
