"""Data sets of any family, their export and their scores."""

import json
import shutil

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import eitkit as ek
from conftest import ROOT
from eitkit.batch import Dataset, write_dataset
from eitkit.cli import main
from eitkit.synthetic import Crack, Disk, Noise, Phantom

FIXTURES = ROOT / "tests" / "fixtures"


def cracks(longest):
    def family(mesh, seed):
        length = np.random.default_rng(seed).uniform(0.2, longest)
        return Phantom(1.0, [(Crack([(0, 0), (length, 0)], 1e-3), 1e-6)])

    return family


@pytest.mark.slow
def test_a_function_without_a_name_runs_on_workers_and_is_not_mixed_with_another(model, tmp_path):
    options = {"chunk": 2, "grid": 4, "noise": 0.0}
    write_dataset(model, tmp_path, 4, phantom=cracks(0.8), workers=2, **options)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match="other phantoms"):
        write_dataset(model, tmp_path, 5, phantom=cracks(0.7), **options)
    with pytest.raises(ValueError, match="another phantom"):
        write_dataset(model, tmp_path, 5, **options)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    samples = write_dataset(model, tmp_path, 5, phantom=cracks(0.8), **options)
    [found] = samples.objects(3)
    assert (found["shape"], found["conductivity"], samples.background(3)) == ("Crack", 1e-6, 1)
    again = Phantom(1.0, [(Crack(found["points"], found["width"]), 1e-6)])
    assert_allclose(samples[3]["readings"], ek.simulate(model, again))


def test_ranges_phases_and_a_paired_reference(model, tmp_path):
    mesh = model.mesh.replace(regions={"core": np.hypot(*model.mesh.centroids.T) < 0.6})
    model = ek.CEM(mesh, model.protocol, 0.01)
    family = {"background": {"core": (0.1, 0.4), "other": (1, 2)}, "phase": (5, 20)}
    noise = Noise(gain=0.05, instrument=None)
    samples = write_dataset(
        model, tmp_path, 4, phantom=family, reference=True, noise=noise, workers=1
    )
    cores = np.array([samples.background(k)["core"] for k in range(4)])
    assert np.all((abs(cores) > 0.1) & (abs(cores) < 0.4)) and len(set(abs(cores))) == 4
    assert np.all(np.abs(np.angle(cores, deg=True) - 12.5) < 7.5)
    sample, phantom = samples[2], ek.synthetic.random_phantom(mesh, [0, 2], **family)
    true = ek.simulate(model, phantom) / ek.simulate(model, samples.background(2))
    assert_allclose(sample["readings"] / sample["reference"], true, 1e-9)
    assert np.isclose(sample["images"], samples.objects(2)[0]["conductivity"]).any()


def test_volumes_hold_each_object_where_it_is(tmp_path):
    mesh = ek.meshes.extrude(ek.meshes.disk(1, 6, 0.4, 0.45), 1.5, 3)
    model = ek.CEM(mesh, ek.protocols.adjacent(6))
    options = {"phantom": {"count": (1, 1), "radius": (0.15, 0.2)}, "workers": 1}
    samples = write_dataset(model, tmp_path / "a", 2, grid=(24, 32, 40), **options)
    low, high = np.array(samples.settings["box"])
    for k, sample in enumerate(samples):
        [ball] = samples.objects(k)
        z, y, x = np.argwhere(np.isclose(sample["images"], ball["conductivity"])).mean(axis=0) + 0.5
        assert_allclose(
            low + (high - low) * (x / 40, 1 - y / 32, z / 24), ball["center"], atol=0.02
        )
    with pytest.warns(UserWarning, match="one slice"):
        assert write_dataset(model, tmp_path / "b", 1, grid=8, **options)[0]["images"].shape == (
            8,
            8,
        )


def test_a_set_of_the_first_release_goes_on_in_its_own_way(tmp_path):
    old = Dataset(FIXTURES / "dataset-1")
    shutil.copytree(FIXTURES / "dataset-1", tmp_path / "set")
    model, family = ek.io.read_setup(FIXTURES / "setup-1.toml").model(), old.settings["phantom"]
    options = {"grid": 8, "noise": 0.01, "phantom": family, "workers": 1}
    grown = write_dataset(model, tmp_path / "set", 3, **options)  # it makes the chunk again
    assert_allclose(grown[1]["readings"], old[1]["readings"], 1e-7)
    assert_array_equal(grown[1]["images"], old[1]["images"])
    new = write_dataset(model, tmp_path / "new", 2, **options)
    assert 1e-4 < np.abs(new[1]["readings"] / old[1]["readings"] - 1).max() < 0.1
    with pytest.raises(ValueError, match="stored no objects"):
        grown.objects(0)
    with pytest.raises(ValueError, match="another reference"):
        write_dataset(model, tmp_path / "set", 4, reference=True, **options)


def test_the_command_takes_all_from_the_set_up(tmp_path, monkeypatch, capsys, reference):
    monkeypatch.chdir(tmp_path)
    np.save("empty.npy", 1.1 * reference)
    (tmp_path / "mine.py").write_text(
        "from eitkit.synthetic import Disk, Phantom\n"
        "def rods(mesh, seed): return Phantom(1.0, [(Disk((seed[1] / 5, 0), 0.2), 0.1)])"
    )
    (tmp_path / "a.toml").write_text(
        '[mesh]\nshape = "disk"\nsize = 0.15\n[simulation]\nphantom = "mine.py:rods"\nchunk = 2\n'
        'reference = true\ngrid = 9\nhdf5 = "all.h5"\n[simulation.noise]\nlike = "empty.npy"'
    )
    command = ["simulate", "--setup", "a.toml", "-n", "3", "--out", "set", "--grid", "4", "6"]
    assert main(command) == 1 and "--trust" in capsys.readouterr().err
    assert main([*command, "--trust", "--workers", "2"]) == 0
    samples = Dataset("set")
    with h5py.File("set/all.h5") as file:
        assert file["images"].shape == (3, 4, 6)
        for part, values in samples[2].items():
            assert_array_equal(file[part][2], values)
        assert json.loads(file["phantoms"][2])["objects"][0]["center"] == [0.4, 0]


def test_scores_have_their_known_values(model, tmp_path):
    rod = Phantom(2.0, [(Disk((0.2, 0), 0.4), 1.0)])
    samples = write_dataset(model, tmp_path, 2, phantom=lambda *_: rod, reference=True, workers=1)
    moved = np.linalg.norm(model.mesh.grid(64) - (-0.2, 0), axis=2) < 0.4
    methods = {
        "truth": lambda *_: samples[0]["images"],
        "flat": lambda model, *_: np.full(model.n_parameters, 2.0),
        "moved": lambda *_: 1 * moved,
        "ours": {"method": "pdipm"},
    }
    truth, flat, moved, ours = (row[1:3] for row in ek.cases.score(methods, tmp_path, model).rows)
    assert truth == [0, 1]
    assert flat == pytest.approx([np.sqrt(0.16 / (0.16 + 4 * 0.84)), 0], abs=0.005)
    assert moved[1] == pytest.approx(2 / 3 - np.sqrt(3) / 2 / np.pi, abs=0.015)
    assert ours[0] < 0.1 and ours[1] > 0.9


def test_scores_on_the_challenge(data):
    table = ek.cases.score(
        {"water": lambda *_: np.zeros((256, 256), int)}, data / "ktc2023", count=2
    )
    assert table.header[1] == "KTC score"
    assert table.rows[0][1:3] == pytest.approx([(0.0108 + 0.0453) / 2, 0], abs=1e-4)
