"""The meshes of chests, and the simulated one that breathes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eitkit as ek
from eit_meshes.planar import signed_area
from eitkit.synthetic import BreathingChest, Polygon

KINDS = {"adult": "adult_male", "neonate": "neonate", "pig": "pig_23kg"}


def centre(mesh, name):
    return np.average(mesh.centroids, axis=0, weights=mesh.volumes * mesh.regions[name])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("count", "dim"), [(7, 2), (32, 2), (16, 3)])
def test_electrodes_count_from_the_front_toward_the_left(kind, count, dim):
    mesh = ek.meshes.chest(kind, count, dim=dim)
    (x, y), following = mesh.electrode_centers[0, :2], mesh.electrode_centers[1]
    assert (x, y) == pytest.approx((0, mesh.points[:, 1].max()), abs=0.002)
    assert following[0] > 0 < centre(mesh, "left lung")[0] > 0 > centre(mesh, "right lung")[0]
    assert centre(mesh, "heart")[1] > centre(mesh, "left lung")[1]
    assert_allclose(mesh.electrode_sizes, mesh.electrode_sizes[0], rtol=1e-6)
    assert ek.meshes.chest(kind, count, clockwise=False).electrode_centers[1, 0] < 0
    if dim == 3:  # the lungs end below the top
        assert mesh.centroids[mesh.regions["left lung"], 2].max() < 0.95 * mesh.points[:, 2].max()


@pytest.mark.parametrize("kind", KINDS)
def test_the_shapes_overlap_those_of_real_chests(data, kind):
    mesh, real = ek.meshes.chest(kind), np.load(data / "thorax-shapes" / f"{KINDS[kind]}.npz")
    low, high = real["boundary"].min(axis=0), real["boundary"].max(axis=0)
    places = mesh.centroids * (high - low)[0] / np.ptp(mesh.points[:, 0]) + (low + high) / 2
    area = mesh.volumes.sum() * ((high - low)[0] / np.ptp(mesh.points[:, 0])) ** 2
    assert area == pytest.approx(abs(signed_area(real["boundary"])), rel=0.07)
    for organ in {"lung", "heart"} & {"lung", *real}:
        theirs = np.any([Polygon(real[k]).distance(places) < 0 for k in real if organ in k], axis=0)
        ours = np.any([flags for k, flags in mesh.regions.items() if organ in k], axis=0)
        assert 2 * mesh.volumes @ (ours & theirs) / (mesh.volumes @ (1.0 * ours + theirs)) > 0.88


@pytest.mark.parametrize("direction", [1, -1])
def test_an_outline_of_ones_own_with_a_bay_and_straight_sides(direction):
    corners = [(0, 0), (3, 0), (3, 2), (1.9, 2), (1.5, 1.7), (1.1, 2), (0, 2)][::direction]
    mesh = ek.meshes.chest(outline=np.divide(corners, 10) + 5)
    assert mesh.volumes.sum() == pytest.approx(0.0588, rel=0.005)
    assert_allclose(mesh.electrode_centers[0], (5.15, 5.17), atol=0.005)
    assert mesh.electrode_centers[1, 0] > 5.15 < centre(mesh, "left lung")[0]


@pytest.mark.parametrize(
    "options", [{"kind": "cat"}, {"dim": 4}, {"height": 0.3}, {"electrode_width": 1.0}]
)
def test_impossible_chests(options):
    with pytest.raises(ValueError, match=r"must be|overlap"):
        ek.meshes.chest(**options)


@pytest.fixture(scope="module")
def breathing():
    model = ek.CEM(ek.meshes.chest(size=0.02), ek.protocols.adjacent(16), order=1)
    return BreathingChest(model, left_share=0.3, front_share=0.7, delay=0.3, tidal_change=0.2)


def test_the_expansion_matches_the_model(breathing):
    times = [0, 0.9, 1.7]
    exact = np.array([breathing.model.predict(breathing.conductivity(t)) for t in times])
    assert np.abs(breathing.readings(times) - exact).max() < 2e-3 * np.ptp(exact, axis=0).max()


def test_a_linear_image_of_a_chest(breathing, tmp_path):
    setup = ek.io.read_setup("chest-adult")
    model, (before, after) = setup.model(), breathing.readings([0, 1.6])
    image = ek.reconstruct(model, after, reference=before, **setup.tables["reconstruction"])
    lungs = model.mesh.on_nodes(model.mesh.regions["left lung"] * 1.0) > 0.99
    assert image.reference_conductivity[lungs].max() < 0.4 * image.background
    image.save(tmp_path / "a.npz")
    picture, bar = ek.Image.load(tmp_path / "a.npz").plot().axes
    letters = {text.get_text(): text.get_position() for text in picture.texts}
    assert letters["L"][0] > 0 < letters["A"][1] and letters["R"][0] < 0 > letters["P"][1]
    assert bar.get_ylabel() == "relative change of conductivity"
