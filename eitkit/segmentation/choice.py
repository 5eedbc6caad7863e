"""Segment an image: as objects on a background or as nested regions, and say if neither fits."""

from dataclasses import replace
from typing import TYPE_CHECKING

from eitkit.common.arrays import Array
from eitkit.common.findings import report
from eitkit.linalg.threads import serial_blas
from eitkit.segmentation import seeds
from eitkit.segmentation.fitting import ShapeFit
from eitkit.segmentation.objects import Segmentation
from eitkit.segmentation.subject import Subject, require_materials

if TYPE_CHECKING:  # `imaging` imports this package, for `Image.segment`
    from eitkit.imaging.posing import Posed

# Nested regions are taken if they fit better. They must cut the excess to this share if the
# objects' materials are known, or if the log background has moved by this much, which changes all
# labels.
_CLEARLY_LESS, _LARGEST_DRIFT = 0.4, 0.3


def segment(
    posed: "Posed", conductivity: Array, materials: tuple[float, float] | None = None
) -> Segmentation:
    """Find the objects, starting from an image of the posed problem; see `Image.segment`."""
    require_materials(materials)
    with serial_blas():
        subject = Subject.of(posed, conductivity)
        fit = ShapeFit(subject, materials)
        shapes = fit.settled(seeds.peaks(fit.mesh, fit.graph, subject.logs))
        left, found = subject.excess(fit.at(shapes).residual), fit.outcome(shapes, posed.mesh)
        if left > subject.tolerated or seeds.lie_within_each_other(fit.graph, shapes):
            other = ShapeFit(subject, materials)
            regions = other.settled(seeds.nested(fit.mesh, fit.graph, subject.logs))
            plausible = materials is None and abs(other.drift) < _LARGEST_DRIFT
            to_beat = left if plausible else _CLEARLY_LESS * left
            less = subject.excess(other.at(regions).residual)
            if less < max(to_beat, subject.tolerated):
                found, left = other.outcome(regions, posed.mesh), less
    report(findings := subject.findings(left, subject.tolerated))
    return replace(found, findings=findings)
