"""Segment an image: as objects on a background or as nested regions, and say if neither fits."""

from dataclasses import replace

from eitkit.common.findings import report
from eitkit.linalg.threads import serial_blas
from eitkit.segmentation import seeds
from eitkit.segmentation.fitting import ShapeFit
from eitkit.segmentation.outcomes import Segmentation
from eitkit.segmentation.source import SourceImage, require_materials

# Nested regions are taken if they fit better. They must cut the excess misfit to _CLEARLY_LESS of
# the objects' if the materials are known, or if they move the log background by _LARGEST_DRIFT,
# which changes all labels.
_CLEARLY_LESS, _LARGEST_DRIFT = 0.4, 0.3


def segment(source: SourceImage, materials: tuple[float, float] | None = None) -> Segmentation:
    """Find the objects, starting from an image; see `Image.segment`."""
    require_materials(materials)
    with serial_blas():
        fit = ShapeFit(source, materials)
        shapes = fit.settled(seeds.peaks(fit.mesh, fit.graph, source.logs))
        left, found = source.excess(fit.at(shapes).residual), fit.outcome(shapes, source.mesh)
        if left > source.tolerated or seeds.lie_within_each_other(fit.graph, shapes):
            other = ShapeFit(source, materials)
            regions = other.settled(seeds.nested(fit.mesh, fit.graph, source.logs))
            plausible = materials is None and abs(other.drift) < _LARGEST_DRIFT
            to_beat = left if plausible else _CLEARLY_LESS * left
            less = source.excess(other.at(regions).residual)
            if less < max(to_beat, source.tolerated):
                found, left = other.outcome(regions, source.mesh), less
    report(findings := source.findings(left, source.tolerated))
    return replace(found, findings=findings)
