"""Binary and instrument files, set-up files, meshes and result archives."""

import struct
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import eitkit as ek
from checks import near
from eitkit.cli import main
from eitkit.io import files

FIXTURES = Path(__file__).parent / "fixtures"


def test_arrays_in_every_container(tmp_path, model, readings):
    abmn, values = model.protocol.abmn, np.asarray(readings)
    np.save(tmp_path / "a.npy", np.column_stack([abmn, values]))
    np.savez(tmp_path / "a.npz", abmn=abmn, voltages=values)
    savemat(tmp_path / "a.mat", {"run": {"abmn": abmn + 1, "V": values}})
    with h5py.File(tmp_path / "b.mat", "w", userblock_size=512) as file:  # MATLAB 7.3
        file["abmn"], file["voltage"] = abmn.T + 1.0, values[None]
    for name in ("a.npy", "a.npz", "a.mat", "b.mat"):
        assert_allclose(ek.io.read(tmp_path / name).under(model.protocol), values)


def sciospec_text(model, conductivity, long):
    """As the instrument writes it: 32 channels for 16 electrodes, and two frequencies."""
    header = [
        "2",
        "tank",
        "2024.01.05. 10:00:00.000",
        "1000.0",
        "2000.0",
        "0",
        "2",
        "0.001",
        "1",
        "0",
    ]
    channels = [*range(32, 0, -1)] if long else [*range(1, 17)]
    if long:
        header += [
            "1",
            "1",
            "1",
            "1",
            "1",
            "MeasurementChannels: " + ",".join(map(str, range(1, 17))),
        ]
        header.append(
            "MeasurementChannelsIndependentFromInjectionPattern: " + ",".join(map(str, channels))
        )
    lines = [str(len(header) + 1), *header]
    for k, volts in enumerate(model.protocol.drives @ model.evaluate(conductivity).transfer):
        lines.append(f"{k + 1} {(k + 1) % 16 + 1}")
        for factor in (1, 2):
            lines.append(
                "\t".join(f"{factor * volts[c - 1] if c <= 16 else 9}\t0.0" for c in channels)
            )
    return "\r\n".join(lines)


@pytest.mark.parametrize("long", [False, True])
def test_sciospec(tmp_path, model, phantom, long):
    conductivity = phantom.on(model.mesh, "node")
    (path := tmp_path / "a.eit").write_text(content := sciospec_text(model, conductivity, long))
    assert_allclose(ek.io.read(path).under(model.protocol), model.predict(conductivity))
    assert_allclose(
        ek.io.read(path, frequency=2000).under(model.protocol), 2 * model.predict(conductivity)
    )
    own, found = ek.io.read_setup("disk").load(path)
    assert near(own.mesh, ek.reconstruct(own, found.real).conductivity, (0.4, 0.3), 0.15) < 0.5
    path.write_text(content[:-200])
    with pytest.raises(ValueError, match="Export it again"):
        ek.io.read(path)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".xlsx", ".eit", ".get", ".csv"])
@pytest.mark.parametrize("content", [b"", bytes(range(256)) * 3])
def test_junk_gets_a_message_with_its_name(tmp_path, suffix, content):
    (path := tmp_path / f"junk{suffix}").write_bytes(content)
    with pytest.raises(ValueError, match=f"junk{suffix}: "):
        ek.io.read(path)


def test_pickles_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]))
    np.savez(tmp_path / "a.npz", voltage=np.array([{}]))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(ValueError, match="plain"):
            ek.io.read(tmp_path / name)


def test_a_file_past_the_limit_is_refused(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(files.MAX_TEXT + 1)
    with pytest.raises(ValueError, match="limit"):
        ek.io.read(tmp_path / "huge.csv")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "a.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), files.atomic(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]


def test_a_result_survives_saving(tmp_path, image):
    image.save(tmp_path / "a.npz", grid=32)
    loaded, arrays = ek.Image.load(tmp_path / "a.npz"), np.load(tmp_path / "a.npz")
    assert {"format_version", "points", "cells", "conductivity", "settings"} <= set(arrays)
    assert_array_equal(arrays["image"], loaded.grid(32))
    assert_array_equal(loaded.conductivity, image.conductivity)
    assert (repr(loaded), loaded.settings) == (repr(image), image.settings)
    np.savez(tmp_path / "b.npz", **{**arrays, "format_version": 2})
    with pytest.raises(ValueError, match="Upgrade eitkit"):
        ek.Image.load(tmp_path / "b.npz")


def test_a_stored_complex_image_still_opens_with_its_findings_and_its_reference():
    path = FIXTURES / "result-1-complex.npz"
    image, stored = ek.Image.load(path), np.load(path)
    assert [(found.kind, found.electrodes) for found in image.findings] == [("electrode", (9,))]
    assert_allclose(image.permittivity, stored["permittivity"])
    assert_allclose(image.change, stored["change"])
    assert_allclose(image.grid(8, change=True), stored["change_image"])


def test_files_of_format_1_still_open():
    image = ek.Image.load(FIXTURES / "result-1.npz")
    assert image.converged
    assert image.settings["method"] == "pdipm"
    assert_allclose(image.grid(16), np.load(FIXTURES / "result-1.npz")["image"])
    model = ek.io.read_setup(FIXTURES / "setup-1.toml").model()
    assert (model.n_readings, model.thickness, model.basis) == (40, 0.05, "node")
    assert_allclose(model.mesh.electrode_sizes, 0.03)
    samples = ek.batch.Dataset(FIXTURES / "dataset-1")
    assert (len(samples), samples[1]["readings"].shape, samples[1]["images"].shape) == (
        2,
        (40,),
        (8, 8),
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('[mesh]\nshape = "disk"\nradios = 1', "Did you mean 'radius'"),
        ('[mesh]\nshape = "disc"', "must be one of"),
        ('[mesh]\nshape = "disk"\nradius = "1"', "radius"),
        ("[mesh\n", "line 1"),
        ("format_version = 9", "Upgrade eitkit"),
        ('[data]\nunit = "furlong"', "furlong"),
    ],
)
def test_mistakes_in_a_setup(tmp_path, content, message):
    (tmp_path / "mine.toml").write_text(content)
    with pytest.raises(ValueError, match=f"mine.toml: .*{message}"):
        ek.io.read_setup(tmp_path / "mine.toml").model()


