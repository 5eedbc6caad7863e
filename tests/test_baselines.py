"""The D-bar method, backprojection and GREIT."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import factorial, j0

import eitkit as ek
from checks import near
from conftest import ROOT
from eitkit.cli import main
from eitkit.imaging import Options, estimate_errors, pose_problem, screen
from eitkit.imaging.dbar import Dbar
from eitkit.inverse import dbar
from eitkit.synthetic import Ball, Disk, Phantom

MESH = ek.meshes.disk(size=0.08)
WHOLE = ek.CEM(MESH, ek.protocols.adjacent(16, include_driven=True), 0.01, basis="node")
ADJACENT = WHOLE.replace(protocol=ek.protocols.adjacent(16))
HIGH, LOW = (0.4, 0.3), (-0.4, -0.2)
TWO = Phantom(1.0, [(Disk(HIGH, 0.25), 2.0), (Disk(LOW, 0.3), 0.5)])


@cache
def measured(model, noise=1e-3):
    return ek.simulate(model, TWO, noise=noise), ek.simulate(model, 1.0, noise=noise, seed=1)


def place(image, sign):
    """The centre of where the change passes half of its extreme of this sign."""
    values = sign * np.log1p(image.change)
    weights = image.mesh.masses(image.basis) * (values > values.max() / 2)
    return np.average(image.mesh.positions(image.basis), axis=0, weights=weights)


def eigenvalues(radius, contrast, orders):
    """Those of Λ_σ − Λ_1 for a concentric disk."""
    reflected = (contrast - 1) / (contrast + 1) * radius ** (2 * orders)
    return 2 * orders * reflected / (1 - reflected)


@pytest.mark.parametrize("protocol", [ek.protocols.trigonometric, ek.protocols.voltage_driven])
def test_the_scattering_transform_of_a_concentric_disk(protocol):
    mesh = ek.meshes.disk(0.2, 32, size=0.012)
    model = ek.CEM(mesh, protocol(32), 0.005, basis="node", thickness=0.05)
    full, empty = (ek.simulate(model, Phantom(0.4, [(Disk((0, 0), 0.1), s)])) for s in (1.2, 0.4))
    options = Options(method="dbar", screen=False)
    method = Dbar(estimate_errors(screen(model, full, empty, options), options))
    k, n = np.array([0.5, 1j, 1.5 + 1.5j, -3]), np.arange(1, 30)[:, None]
    series = eigenvalues(0.5, 3, n) * (-(np.abs(k) ** 2)) ** n / factorial(n) ** 2
    found = dbar.scattering_transform(method.dirichlet_change(full), k)
    assert_allclose(found, 2 * np.pi * series.sum(axis=0), rtol=0.03, atol=0.05)


def test_a_faint_disk_comes_out_as_its_truncated_fourier_series():
    """In the centre that is 1 − J₀(2 R ρ) times its contrast."""
    orders = np.arange(1, 25)
    difference = np.diag(2 * np.pi * eigenvalues(0.4, 1.01, orders))
    for radius in (2, 4):
        (centre,), converged = dbar.conductivity(difference, radius, np.zeros(1, complex))
        assert converged
        assert centre - 1 == pytest.approx(0.01 * (1 - j0(0.8 * radius)), rel=0.02)


def test_a_strong_disk_is_beyond_the_linear_image():
    """To first order, the centre of this one would come out below zero."""
    difference = np.diag(2 * np.pi * eigenvalues(0.5, 0.1, np.arange(1, 25)))
    (centre, rim), _ = dbar.conductivity(difference, 4, np.array([0, 0.95j]))
    assert 0.02 < centre < 0.3
    assert rim == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("referenced", [True, False])
@pytest.mark.parametrize("mesh", [MESH, ek.meshes.rectangle((2.4, 1.6), 16, size=0.1)], ids=str)
def test_dbar_finds_two_objects(mesh, referenced):
    model = WHOLE.replace(mesh=mesh)
    readings, empty = measured(model)
    guess = model.replace(contact_impedance=1e-3)
    image = ek.reconstruct(guess, readings, reference=empty if referenced else None, method="dbar")
    assert image.findings == ()
    assert_allclose([place(image, 1), place(image, -1)], [HIGH, LOW], atol=0.15)
    assert near(mesh, image.conductivity, LOW, 0.1) == pytest.approx(
        0.5, abs=0.15 if referenced else 0.3
    )
    assert image.settings["reference"] == referenced


@pytest.mark.filterwarnings("ignore::eitkit.FindingWarning")
def test_the_radius_falls_as_the_noise_grows():
    model = ek.CEM(ek.meshes.disk(1, 32, size=0.08), ek.protocols.trigonometric(32), 0.01)
    radii = [
        ek.reconstruct(model, full, reference=empty, method="dbar").history["radius"][-1]
        for noise in (1e-4, 1e-2, 1e-1)
        for full, empty in [measured(model, noise)]
    ]
    assert radii[0] > radii[1] + 0.5 > radii[2] + 0.75


@pytest.mark.slow
def test_a_radius_that_is_far_too_large_gets_a_finding():
    readings, empty = measured(WHOLE, 0.01)
    with pytest.warns(ek.FindingWarning):
        image = ek.reconstruct(WHOLE, readings, reference=empty, method="dbar", radius=7)
    assert image.findings


@pytest.mark.parametrize(
    ("changes", "options", "reason"),
    [
        ({"protocol": ek.protocols.adjacent(16)}, {}, "only 104 of its 120"),
        ({"thickness": 2.0, "ring": (0.9, 1.1)}, {}, "isotropic 2D"),
        (
            {
                "mesh": ek.meshes.disk(1, 32, size=0.2)
                .with_passive(range(16, 32))
                .replace(passive=())
            },
            {},
            "all round",
        ),
        ({}, {"alpha": 1.0}, "cannot use alpha"),
        ({}, {"fit": ["level"]}, "cannot use fit"),
        ({}, {"background": 1 + MESH.points[:, 0] ** 2}, "cannot use background"),
        ({}, {"radius": -1}, "radius"),
    ],
)
def test_what_dbar_refuses(changes, options, reason):
    model = WHOLE.replace(**changes)
    with pytest.raises(ValueError, match=reason):
        ek.reconstruct(model, ek.simulate(model, 1.0, noise=1e-3), method="dbar", **options)


def test_a_direct_method_poses_no_problem():
    options = Options(method="backprojection")
    errors = estimate_errors(screen(ADJACENT, *measured(ADJACENT), options), options)
    with pytest.raises(ValueError, match="poses no problem"):
        pose_problem(errors, options)


def test_dbar_reproduces_the_agar_chest(data):
    """Isaacson et al. (2004) show the heart and two lungs apart, with a radius of about 4."""
    setup = ek.io.read_setup(ROOT / "docs" / "setups" / "rpi-chest.toml")
    model, chest, saline = setup.load(*(data / "rpi-chest" / f"ACT{n}r.txt" for n in (2000, 2006)))
    for options in ({"reference": saline}, {"calibrate": False}):
        image = ek.reconstruct(model, chest, method="dbar", **options)
        places = 0.15 * np.array([(0.05, -0.5), (-0.5, 0.1), (0.5, 0.1), (0, 0.1)])
        heart, left, right, between = image.mesh.sample(image.conductivity, places)
        assert heart == pytest.approx(0.75, rel=0.2)
        assert max(left, right) < 0.24 < between
        assert 3.5 <= image.history["radius"][-1] <= 5


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dbar", "backprojection"])
def test_a_metal_ring_and_a_plastic_triangle_in_kit4(data, method, tmp_path):
    full, empty = (data / "kit4" / f"datamat_{name}.mat" for name in ("4_1", "1_0"))
    arguments = [str(full), "--reference", str(empty), "--setup", "kit4", "--method", method]
    assert main(["reconstruct", *arguments, "--out", str(tmp_path)]) == 0
    image = ek.Image.load(tmp_path / "datamat_4_1.npz")
    model, *frames = ek.io.read_setup("kit4").load(full, empty)
    sharp = ek.reconstruct(model, frames[0], reference=frames[1])
    for sign in (1, -1):
        assert np.linalg.norm(place(image, sign) - place(sharp, sign)) < 0.2 * 0.14


@pytest.mark.parametrize("basis", ["node", "cell"])
def test_backprojection_finds_two_objects_in_the_adjacent_readings(basis):
    images = [
        ek.reconstruct(model.replace(basis=basis), full, reference=empty, method="backprojection")
        for model in (ADJACENT, WHOLE)
        for full, empty in [measured(model, 0.0)]
    ]
    assert images[0].findings == ()
    assert_allclose([place(images[0], 1), place(images[0], -1)], [HIGH, LOW], atol=0.2)
    assert_allclose(images[0].change, images[1].change, atol=1e-3)


def test_backprojection_is_exact_for_a_uniform_change_with_missing_readings():
    empty = measured(ADJACENT, 0.0)[1]
    frames = np.array([empty * 0.99, np.where(ADJACENT.protocol.involves(3), np.nan, empty * 1.02)])
    image = ek.reconstruct(ADJACENT, frames, reference=empty, method="backprojection", screen=False)
    assert_allclose(image.change, np.outer([0.01, -0.02], np.ones(MESH.n_nodes)), atol=1e-9)


def test_backprojection_weighs_a_drive_by_the_poisson_kernel():
    """That is the weight of Barber and Brown for a dipole on a disk."""
    empty, first = measured(ADJACENT, 0.0)[1], ADJACENT.protocol.patterns == 0
    frame = empty * (1 - 0.01 * first)
    image = ek.reconstruct(ADJACENT, frame, reference=empty, method="backprojection", screen=False)
    dipole = MESH.points[np.concatenate(MESH.electrodes[:2])].mean(axis=(0, 1))
    squares = np.sum(MESH.points**2, axis=1)
    kernel = (1 - squares) / np.sum((MESH.points - dipole / np.linalg.norm(dipole)) ** 2, axis=1)
    inner = squares < 0.5**2
    assert_allclose(image.change[inner], 0.01 * kernel[inner] / 16, rtol=0.1)


def test_backprojection_needs_adjacent_readings():
    model = WHOLE.replace(protocol=ek.protocols.opposite(16))
    with pytest.raises(ValueError, match="has none"):
        ek.reconstruct(model, ek.simulate(model, 1.0, noise=1e-3), method="backprojection")


def spread(values):
    return np.max(values) / np.min(values)


def test_greit_shows_targets_alike_in_a_disk():
    places = [(r * np.cos(a), r * np.sin(a)) for r in (0, 0.3, 0.6, 0.8) for a in (0, 0.2)]
    greit, plain = (
        ek.design.figures_of_merit(ADJACENT, targets=places, prior=prior)
        for prior in ("greit", "identity")
    )
    assert max(spread(greit.amplitude), spread(greit.resolution)) < 1.25 < spread(plain.resolution)
    assert greit.ringing.mean() < plain.ringing.mean() / 2
    assert np.abs(greit.position_error).max() < 0.12


@pytest.mark.slow
def test_greit_shows_balls_alike_in_a_cylinder():
    section, ring = ek.meshes.disk(1, 16, 0.1, 0.2, edge_size=0.1), (0.95, 1.05)
    solid = ek.CEM(ek.meshes.extrude(section, 2.0, 10, rings=[ring]), ADJACENT.protocol, 0.01)
    places = [(r, 0) for r in (0, 0.4, 0.6, 0.8)]
    bodies = [Phantom(1.0, [(Ball((*place, 1), 0.05), 1.1)]) for place in places]
    empty, *frames = ek.simulate(solid, [Phantom(1.0), *bodies])
    model = ADJACENT.replace(mesh=ek.meshes.disk(1, 16, 0.1, 0.05), thickness=2.0, ring=ring)
    linear = ek.Reconstructor(model, empty, prior="greit", screen=False)
    pairs = zip(linear(frames), places, strict=True)
    amplitude, _, resolution, _, ringing = np.transpose(
        [ek.metrics.figures_of_merit(model.mesh, image, place, 1.0) for image, place in pairs]
    )
    assert max(spread(amplitude), spread(resolution)) < 1.25
    assert ringing.max() < 0.2


def test_ringing_is_over_the_quarter_amplitude_set():
    """A long blob does not fill the disk of its size, so the two definitions differ."""
    x, y = MESH.centroids.T
    blob, ring = np.abs(y) < 0.1, (x > 0.5) & (y > 0.3)
    figures = ek.metrics.figures_of_merit(MESH, blob - 0.2 * ring, (0, 0), 1.0)
    assert figures.ringing == pytest.approx(
        0.2 * MESH.volumes[ring].sum() / MESH.volumes[blob].sum()
    )


def test_the_dbar_equation_is_solved_as_by_a_dense_solver():
    """Away from the centre μ is complex, so that its conjugate in the equation matters."""
    radius, z, step = 3.0, 0.5 + 0.2j, 0.2
    difference = np.array([[2.0, 0.5j], [-0.5j, 0.6]])
    line = np.arange(-radius + step / 2, radius, step)  # cells' centres, which avoid k = 0
    k = (line + 1j * line[:, None]).ravel()
    k = k[np.abs(k) < radius]
    source = dbar.scattering_transform(difference, k) * np.exp(-2j * (k * z).real) / k.conj()
    source *= step**2 / (4 * np.pi**2)
    apart = k[:, None] - k
    kernel = source / np.where(apart == 0, np.inf, apart)
    # μ = 1 + kernel conj(μ). Its conjugate is a second equation, which eliminates conj(μ).
    mu = np.linalg.solve(np.eye(len(k)) - kernel @ kernel.conj(), 1 + kernel.sum(axis=1))
    wanted = ((1 - source / k @ mu.conj()) ** 2).real
    found, converged = dbar.conductivity(difference, radius, np.array([z]))
    assert converged and found[0] == pytest.approx(wanted, rel=0.02)
