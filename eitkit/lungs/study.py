"""Several recordings of one subject, or the steps of one, with one reference and region."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.lungs.analysis import Analysis


@dataclass(frozen=True, eq=False)
class Step:
    """A recording, or a step of PEEP within one. What cannot be told is None.

    Attributes:
        peep, driving_pressure: In cmH₂O, as given or from the ventilator.
        collapse, overdistension: Shares of the lungs' best compliance.
    """

    name: str
    analysis: Analysis
    peep: float | None = None
    driving_pressure: float | None = None
    collapse: float | None = None
    overdistension: float | None = None

    @property
    def compliance_image(self) -> Array | None:
        """The tidal change per cmH₂O in the lung region."""
        image, pressure = self.analysis.ventilation_image, self.driving_pressure
        return None if image is None or pressure is None else image / pressure

    @property
    def compliance(self) -> float | None:
        """That image's sum over the number of the body's pixels, as `tidal_change` is."""
        image, count = self.compliance_image, self.analysis.breathing.inside.sum()
        return None if image is None else float(np.nansum(image) / count)


@dataclass(frozen=True, eq=False)
class Study:
    """Steps that share a reference and a lung region, so that their levels and measures compare.

    Attributes:
        recordings: The analysis of each whole recording.
        crossing_peep: In cmH₂O, where collapse and overdistension are equal.
        findings: Those on the study as a whole. Each analysis has its own too.
    """

    steps: tuple[Step, ...]
    recordings: tuple[Analysis, ...]
    lung_region: Array
    crossing_peep: float | None = None
    findings: tuple[Finding, ...] = ()

    def __repr__(self) -> str:
        crossing = "unknown" if self.crossing_peep is None else f"{self.crossing_peep:.1f} cmH₂O"
        return f"Study({len(self.steps)} steps, crossing {crossing})"

    def changes(self, name: str) -> list[Array | None]:
        """Return each step's image of this name, less that of the first step which has one.

        Args:
            name: "end_expiratory_image" or "tidal_image".
        """
        images = [getattr(step.analysis, name) for step in self.steps]
        first = next((image for image in images if image is not None), None)
        return [None if image is None else image - first for image in images]

    def summary(self) -> dict[str, Any]:
        """Return the measures and the findings as plain values, as study.json has them."""
        names = "peep", "driving_pressure", "compliance", "collapse", "overdistension"
        steps = [
            {"source": step.name, **step.analysis.summary()}
            | {"end_expiratory_level": step.analysis.end_expiratory_level}
            | {"end_expiratory_change": None if change is None else float(np.nanmean(change))}
            | {name: getattr(step, name) for name in names}
            for step, change in zip(self.steps, self.changes("end_expiratory_image"), strict=True)
        ]
        findings = [asdict(finding) for finding in self.findings]
        return {"steps": steps, "crossing_peep": self.crossing_peep, "findings": findings}

    def plot(self, mesh: Any = None) -> Any:
        """Draw each step's tidal image on one scale, and below them the curves of the trial."""
        from eitkit.lungs import study_figures

        return study_figures.overview(self.steps, self.crossing_peep, mesh)
