"""From an image to the posterior over shapes: search, estimate the errors anew, and draw."""

from dataclasses import replace

import numpy as np

from eit_meshes.checks import require_count
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding, report
from eitkit.forward.cem import in_cells
from eitkit.inverse import Problem
from eitkit.linalg.threads import serial_blas
from eitkit.segmentation import seeds
from eitkit.segmentation.fitting import ShapeFit
from eitkit.segmentation.outcomes import Posterior, Segmentation, labels_of
from eitkit.segmentation.sampling import intervals
from eitkit.segmentation.sampling.decision import best_levels
from eitkit.segmentation.sampling.errors import refitted
from eitkit.segmentation.sampling.likelihood import Likelihood, State
from eitkit.segmentation.sampling.modes import find_mode
from eitkit.segmentation.sampling.moves import MOST_OBJECTS
from eitkit.segmentation.sampling.search import Search
from eitkit.segmentation.sampling.shapes import CONTRAST, RADIUS, Shapes
from eitkit.segmentation.source import SourceImage, require_materials

# The solves and Jacobians of each stage of the search. The errors are estimated anew between them,
# and so many modes are carried over.
_FIRST_WORK, _LATER_WORK, _CARRIED = 150, (300, 750), 6
_MOST_DRAWS, _MOST_EFFORT = 10_000, 100
_STEPS = 15
_FEWEST_CELLS = 4  # of a peak that becomes an object
_SHRINKING = 0.3  # of the log radius in the start with balls, so that close ones start apart


def sample(
    source: SourceImage,
    materials: tuple[float, float] | None = None,
    *,
    draws: int = 100,
    effort: float = 1.0,
    seed: int = 0,
) -> Posterior:
    """Sample the objects, starting from an image; see `Image.posterior`."""
    require_materials(materials)
    require_count("draws", draws, 2, _MOST_DRAWS)
    require_count("seed", seed, 0, 2**62)
    if not 0 < effort <= _MOST_EFFORT:
        raise ValueError(f"effort must be above 0 and at most {_MOST_EFFORT}, not {effort!r}.")
    rng = np.random.default_rng(seed)
    with serial_blas():
        shapes = Shapes(source.model.mesh, materials, source.room)
        problem = source.near(in_cells(source.model, source.conductivity).mean(axis=1))
        search = Search(Likelihood(problem, source.base, shapes), _starts(shapes, source, problem))
        search.run(effort * _FIRST_WORK, rng)
        for work in _LATER_WORK:
            refit = refitted(source, search.modes[0], search.variance)
            others = [mode.state.objects for mode in search.modes[1:_CARRIED]]
            search = Search(refit.likelihood, [refit.objects, *others])
            search.run(effort * work, rng)
        drawn = search.draws(draws, rng)
        conductivities = refit.conductivities(drawn, search.variance)
        posterior = _summary(search, drawn, conductivities, source, rng)
    report(posterior.segmentation.findings)
    return posterior


def _starts(shapes: Shapes, source: SourceImage, problem: Problem) -> list[Array]:
    """Return the image's peaks, the plain segmentation, that as smaller balls, and no object.

    The plain segmentation matters: an object that the first stage misses would pass for model error
    once the errors are estimated anew.
    """
    mesh, fit = shapes.mesh, ShapeFit(source, shapes.materials, problem)

    def objects_of(outlines: list[seeds.Contour]) -> Array:
        objects = np.empty((0, len(shapes.deviations)))
        for outline in outlines:
            cells = np.flatnonzero(outline.distance[mesh.cells].mean(axis=1) > 0)
            if len(cells) >= _FEWEST_CELLS:
                objects = np.vstack([objects, shapes.fitted(cells, outline.contrast)])
        return objects[np.argsort(-objects[:, RADIUS])[:MOST_OBJECTS]]

    peaks = seeds.peaks(mesh, fit.graph, source.logs)
    plain = objects_of(fit.settled(peaks))
    balls = plain.copy()
    balls[:, shapes.harmonics] = 0
    balls[:, RADIUS] -= _SHRINKING
    return [objects_of(peaks), plain, balls, plain[:0]]


def _findings(source: SourceImage, best: State) -> tuple[Finding, ...]:
    """Compare the shapes with the image, once they are fitted with the same error model.

    They are stiffer than the outlines of the plain segmentation, so only a gross misfit counts.
    """
    problem, likelihood = source.near(best.conductivity), best.likelihood
    start = Likelihood(problem, likelihood.background, likelihood.shapes).at(
        best.objects, best.drift
    )
    fitted = find_mode(start, 1.0, _STEPS).state
    residual = np.exp(fitted.drift) * fitted.fields.prediction - problem.readings
    return source.findings(source.excess(problem.weigh(residual)), source.gross)


def _summary(
    search: Search,
    draws: list[State],
    conductivities: Array,
    source: SourceImage,
    rng: np.random.Generator,
) -> Posterior:
    """Return the posterior on the mesh before any electrode was moved."""
    likelihood, best, mesh = search.likelihood, search.modes[0], source.mesh
    shares, found = np.zeros((2, mesh.n_cells)), []
    for state in map(replace, draws):  # a copy lets go of its arrays
        found.append(intervals.inclusions(state, mesh))
        kinds = (state.objects[:, CONTRAST] > 0) == np.arange(2)[:, None]
        shares += kinds @ (state.shares * state.uncovered) / len(draws)

    levels = source.confined(best_levels(likelihood.shapes, [draw.objects for draw in draws]))
    labelled = intervals.labelled(mesh, labels_of(levels[:, mesh.cells].mean(axis=2)))
    objects = intervals.followed(labelled, found, float(np.median(likelihood.shapes.widths)), rng)
    conductivity = best.state.drifted * best.state.conductivity
    drifted = np.median(likelihood.background / source.base)
    segmentation = Segmentation(
        mesh,
        levels,
        [item.typical for item in objects],
        float(source.background * drifted * best.state.drifted),
        conductivity,
        _findings(source, best.state),
    )
    return Posterior(
        mesh,
        np.vstack([np.maximum(1 - shares.sum(axis=0), 0), shares]),
        conductivities,
        np.array([len(objects) for objects in found]),
        objects,
        search.births.smallest_visible(best, search.variance),
        segmentation,
    )
