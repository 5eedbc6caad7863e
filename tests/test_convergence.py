"""A solver that says "converged" is within its tolerance of the least objective."""

from functools import cache, partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eitkit as ek
from eitkit import inverse
from eitkit.cases import norms
from eitkit.inverse import Splitting, alpha
from eitkit.inverse.solvers.secant import Secant
from eitkit.synthetic import Disk, Phantom
from test_nonsmooth import NORMS, linear_problem

TOLERANCES = [1e-2, 1e-3, 1e-5]
SLACK = 10  # a tolerance bounds each of a few estimates, and not their sum

posed = cache(linear_problem)


def flat_start(problem):
    """An image at which the prior's rows are all zero, where a small β is most misleading."""
    return problem.prior.mean + 0.5


def assert_honest(result, least, tolerance):
    assert not result.converged or result.objective <= least * (1 + SLACK * tolerance)


@pytest.mark.sweep
@pytest.mark.parametrize("tolerance", TOLERANCES)
@pytest.mark.parametrize("dual_rule", ["step", "scale"])
@pytest.mark.parametrize(
    ("beta", "shrink"), [(None, 10), (None, 1), (1e-12, 1), (1e-12, 10), (1, 2)]
)
def test_pdipm_under_any_schedule(beta, shrink, dual_rule, tolerance):
    options = {"beta": beta, "shrink": shrink, "dual_rule": dual_rule, "tolerance": tolerance}
    for pair, lower in zip(NORMS[1:], (None, None, 0.2), strict=True):
        problem, least = posed(*pair, "cell", lower)
        result = inverse.pdipm(problem, flat_start(problem), max_iterations=60, **options)
        assert_honest(result, least, tolerance)
        assert result.converged or beta == 1e-12 or shrink == 1 or dual_rule == "scale"


def test_a_fixed_beta_that_is_too_large_is_named():
    result = inverse.pdipm(posed(2, 1, "cell", None)[0], 0.5, beta=0.1, shrink=1)
    assert not result.converged
    assert "beta is too large" in result.reason


def test_the_papers_fixed_beta_on_a_tank():
    tank = norms.Tank(quick=True)
    problem = tank.problem(tank.readings(norms.INCLUSIONS, 0.02, 4), "L2-L1", 0.1)
    result = inverse.pdipm(problem, 100.0, beta=1e-12, shrink=1, tolerance=1e-3)
    assert result.converged
    assert_honest(result, inverse.pdipm(problem, 100.0, tolerance=1e-6).objective, 1e-3)


def test_the_secant_finds_the_curvature_of_an_exponential():
    """The second derivative of exp(x) is its first, so c |g| is the term that is left out."""
    n, random = 6, np.random.default_rng(0)
    model, prior = inverse.LinearModel(np.eye(n)), inverse.Prior(np.eye(n))
    problem = inverse.Problem(model, np.full(n, 0.2), prior, map=inverse.maps.Log(1.0))
    before = random.uniform(size=n)
    after = before + 1e-2 * random.normal(size=n)
    found = Secant.at(problem.at(after), Secant.at(problem.at(before), None))
    assert_allclose(found.diagonal, (np.exp(after) - 0.2) * np.exp(after), rtol=0.02)
    linear = problem.replace(map=inverse.maps.Identity())
    assert not Secant.at(linear.at(after), Secant.at(linear.at(before), None)).diagonal.any()


def test_pdipm_seldom_shortens_a_step_on_a_strong_conductor():
    model = ek.CEM(ek.meshes.disk(size=0.08), ek.protocols.adjacent(16), basis="node")
    body = Phantom(1.0, [(Disk((0.5, 0.2), 0.3), 100), (Disk((-0.4, -0.2), 0.3), 0.01)])
    posed = ek.pose(model, ek.simulate(model, body, noise=2e-4))
    result = inverse.pdipm(posed.problem, posed.start, tolerance=1e-3)
    assert result.converged and np.mean(result.history["length"][1:] == 1) > 0.7


def test_pdipm_stops_soon_after_it_is_within_the_tolerance():
    model = ek.CEM(ek.meshes.disk(size=0.08), ek.protocols.adjacent(16), basis="node")
    phantom = Phantom(1.0, [(Disk((0.6, 0.2), 0.2), 1e3), (Disk((-0.3, -0.3), 0.25), 1e-3)])
    objective = ek.reconstruct(model, ek.simulate(model, phantom, noise=1e-3)).history["objective"]
    assert np.count_nonzero(objective < objective[-1] * (1 + 1e-3)) <= 6


@pytest.mark.sweep
@pytest.mark.parametrize("tolerance", TOLERANCES)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"proximal": 1e3},
        {"relaxation": 0.25},
        {"inner": Splitting(3, 1e-3)},
        {"inner": Splitting(2000, 0.05)},
    ],
    ids=str,
)
def test_ripgn(options, tolerance):
    problem, least = posed(2, 1, "node", 0.2)
    result = inverse.ripgn(problem, 0.5, tolerance=tolerance, max_iterations=50, **options)
    assert_honest(result, least, tolerance)
    assert result.converged or "proximal" in options or "inner" in options


@pytest.mark.parametrize("tolerance", TOLERANCES)
@pytest.mark.parametrize("beta", [1e-2, 1e-6, 1e-12])
@pytest.mark.parametrize(
    "solver",
    [
        inverse.gauss_newton,
        partial(inverse.gauss_newton, schedule=alpha.geometric(0.5, 0.3)),
        inverse.levenberg_marquardt,
        inverse.newton,
        inverse.steepest_descent,
    ],
    ids=["lagged diffusivity", "with a schedule", "Levenberg-Marquardt", "Newton", "descent"],
)
def test_the_smooth_solvers(solver, beta, tolerance):
    problem = posed(2, 1, "cell", None)[0].smoothed(beta)
    least = inverse.pdipm(problem, 0.5, tolerance=1e-9).objective
    assert_honest(solver(problem, flat_start(problem), tolerance=tolerance), least, tolerance)


def test_a_start_at_the_minimum_is_converged():
    problem = posed(2, 2, "cell", None)[0]
    least = inverse.gauss_newton(problem, 0.5).unknowns
    for solver in (inverse.gauss_newton, inverse.pdipm, inverse.ripgn):
        result = solver(problem, least)
        assert result.converged
        assert np.allclose(result.unknowns, least, atol=1e-4)
