"""Binary and instrument files, set-up files, meshes and result archives."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import eitkit as ek
from eitkit.synthetic import Disk, Phantom

FIXTURES = Path(__file__).parent / "fixtures"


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
    found = ek.CEM(*ek.io.from_pyeit(theirs, rows), order=1).predict(1.0)
    assert_allclose(found, wanted, rtol=1e-9)


@pytest.mark.slow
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


@pytest.mark.parametrize("suffix", [".ply", ".stl"])
@pytest.mark.parametrize("plane", ["z", "y", "tilted"])
def test_a_flat_mesh_in_any_plane(tmp_path, model, suffix, plane):
    x, y = 100 * model.mesh.points.T
    points = {"z": (x, y, 0 * x - 50), "y": (x, 0 * x + 7, y), "tilted": (0.8 * x, y, 0.6 * x + 9)}
    cells = [("triangle", model.mesh.cells.astype("i4"))]
    meshio.write_points_cells(path := tmp_path / f"a{suffix}", np.transpose(points[plane]), cells)
    mesh = ek.io.read_mesh(path, scale=0.01)
    assert_allclose(mesh.volumes, model.mesh.volumes, rtol=1e-4)
    shift = mesh.positions("cell") - model.mesh.positions("cell")
    assert_allclose(shift, shift[0] * [plane == "tilted", 0] + 0 * shift, atol=1e-5)


def test_an_outline_is_meshed(gmsh, tmp_path):
    corners = np.array([(0, 0, -50), (2, 0, -50), (2, 1, -50), (1, 1, -50), (0, 2, -50)], float)
    fan = np.array([(0, 1, 2), (0, 2, 3), (0, 3, 4)], "i4")
    meshio.write_points_cells(tmp_path / "a.stl", corners, [("triangle", fan)])
    meshio.write_points_cells(
        tmp_path / "a.ply", corners, [("polygon", np.arange(5, dtype="i4")[None])]
    )
    for path in tmp_path.iterdir():
        mesh = ek.io.read_mesh(path)
        assert mesh.n_cells > 200
        assert mesh.volumes.sum() == pytest.approx(2.5)


def test_vtx_and_tri(tmp_path, model):
    savemat(tmp_path / "a.mat", {"vtx": model.mesh.points, "tri": model.mesh.cells + 1.0})
    assert_allclose(ek.io.read_mesh(tmp_path / "a.mat").volumes, model.mesh.volumes)
    places = model.mesh.electrode_centers.tolist()
    (tmp_path / "a.toml").write_text(
        f'[mesh]\nfile = "a.mat"\npositions = {places}\nelectrode_width = 0.2'
    )
    assert ek.io.read_setup(tmp_path / "a.toml").model().n_readings == 208


@pytest.mark.sweep
@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("kind", ["SaveAll", "SaveParametric", "partitions"])
@pytest.mark.parametrize("dim", [2, 3])
def test_gmsh_files_that_meshio_cannot_read(gmsh, tmp_path, dim, kind, binary):
    gmsh.initialize([], readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        shapes = gmsh.model.occ
        shapes.addRectangle(0, 0, 0, 2, 1) if dim == 2 else shapes.addBox(0, 0, 0, 2, 1, 1)
        shapes.synchronize()
        if kind != "SaveAll":
            gmsh.model.addPhysicalGroup(dim, [1], name="body")
        sides = (2, 1) if dim == 2 else (1, 3)  # of sizes 1 and 2
        for number, side in enumerate(sides, 1):
            gmsh.model.addPhysicalGroup(dim - 1, [side], name=f"electrode {number}")
        gmsh.model.mesh.generate(dim)
        if kind == "partitions":
            gmsh.model.mesh.partition(3)
        else:
            gmsh.option.setNumber(f"Mesh.{kind}", 1)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(str(tmp_path / "a.msh"))
    finally:
        gmsh.finalize()
    mesh = ek.io.read_mesh(tmp_path / "a.msh")
    assert mesh.volumes.sum() == pytest.approx(2)
    assert_allclose(mesh.electrode_sizes, [1, 2])
