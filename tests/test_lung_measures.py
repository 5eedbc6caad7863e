"""Regional measures of chests whose truth is known, and rhythms that are no breathing."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eitkit as ek
from eitkit.lungs import analyse, analyse_measurement
from eitkit.synthetic import BreathingChest

pytestmark = pytest.mark.filterwarnings("ignore::eitkit.FindingWarning")

SETUP, TIMES = ek.io.read_setup("chest-adult"), 1 + np.arange(600) / 20
X, Y = np.meshgrid(np.linspace(-1, 1, 24), np.linspace(1, -1, 24))
RIGHT, LEFT = (np.exp(-(((X - x) / 0.25) ** 2) - (Y / 0.5) ** 2) for x in (-0.45, 0.45))
WAVE = np.sin(2 * np.pi * TIMES / 4)[:, None, None]


@pytest.fixture(scope="module")
def chest():
    return BreathingChest(SETUP.model().replace(mesh=ek.meshes.chest(size=0.009), order=1))


def true_images(chest):
    images = chest.images(TIMES, 24)
    return images + 0.002 * np.random.default_rng(0).normal(size=images.shape)


def of_readings(frames, protocol):
    return analyse_measurement(ek.io.Measurement(frames, protocol), SETUP, 20, screen=False)


def both_ways(chest):
    """The analyses of the true images, and of those from the readings."""
    frames = chest.readings(TIMES, 0.002)
    return analyse(true_images(chest), 20), of_readings(frames, chest.model.protocol)


def test_a_lung_that_is_lost_raises_the_inhomogeneity():
    found = [analyse(WAVE * (RIGHT + share * LEFT), 20) for share in (1, 0.5, 0.1, 0)]
    lungs = np.maximum(RIGHT, LEFT) >= 0.2 * RIGHT.max()
    for analysis, share in zip(found, (1, 0.5, 0.1, 0), strict=True):
        values = (RIGHT + share * LEFT)[lungs]
        expected = np.abs(values - np.median(values)).sum() / values.sum()
        assert analysis.global_inhomogeneity == pytest.approx(expected, abs=0.01)
    assert found[-1].global_inhomogeneity > 0.95 > 0.45 > found[0].global_inhomogeneity


def test_a_given_region_is_used_or_refused():
    found = analyse(WAVE * (RIGHT + LEFT), 20, lung_region=np.where(X < 0, 1, np.nan))
    assert found.left_share == 0 and np.array_equal(found.lung_region, X < 0)
    with pytest.raises(ValueError, match=r"shape \(24, 24\)"):
        analyse(WAVE * RIGHT, 20, lung_region=np.ones((32, 32)))


def test_a_lung_with_a_tenth_of_the_air_keeps_its_share(chest):
    for found in both_ways(replace(chest, left_share=0.1)):
        assert found.left_share == pytest.approx(0.1, abs=0.03)


@pytest.mark.parametrize("degrees", [120, 180])
def test_a_lung_that_fills_out_of_phase(chest, degrees):
    for found in both_ways(replace(chest, left_share=0.3, left_delay=4 * degrees / 360)):
        assert found.left_share == pytest.approx(0.3, abs=0.03)
        right, left = map(np.nanmedian, np.hsplit(found.delay_image, 2))
        seconds = (left - right) * found.inspiration_seconds
        assert seconds == pytest.approx(4 * degrees / 360, abs=0.15)
        assert ["out of phase" in finding.message for finding in found.findings] == [True]


@pytest.mark.parametrize("degrees", [0, 60, 120])
def test_pendelluft_of_two_sines(degrees):
    late = np.sin(2 * np.pi * TIMES / 4 - np.radians(degrees))[:, None, None]
    found = analyse(WAVE * (RIGHT > 0.3) + 0.5 * late * (LEFT > 0.3), 20)
    expected = 1.5 / abs(1 + 0.5 * np.exp(1j * np.radians(degrees))) - 1
    assert found.pendelluft == pytest.approx(expected, abs=0.01)


def test_time_constants_of_the_front_and_the_back(chest):
    for found, tolerance in zip(
        both_ways(replace(chest, time_constants=(0.3, 0.8))), (0.05, 0.2), strict=True
    ):
        halves = np.nanmedian(found.time_constant_image.reshape(2, -1), axis=1)
        assert_allclose(halves, [0.3, 0.8], rtol=tolerance)


def test_a_level_that_drifts_leaves_the_time_constant(chest):
    own = replace(chest, time_constants=(0.5, 0.5), beat=0)
    drift = -0.05 * TIMES[:, None, None] * own.images([1.6], 24)  # a fifth of a breath in each
    assert analyse(true_images(own) + drift, 20).time_constant == pytest.approx(0.5, rel=0.07)


def test_silent_spaces_are_the_lungs_that_do_not_breathe(chest):
    lungs = chest.images([1.6], 24)[0] - replace(chest, tidal_change=0).images([1.6], 24)[0] > 0
    found = analyse(true_images(replace(chest, front_share=0.99)), 20, lung_region=lungs)
    behind = lungs[12:].sum() / lungs.sum()
    assert found.silent_spaces == pytest.approx({"front": 0, "back": behind}, abs=0.03)
    healthy, collapsed = (both_ways(replace(chest, front_share=s))[1] for s in (0.5, 0.99))
    assert healthy.silent_spaces["back"] < 0.05 < 0.12 < collapsed.silent_spaces["back"]


def test_the_outside_may_be_zero_or_nan():
    inside, images = X**2 + (Y / 0.7) ** 2 < 1, WAVE * (RIGHT + 0.7 * LEFT)
    zero, nan = (analyse(np.where(inside, images, outside), 20) for outside in (0, np.nan))
    assert zero.layer_shares == pytest.approx(nan.layer_shares) and nan.layer_shares["front"] > 0.05
    assert zero.tidal_change == pytest.approx(nan.tidal_change)


TURNS = 2 * np.pi * TIMES * 22 / 60
PATHS = {
    "round": (0.55 * np.cos(TURNS), 0.55 * np.sin(TURNS), 1),
    "across": (0.6 * np.cos(TURNS), 0, 1),
    "to and fro": (0.4 + 0.1 * np.cos(TURNS), 0.3, 1),
    "dipped": (0, 0, 1.4 + 0.4 * np.cos(TURNS)),
}


@pytest.fixture(scope="module")
def pail():
    mesh = ek.meshes.extrude(ek.meshes.disk(size=0.2), 2, electrode_height=0.2)
    model = ek.CEM(mesh, ek.protocols.adjacent(16), order=1, basis="node")
    return model, model.predict(1.0), model.jacobian(1.0)


@pytest.mark.parametrize("path", PATHS)
def test_a_ball_in_a_pail_is_no_breathing(pail, path):
    (model, empty, jacobian), places = pail, np.transpose(np.broadcast_arrays(*PATHS[path]))
    balls = np.exp(-np.sum((model.mesh.points - places[:, None]) ** 2, axis=2) / 0.2**2)
    noise = 1 + 5e-4 * np.random.default_rng(0).normal(size=(len(TIMES), len(empty)))
    found = of_readings((empty - balls @ jacobian.T) * noise, model.protocol)
    assert (found.breaths_per_minute, found.pulse_per_minute, found.left_share) == (None,) * 3
    assert "seems a movement" in found.findings[-1].message


@pytest.mark.parametrize("perfusion", [0, 0.5])
def test_a_heartbeat_in_a_held_breath_is_the_pulse(chest, perfusion):
    """With much perfusion, the global curve is the lungs', and the heart has the other sign."""
    held = replace(chest, tidal_change=0, pulse_per_minute=55)
    filling = replace(held, beat=0, tidal_change=perfusion * held.beat, breaths_per_minute=55)
    moving = 0.02 * np.sin(2 * np.pi * TIMES / 10)[:, None, None] * X * Y  # six times a minute
    found = analyse(true_images(held) - filling.images(TIMES, 24) + moving, 20)
    assert (found.breaths_per_minute, found.breaths) == (None, ())
    assert found.pulse_per_minute == pytest.approx(55, rel=0.02)
    assert "the heart's" in found.findings[0].message


