import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import eitkit as ek
from checks import taylor_order
from eitkit import protocols
from eitkit.linalg import cholesky
from eitkit.linalg.buffers import BufferPool
from eitkit.linalg.substitution import SparseTriangular

DRIVES = {
    "current": protocols.adjacent(8, include_driven=True),
    "voltage": protocols.voltage_driven(8),
}


def body(dim):
    mesh = ek.meshes.disk(1, 8, 0.4, 0.4, edge_size=0.25)
    return mesh if dim == 2 else ek.meshes.extrude(mesh, 1.0, 3, rings=[(0.3, 0.7)])


def relative(found, wanted):
    return np.abs(found - wanted).max() / np.abs(wanted).max()


@pytest.mark.parametrize("name", ["disk", "cylinder"])
def test_against_eidors(data, name):
    known = np.load(data / "reference" / f"{name}.npz")
    owners = known["electrode_of_facet"]
    electrodes = [known["electrode_facets"][owners == k] for k in range(16)]
    mesh = ek.meshes.Mesh(known["points"], known["cells"], electrodes)
    model = ek.CEM(
        mesh, protocols.from_abmn(16, known["abmn"]), known["contact_impedance"], order=1
    )
    conductivity = known["conductivity"]
    assert relative(model.predict(conductivity), known["voltages_p1"]) < 1e-9
    assert relative(model.replace(order=2).predict(conductivity), known["voltages_p2"]) < 1e-9
    columns = model.jacobian(conductivity)[:, known["jacobian_cells"]]
    assert relative(columns, known["jacobian_p1"]) < 1e-9


@pytest.mark.parametrize("impedance", [0.1, 1e-9])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("dim", [2, 3])
def test_resistance_of_a_bar(dim, order, impedance):
    corners, ends = [[0, 0], [3, 0], [3, 0.5], [0, 0.5]], [[[0, 3]], [[1, 2]]]
    mesh = ek.meshes.refine(ek.meshes.Mesh(corners, [[0, 1, 2], [0, 2, 3]], ends))
    shape = (
        {"mesh": mesh, "thickness": 0.2} if dim == 2 else {"mesh": ek.meshes.extrude(mesh, 0.2, 2)}
    )
    protocol = protocols.from_abmn(2, [[0, 1, 0, 1]], 2.0)
    model = ek.CEM(
        protocol=protocol, contact_impedance=[impedance, 2 * impedance], order=order, **shape
    )
    resistance = (3 / 4.0 + 3 * impedance) / 0.1
    assert model.predict(4.0) == pytest.approx(2 * resistance, rel=1e-12)
    fields = model.evaluate(4.0)
    assert_allclose(
        fields.current_density()[0], np.eye(dim)[[0] * model.mesh.n_cells] * 20, atol=1e-9
    )
    assert np.ptp(fields.potentials()) == pytest.approx(2 * 3 / 4.0 / 0.1)


def fourier_readings(protocol, width, impedance, modes=600):
    """Galerkin's method on the unit circle, where the interior's energy is π Σ k |c_k|²."""
    n, k = protocol.n_electrodes, np.arange(-modes, modes + 1)
    angles = np.pi / 2 - 2 * np.pi * np.arange(n) / n

    def integrals(orders):
        return (
            width
            * np.sinc(orders * width / (2 * np.pi))
            * np.exp(1j * np.multiply.outer(angles, orders))
        )

    overlaps = integrals(np.arange(-2 * modes, 2 * modes + 1)).sum(axis=0)[
        k - k[:, None] + 2 * modes
    ]
    inner, coupling = (
        np.diag(2 * np.pi * np.abs(k)) + overlaps / impedance,
        integrals(k) / impedance,
    )
    admittance = width / impedance * np.eye(n) - coupling @ np.linalg.solve(
        inner, coupling.conj().T
    )
    potentials = protocol.drives @ np.linalg.pinv(admittance.real, 1e-9)
    return (potentials[protocol.patterns] * protocol.senses).sum(axis=1)


