"""The analysis of breathing: against the simulation, eitprocessing, and measured recordings."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eitkit as ek
from eitkit.cli import main
from eitkit.lungs import analyse, analyse_measurement
from eitkit.synthetic import BreathingChest

pytestmark = pytest.mark.filterwarnings("ignore::eitkit.FindingWarning")

SETUP = ek.io.read_setup("chest-adult")


@pytest.fixture(scope="module")
def chest():
    model = SETUP.model().replace(mesh=ek.meshes.chest(size=0.009), order=1)
    return BreathingChest(model, left_share=0.4, front_share=0.6)


def noisy(chest, seconds=60, rate=20, noise=0.003, times=None):
    images = chest.images(1 + np.arange(seconds * rate) / rate if times is None else times, 24)
    return images + noise * np.random.default_rng(0).normal(size=images.shape)


def measured(chest, frames, rate=20):
    return analyse_measurement(ek.io.Measurement(frames, chest.model.protocol), SETUP, rate)


def kinds(analysis):
    return [finding.kind for finding in analysis.findings]


def test_breaths_and_shares_of_the_true_images(chest):
    found = analyse(noisy(chest), 20)
    assert found.findings == ()
    assert (found.breaths_per_minute, found.pulse_per_minute) == pytest.approx((15, 71), rel=0.01)
    assert (found.left_share, found.front_share) == pytest.approx((0.4, 0.6), abs=0.025)
    assert_allclose([*found.quadrant_shares.values()], [0.36, 0.24, 0.24, 0.16], atol=0.02)
    assert sum(found.layer_shares.values()) == pytest.approx(1)
    _, peaks, ends, changes, _, regular = np.array(found.breaths).T
    assert_allclose(peaks, 4.6 + 4 * np.arange(len(peaks)), atol=0.11)
    assert_allclose(ends - peaks, 2.1, atol=0.4)  # anywhere in the pause
    assert_allclose(changes, np.nanmean(np.subtract(*chest.images([1.6, 0], 24))), rtol=0.04)
    assert regular.all() and len(peaks) >= 13
    curves = found.regional_curves()
    assert_allclose(sum(curves.values()), 2 * found.breathing.level, atol=1e-12)


def test_the_two_signals_are_parted(chest):
    found, times = analyse(noisy(chest), 20), 1 + np.arange(1200) / 20
    beats = chest.images(times, 24) - replace(chest, beat=0).images(times, 24)
    beats -= beats.mean(axis=0)
    assert np.nanstd(found.heartbeat.images() - beats) < 0.3 * np.nanstd(beats)


def test_measures_of_an_image_that_can_be_worked_out_by_hand():
    tidal = np.zeros((8, 6))
    tidal[1, 1], tidal[1, 4], tidal[6, 4], tidal[3, 3] = 1, 2, 5, 0.9  # the last is under a fifth
    found = analyse(np.sin(np.arange(400) * np.pi / 20)[:, None, None] * tidal / 2, 10)
    assert_allclose(found.tidal_image, tidal, atol=0.02)
    assert (found.left_share, found.front_share) == pytest.approx((7 / 8, 3 / 8))
    # The mirror image of the pixel with 5 is in the region too, so the median is 1.5.
    assert found.global_inhomogeneity == pytest.approx((0.5 + 0.5 + 3.5 + 1.5) / 8)
    assert found.centre_of_ventilation == pytest.approx((33 / 8 / 6, 37 / 8 / 8))
    assert np.nanmean(found.delay_image) == pytest.approx(np.arccos(0.2) / np.pi, abs=0.01)
    assert found.pulse_per_minute is None


@pytest.mark.parametrize("delay", [0, 0.3])
def test_the_delay_of_the_back(chest, delay):
    found = analyse(noisy(replace(chest, delay=delay)), 20)
    front, back = np.nanmedian(found.delay_image.reshape(2, -1), axis=1)
    assert (back - front) * found.inspiration_seconds == pytest.approx(delay, abs=0.03)
    # Two groups of pixels with the shares p and 1 − p deviate by √(p (1 − p)) of their distance.
    p = np.isfinite(found.delay_image[:12]).sum() / np.isfinite(found.delay_image).sum()
    seconds = found.delay_inhomogeneity * found.inspiration_seconds
    assert seconds == pytest.approx(np.sqrt(p * (1 - p)) * delay, abs=0.02)


@pytest.mark.parametrize(
    ("breaths", "pulse", "rate", "expected"),
    [
        (12, 60, 20, 60),  # at a harmonic
        (50, 160, 13, 160),
        (600, 130, 44, 130),
        (6, 48, 10, 48),
        (12, 71, 1, None),
        (15, 110, 3, None),  # it would pass for 70
    ],
)
def test_rates(chest, breaths, pulse, rate, expected):
    own = replace(chest, breaths_per_minute=breaths, pulse_per_minute=pulse)
    found = analyse(noisy(own, 60, rate), rate)
    assert found.breaths_per_minute == pytest.approx(breaths, rel=0.02)
    assert found.pulse_per_minute == (expected and pytest.approx(expected, rel=0.02))


@pytest.mark.parametrize("noise", [0, 0.003])
@pytest.mark.parametrize("breaths", [14, 23, 41])
def test_a_harmonic_is_no_pulse(chest, breaths, noise):
    """Each lung has a waveform of its own, so the harmonics have another pattern."""
    images = noisy(replace(chest, breaths_per_minute=breaths, beat=0, delay=4 / breaths), noise=0)
    images[..., 12:] = np.nanmax(images) * (images[..., 12:] / np.nanmax(images)) ** 3
    images += noise * np.random.default_rng(1).normal(size=images.shape)
    assert analyse(images, 20).pulse_per_minute is None


def test_holds_and_steps_of_the_level(chest):
    times = np.arange(2400) / 20
    held = np.interp(times, [0, 21.6, 36.6, 75, 95, 120], [0, 21.6, 21.6, 60, 60, 85])
    air = noisy(replace(chest, beat=0), times=held)
    beats = replace(chest, tidal_change=0).images(times, 24)
    level = 2.5 * np.clip(times - 52, 0, 2)[:, None, None] * chest.images(1.6, 24)
    found = analyse(air + beats + level, 20)
    assert (found.breaths_per_minute, found.pulse_per_minute) == pytest.approx((15, 71), rel=0.02)
    assert found.left_share == pytest.approx(0.4, abs=0.025)
    assert 2 <= sum(not breath.regular for breath in found.breaths) <= 4
    assert "level moves" in found.findings[0].message


@pytest.mark.parametrize("noise", [0, 1])
def test_without_breathing_nothing_is_told(noise, tmp_path):
    with pytest.warns(ek.FindingWarning, match="No inspiration"):
        found = analyse(noise * np.random.default_rng(0).normal(size=(600, 8, 8)), 20)
    written = ek.lungs.write_report(found, tmp_path / "a")
    stored = json.loads(written[1].read_text("utf-8"))
    assert {stored[k] for k in ("breaths_per_minute", "pulse_per_minute", "left_share")} == {None}


def test_a_heartbeat_alone_does_not_pass_for_breathing(chest):
    found = analyse(noisy(replace(chest, tidal_change=0)), 20)
    assert "breathing" in kinds(found)


@pytest.mark.parametrize(
    ("images", "rate"),
    [
        (np.ones((50, 8)), 20),
        (np.ones((2, 8, 8)), 20),
        (np.ones((50, 8, 8), complex), 20),
        (np.full((50, 8, 8), np.nan), 20),
        *((np.ones((50, 8, 8)), rate) for rate in (0, np.nan, None, "20")),
    ],
)
def test_bad_arguments(images, rate):
    with pytest.raises(ValueError, match=r"must be|needs|No image"):
        analyse(images, rate)


@pytest.mark.parametrize(("breaths", "rate"), [(15, 50), (600, 44)])
def test_the_temporal_prior_keeps_the_signal_and_drops_the_noise(chest, breaths, rate):
    own, times = replace(chest, breaths_per_minute=breaths), np.arange(30 * rate) / rate
    options = SETUP.tables["reconstruction"] | {"screen": False}
    linear = ek.Reconstructor(SETUP.model(), own.readings(times).mean(axis=0), **options)
    clean, given = (linear(own.readings(times, noise), 16) for noise in (0, 0.01))
    smooth = ek.imaging.smooth_in_time(given)
    assert np.nanstd(smooth - clean) < np.nanstd(given - clean) / 3
    assert np.nansum(smooth * clean) == pytest.approx(np.nansum(clean**2), rel=0.01)


def test_from_readings_of_a_3d_chest():
    model = ek.CEM(ek.meshes.chest(dim=3, size=0.03), ek.protocols.adjacent(16), order=1)
    solid = BreathingChest(model, 18, 80, left_share=0.35, front_share=0.6, delay=0.3)
    found = measured(solid, solid.readings(np.arange(800) / 20, 0.005))
    assert found.findings == ()
    assert (found.breaths_per_minute, found.pulse_per_minute) == pytest.approx((18, 80), rel=0.01)
    assert (found.left_share, found.front_share) == pytest.approx((0.35, 0.6), abs=0.05)
    front, back = np.nanmedian(found.delay_image.reshape(2, -1), axis=1)
    assert (back - front) * found.inspiration_seconds == pytest.approx(0.3, rel=0.3)


def test_faults_of_the_readings_leave_the_measures(chest):
    frames, rng = chest.readings(np.arange(800) / 20, 0.002), np.random.default_rng(0)
    sound = measured(chest, frames)
    frames[200:500, chest.model.protocol.involves(4)] = 0
    frames[600:603], frames[700] = 0, np.nan
    frames[:, 50] *= rng.normal(1, 0.05, 800)
    found = measured(chest, frames)
    assert [f.electrodes for f in found.findings if f.kind == "electrode"] == [(4,)]
    assert "4 frames have no image" in found.findings[-1].message
    assert found.breaths_per_minute == pytest.approx(15, rel=0.01)
    assert found.left_share == pytest.approx(sound.left_share, abs=0.015)


def test_a_noisy_reading_is_weighted_down(chest):
    frames = chest.readings(np.arange(400) / 20, 0.0005)
    sound = measured(chest, frames).global_curve
    frames[:, 13] *= np.random.default_rng(0).normal(1, 0.03, 400)
    unweighted = SETUP.tables | {"reconstruction": {"alpha": 5, "noise": np.abs(frames[0])}}
    given = ek.io.Measurement(frames, chest.model.protocol)
    ours, plain = (
        analyse_measurement(given, setup, 20).global_curve - sound
        for setup in (SETUP, replace(SETUP, tables=unweighted))
    )
    assert np.diff(ours, 4).std() < np.diff(plain, 4).std() / 3


@pytest.mark.filterwarnings("ignore:::eitprocessing")
def test_against_eitprocessing(chest):
    pytest.importorskip("eitprocessing")
    from eitprocessing.datahandling.eitdata import EITData, Vendor
    from eitprocessing.features.breath_detection import BreathDetection
    from eitprocessing.features.rate_detection import RateDetection
    from eitprocessing.parameters.eeli import EELI
    from eitprocessing.parameters.tidal_impedance_variation import TIV
    from eitprocessing.roi import get_geometric_mask
    from eitprocessing.roi.tiv import TIVLungspace

    times = np.arange(1200) / 20
    images = replace(chest, beat=0.01).images(times + 1) * (1 + times / 200)[:, None, None]
    theirs = EITData("a", 1200, times, 20.0, Vendor.SIMULATED, pixel_impedance=images)
    ours, total = analyse(theirs.pixel_impedance, 20), theirs.get_summed_impedance()
    pixels = np.isfinite(images[0]).sum()
    assert_allclose(pixels * ours.global_curve, total.values, atol=1e-9)
    rates = 60 * np.array(RateDetection("adult").apply(theirs))
    assert_allclose([ours.breaths_per_minute, ours.pulse_per_minute], rates, rtol=0.02)

    peaks = [breath.middle_time for breath in BreathDetection().find_breaths(total).values]
    shared = [min(ours.breaths, key=lambda own: abs(own.peak - peak)) for peak in peaks]
    assert len(ours.breaths) - 1 <= len(shared) >= 12
    _, own_peaks, _, changes, levels, _ = np.array(shared).T
    assert_allclose(own_peaks, peaks, atol=0.11)
    assert_allclose(pixels * changes, TIV().compute_parameter(total).values, rtol=0.02)
    tolerance = 0.02 * pixels * changes.mean()
    assert_allclose(pixels * levels, EELI().compute_parameter(total).values, atol=tolerance)

    captured = {}
    lungs = TIVLungspace(threshold=0.2).apply(theirs, captures=captured)
    breathing = np.isfinite(lungs.mask)
    assert np.array_equal(breathing | breathing[:, ::-1], ours.lung_region)
    tidal = lungs.apply(captured["mean TIV"]).values
    names = ["L", "V", "L1", "L2", "L3", "L4", "Q1", "Q2", "Q3", "Q4"]
    shares = [np.nansum(get_geometric_mask(k).mask * tidal) / np.nansum(tidal) for k in names]
    own = [*ours.layer_shares.values(), *ours.quadrant_shares.values()]
    assert_allclose([ours.left_share, ours.front_share, *own], shares, atol=0.005)


# The set-up, the frame rate unless the file has it, and the rates per minute that are known.
RECORDINGS = {
    "neonate/P04P-1016.get": ("neonate", None, 35, ...),
    "ottawa-breathing/vivo150905_t1_004.get": ("adult", 13, 35, 93),
    "ottawa-breathing/vivo150905_t2_001.get": ("adult", 13, 18.4, 58.5),
    "swisstom-human/landquart_data_2014.mat": ("adult", None, 9.9, 74),
    "draeger/ID_SC_10_60.eit": ("adult", None, None, None),
    "pig-peep/p1130107.get": ("pig", None, 42, ...),
    "pig-peep/p1130122.get": ("pig", None, 42, ...),
    "pig-left-injury/2-control.RAW": ("pig", 1, 10.5, None),
    "pig-left-injury/2-injury.RAW": ("pig", 1, 10.0, None),
    "pig-left-injury/5-control.RAW": ("pig", 1, 12.2, None),
    "pig-left-injury/5-injury.RAW": ("pig", 1, 12.2, None),
    "pig-hfov/CHB_pig06-ref.get": ("pig", 44, 14.6, 97),
    "pig-hfov/CHB_pig06-55.get": ("pig", 44, 618, 160),
} | {
    f"ards-recruitment/1007_{name}.get": ("adult", 13, breaths, 148.5)
    for name, breaths in zip(
        ["a", "b2", "c1", "c2", "c3", "c4", "d1", "d2"],
        [29, 27, 29, 29, 33, 37, 37, 35],
        strict=True,
    )
}


@pytest.fixture(scope="module")
def real(data):
    @cache
    def analysed(part):
        [name] = [name for name in RECORDINGS if part in name]
        setup = ek.io.read_setup(f"chest-{RECORDINGS[name][0]}")
        setup = setup.mirrored() if "ottawa" in name else setup
        return analyse_measurement(setup.read(data / name), setup, RECORDINGS[name][1])

    return analysed


@pytest.mark.sweep
@pytest.mark.parametrize("name", RECORDINGS)
def test_measured_rates(real, name):
    found, (_, _, breaths, pulse) = real(name), RECORDINGS[name]
    assert found.breaths_per_minute == (breaths and pytest.approx(breaths, rel=0.08))
    if pulse is not ...:
        assert found.pulse_per_minute == (pulse and pytest.approx(pulse, rel=0.08))
    assert ("reciprocity" in kinds(found)) == ("ards" in name)
    assert "misfit" not in kinds(found)
    assert not any("out of phase" in finding.message for finding in found.findings)


def strong_left_share(analysis):
    tidal = analysis.tidal_image
    strong = np.where(tidal >= 0.2 * np.nanmax(tidal), tidal, 0)
    return strong[:, 16:].sum() / strong.sum()


@pytest.mark.slow
def test_a_breath_that_is_held_is_no_breathing(real):
    found = real("swisstom")
    images = found.breathing.images() + found.heartbeat.images()
    for start, end in [(19.5, 30), (34.5, 49)]:
        held = analyse(images[(found.times > start) & (found.times < end)], found.frame_rate)
        assert held.breaths_per_minute is None and kinds(held) == ["breathing"]


@pytest.mark.slow
@pytest.mark.parametrize("part", ["neonate", "t1_004", "t2_001", "p1130107", "pig06-ref", "_c1"])
def test_a_measured_heartbeat_alone_is_the_pulse(real, part):
    found = analyse(real(part).heartbeat.images(), real(part).frame_rate)
    assert found.breaths_per_minute is None
    assert found.pulse_per_minute == pytest.approx(real(part).pulse_per_minute, rel=0.06)


def test_injured_pigs_lose_their_left_lung(real):
    for pig in "25":
        injury, control = real(f"{pig}-injury"), real(f"{pig}-control")
        assert strong_left_share(injury) < strong_left_share(control) - 0.15
        # The measure also counts what little the injured lung still does.
        assert strong_left_share(injury) < injury.left_share < control.left_share - 0.13


def test_recruitment_moves_the_ventilation_to_the_back(real):
    assert np.all(np.diff([real(f"_c{k}").front_share for k in range(1, 5)]) < 0)


@pytest.mark.parametrize("part", ["neonate", "t1_004", "t2_001", "swisstom"])
def test_two_lungs(real, part):
    across = np.nanmean(real(part).tidal_image[8:22], axis=0)
    right, left = across[:14].argmax(), 18 + across[18:].argmax()
    assert across[right:left].min() < 0.8 * min(across[right], across[left])
    assert 0.3 < real(part).left_share < 0.6


@pytest.mark.slow
def test_the_command_asks_for_a_frame_rate_and_doubts_a_logs(data, tmp_path, capsys):
    def run(name, *flags):
        status = main(
            ["lungs", str(data / name), "--setup", "chest-pig", *flags, "--out", str(tmp_path)]
        )
        return status or json.loads(next(tmp_path.glob("*.json")).read_text("utf-8"))

    assert run("pig-left-injury/2-injury.RAW") == 1
    assert "--frame-rate" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
    name = "pig-hfov/CHB_pig06-55.get"
    assert [finding["kind"] for finding in run(name)["findings"]] == ["timing"]
    found, mirrored = run(name, "--frame-rate", "44"), run(name, "--frame-rate", "44", "--mirrored")
    assert (found["frame_rate"], found["findings"]) == (44, [])
    assert found["left_share"] + mirrored["left_share"] == pytest.approx(1, abs=0.04)
