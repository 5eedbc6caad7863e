"""Bad electrodes and readings are found, named and left out; sound ones are not."""

import re
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import eitkit as ek
from eitkit.imaging import Options, screen
from eitkit.metrics import relative_error
from eitkit.screening.conventions import restored_signs
from eitkit.screening.expectation import readings_through
from eitkit.screening.ridge import Ridge
from eitkit.synthetic import Disk, Noise, Phantom, measure

pytestmark = pytest.mark.filterwarnings("ignore::eitkit.FindingWarning")

ROWS = ek.protocols.adjacent(16).abmn
PROTOCOLS = {
    "adjacent": ek.protocols.adjacent(16),
    "half": ek.protocols.from_abmn(16, ROWS[ROWS[:, 0] < ROWS[:, 2]]),
    "skip": ek.protocols.skip(16, 4, rotating=True),
    "opposite": ek.protocols.opposite(16),
    "driven": ek.protocols.adjacent(16, include_driven=True),
    "trigonometric": ek.protocols.trigonometric(16),
    "voltage": ek.protocols.voltage_driven(16),
}
BODY = Phantom(1.0, [(Disk((0.4, 0.3), 0.25), 0.3)])
FLAT = 0.18  # the relative error of a flat image


@cache
def models(name):
    mesh = ek.meshes.disk(size=0.14, edge_size=0.08)
    model = ek.CEM(mesh, PROTOCOLS[name], 0.01, basis="node")
    return model, model.replace(mesh=ek.meshes.finer(mesh), basis="cell")


def measured(name, body=BODY, seed=0):
    return np.array(measure(models(name)[1], body, 0.003, seed))


def spoilt(name, fault, bad, values=None):
    values = measured(name) if values is None else values
    errors = np.median(np.abs(values)) * np.random.default_rng(1).normal(size=values.shape)
    wrong = {
        "zero": 0 * values,
        "dead": 0.003 * errors,
        "noisy": errors,
        "saturated": np.abs(values).max() * np.sign(values),
    }
    return np.where(readings_through(PROTOCOLS[name])[bad].any(axis=0), wrong[fault], values)


def named(findings):
    return sorted(k for finding in findings for k in finding.electrodes)


@pytest.mark.parametrize("stored", [np.array, sparse.csr_array], ids=["dense", "sparse"])
def test_leaving_rows_out_of_a_ridge_is_fitting_without_them(stored):
    rng = np.random.default_rng(0)
    columns, data, rows = 3 * rng.normal(size=(60, 9)), rng.normal(size=60), np.arange(60) < 7
    data[[20, 40]] += 100

    def cost(kept):
        stacked, padded = np.vstack([columns[kept], np.eye(9)]), np.append(data[kept], np.zeros(9))
        return np.linalg.lstsq(stacked, padded)[1][0]

    ridge, every = Ridge(stored(columns), np.ones(60, bool)), np.ones(60, bool)
    gain = ridge.gain_without(ridge.residual(data), rows)
    assert gain == pytest.approx(cost(every) - cost(~rows), rel=1e-6)
    trimmed = ridge.trimmed(data, 5)
    assert sorted(np.concatenate(trimmed.outliers)) == [20, 40]
    assert trimmed.cost == pytest.approx(cost(~np.isin(range(60), [20, 40])), rel=1e-6)


@pytest.mark.sweep
@pytest.mark.parametrize("referenced", [False, True], ids=["absolute", "reference"])
@pytest.mark.parametrize("bad", [[5], [1, 6, 11]], ids=["one", "three"])
@pytest.mark.parametrize("fault", ["zero", "dead", "noisy", "saturated"])
@pytest.mark.parametrize("name", PROTOCOLS)
def test_bad_electrodes_are_named_and_left_out(name, fault, bad, referenced):
    reference = measured(name, 1.0, 1) if referenced else None
    screened = screen(models(name)[0], spoilt(name, fault, bad), reference)
    assert named(screened.findings) == bad
    assert_array_equal(np.isnan(screened.readings), readings_through(PROTOCOLS[name])[bad].any(0))


