"""Several recordings of one subject, and trials of PEEP."""

import csv
import json
import shutil
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import device_files
import eitkit as ek
from eitkit.cli import main
from eitkit.lungs import analyse_steps, analyse_together
from eitkit.synthetic import BreathingChest

pytestmark = pytest.mark.filterwarnings("ignore::eitkit.FindingWarning")

PEEPS, TIMES = [20, 15, 10], np.arange(200) / 10
# Compliances by step. The front is best at the lowest PEEP, and the back at the highest.
FRONT, BACK = np.array([0.5, 0.8, 1.0]), np.array([2.0, 1.6, 0.5])


def blocks(front, back):
    image = np.zeros((8, 8))
    image[1:4, [1, 2, 5, 6]], image[4:7, [1, 2, 5, 6]] = front, back
    return image


def steps(driving=(10, 10, 10)):
    wave = (1 - np.cos(2 * np.pi * TIMES / 2))[:, None, None] / 2
    return [
        peep * blocks(1, 1) + pressure * wave * blocks(front, back)
        for peep, pressure, front, back in zip(PEEPS, driving, FRONT, BACK, strict=True)
    ]


def check_trial(study, tolerance=0.005):
    assert_allclose([step.collapse for step in study.steps], (2 - BACK) / 3, atol=tolerance)
    assert_allclose([step.overdistension for step in study.steps], (1 - FRONT) / 3, atol=tolerance)
    assert study.crossing_peep == pytest.approx(15 + 5 * 0.2 / 0.7, abs=30 * tolerance)


def test_collapse_and_overdistension_as_worked_out_by_hand():
    study = analyse_steps(steps((12, 8, 15)), 10, peep=PEEPS, driving_pressure=[12, 8, 15])
    check_trial(study)
    assert_allclose(np.nan_to_num(study.steps[1].compliance_image), blocks(0.8, 1.6), atol=0.01)
    assert_allclose(study.changes("end_expiratory_image")[2], -10 * blocks(1, 1), atol=0.1)


def test_the_steps_of_one_recording_are_found():
    whole = np.concatenate(steps())
    study = analyse_steps([whole], 10, peep=PEEPS, driving_pressure=10)
    assert_allclose([step.analysis.start for step in study.steps], [0, 20, 40], atol=2.2)
    check_trial(study, 0.01)
    assert [step.peep for step in analyse_steps([whole], 10).steps] == [None] * 3
    with pytest.raises(ValueError, match="up 0 times and down 2 times"):
        analyse_steps([whole], 10, peep=PEEPS[::-1])


def test_steady_breathing_is_one_step():
    noisy = steps()[0] + np.random.default_rng(0).normal(size=(200, 8, 8))
    assert len(analyse_steps([noisy], 10).steps) == 1


def test_a_step_without_a_pressure_is_a_finding():
    first, second, third = steps()
    whole = np.concatenate([first + 9 * blocks(1, 1), first, second, third - 4 * blocks(1, 1)])
    [finding] = analyse_steps([whole], 10, peep=[20, 15, 10], driving_pressure=10).findings
    assert "also jumps at" in finding.message


def test_no_pressure_is_guessed():
    study = analyse_steps(steps(), 10, peep=PEEPS)
    assert {step.collapse for step in study.steps} == {None} and study.crossing_peep is None
    assert "--driving-pressure" in study.findings[0].message


def test_of_a_way_up_and_down_the_way_down_is_the_trial():
    study = analyse_steps([steps()[2], *steps()], 10, peep=[10, *PEEPS], driving_pressure=10)
    assert study.steps[0].collapse is None
    check_trial(replace(study, steps=study.steps[1:]))


@pytest.mark.parametrize(
    "pressures", [{"peep": [5, 10]}, {"peep": [5, -1, 3]}, {"peep": PEEPS, "driving_pressure": 0}]
)
def test_wrong_pressures_are_refused(pressures):
    with pytest.raises(ValueError, match=r"peep|driving_pressure"):
        analyse_steps(steps(), 10, **pressures)


@cache
def recorded(step):
    """Readings of a chest whose lungs hold less air, and whose back breathes less, at each step."""
    protocol = ek.protocols.adjacent(16, rotating=True)
    model = ek.CEM(ek.meshes.chest(size=0.009), protocol, order=1)
    chest = BreathingChest(model, 20, front_share=0.3 + 0.2 * step, lungs=0.09 + 0.01 * step)
    return np.abs(chest.readings(np.arange(300) / 20, 0.001, seed=step))


def draeger_file(path, *numbers):
    """With the ventilator's pressure, which lags by five frames."""
    high = np.roll((np.arange(300) / 60) % 1 < 0.4, 5)
    mbar = np.concatenate([(PEEPS[k] + 12 * high) / 1.01972 for k in numbers])
    frames = np.concatenate([recorded(k) for k in numbers])
    path.write_bytes(device_files.draeger(frames, pressure=mbar))
    return str(path)


def run(out, *arguments):
    return main(["lungs", *map(str, arguments), "--setup", "chest-adult", "--out", str(out)])


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    """The outputs for three files and a broken one, with the pressures in their channels."""
    folder = tmp_path_factory.mktemp("trial")
    names = [
        draeger_file(folder / name, k) for k, name in enumerate(["=a.eit", "b.eit", "study.eit"])
    ]
    (folder / "cut.eit").write_bytes(b"\0\1")
    assert run(folder / "out", *names, folder / "cut.eit", "--together", "--arrays") == 1
    return folder / "out"


