"""A blurred signal and three networks of resistors, under the classical methods.

Mehsner, "Comparison of different optimization and regularization methods for the solution of
inverse problems". The signal and the objects' outlines are only in its figures.
"""

from functools import partial

import numpy as np

from eit_meshes import Graph
from eit_protocols import Protocol, from_abmn
from eitkit.common.arrays import Array
from eitkit.forward import ResistorNetwork, gaussian_blur
from eitkit.inverse import (
    LinearModel,
    Point,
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
from eitkit.inverse.solvers.steps import residual_interpolation
from eitkit.synthetic import Noise

START = 3.0

# The thesis lowers alpha until round-off makes its Hessian indefinite. These floors stand for that.
_LEAST_ALPHA = {"Tikhonov": 1e-12, "identity": 1e-12, "TV": 1e-14}

# Squares of the grid, as their least and greatest x and y, and the resistance within.
_SMALL, _LARGE = ((1, 5), (3, 7)), ((4, 1), (7, 4))
_CIRCUITS = {
    1: [(_SMALL, 3), (_LARGE, 5)],
    2: [(_SMALL, 5), (_LARGE, 3)],
    3: [(((2, 2), (6, 6)), 5)],
}


def source(x: Array) -> Array:
    """Return the signal on [0, 1]: two steps and a smooth bump."""
    bump = np.sin(2 * np.pi * x) ** 4 * (x > 0.5)
    return 0.75 * ((x > 0.1) & (x < 0.25)) + 0.25 * ((x > 0.3) & (x < 0.35)) + bump


def blurred(noise: float = 0.02) -> Problem:
    """Return the problem of 80 blurred samples of `source`, with the identity prior and α = 0.001.

    As in the thesis, the matrix that is inverted also makes the data: an inverse crime.
    """
    matrix, graph = gaussian_blur(80, 0.025), Graph.line(80)
    data = Noise(spread=noise).apply(matrix @ source(graph.positions[:, 0] / 80))
    return Problem(LinearModel(matrix), data, priors.identity(graph), 1e-3)


def circuit(number: int) -> Array:
    """Return the 144 resistances of circuit 1, 2 or 3, in Ω."""
    middles, values = ResistorNetwork.grid().graph.positions, np.ones(144)
    for (low, high), resistance in _CIRCUITS[number]:
        values[((middles >= low) & (middles <= high)).all(axis=1)] = resistance
    return values


def sensitivities(across: int) -> Array:
    """Return (samples, 144) |∂reading/∂resistance| over its mean, with 8 electrodes.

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
    """Return the problem of finding a circuit's resistances from readings at 1 A.

    It has α = 0.1, and the prior "Tikhonov", "identity" or "TV".
    """
    model = ResistorNetwork.grid(9, n_electrodes)
    readings = Noise(relative=noise).apply(model.predict(1 / circuit(number)))
    regulariser = {
        "Tikhonov": priors.laplacian(model.graph),
        "identity": priors.identity(model.graph),
        "TV": priors.differences(model.graph).replace(penalty=Absolute(1e-8)),
    }[prior]
    return Problem(model, readings, regulariser, 0.1, map=Resistivity(), bounds=(0.01, np.inf))


def in_millivolts(number: int, n_electrodes: int, prior: str, noise: float = 0.0) -> Problem:
    """Return `problem` at the thesis's scale, so that alpha means what it means there.

    Its residuals are in mV, and its voltages imply a current of 10 mA. Its objective is twice
    ours, and has no factor ½ on total variation either.
    """
    scaled = problem(number, n_electrodes, prior, noise).replace(weights=10.0)
    return scaled.replace(prior=scaled.prior.replace(weights=0.5)) if prior == "TV" else scaled


def solve(number: int, n_electrodes: int, prior: str, rule: str | float) -> Result:
    """Return one row of the thesis's tables, by its line search and its rules for stopping.

    Args:
        rule: How alpha is chosen. With "no noise" it falls tenfold per step, until the squared
            residual is 10⁻⁸ mV². All others get 1 % noise: "halving", "GCV", "Occam", a fixed
            value, "L-curve" (that of the third iterate) or "active set" (also the true bounds).
    """
    exact, noisy = (in_millivolts(number, n_electrodes, prior, noise) for noise in (0.0, 0.01))
    run = partial(gauss_newton, start=START, step_rule=residual_interpolation, max_iterations=50)
    if rule == "no noise":
        schedule = alpha.geometric(0.1, _LEAST_ALPHA[prior])
        return run(exact, schedule=schedule, stop=discrepancy_reached(1e-8 / 2))
    norm = float(np.linalg.norm(noisy.weigh(noisy.readings - exact.readings)))
    stop = discrepancy_reached(norm**2 / 2, extra=2)
    if not isinstance(rule, str):
        return run(noisy.replace(alpha=rule), stop=stop)
    if rule == "Occam":
        return occam(noisy, START, norm)
    if rule in ("halving", "GCV"):
        return run(noisy, schedule=_near_gcv if rule == "GCV" else alpha.geometric(0.5), stop=stop)
    early = run(noisy, max_iterations=3).unknowns
    corner = noisy.replace(alpha=alpha.l_curve(Spectrum.at(noisy.at(early))))
    if rule == "L-curve":
        return run(corner, stop=stop)
    if rule == "active set":
        return run(corner.replace(bounds=(1.0, 5.0)))
    raise ValueError(f"There is no rule {rule!r}. See help(solve).")


def _near_gcv(point: Point) -> float:
    """Return the alpha of GCV, within a decade of the present one, where the thesis looks."""
    present = point.problem.alpha
    return float(np.clip(alpha.gcv(Spectrum.at(point)), present / 10, present * 10))


def errors(number: int, resistances: Array) -> tuple[float, float, float]:
    """Return the mean and the largest relative error in %, and the largest in Ω: equation (6.1)."""
    truth = circuit(number)
    wrong = np.abs(resistances - truth)
    mean = np.linalg.norm(wrong) / np.linalg.norm(truth)
    return float(100 * mean), float(100 * (wrong / truth).max()), float(wrong.max())
