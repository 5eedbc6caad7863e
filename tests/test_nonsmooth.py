"""PD-IPM, RIPGN and the splitting, against a conic solver and against each other."""

import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar

import eitkit as ek
from checks import conic_optimum
from eitkit import inverse
from eitkit.cases import circuits, relaxation
from eitkit.inverse import LinearModel, Problem, Splitting, priors
from eitkit.inverse.penalties import Absolute, of_norm
from eitkit.inverse.solvers import splitting
from eitkit.inverse.solvers.pdipm import line_search, primal_dual
from eitkit.linalg import NormalSolver

NORMS = [(2, 2), (1, 2), (2, 1), (1, 1)]


def linear_problem(data_norm, prior_norm, basis="node", lower=None):
    """A problem with weights, a prior mean and outliers, and its optimum by Clarabel."""
    graph = ek.meshes.disk(1, 4, size=0.5, edge_size=0.5).graph(basis)
    rng = np.random.default_rng(3)
    matrix, weights = rng.normal(size=(20, len(graph))) / 4, rng.uniform(0.5, 2, 20)
    readings = matrix @ (graph.positions[:, 0] > 0) + 0.02 * rng.standard_cauchy(20)
    prior = priors.smoothness(graph).replace(
        penalty=of_norm(prior_norm), mean=0.1 * graph.positions[:, 1]
    )
    bounds = (-np.inf if lower is None else lower, np.inf)
    problem = Problem(
        LinearModel(matrix), readings, prior, 0.3, weights, misfit=of_norm(data_norm), bounds=bounds
    )
    terms = [
        (weights[:, None] * matrix, weights * readings, 1.0, 1, data_norm),
        (prior.operator, prior.operator @ prior.mean, 0.3 * prior.weights, prior.group, prior_norm),
    ]
    return problem, conic_optimum(terms, lower)


@pytest.mark.parametrize("lower", [None, 0.2])
@pytest.mark.parametrize("basis", ["cell", "node"])
@pytest.mark.parametrize("norms", NORMS)
def test_pdipm_reaches_the_conic_optimum(norms, basis, lower):
    problem, optimum = linear_problem(*norms, basis, lower)
    result = inverse.pdipm(problem, 0.5)
    assert result.converged
    assert result.objective == pytest.approx(optimum, rel=1e-4)
    assert result.history["gap"][-1] < 1e-4
    assert result.history["stationarity"][-1] < 1e-4


@pytest.mark.parametrize("options", [{"dual_rule": "scale"}, {"beta": 1e-12, "shrink": 1}])
def test_options_of_the_paper(options):
    problem, optimum = linear_problem(2, 1, "cell")
    result = inverse.pdipm(problem, 0.5, max_iterations=300, **options)
    assert result.objective == pytest.approx(optimum, rel=1e-4)


def test_frozen_jacobian_is_formed_once(monkeypatch, model, readings):
    posed, calls, jacobian = ek.pose(model, readings), [], ek.forward.Fields.jacobian
    monkeypatch.setattr(ek.forward.Fields, "jacobian", lambda *a: calls.append(1) or jacobian(*a))
    result = inverse.pdipm(posed.problem, posed.start, frozen_jacobian=True, tolerance=1e-3)
    assert len(calls) == 1
    assert result.objective < result.history["objective"][0]


@pytest.mark.parametrize("balanced", [True, False])
@pytest.mark.parametrize("norms", NORMS)
def test_splitting_reaches_the_conic_optimum(norms, balanced):
    problem, optimum = linear_problem(*norms, lower=0.2)
    found = Splitting(40_000, 0.05, balanced).solve(problem.at(0.5).linearised())[0]
    assert found.min() >= 0.2
    assert problem.at(found).objective == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("prior_norm", [1, 2])
def test_acceleration_mends_a_step_that_is_too_short(prior_norm):
    problem, optimum = linear_problem(2, prior_norm, lower=0.2)
    plain, fast = (
        problem.at(Splitting(1000, 1e-4, accelerated=on).solve(problem.at(0.5).linearised())[0])
        for on in (False, True)
    )
    assert fast.objective == pytest.approx(optimum, rel=1e-2)
    assert plain.objective > 1.1 * optimum
    with pytest.raises(ValueError, match="L2 misfit"):
        Splitting(accelerated=True).solve(linear_problem(1, 1)[0].at(0.5).linearised())


def test_beta_is_raised_after_a_failed_step():
    problem, optimum = linear_problem(2, 1)
    calls = iter(range(100))

    def fails_once(proposal):
        return (0.0, proposal.point) if next(calls) == 3 else line_search(proposal)

    result = inverse.minimise(problem, 0.5, primal_dual(NormalSolver(), 1e-5), fails_once)
    assert result.history["beta"][4] > result.history["beta"][3]
    assert result.converged
    assert result.objective == pytest.approx(optimum, rel=1e-4)


