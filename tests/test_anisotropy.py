import numpy as np
import pytest
from numpy.testing import assert_allclose

import eitkit as ek
from eitkit.synthetic import Disk, Phantom

MUSCLE = np.array([[2.0, 0.7], [0.7, 0.8]])


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("order", "basis"), [(1, "node"), (2, "cell"), (2, "node")])
def test_a_change_of_coordinates_makes_it_isotropic(dim, order, basis):
    """Under x = S y, the conductivity S Sᵀ σ / det S in x is σ in y."""
    mesh, rng = ek.meshes.disk(n_electrodes=8, size=0.3), np.random.default_rng(0)
    mesh = mesh if dim == 2 else ek.meshes.extrude(mesh, 1.0, 2)
    stretch = np.eye(dim) + 0.3 * rng.normal(size=(dim, dim))
    stretched, tensor = mesh.replace(points=mesh.points @ stretch.T), stretch @ stretch.T
    settings = ek.protocols.adjacent(8), 1e-13, order, basis
    plain = ek.CEM(mesh, *settings)
    other = ek.CEM(stretched, *settings, anisotropy=tensor / np.linalg.det(stretch))
    values = rng.uniform(0.5, 2, plain.n_parameters)
    assert_allclose(other.predict(values), plain.predict(values), 1e-8)
    assert_allclose(other.jacobian(values), plain.jacobian(values), atol=1e-10)
    currents = plain.evaluate(values).current_density() @ stretch.T / np.linalg.det(stretch)
    assert_allclose(other.evaluate(values).current_density(), currents, atol=1e-8)


def test_the_derivative_by_the_shape(model):
    model, rng = model.replace(anisotropy=MUSCLE), np.random.default_rng(0)
    velocity = rng.normal(size=model.mesh.points.shape)
    velocity[np.vstack(model.mesh.electrodes)] = 0
    after, before = (
        model.replace(mesh=model.mesh.replace(points=model.mesh.points + t * velocity)).predict(1.0)
        for t in (1e-6, -1e-6)
    )
    found = model.evaluate(1.0).shape_jacobian(velocity.reshape(-1, 1))[:, 0]
    assert_allclose(found, (after - before) / 2e-6, atol=1e-5 * np.abs(found).max())


def test_by_region_is_by_cell_also_on_the_mesh_that_simulates(model):
    upper = model.mesh.centroids[:, 1] > 0
    model = model.replace(mesh=model.mesh.replace(regions={"muscle": upper}))
    tensors = np.where(upper[:, None, None], MUSCLE, np.eye(2))
    named, each = (model.replace(anisotropy=given) for given in ({"muscle": MUSCLE}, tensors))
    assert_allclose(named.predict(1.0), each.predict(1.0))
    assert_allclose(ek.simulate(named, 1.0), ek.simulate(each, 1.0))
    assert not np.allclose(named.predict(1.0), model.predict(1.0), 0.05, 0)


@pytest.mark.parametrize("method", ["pdipm", "mlsqr", "linear"])
def test_an_object_in_muscle(model, method):
    model = model.replace(anisotropy=MUSCLE)
    readings = ek.simulate(model, Phantom(1.0, [(Disk((0.4, 0.3), 0.25), 0.4)]), noise=0.002)
    image = ek.reconstruct(model, readings, method=method)
    assert not image.findings
    assert_allclose(model.mesh.points[image.conductivity.argmin()], (0.4, 0.3), atol=0.2)
    assert np.median(image.conductivity) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([[1, 0.5], [0, 1]], "symmetric"),
        ([[1, 2], [2, 1]], "positive definite"),
        ([[1, 0], [0, np.nan]], "positive definite"),
        (np.eye(3), r"shape \(2, 2\)"),
        (1j * np.eye(2), "real"),
        ({"bone": np.eye(2)}, "no region 'bone'"),
    ],
)
def test_a_tensor_of_no_material_is_refused(model, given, message):
    with pytest.raises(ValueError, match=message):
        model.replace(anisotropy=given)


def test_a_calibration_is_for_its_own_anisotropy(model, readings, reference):
    with pytest.raises(ValueError, match="anisotropy"):
        calibration = ek.calibrate(model, reference)
        ek.reconstruct(model.replace(anisotropy=1.1 * np.eye(2)), readings, reference=calibration)
