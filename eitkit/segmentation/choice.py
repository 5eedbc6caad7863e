"""Segment an image: as objects on a background or as nested regions, and say if neither fits."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from eitkit.common.arrays import Array
from eitkit.common.findings import Finding, report
from eitkit.linalg.threads import serial_blas
from eitkit.segmentation import seeds
from eitkit.segmentation.fitting import ShapeFit
from eitkit.segmentation.objects import Segmentation

if TYPE_CHECKING:  # `imaging` imports this package, for `Image.segment`
    from eitkit.imaging.posing import Posed

# The excess is the root of what shapes add to the image's squared residual. It is too large if it
# passes the image's residual and a small share of the signal, which is a flat image's excess; or a
# large share of the signal and what chance gives. On the Kuopio tanks it stays under 0.1 of the
# signal.
_SMALL_SHARE, _LARGE_SHARE, _BY_CHANCE = 0.02, 0.15, 10.0
# Nested regions are taken if they fit better. They must cut the excess to this share if the
# objects' materials are known, or if the log background has moved by this much, which changes all
# labels.
_CLEARLY_LESS, _LARGEST_DRIFT = 0.4, 0.3


def segment(
    posed: "Posed", conductivity: Array, materials: tuple[float, float] | None = None
) -> Segmentation:
    """Find the objects, starting from an image of the posed problem; see `Image.segment`."""
    if materials is not None and not (len(materials) == 2 and 0 < materials[0] < 1 < materials[1]):
        raise ValueError(
            f"materials must be two ratios to the background, one below 1 and one above, such as "
            f"(0.01, 100), not {materials}."
        )
    problem, mesh, graph = posed.problem, posed.mesh, posed.mesh.graph("node")
    structure = None if posed.errors is None else posed.errors.unknowns.structure
    logs = mesh.on_nodes(np.log(conductivity if structure is None else conductivity / structure))
    level, logs = seeds.against_background(graph, logs)
    with serial_blas():
        predicted = problem.model.evaluate(conductivity).prediction
        residual = float(np.linalg.norm(problem.weigh(predicted - problem.readings)))

        def excess(other: Array) -> float:
            return float(np.sqrt(max(other @ other - residual**2, 0)))

        signal = excess(problem.at(0.0).residual)
        tolerated = min(
            max(residual, _SMALL_SHARE * signal), max(_LARGE_SHARE * signal, _BY_CHANCE)
        )
        fit = ShapeFit(problem, float(np.exp(level)), structure, materials)
        shapes = fit.settled(seeds.peaks(fit.mesh, fit.graph, logs))
        left, found = excess(fit.at(shapes).residual), fit.outcome(shapes, mesh)
        if left > tolerated or seeds.lie_within_each_other(fit.graph, shapes):
            other = ShapeFit(problem, float(np.exp(level)), structure, materials)
            regions = other.settled(seeds.nested(fit.mesh, fit.graph, logs))
            plausible = materials is None and abs(other.drift) < _LARGEST_DRIFT
            to_beat = left if plausible else _CLEARLY_LESS * left
            if (less := excess(other.at(regions).residual)) < max(to_beat, tolerated):
                found, left = other.outcome(regions, mesh), less
    if left > tolerated:
        message = (
            "The shapes explain the readings worse than the image does: their residual is "
            f"{np.hypot(left, residual) / residual:.2g} times as large. The body may not consist "
            "of a few uniform objects, so trust the image rather than the shapes."
        )
        found = replace(found, findings=(Finding("segmentation", message),))
    report(found.findings)
    return found
