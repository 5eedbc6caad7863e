"""A mesh's regions survive every operation and every file, and serve as conductivities."""

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import eitkit as ek
from checks import taylor_order
from eit_meshes.refinement import graded
from eitkit.instrument import Instrument
from eitkit.instrument.electrodes import ElectrodeMoves
from eitkit.instrument.outline import OutlineBends
from eitkit.instrument.regions import Level, RegionValues
from eitkit.meshes import Mesh
from eitkit.synthetic import Disk, Phantom
from eitkit.synthetic.data_mesh import following

DISK = ek.meshes.disk(1, 8, size=0.25)
X, Y = DISK.centroids.T
PARTS = {"left": X < -0.2, "top right": (X >= -0.2) & (Y > 0.3)}
MESH = Mesh(DISK.points, DISK.cells, DISK.electrodes, regions=PARTS)
TISSUES = {"left": 0.05, "top right": 3.0, "other": 0.7}
ON_CELLS = np.select(list(PARTS.values()), [0.05, 3.0], 0.7)
PROTOCOL = ek.protocols.adjacent(8)


def volumes(mesh):
    return {name: mesh.volumes[cells].sum() for name, cells in mesh.regions.items()}


def assert_same_regions(found, mesh):
    assert set(found.regions) == set(mesh.regions)
    for name, cells in mesh.regions.items():
        assert_allclose(found.centroids[found.regions[name]], mesh.centroids[cells], atol=1e-12)


def test_regions_are_cell_numbers():
    assert DISK.regions == {}
    assert_array_equal(MESH.regions["left"], np.flatnonzero(X < -0.2))
    assert_array_equal(MESH.by_region(TISSUES), ON_CELLS)


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        ({"a": [0, 1], "b": [1, 2]}, "'a' and 'b' overlap"),
        ({"a": [DISK.n_cells]}, "Subtract 1"),
        ({"a": [0.5]}, "cell numbers"),
        ({1: [0]}, "name that is text"),
        ([[0, 1]], "must map names"),
    ],
)
def test_impossible_regions_are_refused(regions, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Mesh(DISK.points, DISK.cells, regions=regions)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (TISSUES | {"skul": 1}, "no region 'skul'"),
        ({"left": 1, "top right": 1}, r"no value for \['other'\]"),
        (TISSUES | {"left": "1"}, "needs one number"),
    ],
)
def test_values_must_match_the_regions(values, message):
    with pytest.raises(ValueError, match=message):
        ek.CEM(MESH, PROTOCOL).predict(values)


@pytest.mark.parametrize(
    ("operation", "factor"),
    [
        (ek.meshes.refine, 1),
        (ek.meshes.finer, 1),
        (lambda mesh: ek.meshes.extrude(mesh, 2.0, 3), 2),
        (lambda mesh: ek.meshes.finer(ek.meshes.extrude(mesh, 2.0, 2)), 2),
        (lambda mesh: ek.meshes.with_electrodes(mesh, [(1, 0), (-1, 0)], 0.3), 1),
        (lambda mesh: mesh.renamed(list("abcdefgh")), 1),
    ],
)
def test_operations_keep_each_regions_place(operation, factor):
    made = operation(MESH)
    assert volumes(made) == pytest.approx({k: factor * v for k, v in volumes(MESH).items()}, 1e-9)
    assert_array_equal(made.by_region(TISSUES), MESH.sample(ON_CELLS, made.centroids[:, :2]))


