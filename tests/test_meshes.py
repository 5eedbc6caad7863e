import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

from eitkit import meshes
from eitkit.meshes import Mesh

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
HALVES = [[0, 1, 2], [0, 2, 3]]


@pytest.mark.parametrize("clockwise", [True, False])
def test_disk_has_its_electrodes_where_stated(clockwise):
    mesh = meshes.disk(0.14, 16, 0.025, 0.01, first_angle=30, clockwise=clockwise)
    turned = np.radians(30) + (-1 if clockwise else 1) * 2 * np.pi * np.arange(16) / 16
    assert_allclose(np.angle(mesh.electrode_centers @ [1, 1j] / np.exp(1j * turned)), 0, atol=1e-6)
    assert_allclose(mesh.electrode_sizes, 0.025, rtol=1e-9)
    assert mesh.volumes.sum() == pytest.approx(np.pi * 0.14**2, rel=1e-3)
    outer = np.linalg.norm(mesh.centroids, axis=1) > 0.135
    assert mesh.volumes[outer].mean() < mesh.volumes[~outer].mean() / 2


def test_extrusion_keeps_volume_and_electrode_areas():
    section = meshes.disk(1, 8, 0.3, 0.3)
    whole = meshes.extrude(section, 0.5)
    ringed = meshes.extrude(section, 1.0, rings=[(0.1, 0.3), (0.55, 0.9)])
    assert whole.volumes.sum() == pytest.approx(section.volumes.sum() / 2)
    assert_allclose(whole.electrode_sizes, 0.15)
    assert_allclose(ringed.electrode_sizes, np.repeat([0.06, 0.105], 8))


@pytest.mark.parametrize(
    ("shape", "arguments", "options", "volume", "size"),
    [
        ("ellipse", [(1, 0.6), 8, 0.2, 0.15], {}, 0.6 * np.pi, 0.2),
        ("rectangle", [(2, 1), 8, 0.2, 0.2], {}, 2, 0.2),
        ("polygon", [SQUARE, 2, 0.2, 0.2], {"positions": [0.5, 2.5]}, 1, 0.2),
        ("polygon", [SQUARE, 2, 0.2, 0.2], {"positions": [(0.5, 0), (1, 0.4)]}, 1, 0.2),
        ("sheet", [(2, 1), 4, 0.2, 0.2], {"interior": [(0, 0)], "interior_width": 0.05}, 2, 0.2),
        ("cylinder", [1, 1, 6, 0.3, 0.3], {"rings": [0.25, 0.75]}, np.pi, 0.09),
        ("cylinder", [1, 1, 6, 0.3, 0.3], {"electrode_shape": "round"}, np.pi, np.pi * 0.15**2),
        ("box", [(1, 1, 1), [(0, 0, 1), (0.5, 0, 0.5)], 0.3, 0.3], {}, 1, 0.09),
    ],
)
def test_generators_give_the_stated_body_and_electrodes(
    gmsh, shape, arguments, options, volume, size
):
    mesh = getattr(meshes, shape)(*arguments, **options)
    assert mesh.volumes.sum() == pytest.approx(volume, rel=0.02)
    assert_allclose(mesh.electrode_sizes, size, rtol=1e-3)


def test_own_geometry_with_named_electrodes(gmsh):
    def describe(geometry):
        bar = geometry.add_polygon([(0, 0), (3, 0), (3, 1), (0, 1)])
        geometry.add_physical(bar.curves[1], "right")
        geometry.add_physical(bar.curves[3], "left")

    mesh = meshes.from_geometry(describe, ["left", "right"], 0.3, kernel="geo")
    assert mesh.names == ("left", "right")
    assert_allclose(mesh.electrode_centers, [(0, 0.5), (3, 0.5)], atol=1e-12)