def differential_sciospec(potentials, mode, boundary, n_channels):
    """A frame of `potentials[injection, electrode]`, with pairs as the device's mode forms them."""
    n, step = len(potentials), {2: 1, 3: 3, 4: 5}[mode]
    ring = 16 if boundary == 1 else n_channels
    partners = [c - c % ring + (c + step) % ring for c in range(n_channels)]
    header = ["18", "2", "name", "2024.01.05. 10:00:00.000", "1000", "1000", "0", "1", "0.001", "5"]
    header += ["0", "1", "1", str(mode), str(boundary), "1"]
    header.append("MeasurementChannels: " + ",".join(map(str, range(1, n + 1))))
    every = ",".join(map(str, range(1, n_channels + 1)))
    header.append(f"MeasurementChannelsIndependentFromInjectionPattern: {every}")
    for k, row in enumerate(np.pad(potentials, [(0, 0), (0, n_channels - n)], constant_values=9)):
        header += [f"{k + 1} {(k + 1) % n + 1}", "\t".join(f"{v}\t0" for v in row - row[partners])]
    return "\n".join(header)


@pytest.mark.parametrize("boundary", [1, 2])
@pytest.mark.parametrize("mode", [2, 3, 4])
@pytest.mark.parametrize("n", [8, 16, 32])
def test_sciospec_differential_pairs_follow_the_boundary(tmp_path, n, mode, boundary):
    potentials = np.random.default_rng(0).normal(size=(n, n))
    (tmp_path / "a.eit").write_text(differential_sciospec(potentials, mode, boundary, 32))
    found = ek.io.read(tmp_path / "a.eit")
    a, _, plus, minus = found.protocol.abmn.T
    assert_allclose(found.readings, potentials[a, plus] - potentials[a, minus])


def test_a_sciospec_folder_with_the_old_header(tmp_path, model, phantom):
    (folder := tmp_path / "run 1.5").mkdir()
    for k in (10, 9, 1):
        lines = sciospec_text(model, 1 + k * phantom.on(model.mesh, "node") / 100, False).split(
            "\r\n"
        )
        (folder / f"frame_{k}.eit").write_text("\n".join(["9", *lines[2:10], *lines[11:]]))
    (folder / "frame.setUp").write_text("not a frame")
    wanted = [model.predict(1 + k * phantom.on(model.mesh, "node") / 100) for k in (1, 9, 10)]
    assert_allclose(ek.io.read(folder).under(model.protocol), wanted)
    assert main(["reconstruct", str(folder), "--setup", "disk", "--out", str(tmp_path)]) == 0
    assert len(np.load(tmp_path / "run 1.5.frames.npy")) == 3
    (folder / "frame_11.eit").write_text(
        sciospec_text(model, 1.0, False).replace("0.001", "0.002", 1)
    )
    with pytest.raises(ValueError, match=r"frame_11\.eit: Its injections"):
        ek.io.read(folder)


@pytest.mark.slow
@pytest.mark.parametrize("half", [False, True])
@pytest.mark.parametrize("ending", [None, "\r\n", "\n"])
def test_get_files(tmp_path, model, phantom, ending, half):
    protocol = ek.protocols.adjacent(16, rotating=True)
    readings = np.abs(ek.simulate(model.replace(protocol=protocol), phantom))
    untaken = half & (protocol.abmn[:, 2] < protocol.abmn[:, 0])
    frame = np.concatenate([np.where(untaken, 0, readings), np.ones(48)])
    frame[224 + np.array([4, 5])] = 2
    lines = ["---Draeger EIT-Software---", "", "Patient: Secret", "", "", ""]
    header = b"" if ending is None else ending.join(lines).encode()
    (path := tmp_path / "a.get").write_bytes(header + np.tile(frame, 3).astype("<f4").tobytes())
    found = ek.io.read(path)
    assert_allclose(found.readings, [np.where(untaken, np.nan, readings)] * 3, rtol=1e-6)
    [outcome] = ek.batch.reconstruct_files([path], ek.io.read_setup("disk"), tmp_path)
    assert [finding.electrodes for finding in outcome.findings] == [(5,)]
    assert "Secret" not in str(outcome) + str(ek.Image.load(tmp_path / "a.npz").settings)


