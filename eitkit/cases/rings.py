"""Total variation against a Gaussian high-pass prior, on small meshes of concentric rings.

Borsic, Graham, Adler and Lionheart, "Total variation regularization in electrical impedance
tomography". Its contrasts of 10 % are smaller than the difference between its two meshes, so here
the readings are corrected by those of the empty tank.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import Delaunay

from eit_meshes import Mesh, extrude
from eit_protocols import adjacent, rings
from eitkit.cases.common import Case
from eitkit.common.arrays import Array
from eitkit.forward import CEM
from eitkit.inverse import Point, Prior, Problem, Spectrum, gauss_newton, pdipm, priors
from eitkit.inverse.alpha import best_resolution
from eitkit.inverse.priors.penalties import Absolute, Square
from eitkit.metrics import blur_radius
from eitkit.synthetic import Crescent, Cylinder, Disk, Noise, Phantom

PHANTOM_A = Phantom(1.0, [(Disk((0.0, 0.4), 0.3), 0.9)])
PHANTOM_B = Phantom(1.0, [*PHANTOM_A.objects, (Disk((0.0, -0.45), 0.27), 1.1)])


def ring_mesh(counts: Sequence[int]) -> Mesh:
    """Mesh a unit disk with these numbers of nodes on its rings, and 16 electrodes of one edge."""
    points = [np.zeros((1, 2))]
    for k, count in enumerate(counts, 1):
        angles = 2 * np.pi * (np.arange(count) / count - 0.5 / counts[-1])
        points.append(k / len(counts) * np.column_stack([np.sin(angles), np.cos(angles)]))
    nodes = np.vstack(points)
    starts = len(nodes) - counts[-1] + np.arange(16) * (counts[-1] // 16)
    return Mesh(nodes, Delaunay(nodes).simplices, [[(k, k + 1)] for k in starts])


def tank(truth: Phantom, noise: float = 0.0, alpha: float = 1.0) -> Case:
    """Return readings from 1,024 triangles, under total variation on 576.

    Args:
        noise: Its standard deviation, as a share of that of the readings' change.
    """
    fine, model = (CEM(ring_mesh(range(4, 4 * n + 1, 4)), adjacent(16), 0.01) for n in (16, 12))
    change = fine.predict(truth.on(fine.mesh)) / fine.predict(1.0) - 1
    empty = model.predict(1.0)
    readings = empty + Noise(spread=noise).apply(empty * change)
    prior = priors.total_variation(model.mesh.graph("cell")).replace(mean=1.0)
    return Case(Problem(model, readings, prior, alpha), 1.0, model.mesh, truth)


def scaled_tank(truth: Phantom, noise: float = 0.0, alpha: float = 1e-8) -> Case:
    """Return `tank` with the noise and the rows of total variation at the paper's scale.

    Args:
        noise: Each reading's standard deviation, as a share of the norm of the readings' change.
            The paper says only "of the signal"; this was inferred from its sweep of the noise.
    """
    case = tank(truth, alpha=alpha)
    clean = case.problem.readings
    deviation = noise * np.linalg.norm(clean - case.problem.at(1.0).evaluation.prediction)
    readings = clean + deviation * np.random.default_rng(0).normal(size=len(clean))
    return replace(case, problem=case.problem.replace(readings=readings, prior=edges(case.mesh)))


def edges(mesh: Mesh) -> Prior:
    """Return total variation whose rows are edge length × jump, so that β adds to their squares."""
    rows = priors.differences(mesh.graph("cell"), weighted=True)
    return rows.replace(penalty=Absolute(), mean=1.0)


def layered_tank(alpha: float) -> Case:
    """Return the case of 1,104 tetrahedra with a crescent in the second layer.

    As in the paper, it is an inverse crime.
    """
    section = ring_mesh([4, 10, 16, 32])
    mesh = extrude(
        Mesh(3 * section.points, section.cells, section.electrodes), 4.0, 4, rings=[(1, 2), (3, 4)]
    )
    truth = Phantom(1.0, [(Cylinder(Crescent((0.0, 0.0), 2.2, (1.5, 0.0)), 1.0, 2.0), 0.9)])
    model = CEM(mesh, rings(2, 16), 0.01, order=1)
    prior = priors.total_variation(mesh.graph("cell")).replace(mean=1.0)
    return Case(
        Problem(model, model.predict(truth(mesh.centroids)), prior, alpha), 1.0, mesh, truth
    )


def high_pass(case: Case, noise: float = 0.03) -> tuple[Prior, float]:
    """Return the quadratic prior, and its `best_res` alpha under this noise."""
    prior = priors.gaussian_high_pass(case.mesh.graph("cell")).replace(mean=1.0)
    return prior, best_res(case, prior, noise)


def best_res(case: Case, prior: Prior, noise: float = 0.03) -> float:
    """Return the alpha at which a quadratic prior blurs a small target least.

    The noise is a share of the spread of that target's readings.
    """
    jacobian = case.problem.at(1.0).evaluation.jacobian()
    impulse = np.linalg.norm(case.mesh.centroids - (0.0, 0.5), axis=1).argmin()
    noisy = Noise(spread=noise).apply(jacobian[:, impulse])
    spectrum = Spectrum(jacobian, noisy, prior.replace(mean=0.0))
    return best_resolution(spectrum, lambda change: blur_radius(case.mesh, change))


def as_in_paper(case: Case, count: int, first_alpha: float, **options: Any) -> Array:
    """Return (count + 1, n_cells) the start and each iterate of the paper's procedure.

    Its first step is equation (40): the prior's rows under a square, with the weight `first_alpha`.
    PD-IPM follows, with a fixed β of 10⁻¹² and a frozen Jacobian, unless `options` say otherwise.
    """
    squared = case.problem.prior.replace(penalty=Square())
    quadratic = case.problem.replace(prior=squared, alpha=first_alpha)
    start, first = iterates(replace(case, problem=quadratic), 1)
    options = {"beta": 1e-12, "shrink": 1, "frozen_jacobian": True} | options
    return np.vstack([start, iterates(replace(case, start=first), count - 1, **options)])


def as_printed(case: Case, count: int) -> Array:
    """Return (count + 1, n_cells) the start and each iterate of the paper's quadratic algorithm.

    As equation (5) is printed, the prior's gradient stands outside the inverse, and is too small to
    count. Each step is then regularised, but their sum is not: it is iterated Tikhonov.
    """
    images = [case.problem.at(case.start).unknowns]
    for _ in range(count):
        problem = case.problem.replace(prior=case.problem.prior.replace(mean=images[-1]))
        images.append(gauss_newton(problem, images[-1], max_iterations=1).unknowns)
    return np.array(images)


def iterates(case: Case, count: int, **options: Any) -> Array:
    """Return (count + 1, n_cells) the start and each iterate of PD-IPM.

    A quadratic prior gets Gauss–Newton instead.

    A run that converges earlier repeats its last.
    """
    seen: list[Array] = []

    def keep(point: Point) -> None:
        seen.append(point.unknowns)

    solver = gauss_newton if case.problem.prior.penalty == Square() else pdipm
    solver(case.problem, case.start, max_iterations=count, callback=keep, **options)
    return np.array(seen + seen[-1:] * (count + 1 - len(seen)))
