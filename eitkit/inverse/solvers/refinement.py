"""Methods that solve a problem again and again, each time with a prior or a map from the last."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eit_meshes import Graph
from eitkit.inverse.pixels import two_phases
from eitkit.inverse.priors import Prior
from eitkit.inverse.priors.penalties import Absolute, Square
from eitkit.inverse.problem import Problem
from eitkit.inverse.result import Result
from eitkit.inverse.solvers.gauss_newton import gauss_newton
from eitkit.inverse.solvers.pdipm import pdipm


def adaptive_norms(
    problem: Problem, start: ArrayLike, threshold: float, *, rounds: int = 4, **options: Any
) -> Result:
    """Minimise with an L1 prior where the image has edges, and an L2 prior where it is smooth.

    Borsic and Adler propose this against the staircases of total variation. Each of the prior's
    rows g costs θ |g| + (1 − θ) |g|² / 2T, whatever the prior's own penalty. The first round has
    θ = 0, and each later one θ = |g|² / (|g|² + T²) of the image before.

    Args:
        threshold: T, in the unit of the rows. Larger ones count as edges.
        options: Those of `pdipm`, which solves each round.

    Returns:
        The last round's `Result`.
    """
    if not (threshold > 0 and rounds >= 1):
        raise ValueError(f"threshold and rounds must be positive, not {threshold} and {rounds}.")
    prior, edges = problem.prior, np.zeros(1)
    for _ in range(rounds):
        sharp = prior.replace(penalty=Absolute(), weights=prior.weights * edges.squeeze())
        weights = problem.alpha * prior.weights * (1 - edges.squeeze()) / threshold
        smooth = prior.replace(penalty=Square(), weights=weights)
        result = pdipm(
            problem.replace(prior=sharp, others=[smooth, *problem.others]), start, **options
        )
        start, squares = result.unknowns, prior.term(result.unknowns).lengths ** 2
        edges = squares / (squares + threshold**2)
    return result


def in_three_groups(
    problem: Problem,
    start: ArrayLike,
    graph: Graph,
    *,
    margin: float = 0.25,
    rounds: int = 4,
    solver: Callable[..., Result] = gauss_newton,
    **options: Any,
) -> Result:
    """Refine an image of two materials, by giving its low and its high values one unknown each.

    The values between keep their own, and the groups are formed anew in each round. So the unknowns
    become fewer; see section 4.7 of Mehsner's thesis. The bounds must be one value each.

    Args:
        start: An image that shows the two materials roughly.
        graph: Of the unknowns.
        margin: As in `two_phases`.
        options: Those of `solver`.

    Returns:
        The last round's `Result`, with the problem's own unknowns.
    """
    if rounds < 1 or np.ndim(problem.bounds[0]) or np.ndim(problem.bounds[1]):
        raise ValueError("Give at least one round, and one value for each bound.")
    image = problem.at(start).unknowns
    for _ in range(rounds):
        groups = two_phases(graph, image, margin)
        prior, *others = (
            Prior(p.operator @ groups.matrix, p.penalty, p.weights, p.group, _mean(p, groups.means))
            for p in problem.priors
        )
        fewer = problem.replace(prior=prior, others=others, map=problem.map @ groups)
        result = solver(fewer, groups.means(image), **options)
        image = groups(result.unknowns)
    return replace(result, unknowns=image, state=None)


def _mean(prior: Prior, means: Callable[[ArrayLike], Any]) -> Any:
    return means(prior.mean) if np.ndim(prior.mean) else prior.mean