@pytest.mark.sweep
@pytest.mark.parametrize("where", ["readings", "reference", "both", "calibration"])
@pytest.mark.parametrize("method", ["pdipm", "mlsqr", "linear"])
def test_the_image_is_that_of_the_other_electrodes(method, where):
    model, frames = models("adjacent")[0], [measured("adjacent"), measured("adjacent", 1.0, 1)]
    lost = [np.where(model.protocol.involves(9), np.nan, frame) for frame in frames]
    wanted = ek.reconstruct(model, lost[0], reference=lost[1], method=method)
    if where in ("readings", "both"):
        frames[0] = spoilt("adjacent", "noisy", [9], frames[0])
    if where != "readings":
        frames[1] = spoilt("adjacent", "dead", [9], frames[1])
    reference = ek.calibrate(model, frames[1]) if where == "calibration" else frames[1]
    with pytest.warns(ek.FindingWarning, match="Electrode 9"):
        image = ek.reconstruct(model, frames[0], reference=reference, method=method)
    [finding] = image.findings
    assert (finding.kind, finding.electrodes) == ("electrode", (9,))
    assert ("in the reference" in finding.message) == (where != "readings")
    errors = [relative_error(model.mesh, x.conductivity, BODY) for x in (image, wanted)]
    assert errors[0] < 1.1 * errors[1]


@pytest.mark.parametrize("name", ["driven", "trigonometric", "voltage"])
def test_a_high_contact_impedance(name):
    model, fine = models(name)
    loose = fine.replace(contact_impedance=np.where(np.arange(16) == 4, 10, 0.01))
    image = ek.reconstruct(model, np.array(measure(loose, BODY, 0.003)))
    assert named(image.findings) == [4]
    assert relative_error(model.mesh, image.conductivity, BODY) < 0.7 * FLAT


@pytest.mark.parametrize(("drive", "sense"), [(0.85, 1), (1, 0.7), (0.4, 0.4)])
def test_a_loose_electrode_that_scales_its_readings(drive, sense):
    factors = np.where((ROWS[:, :2] == 9).any(axis=1), drive, 1)
    factors = factors * np.where((ROWS[:, 2:] == 9).any(axis=1), sense, 1)
    assert named(screen(models("adjacent")[0], factors * measured("adjacent")).findings) == [9]


def test_drive_voltages_show_a_loose_electrode():
    model, voltages = models("adjacent")[0], np.random.default_rng(0).uniform(0.9, 1.1, 16)
    assert not screen(model, measured("adjacent"), None, Options(drive_voltages=voltages)).findings
    voltages[[11, 12]] *= 1.8
    [finding] = screen(model, measured("adjacent"), None, Options(drive_voltages=voltages)).findings
    assert finding.electrodes == (12,)
    with pytest.raises(ValueError, match="drive_voltages must be"):
        screen(model, measured("adjacent"), None, Options(drive_voltages=voltages[:5]))


@pytest.mark.sweep
@pytest.mark.parametrize("contrast", [1e-3, 1e3])
@pytest.mark.parametrize("radius", [0.1, 0.3])
@pytest.mark.parametrize("name", PROTOCOLS)
def test_an_object_before_an_electrode_is_not_blamed_on_it(name, radius, contrast):
    body = Phantom(1.0, [(Disk((0, 0.98 - radius), radius), contrast)])
    for reference in (None, measured(name, 1.0, 1)):
        assert screen(models(name)[0], measured(name, body), reference).findings == ()


@pytest.mark.sweep
@pytest.mark.parametrize("unsigned", [False, True], ids=["signed", "magnitudes"])
@pytest.mark.parametrize("pair", [(3, 4), (2, 10)])
@pytest.mark.parametrize("name", ["adjacent", "half", "skip", "trigonometric"])
@pytest.mark.filterwarnings("ignore:.*got the model's signs")
def test_swapped_leads(name, pair, unsigned):
    (model, fine), order = models(name), np.arange(16)
    order[list(pair)], own = pair[::-1], PROTOCOLS[name]
    wired = ek.protocols.Protocol(own.drives[:, order], own.senses[:, order], own.patterns)
    readings = np.array(measure(fine.replace(protocol=wired), BODY, 0.003))
    image = ek.reconstruct(model, np.abs(readings) if unsigned else readings)
    assert [(f.electrodes, "swapped" in f.message) for f in image.findings[:1]] == [(pair, True)]
    if name != "trigonometric":  # all its patterns drive the two, so no reading is left unspoilt
        assert len(image.findings) == 1
        assert relative_error(model.mesh, image.conductivity, BODY) < 0.7 * FLAT


