"""The recordings of clinical devices: measured ones, and ones written from their layouts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import device_files
import eitkit as ek
from eitkit.cli import main
from eitkit.io.devices import records
from eitkit.synthetic import BreathingChest


def recording(protocol, count):
    model = ek.CEM(ek.meshes.chest("adult", protocol.n_electrodes, size=0.025), protocol, order=1)
    return BreathingChest(model).readings(np.arange(count) / 10, 0.001)


@pytest.fixture(scope="module")
def adjacent():
    return np.abs(recording(ek.protocols.adjacent(16, 5e-3, rotating=True), 30))


def skipping(skip):
    protocol = ek.protocols.skip(32, skip, 1e-3, include_driven=True)
    return protocol, recording(protocol, 12) * np.exp(0.4j)


def read(tmp_path, name, content, **options):
    (tmp_path / name).write_bytes(content)
    return ek.io.read(tmp_path / name, **options)


@pytest.mark.parametrize("version", [51, 32])
def test_draeger(tmp_path, adjacent, version):
    content = device_files.draeger(adjacent, 20, version, {7: "Bäck up", 9: ""})
    found = read(tmp_path, "a.eit", content[:-100])
    assert_allclose(found.readings, adjacent[:-1])
    assert (found.frame_rate, found.current, found.findings) == (20, pytest.approx(5e-3), ())
    assert "cut off" in found.notes[0]
    assert found.events == (((7, "Bäck up"), (9, "event 2")) if version == 51 else ())


def test_a_clock_gives_the_rate_past_midnight_and_shows_a_gap(tmp_path, adjacent):
    found = read(tmp_path, "a.eit", device_files.draeger(adjacent, None))
    assert (found.frame_rate, found.findings) == (pytest.approx(25, rel=1e-4), ())
    seconds = np.arange(30) / 25 + 3 * (np.arange(30) > 11)
    found = read(tmp_path, "a.eit", device_files.draeger(adjacent, None, seconds=seconds))
    assert found.frame_rate == pytest.approx(25, rel=1e-4)
    assert "after frame 11, by 3 s" in found.findings[0].message


@pytest.mark.parametrize(
    ("version", "skip", "sign"), [(4, 4, 1), (4, 0, -1), (3, 4, -1), (3, 2, 1)]
)
def test_sentec(tmp_path, version, skip, sign):
    protocol, frames = skipping(skip)
    parts = [
        device_files.sentec_header(version, 47.7, skip),
        device_files.sentec_frames(sign * frames[:5], version, 47.7),
        device_files.sentec_event(7) * (version == 4),
        device_files.sentec_frames(sign * frames[5:], version, 47.7, 5)[:-9],
    ]
    found = read(tmp_path, "a.eit", b"".join(parts))
    assert found.protocol.abmn.tolist() == protocol.abmn[~protocol.on_driven].tolist()
    assert_allclose(found.readings, frames[:-1, ~protocol.on_driven], rtol=1e-4, atol=1e-10)
    assert found.frame_rate == pytest.approx(47.7, rel=0.005)
    assert found.events == (((5, "event 7"),) if version == 4 else ())
    assert "unverified" in found.notes[0] and "cut off" in found.notes[-1]


@pytest.mark.slow
def test_a_long_recording_stays_on_disk_and_gives_the_same(tmp_path, monkeypatch, capsys):
    content = device_files.sentec_header() + device_files.sentec_frames(skipping(4)[1])
    whole = read(tmp_path, "a.eit", content)
    monkeypatch.setattr(records, "_LARGEST_IN_MEMORY", 0)
    stored = ek.io.read(tmp_path / "a.eit")
    assert not isinstance(stored.readings, np.ndarray)
    assert repr(stored) == repr(whole)
    for index in (3, -1, slice(2, 9, 3), [5, 1], (slice(None), 7), (..., [4, 2])):
        assert_allclose(stored.readings[index], whole.readings[index])
    assert_allclose(stored.under(whole.protocol), whole.readings)
    path, flags = str(tmp_path / "a.eit"), ["--setup", "chest-adult"]
    assert main(["inspect", path, *flags]) == 0
    assert main(["reconstruct", path, *flags, "--out", str(tmp_path)]) == 0
    assert device_files.PATIENT not in capsys.readouterr().out


def test_an_unverified_layout_must_obey_reciprocity(tmp_path, adjacent):
    shifted = np.roll(skipping(4)[1], 1, axis=1)
    for content in (
        device_files.sentec_header() + device_files.sentec_frames(shifted),
        device_files.draeger(np.roll(adjacent, 1, axis=1), version=32),
    ):
        with pytest.raises(ValueError, match="fail reciprocity") as refusal:
            read(tmp_path, "a.eit", content)
        assert "Secret" not in str(refusal.value)
        assert read(tmp_path, "a.eit", content, screen=False).n_frames > 1


@pytest.mark.parametrize("header", [False, True])
def test_a_get_file_that_is_cut_off(tmp_path, adjacent, header):
    text = "---Draeger EIT-Software---\r\n\r\nSecret\r\nFramerate [Hz]: 12,5\r\n\r\n\r\n" * header
    frames = np.hstack([adjacent, np.ones((30, 48))]).astype("<f4").tobytes()
    (tmp_path / "a.prl").write_text("Number of frames = 30\nFramerate = 13 per second\n")
    found = read(tmp_path, "a.get", text.encode() + frames[:-333])
    assert_allclose(found.readings, adjacent[:-1], rtol=1e-6)
    assert "cut off" in found.notes[0]
    assert found.frame_rate == (12.5 if header else 13)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        (
            "a.bin",
            np.float64(0.6).tobytes() + bytes(2 * 4358 - 8),
            "holds Dräger's images.*eitprocessing",
        ),
        ("a.BIN", np.random.default_rng(0).bytes(4382), "holds Dräger's images.*eitprocessing"),
        ("a.zri", b"\2" + bytes(99), "Sentec's images.*eitprocessing"),
        ("a.txt", (b"-1000," * 1024 + b"5.1,0.2,0.3,0,1,0\r\n") * 2, "Timpel's images"),
        ("a.eit", b"\0\0\0\2" + bytes(3000), "version 2"),
        ("a.eit", device_files.sentec_header() + bytes(99), "no frame of 32"),
        ("a.eit", device_files.sentec_header(), "no whole frame"),
        ("a.eit", device_files.draeger([]), "no whole frame"),
        ("a.eit", device_files.draeger([np.ones(208)], version=31), "not of the versions"),
        ("a.RAW", np.random.default_rng(0).bytes(4160), "not those of a Sheffield"),
        ("a.get", np.random.default_rng(0).bytes(4096), "not those of a Goe-MF"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(tmp_path, name, content, message):
    with pytest.raises(ValueError, match=message) as refusal:
        read(tmp_path, name, content)
    assert "Secret" not in str(refusal.value)


def test_a_measured_draeger_file(data):
    found = ek.io.read(data / "draeger" / "ID_SC_10_60.eit")
    assert (found.n_frames, found.frame_rate, found.events, found.findings) == (60, 20, (), ())
    total = found.readings.sum(axis=1)
    assert (total.argmin(), total.argmax()) == (25, 36)
    assert ek.calibration.consistency(found.protocol, found.readings[0]).error < 0.005


def test_a_measured_sheffield_file(data, capsys):
    path = data / "pig-left-injury" / "5-control.RAW"
    found = ek.io.read(path)
    assert (found.readings.shape, found.frame_rate) == ((240, 104), None)
    assert_allclose(found.reference, found.readings.mean(axis=0), rtol=0.1)
    assert main(["inspect", str(path), "--setup", "chest-pig"]) == 0
    assert "best fit: as stated" in capsys.readouterr().out


def test_a_belt_without_the_readings_next_to_its_drive(data):
    found = ek.io.read_setup("chest-adult").read(
        data / "swisstom-human" / "landquart_data_2014.mat"
    )
    assert (found.frame_rate, found.findings) == (pytest.approx(5.626, abs=1e-3), ())
    assert found.protocol.abmn[:3].tolist() == [[0, 5, 7, 2], [0, 5, 8, 3], [0, 5, 12, 7]]
