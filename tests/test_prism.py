"""The 2.5D model, against the extruded 3D one and against its own derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eitkit as ek
from checks import taylor_order
from eitkit.forward import cem, vertical

MESH = ek.meshes.disk(1, 8, 0.4, 0.3, edge_size=0.12)
PROTOCOL = ek.protocols.adjacent(8, include_driven=True)
DRIVES = {"current": PROTOCOL, "voltage": ek.protocols.voltage_driven(8)}


def body(points):
    return 1 + 0.8 * points[:, 0] * points[:, 1] + 0.3 * points[:, 0]


def distance(readings, expected):
    return np.linalg.norm(readings - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("drive", DRIVES)
@pytest.mark.parametrize("ring", [(0.35, 0.65), (0.1, 0.4), (0.0, 0.3)])
def test_the_extruded_model_converges_to_it(ring, drive):
    flat = ek.CEM(MESH, DRIVES[drive], 0.1, basis="node")
    prism, errors = flat.replace(ring=ring).predict(body(MESH.points)), []
    for layers in (7, 20):
        solid = ek.meshes.extrude(MESH, 1.0, layers, rings=[ring])
        errors.append(distance(prism, flat.replace(mesh=solid).predict(body(solid.points))))
    assert errors[1] < min(0.005, errors[0])
    assert distance(flat.predict(body(MESH.points)), prism) > 0.2


def test_it_becomes_the_flat_model_even_with_perfect_contacts():
    flat = ek.CEM(MESH, PROTOCOL, 1e-9, thickness=0.5)
    values = body(MESH.centroids)
    assert distance(flat.replace(ring=(1e-4, 0.4999)).predict(values), flat.predict(values)) < 1e-3
    assert_allclose(flat.replace(ring=(0, 0.5)).predict(values), flat.predict(values))


def test_the_condensed_modes_stand_in_for_the_cosines(monkeypatch):
    model = ek.CEM(MESH, PROTOCOL, 0.05, thickness=2.0, ring=(0.3, 0.6))
    condensed = model.predict(1.0)
    monkeypatch.setattr(cem, "condensed_modes", lambda *given: vertical.cosine_modes(*given, 150))
    assert distance(condensed, model.replace().predict(1.0)) < 3e-3


@pytest.mark.parametrize("drive", DRIVES)
@pytest.mark.parametrize("basis", ["cell", "node"])
def test_derivatives(basis, drive):
    model = ek.CEM(MESH, DRIVES[drive], 0.05, basis=basis, ring=(0.2, 0.5))
    rng, values = np.random.default_rng(0), body(MESH.positions(basis))
    fields, step = model.evaluate(values), 0.3 * rng.normal(size=len(values))
    jacobian, weights = fields.jacobian(), rng.normal(size=model.n_readings)
    assert taylor_order(model.predict, values, step, jacobian @ step) > 1.9
    assert_allclose(fields.jvp(step), jacobian @ step, atol=1e-10)
    assert_allclose(fields.vjp(weights), weights @ jacobian, atol=1e-10)

    def by_contacts(impedance):
        return model.replace(contact_impedance=impedance).predict(values)

    step = 0.05 * rng.normal(size=8)
    change = fields.contact_jacobian() @ step
    assert taylor_order(by_contacts, model.contact_impedance, step, change) > 1.9

    def by_nodes(points):
        mesh = ek.meshes.Mesh(points.reshape(-1, 2), MESH.cells, MESH.electrodes)
        return model.replace(mesh=mesh).predict(values)

    inner = ~np.isin(np.arange(MESH.n_nodes), np.concatenate(MESH.electrodes))
    step = (0.1 * rng.normal(size=MESH.points.shape) * inner[:, None]).ravel()
    change = fields.shape_jacobian(step[:, None])[:, 0]
    assert taylor_order(by_nodes, MESH.points.ravel(), step, change) > 1.9


def test_a_complex_conductivity_scales_the_readings():
    model = ek.CEM(MESH, PROTOCOL, 0.05, ring=(0.4, 0.6))
    turned = model.replace(contact_impedance=0.05 / (1 + 1j)).predict(1 + 1j)
    assert_allclose(turned * (1 + 1j), model.predict(1.0), atol=1e-9)


@pytest.mark.parametrize("ring", [(0.5, 0.4), (-0.1, 0.2), (0.5, 1.2), 0.3, (0.5, np.nan)])
def test_an_impossible_ring_is_refused(ring):
    with pytest.raises(ValueError, match="ring"):
        ek.CEM(MESH, PROTOCOL, ring=ring)
