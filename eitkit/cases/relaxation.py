"""The cases of the RIPGN paper.

Jauhiainen, Kuusela, Seppänen and Valkonen, "Relaxed Gauss–Newton methods with applications to
electrical impedance tomography". It gives neither the drive, nor the unit of length in its total
variation, nor the objects' sizes and places. `tank`, `cylinder` and `skin` take its Table 1 in SI
units at 1 V. `scaled_tank` and `scaled_cylinder` take a `Scale`, at which the objective has the
paper's size. Only then do its step lengths and relaxations mean what they mean there.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

import eit_meshes as meshes
from eit_meshes import Graph, Mesh
from eit_protocols import voltage_driven
from eitkit.calibration import homogeneous
from eitkit.cases.common import Case
from eitkit.common.arrays import Array
from eitkit.forward import CEM
from eitkit.inverse import Point, Problem, Result, Splitting, newton, priors, ripgn
from eitkit.inverse.maps import Interpolation
from eitkit.inverse.priors.penalties import Absolute
from eitkit.inverse.solvers import steps
from eitkit.inverse.solvers.loop import Stop
from eitkit.synthetic import Ball, Disk, Noise, Phantom, Polygon, RandomField, measure


@dataclass(frozen=True)
class Scale:
    """A reading of the paper that fixes the size of its objective.

    Attributes:
        alpha: The weight of total variation, which is 10 in Table 1.
        whitened: Weight each current by the inverse of its noise's standard deviation, as Section
            4.1 says. Otherwise all have the weight 5 · 10⁴ of Table 1.
        drive: In V. It does not matter to whitened currents.
        unit: The unit of length in total variation, in m. The plane of Figure 14 is given in cm.
    """

    alpha: float
    whitened: bool = True
    drive: float = 1.0
    unit: float = 0.01


WHITENED = Scale(20.0)
"""Inferred: α was fitted so that in Case 3 w = 9/10 converges and w = 1 does not."""

UNIFORM = Scale(100.0, whitened=False, drive=10.0)
"""Inferred: α and the drive were fitted to the objective and the error of Case 3."""

RELAXATIONS = (0.25, 0.5, 0.75, 0.9, 1.0)

_TABLE_1 = Scale(10.0, whitened=False, unit=1.0)
_NOISE, _SMOOTHING = 0.005, 1e-7
_WATER, _PLASTIC, _METAL, _CONTACT, _LEAST, _WEIGHT = 0.028, 1e-3, 0.28, 1e-7, 1e-4, 5e4
_INNER = Splitting()
_FIELD = RandomField(_WATER, 0.009, 0.02)
_SQUARE = Polygon([(-0.075, -0.05), (-0.02, -0.05), (-0.02, 0.005), (-0.075, 0.005)])
_BALL = (0.05, 0.03, 0.14)
_CRACKS = [
    [(-0.15, -0.03), (-0.07, 0.0), (-0.02, -0.015), (0.04, 0.03)],
    [(0.06, -0.16), (0.12, -0.12), (0.14, -0.05)],
]


def tank(number: int, *, quick: bool = False) -> Case:
    """Return Case 1, 2, 3, 7 or 8 with sharp objects, and a 2D conductivity under a 3D model.

    With electrodes of full height the field is constant along z, so a fine 2D mesh makes the data.
    """
    truth = _phantom(number, _METAL)
    fine, model, section = _tank_models(quick)
    readings = measure(fine, truth, _NOISE)
    problem = _tank_problem(number, model, readings, section, _TABLE_1)
    return Case(problem, homogeneous(model, readings), section, truth)


def scaled_tank(
    number: int,
    scale: Scale = WHITENED,
    *,
    conductive: float = _METAL,
    quick: bool = False,
    phantom: Phantom | None = None,
) -> Case:
    """Return Case 1, 2, 3, 7 or 8 at the paper's scale, on 2D models of the tank's height.

    As in the paper, the truth is piecewise linear on the mesh that makes the readings. Both meshes
    have the spacing that its numbers of nodes imply.

    Args:
        conductive: The conductivity of the disk in Cases 7 and 8.
        phantom: In place of the case's own.
    """
    sharp, protocol = phantom or _phantom(number, conductive), voltage_driven(16, scale.drive)
    fine, model = (
        CEM(mesh, protocol, _CONTACT, basis="node", thickness=0.07)
        for size in ((0.01, 0.02) if quick else (0.0036, 0.007))
        for mesh in [meshes.disk(0.12, 16, 0.025, size, edge_size=size)]
    )
    values = sharp.on(fine.mesh, "node")
    readings = Noise(relative=_NOISE).apply(fine.predict(values))
    truth = Phantom(lambda positions: fine.mesh.interpolation(positions, "node") @ values)
    problem = _tank_problem(number, model, readings, model.mesh, scale)
    return Case(problem, homogeneous(model, readings), model.mesh, truth)


def cylinder(size: float = 0.00961, data_size: float = 0.0071) -> Case:
    """Return Case 6 with a sharp ball of radius 35 mm. The defaults give the paper's size."""
    truth = Phantom(_WATER, [(Ball(_BALL, 0.035), _PLASTIC)])
    return _cylinder_case(truth, _TABLE_1, size, data_size)


