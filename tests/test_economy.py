"""What saves work gives the same results, and what is too much work is avoided."""

import io
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import eitkit as ek
from eitkit.common import progress
from eitkit.common.recent import Recent
from eitkit.imaging import Options
from eitkit.inverse import pixels
from eitkit.inverse.whitening import Whitener
from eitkit.linalg import multigrid, ordering
from eitkit.linalg.pivoted import fewer_columns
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


@pytest.mark.slow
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


@pytest.mark.parametrize("shape", [(90, 40), (40, 90)])
def test_fewer_columns_keep_the_covariance(shape):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(n, 40)))[0] for n in shape)
    matrix = left * np.logspace(0, -10, 40) @ right.T
    fewer = fewer_columns(matrix, 1e-4)
    assert fewer.shape[1] < 20
    assert np.abs(fewer @ fewer.T - matrix @ matrix.T).max() < 1e-7


def test_a_whitener_needs_no_rows_for_missing_readings():
    rng = np.random.default_rng(0)
    present = rng.random(30) > 0.3
    deviations, modes = np.where(present, 2.0, np.inf), rng.normal(size=(30, 4)) * present[:, None]
    whole, short = Whitener(deviations, modes), Whitener(deviations, modes[present])
    assert_allclose(short @ np.eye(30), whole @ np.eye(30), atol=1e-14)
    assert_allclose(short.T @ np.eye(30), whole.T @ np.eye(30), atol=1e-14)
    assert_allclose(short.modes, modes)


def test_pixels_from_a_sample_are_connected_and_alike(monkeypatch):
    monkeypatch.setattr(pixels, "_LEAST_SAMPLE", 0)
    graph = ek.meshes.disk(size=0.03, edge_size=0.03).graph("cell")
    groups = ek.inverse.Pixels(graph, 20)
    assert len(graph) > 3 * 20 * pixels._SAMPLE_PER_PIXEL and np.ptp(groups.graph.masses) < 0.12
    for k in range(20):
        assert len(set(graph.pieces(groups.labels == k)[groups.labels == k])) == 1


def test_multigrid_solves_each_of_many_columns_and_shows_its_progress(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    graph = ek.meshes.disk(size=0.05).graph("node")
    matrix = sparse.csr_array(
        graph.differences.T @ graph.differences + 1e-4 * sparse.eye(len(graph))
    )
    loads = np.random.default_rng(0).normal(size=(len(graph), 11)) * (np.arange(11) != 3)
    monkeypatch.setattr(progress, "_DELAY", 0)
    for wanted in (True, False):
        monkeypatch.setattr(sys, "stderr", Terminal())
        with progress.showing_progress(wanted):
            found = multigrid.solve(matrix, sparse.csr_array(loads), np.ones(len(graph)))
        assert ("multigrid" in sys.stderr.getvalue()) == wanted
    assert_allclose(found, np.linalg.solve(matrix.toarray(), loads), atol=1e-6)


def test_a_pattern_is_ordered_once_however_its_entries_are_listed(monkeypatch):
    edges, calls, order_of = ek.meshes.disk(size=0.31).edges, [], ordering._order_of
    monkeypatch.setattr(ordering, "_RECENT", Recent(2))
    monkeypatch.setattr(ordering, "_order_of", lambda graph: calls.append(1) or order_of(graph))
    for rows, columns in (edges.T, edges[::-1, ::-1].T, edges[1:].T):
        order = ordering.fill_reducing_order(rows, columns, edges.max() + 1)
        assert sorted(order) == list(range(edges.max() + 1))
    assert len(calls) == 2


def test_the_jacobian_of_one_unknown_is_that_of_many_summed():
    model = ek.CEM(ek.meshes.disk(size=0.3), ek.protocols.adjacent(16), 0.01, basis="node")
    values, rows = np.random.default_rng(0).uniform(1, 2, model.n_parameters), np.array([7, 2, 90])
    found = model.evaluate(values).jacobian(sparse.csc_array(values[:, None]), rows)
    assert_allclose(found, model.jacobian(values)[rows] @ values[:, None])
