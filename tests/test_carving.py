"""Bodies from surfaces and from voxels, layered spheres, and heads."""

import gzip

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull
from scipy.special import eval_legendre

import eitkit as ek
from eit_meshes import heads, surfaces, voxels
from eit_meshes.mesh import interfaces
from eit_meshes.regions import labels_of
from eitkit.meshes import from_labels, from_surfaces


def ball(radius, centre=(0, 0, 0), count=1500):
    """The hull's triangles face either way."""
    points = radius * heads._spiral(count) + centre
    return points, ConvexHull(points).simplices


def box(low, high):
    points = np.array(low) + np.indices((2, 2, 2)).reshape(3, -1).T * np.subtract(high, low)
    return points, ConvexHull(points).simplices


def joined(first, second):
    return np.vstack([first[0], second[0]]), np.vstack([first[1], second[1] + len(first[0])])


def volumes(mesh):
    return {name: mesh.volumes[cells].sum() for name, cells in mesh.regions.items()}


def pieces_outside(mesh, region):
    """The volumes of the connected pieces that a region leaves, the largest first."""
    outside = ~np.isin(np.arange(mesh.n_cells), mesh.regions[region])
    pairs = mesh.neighbours[outside[mesh.neighbours].all(axis=1)]
    links = sparse.coo_array((np.ones(len(pairs)), pairs.T), (mesh.n_cells,) * 2)
    sizes = np.bincount(connected_components(links, directed=False)[1], mesh.volumes * outside)
    return np.sort(sizes[sizes > 1e-3 * sizes.sum()])[::-1]


def test_a_box_keeps_its_volume_and_its_corners():
    mesh = from_surfaces({"tank": box((0, 0, 0), (1, 2, 1))}, 0.2)
    assert mesh.volumes.sum() == pytest.approx(2, 0.005)
    for corner in box((0, 0, 0), (1, 2, 1))[0]:
        assert np.linalg.norm(mesh.points - corner, axis=1).min() < 0.1


def test_a_later_solid_overrides_an_earlier_and_the_body_is_their_union():
    mesh = from_surfaces({"a": box((0, 0, 0), (1, 1, 1)), "b": box((0.6, 0.2, 0), (2, 1, 1))}, 0.2)
    assert volumes(mesh) == pytest.approx({"a": 1 - 0.4 * 0.8, "b": 1.4 * 0.8}, 0.02)


def test_a_shell_far_thinner_than_the_cells_has_no_hole():
    mesh = from_surfaces({"body": ball(1), "shell": joined(ball(0.8), ball(0.77))}, 0.2)
    assert volumes(mesh)["shell"] == pytest.approx(4 / 3 * np.pi * (0.8**3 - 0.77**3), 0.05)
    expected = 4 / 3 * np.pi * np.array([1 - 0.8**3, 0.77**3])
    assert_allclose(pieces_outside(mesh, "shell"), expected, 0.03)


def test_a_solid_smaller_than_a_cell_is_not_lost():
    mesh = from_surfaces({"body": ball(1), "bead": ball(0.04, (0.3, 0.2, 0.1))}, 0.4)
    assert volumes(mesh)["bead"] == pytest.approx(4 / 3 * np.pi * 0.04**3, 0.2)


def test_a_layer_that_is_too_thin_is_named():
    with pytest.warns(UserWarning, match="region 'film'"):
        from_surfaces({"body": ball(1), "film": joined(ball(0.8), ball(0.7985))}, 0.4)


def test_a_surface_that_crosses_itself_is_joined():
    with pytest.warns(UserWarning, match=r"'both' crosses itself, as about \(0\."):
        mesh = from_surfaces({"both": joined(ball(1), ball(1, (1, 0, 0)))}, 0.25)
    assert mesh.volumes.sum() == pytest.approx(8 / 3 * np.pi - 5 / 12 * np.pi, 0.025)


def test_a_cavity_that_breaks_through_its_wall_stays_a_cavity():
    with pytest.warns(UserWarning, match="'bone' crosses itself"):
        bone = joined(ball(0.8), ball(0.7, (0.12, 0, 0)))
        mesh = from_surfaces({"body": ball(1), "bone": bone}, 0.2)
    assert volumes(mesh)["bone"] == pytest.approx(4 / 3 * np.pi * (0.8**3 - 0.7**3), 0.05)


