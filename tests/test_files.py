"""Binary and instrument files, set-up files, meshes and result archives."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import eitkit as ek
from checks import near
from eitkit.io import files
from eitkit.synthetic import Disk, Phantom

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


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".xdmf", ".msh"])
def test_mesh_files_round_trip(tmp_path, suffix, dim):
    mesh = ek.meshes.disk(1, 12, size=0.4)
    mesh = mesh if dim == 2 else ek.meshes.extrude(mesh, 1.0, 2)
    ek.io.write_mesh(tmp_path / f"a{suffix}", mesh, a=mesh.volumes * 1j, b=mesh.points[:, 0])
    (tmp_path / "a.toml").write_text(f'[mesh]\nfile = "a{suffix}"\nscale = 2')
    found = ek.io.read_setup(tmp_path / "a.toml").model().mesh
    assert_array_equal(found.cells, mesh.cells)
    assert_allclose(found.electrode_centers, 2 * mesh.electrode_centers, atol=1e-12)


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_files_that_gmsh_writes(gmsh, tmp_path, version, binary):
    gmsh.initialize(interruptible=False)
    try:
        for name, value in [
            ("General.Terminal", 0),
            ("Mesh.MshFileVersion", version),
            ("Mesh.Binary", binary),
        ]:
            gmsh.option.setNumber(name, value)
        gmsh.model.occ.addBox(0, 0, 0, 3, 1, 1)
        gmsh.model.occ.synchronize()
        for dim, tag, name in [
            (2, 1, "Electrode10"),
            (2, 2, "Electrode2"),
            (2, 3, "wall"),
            (3, 1, "body"),
        ]:
            gmsh.model.addPhysicalGroup(dim, [tag], name=name)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(tmp_path / "a.msh"))
    finally:
        gmsh.finalize()
    mesh = ek.io.read_mesh(tmp_path / "a.msh")
    assert_allclose(mesh.electrode_centers, [(3, 0.5, 0.5), (0, 0.5, 0.5)], atol=1e-12)
    (tmp_path / "a.msh").write_bytes((tmp_path / "a.msh").read_bytes()[:300])
    with pytest.raises(ValueError, match="damaged"):
        ek.io.read_mesh(tmp_path / "a.msh")


def test_an_eidors_model_with_its_stimulation(tmp_path, model):
    mesh, protocol = model.mesh, model.protocol
    electrodes = [{"nodes": np.unique(e) + 1, "z_contact": 0.01} for e in mesh.electrodes]
    patterns = [
        {"stim_pattern": drive[:, None], "meas_pattern": protocol.senses[protocol.patterns == k]}
        for k, drive in enumerate(protocol.drives)
    ]
    structure = {
        "nodes": mesh.points,
        "elems": mesh.cells + 1,
        "electrode": electrodes,
        "stimulation": patterns,
    }
    savemat(tmp_path / "a.mat", {"fmdl": structure})
    assert_allclose(ek.CEM(*ek.io.read_eidors(tmp_path / "a.mat")).predict(2.0), model.predict(2.0))


def test_a_pyeit_model_gives_pyeits_readings():
    from pyeit import mesh
    from pyeit.eit import fem, protocol

    theirs, rows = mesh.create(16, h0=0.07), protocol.create(16)
    wanted = fem.EITForward(theirs, rows).solve_eit(np.ones(len(theirs.element)))
    found = ek.CEM(*ek.io.from_pyeit(theirs, rows), 1.0).predict(1.0)
    assert np.linalg.norm(found - wanted) < 0.1 * np.linalg.norm(wanted)


@pytest.mark.parametrize(("name", "scale"), [("borsic01mdl3", 0.01), ("male_t_mdl", 0.001)])
def test_thorax_models_show_a_simulated_change(data, name, scale):
    mesh = ek.io.read_eidors(data / "models" / f"{name}.mat", scale=scale)[0]
    model = ek.CEM(mesh, ek.protocols.adjacent(mesh.n_electrodes), 0.01, order=1)
    middle, width = mesh.electrode_centers.mean(axis=0)[:2], np.ptp(mesh.points[:, 0])
    lung = Disk(middle + np.array([0.22 * width, 0]), 0.1 * width)
    fine = model.replace(mesh=ek.meshes.finer(mesh))
    before, after = (
        ek.synthetic.measure(fine, Phantom(0.3, [(lung, value)])) for value in (0.3, 0.2)
    )
    image = ek.reconstruct(model, after, reference=before, method="linear", normalise=True)
    pixels, places = image.grid(32), mesh.grid(32)
    assert lung.distance(places.reshape(1024, -1))[np.nanargmin(pixels)] < 0
