"""Files of resistivity meters, logs that are cut, and layouts that only their zeros show."""

import os
import sys

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import eitkit as ek
from conftest import ROOT
from eitkit.cli import main

FOLDER = ROOT / "tests" / "fixtures" / "instruments"
ROWS = ek.protocols.adjacent(8).abmn + 1
MODEL = ek.CEM(ek.meshes.disk(n_electrodes=8, size=0.2), ek.protocols.adjacent(8))
OHMS = MODEL.predict(1.0)
ZEROS, ONES, INDEX = np.zeros(40), np.ones(40), np.arange(1, 41)
PLACES = "8 # Number of electrodes\n# x z\n" + "".join(f"{k} 0\n" for k in range(8))


def block(*columns, header="", separator=" "):
    rows = (separator.join(f"{value:.12g}" for value in row) for row in np.column_stack(columns))
    return f"{len(columns[0])}\n{header}" + "\n".join(rows) + "\n"


def read(tmp_path, text, **options):
    (tmp_path / "file.dat").write_text(text)
    return ek.io.read(tmp_path / "file.dat", **options)


ON_STRINGS = np.stack([(ROWS - 1) // 4 + 1, (ROWS - 1) % 4 + 1], axis=2).reshape(40, 8)
METERS = {
    "u and i": PLACES
    + block(ROWS, 0.03 * ONES, 0.002 * ONES, 0.002 * OHMS, header="#a b m n err i u\n"),
    "units": PLACES + block(ROWS, 2 * OHMS, 2 * ONES, header="# a b m n u/mV i/mA\n") + "0\n",
    "unused columns": PLACES
    + block(
        ROWS, ZEROS, ZEROS, OHMS, ZEROS, ONES, header="# a b m n i k r u valid\n", separator="\t"
    ),
    "rhoa": PLACES
    + block(ROWS, 5 * OHMS, 5 * ONES, header="# a b m n rhoa k\n")
    + block([1, 2], [0, 0]),
    "R2": block(INDEX, ROWS, OHMS),
    "R2 with more": block(INDEX, ROWS, OHMS, 100 * ONES, separator="\t"),
    "R3t": block(INDEX, ON_STRINGS, OHMS, 0.1 * ONES),
    "CRTomo": block(ROWS[:, ::2] * 10_000 + ROWS[:, 1::2], OHMS, ZEROS),
}


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize("name", METERS)
def test_resistivity_meters(tmp_path, name, ending):
    found = read(tmp_path, METERS[name].replace("\n", ending))
    assert_array_equal(found.protocol.abmn + 1, ROWS)
    assert_allclose(found.under(MODEL.protocol), OHMS)


def test_crtomo_has_its_phase_in_milliradians(tmp_path):
    found = read(tmp_path, block(ROWS[:, ::2] * 10_000 + ROWS[:, 1::2], OHMS, -20 * ONES))
    assert_allclose(found.readings, OHMS * np.exp(-0.02j))


def test_an_invalid_reading_is_missing_and_the_block_counts_the_electrodes(tmp_path):
    places = "9\n" + "".join(f"{k} 0\n" for k in range(9))
    found = read(tmp_path, places + block(ROWS, OHMS, INDEX != 3, header="# a b m n r valid\n"))
    assert np.flatnonzero(np.isnan(found.readings)).tolist() == [2]
    assert found.protocol.n_electrodes == 9


def test_further_blocks_are_frames(tmp_path):
    found = read(tmp_path, block(INDEX, ROWS, OHMS) + block(INDEX, ROWS, 2 * OHMS))
    assert_allclose(found.readings, [OHMS, 2 * OHMS])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (METERS["R2"].rsplit("\n", 3)[0], "Line 1 announces 40 rows, and 38 follow"),
        (METERS["R2"].rsplit(" ", 2)[0], "Line 41 has 4 cells"),
        (block(INDEX, ROWS * [1, 0, 1, 1], OHMS), "at infinity"),
        (PLACES + block(ROWS, OHMS, header="# a b m n rhoa\n"), "geometric factor"),
        (
            METERS["R2 with more"].partition("\n")[2].replace("\t100", "\t0.5"),
            "which holds the voltage",
        ),
    ],
)
def test_what_a_meters_table_lacks_is_named(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


def test_an_index_and_electrodes_need_no_header(tmp_path):
    assert_allclose(read(tmp_path, METERS["R2"].partition("\n")[2]).readings, OHMS)


def test_a_count_is_a_row_to_skip():
    columns = ["ignore", "A", "B", "M", "N", "resistance", "ignore"]
    stated = ek.io.read(FOLDER / "counted.dat", skip=1, columns=columns)
    assert stated.readings.shape == (140,)
    assert_array_equal(stated.readings, ek.io.read(FOLDER / "counted.dat").readings)


@pytest.mark.parametrize("label", ["magnitudes : ", ""])
def test_frames_that_a_log_cuts_off_are_left_out(tmp_path, label):
    found = read(tmp_path, (FOLDER / "cut.txt").read_text().replace("magnitudes : ", label))
    assert found.readings.shape == (4, 208)
    assert any(note.startswith("2 frames are cut off") for note in found.notes)


@pytest.mark.parametrize(("name", "n"), [("gains-rod-256.csv", 16), ("rms-rod.csv", 32)])
def test_zeros_on_driven_electrodes_outrank_a_fit(name, n):
    found = ek.io.read_setup("disk").read(FOLDER / name)
    wanted = ek.protocols.adjacent(n, include_driven=True)
    assert_array_equal(np.abs(found.protocol.senses), np.abs(wanted.senses))
    assert_array_equal(found.protocol.drives, wanted.drives)
    assert_array_equal(np.isnan(found.readings), wanted.on_driven)


def test_bare_pairs_are_not_taken_for_adjacent_readings():
    with pytest.raises(ValueError, match=r"all pairs of 8 electrodes, or adjacent readings of 7"):
        ek.io.read_setup("disk").read(FOLDER / "pairs-rod-bare.csv")


def test_a_table_need_not_use_all_electrodes(gmsh):
    model, readings = ek.io.read_setup(FOLDER / "column.toml").load(FOLDER / "unused.csv")
    table = np.loadtxt(FOLDER / "unused.csv", delimiter=",", skiprows=1)
    assert model.mesh.n_electrodes == 32
    assert_array_equal(model.protocol.abmn + 1, table[:, :4])
    assert_allclose(readings, table[:, 4])


def test_a_numbered_wall_is_no_electrode(tmp_path):
    mesh = ek.meshes.extrude(MODEL.mesh, 1.0, 3, rings=[(1 / 3, 2 / 3)])
    facets, tags = mesh.boundary_facets, np.ones(len(mesh.boundary_facets), int)
    tags[np.ptp(mesh.points[facets, 2], axis=1) == 0] = 2  # the floor and the top
    for k, own in enumerate(mesh.electrodes):
        tags[(np.sort(facets)[:, None] == np.sort(own)).all(axis=2).any(axis=1)] = k + 3
    data = {"netgen:index": [tags, np.ones(mesh.n_cells, int)]}
    cells = [("triangle", facets), ("tetra", mesh.cells)]
    meshio.Mesh(mesh.points, cells, cell_data=data).write(tmp_path / "tank.vol")
    with pytest.warns(UserWarning, match=r"1', '.*2'\] were taken as its wall"):
        found = ek.io.read_mesh(tmp_path / "tank.vol")
    assert_allclose(found.electrode_centers, mesh.electrode_centers, atol=1e-6)


def test_a_mesh_under_other_names(tmp_path):
    mesh, path = MODEL.mesh, tmp_path / "mesh.mat"
    savemat(path, {"body": {"p": mesh.points.T, "t": mesh.cells.T + 1}})
    with pytest.raises(ValueError, match=rf"body.p \(2 × {mesh.n_nodes}\), body.t .* `points`"):
        ek.io.read_mesh(path)
    found = ek.io.read_eidors(path, points="body.p", cells="body.t")[0]
    assert_allclose(found.centroids, mesh.centroids)
    with pytest.raises(ValueError, match="one as cells"):
        ek.io.read_eidors(path, points="body.p")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.eit", '<?xml version="1.0" ?>\n<EIT_File>'.encode("utf-16"), "CareFusion.*EIDORS"),
        ("a.xls", b"\x09\x04\x06\x00\x00\x00\x10\x00" + bytes(range(256)), r"\.xls.*Save it as"),
        ("a.xls", b"\xd0\xcf\x11\xe0" + bytes(600), r"\.xls.*Save it as"),
    ],
    ids=["CareFusion", "Excel 4", "Excel 97"],
)
def test_formats_that_are_not_read_are_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        ek.io.read(tmp_path / name)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have no such names")
def test_a_name_that_is_not_utf_8_gets_its_picture(tmp_path):
    path = tmp_path / os.fsdecode(b"B\xe4lle.csv")
    path.write_bytes((FOLDER / "pairs-rod.csv").read_bytes())
    assert main(["reconstruct", str(path), "--setup", "disk", "--out", str(tmp_path)]) == 0
    assert path.with_suffix(".png").stat().st_size > 10_000
