"""Numbers that the five papers print, each to a stated tolerance. docs/papers.md has the rest."""

import numpy as np
import pytest
from scipy import sparse

from eitkit import forward, inverse
from eitkit.cases import circuits, krylov, norms, published, relaxation, rings
from eitkit.inverse.penalties import PeronaMalik
from eitkit.inverse.priorconditioning import diffusion, inverse_of


def test_borsic_and_adler_pd_ipm_takes_about_ten_iterations():
    """Section 4: about 10, where Gauss–Newton takes 3 to 5. Within 3."""
    tank, truth = norms.Tank(quick=True), norms.INCLUSIONS
    readings = tank.readings(truth, 0.02, 4)
    for name, alpha in [("L1-L2", 0.1), ("L2-L1", 0.3), ("L1-L1", 0.03)]:
        result = tank.solve(truth, readings, name, alpha).result
        assert result.converged
        assert result.iterations == pytest.approx(10, abs=3)
    assert tank.solve(truth, readings, "L2-L2", 0.3).result.iterations <= 5


@pytest.fixture(scope="module")
def phantom_a():
    case = rings.scaled_tank(rings.PHANTOM_A)
    return case, rings.best_res(
        case, case.problem.prior.replace(penalty=inverse.penalties.Square())
    )


def test_borsic_2007_converges_by_the_eighth_iteration(phantom_a):
    """Figure 5. To 2 % of the image's contrast, where the first step is over 30 % away."""
    case, first_alpha = phantom_a
    run = rings.as_in_paper(case, 30, first_alpha)
    distances = np.linalg.norm(run - run[-1], axis=1) / np.linalg.norm(run[-1] - 1)
    assert distances[8] < 0.02 < 0.3 < distances[1]


def test_borsic_2007_beta_smooths_from_a_millionth(phantom_a):
    """Section 4.4. From there the error grows by over 5 %, and below by under 2 %."""
    case, first_alpha = phantom_a
    sharp, nearly, smooth = (
        case.error(rings.as_in_paper(case, 30, first_alpha, beta=beta)[-1])
        for beta in (1e-12, 1e-8, 1e-6)
    )
    assert nearly == pytest.approx(sharp, rel=0.02)
    assert smooth > 1.05 * sharp


@pytest.mark.slow
def test_ripgn_error_and_objective_of_case_3():
    """Table 4: the error to 0.3 points, and the objective to 30 %. Alpha was fitted to neither."""
    case = relaxation.scaled_tank(3)
    result = relaxation.as_in_paper(case, 0.75)
    assert 100 * case.error(result.unknowns) == pytest.approx(published.RIPGN_ERRORS[3][2], abs=0.3)
    assert result.objective == pytest.approx(published.RIPGN_OBJECTIVES[3][2], rel=0.3)


@pytest.mark.slow
def test_ripgn_diverges_without_relaxation():
    """Table 4 has an error of 335 %."""
    case = relaxation.scaled_tank(3)
    assert case.error(relaxation.as_in_paper(case, 1, max_iterations=8).unknowns) > 1


def test_mlsqr_takes_9_iterations_where_lsqr_takes_16():
    """Figure 2a, to 2 iterations, as medians over the noise. The signal was fitted to one draw."""
    edges = [0.1, 0.16, 0.27, 0.4, 0.47, 0.6, 0.66, 0.8, 0.9]
    levels = [0, 1, 0.3, 0.7, 0.1, 0.5, 1, 0.2, 0.6, 0]
    signal = np.take(levels, np.searchsorted(edges, (np.arange(512) + 0.5) / 512))
    matrix = 2 * forward.gaussian_blur(512, 0.03)
    jumps = sparse.csr_array(np.diff(np.eye(512), axis=0, prepend=0, append=0))
    ideal = inverse_of(diffusion(inverse.Prior(jumps, penalty=PeronaMalik(0.005)), signal))
    draws = matrix @ signal + np.random.default_rng(0).normal(0, 0.01, (15, 512))
    limit = 0.011 * np.linalg.norm(draws[0])
    counts = [
        np.median([inverse.mlsqr(matrix, g, m, discrepancy=limit).iterations for g in draws])
        for m in (ideal, None)
    ]
    assert counts == pytest.approx([9, 16], abs=2)


@pytest.mark.slow
def test_mlsqr_error_and_inner_iterations_in_fluorescence():
    """Figure 9: the absolute error 0.541 to 20 %, and 9 inner iterations to 3. An inverse crime."""
    case = krylov.dirichlet(krylov.fluorescence(crime=True))
    options = {"preconditioner": "direct", "decrease": 0.0, "max_iterations": 15}
    run = krylov.priorconditioned(case.problem, **options)
    error = np.linalg.norm(run.images[-1] - case.truth.on(case.mesh, "node"))
    assert error == pytest.approx(0.541, rel=0.2)
    assert run.inner[-1] == pytest.approx(9, abs=3)


def test_mehsner_errors_without_noise():
    """Table 6.3 to 0.5 %, and Table 6.26."""
    smooth = circuits.solve(1, 8, "Tikhonov", "no noise").unknowns
    assert circuits.errors(1, smooth) == pytest.approx((32.43, 157.96, 2.578), rel=5e-3)
    assert circuits.errors(3, circuits.solve(3, 12, "TV", "no noise").unknowns)[0] < 0.2


@pytest.mark.parametrize("key", [k for k in published.CIRCUITS if k[2:] == ("TV", "no noise")])
def test_mehsner_total_variation_converges(key):
    """The mean errors to 3 points."""
    result = circuits.solve(*key)
    assert result.converged
    error = circuits.errors(key[0], result.unknowns)[0]
    assert error == pytest.approx(published.CIRCUITS[key][3], abs=3)


@pytest.mark.parametrize("key", published.CIRCUIT_VOLTAGES)
def test_mehsner_voltages(key):
    """Tables 6.1 and 6.2, to three times the noise that they include."""
    millivolts = 10 * circuits.problem(*key, "TV").readings
    extremes = millivolts.max(), millivolts.min()
    assert extremes == pytest.approx(published.CIRCUIT_VOLTAGES[key], rel=0.03)
