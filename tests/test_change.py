"""The change against a reference, whether or not that is homogeneous."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eitkit as ek
from checks import near
from eitkit.cli import main
from eitkit.synthetic import Disk, Ellipse, Phantom

ORGANS = [(Ellipse((x, 0), (0.28, 0.55)), 0.3) for x in (-0.45, 0.45)] + [(Disk((0, 0.5), 0.17), 2)]
BEFORE, AFTER = Phantom(1.0, ORGANS), Phantom(1.0, [*ORGANS, (Disk((0.47, -0.2), 0.22), 0.6)])


@pytest.fixture(scope="module")
def chest():
    model = ek.CEM(ek.meshes.disk(size=0.07), ek.protocols.adjacent(16), 0.01, basis="node")
    before, after = (
        ek.simulate(model, b, noise=5e-4, seed=k) for k, b in enumerate([BEFORE, AFTER])
    )
    return model, after, ek.calibrate(model, before)


def test_a_lung_that_fills(chest, tmp_path):
    model, readings, calibration = chest
    image = ek.reconstruct(model, readings, reference=calibration)
    points = model.mesh.grid(64)
    truth = AFTER(points) / BEFORE(points) - 1
    assert np.sqrt(np.nansum((image.grid(64, change=True) - truth) ** 2) / np.sum(truth**2)) < 0.45
    assert near(model.mesh, image.conductivity, (-0.45, 0), 0.15) == pytest.approx(0.3, rel=0.25)
    assert image.findings == ()

    [found] = image.segment().objects
    assert_allclose(found.position, (0.47, -0.2), atol=0.05)
    image.save(tmp_path / "a.npz", grid=32)
    assert_allclose(ek.Image.load(tmp_path / "a.npz").change, image.change)
    assert_allclose(np.load(tmp_path / "a.npz")["change_image"], image.grid(32, change=True))
    shown = image.plot(change=True).axes[0].collections[0].get_array()
    assert np.ptp(shown) == pytest.approx(np.ptp(image.change))


@pytest.mark.filterwarnings("ignore::eitkit.FindingWarning")
@pytest.mark.parametrize("pixels", [None, 200])
def test_bounds_hold_for_the_conductivity_and_not_for_the_change(chest, pixels):
    model, readings, calibration = chest
    options = {"bounds": (0.2, 1.5), "start": 0.5, "pixels": pixels}
    image = ek.reconstruct(model, readings, reference=calibration, **options)
    assert 0.2 <= image.conductivity.min() < 0.4 < 1.3 < image.conductivity.max() <= 1.5 + 1e-9


@pytest.mark.parametrize("method", ["pdipm", "linear"])
def test_against_a_homogeneous_reference(model, readings, reference, method):
    image = ek.reconstruct(model, readings, reference=reference, method=method)
    assert np.size(image.reference_conductivity) == 1
    assert_allclose(image.change, image.conductivity - 1, atol=0.03 * image.conductivity.max())


def test_without_a_reference_it_is_the_change_from_the_background(image):
    assert_allclose(image.background * (1 + image.change), image.conductivity)


def test_a_coarse_mesh_is_no_structure():
    section = ek.meshes.disk(1, 12, 0.25, 0.25, edge_size=0.125)
    mesh = ek.meshes.extrude(section, 1.5, 7, rings=[0.5, 1.0])
    model = ek.CEM(mesh, ek.protocols.rings(2, 12), 0.05, order=1, basis="node")
    reference = ek.simulate(model, 1.0, noise=0.003, order=1)
    assert ek.calibrate(model, reference).conductivity is None


def test_what_the_model_misses_grows_with_the_readings(model, phantom):
    coarse = model.replace(order=1)
    calibration = ek.calibrate(coarse, ek.simulate(model, 1.0), faults=False)
    assert_allclose(
        calibration.drifted(0.8 * calibration.readings).offsets, 0.8 * calibration.offsets
    )
    assert calibration.drifted(ek.simulate(model, phantom)) is calibration


@pytest.mark.slow
def test_objects_within_a_ring_of_foam(data, tmp_path):
    target, reference = (str(data / "kit4" / f"datamat_{name}.mat") for name in ("6_3", "6_1"))
    flags = ["--setup", "kit4", "--reference", reference, "--out", str(tmp_path)]
    assert main(["reconstruct", target, *flags]) == 0
    image = ek.Image.load(tmp_path / "datamat_6_3.npz")
    logs, radii = np.log1p(image.change), np.linalg.norm(image.mesh.points, axis=1) / 0.14
    # The places are model-labelled from the photograph.
    assert near(image.mesh, logs, (0.02, 0.07), 0.02) > 1
    assert near(image.mesh, logs, (-0.025, -0.025), 0.02) < -1
    assert np.median(np.abs(logs[radii > 0.9])) < 0.15
    assert np.median(image.conductivity[radii > 0.9]) < 0.6 * np.median(
        image.conductivity[radii < 0.7]
    )
    assert image.findings == ()
