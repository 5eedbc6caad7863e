import subprocess
import sys

import numpy as np
import pytest

import eitkit as ek
from eitkit.cli import main

SETUP = '[mesh]\nshape = "disk"\nsize = 0.15\n[model]\nbasis = "node"\n'


@pytest.fixture
def folder(tmp_path, monkeypatch, model, readings):
    monkeypatch.chdir(tmp_path)
    table = np.column_stack([model.protocol.abmn + 1, readings])
    np.savetxt("tank.csv", table, delimiter=",", header="A,B,M,N,voltage")
    (tmp_path / "coarse.toml").write_text(SETUP)
    return tmp_path


def test_help_imports_nothing_heavy():
    code = "import sys, eitkit.cli; eitkit.cli._parser(); print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_demo(folder):
    assert main(["demo"]) == 0
    assert ek.Image.load("out/demo.npz").converged
    assert (folder / "out" / "demo.png").stat().st_size > 10_000


def test_a_table_needs_only_the_disk_setup(folder):
    assert (
        main(
            [
                "reconstruct",
                "tank.csv",
                "--setup",
                "disk",
                "--grid",
                "40",
                "--segment",
                "--out",
                "out",
            ]
        )
        == 0
    )
    result = np.load("out/tank.npz")
    assert result["labels"][[14, 24, 0, 34], [28, 12, 0, 24]].tolist() == [1, 2, 0, 0]
    assert np.isnan(result["image"][0, 0])
    assert result["image"][14, 28] < result["image"][34, 24] / 2


def test_a_bad_file_stops_no_other(folder, capsys):
    (folder / "bad.csv").write_text("no numbers")
    assert (
        main(
            [
                "reconstruct",
                "bad.csv",
                "gone.csv",
                "tank.csv",
                "--setup",
                "coarse.toml",
                "--out",
                "out",
            ]
        )
        == 1
    )
    assert sorted(path.name for path in (folder / "out").iterdir()) == ["tank.npz", "tank.png"]
    errors = capsys.readouterr().err
    assert "bad.csv" in errors
    assert "2 of 3 files failed" in errors


def test_outputs_overwrite_neither_inputs_nor_each_other(folder, readings):
    for name in ("a", "b"):
        (folder / name).mkdir()
        np.save(f"{name}/$x^$.npy", readings)
    np.savez("own.npz", voltage=readings)
    before = (folder / "own.npz").read_bytes()
    command = (
        "reconstruct a/$x^$.npy b/$x^$.npy own.npz --setup coarse.toml --method linear --out ."
    )
    assert main(command.split()) == 0
    assert (folder / "own.npz").read_bytes() == before
    assert sorted(path.stem for path in folder.glob("*.png")) == ["$x^$-a", "$x^$-b", "own-result"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--setup kit5", "neither a file nor one of"),
        ("--setup disk --grid 100000", "grid size"),
        ("--setup disk --reference gone.csv", "does not exist"),
        ("--setup ktc2023", "32 electrodes"),
        ("--setup disk --method linear --segment", "Segmenting needs"),
        ("--setup coarse.toml --alpha -1", "alpha"),
    ],
)
def test_mistakes_get_one_line(folder, capsys, flags, message):
    assert main(f"reconstruct tank.csv --out out {flags}".split()) == 1
    errors = capsys.readouterr().err
    assert message in errors
    assert errors.count("\n") == 1


def test_inspect_names_order_sign_and_suspects(folder, capsys, model, phantom):
    rotating = model.replace(protocol=ek.protocols.adjacent(16, rotating=True))
    values = -ek.simulate(rotating, phantom)
    spoilt = ek.synthetic.Noise(relative=0.2).apply(values)
    np.savetxt("bare.txt", np.where(rotating.protocol.involves(6), spoilt, values))
    assert main(["inspect", "bare.txt"]) == 0
    report = capsys.readouterr().out
    assert "adjacent on 16 electrodes, rotating with the drive, with the sign U_N − U_M" in report
    assert "bad electrodes: 6\n" in report
    (folder / "stated.toml").write_text(SETUP + '[protocol]\npattern = "adjacent"')
    assert main(["inspect", "bare.txt", "--setup", "stated.toml"]) == 0
    assert "best fit: use `rotating = true` and negate them" in capsys.readouterr().out


def test_simulate(folder):
    assert (
        main(["simulate", "--setup", "coarse.toml", "--count", "3", "--grid", "8", "--out", "set"])
        == 0
    )
    assert ek.batch.Dataset("set")[2]["readings"].shape == (208,)
