import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import i0, i1

import eitkit as ek
from checks import taylor_order
from eitkit.forward import Fluorescence, ResistorNetwork, gaussian_blur


def test_ring_of_four_resistors():
    """Equation (1.9) of Mehsner's thesis."""
    r1, r2, r3, r4 = resistances = np.array([1.0, 2.0, 3.0, 5.0])
    protocol = ek.protocols.from_abmn(4, [[1, 0, m, 0] for m in (1, 2, 3)])
    network = ResistorNetwork(np.eye(4), [[0, 1], [2, 3], [3, 0], [1, 2]], range(4), protocol)
    wanted = r1 * np.array([r2 + r3 + r4, r2 + r3, r3]) / resistances.sum()
    assert_allclose(network.predict(1 / resistances), wanted)


@pytest.mark.parametrize(("n_electrodes", "rank"), [(8, 28), (12, 66)])
def test_grid_of_the_thesis(n_electrodes, rank):
    network = ResistorNetwork.grid(9, n_electrodes)
    conductances, v = np.random.default_rng(0).uniform(1, 2, (2, 144))
    jacobian = network.evaluate(conductances).jacobian()
    assert np.linalg.matrix_rank(jacobian) == rank
    assert network.graph.differences.shape == (256, 144)
    assert taylor_order(network.predict, conductances, v, jacobian @ v) > 1.9


def test_blur_has_the_singular_values_of_the_thesis():
    values = np.linalg.svd(gaussian_blur(80, 0.025), compute_uv=False)
    assert_allclose(values[[0, -1]], [0.9971, 6.2032e-9], rtol=1e-4)


def test_fluorescence_adjoint():
    mesh = ek.meshes.extrude(ek.meshes.disk(10, 4, size=3), 8)
    model = Fluorescence(mesh, [(10, 0, 4), (0, 10, 2)], [(-10, 0, 4), (0, -10, 6), (0, 0, 8)], 2)
    rng = np.random.default_rng(0)
    v, w = rng.normal(size=mesh.n_nodes), rng.normal(size=6)
    assert w @ model.predict(v) == pytest.approx(v @ model.adjoint(w))
    assert_allclose(model.evaluate(v).jacobian() @ v, model.predict(v))


def test_fluorescence_of_a_uniformly_lit_disk():
    """Φ ∝ I₀(k r), and a uniform yield h gives Ψ = −h ∂Φ/∂μ at a fixed κ."""
    model = Fluorescence(ek.meshes.disk(10, 4, size=0.25), [(10, 0)], [(10, 0)], np.inf)
    kappa = 1 / (3 * 1.05)

    def log_on_rim(absorption):
        k = np.sqrt(absorption / kappa)
        return -np.log(1 + 2 * model.mismatch * kappa * k * i1(10 * k) / i0(10 * k))

    exact = -0.1 * (log_on_rim(0.05 + 1e-6) - log_on_rim(0.05 - 1e-6)) / 2e-6
    assert model.predict(0.1) == pytest.approx(exact, rel=3e-3)
