"""The findings on an analysis."""

from collections.abc import Iterator

import numpy as np

from eitkit.common.findings import Finding
from eitkit.lungs.outcome import Measures

_FEW_BREATHS = 3
_SHORTEST_PERIOD = 3.0  # frames; a faster rhythm may be the alias of a still faster one
_LEVEL_RANGE = 2.0  # in tidal changes; the end-expiratory level of steady breathing moves less
# The share of the ventilation that the tidal image may miss; and the pendelluft of two equal lungs
# that are 65° apart.
_MISSED, _MUCH_PENDELLUFT = 0.1, 0.19


def findings_on(analysis: Measures) -> Iterator[Finding]:
    """Yield each reason to distrust the measures."""
    if (missing := np.flatnonzero(analysis.breathing.missing)).size:
        yield Finding(
            "timing",
            f"{missing.size} frames have no image, the first at {analysis.times[missing[0]]:.1f} "
            "s. They were interpolated, so a breath across them may be wrong.",
        )
    for message in _on_breathing(analysis):
        yield Finding("breathing", message)


def _on_breathing(analysis: Measures) -> Iterator[str]:
    cycles = analysis._cycles
    if analysis.tidal_image is None or cycles is None:
        yield analysis._no_breathing or (
            "No inspiration stands out from the noise, so nothing is measured. Record for longer, "
            "and check the electrodes."
        )
        return
    if (count := int(cycles.regular.sum())) < _FEW_BREATHS:
        yield (
            f"The number of whole and regular breaths is only {count}, so the measures are unsure. "
            "Record steady breathing for longer."
        )
    if cycles.period is not None and cycles.period < _SHORTEST_PERIOD:
        yield (
            f"A breath lasts only {cycles.period:.1f} frames, so the true rate may be higher and "
            "the tidal change larger. Record with a higher frame rate."
        )
    levels = [breath.end_expiratory_level for breath in analysis.breaths]
    if levels and (moved := np.ptp(levels) / np.median(cycles.rises)) > _LEVEL_RANGE:
        yield (
            f"The end-expiratory level moves by {moved:.1f} tidal changes, as with steps of PEEP. "
            "The regional measures are means over all levels. Choose one with --start and --end, "
            "or have the steps found with --together."
        )
    assert analysis.ventilation_image is not None
    ventilation = np.nansum(analysis.ventilation_image)
    in_phase = np.nansum(analysis.tidal_image.clip(0)[analysis.lung_region])
    if 1 - in_phase / ventilation > _MISSED or (analysis.pendelluft or 0) > _MUCH_PENDELLUFT:
        yield (
            "A part of the lungs fills out of phase with the rest, so the tidal image shows too "
            "little of it. The shares count that part by its own change. See the delays and the "
            "pendelluft, and check that the belt did not move."
        )
