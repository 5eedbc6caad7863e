"""Measured tanks with the defaults. Places are model-labelled, in radii, to about 0.15."""

import numpy as np
import pytest
from scipy.io import loadmat

import eitkit as ek
from checks import near
from conftest import ROOT
from eitkit.cases import kuopio
from eitkit.cli import main

SETUPS = ROOT / "docs" / "setups"
KIT4 = {  # x, y, and −1 for plastic or 1 for metal
    "1_1": [(0, 0.52, -1)],
    "2_1": [(-0.38, -0.18, -1), (0.35, 0.2, -1)],
    "2_3": [(0.45, 0.4, 1), (0.22, -0.38, 1)],
    "4_1": [(0.28, -0.27, -1), (-0.08, 0.66, 1)],
    "4_4": [(0.13, -0.42, -1), (0.44, -0.05, 1)],
    "5_2": [(-0.38, -0.22, -1), (-0.08, 0.58, 1), (0.42, -0.14, 1)],
}


def assert_shows(image, objects, quiet=0.15, findings=()):
    mesh, logs = image.mesh, np.log(image.conductivity / image.background)
    radius, far = mesh.points.max(), np.ones(mesh.n_nodes, bool)
    for *place, sign in objects:
        assert sign * near(mesh, logs, np.multiply(place, radius), 0.15 * radius) > 0.5
        far &= np.linalg.norm(mesh.points / radius - place, axis=1) > 0.5
    assert tuple(finding.kind for finding in image.findings) == findings
    assert np.sqrt(np.average(logs**2, weights=far * mesh.masses("node"))) < quiet