def test_a_small_hole_is_closed_and_a_large_one_is_placed():
    points, triangles = ball(1, (5, 0, 0))
    with pytest.warns(UserWarning, match="1 small holes"):
        mesh = from_surfaces({"head": (points, triangles[1:])}, 0.25)
    assert mesh.volumes.sum() == pytest.approx(4 / 3 * np.pi, 0.025)
    with pytest.raises(ValueError, match=r"'head' is open.*about \([45][.\d]*, \S+, -0\.7"):
        from_surfaces({"head": (points, triangles[points[triangles, 2].min(axis=1) > -0.8])})


def test_a_loose_piece_is_placed():
    with pytest.raises(ValueError, match=r"loose piece about \([23]"):
        from_surfaces({"a": ball(1), "b": ball(0.5, (3, 0, 0))}, 0.3)


def test_limits(monkeypatch):
    with pytest.raises(ValueError, match=r"size=0\.001 would make"):
        from_surfaces({"a": ball(1)}, 0.001)
    with pytest.raises(ValueError, match="2000 × 2000 × 2000 voxels, and the limit"):
        from_labels(np.broadcast_to(1, (2000,) * 3), 1.0)
    monkeypatch.setattr(surfaces, "MAX_TRIANGLES", 100)
    with pytest.raises(ValueError, match="2,996 triangles, and the limit is 100"):
        from_surfaces({"a": ball(1)})


@pytest.mark.parametrize("suffix", [".stl", ".ply", ".obj", ".off"])
def test_a_file_with_nested_solids(tmp_path, suffix):
    points, triangles = joined(ball(40, (10, 0, 0), 500), ball(100, count=500))
    meshio.Mesh(points, [("triangle", triangles.astype(np.int32))]).write(tmp_path / f"a{suffix}")
    mesh = ek.io.read_mesh(tmp_path / f"a{suffix}", scale=1e-3, size=0.02, names={2: "core"})
    expected = {"1": 4 / 3 * np.pi * (0.1**3 - 0.04**3), "core": 4 / 3 * np.pi * 0.04**3}
    assert volumes(mesh) == pytest.approx(expected, 0.07)


def test_a_set_up_names_a_surface_for_each_region(tmp_path):
    for name, solid in [("a", box((0, 0, 0), (90, 90, 90))), ("b", ball(30, (45, 45, 45)))]:
        meshio.Mesh(solid[0], [("triangle", solid[1])]).write(tmp_path / f"{name}.stl")
    (tmp_path / "a.toml").write_text(
        '[mesh]\nsurfaces = {gel = "a.stl", core = "b.stl"}\nscale = 1e-3\nsize = 0.02\n'
        "positions = [[0, 0.04, 0.04], [0.09, 0.04, 0.04], [0.04, 0, 0.04], [0.04, 0.09, 0.04]]\n"
        "electrode_width = 0.01\nexact = true\n"
    )
    mesh = ek.io.read_setup(tmp_path / "a.toml").model().mesh
    assert (list(mesh.regions), mesh.n_electrodes) == (["gel", "core"], 4)


@pytest.fixture(scope="module")
def onion():
    """A ball of radius 18 about (21, 20, 19), with a shell of one voxel and a half at radius 12."""
    radii = np.linalg.norm(np.indices((43, 41, 39)).T - (21, 20, 19), axis=-1).T
    return np.where(abs(radii - 12) < 0.75, 7, radii < 18).astype(np.uint8)


def test_voxels_give_smooth_interfaces_of_the_same_volume(onion):
    mesh = from_labels(onion, 0.001, size=0.003, names={7: "shell"})
    expected = {"1": 1e-9 * np.sum(onion == 1), "shell": 1e-9 * np.sum(onion == 7)}
    assert volumes(mesh) == pytest.approx(expected, 0.03)
    assert len(pieces_outside(mesh, "shell")) == 2
    # Stairs would have one and a half times the area.
    area = mesh.facet_sizes(mesh.boundary_facets).sum()
    assert area == pytest.approx(4 * np.pi * 0.018**2, 0.02)
    area = mesh.facet_sizes(interfaces(mesh)).sum()
    assert area == pytest.approx(8 * np.pi * 0.012**2, 0.05)


