"""A first, smooth image, made to learn how far the readings can be trusted.

Each Gauss–Newton step explains the readings as a smooth image, plus the instrument's faults, plus
error of the model that obeys reciprocity, plus independent noise. The size of each part is the one
that makes the readings most likely (`eitkit.inverse.evidence`). What is not image becomes the
covariance by which the real reconstruction weighs the readings; so the faults are estimated
jointly with the image there, too.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, eigh

from eit_meshes import Graph
from eitkit.arrays import Array
from eitkit.calibration.faults import Faults
from eitkit.forward import CEM, Fields
from eitkit.inverse import priors, steps
from eitkit.inverse.evidence import Fit, Templates, fit_variances
from eitkit.inverse.loop import Proposal, minimise
from eitkit.inverse.maps import Map
from eitkit.inverse.problem import Point, Problem
from eitkit.inverse.whitening import Whitener
from eitkit.linalg import NormalSolver
from eitkit.linalg.threads import gram, product

LEAST_NOISE = 1e-4
"""No reading is trusted to better than this share of the readings' root mean square."""


@dataclass(frozen=True, eq=False)
class Survey:
    """What the readings say about themselves.

    Attributes:
        unknowns: The smooth image.
        weights: The whitener of noise, faults and model error.
        degrees: How many numbers of the image the readings determine.
        faults: The coefficients of each family of `Faults`.
    """

    unknowns: Array
    weights: Whitener
    degrees: float
    faults: dict[str, Array]


def survey(
    model: CEM,
    readings: Array,
    image: Map,
    graph: Graph,
    faults: Faults | None,
    noise: Array | None = None,
    start: Array | float = 0.0,
) -> Survey:
    """Survey readings for a map from logarithmic unknowns on a graph to the conductivity.

    Args:
        faults: The families to allow for.
        noise: Each reading's standard deviation, if it is known.
    """
    problem = Problem(model, readings, _gentle_prior(graph), map=image)
    direction = _Surveyor(problem, faults, noise)
    result = minimise(problem, start, direction, steps.backtracking, max_iterations=12)
    return Survey(result.unknowns, direction.weights, direction.degrees, direction.found)


def _gentle_prior(graph: Graph) -> priors.Prior:
    """Smoothness in the body's own units, with a little pull on the otherwise free constant."""
    shares = graph.masses / graph.masses.sum()
    level = sparse.diags_array(np.sqrt(1e-4 * shares))
    if len(graph) == 1:
        return priors.Prior(level)
    smooth = priors.unitless(priors.smoothness(graph), graph)
    roots = np.sqrt(np.repeat(smooth.weights, smooth.group))
    return priors.Prior(sparse.vstack([sparse.diags_array(roots) @ smooth.operator, level], "csr"))


class _Surveyor:
    """The direction; it keeps what its latest call found."""

    weights: Whitener
    degrees: float
    found: dict[str, Array]

    def __init__(self, problem: Problem, faults: Faults | None, noise: Array | None) -> None:
        self.problem, self.faults, self.known = problem, faults, noise
        self.valid = ~np.isnan(problem.readings)
        self.power = np.nanmean(problem.readings**2)
        operator = problem.prior.operator
        self.smoothing = NormalSolver().triangular(operator.T @ operator)
        redundancy = problem.model.redundancy
        self.span = (np.eye(len(self.valid)) if redundancy is None else redundancy[1])[self.valid]

    def __call__(self, point: Point, last: Fit | None) -> Proposal:
        plain, valid = point.under(self.problem), self.valid
        fields = plain.evaluation
        assert isinstance(fields, Fields)
        data = self.span @ (plain.core @ plain.unknowns) - plain.residual[valid]
        noise = self._noise(plain, last)
        inflation = np.ones(len(data)) if last is None else last.inflation

        # A basis of the span that is orthonormal for the noise and diagonal for the image.
        scaled = self.span / np.sqrt(noise.variances)[:, None]
        squares, vectors = eigh(gram(scaled))
        kept = squares > 1e-12 * squares[-1]
        into = (vectors[:, kept] * np.sqrt(squares[kept])).T
        half = self.smoothing.forward(plain.core.T)
        strengths, turn = eigh(into @ gram(half) @ into.T)
        strengths = np.maximum(strengths, 1e-15 * strengths[-1])
        basis = product(self.span, vectors[:, kept] / np.sqrt(squares[kept]) @ turn)

        modes = self.faults.modes(fields) if self.faults else {}
        columns = np.hstack([basis, *(mode[valid] for mode in modes.values())])
        shapes = block_diag(
            np.column_stack([strengths, np.full(len(strengths), float(self.known is None))]),
            *(np.ones((mode.shape[1], 1)) for mode in modes.values()),
        )
        first = np.array([0.1, 0.1, *[1e-4] * len(modes)])
        signal = Templates(shapes, first if last is None else last.signal.weights)
        fit = fit_variances(data, columns, signal, noise, inflation, 2 if last else 4)

        rank, variances = len(strengths), fit.signal.variances
        amplitude = fit.signal.weights[0]
        imaged = amplitude * strengths / variances[:rank]
        pull = into.T @ (turn @ (amplitude * fit.coefficients[:rank] / variances[:rank]))
        step = self.smoothing.backward(half @ pull) - point.unknowns

        stops = np.cumsum([rank, *(mode.shape[1] for mode in modes.values())])
        self.found = dict(zip(modes, np.split(fit.coefficients, stops)[1:], strict=False))
        self.degrees = float(imaged @ fit.determined[:rank])
        variances[:rank] *= np.maximum(1 - imaged, 0)
        deviations, shared = np.full(len(valid), np.inf), np.zeros((len(valid), len(variances)))
        deviations[valid] = np.sqrt(fit.noise.variances * fit.inflation)
        shared[valid] = columns * np.sqrt(variances)
        self.weights = Whitener(deviations, shared)

        posed = plain.under(self.problem.replace(weights=self.weights, alpha=1 / amplitude))
        slope = float(posed.gradient @ step)
        settled = last is not None and np.allclose(
            np.log(fit.noise.variances / last.noise.variances).mean(), 0, atol=0.15
        )
        done = "settled" if settled and -slope < 0.3 * self.degrees + 1 else ""
        return Proposal(posed, step, slope, done, lambda length: fit)

    def _noise(self, point: Point, last: Fit | None) -> Templates:
        """Templates: alike for all, in proportion to the reading, and one level per channel."""
        if self.known is not None:
            return Templates(
                np.empty((self.valid.sum(), 0)), np.empty(0), self.known[self.valid] ** 2
            )
        shapes = [np.full(len(self.valid), self.power), point.evaluation.prediction**2]
        if self.faults and len(self.valid) > 30 * self.faults.channels.shape[1]:
            shapes += list(self.power * self.faults.channels.T)
        weights = np.array([1e-5, 1e-4, *[1e-6] * (len(shapes) - 2)])
        floor = LEAST_NOISE**2 * self.power
        return Templates(
            np.column_stack(shapes)[self.valid], last.noise.weights if last else weights, floor
        )
