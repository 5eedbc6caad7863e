"""Fit a smooth image and the variances of all errors, by the steps of `evidence`."""

from dataclasses import dataclass, replace

import numpy as np

from eit_meshes import Graph
from eitkit.calibration.error_modes import Coefficients, ErrorModes
from eitkit.calibration.evidence import Evidence, Linearised, Update, smooth_prior
from eitkit.common.arrays import Array
from eitkit.forward import Fields
from eitkit.inverse.alpha.variances import Fit
from eitkit.inverse.maps import Map
from eitkit.inverse.model import ForwardModel
from eitkit.inverse.problem import Point, Problem
from eitkit.inverse.solvers import steps
from eitkit.inverse.solvers.loop import Proposal, minimise
from eitkit.inverse.whitening import Whitener

ONE_VALUE = Graph(np.zeros((1, 1)), np.ones(1), np.empty((0, 2), int), np.empty(0))
"""The graph of an image that is known up to one factor."""

_UNDAMPED_STEPS, _MOST_STEPS = 6, 16  # tanks take three to six
_NO_GAIN = 1.0  # in log likelihood: such a step is within the image's own uncertainty


@dataclass(frozen=True, eq=False)
class ErrorFit:
    """A smooth image, and the covariance of all that it does not explain.

    Attributes:
        unknowns: The smooth image, as log(σ / background).
        whitener: Of the noise, the model error and the instrument's errors together.
        degrees_of_freedom: How many numbers of the image the readings determine.
        coefficients: The most likely size of each of the instrument's error modes.
        converged: Whether the image and the variances had settled.
        linearised: The last linear model, with its variances; None if no Jacobian was formed.
    """

    unknowns: Array
    whitener: Whitener
    degrees_of_freedom: float
    coefficients: Coefficients
    converged: bool
    linearised: Linearised | None = None

    @property
    def evidence(self) -> float:
        """The readings' log likelihood, with the image and all errors integrated out."""
        assert self.linearised is not None
        return self.linearised.fit.evidence


def fit_errors(
    model: ForwardModel,
    readings: Array,
    image: Map,
    graph: Graph,
    modes: ErrorModes | None,
    noise: Array | None = None,
    earlier: ErrorFit | None = None,
    like: Fields | None = None,
    further: dict[str, Array] | None = None,
) -> ErrorFit:
    """Fit a smooth image and the variances of all errors to the readings.

    Args:
        image, graph: The map from logarithmic unknowns to the conductivity, and where they sit.
        modes: The instrument's errors to allow for, if any.
        noise: Each reading's standard deviation, if it is known.
        earlier: A fit to the same readings, whose image and noise to start from.
        like: As for `Evidence`.
        further: Families of errors beside the instrument's, each as (n_readings, k) modes.
    """
    problem = Problem(model, readings, smooth_prior(graph), map=image)
    start = 0.0 if earlier is None else earlier.unknowns
    evidence = Evidence(problem, modes, noise, earlier.linearised if earlier else None, like)
    latest: Update
    taken: list[Array] = []

    def direction(point: Point, previous: Fit | None) -> Proposal:
        nonlocal latest
        latest = evidence.update(point, previous, further)
        proposal = latest.proposal
        # Each step has weights of its own, so no line search stops a swing between two images.
        if len(taken) >= _UNDAMPED_STEPS and proposal.step @ taken[-1] < 0:
            proposal = replace(proposal, step=proposal.step / 2, slope=proposal.slope / 2)
        taken.append(proposal.step)
        return proposal

    def step_rule(proposal: Proposal) -> tuple[float, Point]:
        """Stay where only the variances still change, so that the linearisation is kept."""
        stay = -proposal.slope < _NO_GAIN
        return (1.0, proposal.point) if stay else steps.backtracking(proposal)

    result = minimise(problem, start, direction, step_rule, max_iterations=_MOST_STEPS)
    return ErrorFit(
        result.unknowns,
        latest.whitener,
        latest.linearised.degrees_of_freedom,
        latest.linearised.coefficients,
        result.converged,
        latest.linearised,
    )
