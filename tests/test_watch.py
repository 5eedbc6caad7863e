"""`eitkit watch`, and the reading of frames that are still being written."""

import io
import signal
import subprocess
import sys
import time
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eitkit as ek
from eitkit.cli import main
from eitkit.io.arriving.parts import Parts
from eitkit.io.arriving.sources import Source
from eitkit.synthetic import Disk, Phantom

MODEL = ek.CEM(ek.meshes.disk(size=0.15), ek.protocols.adjacent(16, 1e-3))
SETUP = '[mesh]\nshape = "disk"\nsize = 0.2\n'


@cache
def frames(count=6):
    """An empty tank, with a rod from half of the frames on."""
    empty, full = (
        ek.simulate(MODEL, b) for b in (1.0, Phantom(1.0, [(Disk((0.5, 0), 0.25), 0.5)]))
    )
    exact = np.where(2 * np.arange(count)[:, None] < count, empty, full)
    return exact * (1 + 0.002 * np.random.default_rng(0).normal(size=exact.shape))


def joined(values, delimiter=","):
    return delimiter.join(f"{value:.8e}" for value in values)


def long_table(k, frame):
    rows = zip(MODEL.protocol.abmn + 1, frame, strict=True)
    return "".join(f"{k},{a},{b},{m},{n},{v:.8e}\n" for (a, b, m, n), v in rows)


# What stands above the frames, and the text of frame k.
LAYOUTS = {
    "rows": ("", lambda k, f: joined(f) + "\n"),
    "header": (",".join(f"v{j}" for j in range(208)) + "\n", lambda k, f: joined(f) + "\r\n"),
    "data frame": ("," + ",".join(map(str, range(208))) + "\n", lambda k, f: f"{k},{joined(f)}\n"),
    "clock": ("# tank\n", lambda k, f: f"{0.01 * k + 5}\t" + joined(f, "\t") + "\n"),
    "decimal commas": ("", lambda k, f: joined(f, ";").replace(".", ",") + "\n"),
    "cut start": ("1.5e-3,2.5e-4,3e-4\n", lambda k, f: joined(f) + "\n"),
    "labels": ("ready\n", lambda k, f: f"temperature: 21.5\nframe {k}: {joined(f, ', ')}\n"),
    "drives": ("", lambda k, f: "".join(joined(r, " ") + "\n" for r in f.reshape(16, 13)) + "\n"),
    "one column": ("", lambda k, f: joined(f, "\n") + "\n"),
    "indices": (
        "".join(f"V[{j}] = 0.001\n" for j in range(190, 208)),
        lambda k, f: "scan\n" + "".join(f"V[{j}] = {v:.8e}\n" for j, v in enumerate(f)),
    ),
    "electrodes": ("frame,A,B,M,N,voltage\n", long_table),
}


def text_of(layout, values):
    header, line = LAYOUTS[layout]
    return header + "".join(line(k, frame) for k, frame in enumerate(values))


@pytest.fixture
def parts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tank.toml").write_text(SETUP)
    return Parts(ek.io.read_setup("tank.toml"), None, tmp_path / "scratch.txt")


def taken(source, finished=False):
    return [frame for part in source.new_frames(finished) for frame in part.frames]