def test_a_nifti_scan_is_meshed_and_saved_in_its_own_coordinates(tmp_path, onion):
    nibabel = pytest.importorskip("nibabel")
    affine = np.array([[0, -1, 0, 30], [-1.5, 0, 0, 70], [0, 0, 1, -400], [0, 0, 0, 1.0]])
    nibabel.save(nibabel.Nifti1Image(onion[..., None], affine), tmp_path / "scan.nii.gz")
    mesh = ek.io.read_mesh(tmp_path / "scan.nii.gz", scale=1e-3, size=0.005)
    centre = np.average(mesh.centroids, axis=0, weights=mesh.volumes)
    assert_allclose(1e3 * centre, (affine @ (21, 20, 19, 1))[:3], atol=0.1)

    mesh = ek.meshes.with_electrodes(
        mesh, centre + np.outer([-1, 1], (0.018, 0, 0)), 0.004, exact=True
    )
    ek.Image.from_conductivity(mesh, 5 + 100 * mesh.points[:, 1]).save(tmp_path / "image.npz")
    ek.Image.load(tmp_path / "image.npz").save(tmp_path / "image.nii")
    saved = nibabel.load(tmp_path / "image.nii")
    assert_allclose(saved.affine, affine)
    values = saved.get_fdata()
    assert np.mean((values > 0) == (onion > 0)) > 0.98
    assert values[30, 20, 19] == pytest.approx(5 + 0.1 * (70 - 1.5 * 30))


def inr(labels, header):
    sizes = "".join(f"{axis}DIM={n}\n" for axis, n in zip("XYZ", labels.shape, strict=True))
    return (
        f"#INRIMAGE-4#{{\n{sizes}{header}".ljust(252, "\n").encode()
        + b"##}\n"
        + labels.tobytes("F")
    )


