"""`fit_variances` against closed forms, and against the Gaussian likelihood itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from eitkit.inverse.alpha.variances import NoiseVariances, Templates, fit_variances
from eitkit.linalg import dense

ROWS, COLUMNS = 300, 40


def regression(deviations=(2.0, 0.3), seed=0):
    """Two halves of the coefficients have a deviation each. The noise is uniform: no outliers."""
    rng = np.random.default_rng(seed)
    columns, members = rng.normal(size=(ROWS, COLUMNS)), np.repeat(np.eye(2), COLUMNS // 2, axis=0)
    coefficients = members @ deviations * rng.normal(size=COLUMNS)
    return columns @ coefficients + rng.uniform(-1, 1, ROWS), columns, members


def white(variance):
    return NoiseVariances(Templates(np.ones((ROWS, 1)), np.array([variance])))


def log_likelihood(data, columns, signal, noise):
    covariance = columns * signal @ columns.T + np.diag(np.full(ROWS, noise))
    return stats.multivariate_normal(cov=covariance).logpdf(data)


def test_the_posterior_and_the_evidence_for_given_variances():
    data, columns, members = regression()
    signal = Templates(members, np.array([3.0, 1e-3]))
    fit = fit_variances(data, columns, signal, white(0.5), rounds=0)
    covariance = np.linalg.inv(columns.T @ columns / 0.5 + np.diag(1 / signal.variances))
    assert_allclose(fit.coefficients, covariance @ columns.T @ data / 0.5)
    assert_allclose(fit.determined, 1 - covariance.diagonal() / signal.variances)
    wanted = log_likelihood(data, columns, signal.variances, 0.5)
    assert fit.evidence - ROWS / 2 * np.log(2 * np.pi) == pytest.approx(wanted)


@pytest.mark.parametrize("start", [1e-3, 1e3])
def test_the_variances_maximise_the_likelihood(start):
    data, columns, members = regression()
    fit = fit_variances(data, columns, Templates(members, np.full(2, start)), white(start), 20)

    def loss(logs):
        return -log_likelihood(data, columns, members @ np.exp(logs[:2]), np.exp(logs[2]))

    best = np.exp(optimize.minimize(loss, np.zeros(3), method="L-BFGS-B", tol=1e-7).x)
    assert_allclose(fit.signal.weights, best[:2], rtol=0.02)
    # The noise stops once its deviation changes by under 4 %.
    assert fit.noise.templates.weights[0] == pytest.approx(best[2], rel=0.05)


def test_a_family_that_is_absent_loses_its_variance():
    data, columns, members = regression(deviations=(2.0, 0.0))
    fit = fit_variances(data, columns, Templates(members, np.ones(2)), white(1.0), 20)
    assert fit.signal.weights[1] < 1e-3 and fit.signal.weights[0] > 1


def test_no_weight_passes_its_ceiling():
    data, columns, members = regression()
    signal = Templates(members, np.full(2, 0.01), ceiling=np.array([0.5, np.inf]))
    assert fit_variances(data, columns, signal, white(1.0), 10).signal.weights[0] == 0.5


def test_outliers_are_widened_and_leave_the_coefficients():
    data, columns, members = regression()
    spoilt = data + 50 * np.isin(range(ROWS), [3, 77, 150])
    clean, robust = (
        fit_variances(values, columns, Templates(members, np.ones(2)), white(1.0), 20)
        for values in (data, spoilt)
    )
    assert np.flatnonzero(robust.noise.inflation > 10).tolist() == [3, 77, 150]
    assert_allclose(robust.coefficients, clean.coefficients, atol=0.03)


def test_rounds_end_once_all_has_settled(monkeypatch):
    data, columns, members = regression()
    factor, calls = dense.cholesky_plus_identity, []
    monkeypatch.setattr(dense, "cholesky_plus_identity", lambda m: calls.append(1) or factor(m))
    fit_variances(data, columns, Templates(members, np.ones(2)), white(1.0), 100)
    assert 2 < len(calls) < 20