def scaled_cylinder(
    size: float = 0.00961, data_size: float = 0.0071, scale: Scale = WHITENED, radius: float = 0.04
) -> Case:
    """Return Case 6 at the paper's scale. The defaults give its size.

    The ball's edge is 5 mm wide, as it is when it is piecewise linear on a mesh like the paper's
    finer one.

    Args:
        radius: The default gives images that look like the truth, as the paper says of its own.
            0.0175 gives its errors instead, but the image is then a smudge.
    """

    def ball(positions: Array) -> Array:
        distance = np.linalg.norm(positions - _BALL, axis=1) - radius
        return np.interp(distance, [-0.0025, 0.0025], [_PLASTIC, _WATER])

    return _cylinder_case(Phantom(ball), scale, size, data_size)


def skin(cracks: int, smoothed: bool, *, quick: bool = False) -> Case:
    """Return a simulation of Case 4 or 5 (one crack), or 11 or 12 (two), on a sensing skin.

    The image is a sheet conductance, in S.

    The paint is uneven by 10 %. Readings of the intact skin correct for that, and its homogeneous
    estimate is the upper bound.
    """
    fine, model = _skin_models(quick)
    paint = RandomField(1.0, 0.1, 0.06)
    truth = Phantom(paint, [(_crack(path), _LEAST) for path in _CRACKS[:cracks]])
    intact, cracked = measure(fine, Phantom(paint), 1e-3, 1), measure(fine, truth, 1e-3, 2)
    level, graph = homogeneous(model, intact), model.mesh.graph("node")
    readings = cracked - intact + model.predict(level)
    problem = Problem(model, readings, priors.total_variation(graph), 0.25, 100.0)
    if smoothed:
        problem = _barred(_smoothed(problem, _TABLE_1), graph, level, 5, (level, 0.1))
    else:
        problem = problem.replace(bounds=(_LEAST, level))
    return Case(problem, level, model.mesh, truth)


def as_in_paper(
    case: Case, relaxation: float, inner: Splitting | None = _INNER, **limits: Any
) -> Result:
    """Run RIPGN as the paper does: a fixed relaxation, 6,000 inner iterations, and its stop."""
    options: dict[str, Any] = {"tolerance": 0, "stop": stagnates(), "max_iterations": 60} | limits
    return ripgn(
        case.problem, case.start, relaxation=relaxation, proximal=1e-10, inner=inner, **options
    )


def by_newton(case: Case, *, model_curvature: bool = False, **limits: Any) -> Result:
    """Run the paper's baseline for smooth problems: Newton steps with a line search.

    Without `model_curvature` they are Gauss–Newton steps. The paper does not say which it takes.
    """
    options: dict[str, Any] = {"stop": stagnates(), "max_iterations": 60} | limits
    return newton(
        case.problem, case.start, model_curvature=model_curvature, step_rule=steps.exact, **options
    )


def balancing(case: Case, lengths: Array, count: int, iterations: int = 6000) -> Array:
    """Return (count, 2, len(lengths)) objectives of the `subproblems`, for each step length t.

    The middle axis is for balanced and for equal dual steps.
    """
    solvers = [Splitting(iterations, t, balanced) for balanced in (True, False) for t in lengths]
    values = [
        [tangent.problem.at(solver.solve(tangent)[0]).objective for solver in solvers]
        for tangent in subproblems(case, count, iterations)
    ]
    return np.reshape(values, (count, 2, -1))


def subproblems(case: Case, count: int, iterations: int = 6000) -> Iterator[Point]:
    """Yield the first linearised problems of RIPGN, with w = 3/4 and the paper's inner solver."""
    unknowns = case.start
    for _ in range(count):
        yield (tangent := case.problem.at(unknowns).linearised())
        unknowns = tangent.unknowns / 4 + 0.75 * Splitting(iterations).solve(tangent)[0]


def stagnates(share: float = 0.004) -> Stop:
    """Return the paper's rule: from the tenth step on, stop once three in a row have gained little.

    A rise counts as no gain, so a run that diverges or swings stops too.

    Args:
        share: The least gain, over the objective. The paper's is 0.5, which is 0.4 % of its
            objective in a tank and 0.002 % on the skin.
    """

    def stop(history: dict[str, Array]) -> str:
        objective = history["objective"]
        if len(objective) <= 10:
            return ""
        before, first, *others = objective[-4:]
        gains = before - first, first - min(others)
        return "the objective stagnates" if max(gains) < share * first else ""

    return stop


