import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator, lsmr, lsqr

import eitkit as ek
from eitkit.cases import krylov
from eitkit.imaging import memory
from eitkit.inverse import mlsmr, mlsqr, penalties, priors
from eitkit.inverse.priorconditioning import diffusion, inverse_of

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(40, 25)), RNG.normal(size=40)
L = np.eye(25) + 0.1 * np.triu(RNG.normal(size=(25, 25)))


def precondition(p):
    return np.linalg.solve(L.T @ L, p)


def by_scipy(damping, **options):
    options = {"atol": 0, "btol": 0, "conlim": 0} | options
    found = lsqr(A @ np.linalg.inv(L), B, np.sqrt(damping), **options)
    return np.linalg.solve(L, found[0]), found[2]


@pytest.mark.parametrize("damping", [0.0, 3.0])
def test_iterates_are_those_of_scipy_on_the_transformed_problem(damping):
    iterates = []
    mlsqr(
        aslinearoperator(A),
        B,
        precondition,
        damping=damping,
        max_iterations=12,
        callback=iterates.append,
    )
    assert_allclose(iterates, [by_scipy(damping, iter_lim=k)[0] for k in range(1, 13)], atol=1e-10)


@pytest.mark.parametrize("damping", [0.0, 3.0])
def test_mlsmr_is_scipys_lsmr_on_the_transformed_problem(damping):
    for count in (1, 2, 7, 12):
        run = mlsmr(A, B, precondition, damping=damping, max_iterations=count)
        options = {"atol": 0, "btol": 0, "conlim": 0, "maxiter": count}
        found = lsmr(A @ np.linalg.inv(L), B, np.sqrt(damping), **options)
        assert_allclose(run.solution, np.linalg.solve(L, found[0]), atol=1e-10)
        assert run.residuals[-1] == pytest.approx(np.linalg.norm(A @ run.solution - B))
        assert run.stationarity[-1] == pytest.approx(found[4] / found[3] / found[5], rel=0.2)


def test_stopping_rules():
    run = mlsqr(A, B, precondition, damping=1.0, tolerance=1e-2)
    assert (run.rule, run.iterations) == ("S2", by_scipy(1.0, atol=1e-2)[1])
    limit = 1.1 * np.linalg.norm(A @ np.linalg.lstsq(A, B)[0] - B)
    run = mlsqr(A, B, precondition, discrepancy=limit)
    assert run.rule == "S4"
    assert np.linalg.norm(A @ run.solution - B) <= limit < run.residuals[-2]


def test_it_stops_when_the_krylov_space_is_used_up():
    scales = np.geomspace(1e-7, 1, 25)  # as uneven as a prior that leaves constants free
    run = mlsqr(A, B, lambda p: p / scales, max_iterations=60, reorthogonalise=True)
    assert run.rule == "exact"
    assert_allclose(run.solution, np.linalg.lstsq(A, B)[0], atol=1e-5)


def test_many_dampings_from_one_run():
    run = mlsqr(A, B, precondition, max_iterations=8, keep_basis=True)
    assert_allclose(
        run.solutions([0.1, 10]), [by_scipy(d, iter_lim=8)[0] for d in (0.1, 10)], atol=1e-10
    )


def test_the_multigrid_cycle_is_symmetric_and_positive():
    graph = ek.meshes.disk(size=0.05).graph("node")
    prior = priors.total_variation(graph).replace(penalty=penalties.Absolute(1e-4))
    cycle = inverse_of(diffusion(prior, 1.0 * (graph.positions[:, 0] > 0)), "multigrid")
    u, v = RNG.normal(size=(2, len(graph)))
    assert u @ cycle(v) == pytest.approx(v @ cycle(u), rel=1e-6)
    assert u @ cycle(u) > 0


@pytest.mark.parametrize(
    "penalty",
    [
        penalties.Absolute(1e-8),
        penalties.PeronaMalik(0.005),
        penalties.PeronaMalikExponential(0.01),
    ],
)
def test_lagged_diffusivity_sharpens_a_deconvolution(penalty):
    problem, signal = krylov.deconvolution()
    problem = problem.replace(prior=problem.prior.replace(penalty=penalty))
    errors = np.linalg.norm(krylov.priorconditioned(problem, decrease=0.01).images - signal, axis=1)
    assert errors[-1] < 0.8 * errors[0]


@pytest.mark.slow
def test_mlsqr_beats_lsqr_on_fluorescence():
    case = krylov.fluorescence()
    ours = krylov.priorconditioned(case.problem, preconditioner="direct")
    plain = krylov.unpriorconditioned(case.problem, 1)
    assert case.error(ours.images[-1]) < case.error(plain.images[-1])
    assert ours.applications < plain.applications


def test_eit_without_a_jacobian(monkeypatch, model, readings, reference, phantom):
    monkeypatch.delattr(ek.forward.Fields, "jacobian")
    for options in ({}, {"reference": reference}):
        image = ek.reconstruct(model, readings, method="mlsqr", **options)
        assert image.converged
        assert ek.metrics.relative_error(model.mesh, image.conductivity, phantom) < 0.3


def test_memory_picks_the_route_or_refuses(model, readings):
    lean = memory.needed(model, model.n_parameters, True)
    assert ek.reconstruct(model, readings, memory=1.1 * lean).settings["method"] == "mlsqr"
    with pytest.raises(MemoryError, match=r'GB.*method="mlsqr"'):
        ek.reconstruct(model, readings, method="pdipm", memory=1.1 * lean)
    with pytest.raises(MemoryError, match="coarser mesh"):
        ek.reconstruct(model, readings, memory=1e3)