@pytest.mark.parametrize("nuisance", [ElectrodeMoves(), OutlineBends()])
def test_a_fitted_shape_keeps_them(nuisance):
    instrument = Instrument(ek.CEM(MESH, PROTOCOL), 1.0)
    size = nuisance.columns(instrument, instrument.model.evaluate(1.0)).shape[1]
    moved = nuisance.apply(instrument, np.linspace(0, 0.01, size)).model.mesh
    assert not np.array_equal(moved.points, MESH.points)
    assert volumes(moved) == pytest.approx(volumes(MESH), rel=0.2)


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".xdmf", ".msh"])
@pytest.mark.parametrize("names", [("skull", "white matter"), ('"Schädel" <%20>', "electrode 1")])
def test_mesh_files_keep_them(tmp_path, suffix, names):
    regions = dict(zip(names, PARTS.values(), strict=True))
    flat = Mesh(DISK.points, DISK.cells, DISK.electrodes, regions=regions)
    for mesh in (flat, ek.meshes.extrude(flat, 1.0, 2)):
        ek.io.write_mesh(tmp_path / f"a{suffix}", mesh)
        found = ek.io.read_mesh(tmp_path / f"a{suffix}")
        assert_same_regions(found, mesh)
        assert found.n_electrodes == 8


def test_a_saved_image_keeps_them(tmp_path):
    model = ek.CEM(MESH, PROTOCOL)
    image = ek.reconstruct(model, ek.simulate(model, TISSUES), method="linear", background=TISSUES)
    image.save(tmp_path / "a.npz")
    loaded = ek.Image.load(tmp_path / "a.npz")
    assert_same_regions(loaded.mesh, MESH)
    assert loaded.settings["background"] == TISSUES
    assert_array_equal(loaded.change, image.change)


def test_labelled_parts_of_a_geometry(gmsh, tmp_path):
    def describe(geometry):
        left, right = (geometry.add_rectangle((x, 0, 0), w, 1) for x, w in [(0, 1), (1, 2)])
        gmsh.model.occ.removeAllDuplicates()
        geometry.synchronize()
        for name, x in [("a", 0), ("b", 3)]:
            ends = gmsh.model.getEntitiesInBoundingBox(x - 0.1, -1, -1, x + 0.1, 2, 1, 1)
            gmsh.model.addPhysicalGroup(1, [ends[0][1]], name=name)
        geometry.add_physical(left, "bone")
        geometry.add_physical([left, right], "body")

    mesh = ek.meshes.from_geometry(describe, ["a", "b"], 0.3)
    assert volumes(mesh) == pytest.approx({"bone": 1, "body": 2})
    # Two layers in series: the resistances add.
    protocol = ek.protocols.from_abmn(2, [(0, 1, 0, 1)])
    reading = ek.CEM(mesh, protocol, 1e-9).predict({"bone": 0.1, "body": 4})
    assert_allclose(np.abs(reading), 1 / 0.1 + 2 / 4, rtol=1e-6)


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_gmsh_groups(gmsh, tmp_path, version):
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        boxes = [gmsh.model.occ.addBox(x, 0, 0, w, 1, 1) for x, w in [(0, 1), (1, 2)]]
        gmsh.model.occ.removeAllDuplicates()
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(3, boxes[:1], name="bone")
        gmsh.model.addPhysicalGroup(3, boxes[1:], tag=7)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(tmp_path / "a.msh"))
    finally:
        gmsh.finalize()
    mesh = ek.io.read_mesh(tmp_path / "a.msh", electrodes=[])
    assert volumes(mesh) == pytest.approx({"bone": 1, "7": 2})


def test_netgen_materials(tmp_path):
    solid = ek.meshes.extrude(MESH, 1.0, 1)
    index = solid.by_region({"left": 1, "top right": 2, "other": 3}).astype(int)
    blocks = [("tetra", solid.cells)]
    meshio.Mesh(solid.points, blocks, cell_data={"netgen:index": [index]}).write(tmp_path / "a.vol")
    text = (tmp_path / "a.vol").read_text()
    names = "materials\n3\n1 fat\n2 muscle\n3 skin\n\nendmesh"
    (tmp_path / "a.vol").write_text(text[: text.rindex("endmesh")] + names + "\n")
    found = volumes(ek.io.read_mesh(tmp_path / "a.vol", electrodes=[]))
    assert list(found) == ["fat", "muscle", "skin"]
    assert [found["fat"], found["muscle"]] == pytest.approx(list(volumes(solid).values()))