OCTAVE = """# Created by Octave 8.4.0, Fri Jan 05 10:00:00 2024 UTC
# name: title
# type: string
# elements: 1
# length: 6
tank 3


# name: s
# type: scalar struct
# ndims: 2
 1 1
# length: 2
# name: abmn
# type: matrix
# rows: 2
# columns: 4
 1 2 3 4
 2 3 4 1


# name: voltage
# type: complex matrix
# rows: 1
# columns: 2
 (0.5,1) (NA,0)



# name: gain
# type: scalar
10
"""


def test_octave_text_and_ascii(tmp_path, readings):
    (tmp_path / "a.mat").write_text(OCTAVE)
    found = ek.io.read(tmp_path / "a.mat")
    assert_allclose(found.readings, [0.5 + 1j, np.nan])
    assert found.protocol.abmn.tolist() == [[0, 1, 2, 3], [1, 2, 3, 0]]
    np.savetxt(tmp_path / "a.mat", readings, "  %.8e")
    assert_allclose(ek.io.read(tmp_path / "a.mat").readings, readings)


@pytest.mark.parametrize("compressed", [False, True])
def test_a_matlab_string_beside_the_data(tmp_path, readings, compressed):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    # An opaque array (class 17) has flags, three names and a matrix, but no dimensions.
    inner = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 1, 1))
    inner += element(1, b"") + element(6, struct.pack("<I", 0xDD000000))
    names = b"".join(element(1, name) for name in (b"title", b"MCOS", b"string"))
    string = element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, inner))
    if compressed:
        string = struct.pack("<II", 15, len(packed := zlib.compress(string))) + packed
    savemat(path := tmp_path / "a.mat", {"v": np.array(readings)}, do_compression=compressed)
    path.write_bytes(path.read_bytes()[:128] + string + path.read_bytes()[128:])
    assert_allclose(ek.io.read(path).readings, readings)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.xlsx", b"\xd0\xcf\x11\xe0" + bytes(600), "Save it as .xlsx"),
        ("a.npy", b"\x80\x04\x95" + bytes(60), "pickle"),
        ("a.mat", b"Octave-1-L" + bytes(60), "save -v7"),
        ("a.mat", b"version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        ("a.eit", b"3\0\0\0---Draeger EIT-Software" + bytes(60), "Dräger"),
        ("a.npz", bytes(range(256)), "neither text nor"),
        ("a.msh", b"$NOD\n1\n1 0 0 0\n$ENDNOD\n", "format 1.*msh22"),
        ("a.msh", b"$MeshFormat\n4 0 8\n$EndMeshFormat\n$Nodes\n1 1\n", r"format 4\.0.*msh22"),
        ("a.geo", b"Point(1) = {0, 0, 0};", "Mesh it in Gmsh"),
    ],
)
def test_other_formats_are_named_and_not_called_damaged(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message) as refusal:
        (ek.io.read_mesh if name[-3:] in ("msh", "geo") else ek.io.read)(tmp_path / name)
    assert "damaged" not in str(refusal.value).partition(name)[2]


def test_a_damaged_file_is_called_so(tmp_path, readings):
    np.savez(tmp_path / "a.npz", voltage=readings)
    savemat(tmp_path / "a.mat", {"v": np.array(readings)}, do_compression=True)
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-400])
        with pytest.raises(ValueError, match="but is damaged"):
            ek.io.read(path)


def test_a_file_that_is_in_use_is_kept(tmp_path, monkeypatch, image):
    def as_on_windows(source, target):
        raise PermissionError(13, "Access is denied")

    (path := tmp_path / "a.npz").write_text("old")
    monkeypatch.setattr(type(path), "replace", as_on_windows)
    with pytest.raises(PermissionError, match="memory map"):
        image.save(path)
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]


def test_a_reference_in_the_same_file(tmp_path, readings, reference):
    np.savez(tmp_path / "both.npz", full=readings, empty=reference, short=readings[:104])
    found = ek.io.read(tmp_path / "both.npz", variable="full", reference="empty")
    np.testing.assert_array_equal([found.readings, found.reference], [readings, reference])
    with pytest.raises(ValueError, match="one frame of 208"):
        ek.io.read(tmp_path / "both.npz", variable="full", reference="short")
    np.savetxt(tmp_path / "one.csv", readings)
    with pytest.raises(ValueError, match="no named arrays"):
        ek.io.read(tmp_path / "one.csv", reference="empty")
