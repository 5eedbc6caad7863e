"""The smooth solvers and the rules for alpha, against SciPy and dense formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import eitkit as ek
from eitkit import inverse
from eitkit.cases import circuits, rings
from eitkit.inverse import NoAlphaError, Spectrum, alpha, priors, steps

BLUR = circuits.blurred().replace(prior=priors.differences(ek.meshes.Graph.line(80)))
MATRIX, OPERATOR = BLUR.model.matrix, BLUR.prior.operator.toarray()
SPECTRUM = Spectrum.at(BLUR.at(0))


def dense_inverse(weight):
    return np.linalg.solve(MATRIX.T @ MATRIX + weight * OPERATOR.T @ OPERATOR, MATRIX.T)


@pytest.mark.parametrize("bounds", [(0.01, np.inf), (1.2, 2.0)])
@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (inverse.gauss_newton, {}),
        (inverse.gauss_newton, {"step_rule": steps.exact}),
        (inverse.gauss_newton, {"step_rule": steps.residual_interpolation}),
        (inverse.newton, {}),
        (inverse.levenberg_marquardt, {}),
        (inverse.steepest_descent, {"max_iterations": 3000}),
    ],
)
def test_solvers_agree_with_scipy(solver, options, bounds):
    problem = circuits.problem(1, 8, "identity", 0.01).replace(alpha=0.03, bounds=bounds)
    problem = problem.replace(prior=problem.prior.replace(mean=1.5))

    def residuals(x):
        return np.append(problem.model.predict(1 / x) - problem.readings, 0.03**0.5 * (x - 1.5))

    def jacobian(x):
        return np.vstack(
            [-problem.model.evaluate(1 / x).jacobian() / x**2, 0.03**0.5 * np.eye(144)]
        )

    result = solver(problem, 1.5, **options)
    assert result.converged
    optimum = least_squares(residuals, np.full(144, 1.5), jacobian, bounds).cost
    assert result.objective == pytest.approx(optimum, rel=1e-4)
    assert bounds[0] <= result.unknowns.min() <= result.unknowns.max() <= bounds[1]


def test_newton_converges_quadratically_where_gauss_newton_cannot():
    # The readings are far from any that the model gives, so the neglected curvature is large.
    rng = np.random.default_rng(0)
    problem = inverse.Problem(
        inverse.LinearModel(rng.normal(size=(12, 3))),
        rng.normal(size=12),
        priors.identity(ek.meshes.Graph.line(3)),
        alpha=6.0,
        map=inverse.maps.Log(1.0),
    )
    best = inverse.gauss_newton(problem, 0.0, tolerance=1e-15, max_iterations=500).unknowns

    def error_after_a_step(distance, **options):
        result = inverse.newton(problem, best + distance, max_iterations=1, tolerance=0, **options)
        return np.linalg.norm(result.unknowns - best)

    assert error_after_a_step(0.04) / error_after_a_step(0.02) == pytest.approx(4, rel=0.15)
    assert error_after_a_step(0.02) < 0.2 * error_after_a_step(0.02, model_curvature=False)


def test_a_solver_that_is_cut_short_says_so():
    result = inverse.steepest_descent(BLUR, 0, max_iterations=2)
    assert not result.converged
    assert "max_iterations" in result.reason
    assert "NOT converged" in repr(result)


def test_landweber_and_truncation_have_their_filters():
    plain = circuits.blurred()
    left, values, right = np.linalg.svd(MATRIX)
    naive = left.T @ plain.readings / values
    found = inverse.landweber(plain.replace(alpha=0), 0, rate=1.0, max_iterations=20).unknowns
    assert_allclose(found, (1 - (1 - values**2) ** 20) * naive @ right, atol=1e-7)
    assert_allclose(
        Spectrum.at(plain.at(0)).truncated(1e-3), (values**2 > 1e-3) * naive @ right, atol=1e-8
    )


@pytest.mark.parametrize("weight", [1e-4, 1.0])
def test_one_decomposition_serves_every_alpha(weight):
    solution = dense_inverse(weight) @ BLUR.readings
    assert_allclose(SPECTRUM.solution(weight), solution, atol=1e-6)
    assert SPECTRUM.residual_norm(weight) == pytest.approx(
        np.linalg.norm(MATRIX @ solution - BLUR.readings)
    )
    assert SPECTRUM.prior_norm(weight) == pytest.approx(
        np.linalg.norm(OPERATOR @ solution), rel=1e-5
    )
    covariance = np.linalg.inv(MATRIX.T @ MATRIX + weight * OPERATOR.T @ OPERATOR)
    assert_allclose(SPECTRUM.deviations(weight), np.sqrt(covariance.diagonal()), rtol=1e-4)


def test_compression_loses_nothing_with_missing_readings(model, readings):
    gaps = np.where(model.protocol.involves([2, 3]), np.nan, readings)
    posed = ek.pose(model, gaps, prior_norm=2)
    point = posed.problem.at(posed.start)
    spectrum = Spectrum.at(point)
    residual = point.residual + point.jacobian @ (spectrum.solution(5.0) - posed.start)
    assert spectrum.residual_norm(5.0) == pytest.approx(np.linalg.norm(residual), rel=1e-6)
    assert np.linalg.norm(point.compressed_residual) < np.linalg.norm(point.residual)


def test_rules_meet_their_definitions():
    def residual(weight):
        return np.linalg.norm(MATRIX @ dense_inverse(weight) @ BLUR.readings - BLUR.readings)

    def gcv(weight):
        return residual(weight) / (80 - np.trace(MATRIX @ dense_inverse(weight)))

    def error(solution):
        return np.linalg.norm(solution - circuits.source((np.arange(80) + 0.5) / 80))

    assert residual(alpha.discrepancy(SPECTRUM, 0.06)) == pytest.approx(0.06)
    chosen = alpha.gcv(SPECTRUM)
    assert gcv(chosen) < min(gcv(chosen / 1.3), gcv(chosen * 1.3))
    best = error(SPECTRUM.solution(alpha.against_truth(SPECTRUM, error)))
    assert (
        best
        <= min(error(dense_inverse(w) @ BLUR.readings) for w in 10.0 ** np.arange(-6, 2)) * 1.001
    )
    assert error(SPECTRUM.solution(alpha.l_curve(SPECTRUM))) < 1.5 * best
    searched = alpha.search(lambda weight: error(SPECTRUM.solution(weight)), 1e-8, 1e3)
    assert error(SPECTRUM.solution(searched)) < 1.02 * best


def test_noise_figure_by_sampling():
    signal = MATRIX[:, 38:42].sum(axis=1)
    gain = dense_inverse(
        alpha.noise_figure(Spectrum(MATRIX, signal, BLUR.prior), signal, np.ones(80), 1.0)
    )
    noise = gain @ np.random.default_rng(0).normal(size=(80, 4000))
    assert np.abs(signal).mean() / (np.abs(gain @ signal).mean() / noise.std()) == pytest.approx(
        1, rel=0.03
    )


def test_best_resolution_gives_a_usable_image():
    case = rings.tank(rings.PHANTOM_A, 0.01)
    prior, weight = rings.high_pass(case)
    result = inverse.gauss_newton(case.problem.replace(prior=prior, alpha=weight), 1.0)
    assert case.error(result.unknowns) < 0.6 * case.error(np.ones(576))


def test_a_rule_without_an_answer_says_so():
    with pytest.raises(NoAlphaError, match="no alpha makes it"):
        alpha.discrepancy(SPECTRUM, 1e3)
    with pytest.raises(NoAlphaError, match="no minimum"):
        alpha.gcv(Spectrum.at(circuits.blurred(0).at(0)))
    with pytest.raises(NoAlphaError, match="no corner"):
        alpha.l_curve(Spectrum(np.eye(80), BLUR.readings, circuits.blurred().prior))


def test_schedules():
    falling = inverse.gauss_newton(BLUR, 0, schedule=alpha.geometric(0.1, 1e-6))
    assert_allclose(falling.unknowns, dense_inverse(1e-6) @ BLUR.readings, atol=1e-5)
    balanced = inverse.gauss_newton(BLUR, 0, schedule=alpha.adaptive(0.5))
    misfit, size = balanced.history["misfit"][-1], balanced.history["prior"][-1]
    assert balanced.alpha == pytest.approx(0.5 * misfit / size, rel=0.02)


def test_occam_ends_at_the_asked_residual():
    problem = circuits.problem(1, 12, "Tikhonov", 0.01)
    norm = 0.01 * np.linalg.norm(problem.readings)
    result = inverse.occam(problem, 3.0, norm)
    assert np.linalg.norm(problem.at(result.unknowns).residual) == pytest.approx(norm, rel=0.01)


def test_stagnation_waits_for_the_least_number_of_iterations():
    stop = inverse.stagnation(decrease=0.5, patience=3, least=10)
    assert [bool(stop({"objective": np.ones(n)})) for n in (5, 10, 11)] == [False, False, True]
    assert not stop({"objective": np.append(np.ones(11), 0)})


def test_the_first_alpha_gives_the_asked_condition_number():
    point = circuits.problem(1, 8, "Tikhonov").at(3.0)
    found, jacobian = alpha.conditioned(point, 1e6), point.jacobian @ np.eye(144)
    hessian = jacobian.T @ jacobian + found * point.problem.prior.hessian()
    assert np.linalg.cond(hessian) == pytest.approx(1e6, rel=0.01)
    with pytest.raises(inverse.NoAlphaError, match="condition number"):
        alpha.conditioned(point, 2.0)


def test_three_groups_recover_two_materials():
    problem = circuits.in_millivolts(3, 12, "TV", 0.001).replace(alpha=1e-4)
    rough = circuits.solve(3, 12, "Tikhonov", "halving").unknowns
    refined = inverse.in_three_groups(problem, rough, problem.model.graph)
    assert circuits.errors(3, refined.unknowns)[0] < circuits.errors(3, rough)[0] / 2
    assert len(np.unique(refined.unknowns)) < 50
    assert np.allclose(refined.parameters, 1 / refined.unknowns)
