"""Point electrodes, inner ones, passive conductors, and the models of EIDORS that have them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import eitkit as ek
from eitkit.io import matlab, octave
from eitkit.meshes import Mesh, with_electrodes
from eitkit.synthetic import Disk, Phantom

ROD = Phantom(1.0, [(Disk((0.4, 0.3), 0.25), 0.3)])
RIM = np.column_stack([np.sin(np.arange(16) * np.pi / 8), np.cos(np.arange(16) * np.pi / 8)])


@pytest.fixture(scope="module")
def points():
    return with_electrodes(ek.meshes.disk(size=0.12), RIM, 0, exact=True)


@pytest.fixture(scope="module")
def mixed():
    """Eight electrodes on the rim, a point and a needle inside, and a passive conductor."""
    disk = ek.meshes.disk(n_electrodes=9, size=0.2)
    middles = disk.points[disk.interior_facets].mean(axis=1)
    needle = disk.interior_facets[np.linalg.norm(middles - (-0.4, 0), axis=1).argsort()[:2]]
    node = np.linalg.norm(disk.points - (0.4, 0), axis=1).argmin()
    return Mesh(disk.points, disk.cells, [*disk.electrodes, node, needle]).with_passive([8])


def lowest(image):
    weights = np.maximum(image.change / image.change.min() - 0.6, 0) * image.mesh.masses(
        image.basis
    )
    return np.average(image.mesh.positions(image.basis), axis=0, weights=weights)


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
@pytest.mark.parametrize("impedance", [1e-6, 1e3])
def test_point_electrodes_on_a_disk_give_the_logarithmic_potential(points, solver, impedance):
    protocol = ek.protocols.adjacent(16)
    a, b, m, n = (RIM @ [1, 1j])[protocol.abmn.T]
    exact = np.log(abs((m - b) * (n - a) / ((m - a) * (n - b)))) / (2 * np.pi)
    assert_allclose(ek.CEM(points, protocol, impedance, solver=solver).predict(2.0), exact, 4e-3)


@pytest.mark.parametrize("method", ["pdipm", "ripgn", "gauss-newton", "mlsqr", "linear"])
@pytest.mark.parametrize("referenced", [False, True])
def test_every_method_takes_point_electrodes(points, method, referenced):
    model = ek.CEM(points, ek.protocols.adjacent(16), basis="node")
    reference = ek.simulate(model, 1.0, noise=0.002, seed=1) if referenced else None
    image = ek.reconstruct(
        model, ek.simulate(model, ROD, noise=0.002), reference=reference, method=method
    )
    assert not image.findings
    assert_allclose(lowest(image), (0.4, 0.3), atol=0.08)


def test_point_electrodes_are_segmented(points):
    model = ek.CEM(points, ek.protocols.adjacent(16), basis="node")
    (found,) = ek.reconstruct(model, ek.simulate(model, ROD, noise=0.002)).segment().objects
    assert_allclose(found.position, (0.4, 0.3), atol=0.03)


def test_a_point_inside_is_the_pole_of_greens_function():
    places = np.array([(0.3, 0.1), (-0.4, 0.2), (0.1, -0.5), (-0.2, -0.3)])
    mesh = with_electrodes(ek.meshes.disk(size=0.06), places, 0, exact=True)
    assert_allclose(mesh.electrode_centers, places, atol=0.002)
    a, b, m, n = mesh.electrode_centers @ [1, 1j]

    def green(z, w):
        return -np.log(abs(z - w) * abs(1 - z * w.conjugate())) / (2 * np.pi)

    exact = green(m, a) - green(m, b) - green(n, a) + green(n, b)
    model = ek.CEM(mesh, ek.protocols.from_abmn(4, [(0, 1, 2, 3)]))
    assert_allclose(model.predict(1.0), exact, 3e-3)


def test_a_plate_across_a_bar_parts_it_into_two_resistors():
    grid = np.indices((5, 2)).reshape(2, -1).T
    cells = [c for k in range(0, 8, 2) for c in ([k, k + 2, k + 3], [k, k + 3, k + 1])]
    mesh = Mesh(grid, cells, [[(0, 1)], [(2, 3)], [(8, 9)]])
    protocol = ek.protocols.from_abmn(3, [(0, 1, 0, 1), (1, 2, 1, 2), (0, 2, 0, 1)])
    expected = [1 / 2 + 0.3, 3 / 2 + 0.5, 1 / 2 + 0.1]
    assert_allclose(ek.CEM(mesh, protocol, [0.1, 0.2, 0.3]).predict(2.0), expected)


@pytest.mark.parametrize("ring", [None, (0.3, 0.6)])
def test_a_passive_conductor_is_an_electrode_without_current(ring):
    disk, own = ek.meshes.disk(n_electrodes=9, size=0.2), ek.protocols.adjacent(8)
    drives, senses = (np.insert(rows, 3, 0, axis=1) for rows in (own.drives, own.senses))
    impedances = np.linspace(0.01, 0.09, 9)
    rebuilt = ek.CEM(
        disk, ek.protocols.Protocol(drives, senses, own.patterns), impedances, ring=ring
    )
    mesh, others = disk.with_passive(["3"]), np.delete(impedances, 3)
    model = ek.CEM(mesh, own, others, ring=ring, passive_impedance=impedances[3])
    ours, theirs = model.evaluate(2.0), rebuilt.evaluate(2.0)
    assert_allclose(ours.prediction, theirs.prediction)
    assert_allclose(ours.jacobian(), theirs.jacobian(), atol=1e-12)
    assert_allclose(ours.contact_jacobian(), np.delete(theirs.contact_jacobian(), 3, 1), atol=1e-12)


def test_a_passive_conductor_floats_under_voltage_drive(mixed):
    by_current = ek.CEM(mixed, ek.protocols.adjacent(10), 0.01).evaluate(1.0).transfer
    by_voltage = ek.CEM(mixed, ek.protocols.voltage_driven(10), 0.01).evaluate(1.0).transfer
    assert_allclose(by_voltage @ by_current, np.eye(10) - 0.1, atol=1e-10)


def test_a_tank_with_a_metal_patch_is_imaged_without_it():
    widths = np.append(np.full(16, 0.1), 0.9)
    disk = ek.meshes.disk(1, 17, widths, 0.12, positions=[*np.linspace(45, 315, 16), 0])
    model = ek.CEM(disk.with_passive([16]), ek.protocols.adjacent(16), 1e-3, basis="node")
    readings, bare = ek.simulate(model, ROD, noise=0.002), model.mesh.replace(passive=())
    image = ek.reconstruct(model, readings)
    unaware = ek.reconstruct(model.replace(mesh=bare, passive_impedance=None), readings)
    assert_allclose(lowest(image), (0.4, 0.3), atol=0.06)
    assert image.change.max() < 0.1 * unaware.change.max()


def test_a_surplus_electrode_is_refused_with_the_way_to_mark_it():
    with pytest.raises(ValueError, match="with_passive"):
        ek.CEM(ek.meshes.disk(n_electrodes=9), ek.protocols.adjacent(8))
    with pytest.raises(ValueError, match="no passive conductor"):
        ek.CEM(ek.meshes.disk(n_electrodes=8), ek.protocols.adjacent(8), passive_impedance=1)
    with pytest.raises(ValueError, match="no electrode 'wall'"):
        ek.meshes.disk().with_passive(["wall"])


def test_a_sheet_with_only_inner_electrodes(gmsh):
    places = [(x, y) for x in (-0.6, -0.2, 0.2, 0.6) for y in (-0.6, -0.2, 0.2, 0.6)]
    mesh = ek.meshes.sheet((2, 2), 0, size=0.15, interior=places, interior_width=0.08)
    assert_allclose(mesh.electrode_centers, places, atol=1e-9)
    model = ek.CEM(mesh, ek.protocols.skip(16, 2), 1e-3, basis="node")
    pressed = Phantom(1.0, [(Disk((0.4, 0.0), 0.15), 0.3)])
    image = ek.reconstruct(model, ek.simulate(model, pressed, noise=0.002))
    assert_allclose(lowest(image), (0.4, 0.0), atol=0.05)


@pytest.mark.parametrize("suffix", [".npz", ".vtu", ".vtk", ".xdmf", ".msh"])
def test_all_kinds_are_saved(tmp_path, mixed, suffix):
    path, image = tmp_path / f"a{suffix}", ek.Image.from_conductivity(mixed, np.ones(mixed.n_cells))
    image.save(path)
    found = ek.Image.load(path).mesh if suffix == ".npz" else ek.io.read_mesh(path)
    assert (found.n_electrodes, len(found.passive)) == (10, 1)
    for ours, theirs in zip(*((*m.electrodes, *m.passive) for m in (mixed, found)), strict=True):
        assert_array_equal(ours, theirs)


def test_a_finer_mesh_keeps_inner_electrodes_in_place(mixed):
    fine = ek.meshes.finer(mixed)
    assert_allclose(fine.electrode_centers, mixed.electrode_centers, atol=1e-12)
    assert_allclose(fine.electrode_sizes, mixed.electrode_sizes)
    assert len(fine.passive[0]) == 2 * len(mixed.passive[0])


@pytest.mark.parametrize(
    "name", ["point-2d", "point-3d", "inner-electrode", "single-ended", "anisotropic"]
)
def test_the_voltages_of_eidors(data, name):
    path = data / "eidors-models" / f"{name}.mat"
    stored = matlab.load(path)
    values, tensors = stored["conductivity"], None
    if values.ndim == 3:
        values, tensors = 1.0, values
    found = ek.CEM(*ek.io.read_eidors(path), order=1, anisotropy=tensors).predict(values)
    assert np.abs(found - stored["voltages"]).max() < 1e-9 * np.abs(found).max()


def fwd_model(mesh, protocol, **fields):
    electrodes = [{"nodes": np.unique(e) + 1, "z_contact": 0.01} for e in mesh.electrodes]
    patterns = [
        {"stim_pattern": drive[:, None], "meas_pattern": protocol.senses[protocol.patterns == k]}
        for k, drive in enumerate(protocol.drives)
    ]
    parts = {"nodes": mesh.points, "elems": mesh.cells + 1, "electrode": electrodes}
    return {"fmdl": parts | {"stimulation": patterns} | fields}


def test_faces_are_taken_as_they_are(tmp_path, mixed):
    electrodes = [{"nodes": [], "faces": e + 1, "z_contact": 0.01} for e in mixed.electrodes]
    electrodes[8] = {"nodes": mixed.electrodes[8] + 1, "faces": [], "z_contact": 0.01}
    electrodes[0]["faces"] = electrodes[0]["faces"][::2]  # their nodes would cover the others too
    savemat(tmp_path / "a.mat", fwd_model(mixed, ek.protocols.adjacent(10), electrode=electrodes))
    sizes = ek.io.read_eidors(tmp_path / "a.mat")[0].electrode_sizes
    assert_allclose(sizes, [mixed.facet_sizes(mixed.electrodes[0][::2]).sum(), *sizes[1:]])
    assert_allclose(sizes[1:], mixed.electrode_sizes[1:])


def test_an_inner_boundary_makes_nodes_an_electrode(tmp_path, mixed):
    protocol, inner = ek.protocols.adjacent(10), {"CEM_boundary": mixed.electrodes[9] + 1}
    savemat(tmp_path / "a.mat", fwd_model(mixed, protocol, system_mat_fields=inner))
    assert_allclose(ek.io.read_eidors(tmp_path / "a.mat")[0].electrode_sizes, mixed.electrode_sizes)
    savemat(tmp_path / "a.mat", fwd_model(mixed, protocol))
    with pytest.raises(ValueError, match=r"Electrode 9 has \d nodes, which cover no facet"):
        ek.io.read_eidors(tmp_path / "a.mat")


@pytest.mark.parametrize(
    "fields",
    [{"solve": "fwd_solve_2p5d_1st_order"}, {"current_density": 2.0}, {"extra_nodes": 1}],
    ids=lambda fields: next(iter(fields)),
)
def test_a_field_of_other_physics_is_refused(tmp_path, model, fields):
    savemat(tmp_path / "a.mat", fwd_model(model.mesh, model.protocol, **fields))
    with pytest.raises(ValueError, match=f"{next(iter(fields))}.*changes the readings"):
        ek.io.read_eidors(tmp_path / "a.mat")
    assert ek.io.read_mesh(tmp_path / "a.mat").n_electrodes == 16


def test_the_ground_is_the_mean_without_a_node_and_is_not_added_for_rounding(tmp_path, model):
    single = ek.protocols.adjacent(16, differential=False)
    savemat(tmp_path / "a.mat", fwd_model(model.mesh, single))
    with pytest.warns(UserWarning, match="no gnd_node"):
        assert ek.io.read_eidors(tmp_path / "a.mat")[1].n_electrodes == 16
    drives = np.cos(np.arange(16) * np.pi / 8 + 0.1)[None] + 1e-6
    rounded = ek.protocols.from_matrices(drives, model.protocol.senses[:13])
    savemat(tmp_path / "a.mat", fwd_model(model.mesh, rounded, gnd_node=1))
    assert ek.io.read_eidors(tmp_path / "a.mat")[1].n_electrodes == 16


def test_meas_select_picks_the_readings_from_whole_frames(tmp_path, model, readings):
    selected = ~ek.protocols.adjacent(16, include_driven=True).on_driven
    savemat(tmp_path / "a.mat", fwd_model(model.mesh, model.protocol, meas_select=selected))
    (tmp_path / "a.toml").write_text('[mesh]\nfile = "a.mat"\n')
    frame = np.full(256, 7.0)
    frame[selected] = readings
    for name, values in [("whole.csv", frame), ("selected.csv", readings)]:
        np.savetxt(tmp_path / name, values)
        assert_allclose(ek.io.read_setup(tmp_path / "a.toml").load(tmp_path / name)[1], readings)


def test_octaves_lazy_index():
    inner = "# name: index_value\n# type: matrix\n# rows: 2\n# columns: 1\n 3\n 5\n\n\n"
    text = f"# name: nodes\n# type: lazy_index\n{inner}# name: z\n# type: scalar\n0.5\n"
    found = octave.load(text)
    assert (list(found), found["nodes"].tolist(), found["z"]) == (["nodes", "z"], [3, 5], 0.5)