@pytest.mark.sweep
@pytest.mark.parametrize("n_readings", [None, 208])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_frames_come_whole_however_the_text_is_cut(tmp_path, parts, layout, n_readings):
    parts.n_readings, path, found = n_readings, tmp_path / "log.txt", []
    source, content = Source(path, parts), text_of(layout, frames()).encode()
    assert taken(source) == []  # the file is not there yet
    for start in range(0, len(content), step := len(content) // 9 + 7):
        with open(path, "ab") as file:
            file.write(content[start : start + step])
        found += taken(source)
    assert_allclose(found, frames(), rtol=1e-7)
    assert taken(source, True) == [] and parts.left_out == []


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_last_number_is_taken_only_when_the_writer_has_finished(tmp_path, parts, encoding):
    (path := tmp_path / "log.csv").write_text("# 5 µA\n" + text_of("rows", frames())[:-1], encoding)
    source = Source(path, parts)
    assert len(taken(source)) == 5
    assert_allclose(taken(source, True), frames()[5:], rtol=1e-7)


@pytest.mark.parametrize(("layout", "bad"), [("rows", 2), ("drives", 6), ("electrodes", 6)])
def test_a_damaged_frame_is_reported_and_the_rest_go_on(tmp_path, parts, layout, bad):
    content = text_of(layout, frames(9)).replace(f"{frames(9)[bad, 20]:.8e}", "1.2.3x")
    (path := tmp_path / "log.csv").write_text(content)
    assert_allclose(taken(Source(path, parts), True), np.delete(frames(9), bad, 0), rtol=1e-7)
    assert len(parts.left_out) == 1 and f"after {bad} others" in parts.left_out[0]


@pytest.mark.parametrize("name", ["all.npy", "columns.csv"])
def test_a_file_that_is_written_anew_gives_each_frame_once(tmp_path, parts, name):
    source, found = Source(path := tmp_path / name, parts), []
    for count in (2, 4, 6):
        content = io.BytesIO()
        if name.endswith("npy"):
            np.save(content, frames()[:count])
        else:
            np.savetxt(content, frames()[:count].T, delimiter=",")
        for end in (content.tell() // 2 + 5, None):
            path.write_bytes(content.getvalue()[:end])
            found += taken(source)
    assert_allclose(found, frames())


@pytest.mark.parametrize("layout", ["rows", "one column", "electrodes"])
def test_a_folder_is_read_in_order_and_a_half_written_file_is_waited_for(tmp_path, parts, layout):
    (folder := tmp_path / "device").mkdir()
    (folder / "notes.md").write_text("Tank 3\n")
    source, found = Source(folder, parts), []
    for k, frame in enumerate(frames(), 8):
        content = text_of(layout, [frame])
        for end in (0, content.find("\n", len(content) // 2) + 1, len(content) - 2, None):
            (folder / f"frame{k}.csv").write_text(content[:end])
            found += taken(source)
    assert_allclose(found, frames(), rtol=1e-7)
    assert_allclose(taken(Source(folder, parts), True), frames(), rtol=1e-7)


def test_the_images_are_those_of_a_reconstructor_and_a_bad_electrode_is_told_once(parts, capsys):
    values = frames(40).copy()
    values[30:, MODEL.protocol.involves(5)] = 0
    np.savetxt("log.csv", values, delimiter=",")
    assert main(["watch", "log.csv", "--setup", "tank.toml", "--timeout", "0.1"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line.split(":")[0] for line in lines if line.startswith("frame")] == [
        f"frame {k}" for k in range(40)
    ]
    [warning] = [line for line in lines if line.startswith("warning")]
    assert "Frame 30: Electrode 5" in warning and lines[-1].endswith("electrode 5 left out")
    model, readings = parts.setup.load("log.csv")
    expected = ek.Reconstructor(model, readings[:10].mean(axis=0))(readings[:30], 64)
    assert_allclose(np.load("out/frames.npy")[:30], expected, atol=1e-5)
    assert_allclose(np.load("out/readings.npy"), readings)

    flags = ["--reference", "log.csv", "--grid", "8", "--temporal", "kalman", "--movement"]
    assert main(["watch", "log.csv", "--setup", "tank.toml", "--timeout", "0.1", *flags]) == 0
    assert np.load("out/frames-2.npy").shape == (40, 8, 8)
    assert np.load("out/frames.npy").shape == (40, 64, 64)


def test_a_source_without_frames_is_an_error_that_says_why(parts, tmp_path, capsys):
    (tmp_path / "log.csv").write_text("1.5,2.5,3.5,4.5,5.5,6.5,7.5,8.5,9.5,10.5\n" * 3)
    assert main(["watch", "log.csv", "--setup", "tank.toml", "--timeout", "0.1"]) == 1
    assert "No frame came from log.csv. It states no protocol" in capsys.readouterr().err


def watcher(source, **streams):
    command = [sys.executable, "-m", "eitkit", "watch", source, "--setup", "tank.toml"]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **streams)


@pytest.fixture
def no_screen(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")


def test_standard_input_is_followed_to_its_end(parts, tmp_path, no_screen):
    content = "\0\1boot\n" + text_of("labels", frames(12))
    lines = watcher("-", stdin=subprocess.PIPE).communicate(content, 120)[0].splitlines()
    assert len(lines) == 12 and (tmp_path / "out/input.txt").read_text() == content
    assert np.nanmin(np.load("out/frames.npy")[-1]) < -0.1


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
def test_ctrl_c_keeps_all_that_another_process_has_written(parts, tmp_path, no_screen):
    with watcher("log.csv") as process, open("log.csv", "w") as log:
        try:
            for k, frame in enumerate(frames(30)):
                line = joined(frame) + "\n"
                for half in (line[:-6], line[-6:]):
                    print(half, end="", file=log, flush=True)
                    time.sleep(0.005)
                if k == 12:
                    assert process.stdout.readline().startswith("frame 0:")
            print(line[:-6], end="", file=log, flush=True)
        finally:
            process.send_signal(signal.SIGINT)
        assert process.wait(120) == 0
    assert_allclose(np.load("out/readings.npy"), frames(30), rtol=1e-7)
    assert len(np.load("out/frames.npy")) == 30 and (tmp_path / "out/latest.png").exists()
