import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import eitkit as ek
from checks import near
from eitkit.segmentation import segment
from eitkit.segmentation.source import SourceImage
from eitkit.synthetic import Ball, Disk, Ellipse, Phantom, RandomField


@pytest.mark.parametrize("basis", ["cell", "node"])
def test_objects_with_their_places_sizes_and_conductivities(model, phantom, basis):
    # An edge is two cells wide, so coarser cells than these would trade size for contrast.
    model = model.replace(mesh=ek.meshes.disk(size=0.09, edge_size=0.07), basis=basis)
    readings = ek.simulate(model, phantom, noise=0.003)
    reference = ek.simulate(model, 1.0, noise=0.003, seed=1)
    found = ek.reconstruct(model, readings, reference=reference).segment()
    resistive, conductive = sorted(found.objects)
    for item, (shape, value) in zip((resistive, conductive), phantom.objects, strict=True):
        assert_allclose(item.position, shape.center, atol=0.03)
        assert item.size == pytest.approx(np.pi * 0.25**2, rel=0.2)
        assert item.conductivity == pytest.approx(value, rel=0.3)
    truth = phantom(model.mesh.grid(64))
    assert np.mean(found.grid(64) == np.select([truth < 1, truth > 1], [1, 2])) > 0.97


def test_noise_makes_no_object(model, reference):
    found = ek.reconstruct(model, reference).segment()
    assert found.objects == []
    assert not found.grid(32).any()


def test_an_object_that_the_image_lacks_is_added(model, readings, image):
    lacking = np.minimum(image.conductivity, image.background)
    source = SourceImage(image.posed.problem, model.mesh, lacking)
    assert sorted(o.label for o in segment(source).objects) == [1, 2]


@pytest.mark.filterwarnings("ignore:The shapes explain")  # the mesh is too coarse for the ball
def test_a_ball_in_3d():
    section = ek.meshes.disk(1, 8, 0.4, 0.25, edge_size=0.2)
    mesh = ek.meshes.extrude(section, 1.2, 6, rings=[(0.2, 0.4), (0.8, 1.0)])
    model = ek.CEM(mesh, ek.protocols.rings(2, 8), 0.05, order=1, basis="node")
    bodies = [Phantom(1.0, [(Ball((0.4, 0, 0.7), 0.35), 0.1)]), 1.0]
    readings, reference = (
        ek.simulate(model, b, noise=0.003, seed=k, order=1) for k, b in enumerate(bodies)
    )
    found = ek.reconstruct(model, readings, reference=reference).segment((0.1, 10))
    assert [item.label for item in found.objects] == [1]
    assert_allclose(found.objects[0].position, (0.4, 0, 0.7), atol=0.1)
    assert found.objects[0].size == pytest.approx(4 / 3 * np.pi * 0.35**3, rel=0.35)


def test_deviation_shows_where_electrodes_are_missing(model, readings, image):
    gaps = np.where(model.protocol.involves([15, 0, 1, 2]), np.nan, readings)
    whole, blind = image.deviation(), ek.reconstruct(model, gaps).deviation()
    top, bottom = (near(model.mesh, blind / whole, (0.1, y), 0.15) for y in (0.85, -0.85))
    assert top > 1.5 * bottom


def test_an_image_without_a_problem_cannot_be_segmented(model, readings):
    with pytest.raises(ValueError, match="Reconstruct with pdipm"):
        ek.reconstruct(model, readings, method="linear").segment()


@pytest.fixture(scope="module")
def fine():
    model = ek.CEM(ek.meshes.disk(size=0.07), ek.protocols.adjacent(16), 0.01, basis="node")
    reference = ek.calibrate(model, ek.simulate(model, 1.0, noise=5e-4, seed=1))
    return lambda body: ek.reconstruct(
        model, ek.simulate(model, body, noise=5e-4), reference=reference
    ).segment()


@pytest.mark.parametrize("inner", [3.0, 0.1])
def test_an_object_within_a_region(fine, inner):
    found = fine(Phantom(1.0, [(Disk((0.1, 0), 0.6), 0.5), (Disk((0.25, 0.1), 0.23), inner)]))
    region, item = found.objects
    assert (region.conductivity, region.size) == pytest.approx((0.5, np.pi * 0.36), rel=0.1)
    assert item.conductivity == pytest.approx(inner, rel=0.4)
    assert_allclose(item.position, (0.25, 0.1), atol=0.04)
    assert found.grid(40)[18, [25, 14, 2]].tolist() == [1 + (inner > 1), 1, 0]
    assert found.findings == ()


def test_close_neighbours_stay_apart(fine):
    lungs = [(Ellipse((x, 0), (0.3, 0.55)), 0.4) for x in (-0.38, 0.38)]
    assert ndimage.label(fine(Phantom(1.0, lungs)).grid(128) == 1)[1] == 2


@pytest.mark.slow
def test_a_body_without_objects_gets_a_finding(fine):
    # A rough field: ten shapes can explain a smooth one to 2 % of its signal, which is the limit.
    with pytest.warns(ek.FindingWarning, match="worse than the image"):
        found = fine(RandomField(1.0, 0.5, 0.08, lognormal=True))
    assert [finding.kind for finding in found.findings] == ["segmentation"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "labels"),  # model-labelled from the photographs, at places in radii
    [
        ("6_3", {(0.15, 0.5): 2, (-0.15, -0.2): 1, (-0.93, 0): 1, (0.5, -0.2): 0}),
        ("7_1", {(-0.2, 0.05): 2, (0.45, -0.1): 1, (0.9, 0): 0}),
    ],
)
def test_foam_and_pumpkin(data, name, labels):
    paths = [data / "kit4" / f"datamat_{case}.mat" for case in (name, "1_0")]
    model, readings, reference = ek.io.read_setup("kit4").load(*paths)
    image = ek.reconstruct(model, readings, reference=reference)
    assert image.findings == ()
    found = model.mesh.sample(image.segment().labels, 0.14 * np.array([*labels]))
    assert found.tolist() == [*labels.values()]