def test_adaptive_norms_keep_an_edge_and_a_ramp():
    x = np.linspace(0, 1, 100)
    signal, prior = x + (x > 0.5), priors.differences(ek.meshes.Graph.line(100))
    noisy = signal + np.random.default_rng(0).normal(0, 0.05, 100)
    problem, alphas = Problem(LinearModel(np.eye(100)), noisy, prior), np.geomspace(0.03, 3, 7)

    def least_error(solve):
        return min(
            np.linalg.norm(solve(problem.replace(alpha=a)).unknowns - signal) for a in alphas
        )

    sharp = least_error(
        lambda p: inverse.pdipm(p.replace(prior=prior.replace(penalty=Absolute())), 0)
    )
    smooth = least_error(lambda p: inverse.pdipm(p, 0))
    assert least_error(lambda p: inverse.adaptive_norms(p, 0, 0.01)) < 0.9 * min(sharp, smooth)


def test_splitting_with_a_dense_prior():
    problem = linear_problem(2, 2)[0]
    prior = priors.gaussian_kernel(ek.meshes.Graph.line(problem.prior.size), 0.7, 1.0)
    point = problem.replace(prior=prior).at(0.5)
    found = Splitting(5000, 0.05).solve(point.linearised())[0]
    assert found == pytest.approx(inverse.Spectrum.at(point).solution(0.3), abs=1e-6)


@pytest.mark.parametrize("norms", NORMS)
def test_default_ripgn_reaches_the_conic_optimum(norms):
    problem, optimum = linear_problem(*norms, lower=0.2)
    assert inverse.ripgn(problem, 0.5, tolerance=1e-5).objective == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("value", [-9.0, -0.5, 0.4, 1.7, 30.0])
def test_primal_proximal_map(value):
    def objective(x):
        barriers = 4 * min(x - 0.1, 0) ** 2 + 9 * max(x - 1.0, 0) ** 2
        return ((x - value) ** 2 / 0.3 + 2 * (x - 0.6) ** 2 + barriers) / 2

    direct = minimize_scalar(objective, bounds=(-1, 2), options={"xatol": 1e-9}).x
    row = np.array([0.6, -1, 2, 0.1, 4, 1.0, 9])
    assert splitting.primal_prox(value, row, 0.3, 2.0) == pytest.approx(direct, abs=1e-6)


@pytest.mark.parametrize("size", [0.1, 5.0])
@pytest.mark.parametrize("absolute", [True, False])
def test_dual_proximal_map(absolute, size):
    """By Moreau's identity, from a direct minimisation with F itself."""
    offsets, applied, y = size * np.random.default_rng(0).normal(size=(3, 2))
    point = y + 0.7 * applied

    def objective(u):
        length = np.linalg.norm(u - offsets)
        return (
            1.5 * (length if absolute else length**2 / 2) + 0.7 * np.sum((u - point / 0.7) ** 2) / 2
        )

    direct = minimize(
        objective, point, method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-14}
    ).x
    splitting.dual_step(applied, y, offsets, 0.7, 1.5, 2, absolute)
    assert y == pytest.approx(point - 0.7 * direct, abs=1e-6)


@pytest.mark.parametrize("number", [1, 2, 3, 8])
def test_default_falls_monotonically_within_bounds(number):
    case, lowest = relaxation.tank(number, quick=True), []
    result = inverse.ripgn(
        case.problem, case.start, callback=lambda p: lowest.append(p.unknowns.min())
    )
    assert result.converged
    assert (np.diff(result.history["objective"]) < 0).all()
    assert min(lowest) >= case.problem.bounds[0]
    assert case.error(result.unknowns) < 0.85 * case.error(np.full(case.mesh.n_nodes, case.start))


def test_ripgn_newton_and_nl_pdps_agree():
    model = ek.forward.ResistorNetwork.grid(4, 4)
    readings = model.predict(np.random.default_rng(0).uniform(0.5, 2, 24))
    prior = priors.differences(model.graph).replace(penalty=Absolute(0.01))
    others = [priors.barrier(model.graph, 0.9, 1.0)]
    problem = Problem(model, readings, prior, 0.01, 3.0, others=others, bounds=(0.01, np.inf))
    best = inverse.newton(problem, 1.0, tolerance=1e-10).objective
    results = [
        inverse.ripgn(problem, 1.0, tolerance=1e-6),
        inverse.ripgn(problem, 1.0, relaxation=0.75, inner=Splitting(6000, 1.0), tolerance=1e-6),
        inverse.nl_pdps(problem, 1.0, 0.5, max_iterations=1000),
    ]
    assert [result.objective for result in results] == pytest.approx([best] * 3, rel=1e-3)


def test_stagnation_stops_a_fixed_relaxation():
    problem = circuits.problem(3, 8, "TV", 0.01).replace(weights=100.0)
    result = inverse.ripgn(problem, 3.0, relaxation=0.5, tolerance=0, stop=inverse.stagnation())
    assert "stagnates" in result.reason
    assert result.iterations >= 10
    assert np.abs(np.diff(result.history["objective"][-4:])).max() < 0.5