def _phantom(number: int, conductive: float) -> Phantom:
    if number not in (1, 2, 3, 7, 8):
        raise ValueError(f"The tanks are Cases [1, 2, 3, 7, 8], not {number!r}.")
    if number == 1:
        return Phantom(_FIELD)
    if number in (2, 3):
        return Phantom(_WATER, [(Disk((0.05, 0.03), 0.03), _PLASTIC)])
    return Phantom(_WATER, [(_SQUARE, _PLASTIC), (Disk((0.045, 0.04), 0.025), conductive)])


def _tank_problem(number: int, model: CEM, readings: Array, section: Mesh, scale: Scale) -> Problem:
    """Return a tank's problem, with the prior, the barriers and the bounds of Table 1."""
    graph, start = section.graph("node"), homogeneous(model, readings)
    problem = _total_variation(model, readings, section, scale)
    if section is not model.mesh:
        problem = problem.replace(map=Interpolation(section, model.mesh))
    if number == 1:  # the paper's prior has no factor ½
        prior = priors.gaussian_kernel(graph, _FIELD.length, _FIELD.deviation, _WATER)
        return _barred(problem.replace(prior=prior, alpha=2.0), graph, start, 100)
    if number in (2, 7):
        return _barred(_smoothed(problem, scale), graph, start, 100, (1e10, 100))
    return problem.replace(bounds=(_LEAST, np.inf))


def _cylinder_case(truth: Phantom, scale: Scale, size: float, data_size: float) -> Case:
    rings = 0.13 + 0.07 * (np.arange(4) - 1.5)
    fine, model = (
        CEM(mesh, voltage_driven(40, scale.drive), _CONTACT, basis=basis)
        for step, basis in [(data_size, "cell"), (size, "node")]
        for mesh in [meshes.cylinder(0.14, 0.26, 10, 0.03, step, rings=rings, edge_size=step / 2)]
    )
    readings = measure(fine, truth, _NOISE)
    problem = _total_variation(model, readings, model.mesh, scale).replace(bounds=(_LEAST, np.inf))
    return Case(problem, homogeneous(model, readings), model.mesh, truth)


def _total_variation(model: CEM, readings: Array, mesh: Mesh, scale: Scale) -> Problem:
    """Return the weighted misfit plus total variation on `mesh`, in SI units."""
    weights = 1 / (_NOISE * np.abs(readings)) if scale.whitened else _WEIGHT
    alpha = scale.alpha / scale.unit ** (mesh.dim - 1)
    return Problem(model, readings, priors.total_variation(mesh.graph("node")), alpha, weights)


@cache
def _tank_models(quick: bool) -> tuple[CEM, CEM, Mesh]:
    size, protocol = 0.02 if quick else 0.0073, voltage_driven(16)
    section = meshes.disk(0.12, 16, 0.025, size, edge_size=size / 2.5)
    fine = CEM(meshes.disk(0.12, 16, 0.025, size / 3), protocol, _CONTACT, thickness=0.07)
    body = meshes.extrude(section, 0.07, 1 if quick else 6)
    return fine, CEM(body, protocol, _CONTACT, basis="node"), section


@cache
def _skin_models(quick: bool) -> tuple[CEM, CEM]:
    interior = [(-0.075, 0.07), (0.075, 0.07), (0.075, -0.07), (-0.075, -0.07)]
    fine, coarse = (
        meshes.sheet((0.44, 0.42), 28, 0.025, size, interior=interior, edge_size=size / 1.5)
        for size in ((0.005, 0.025) if quick else (0.002, 0.0087))
    )
    protocol = voltage_driven(32)
    return CEM(fine, protocol, _CONTACT), CEM(coarse, protocol, _CONTACT, basis="node")


def _crack(path: list[tuple[float, float]]) -> Polygon:
    """Return a crack about 5 mm wide, so that the mesh which makes the readings resolves it."""
    along = np.subtract(path[-1], path[0])
    across = 0.003 * np.array([-along[1], along[0]]) / np.linalg.norm(along)
    return Polygon(np.vstack([path + across, (path - across)[::-1]]))


def _smoothed(problem: Problem, scale: Scale) -> Problem:
    """Return the problem with the paper's smoothing: γ is added to (slope · triangle's area)²."""
    beta = _SMOOTHING * (scale.unit / problem.prior.weights) ** 2
    return problem.replace(prior=problem.prior.replace(penalty=Absolute(beta)))


def _barred(
    problem: Problem,
    graph: Graph,
    start: float,
    strength: float,
    upper: tuple[float, float] | None = None,
) -> Problem:
    """Add barriers whose strengths are multiples of √(2 J) at the start.

    `upper` is the upper limit and its multiple.
    """
    scale = np.sqrt(2 * problem.at(start).objective)
    others = [priors.barrier(graph, _LEAST, strength * scale)]
    if upper is not None:
        others.append(priors.barrier(graph, upper[0], upper[1] * scale, upper=True))
    return problem.replace(others=others, bounds=(1e-8, np.inf))
