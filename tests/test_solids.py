"""Small objects in 3D: the sparse prior, the measured pail, and the picture."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eitkit as ek
from checks import near
from eitkit.cli import main
from eitkit.plot.features import Features
from eitkit.synthetic import Ball, Noise, Phantom, RandomField

PAIL = {  # the stated centres in cm, seen from above
    ("pail", "ph1t1"): {1: [(0, 0)], 2: [(0, 7)], 3: [(0, 7), (7, 0)]},
    ("pail-zigzag", "ph2t1"): {1: [(0, 0)], 3: [(7, 0), (0, 7)]},
}


def misses(image, places):
    """How far each place is across from one of as many strongest features, in the mesh's unit."""
    found = Features.of(image.mesh, image.conductivity, image.background).centres[: len(places), :2]
    return np.linalg.norm(np.array(places)[:, None] - found, axis=2).min(axis=1)


@pytest.fixture(scope="module")
def tank():
    mesh = ek.meshes.extrude(ek.meshes.disk(1, 16, 0.1, 0.2, edge_size=0.1), 1.6, 8, rings=[0.8])
    model = ek.CEM(mesh, ek.protocols.adjacent(16), 0.02, order=1, basis="node")
    return model, ek.calibrate(model, ek.simulate(model, 1.0, noise=0.001, seed=1, order=1))


def test_a_small_ball_under_drifting_contacts(tank):
    model, reference = tank
    phantom = Phantom(1.0, [(Ball((0.15, 0.1, 0.8), 0.15), 0.01)])
    readings = ek.simulate(model, phantom, noise=Noise(relative=0.001, contact=0.2), order=1)
    image = ek.reconstruct(model, readings, reference=reference)
    assert image.posed.errors.blobs.gain > 10
    assert misses(image, [(0.15, 0.1)]) < 0.2
    plain = ek.reconstruct(model, readings, reference=reference, prior="total variation")
    assert image.change.min() < 2 * plain.change.min()


@pytest.mark.slow
def test_the_evidence_does_not_choose_blobs_for_a_smooth_body(tank):
    model, reference = tank
    readings = ek.simulate(model, RandomField(1.0, 0.15, 0.3, dim=3), noise=0.001, order=1)
    image, plain = (
        ek.reconstruct(model, readings, reference=reference, prior=prior)
        for prior in (None, "total variation")
    )
    assert_allclose(image.conductivity, plain.conductivity)


def test_the_sparse_prior_by_name_in_2d(model, readings, reference, phantom):
    image = ek.reconstruct(model, readings, reference=reference, prior="sparse")
    for shape, value in phantom.objects:
        assert near(model.mesh, image.conductivity, shape.center, 0.2) == pytest.approx(
            value, rel=0.4
        )
    assert (
        np.ptp(
            image.posed.problem.prior.weights
            / ek.pose(model, readings, reference=reference).problem.prior.weights
        )
        > 5
    )
    for clash in ({"method": "linear"}, {"method": "mlsqr"}, {"prior_norm": 2}):
        with pytest.raises(ValueError, match="sparse"):
            ek.reconstruct(model, readings, prior="sparse", **clash)


@pytest.mark.slow
@pytest.mark.parametrize(("setup", "file", "case"), [(*k, case) for k in PAIL for case in PAIL[k]])
def test_golf_balls_in_the_pail(data, gmsh, tmp_path, setup, file, case):
    path = data / "ottawa-pail" / f"avgdata_{file}.mat"
    flags = ["--setup", setup, "--variable", f"vvAvg{case}", "--out", str(tmp_path)]
    assert main(["reconstruct", str(path), *flags]) == 0
    image = ek.Image.load(tmp_path / f"{path.stem}.npz")
    assert image.findings == ()
    assert -np.log1p(image.change).min() > 4 * np.log1p(image.change).max()
    # In the zigzag, one ball comes out low and near the wall; see docs/benchmarks.md.
    tolerated = 0.05 if (setup, case) == ("pail-zigzag", 3) else 0.04
    assert misses(image, np.divide(PAIL[setup, file][case], 100)).max() < tolerated


def test_the_picture_cuts_through_the_features_and_wraps_them():
    mesh = ek.meshes.extrude(ek.meshes.disk(size=0.1), 1.5, 15)
    centres = np.array([(0.4, 0.3, 0.4), (-0.3, -0.3, 1.1)])
    cones = np.maximum(1 - np.linalg.norm(mesh.points[:, None] - centres, axis=2) / [0.6, 0.5], 0)
    values = cones @ [-1, 1]
    features = Features.of(mesh, values, 0.0)
    assert_allclose(features.centres, centres, atol=0.02)
    # By the divergence theorem, the surface holds a ball of half the cone's radius.
    volume = np.linalg.det(features.surface(-1)).sum() / 6
    assert volume == pytest.approx(4 / 3 * np.pi * 0.3**3, rel=0.25)

    across, upright, _, space = ek.plot.image(mesh, values, background=0.0).axes
    assert across.images[0].get_array().min() < -0.85
    assert np.ptp(upright.images[0].get_array().compressed()) > 1.7
    assert space.name == "3d"
    assert (
        len(ek.plot.image(mesh, np.ones(mesh.n_cells)).axes[-1].collections) == 2
    )  # only the wall
