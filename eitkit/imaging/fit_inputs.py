"""The readings, the model and the unknowns that the error model starts from."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eitkit.calibration import Calibration
from eitkit.calibration.contacts import with_open_contacts
from eitkit.calibration.electronics import Electronics
from eitkit.calibration.quadrature import Phasors
from eitkit.calibration.shape import PARTS, ShapeSearch
from eitkit.common.findings import Finding
from eitkit.imaging.options import Options
from eitkit.imaging.screening import Screened
from eitkit.imaging.unknowns import Unknowns
from eitkit.inverse.readings import checked_frame


class FitInputs(NamedTuple):
    """Readings, model and unknowns, as the reference and any fitted shape leave them.

    Of complex readings, the search has the in-phase component, and `phasors` the whole.
    """

    search: ShapeSearch
    unknowns: Unknowns
    findings: tuple[Finding, ...]
    fitted: tuple[str, ...]
    phasors: Phasors | None
    electronics: Electronics | None

    @classmethod
    def of(
        cls, screened: Screened, unknowns: Unknowns, options: Options, earlier: Calibration | None
    ) -> "FitInputs":
        """Return the inputs for screened readings, corrected by a reference's calibration."""
        model, readings, noise = screened.model, screened.readings, screened.noise
        findings, fitted, electronics = screened.findings, tuple[str, ...](), None
        if earlier is not None:
            drifted = earlier.drifted(readings)
            readings = checked_frame(drifted.correct(readings), len(readings))
            model, fitted, electronics = earlier.model, earlier.fitted, drifted.electronics
            noise = None if noise is None else noise / np.abs(earlier.gains)
            # The screening repeats a calibration's findings, which a fitted shape may have settled.
            findings = tuple(finding for finding in findings if finding.kind not in PARTS)
            findings += tuple(finding for finding in earlier.findings if finding not in findings)
            if earlier.conductivity is not None:
                unknowns = replace(
                    unknowns, structure=np.real(earlier.conductivity / earlier.background)
                )
            if "outline" in earlier.fitted:
                unknowns = unknowns.on(model.mesh)
        model = with_open_contacts(model, readings, bad_electrodes(findings))
        phasors = None
        if np.iscomplexobj(readings):
            if earlier is None:
                phasors = Phasors.of(model, readings, options.background_phase)
            else:
                phasors = Phasors(model, readings, float(np.angle(earlier.background)))
            phasors = phasors.with_rough_contacts() if options.calibrate else phasors
            model, readings = phasors.real_model, phasors.in_phase
            findings += phasors.findings
            noise = None if noise is None else noise / np.sqrt(2)  # of each component
        search = ShapeSearch(
            model, readings, unknowns.map, unknowns.graph, options.calibrate, noise
        )
        return cls(search, unknowns, findings, fitted, phasors, electronics)

    def with_fitted_shape(self, parts: Sequence[str]) -> "FitInputs":
        """Return the inputs with the body's outline, its depth or both fitted to the readings."""
        shape = self.search.best(parts)
        unknowns = self.unknowns.on(shape.model.mesh) if "outline" in parts else self.unknowns
        search = replace(self.search, model=shape.model, graph=unknowns.graph)
        findings = self.findings + shape.findings
        fitted = tuple(part for part in PARTS if part in (*parts, *self.fitted))
        return self._replace(search=search, unknowns=unknowns, findings=findings, fitted=fitted)


def bad_electrodes(findings: tuple[Finding, ...]) -> list[int]:
    """Return the electrodes that any of the findings names."""
    return [electrode for finding in findings for electrode in finding.electrodes]