@pytest.mark.slow
def test_files_together_share_a_reference_and_a_region(trial):
    study = json.loads((trial / "study.json").read_text("utf-8"))
    rows = study["steps"]
    assert [(row["peep"], row["driving_pressure"]) for row in rows] == [(p, 12) for p in PEEPS]
    assert np.all(np.diff([row["end_expiratory_level"] for row in rows]) < -0.02)
    assert (
        np.all(np.diff([row["collapse"] for row in rows]) > 0.1)
        and 10 < study["crossing_peep"] < 20
    )
    assert "cut.eit is left out" in study["findings"][0]["message"]
    with open(trial / "study.csv", newline="", encoding="utf-8") as file:
        table = list(csv.DictReader(file))
    assert [row["source"] for row in table] == ["'=a.eit", "b.eit", "study.eit"]
    assert float(table[1]["silent_spaces.back"]) == pytest.approx(rows[1]["silent_spaces"]["back"])

    stacks, own = np.load(trial / "study.npz"), np.load(trial / "study-result.arrays.npz")
    assert_allclose(stacks["tidal_image"][2], own["tidal_image"])
    assert np.array_equal(stacks["lung_region"], own["lung_region"])
    levels = np.nanmean(np.load(trial / "study-result.images.npy"), axis=(1, 2))
    assert_allclose(levels, own["global_curve"], atol=0.002)


def test_a_ventilator_s_channel_parts_one_recording(tmp_path):
    setup = ek.io.read_setup("chest-adult")
    study = analyse_together([setup.read(draeger_file(tmp_path / "a.eit", 0, 1, 2))], setup)
    assert [step.peep for step in study.steps] == PEEPS
    assert_allclose([step.analysis.start for step in study.steps], [0, 15, 30], atol=3.2)


def test_files_one_by_one_get_a_table_and_a_time_can_be_chosen(tmp_path, capsys):
    long, short = draeger_file(tmp_path / "long.eit", 0, 2), draeger_file(tmp_path / "short.eit", 1)
    np.savetxt(tmp_path / "right.csv", np.tile(np.arange(32) < 16, (32, 1)), "%d", ";")
    flags = ["--start", 16, "--end", 29, "--lung-region", tmp_path / "right.csv"]
    assert run(tmp_path / "out", short, long, *flags) == 1
    assert "short.eit: It lasts 15.0 s" in capsys.readouterr().err
    with open(tmp_path / "out/summary.csv", newline="", encoding="utf-8") as file:
        bad, good = csv.DictReader(file)
    assert "It lasts" in bad["error"] and (bad["left_share"], good["left_share"]) == ("", "0")
    assert float(good["front_share"]) == pytest.approx(0.7, abs=0.06)
    with open(tmp_path / "out/long.breaths.csv", newline="") as file:
        assert float(next(csv.DictReader(file))["peak_s"]) == pytest.approx(19.2, abs=0.11)
    assert run(tmp_path / "out", long, "--driving-pressure", 10) == 1


@pytest.mark.slow
def test_the_pages_fit_a_phone(trial):
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if browser is None:
        pytest.skip("Chromium is not on the PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=browser).new_page()
        page.set_viewport_size({"width": 390, "height": 800})
        for name in ("b.html", "study.html"):
            page.goto((trial / name).as_uri())
            assert page.evaluate("document.documentElement.scrollWidth") <= 390
            # Pictures have at most 150 dots to the inch, so these keep their letters legible.
            shrunk = page.evaluate("[...document.images].map(i => i.naturalWidth / i.width)")
            assert len(shrunk) >= 5 and max(shrunk) < 1.7
        assert "recommends no setting" in page.inner_text("body")


def test_the_trial_of_a_patient(data):
    setup = ek.io.read_setup("chest-adult")
    files = [setup.read(data / f"ards-recruitment/1007_c{k}.get") for k in range(1, 5)]
    study = analyse_together(files, setup, 13, peep=[15, 20, 25, 30], driving_pressure=15)
    assert study.crossing_peep == pytest.approx(22, abs=1.5)
    levels = [step.analysis.end_expiratory_level for step in study.steps]
    assert_allclose([levels[0], levels[3]], [-0.030, 0.024], atol=0.005)
    order = np.argsort([step.analysis.global_inhomogeneity for step in study.steps])
    assert order.tolist() == [2, 3, 1, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "times"), [("p1130107", [70, 78, 85, 92, 100]), ("p1130122", [67, 76, 83, 90, 99])]
)
def test_the_five_steps_down_of_a_pig(data, name, times):
    setup = ek.io.read_setup("chest-pig")
    recording = setup.read(data / f"pig-peep/{name}.get")
    for peep in (None, [25, 20, 15, 10, 5, 0]):
        starts = [
            step.analysis.start for step in analyse_together([recording], setup, peep=peep).steps
        ]
        assert_allclose(starts[-5:], times, atol=2)
        assert times[0] - starts[-6] == pytest.approx(8, abs=2)
