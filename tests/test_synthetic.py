import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

import eitkit as ek
from eitkit import metrics
from eitkit import synthetic as s

MESH = ek.meshes.disk(size=0.12)
SOLID = ek.meshes.extrude(MESH, 1.0, 6)


@pytest.mark.parametrize(
    ("mesh", "shape", "volume"),
    [
        (MESH, s.Disk((0.2, 0.1), 0.3), np.pi * 0.09),
        (MESH, s.Ellipse((0, 0.1), (0.5, 0.2), 30), np.pi * 0.1),
        (MESH, s.Polygon([(0.01, 0.02), (0.61, 0.02), (0.21, 0.22), (0.01, 0.62)]), 0.12),
        (MESH, s.Crescent((0, 0), 0.5, (0.5, 0)), 0.25 * (np.pi / 3 + np.sqrt(0.75))),
        (SOLID, s.Ball((0, 0.2, 0.5), 0.3), 4 / 3 * np.pi * 0.027),
        (SOLID, s.Cylinder(s.Disk((0, 0), 0.4), 0.2, 0.7), np.pi * 0.08),
    ],
)
def test_cut_cells_get_their_average(mesh, shape, volume):
    assert s.Phantom(0.0, [(shape, 1.0)]).on(mesh) @ mesh.volumes == pytest.approx(volume, rel=0.01)


def test_fields():
    assert_allclose(s.Cone((0, 0), 2, 1, 5)(np.array([[0, 0], [1, 0], [0, 9]])), [1, 3, 5])
    points = np.random.default_rng(0).uniform(0, 100, (5000, 2))
    field = s.RandomField(3.0, 0.5, 1.0)
    here, there = field(points), field(points + np.array([1, 0]))
    assert (here.mean(), here.std()) == pytest.approx((3, 0.5), rel=0.06)
    assert np.corrcoef(here, there)[0, 1] == pytest.approx(np.exp(-0.5), abs=0.08)


def test_families_are_seeded_and_clear_of_the_wall():
    first, again, other = (s.random_phantom(MESH, seed).on(MESH, "node") for seed in (4, 4, 5))
    assert_array_equal(first, again)
    assert (first != other).any()
    assert (first[MESH.boundary_facets] == 1).all()


def test_kinds_of_noise():
    clean = 2 + np.cos(np.arange(20_000))
    rms = np.sqrt(np.mean(clean**2))
    assert np.std(s.Noise(relative=0.01).apply(clean) / clean) == pytest.approx(0.01, rel=0.03)
    assert np.std(s.Noise(spread=0.02).apply(clean) - clean) == pytest.approx(
        0.02 * clean.std(), rel=0.03
    )
    assert np.std(s.Noise(snr=40).apply(clean) - clean) == pytest.approx(rms / 100, rel=0.03)
    spoilt = s.Noise(relative=0.01, outliers=4).apply(clean) - s.Noise(relative=0.01).apply(clean)
    assert_allclose(np.abs(spoilt[spoilt != 0]), [rms / 2] * 4)


def test_faults_of_electrodes(model):
    clean = ek.simulate(model, 1.0)
    lost = ek.simulate(model, 1.0, noise=s.Noise(lost=[3]))
    assert_array_equal(np.isnan(lost), (model.protocol.abmn == 3).any(axis=1))
    first, again = (ek.simulate(model, 1.0, noise=s.Noise(contact=0.5), seed=2) for _ in range(2))
    assert_array_equal(first, again)
    assert 1e-4 < np.abs(first / clean - 1).max() < 0.1


def test_the_inverse_crime_gets_a_warning(model, phantom):
    with pytest.warns(ek.InverseCrimeWarning):
        ek.reconstruct(model, ek.simulate(model, phantom, mesh=model.mesh), method="linear")


def test_metrics_have_their_analytic_values():
    other = ek.meshes.disk(n_electrodes=8, size=0.2)
    for truth in [lambda p: 2 + p[:, 0], (other, 2 + other.points[:, 0])]:
        assert metrics.relative_error(MESH, np.full(MESH.n_cells, 2.0), truth) == pytest.approx(
            17**-0.5, rel=0.01
        )
    spot = s.Phantom(0.0, [(s.Disk((0.3, 0), 0.4), 1.0)]).on(MESH)
    assert metrics.blur_radius(MESH, spot) == pytest.approx(0.4 / np.sqrt(2), rel=0.03)
    along, values = metrics.profile(MESH, MESH.points[:, 0], (0, 0), (0.6, 0.6))
    assert_allclose(values, along / np.sqrt(2), atol=1e-12)
    merit = metrics.figures_of_merit(MESH, spot, (0.4, 0), np.pi * 0.16)
    assert merit == pytest.approx((1, 0.1, 0.4, 0, 0), abs=0.04)


def test_score_of_the_challenge(data):
    truths = [loadmat(data / "ktc2023" / f"true{k}.mat")["truth"] for k in (1, 2, 3, 4)]
    water = [metrics.ktc_score(np.zeros((256, 256)), truth) for truth in truths]
    assert water == pytest.approx([0.0108, 0.0453, 0.5003, 0.5003], abs=6e-5)
    assert metrics.ktc_score(truths[0], truths[0]) == pytest.approx(1)


@pytest.mark.parametrize("value", [2.0, 2j])
def test_noise_has_its_stated_size_on_real_and_complex_readings(value):
    errors = s.Noise(relative=0.01).apply(np.full(20_000, value)) - value
    assert np.sqrt(np.mean(np.abs(errors) ** 2)) == pytest.approx(0.02, rel=0.03)