@pytest.mark.parametrize("order", [1, 2])
def test_convergence_to_a_series_on_the_disk(order):
    """The polygon's distance from the circle limits either element to the second order."""
    protocol = DRIVES["current"]
    exact = fourier_readings(protocol, 0.4, 0.5)
    meshes = [ek.meshes.disk(1, 8, 0.4, size, edge_size=size / 2) for size in (0.1, 0.025)]
    errors = [relative(ek.CEM(mesh, protocol, 0.5, order).predict(1.0), exact) for mesh in meshes]
    assert np.log2(errors[0] / errors[1]) / 2 > 1.6
    assert errors[1] < (2e-3 if order == 1 else 1e-4)


@pytest.mark.parametrize("drive", DRIVES)
@pytest.mark.parametrize("basis", ["cell", "node"])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("dim", [2, 3])
def test_derivatives(dim, order, basis, drive):
    rng = np.random.default_rng(1)
    impedance = rng.uniform(0.05, 0.2, 8)
    model = ek.CEM(body(dim), DRIVES[drive], impedance, order, basis, 0.3 if dim == 2 else 1.0)
    conductivity, v = rng.uniform(1, 2, model.n_parameters), rng.normal(size=model.n_parameters)
    w, fields = rng.normal(size=model.n_readings), model.evaluate(conductivity)
    jacobian = fields.jacobian()
    assert taylor_order(model.predict, conductivity, v, jacobian @ v) > 1.9
    assert relative(fields.jvp(v), jacobian @ v) < 1e-11
    assert relative(fields.vjp(w), w @ jacobian) < 1e-11
    assert w @ fields.jvp(v) == pytest.approx(v @ fields.vjp(w))
    assert_allclose(fields.transfer, fields.transfer.T, atol=1e-12)  # reciprocity

    chain = sparse.csr_array(rng.normal(size=(len(v), 5)) * (rng.random((len(v), 5)) < 0.1))
    assert relative(fields.jacobian(chain, [7, 2]), jacobian[[7, 2]] @ chain) < 1e-11

    def by_contact(z):
        return model.replace(contact_impedance=z).predict(conductivity)

    change = impedance * v[:8]
    assert taylor_order(by_contact, impedance, change, fields.contact_jacobian() @ change) > 1.9


@pytest.mark.parametrize("basis", ["cell", "node"])
def test_complex_admittivity(basis):
    model = ek.CEM(body(2), DRIVES["current"], 0.1, basis=basis)
    turn = np.exp(0.4j)
    turned = model.replace(contact_impedance=0.1 / turn).predict(turn)
    assert relative(turned, model.predict(1.0) / turn) < 1e-11
    a, b, c, d = np.random.default_rng(0).uniform(1, 2, (4, model.n_parameters))
    point, v = a + 0.3j * b, c - 1j * d
    assert taylor_order(model.predict, point, v, model.jacobian(point) @ v) > 1.9


@pytest.mark.parametrize("impedance", [0.1, 1e-9])
def test_both_drives_describe_one_body(impedance):
    mesh = body(2)
    conductivity = np.random.default_rng(0).uniform(1, 2, mesh.n_cells)
    currents = ek.CEM(mesh, DRIVES["voltage"], impedance).predict(conductivity).reshape(8, 8)
    assert (currents.diagonal() > 0).all()
    protocol = protocols.from_matrices(currents, np.eye(8))
    assert (
        relative(
            ek.CEM(mesh, protocol, impedance).predict(conductivity), (np.eye(8) - 1 / 8).ravel()
        )
        < 1e-10
    )


@pytest.mark.parametrize("drive", DRIVES)
@pytest.mark.parametrize("impedance", [0.1, 1e-9])
def test_multigrid_agrees_with_the_factor(impedance, drive):
    model = ek.CEM(body(3), DRIVES[drive], impedance)
    conductivity = np.random.default_rng(0).lognormal(size=model.n_parameters)
    other = model.replace(solver="multigrid")
    assert relative(other.predict(conductivity), model.predict(conductivity)) < 1e-8
    assert relative(other.jacobian(conductivity), model.jacobian(conductivity)) < 1e-7


