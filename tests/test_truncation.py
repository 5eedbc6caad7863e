"""Large protocols are imaged in the directions that a body can show, and lose nothing by it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import eitkit as ek
from eit_protocols import reciprocity
from eitkit.calibration import evidence, model_choice
from eitkit.inverse import LinearModel, Problem, priors
from eitkit.inverse import problem as problem_module
from eitkit.inverse.whitening import Whitener
from eitkit.linalg import NormalSolver
from eitkit.linalg.sketching import leading_range
from eitkit.synthetic import Disk, Noise, Phantom


def with_singular_values(values, rows, columns, seed=0):
    random = np.random.default_rng(seed)
    left, right = (np.linalg.qr(random.normal(size=(n, len(values))))[0] for n in (rows, columns))
    return (left * values) @ right.T


def test_the_leading_range_leaves_little_and_is_small():
    matrix = with_singular_values(1e5 * 0.9 ** np.arange(500), 900, 600)  # 110 exceed 1
    basis = leading_range(lambda x: matrix @ x, 600, np.empty((900, 0)))
    assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-10)
    assert np.linalg.norm(matrix - basis @ (basis.T @ matrix)) < 1.2
    assert basis.shape[1] < 200


@pytest.mark.parametrize("shape", [(300, 3), (70, 300)])
def test_the_leading_range_ends_at_the_rank(shape):
    matrix = 1e6 * np.random.default_rng(0).normal(size=shape)
    basis = leading_range(lambda x: matrix @ x, shape[1], np.empty((shape[0], 0)))
    assert basis.shape[1] == min(shape)


def test_the_truncated_inverse_solves_the_whole_system():
    difference = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(599, 600))
    matrix, solver = (difference.T @ difference).tocsr(), NormalSolver()  # singular
    for seed in range(2):  # the second time with a start that does not fit at all
        rows = with_singular_values(100 * 0.9 ** np.arange(500), 900, 600, seed)
        rhs = np.random.default_rng(seed).normal(size=600)
        exact = np.linalg.solve(matrix.toarray() + rows.T @ rows, rhs)
        mix = aslinearoperator(2 * sparse.eye_array(900))
        found = solver.truncated_inverse(matrix, mix, rows / 2, alike=True)(rhs)
        assert np.linalg.norm(found - exact) < 1e-4 * np.linalg.norm(exact)


@pytest.mark.parametrize("redundant", [False, True])
def test_a_large_jacobian_is_weighted_once(redundant):
    random, n = np.random.default_rng(0), 810
    matrix, span = random.normal(size=(n, n)), np.vstack([np.eye(n), -np.eye(n)[:20]])
    model = LinearModel(matrix, (np.arange(n), span) if redundant else None)
    readings = random.normal(size=model.n_readings)
    readings[3] = np.nan
    weights = Whitener(1 + random.random(len(readings)), random.normal(size=(len(readings), 5)))
    point = Problem(model, readings, priors.Prior(sparse.eye_array(n)), weights=weights).at(0.0)
    step, residual = random.normal(size=n), random.normal(size=len(readings))
    assert point.is_large
    for dense in (point.with_dense_jacobian(), point.linearised()):
        assert_allclose(dense.jacobian @ step, point.jacobian @ step, atol=1e-9)
        assert_allclose(dense.jacobian.T @ residual, point.jacobian.T @ residual, atol=1e-9)


@pytest.mark.parametrize(
    "protocol",
    [ek.protocols.adjacent(12, 0.3), ek.protocols.opposite(12), ek.protocols.trigonometric(12)],
)
def test_repeated_readings_follow_from_the_distinct_ones(protocol):
    rows, span = reciprocity.distinct_readings(protocol.drives, protocol.senses, protocol.patterns)
    model = ek.CEM(ek.meshes.disk(n_electrodes=12, size=0.3), protocol)
    readings = model.predict(np.exp(model.mesh.centroids @ [1, 0.4]))
    assert_allclose(span @ readings[rows], readings, rtol=1e-9, atol=1e-13)
    assert len(rows) == {108: 54}.get(protocol.n_readings, len(rows))


def test_many_readings_that_merely_repeat_give_the_same_redundancy(monkeypatch):
    monkeypatch.setattr(reciprocity, "_MANY", 0)
    for protocol, rank in [(ek.protocols.adjacent(8), 20), (ek.protocols.trigonometric(8), 28)]:
        rows, span = protocol.redundancy
        model = ek.CEM(ek.meshes.disk(n_electrodes=8, size=0.3), protocol)
        readings = model.predict(np.exp(model.mesh.centroids @ [1, 0.4]))
        assert_allclose(span @ readings[rows], readings, atol=1e-9)
        assert len(rows) == rank


PHANTOM = Phantom(1.0, [(Disk((0.5, 0.3), 0.2), 0.2), (Disk((-0.4, -0.2), 0.25), 5.0)])


@pytest.fixture(scope="module")
def large():
    mesh = ek.meshes.disk(n_electrodes=48, size=0.06, edge_size=0.04)
    return ek.CEM(mesh, ek.protocols.adjacent(48), 0.01, basis="node")


@pytest.mark.slow
@pytest.mark.parametrize("referenced", [False, True])
def test_truncation_hardly_changes_the_image(large, referenced, monkeypatch):
    readings = ek.simulate(large, PHANTOM, noise=Noise(0.002, lost=[5]))
    empty = ek.simulate(large, Phantom(1.0, []), noise=0.002, seed=1) if referenced else None
    posed = ek.pose(large, readings, reference=empty)
    assert posed.errors.whitener.modes.shape[1] < len(large.redundancy[0])
    image = ek.inverse.pdipm(posed.problem, posed.start).parameters

    monkeypatch.setattr(problem_module, "LARGEST_EXACT_RANK", np.inf)
    exact = ek.inverse.pdipm(posed.problem, posed.start).parameters
    assert np.linalg.norm(image - exact) < 1e-4 * np.linalg.norm(exact)

    # The error model is another one, since its model error has fewer directions.
    monkeypatch.setattr(evidence, "LARGEST_EXACT_RANK", np.inf)
    posed = ek.pose(large, readings, reference=empty)
    exact = ek.inverse.pdipm(posed.problem, posed.start).parameters
    assert np.linalg.norm(image - exact) < 0.02 * np.linalg.norm(exact)
    error, least = (ek.metrics.relative_error(large.mesh, x, PHANTOM) for x in (image, exact))
    assert error < 1.02 * least


@pytest.mark.slow
def test_a_large_protocol_still_shows_the_structure_of_a_reference(large):
    found = ek.calibrate(large, ek.simulate(large, PHANTOM, noise=0.002))
    assert ek.metrics.relative_error(large.mesh, found.conductivity, PHANTOM) < 0.3


@pytest.mark.slow
def test_errors_from_a_sample_of_the_readings_serve_as_well(monkeypatch):
    mesh = ek.meshes.disk(n_electrodes=64, size=0.05, edge_size=0.03)
    model = ek.CEM(mesh, ek.protocols.adjacent(64), 0.01, basis="node")
    readings = ek.simulate(model, PHANTOM, noise=Noise(0.002, gain=0.01, outliers=20, lost=[5]))
    sizes, update = [], evidence.Evidence.update
    monkeypatch.setattr(
        evidence.Evidence,
        "update",
        lambda own, *a: sizes.append(own.valid.sum()) or update(own, *a),
    )
    image = ek.reconstruct(model, readings, screen=False)
    assert max(sizes[:-1]) == 1600 and sizes[-1] == np.isfinite(readings).sum()

    monkeypatch.setattr(model_choice, "LARGEST_EXACT_RANK", 10_000)
    whole = ek.reconstruct(model, readings, screen=False)
    error, least = (
        ek.metrics.relative_error(mesh, x.conductivity, PHANTOM) for x in (image, whole)
    )
    assert error < 1.05 * least