@pytest.mark.parametrize("names", [None, ["left", "top right"]])
def test_eidors_materials(tmp_path, names):
    structure = {
        "nodes": MESH.points,
        "elems": MESH.cells + 1,
        "electrode": [{"nodes": np.unique(e) + 1, "z_contact": 0.01} for e in MESH.electrodes],
        "mat_idx": np.array([cells + 1.0 for cells in MESH.regions.values()], object),
    }
    savemat(tmp_path / "a.mat", {"fmdl": structure | ({"mat_names": names} if names else {})})
    found = ek.io.read_eidors(tmp_path / "a.mat")[0].regions
    assert list(found) == (names or ["1", "2"])
    for cells, expected in zip(found.values(), MESH.regions.values(), strict=True):
        assert_array_equal(cells, expected)


def test_two_meshes_of_a_head_agree_on_its_tissues(data):
    coarse, fine = (
        volumes(ek.io.read_mesh(data / "heads" / name, scale=1e-3))
        for name in ("SAH031.mat", "SAH077.mat")
    )
    assert set(coarse) == {"scalp", "skull", "CSF", "brain"}
    assert coarse == pytest.approx(fine, rel=0.02)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("basis", ["cell", "node"])
def test_tissues_jump_on_either_basis(basis, order):
    expected = ek.CEM(DISK, PROTOCOL, 0.01, order).predict(ON_CELLS)
    assert_allclose(ek.CEM(MESH, PROTOCOL, 0.01, order, basis).predict(TISSUES), expected, 1e-9)


def test_a_phantom_puts_objects_on_tissues():
    model, spot = ek.CEM(MESH, PROTOCOL, 0.01), Disk((0.4, -0.3), 0.1)
    found = ek.simulate(model, Phantom(TISSUES, [(spot, 2.0)]))
    by_hand = following(graded(MESH), Phantom(1.0, [(spot, 2.0)]))
    cut, tissues = model.replace(mesh=by_hand.mesh), MESH.sample(ON_CELLS, by_hand.mesh.centroids)
    signal = cut.predict(np.where(by_hand.arithmetic == 2, 2, tissues)) - cut.predict(tissues)
    assert_allclose(found, ek.simulate(model, TISSUES) + signal, rtol=1e-6)
    assert not np.allclose(found, ek.simulate(model, TISSUES), rtol=0.01)
    assert ek.metrics.relative_error(MESH, ON_CELLS, Phantom(TISSUES)) < 1e-12


@pytest.mark.parametrize("basis", ["cell", "node"])
@pytest.mark.parametrize("nuisance", [RegionValues(), Level()])
def test_the_columns_of_the_background(nuisance, basis):
    plain = Instrument(ek.CEM(MESH, PROTOCOL, 0.05, basis=basis), 0.5)
    start = RegionValues().apply(plain, np.array([-2.0, 1.0, 0.0]))

    def read(amounts):
        changed = nuisance.apply(start, amounts)
        return changed.model.predict(changed.background)

    columns = nuisance.columns(start, start.model.evaluate(start.background))
    direction = np.array([1.0, -2.0, 0.7])[: columns.shape[1]]
    assert taylor_order(read, 0 * direction, direction, columns @ direction) > 1.9


def outlines(figure):
    found = [item for ax in figure.axes for item in ax.collections if item.get_gid() == "regions"]
    return np.vstack([np.reshape(item.get_segments(), (-1, 2, 2)) for item in found])


@pytest.mark.parametrize("dim", [2, 3])
def test_plots_outline_them(dim):
    square = ek.meshes.extrude(Mesh([(0, 0), (1, 0), (1, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)]), 1, 1)
    body = square if dim == 3 else Mesh([(0, 0), (1, 0), (1, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)])
    below = body.centroids[:, 1] < body.centroids[:, 0]
    mesh = ek.meshes.refine(Mesh(body.points, body.cells, regions={"below": below}))
    plane = {"plane": ((0, 0, 0.3), (0, 0, 1))} if dim == 3 else {}
    segments = outlines(ek.plot.image(mesh, {"below": 2.0, "other": 1.0}, **plane))
    assert np.linalg.norm(np.diff(segments, axis=1), axis=2).sum() == pytest.approx(np.sqrt(2))
