"""The error model and its blobs, against the dense formulas of a Gaussian model."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import eitkit as ek
from eitkit.calibration import blobs, error_fit
from eitkit.calibration.dictionary import Dictionary
from eitkit.calibration.error_fit import fit_errors
from eitkit.calibration.evidence import smooth_prior
from eitkit.calibration.observation import Observation
from eitkit.calibration.unknowns import Unknowns
from eitkit.instrument import Instrument
from eitkit.instrument.usual import usual_nuisances
from eitkit.synthetic import Disk, Phantom

MODEL = ek.CEM(ek.meshes.disk(size=0.12), ek.protocols.adjacent(16), 0.01, basis="node")
GRAPH = MODEL.mesh.graph("node")
GAINS = np.random.default_rng(0).normal(1, 0.02, 16)[MODEL.protocol.patterns]
ROD = Phantom(1.0, [(Disk((0.3, -0.2), 0.12), 0.3)])


@cache
def fitted(body=ROD, lost=()):
    readings = GAINS * ek.simulate(MODEL, body, noise=0.001)
    readings[MODEL.protocol.involves(list(lost))] = np.nan
    nuisances = usual_nuisances(MODEL.protocol, readings, False)
    return fit_errors(
        Observation(Instrument(MODEL, 1.0), readings, Unknowns.of(MODEL, None), nuisances)
    )


@pytest.mark.parametrize("lost", [(), (3,)])
def test_the_fit_is_that_of_the_dense_gaussian_model(lost):
    fit = fitted(lost=lost)
    linear, conductivity = fit.linearised, np.exp(fit.image)
    valid, amplitude = linear.valid, linear.fit.signal.weights[0]
    jacobian = (MODEL.jacobian(conductivity) * conductivity)[valid]
    prior = amplitude * np.linalg.inv(smooth_prior(Unknowns.of(MODEL, None)).hessian().toarray())
    shared = fit.whitener.modes[valid]
    errors = np.diag(fit.whitener.deviations[valid] ** 2) + shared @ shared.T
    covariance = jacobian @ prior @ jacobian.T + errors
    gain = np.linalg.solve(covariance, jacobian @ prior).T

    assert_allclose(linear.image(), gain @ linear.data, atol=1e-4)
    assert fit.degrees_of_freedom == pytest.approx(np.trace(jacobian @ gain), rel=1e-3)
    density = stats.multivariate_normal(
        cov=stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
    )
    constant = valid.sum() / 2 * np.log(2 * np.pi)
    assert fit.evidence == pytest.approx(density.logpdf(linear.data) + constant, abs=0.01)
    whitener = (fit.whitener @ np.eye(208))[np.ix_(valid, valid)]
    assert_allclose(whitener @ errors @ whitener.T, np.eye(valid.sum()), atol=1e-6)


def test_the_basis_is_orthonormal_and_spans_the_jacobian():
    linear = fitted().linearised
    vectors = linear.basis.vectors
    assert vectors.shape == (208, 104)
    # It was made orthonormal for the noise before the last update, which has since settled.
    products = vectors.T / linear.fit.noise.templates.variances @ vectors
    assert_allclose(products, np.eye(104), atol=0.1)
    jacobian = MODEL.jacobian(1.0)
    assert_allclose(vectors @ np.linalg.lstsq(vectors, jacobian)[0], jacobian, atol=1e-10)


def test_blobs_with_orthogonal_signals_get_the_variances_of_tipping_and_faul():
    """A blob of power s and match q has the variance (q² − s) / s², if it gains enough."""
    signals, data = np.diag([10.0, 20.0, 5.0, 30.0]), np.array([8.0, -12.0, 1.5, 2.0])
    picked, variances, _ = blobs._picked(signals.T, data, np.ones(4), cost=3.0)
    assert sorted(picked) == [0, 1]
    assert_allclose(variances, ((data**2 - 1) / signals.diagonal() ** 2)[picked])


def test_a_small_object_is_a_blob():
    smooth = fitted()
    found = blobs.fit_blobs(smooth.linearised, GRAPH)
    assert found.gain > 10
    assert_allclose(GRAPH.positions[found.unknowns.argmin()], (0.3, -0.2), atol=0.1)
    assert found.unknowns.min() < 1.3 * smooth.image.min()
    far = np.linalg.norm(GRAPH.positions - (0.3, -0.2), axis=1) > 0.7
    assert found.scales[found.unknowns.argmin()] > 0.8 and np.median(found.scales[far]) < 0.2


def test_noise_is_no_blob():
    assert blobs.fit_blobs(fitted(1.0).linearised, GRAPH).gain < 3


def test_the_blobs_products_by_blocks_are_those_of_their_whole_shapes():
    graph = ek.meshes.extrude(ek.meshes.disk(1, 4, 0.5, 0.4, edge_size=0.4), 1.5).graph("node")
    dictionary, columns = (
        Dictionary.of(graph),
        np.random.default_rng(0).normal(size=(len(graph), 3)),
    )
    shapes = dictionary.shapes(slice(None))
    assert np.allclose(shapes.max(axis=1), 1)
    assert np.allclose(dictionary.products(columns), shapes @ columns)


def test_a_flat_fit_to_a_layered_body_does_not_chase_its_nuisances(monkeypatch):
    readings = ek.simulate(MODEL, Phantom(1.0, [(Disk((0, 0), 0.9), 50)]), noise=0.001)
    nuisances, passes = usual_nuisances(MODEL.protocol, readings, False), []
    uniform = Unknowns.of(MODEL, None).as_one()
    one_pass = error_fit.fit_as_linear
    monkeypatch.setattr(error_fit, "fit_as_linear", lambda *a: passes.append(1) or one_pass(*a))
    fit_errors(Observation(Instrument(MODEL, 1.0), readings, uniform, nuisances).levelled())
    assert len(passes) == 2
