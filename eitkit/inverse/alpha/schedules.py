"""Schedules, which give alpha anew at every iteration, and Occam's inversion."""

from collections.abc import Callable
from itertools import pairwise
from typing import Unpack

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import sparse

from eitkit.inverse.alpha.rules import NoAlphaError, discrepancy
from eitkit.inverse.alpha.spectrum import Spectrum
from eitkit.inverse.problem import Point, Problem
from eitkit.inverse.result import Result
from eitkit.inverse.solvers import steps
from eitkit.inverse.solvers.gauss_newton import Schedule, gauss_newton
from eitkit.inverse.solvers.loop import Limits


def geometric(factor: float, least: float = 0.0) -> Schedule:
    """Return the schedule α ← factor · α, down to `least`."""
    return lambda point: max(factor * point.problem.alpha, least)


def adaptive(weight: float) -> Schedule:
    """Return the schedule α ← weight · misfit / prior (Mehsner's thesis, section 3.5)."""

    def schedule(point: Point) -> float:
        prior = point.problem.prior(point.unknowns)
        return weight * point.terms[0].value / prior if prior else point.problem.alpha

    return schedule


def conditioned(point: Point, condition: float) -> float:
    """Return the least α at which Jᵀ J + α Lᵀ L has this condition number.

    It is the first alpha for `adaptive` (Mehsner's thesis, section 3.5). The matrices are dense,
    so this is for up to a few thousand unknowns.
    """
    rows = point.problem.compression() @ point.reduced_jacobian
    misfit, prior = rows.T @ rows, point.problem.prior.hessian(point.unknowns)
    prior = prior.toarray() if sparse.issparse(prior) else prior

    def excess(log_alpha: float) -> float:
        values = np.abs(np.linalg.eigvalsh(misfit + np.exp(log_alpha) * prior))
        return float(np.log(values.max() / max(values.min(), 1e-300) / condition))

    logs = np.log(np.trace(misfit) / np.trace(prior) * 10.0 ** np.arange(-14, 5))
    for below, above in pairwise(logs):
        if excess(below) > 0 >= excess(above):
            return float(np.exp(scipy.optimize.brentq(excess, below, above, xtol=1e-3)))
    raise NoAlphaError(f"No alpha gives the condition number {condition:g}. Ask for another.")


def reselected(rule: Callable[[Spectrum], float]) -> Schedule:
    """Return the schedule that applies a rule to each linearisation."""
    return lambda point: rule(Spectrum.at(point))


def occam(problem: Problem, start: ArrayLike, norm: float, **limits: Unpack[Limits]) -> Result:
    """Run Occam's inversion: Gauss–Newton steps to the smoothest image with this residual norm.

    While that norm is far off, a step aims at a third of the present one.
    """

    def schedule(point: Point) -> float:
        spectrum = Spectrum.at(point)
        reachable = spectrum.residual_norm(spectrum.alphas[[0, -1]]) * [1.001, 0.999]
        wanted = max(norm, float(np.linalg.norm(point.residual)) / 3)
        return discrepancy(spectrum, wanted if wanted == norm else np.clip(wanted, *reachable))

    first = problem.replace(alpha=schedule(problem.at(start)))
    return gauss_newton(
        first, start, schedule=schedule, step_rule=steps.fixed(), tolerance=1e-4, **limits
    )