@pytest.mark.parametrize("method", ["pdipm", "mlsqr", "linear"])
def test_outliers_are_counted_and_do_no_harm(method):
    model, clean = models("adjacent")[0], measured("adjacent")
    options = {"method": method, "reference": measured("adjacent", 1.0, 1)}
    images = [ek.reconstruct(model, x, **options) for x in (Noise(outliers=5).apply(clean), clean)]
    [finding] = images[0].findings
    assert (finding.kind, finding.message[:23]) == ("outliers", "5 readings are outliers")
    errors = [relative_error(model.mesh, image.conductivity, BODY) for image in images]
    assert errors[0] < 1.1 * errors[1]


@pytest.mark.parametrize("soft", [False, True])
def test_saturated_readings(soft):
    clean = measured("skip")
    limit = np.quantile(np.abs(clean), 0.7)
    cut = np.clip(clean, -limit, limit) * (1 + soft * 0.01 * np.random.default_rng(0).random(208))
    screened = screen(models("skip")[0], cut)
    assert [finding.kind for finding in screened.findings] == ["saturation"]
    assert np.isnan(screened.readings[np.abs(clean) > limit]).all()
    assert np.isnan(screened.readings).mean() < 0.45


def recording():
    phases = np.sin(np.arange(60) / 5)[:, None]
    empty, full = (np.array(measure(models("adjacent")[1], body)) for body in (1.0, BODY))
    frames = (empty + phases * (full - empty) / 3) * np.random.default_rng(0).normal(
        1, 0.003, (60, 208)
    )
    return empty, frames


def test_a_recording_says_from_when_to_when():
    model, (empty, clean) = models("adjacent")[0], recording()
    frames = clean.copy()
    frames[10:45] = spoilt("adjacent", "noisy", [3], frames[10:45])
    frames[30:33] = spoilt("adjacent", "zero", [12], frames[30:33])
    frames[50] = spoilt("adjacent", "zero", [12], frames[50])
    linear = ek.Reconstructor(model, empty)
    for findings in (
        linear.screen(frames).findings,
        linear.image(frames).findings,
        ek.reconstruct(model, frames, reference=empty, method="linear").findings,
        ek.reconstruct(model, frames, method="linear").findings,
    ):
        spans = [(f.electrodes, re.search("in (frames .*?):", f.message)[1]) for f in findings]
        assert spans == [((3,), "frames 10 to 44"), ((12,), "frames 30 to 32 and 50")]
    with pytest.warns(ek.FindingWarning, match="Electrode"):
        images = linear(frames)
    assert_allclose(images[:10], linear(clean[:10]))
    assert np.abs(images - linear(clean)).max() < 0.5 * np.abs(linear(clean)).max()
    assert_allclose(linear.curve(frames), images @ model.mesh.masses("node") / np.pi, rtol=0.01)


@pytest.mark.parametrize("fault", ["zeros", "noise", "reversed"])
def test_blank_frames_of_a_recording(fault):
    model, (empty, frames) = models("adjacent")[0], recording()
    frames, noise = frames.copy(), 1e-4 * np.random.default_rng(0).normal(size=(3, 208))
    frames[20:23] = {"zeros": 0, "noise": noise, "reversed": -frames[20:23]}[fault]
    (finding,) = ek.Reconstructor(model, empty).screen(frames).findings
    assert "blank or reversed in frames 20 to 22" in finding.message
    assert finding in ek.reconstruct(model, frames, method="linear").findings


