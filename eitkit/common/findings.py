"""Reasons to distrust an image, which any stage from the file onward may find."""

from collections.abc import Iterable
from dataclasses import dataclass

from eitkit.common.reporting import warn


class FindingWarning(UserWarning):
    """There is a reason to distrust an image; `Image.findings` holds it."""


class ConvergenceWarning(FindingWarning):
    """A solver stopped before it had converged."""


@dataclass(frozen=True)
class Finding:
    """One reason to distrust an image. The manual's page on findings explains each kind.

    Attributes:
        kind: "electrode", "saturation", "outliers", "reciprocity", "protocol", "outline", "depth",
            "background", "gains", "coverage", "misfit", "flat", "bounds", "convergence", "phase",
            "movement", "fraction", "velocity", "segmentation", "timing", "breathing" or
            "pressure".
        message: The evidence, and what to do. It calls electrodes what the picture calls them.
        electrodes: Those that it concerns, counted from 0.
    """

    kind: str
    message: str
    electrodes: tuple[int, ...] = ()


def report(findings: Iterable[Finding]) -> None:
    """Issue a warning for each finding."""
    for finding in findings:
        category = ConvergenceWarning if finding.kind == "convergence" else FindingWarning
        warn(category(finding.message))
