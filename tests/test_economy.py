"""What saves work gives the same results, and what is too much work is avoided."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import eitkit as ek
from eitkit.imaging import Options
from eitkit.inverse.whitening import Whitener
from eitkit.linalg import multigrid
from eitkit.segmentation.fitting import ShapeFit
from eitkit.synthetic import Ball, Phantom


def test_the_whitener_inverts_the_covariance():
    rng = np.random.default_rng(0)
    deviations, modes, sizes = (
        rng.uniform(1, 3, 40),
        rng.normal(size=(40, 6)),
        np.logspace(-2, 3, 6),
    )
    whitener = Whitener(deviations, modes, sizes)
    matrix, covariance = whitener @ np.eye(40), np.diag(deviations**2) + modes * sizes**2 @ modes.T
    assert_allclose(matrix @ covariance @ matrix.T, np.eye(40), atol=1e-8)
    assert_allclose(whitener.T @ np.eye(40), matrix.T, atol=1e-10)


def test_independent_readings_use_as_few_drives_as_they_can():
    electrodes = np.eye(8)
    drives = [electrodes[a] - electrodes[b] for a in range(8) for b in range(a)]
    senses = np.tile(np.diff(electrodes, axis=0), (len(drives), 1))
    protocol = ek.protocols.Protocol(drives, senses, np.repeat(range(len(drives)), 7))
    rows, matrix = protocol.redundancy
    assert len(rows) == 28 and len(set(protocol.patterns[rows])) == 7
    model = ek.CEM(ek.meshes.disk(1, 8, 0.3, 0.3), protocol)
    readings = model.predict(np.random.default_rng(0).lognormal(size=model.n_parameters))
    assert_allclose(matrix @ readings[rows], readings, atol=1e-12)


def test_accelerated_cycles_are_symmetric_and_closer_than_one():
    graph = ek.meshes.disk(size=0.04).graph("node")
    matrix = ek.inverse.priors.smoothness(graph).hessian() + sparse.diags_array(graph.masses)
    x, y = graph.positions.T
    once, thrice = multigrid.cycle(matrix), multigrid.accelerated_cycles(matrix)
    assert y @ thrice(x + y**2) == pytest.approx((x + y**2) @ thrice(y), rel=1e-8, abs=1e-4)
    errors = [np.linalg.norm(solve(matrix @ x) - x) for solve in (once, thrice)]
    assert errors[1] < 0.6 * errors[0]


def test_mlsqr_sharpens_past_the_discrepancy():
    mesh = ek.meshes.extrude(ek.meshes.disk(1, 12, 0.25, 0.2), 1.5, 7, rings=[0.5, 1.0])
    model = ek.CEM(mesh, ek.protocols.rings(2, 12), 0.05, order=1, basis="node")
    truth = Phantom(1.0, [(Ball((0.4, 0.1, 0.7), 0.35), 0.2), (Ball((-0.4, -0.2, 0.8), 0.35), 3.0)])
    readings, reference = (
        ek.simulate(model, body, noise=0.005, seed=k, order=1) for k, body in enumerate([truth, 1])
    )
    sharp, plain = (
        ek.reconstruct(model, readings, reference=reference, method="mlsqr", **options)
        for options in ({}, {"balance": 0})
    )
    errors = [ek.metrics.relative_error(mesh, i.conductivity, truth) for i in (sharp, plain)]
    assert sharp.converged and errors[0] < 0.93 * errors[1]


def test_a_segmentation_stops_once_it_has_settled(monkeypatch, image):
    rounds, moved = [], ShapeFit.moved
    monkeypatch.setattr(ShapeFit, "moved", lambda *given: rounds.append(1) or moved(*given))
    assert sorted(item.label for item in image.segment().objects) == [1, 2]
    assert 2 <= len(rounds) < 8


@pytest.mark.parametrize(("count", "method"), [(128, "pdipm"), (200, "mlsqr")])
def test_only_very_many_electrodes_get_no_dense_error_model(count, method):
    mesh = ek.meshes.disk(1, count, size=0.1, edge_size=0.02)
    model = ek.CEM(mesh, ek.protocols.adjacent(count), basis="node")
    assert Options(memory=1e11).for_model(model).method == method
    with pytest.raises(MemoryError, match='method="mlsqr"'):
        Options(method="pdipm", memory=2e9).for_model(model)