@pytest.mark.parametrize("dim", [2, 3])
def test_a_model_on_moved_points_is_as_one_built_anew(dim):
    model = ek.CEM(body(dim), DRIVES["current"], 0.05, basis="node")
    conductivity = np.random.default_rng(0).lognormal(size=model.n_parameters)
    before, mesh = model.jacobian(conductivity), model.mesh
    points = mesh.points * (1 + 0.2 * mesh.points[:, :1] / mesh.points.max())
    moved = ek.meshes.Mesh(points, mesh.cells, mesh.electrodes)
    shared = model.replace(mesh=moved).evaluate(conductivity)
    anew = ek.CEM(moved, model.protocol, 0.05, basis="node").evaluate(conductivity)
    assert relative(shared.jacobian(), anew.jacobian()) < 1e-11 < relative(anew.jacobian(), before)
    assert relative(shared.contact_jacobian(), anew.contact_jacobian()) < 1e-11
    assert relative(model.evaluate(2 * conductivity).jacobian(), before) > 0.1
    assert relative(model.jacobian(conductivity), before) < 1e-13


def test_readings_alone_need_no_substitution(monkeypatch):
    calls, response = [], SparseTriangular.response
    monkeypatch.setattr(SparseTriangular, "response", lambda *a: calls.append(1) or response(*a))
    fields = ek.CEM(body(2), DRIVES["current"]).evaluate(1.0)
    assert fields.prediction.any() and not calls
    fields.jacobian(), fields.contact_jacobian(), fields.potentials()
    assert len(calls) == 1


def test_predict_then_jacobian_factors_once(monkeypatch):
    model, calls, factor = ek.CEM(body(2), DRIVES["current"]), [], cholesky.SymbolicFactor.factor
    monkeypatch.setattr(cholesky.SymbolicFactor, "factor", lambda *a: calls.append(1) or factor(*a))
    conductivity = np.ones(model.n_parameters)
    before = model.predict(conductivity)
    model.jacobian(conductivity)
    assert len(calls) == 1
    conductivity *= 2
    assert relative(model.predict(conductivity), before / 2) < 1e-3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.predict(np.ones(3)), "one per node"),
        (lambda m: m.predict(-1.0), "positive"),
        (lambda m: m.predict(np.nan), "positive"),
        (lambda m: m.replace(protocol=protocols.adjacent(8)), "16 electrodes"),
        (lambda m: m.replace(basis="nodes"), "basis"),
        (lambda m: m.replace(contact_impedance=0), "contact_impedance"),
    ],
)
def test_bad_arguments_are_refused(model, call, message):
    with pytest.raises(ValueError, match=message):
        call(model)


@pytest.mark.parametrize(
    "setting", ["os.environ['NUMBA_DISABLE_JIT'] = '1'", "sys.modules['pymetis'] = None"]
)
def test_the_same_jacobian_without_the_compiler_or_metis(tmp_path, setting):
    script = f"""
import os, sys; {setting}
import numpy, eitkit as ek
model = ek.CEM(ek.meshes.disk(1, 8, 0.4, 0.4), ek.protocols.adjacent(8), basis="node")
numpy.save(sys.argv[1], model.jacobian(2.0))
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "j.npy"], check=True)
    model = ek.CEM(ek.meshes.disk(1, 8, 0.4, 0.4), ek.protocols.adjacent(8), basis="node")
    assert_allclose(np.load(tmp_path / "j.npy"), model.jacobian(2.0), atol=1e-12)


def test_a_matrix_is_lent_again_only_when_no_view_of_it_is_left():
    pool = BufferPool()
    first = pool.matrix(2500, 2000)
    first[:] = 1
    address, view = first.ctypes.data, first.T[5:, 3]
    del first
    second = pool.matrix(2500, 2000)
    second[:] = 2
    assert np.all(view == 1)
    del view
    third = pool.matrix(2400, 2000)
    assert third.ctypes.data == address and np.all(third == 1) and third.flags.writeable
