"""Cutting a mesh, and electrodes of a stated place and size."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eitkit as ek
from eit_meshes.cutting import Cut, edges_of
from eitkit.meshes import Mesh, with_electrodes


@pytest.fixture(scope="module")
def drum():
    bare = ek.meshes.extrude(ek.meshes.disk(size=0.4, edge_size=0.2), 1.5)
    return bare.replace(regions={"top": bare.centroids[:, 2] > 0.75})


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_split_cells_still_fit_together(drum, dim, seed):
    mesh, rng = drum if dim == 3 else ek.meshes.disk(size=0.3), np.random.default_rng(seed)
    cut = Cut.of(mesh.points, mesh.cells, [mesh.boundary_facets])
    edges = rng.permutation(edges_of(cut.cells))[: mesh.n_nodes * 2]
    cut = cut.split(edges, rng.uniform(0.1, 0.9, len(edges)))
    cut = cut.bisected(rng.permutation(edges_of(cut.cells))[:20])
    found = Mesh(cut.points, cut.cells)
    assert_allclose(np.bincount(cut.origins, found.volumes), mesh.volumes)
    # A node that hung on a neighbour's edge would add facets to the surface.
    assert sorted(np.sort(cut.facets[0]).tolist()) == sorted(found.boundary_facets.tolist())


@pytest.mark.parametrize("width", [0.02, 0.15, 0.5])
@pytest.mark.parametrize("height", [None, 0.3])
def test_size_and_place_on_a_wall_and_a_lid(drum, width, height):
    places = np.array([(1, 0, 0.7), (-0.6, 0.8, 0.5), (0.1, 0.2, 1.5), (-0.3, 0, 0)])
    mesh = with_electrodes(drum, places, width, exact=True, electrode_height=height)
    area = np.pi * width**2 / 4 if height is None else width * height
    assert_allclose(mesh.electrode_sizes, area, 0.015)
    assert_allclose(mesh.electrode_centers[2:], places[2:], atol=0.01 * width)
    assert_allclose(mesh.electrode_centers[:2, 2], places[:2, 2], atol=0.01 * (height or width))
    wall, lid = (np.ptp(mesh.points[mesh.electrodes[k].ravel()], axis=0) for k in (0, 2))
    assert_allclose([wall[1:], lid[:2]], [[width, height or width]] * 2, 0.05)
    assert mesh.volumes[mesh.regions["top"]].sum() == pytest.approx(
        drum.volumes[drum.regions["top"]].sum()
    )


def test_an_electrode_folds_over_an_edge(drum):
    mesh = with_electrodes(drum, [(0, 1, 1.5), (0, -1, 0.05)], [0.3, 0.4], exact=True)
    assert_allclose(mesh.electrode_sizes, np.pi * np.array([0.15, 0.2]) ** 2, 0.015)


def test_an_electrode_stays_on_its_side_of_a_thin_plate():
    plate = ek.meshes.extrude(ek.meshes.disk(size=0.2), 0.02, 1)
    mesh = with_electrodes(plate, [(0, 0, 0.02), (0.1, 0, 0)], 0.3, exact=True)
    assert_allclose(mesh.electrode_centers, [(0, 0, 0.02), (0.1, 0, 0)], atol=0.003)
    assert_allclose(mesh.electrode_sizes, np.pi * 0.15**2, 0.015)


def test_the_readings_of_a_cut_disk_are_those_of_a_meshed_one():
    angles = np.array([0, 30, 100, 140, 190, 230, 290, 335])
    meshed = ek.meshes.disk(1, electrode_width=0.2, size=0.05, positions=angles)
    assert_allclose(np.angle(meshed.electrode_centers @ [1, 1j], deg=True) % 360 + 1, angles + 1)
    bare = ek.meshes.disk(1, 2, 2.5, size=0.1, edge_size=0.1)
    cut = with_electrodes(bare, meshed.electrode_centers, 0.2, exact=True, edge_size=0.02)
    assert_allclose(cut.electrode_sizes, 0.2, 0.01)
    protocol = ek.protocols.adjacent(8, include_driven=True)
    assert_allclose(*(ek.CEM(mesh, protocol, 0.01).predict(1.0) for mesh in (cut, meshed)), 0.01)


def test_a_disk_takes_points_as_positions():
    places = 0.2 * np.array([(0, 1), (0.6, 0.8), (-1, 0)])
    centres = ek.meshes.disk(0.2, electrode_width=0.01, positions=places).electrode_centers
    assert_allclose(centres, places, atol=1e-4)
    with pytest.raises(ValueError, match="off the rim"):
        ek.meshes.disk(1.0, positions=places)


@pytest.mark.parametrize(
    ("places", "options", "message"),
    [
        ([(1, 0, 0.5), (1, 0, 0.6)], {"exact": True}, "overlap"),
        ([(1, 0, 0.5), (3, 0, 0.5)], {"exact": True}, "off the surface"),
        ([(1, 0, 0.5), (0, 0, 0.7)], {"exact": True}, "off the surface"),
        ([(1, 0, 0.5), (-1, 0, 0.5)], {"electrode_height": 0.1}, "need exact=True"),
        ([(1, 0, 0.5), (-1, 0, 0.5)], {"exact": True, "edge_size": 1e-6}, "Raise edge_size"),
    ],
)
def test_refusals(drum, places, options, message):
    with pytest.raises(ValueError, match=message):
        with_electrodes(drum, places, 0.2, **options)


def test_electrodes_on_an_adults_head(data):
    head = ek.io.read_mesh(data / "heads" / "SAH031.mat", scale=1e-3)
    nodes = head.points[np.unique(head.boundary_facets)]
    upper = nodes[nodes[:, 2] > np.median(nodes[:, 2])]
    places = [upper[0]]
    while len(places) < 32:
        places.append(upper[np.linalg.norm(upper[:, None] - places, axis=2).min(axis=1).argmax()])
    mesh = with_electrodes(head, places, 0.01, exact=True)
    assert_allclose(mesh.electrode_sizes, np.pi * 0.005**2, 0.015)
    assert_allclose(mesh.electrode_centers, places, atol=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        "1000,0,500\n-1000,0,750.5\n0,200,1500\n",
        "name;x;y;z\r\nA1;1000;0;500\r\nA2;-1000;0;750,5\r\nA3;0;200;1500\r\n",
        "# mm\n3\n1 1000 0 500\n2 -1000 0 750.5\n3 0 200 1500\n",
    ],
)
def test_a_set_up_takes_positions_from_a_text_file(tmp_path, drum, text):
    ek.io.write_mesh(tmp_path / "drum.vtu", drum.replace(points=1000 * drum.points))
    (tmp_path / "places.txt").write_text(text)
    keys = 'scale = 1e-3\npositions = "places.txt"\nelectrode_width = 0.1\nexact = true'
    protocol = '[protocol]\npattern = "from_abmn"\nrows = [[0, 1, 1, 2]]'
    (tmp_path / "a.toml").write_text(f'[mesh]\nfile = "drum.vtu"\n{keys}\n{protocol}')
    setup = ek.io.read_setup(tmp_path / "a.toml")
    centres = setup.model().mesh.electrode_centers
    assert_allclose(centres, [(1, 0, 0.5), (-1, 0, 0.7505), (0, 0.2, 1.5)], atol=0.005)
    assert tmp_path / "places.txt" in setup.inputs


def oval(x, y, half_width, half_depth, count=40):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.column_stack([x + half_width * np.cos(angles), y + half_depth * np.sin(angles)])


def test_a_chest_with_the_subjects_own_lungs_and_electrodes(tmp_path):
    places = oval(0, 0, 160, 110, 20)[[5, 4, 2, 0, 17, 15, 14, 11, 9, 7]]
    files = {"outline": oval(0, 0, 160, 110), "positions": places}
    files |= {"right_lung": oval(-80, 0, 50, 70), "left_lung": oval(90, -10, 30, 50)}
    for name, corners in files.items():
        np.savetxt(tmp_path / f"{name}.csv", corners, delimiter=",")
    keys = "".join(f'{name} = "{name}.csv"\n' for name in files)
    (tmp_path / "a.toml").write_text(f'[mesh]\nshape = "chest"\nscale = 1e-3\nsize = 0.006\n{keys}')
    mesh = ek.io.read_setup(tmp_path / "a.toml").model().mesh
    assert_allclose(mesh.electrode_centers, places / 1000, atol=0.002)
    areas = [mesh.volumes[mesh.regions[name]].sum() for name in ("right lung", "left lung")]
    assert_allclose(areas, np.pi * np.array([0.05 * 0.07, 0.03 * 0.05]), 0.03)


def test_a_chest_in_millimetres_gets_a_note_and_mirrored_lungs_are_refused():
    with pytest.warns(UserWarning, match="millimetres"):
        ek.meshes.chest(outline=oval(0, 0, 160, 110))
    with pytest.raises(ValueError, match="mirror x"):
        ek.meshes.chest(right_lung=oval(0.08, 0, 0.04, 0.05), left_lung=oval(-0.08, 0, 0.04, 0.05))
    with pytest.raises(ValueError, match="beyond the chest"):
        ek.meshes.chest(heart=oval(0, 30, 40, 40))


def test_a_zigzag_belt():
    zigzag = ek.meshes.chest(dim=3, size=0.04, rings=[0.15], stagger=0.04, electrode_width=0.02)
    level = ek.meshes.chest(electrode_width=0.02)
    assert_allclose(zigzag.electrode_centers[:, 2], [0.15, 0.19] * 8, atol=3e-4)
    assert_allclose(zigzag.electrode_centers[:, :2], level.electrode_centers, atol=0.003)
    assert_allclose(zigzag.electrode_sizes, 4e-4, 0.015)
    assert zigzag.regions["left lung"].any()


def test_named_columns_of_positions_may_be_in_any_order(tmp_path):
    (tmp_path / "a.csv").write_text("z (mm),size,x (mm),y (mm)\n3,9,1,2\n6,9,4,5\n")
    assert ek.io.read_positions(tmp_path / "a.csv").tolist() == [[1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize("row", ["A,(1.5),(2.5),3", "A,inf,2,3", "A,ca. 1,2,3", "Total,1,2,3"])
def test_no_row_of_positions_is_dropped_or_guessed(tmp_path, row):
    (tmp_path / "a.csv").write_text(f"{row}\nB,4,5,6\nC,7,8,9\n")
    with pytest.raises(ValueError, match="Line 1"):
        ek.io.read_positions(tmp_path / "a.csv")