@pytest.mark.sweep
@pytest.mark.parametrize("referenced", [True, False], ids=["reference", "absolute"])
@pytest.mark.parametrize("name", KIT4)
def test_kit4(data, name, referenced):
    paths = [data / "kit4" / f"datamat_{case}.mat" for case in (name, "1_0")]
    model, readings, reference = ek.io.read_setup("kit4").load(*paths)
    assert_shows(
        ek.reconstruct(model, readings, reference=reference if referenced else None), KIT4[name]
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ripgn", "mlsqr", "gauss-newton"])
def test_kit4_from_the_command_line(data, tmp_path, method):
    target, reference = (str(data / "kit4" / f"datamat_{name}.mat") for name in ("4_1", "1_0"))
    flags = ["--setup", "kit4", "--method", method, "--out", str(tmp_path)]
    assert main(["reconstruct", target, "--reference", reference, *flags]) == 0
    assert_shows(ek.Image.load(tmp_path / "datamat_4_1.npz"), KIT4["4_1"], 0.2)


def test_the_challenges_sound_files_pass_the_screening(data):
    files = data / "ktc2023" / "data1.mat", data / "ktc2023" / "ref.mat"
    assert ek.imaging.screen(*ek.io.read_setup("ktc2023").load(*files)).findings == ()


def test_levels_of_the_challenge(data):
    targets = list(kuopio.training(data / "ktc2023"))[::4]
    assert [np.isfinite(t.readings).sum() for t in targets] == [
        2356,
        1624,
        1404,
        1200,
        1012,
        630,
        513,
    ]


@pytest.mark.slow
@pytest.mark.parametrize("level", [1, 4, 5, 7])
def test_score_on_the_training_targets(data, level):
    materials, scores = ek.io.read_setup("ktc2023").tables["segmentation"]["materials"], []
    for target in kuopio.training(data / "ktc2023", range(level, level + 1)):
        image = ek.reconstruct(target.model, target.readings, reference=target.calibration)
        assert image.findings == ()
        scores.append(ek.metrics.ktc_score(image.segment(materials).grid(256), target.truth))
    assert np.mean(scores) > 0.9
    assert min(scores) > 0.85


def test_heart_and_lungs_without_a_reference(data):
    model, readings = ek.io.read_setup(SETUPS / "rpi-chest.toml").load(
        data / "rpi-chest" / "ACT2000r.txt"
    )
    image = ek.reconstruct(model, readings)
    places = 0.15 * np.array([(0.05, -0.5), (-0.55, 0.2), (0.55, 0.2), (0, 0.2)])
    heart, *lungs, between = (
        near(model.mesh, image.conductivity, p, 0.02) / image.background for p in places
    )
    assert heart > 1.5
    assert max(lungs) < 0.65
    assert between > 1.3 * max(lungs)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eitkit.FindingWarning")
def test_small_and_manchester_tanks(data):
    """Both have electrodes that are far shorter than their water is deep."""
    for name, target, reference, objects in [
        ("small-tank", "metal-at-1-plastic-at-5.csv", None, [(0, 0.7, 1), (0.7, 0, -1)]),
        ("manchester-tank", "plastic_2_90.txt", "water_1.txt", [(0, 0.7, -1), (-0.7, 0, -1)]),
    ]:
        setup = ek.io.read_setup(SETUPS / f"{name}.toml")
        measured = setup.read(data / name / target)
        model = setup.model(measured)
        convert = setup.converter(measured, model)
        empty = (
            measured.reference
            if reference is None
            else setup.read(data / name / reference).readings
        )
        assert_shows(
            ek.reconstruct(model, convert(measured.readings).real, reference=convert(empty).real),
            objects,
            0.25,
            ("depth",),
        )


@pytest.mark.slow
def test_the_newborn_breathes_with_two_lungs(data, tmp_path):
    flags = ["--setup", str(SETUPS / "neonate.toml"), "--out", str(tmp_path)]
    assert main(["reconstruct", str(data / "neonate" / "P04P-1016.get"), *flags]) == 0
    stack = np.load(tmp_path / "P04P-1016.frames.npy")
    curve = np.nan_to_num(stack).mean(axis=(1, 2))
    assert np.abs(np.fft.rfft(curve))[1:].argmax() + 1 in (8, 9, 10)  # breaths in 17 s
    tidal = np.tensordot(curve, stack[:, 20:44], 1).mean(axis=0)
    right, middle, left = tidal[12:28].max(), tidal[32:46].min(), tidal[46:58].max()
    assert min(right, left) > 2 * abs(middle)


@pytest.mark.sweep
@pytest.mark.parametrize("name", [*KIT4, "1_2", "3_1", "3_4"])
def test_no_finding_on_an_ordinary_kit4_tank(data, name):
    paths = [data / "kit4" / f"datamat_{case}.mat" for case in (name, "1_0")]
    model, readings, reference = ek.io.read_setup("kit4").load(*paths)
    assert ek.reconstruct(model, readings, reference=reference, method="linear").findings == ()
    assert name in KIT4 or ek.reconstruct(model, readings, reference=reference).findings == ()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*got the model's signs", "ignore::eitkit.FindingWarning")
@pytest.mark.parametrize(("case", "bad"), [(1, []), (2, [(7,)]), (3, [])])
def test_the_bad_contact_in_the_pail(data, case, bad):
    angles, heights = np.arange(16) * np.pi / 8, np.resize([0.2, 0.1], 16)
    pail = ek.meshes.extrude(ek.meshes.disk(0.15, 16, 0.01, 0.025, first_angle=0), 0.3, 12)
    places = np.column_stack([0.15 * np.cos(angles), 0.15 * np.sin(angles), heights])
    model = ek.CEM(
        ek.meshes.with_electrodes(pail, places, 0.02), ek.protocols.adjacent(16), order=1
    )
    arrays = {
        k: np.ravel(v) for k, v in loadmat(data / "ottawa-pail" / "avgdata_ph2t1.mat").items()
    }
    readings, empty = (arrays[name][arrays["vvRef"] > 0] for name in (f"vvAvg{case}", "vvRef"))
    voltages = ek.imaging.Options(
        drive_voltages=arrays[f"currAvg{case}"] / arrays[f"voltsAvg{case}"]
    )
    for evidence in ({"reference": empty}, {"options": voltages}):
        findings = ek.imaging.screen(model, readings, **evidence).findings
        assert [finding.electrodes for finding in findings] == bad


def test_the_saturated_readings_of_a_swisstom_belt(data):
    frames = loadmat(data / "swisstom-human" / "landquart_data_2014.mat")["vv"].T[::8]
    pairs = [(i, j) for i in range(32) for j in range(32)]
    kept = [(i, j) for i, j in pairs if (j - i) % 32 in (2, 3, *range(7, 26), 29, 30)]
    protocol = ek.protocols.from_abmn(32, [(i, (i + 5) % 32, (j + 5) % 32, j) for i, j in kept])
    model = ek.CEM(ek.meshes.disk(n_electrodes=32, size=0.08), protocol, basis="node")
    mean = frames.mean(axis=0)
    screened = ek.imaging.screen(model, frames, mean, ek.imaging.Options(method="linear"))
    assert screened.findings[0].kind == "saturation"
    assert np.median(np.isnan(screened.readings).sum(axis=1)) < 145  # and no electrode with them
    assert np.count_nonzero(np.isnan(screened.reference) != (np.abs(mean) > 11_000)) < 5


def test_poor_readings_of_a_patient_are_no_fault_of_an_electrode(data, capsys):
    assert main(["inspect", str(data / "ards-recruitment" / "1007_a.get")]) == 0
    report = capsys.readouterr().out
    assert "bad electrodes: none" in report
    assert "52 of 208 readings miss their reciprocals" in report


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eitkit.FindingWarning")
def test_the_small_tank_without_its_reference_is_in_doubt(data):
    path = data / "small-tank" / "metal-at-1-plastic-at-5.csv"
    model, readings = ek.io.read_setup(SETUPS / "small-tank.toml").load(path)
    findings = ek.reconstruct(model, readings.real).findings
    assert any("deeper than the model" in finding.message for finding in findings)
