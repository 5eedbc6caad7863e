"""A blurred signal and three networks of resistors, under the classical methods.

Mehsner, "Comparison of different optimization and regularization methods for the solution of
inverse problems". The signal and the objects' outlines are only in its figures.
"""

import numpy as np

from eit_meshes import Graph
from eit_protocols import Protocol, from_abmn
from eitkit.common.arrays import Array
from eitkit.forward import ResistorNetwork, gaussian_blur
from eitkit.inverse import (
    LinearModel,
    Problem,
    Result,
    Spectrum,
    alpha,
    discrepancy_reached,
    gauss_newton,
    occam,
    priors,
)
from eitkit.inverse.maps import Resistivity
from eitkit.inverse.priors.penalties import Absolute
from eitkit.synthetic import Noise

START = 3.0

# Squares of the grid, as their least and greatest x and y, and the resistance within.
_SMALL, _LARGE = ((1, 5), (3, 7)), ((4, 1), (7, 4))
_CIRCUITS = {
    1: [(_SMALL, 3), (_LARGE, 5)],
    2: [(_SMALL, 5), (_LARGE, 3)],
    3: [(((2, 2), (6, 6)), 5)],
}


def source(x: Array) -> Array:
    """The signal on [0, 1]: two steps and a smooth bump."""
    bump = np.sin(2 * np.pi * x) ** 4 * (x > 0.5)
    return 0.75 * ((x > 0.1) & (x < 0.25)) + 0.25 * ((x > 0.3) & (x < 0.35)) + bump


def blurred(noise: float = 0.02) -> Problem:
    """80 samples of the blurred `source`, under the identity prior with α = 0.001.

    As in the thesis, the matrix that is inverted also makes the data: an inverse crime.
    """
    matrix, graph = gaussian_blur(80, 0.025), Graph.line(80)
    data = Noise(spread=noise).apply(matrix @ source(graph.positions[:, 0] / 80))
    return Problem(LinearModel(matrix), data, priors.identity(graph), 1e-3)


def circuit(number: int) -> Array:
    """The 144 resistances of circuit 1, 2 or 3, in Ω."""
    middles, values = ResistorNetwork.grid().graph.positions, np.ones(144)
    for (low, high), resistance in _CIRCUITS[number]:
        values[((middles >= low) & (middles <= high)).all(axis=1)] = resistance
    return values


def sensitivities(across: int) -> Array:
    """(samples, 144) |∂reading/∂resistance| over its mean, with 8 electrodes.

    The samples are all readings of the three circuits and of the homogeneous start. The current
    enters `across` electrodes away from the reference: 1 is circular, 4 opposite.
    """
    grid = ResistorNetwork.grid()
    rows = [((b + across) % 8, b, m, b) for b in range(8) for m in range(8) if m != b]
    protocol: Protocol = from_abmn(8, rows)
    model = ResistorNetwork(grid.points, grid.resistors, grid.electrodes, protocol)
    bodies = [np.full(144, START), *map(circuit, _CIRCUITS)]
    sizes = [np.abs(model.evaluate(1 / r).jacobian() / r**2) for r in bodies]
    return np.vstack([size / size.mean() for size in sizes])


def problem(number: int, n_electrodes: int, prior: str, noise: float = 0.0) -> Problem:
    """For 1 A, in resistances, with α = 0.1 and the prior "Tikhonov", "identity" or "TV"."""
    model = ResistorNetwork.grid(9, n_electrodes)
    readings = Noise(relative=noise).apply(model.predict(1 / circuit(number)))
    regulariser = {
        "Tikhonov": priors.laplacian(model.graph),
        "identity": priors.identity(model.graph),
        "TV": priors.differences(model.graph).replace(penalty=Absolute(1e-8)),
    }[prior]
    return Problem(model, readings, regulariser, 0.1, map=Resistivity(), bounds=(0.01, np.inf))


def solve(number: int, n_electrodes: int, prior: str, rule: str) -> Result:
    """One row of the thesis's tables. All rules but the first get 1 % noise.

    Args:
        rule: "no noise" (α falls tenfold per step), "halving", "GCV", "L-curve", "active set" (the
            L-curve's α, and the true bounds) or "Occam".
    """
    exact = problem(number, n_electrodes, prior)
    if rule == "no noise":
        return gauss_newton(exact, START, schedule=alpha.geometric(0.1, 1e-13), max_iterations=200)
    noisy = problem(number, n_electrodes, prior, 0.01)
    norm = float(np.linalg.norm(noisy.readings - exact.readings))
    if rule == "Occam":
        return occam(noisy, START, norm)
    if rule in ("halving", "GCV"):
        schedule = alpha.geometric(0.5) if rule == "halving" else alpha.reselected(alpha.gcv)
        stop = discrepancy_reached(norm**2 / 2, extra=1)
        return gauss_newton(noisy, START, schedule=schedule, stop=stop)
    early = gauss_newton(noisy, START, max_iterations=3).unknowns
    corner = noisy.replace(alpha=alpha.l_curve(Spectrum.at(noisy.at(early))))
    bounds = {"L-curve": noisy.bounds, "active set": (1.0, 5.0)}[rule]
    return gauss_newton(corner.replace(bounds=bounds), START)


def errors(number: int, resistances: Array) -> tuple[float, float, float]:
    """The mean and the largest relative error in %, and the largest in Ω: equation (6.1)."""
    truth = circuit(number)
    wrong = np.abs(resistances - truth)
    mean = np.linalg.norm(wrong) / np.linalg.norm(truth)
    return float(100 * mean), float(100 * (wrong / truth).max()), float(wrong.max())