@pytest.mark.parametrize("name", ["a.inr", "a.inr.gz"])
def test_an_inr_volume(tmp_path, onion, name):
    content = inr(onion.astype(">i2"), "TYPE=signed fixed\nPIXSIZE=16 bits\nCPU=sun\nVX=2\nTZ=50")
    (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
    mesh = ek.io.read_mesh(tmp_path / name, size=6)
    assert_allclose(
        np.average(mesh.centroids, axis=0, weights=mesh.volumes), (42, 20, 69), atol=0.1
    )
    assert list(mesh.regions) == ["1", "7"]


def test_a_volume_that_is_cut_too_large_or_grey_is_refused(tmp_path, onion, monkeypatch):
    content = inr(onion, "TYPE=unsigned fixed\nPIXSIZE=8 bits")
    (tmp_path / "a.inr").write_bytes(content[:-100])
    with pytest.raises(ValueError, match="INR volume"):
        ek.io.read_mesh(tmp_path / "a.inr")
    with pytest.raises(ValueError, match="Segment a scan"):
        from_labels(onion / 3, 1.0)
    monkeypatch.setattr(voxels, "MAX_VOXELS", 1000)
    with pytest.raises(ValueError, match="the limit is 1,000"):
        ek.io.read_mesh(tmp_path / "a.inr")


def layered_potential(cosines, radii, values):
    """The potential on a layered unit sphere, for a unit current at the pole."""
    n, half_angle = np.arange(1, 400), np.sqrt((1 - cosines) / 2)
    admittance = n * values[-1]  # σ r u′ / u of each harmonic, from the core outward
    for outer, inner, value in list(zip(radii, radii[1:], values, strict=False))[::-1]:
        ratio = (n * value - admittance) / ((n + 1) * value + admittance)
        ratio *= (inner / outer) ** (2 * n + 1)
        admittance = value * (n - (n + 1) * ratio) / (1 + ratio)
    plain = (1 / half_angle - np.log(half_angle + half_angle**2)) / values[0]  # in closed form
    terms = (2 * n + 1) * (1 / admittance - 1 / (n * values[0]))
    return (plain + eval_legendre(n, cosines[:, None]) @ terms) / (4 * np.pi)


@pytest.mark.parametrize("simulated", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_layered_sphere_against_its_series(simulated):
    radii, values = {"scalp": 1, "skull": 0.92, "brain": 0.85}, [0.4, 0.02, 0.3]
    mesh = ek.meshes.sphere(radii, 8, 0, size=None if simulated else 0.16)
    protocol, places = ek.protocols.skip(8, 2), heads._spiral(8)
    a, b, m, n = places[protocol.abmn.T]
    exact = sum(
        sign * layered_potential(np.sum(source * sense, axis=1), list(radii.values()), values)
        for sign, source, sense in [(1, a, m), (-1, b, m), (-1, a, n), (1, b, n)]
    )
    model, tissues = ek.CEM(mesh, protocol), dict(zip(radii, values, strict=True))
    found = ek.simulate(model, tissues) if simulated else model.predict(tissues)
    assert np.linalg.norm(found - exact) < (0.005 if simulated else 0.01) * np.linalg.norm(exact)


def test_the_places_of_the_ten_ten_system():
    places = heads._ten_ten()

    def angle(first, second):
        return np.degrees(np.arccos(places[first] @ places[second]))

    assert len(places) == 61
    assert_allclose(np.linalg.norm(list(places.values()), axis=1), 1)
    assert_allclose([angle("Cz", name) for name in ("C3", "Fz", "T8", "O1")], [36, 36, 72, 72])
    assert angle("F3", "Fz") == pytest.approx(angle("F3", "F7"))
    assert all(
        np.sign(place[0].round(9)) == (0 if name[-1] == "z" else (-1) ** int(name[-1]))
        for name, place in places.items()
    )
    assert places["Fpz"][1] > 0 > places["Oz"][1]


def test_the_shipped_head_has_whole_layers():
    setup = ek.io.read_setup("head")
    mesh = setup.model().mesh
    assert (mesh.names[9], set(mesh.regions)) == (
        "Cz",
        set(setup.tables["reconstruction"]["background"]),
    )
    assert_allclose(mesh.electrode_centers[9], (0, 0, 0.092), atol=5e-4)
    assert_allclose(mesh.electrode_sizes, np.pi * 0.005**2, 0.015)
    layers = labels_of(mesh.regions, mesh.n_cells)
    assert np.abs(np.diff(layers[mesh.neighbours])).max() == 1


@pytest.mark.slow
def test_a_newborns_head_both_ways(data):
    folder, readings = data / "heads", []
    files = {"scalp": "NNscalp.stl", "skull": "NNskull_lowpoly.STL"}
    solids = {name: ek.io.read_surface(folder / file, scale=1e-3) for name, file in files.items()}
    scanned = ek.io.read_mesh(folder / "NNscalp.inr", scale=1e-3, names={1: "scalp", 2: "skull"})
    rows = np.loadtxt(folder / "NN2016_Prt_full.txt", int, delimiter=",") - 1
    protocol = ek.protocols.from_abmn(33, rows[rows[:, 2] != rows[:, 3]])
    for mesh, positions, whole, skull in [
        (from_surfaces(solids), "NNelecposorig.txt", 696_611, 41_940),
        (scanned, "NNscalp_elecINRpos.txt", 724_508, 77_147),
    ]:
        assert 1e9 * mesh.volumes.sum() == pytest.approx(whole, 0.005)
        assert 1e9 * volumes(mesh)["skull"] == pytest.approx(skull, 0.03)
        places = ek.io.read_positions(folder / positions, scale=1e-3)
        mesh = ek.meshes.with_electrodes(mesh, places, 0.01, exact=True)
        assert_allclose(mesh.electrode_sizes, np.pi * 0.005**2, 0.015)
        readings.append(ek.CEM(mesh, protocol, 1e-3, order=1).predict(0.4)[~protocol.on_driven])
    assert np.linalg.norm(np.subtract(*readings)) < 0.03 * np.linalg.norm(readings[0])