def test_orientation_and_orphans_are_corrected():
    mesh = Mesh([[9, 9], *SQUARE], [[1, 3, 2], [1, 3, 4]], [[[1, 2]], [[3, 4]]])
    assert_allclose(mesh.volumes, 0.5)
    assert_allclose(mesh.points, SQUARE)
    assert_allclose(mesh.electrode_centers, [(0.5, 0), (0.5, 1)])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Mesh(SQUARE, HALVES, [[[0, 1]], [[1, 0]]]), "Electrodes 0 and 1 overlap"),
        (lambda: Mesh(SQUARE, HALVES, [[[0, 1]], [[1, 3]]]), "Electrode 1 is off the surface"),
        (lambda: Mesh([*SQUARE, [2, 0]], [*HALVES, [0, 1, 4]]), "Cell 2 .* is flat"),
        (lambda: Mesh([*SQUARE, [2, 1], [2, 2]], [*HALVES, [2, 4, 5]]), "disconnected.*cell 2"),
        (lambda: Mesh(SQUARE, np.add(HALVES, 1)), "Subtract 1"),
        (lambda: meshes.disk(1, 16, 0.5), "overlap"),
        (lambda: meshes.disk(size=1e-5), "limit"),
        (lambda: meshes.disk(size=0.3).grid(10**6), "grid size"),
        (lambda: meshes.polygon(SQUARE, 2, 0.1, positions=[(0.5, 0), (0.5, 0.5)]), "Electrode 1"),
    ],
)
def test_errors_name_the_culprit(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("dim", [2, 3])
def test_finer_is_no_refinement_and_interpolation_is_exact_for_planes(dim):
    mesh = meshes.disk(1, 8, size=0.3)
    mesh = mesh if dim == 2 else meshes.extrude(mesh, 1.0, 3)
    fine = meshes.finer(mesh)
    inner = np.setdiff1d(np.arange(mesh.n_nodes), mesh.boundary_facets)
    assert KDTree(fine.points).query(mesh.points[inner])[0].min() > 1e-4
    assert_allclose(fine.electrode_sizes, mesh.electrode_sizes)
    slope = np.arange(dim) + 1.0
    assert_allclose(
        mesh.sample(mesh.points @ slope, fine.centroids), fine.centroids @ slope, atol=1e-12
    )


def test_grid_has_row_zero_at_the_top_and_nan_outside():
    mesh = meshes.disk(size=0.2)
    heights = mesh.sample(mesh.points[:, 1], mesh.grid(8))
    assert heights[0, 4] == pytest.approx(0.875, abs=1e-3)
    assert np.isnan(heights[0, 0])


def test_electrodes_by_coordinates():
    bare = meshes.extrude(meshes.disk(size=0.15), 1.0, 10)
    mesh = meshes.with_electrodes(bare, [(1, 0, 0.5), (0, 0, 1)], 0.4)
    assert_allclose(mesh.electrode_centers, [(1, 0, 0.5), (0, 0, 1)], atol=0.05)
    with pytest.raises(ValueError, match="off the surface"):
        meshes.with_electrodes(bare, [(1, 0, 0.5), (3, 0, 0)], 0.4)


def test_square_pixels():
    mesh = Mesh([(1, 0), (5, 0), (1, 2)], [(0, 1, 2)])
    assert mesh.grid(2).tolist() == [[[2, 1.5], [4, 1.5]], [[2, 0.5], [4, 0.5]]]
    assert mesh.grid(2, square=True).tolist() == [[[2, 2], [4, 2]], [[2, 0], [4, 0]]]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("clockwise", "second"), [(True, (5, 3)), (False, (3, 5))])
def test_a_polygon_counts_from_an_angle(gmsh, order, clockwise, second):
    corners = np.array([(3, 3), (5, 3), (5, 5), (3, 5)])[::order]
    mesh = meshes.polygon(corners, 4, 0.1, 0.5, first_angle=45, clockwise=clockwise)
    assert_allclose(mesh.electrode_centers[:2], [(5, 5), second], atol=0.02)
    with pytest.raises(ValueError, match="positions place"):
        meshes.polygon(corners, positions=[1, 3], clockwise=clockwise)


@pytest.mark.parametrize(
    ("rings", "heights"),
    [
        ({"rings": [0.3, 0.7]}, [0.2, 0.2]),
        ({"rings": [0.3, 0.7], "electrode_height": 0.1}, [0.1, 0.1]),
        ({"rings": [(0.25, 0.35), (0.55, 0.85)]}, [0.1, 0.3]),
    ],
)
def test_rings_mean_the_same_for_both_generators(gmsh, rings, heights):
    extruded = meshes.extrude(meshes.disk(0.5, 4, 0.2, 0.2), 1.0, **rings)
    for mesh in (extruded, meshes.cylinder(0.5, 1.0, 4, 0.2, 0.2, **rings)):
        assert mesh.electrode_centers[::4, 2] == pytest.approx([0.3, 0.7], abs=1e-3)
        assert mesh.electrode_sizes[::4] == pytest.approx(0.2 * np.array(heights))


@pytest.mark.parametrize("stretch", [(2, 1), (-2, 1)], ids=["stretched", "mirrored"])
def test_a_mesh_with_moved_points_is_like_a_new_one(stretch):
    mesh = meshes.disk(size=0.3)
    area, points = mesh.volumes.sum(), mesh.points * stretch
    moved, new = mesh.replace(points=points), Mesh(points, mesh.cells, mesh.electrodes)
    assert moved.volumes.sum() == pytest.approx(2 * area)
    for name in ("cells", "volumes", "electrode_sizes", "gradients"):
        assert_allclose(getattr(moved, name), getattr(new, name))
