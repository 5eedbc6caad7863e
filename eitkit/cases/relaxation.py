"""The cases of the RIPGN paper, with the parameters of its Table 1.

Jauhiainen, Kuusela, Seppänen and Valkonen, "Relaxed Gauss–Newton methods with applications to
electrical impedance tomography". It gives neither the drive, taken as 1 V here, nor the objects'
sizes and places.
"""

from dataclasses import replace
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
from eitkit.inverse import Problem, Result, Splitting, newton, priors, ripgn, stagnation
from eitkit.inverse.maps import Interpolation
from eitkit.inverse.priors.penalties import Absolute
from eitkit.inverse.solvers import steps
from eitkit.synthetic import Ball, Disk, Phantom, Polygon, RandomField, measure

RELAXATIONS = (0.25, 0.5, 0.75, 0.9, 1.0)

_WATER, _PLASTIC, _CONTACT, _NOISE, _LEAST = 0.028, 1e-3, 1e-7, 0.005, 1e-4
_INNER = Splitting()
_FIELD = RandomField(_WATER, 0.005, 0.04)
_ONE = Phantom(_WATER, [(Disk((0.05, 0.03), 0.03), _PLASTIC)])
_SQUARE = Polygon([(-0.075, -0.05), (-0.02, -0.05), (-0.02, 0.005), (-0.075, 0.005)])
_TWO = Phantom(_WATER, [(_SQUARE, _PLASTIC), (Disk((0.045, 0.04), 0.025), 0.28)])
_TANKS = {1: Phantom(_FIELD), 2: _ONE, 3: _ONE, 7: _TWO, 8: _TWO}
_CRACKS = [
    [(-0.15, -0.03), (-0.07, 0.0), (-0.02, -0.015), (0.04, 0.03)],
    [(0.06, -0.16), (0.12, -0.12), (0.14, -0.05)],
]


def tank(number: int, *, quick: bool = False) -> Case:
    """Case 1, 2, 3, 7 or 8: a 2D nodal conductivity under a 3D model.

    With electrodes of full height the field is constant along z, so a fine 2D mesh makes the data.
    """
    if number not in _TANKS:
        raise ValueError(f"The tanks are Cases {list(_TANKS)}, not {number!r}.")
    fine, model, section = _tank_models(quick)
    readings, graph = measure(fine, _TANKS[number], _NOISE), section.graph("node")
    image = Interpolation(section, model.mesh)
    start = homogeneous(model, readings)
    problem = Problem(model, readings, priors.total_variation(graph), 10.0, 5e4, image)
    if number == 1:  # the paper's prior has no factor ½
        prior = priors.gaussian_kernel(graph, _FIELD.length, _FIELD.deviation, _WATER)
        problem = _barred(problem.replace(prior=prior, alpha=2.0), graph, start, 100)
    elif number in (2, 7):
        problem = _barred(_smoothed(problem), graph, start, 100, (1e10, 100))
    else:
        problem = problem.replace(bounds=(_LEAST, np.inf))
    return Case(problem, start, section, _TANKS[number])


def cylinder(size: float = 0.00961, data_size: float = 0.0071) -> Case:
    """Case 6: a resistive ball among 40 electrodes. The defaults give the paper's size."""
    rings = 0.13 + 0.07 * (np.arange(4) - 1.5)
    fine, model = (
        CEM(mesh, voltage_driven(40), _CONTACT, basis=basis)
        for step, basis in [(data_size, "cell"), (size, "node")]
        for mesh in [meshes.cylinder(0.14, 0.26, 10, 0.03, step, rings=rings, edge_size=step / 2)]
    )
    truth = Phantom(_WATER, [(Ball((0.05, 0.03, 0.14), 0.035), _PLASTIC)])
    readings, prior = measure(fine, truth, _NOISE), priors.total_variation(model.mesh.graph("node"))
    problem = Problem(model, readings, prior, 10.0, 5e4, bounds=(_LEAST, np.inf))
    return Case(problem, homogeneous(model, readings), model.mesh, truth)


def skin(cracks: int, smoothed: bool, *, quick: bool = False) -> Case:
    """Cases 4 and 5 (one crack) or 11 and 12 (two), simulated; in S, as a sheet conductance.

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
        problem = _barred(_smoothed(problem), graph, level, 5, (level, 0.1))
    else:
        problem = problem.replace(bounds=(_LEAST, level))
    return Case(problem, level, model.mesh, truth)


def as_in_paper(
    case: Case, relaxation: float, inner: Splitting | None = _INNER, **limits: Any
) -> Result:
    """A fixed relaxation, 6,000 inner iterations, and the stagnation rule."""
    options: dict[str, Any] = {"tolerance": 0, "stop": _stagnates, "max_iterations": 60} | limits
    return ripgn(
        case.problem, case.start, relaxation=relaxation, proximal=1e-10, inner=inner, **options
    )


def by_newton(case: Case, **limits: Any) -> Result:
    """The paper's baseline for smooth problems: Newton steps with a line search."""
    options: dict[str, Any] = {"stop": _stagnates, "max_iterations": 60} | limits
    return newton(case.problem, case.start, model_curvature=False, step_rule=steps.exact, **options)


def balancing(case: Case, lengths: Array, count: int, iterations: int = 6000) -> Array:
    """(count, 2, len(lengths)) each subproblem's objective, balanced and not, for each step t.

    The outer iteration goes on with w = 3/4 and the paper's own inner solver.
    """
    unknowns, values = case.start, []
    for _ in range(count):
        tangent = case.problem.at(unknowns).linearised()
        solvers = [
            Splitting(iterations, t, balanced) for balanced in (True, False) for t in lengths
        ]
        values.append([tangent.problem.at(s.solve(tangent)[0]).objective for s in solvers])
        unknowns = tangent.unknowns / 4 + 0.75 * Splitting(iterations).solve(tangent)[0]
    return np.reshape(values, (count, 2, -1))


def _stagnates(history: dict[str, Array]) -> str:
    """The paper's threshold of 0.5 is 0.4 % of its objective, whose size depends on the drive."""
    return stagnation(0.004 * history["objective"][-1])(history)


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
    """About 5 mm wide, so that the data's mesh resolves it."""
    along = np.subtract(path[-1], path[0])
    across = 0.003 * np.array([-along[1], along[0]]) / np.linalg.norm(along)
    return Polygon(np.vstack([path + across, (path - across)[::-1]]))


def _smoothed(problem: Problem) -> Problem:
    """The paper adds γ = 10⁻⁷ to the square of the slope times the cell's area."""
    prior = problem.prior
    return replace(problem, prior=prior.replace(penalty=Absolute(1e-7 / prior.weights**2)))


def _barred(
    problem: Problem,
    graph: Graph,
    start: float,
    strength: float,
    upper: tuple[float, float] | None = None,
) -> Problem:
    """Barriers whose strengths are multiples of √(2 J) at the start; `upper` is a limit and one."""
    scale = np.sqrt(2 * problem.at(start).objective)
    others = [priors.barrier(graph, _LEAST, strength * scale)]
    if upper is not None:
        others.append(priors.barrier(graph, upper[0], upper[1] * scale, upper=True))
    return problem.replace(others=others, bounds=(1e-8, np.inf))
