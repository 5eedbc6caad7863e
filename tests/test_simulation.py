"""Simulated readings are those of the phantom, and of an instrument with real errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageDraw
from scipy import linalg
from scipy.spatial import KDTree

import eitkit as ek
from eitkit import synthetic as s
from eitkit.synthetic import Noise, Phantom
from eitkit.synthetic.data_mesh import following
from eitkit.synthetic.simulation import Simulator

DISK = ek.CEM(ek.meshes.disk(size=0.12), ek.protocols.adjacent(16), 0.01)
SOLID = ek.meshes.extrude(ek.meshes.disk(1, 8, 0.3, 0.3), 1.0, 4)


def signal(phantom, model=DISK, **options):
    return ek.simulate(model, phantom, **options) - ek.simulate(model, 1.0, **options)


def distance(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


@pytest.mark.parametrize(
    ("semi_axes", "contrast"),
    [((0.02, 0.02), 1e-6), ((0.03, 3e-5), 1e-9), ((0.03, 3e-5), 1e9), ((0.03, 0.004), 5.0)],
)
def test_a_small_ellipse_is_the_dipole_of_polya_and_szego(semi_axes, contrast):
    centre, (a, b) = (0.2, 0.1), semi_axes
    tensor = (
        np.pi * a * b * (contrast - 1) * (a + b) / np.array([a + contrast * b, b + contrast * a])
    )
    fine = ek.CEM(ek.meshes.disk(size=0.03), DISK.protocol, 0.01)
    currents = fine.evaluate(1.0).current_density()
    near = KDTree(fine.mesh.centroids).query(centre, 12)[1]
    plane = np.column_stack([np.ones(12), fine.mesh.centroids[near] - centre])
    fields = np.array([np.linalg.lstsq(plane, own[near])[0][0] for own in currents])
    source, _, sensed, _ = DISK.protocol.abmn.T
    dipole = -(fields[source] * fields[sensed]) @ tensor
    found = signal(Phantom(1.0, [(s.Ellipse(centre, semi_axes), contrast)]))
    assert distance(found, dipole) < 0.02


@pytest.mark.parametrize("width", [0.02, 1e-4, 1e-6])
def test_a_crack_however_thin_is_within_2_percent_of_a_converged_one(width):
    crack = s.Crack([(-0.5, 0), (0, 0.2), (0.3, -0.1), (0.8, 0.2)], width)
    phantom = Phantom(1.0, [(crack, 1e-3 * width)])
    fine = Simulator(DISK.replace(mesh=ek.meshes.disk(size=0.04)), Noise(), fineness=4)
    converged = fine.measure(phantom, 0) - fine.measure(1.0, 0)
    assert distance(signal(phantom), converged) < 0.02
    assert np.linalg.norm(converged) > 0.2 * np.linalg.norm(DISK.predict(1.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "volume"),
    [
        (s.Ellipsoid((0.2, 0, 0.5), (0.35, 0.2, 0.1), (10, 20, 30)), 4 / 3 * np.pi * 0.007),
        (s.Box((0.2, 0, 0.5), (0.4, 0.3, 0.002), (70, 20, 30)), 0.00024),
        (s.Rod((0, 0, 0.3), (0.3, 0, 0.7), 0.1), np.pi * 0.005),
        (s.Crack([(0, 0, 0.2), (0.5, 0, 0.2), (0, 0.3, 0.6)], 1e-5), 1.25e-6),
        (s.Ball((0, 0, 0), 0.2).moved((0.1, 0.2, 0.5)), 4 / 3 * np.pi * 0.008),
    ],
)
def test_solids_keep_their_volumes(shape, volume):
    found = following(SOLID, Phantom(1.0, [(shape, 2.0)]))
    assert (found.arithmetic - 1) @ found.mesh.volumes == pytest.approx(volume, rel=0.01)
    assert_array_equal(np.unique(found.arithmetic), [1, 2])


def test_the_data_mesh_shares_no_inner_node(phantom):
    mesh = following(Simulator.of(DISK, Noise()).model.mesh, phantom).mesh
    inner = np.delete(DISK.mesh.points, DISK.mesh.boundary_facets.ravel(), axis=0)
    assert KDTree(mesh.points).query(inner)[0].min() > 1e-4


def test_a_plain_function_warns_if_its_error_passes_the_noise():
    crack = Phantom(1.0, [(s.Crack([(-0.2, 0.1), (0.6, 0.3)], 0.01), 1e-4)])

    def function(positions):
        return crack(positions)

    with pytest.warns(s.SimulationWarning, match="cannot follow"):
        found = ek.simulate(DISK, function, noise=1e-3)
    error = np.linalg.norm(found - ek.simulate(DISK, crack))
    assert 0.5 * error < np.linalg.norm(s.simulation_error(DISK, function)) < 5 * error


@pytest.mark.filterwarnings("error")
def test_a_smooth_field_does_not():
    field = s.RandomField(1.0, 1.0, 0.3, lognormal=True)
    assert np.isfinite(ek.simulate(DISK, field, noise=0.002)).all()
    values = field(np.random.default_rng(0).uniform(0, 100, (50_000, 2)))
    assert (values.mean(), values.std()) == pytest.approx((1, 1), rel=0.1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: s.Ellipse((0, 0, 0), (1, 2, 3)), "Ellipsoid"),
        (lambda: s.Disk((0, 0), -1), "positive"),
        (lambda: s.Crack([(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 1, 1)], 0.1), "one plane"),
        (lambda: ek.simulate(DISK, Phantom(1, [(s.Box((0, 0, 0), (1, 1, 1)), 2)])), "is 2D"),
        (lambda: ek.simulate(DISK, s.RandomField(1, 2, 0.2)), "must be positive"),
        (lambda: s.from_labels([[0, 3]], 0.1, {0: 1.0}), "label 3"),
        (lambda: s.from_picture(__file__, [(0, 0), (1, 1)], (1, 2)), "no picture"),
        (lambda: Noise(gain=0.01).apply(np.ones(4)), "needs a model"),
    ],
)
def test_what_makes_no_phantom_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(("name", "mode"), [("a.png", "RGBA"), ("a.jpg", "RGB"), ("a.gif", "RGB")])
def test_a_picture_with_smoothed_edges_gives_the_readings_of_its_shapes(tmp_path, name, mode):
    picture = Image.new(mode, (800, 800), (0, 0, 0, 0) if mode == "RGBA" else "white")
    ImageDraw.Draw(picture).ellipse([460, 180, 659, 379], "black")
    ImageDraw.Draw(picture).rectangle([160, 440, 359, 599], "gray")
    picture.resize((200, 200), Image.Resampling.BOX).save(tmp_path / name, quality=90)
    colours = {"white": 1.0, "black": 0.01, "gray": 100.0}
    found = s.from_picture(tmp_path / name, [(-1, -1), (1, 1)], colours)
    box = s.Polygon([(-0.6, -0.5), (-0.1, -0.5), (-0.1, -0.1), (-0.6, -0.1)])
    shapes = Phantom(1.0, [(s.Disk((0.4, 0.3), 0.25), 0.01), (box, 100.0)])
    assert distance(signal(found), signal(shapes)) < 0.02


def test_a_line_of_one_pixel_and_a_volume_of_labels():
    labels = np.zeros((80, 3), int)
    labels[:, 1] = 1
    found = s.from_labels(labels, 0.01, {0: 1.0, 1: 1e-6}, (-0.195, 0.09))
    crack = Phantom(1.0, [(s.Crack([(-0.2, 0.1), (0.6, 0.1)], 0.01), 1e-6)])
    assert distance(signal(found), signal(crack)) < 0.03
    inside = np.linalg.norm(np.indices((24, 24, 24)).T - (11, 12, 12.5), axis=3).T < 10
    ball = s.from_labels(1 * inside, 0.03, {0: 1.0, 1: 2.0}, (0, -0.4, 0.1))
    cut = following(SOLID, ball)
    amounts = (cut.arithmetic - 1) * cut.mesh.volumes
    assert amounts.sum() == pytest.approx(inside.sum() * 0.03**3, rel=0.02)
    assert_allclose(amounts @ cut.mesh.centroids / amounts.sum(), (0.33, -0.04, 0.475), atol=0.003)


def test_objects_move_and_appear():
    objects = [(s.Disk((0, 0), 0.2), 0.1, (0.5, 0))]
    objects += [(s.Disk((0, 0.6), 0.1), lambda t: 4.0 if t > 0.5 else None, lambda t: (-t / 4, 0))]
    first, last = ek.simulate(DISK, s.MovingPhantom(1.0, objects).frames([0, 1]))
    assert_allclose(first, ek.simulate(DISK, Phantom(1.0, [(s.Disk((0, 0), 0.2), 0.1)])), 1e-4)
    later = Phantom(1.0, [(s.Disk((0.5, 0), 0.2), 0.1), (s.Disk((-0.25, 0.6), 0.1), 4.0)])
    assert_allclose(last, ek.simulate(DISK, later), 1e-4)


@pytest.mark.parametrize("kind", ["gain", "offset", "shift", "crosstalk", "leakage", "outline"])
def test_fixed_errors_are_the_instruments_and_go_with_their_size(kind):
    clean = ek.simulate(DISK, 1.0)
    small, again, large, other = (
        ek.simulate(DISK, 1.0, noise=Noise(**{kind: size}, instrument=number), seed=seed) - clean
        for size, number, seed in [(1e-3, 0, 0), (1e-3, 0, 1), (2e-3, 0, 2), (1e-3, 1, 0)]
    )
    assert_array_equal(small, again)
    assert distance(large, 2 * small) < 0.02 and distance(other, small) > 0.3
    assert 1e-4 < np.linalg.norm(small) / np.linalg.norm(clean) < 0.1


def test_gains_and_offsets_cancel_against_a_reference(phantom):
    true = [ek.simulate(DISK, body) for body in (phantom, 1.0)]
    gained, offset = (
        [ek.simulate(DISK, body, noise=noise, seed=k) for k, body in enumerate([phantom, 1.0])]
        for noise in (Noise(gain=0.02), Noise(offset=0.02))
    )
    assert_allclose(np.divide(*gained), np.divide(*true), 1e-9)
    assert_allclose(np.subtract(*offset), np.subtract(*true), atol=1e-12)
    many = [ek.simulate(DISK, 1.0, noise=Noise(gain=0.02, instrument=k)) for k in range(10)]
    assert np.std(many / true[1]) == pytest.approx(0.02 * np.sqrt(2), rel=0.12)


def test_drift_quantisation_and_saturation():
    clean = ek.simulate(DISK, 1.0)
    frames = ek.simulate(DISK, [Phantom(1.0)] * 50, noise=Noise(drift=1e-3))
    assert np.std(np.diff(frames / clean, axis=0)) == pytest.approx(1e-3 * np.sqrt(2), rel=0.1)
    found = ek.simulate(DISK, 1.0, noise=Noise(quantisation=0.001, saturation=0.05))
    assert_allclose(found, np.clip(clean.round(3), -0.05, 0.05), atol=1e-12)


def test_noise_like_an_instrument_finds_its_noise_and_repeats_its_errors(phantom):
    device = Noise(relative=0.002, gain=0.02, shift=0.05, instrument=3)
    reference = ek.simulate(DISK, 1.0, noise=device)
    others = ek.simulate(DISK, [phantom] * 4, noise=device, seed=1)
    like = Noise.like(ek.calibrate(DISK, reference), others)
    assert np.median(like.absolute / np.abs(reference)) == pytest.approx(0.002, rel=0.35)
    assert distance(ek.simulate(DISK, phantom, noise=like), others[0]) < 0.01
    assert distance(ek.simulate(DISK, phantom), others[0]) > 0.02


@pytest.mark.slow
def test_simulated_kit4_readings_leave_what_the_real_ones_do(data):
    model, reference, *real = ek.io.read_setup("kit4").load(*sorted(data.glob("kit4/*.mat")))
    calibration = ek.calibrate(model, reference)
    like, water = Noise.like(calibration, real[::3]), calibration.background
    bodies = [
        s.random_phantom(model.mesh, k, background=water, contrast=(20, 200)) for k in range(6)
    ]
    pairs = [ek.simulate(model, [own, water], noise=like, seed=k) for k, own in enumerate(bodies)]
    basis = linalg.orth(model.protocol.redundancy[1])

    def left(frames):  # what no body can give
        return np.median(np.linalg.norm(frames - frames @ basis @ basis.T, axis=1))

    frames, empty = np.swapaxes(pairs, 0, 1)
    assert left(frames) == pytest.approx(left(np.array(real[1::3])), rel=0.15)
    assert 0.5 < left(frames - empty) / left(real[1::3] - reference) < 2