@pytest.mark.filterwarnings("ignore:The reference readings are all positive")
@pytest.mark.parametrize("name", ["adjacent", "skip"])
def test_either_the_reference_or_a_frame_may_be_magnitudes(name):
    model, empty, frame = models(name)[0], measured(name, 1.0, 1), measured(name)
    right = ek.Reconstructor(model, empty)(frame)
    for given, reference in [(abs(frame), empty), (frame, abs(empty)), (abs(frame), abs(empty))]:
        image = ek.Reconstructor(model, reference).image(given)
        assert image.findings == ()
        assert_allclose(
            image.conductivity, ek.Reconstructor(model, empty).image(frame).conductivity
        )
        assert_allclose(ek.Reconstructor(model, reference)(given), right)


@pytest.mark.filterwarnings("ignore:The reference readings are all positive")
def test_noise_may_turn_some_of_all_positive_readings_negative():
    model, empty = models("adjacent")[0], measured("adjacent", 1.0, 1)
    frame = spoilt("adjacent", "noisy", [5])
    assert (empty < 0).all()
    image = ek.Reconstructor(model, -empty).image(-frame)
    assert [finding.electrodes for finding in image.findings] == [(5,)]
    assert_allclose(image.conductivity, ek.Reconstructor(model, empty).image(frame).conductivity)


def test_no_frames_give_no_images():
    model = models("adjacent")[0]
    images = ek.Reconstructor(model, measured("adjacent", 1.0))(np.empty((0, 208)))
    assert images.shape == (0, model.n_parameters)


@pytest.mark.slow
def test_without_screening_the_readings_are_taken_as_given():
    model = models("adjacent")[0]
    random = np.random.default_rng(0).uniform(size=208)
    for readings in (
        spoilt("adjacent", "zero", [5]),
        -measured("adjacent"),
        measured("skip"),
        random,
    ):
        for method in ("pdipm", "linear"):
            image = ek.reconstruct(model, readings, method=method, screen=False)
            assert "electrode" not in [finding.kind for finding in image.findings]
        assert_array_equal(
            screen(model, readings, readings, Options(screen=False)).readings, readings
        )
    assert ek.reconstruct(model, random, screen=False).findings
    for refused, message in [(random, "do not fit"), (measured("skip"), "They fit skip 4")]:
        with pytest.raises(ValueError, match=f"{message}.*screen=False"):
            ek.reconstruct(model, refused)


@pytest.mark.parametrize("seed", [4, 10])
def test_strong_objects_that_crowd_the_tank_get_no_reading_left_out(seed):
    model, fine = models("adjacent")
    family = {"count": (2, 4), "radius": (0.1, 0.22), "contrast": (10, 1000), "clearance": 0.02}
    readings = measure(fine, ek.synthetic.random_phantom(model.mesh, seed, **family), 0.002)
    assert screen(model, readings).findings == ()
    assert screen(model, spoilt("adjacent", "dead", [6], readings)).findings[0].electrodes == (6,)


def test_an_outlier_is_found_in_readings_that_were_averaged_with_their_reciprocals():
    model, readings = models("adjacent")[0], measured("adjacent")
    readings[45] += np.abs(readings).max()
    twins = [ROWS.tolist().index(row) for row in ROWS[:, [2, 3, 0, 1]].tolist()]
    screened = screen(model, (readings + readings[twins]) / 2)
    assert np.flatnonzero(np.isnan(screened.readings)).tolist() == [45, twins[45]]


def test_random_sizes_with_the_right_signs_are_refused():
    model = models("adjacent")[0]
    readings = np.sign(model.predict(1.0)) * np.random.default_rng(0).uniform(0.5, 1, 208)
    assert ek.calibration.conventions(model, readings)[0].misfit < 0.4  # as a body's may be
    with pytest.raises(ValueError, match="in any common order or sign"):
        restored_signs(model, readings)


@pytest.mark.parametrize("electrode", range(0, 16, 3))
def test_halved_readings_are_not_blamed_on_a_partner_in_the_skip_protocol(electrode):
    model, fine = (each.replace(protocol=ek.protocols.skip(16, 2)) for each in models("skip"))
    own = (model.protocol.abmn == electrode).any(axis=1)
    readings = measure(fine, ek.synthetic.random_phantom(model.mesh, electrode), 0.003)
    (finding,) = screen(model, np.where(own, 0.5, 1) * readings).findings
    assert finding.electrodes == (electrode,)