def test_a_heart_to_the_left_of_the_midline_that_empties_as_both_lungs_fill():
    heart = np.exp(-(((X - 0.22) / 0.15) ** 2) - ((Y - 0.55) / 0.2) ** 2)
    found = analyse(
        np.sin(2 * np.pi * TIMES * 55 / 60)[:, None, None] * (RIGHT + LEFT - 0.7 * heart), 20
    )
    assert (found.breaths_per_minute, round(found.pulse_per_minute)) == (None, 55)


def test_one_lung_that_breathes_as_fast_as_a_pulse_is_breathing(chest):
    for found in both_ways(
        replace(chest, breaths_per_minute=55, pulse_per_minute=140, left_share=0)
    ):
        assert found.breaths_per_minute == pytest.approx(55, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["lungs", "greit"])
def test_two_rings_show_targets_at_their_heights(prior):
    mesh, finer = (ek.meshes.chest(dim=3, rings=[0.13, 0.21], size=size) for size in (0.04, 0.03))
    model, other = (
        ek.CEM(own, ek.protocols.rings(2, 16), 1e-5, basis="node", order=1) for own in (mesh, finer)
    )
    options = SETUP.tables["reconstruction"] | {"prior": prior, "screen": False}
    before = finer.by_region(options["background"], "node")
    linear = ek.Reconstructor(model, other.predict(before), **options)
    for height in (0.13, 0.21):
        ball = np.linalg.norm(finer.points - (0.07, 0, height), axis=1) < 0.03
        image = -linear(other.predict(before * (1 - 0.3 * ball)))
        weights = (image - image.max() / 2).clip(0) * mesh.masses("node")
        assert weights @ mesh.points[:, 2] / weights.sum() == pytest.approx(height, abs=0.02)
