"""An image that cannot be trusted says so, wherever it goes; a sound one says nothing."""

import runpy

import numpy as np
import pytest

import eitkit as ek
from conftest import ROOT
from eitkit.cases import norms
from eitkit.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::eitkit.FindingWarning")

INPUTS = ROOT / "tests" / "fixtures" / "inputs"


def kinds(image):
    return [finding.kind for finding in image.findings]


def error_of(path):
    """As a share of a flat image's, for the body of the files in `INPUTS`."""
    image, axis = np.load(path)["image"], (np.arange(64) + 0.5) / 32 - 1
    truth = np.where(np.hypot(axis - 0.4, axis[::-1, None] - 0.3) < 0.2, 0.2, 1) + 0 * image
    return np.sqrt(
        np.nansum((image / np.nanmedian(image) - truth) ** 2) / np.nansum((1 - truth) ** 2)
    )


def run(name, out, *flags):
    return main(
        [
            "reconstruct",
            str(INPUTS / name),
            "--setup",
            "disk",
            "--grid",
            "64",
            "--out",
            str(out),
            *flags,
        ]
    )


@pytest.mark.parametrize("bounds", [(2, 3), (0.2, 0.6)])
def test_bounds_that_exclude_the_truth(model, readings, bounds):
    assert {"bounds", "misfit"} <= set(kinds(ek.reconstruct(model, readings, bounds=bounds)))


def test_bounds_that_are_not_reached(model, readings):
    assert kinds(ek.reconstruct(model, readings, bounds=(0.01, 100))) == []


def test_outliers_so_many_that_they_pass_for_noise():
    tank = norms.Tank(quick=True)
    spoilt = tank.readings(norms.INCLUSIONS, 0.02, 12)
    assert kinds(ek.reconstruct(tank.model, spoilt, pixels=150)) == ["flat"]


def test_an_alpha_that_flattens_the_image(model, readings, reference, image):
    assert kinds(ek.reconstruct(model, readings, alpha=1e6 * image.alpha)) == ["flat", "misfit"]
    assert kinds(ek.reconstruct(model, readings, alpha=3000 * image.alpha)) == ["misfit"]
    assert kinds(ek.reconstruct(model, readings, alpha=4 * image.alpha)) == []
    linear = {"method": "linear", "reference": reference}
    assert kinds(ek.reconstruct(model, readings, alpha=1e6, **linear)) == ["misfit"]
    assert kinds(ek.reconstruct(model, readings, **linear)) == []


@pytest.mark.parametrize("method", ["pdipm", "mlsqr", "linear"])
def test_a_flat_image_of_an_empty_tank_is_right(model, reference, method):
    assert kinds(ek.reconstruct(model, reference, method=method)) == []


@pytest.mark.parametrize("method", ["pdipm", "ripgn", "gauss-newton"])
def test_an_exact_fit_has_converged(model, method):
    assert kinds(ek.reconstruct(model, model.predict(1.0), method=method)) == []


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_a_linear_image_of_readings_in_another_unit(model, readings, reference, factor):
    linear = {"reference": reference, "method": "linear"}
    (finding,) = ek.reconstruct(model, factor * readings, **linear).findings
    assert "unit" in finding.message
    assert kinds(ek.reconstruct(model, factor * readings, rescale=True, **linear)) == []


def test_each_finding_is_a_warning_at_the_users_line(model, readings):
    with pytest.warns(ek.FindingWarning) as issued:
        image = ek.reconstruct(model, readings, bounds=(2, 3), max_iterations=1)
    assert [str(w.message) for w in issued] == [finding.message for finding in image.findings]
    assert {w.filename for w in issued} == {__file__}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["noisy-electrode", "dead-electrode"])
def test_a_bad_electrode_from_the_file_to_the_picture(tmp_path, capsys, name):
    assert run(f"{name}.csv", tmp_path) == 0
    image = ek.Image.load(tmp_path / f"{name}.npz")
    [finding] = image.findings
    assert (finding.electrodes, image.mesh.names[5]) == ((5,), "6")
    assert finding.message.startswith("Electrode 6 ")
    assert finding.message in capsys.readouterr().out
    assert any(text.get_text().startswith("Electrode 6 ") for text in image.plot().axes[0].texts)
    assert error_of(tmp_path / f"{name}.npz") < 0.6
    assert main(["inspect", str(INPUTS / f"{name}.csv")]) == 0
    assert finding.message in capsys.readouterr().out


@pytest.mark.slow
def test_no_screen_overrules(tmp_path, capsys):
    assert run("random-numbers.txt", tmp_path) == 1
    assert "--no-screen" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
    run("random-numbers.txt", tmp_path, "--no-screen")
    assert ek.Image.load(tmp_path / "random-numbers.npz").findings
    run("dead-electrode.csv", tmp_path, "--no-screen")
    assert "electrode" not in kinds(ek.Image.load(tmp_path / "dead-electrode.npz"))


def test_sound_files_have_none(tmp_path, capsys):
    assert run("clean.csv", tmp_path, "--reference", str(INPUTS / "empty.csv")) == 0
    assert run("skip-unstated.txt", tmp_path) == 0
    printed = capsys.readouterr().out
    assert "skip 4" in printed
    assert "warning" not in printed
    assert error_of(tmp_path / "clean.npz") < 0.35
    assert error_of(tmp_path / "skip-unstated.npz") < 0.6


def test_a_batch_with_a_recording(tmp_path, model, readings, reference):
    frames = np.linspace(reference, readings, 30) * np.random.default_rng(0).normal(
        1, 0.002, (30, 208)
    )
    frames[6:, model.protocol.involves(2)] = 0  # for most of the time
    np.save(tmp_path / "long.npy", frames)
    paths = [tmp_path / "long.npy", INPUTS / "clean.csv"]
    faulty, sound = ek.batch.reconstruct_files(paths, ek.io.read_setup("disk"), tmp_path, workers=1)
    [finding] = faulty.findings
    assert finding.message.startswith("Electrode 2 is dead in frames 6 to 29")
    assert f"warning (electrode): {finding.message}" in faulty.notes
    assert sound.findings == ()
    assert np.nanmax(np.abs(np.load(tmp_path / "long.frames.npy"))) < 2


def test_a_sweep_keeps_them(model, readings):
    dead = np.where(model.protocol.involves(3), 0, readings)
    with pytest.warns(ek.FindingWarning, match="Electrode 3"):
        [image] = ek.batch.sweep(model, dead, [30.0])
    assert kinds(image) == ["electrode"]


def test_a_result_of_format_1_has_none():
    assert ek.Image.load(ROOT / "tests" / "fixtures" / "result-1.npz").findings == ()


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 200, 25))
def test_no_false_alarm_on_sound_simulations(first):
    clean_findings = runpy.run_path(ROOT / "benchmarks" / "findings.py")["clean_findings"]
    assert {s: found for s in range(first, first + 25) if (found := clean_findings(s))} == {}
