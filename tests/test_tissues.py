"""Images of a layered body whose tissues are stated, fitted, or held fixed."""

import warnings
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import Delaunay

import eitkit as ek
from eitkit.cli import main
from eitkit.meshes import Mesh
from eitkit.synthetic import Disk, Phantom

TISSUES = {"scalp": 0.44, "skull": 0.04, "brain": 0.25}
GUESSED = {"scalp": 0.3, "skull": 0.08, "brain": 0.3}
PLACE = (0.3, 0.25)
BLEED = Phantom(TISSUES, [(Disk(PLACE, 0.2), 0.75)])
METHODS = ["pdipm", "ripgn", "gauss-newton", "mlsqr", "linear"]


def layered_disk():
    """A disk of rings of cells, with a skull between the radii 0.75 and 0.875."""
    rings = [np.zeros((1, 2))]
    for radius, count in zip(np.arange(1, 9) / 8, [8, 16, 24, 32, 48, 64, 96, 192], strict=True):
        angles = 2 * np.pi * (np.arange(count) + 0.5 * (len(rings) % 2)) / count
        rings.append(radius * np.column_stack([np.cos(angles), np.sin(angles)]))
    points = np.vstack(rings)
    cells = Delaunay(points).simplices
    radii = np.linalg.norm(points, axis=1)[cells].mean(axis=1)
    regions = {"scalp": radii > 0.875, "skull": abs(radii - 0.8125) < 0.0625, "brain": radii < 0.75}
    return ek.meshes.with_electrodes(Mesh(points, cells, regions=regions), rings[-1][::12], 0.07)


MESH = layered_disk()
MODELS = {
    basis: ek.CEM(MESH, ek.protocols.skip(16, 4, 1e-3), 0.01, basis=basis)
    for basis in ("cell", "node")
}


@cache
def measured(bleeds):
    return ek.simulate(MODELS["cell"], BLEED if bleeds else TISSUES, noise=5e-4, seed=bleeds)


def imaged(basis="cell", referenced=True, **options):
    reference = measured(False) if referenced else None
    return ek.reconstruct(MODELS[basis], measured(True), reference=reference, **options)


def miss(image):
    """How far the centre of the upper half of the change is from the bleed's."""
    change, basis = image.change.real, image.mesh.basis_of(image.change)
    weights = image.mesh.masses(basis) * change * (change > change.max() / 2)
    return np.linalg.norm(weights @ image.mesh.positions(basis) / weights.sum() - PLACE)


def blur(method):
    """The miss to allow: half of the bleed's radius, and all of it for the smooth linear image."""
    return 0.2 if method == "linear" else 0.1


def outside_the_brain(image):
    cells = np.concatenate([MESH.regions["scalp"], MESH.regions["skull"]])
    return image.change[cells if len(image.change) == MESH.n_cells else MESH.cells[cells]]


@pytest.mark.sweep
@pytest.mark.parametrize("basis", MODELS)
@pytest.mark.parametrize("referenced", [True, False])
@pytest.mark.parametrize("method", METHODS)
class TestEveryMethod:
    def test_a_background_and_within(self, method, referenced, basis):
        image = imaged(basis, referenced, method=method, background=TISSUES, within=["brain"])
        assert miss(image) < blur(method)
        assert not image.findings
        assert_allclose(outside_the_brain(image), 0, atol=1e-9)

    def test_a_background_alone(self, method, referenced, basis):
        image = imaged(basis, referenced, method=method, background=TISSUES)
        assert miss(image) < 1.5 * blur(method)
        assert not image.findings

    def test_fitted_regions(self, method, referenced, basis):
        options = {"background": GUESSED, "within": "brain", "fit": ["regions"]}
        image = imaged(basis, referenced, method=method, **options)
        assert miss(image) < blur(method)
        for name in ("scalp", "skull"):
            assert image.fitted[name] == pytest.approx(TISSUES[name], rel=0.15)


def test_an_uneven_skull_is_not_imaged_within_the_brain():
    def uneven(points):
        radii, angles = np.linalg.norm(points, axis=-1), np.arctan2(points[..., 1], points[..., 0])
        tissue = np.select(
            [radii > 0.875, radii > 0.75], [0.44, 0.04 + 0.008 * np.sin(5 * angles)], 0.25
        )
        return np.where(np.linalg.norm(points - PLACE, axis=-1) < 0.2, 0.75, tissue)

    readings = ek.simulate(MODELS["cell"], uneven, noise=5e-4)
    image = ek.reconstruct(MODELS["cell"], readings, background=TISSUES, within=["brain"])
    assert miss(image) < 0.1
    assert image.change.min() > -0.2


def test_a_region_that_changes_as_a_whole_keeps_its_outline():
    swollen = ek.simulate(MODELS["cell"], TISSUES | {"skull": 1.3 * TISSUES["skull"]}, noise=5e-4)
    options = {"reference": measured(False), "background": TISSUES, "prior": "sparse"}
    image = ek.reconstruct(MODELS["cell"], swollen, **options)
    assert_allclose(image.change, MESH.by_region({"scalp": 0, "skull": 0.3, "brain": 0}), atol=0.05)


def test_regions_are_fitted_without_a_guess():
    assert imaged(fit="regions").fitted == pytest.approx(TISSUES, rel=0.1)


def test_a_calibration_carries_the_background():
    calibration = ek.calibrate(MODELS["node"], measured(False), background=GUESSED, fit=["regions"])
    image = ek.reconstruct(MODELS["node"], measured(True), reference=calibration, within=["brain"])
    assert miss(image) < 0.1
    assert image.fitted == pytest.approx(TISSUES, rel=0.1)


@pytest.mark.parametrize("basis", MODELS)
def test_values_per_cell_are_values_by_region(basis):
    by_cell = imaged(basis, background=MESH.by_region(TISSUES))
    assert_allclose(by_cell.conductivity, imaged(basis, background=TISSUES).conductivity)


@pytest.mark.parametrize("referenced", [True, False])
@pytest.mark.parametrize("method", ["pdipm", "linear"])
def test_a_background_of_the_wrong_size_is_a_finding(method, referenced):
    tenfold = {name: 10 * value for name, value in TISSUES.items()}
    options = {"method": method, "background": tenfold, "within": ["brain"]}
    with pytest.warns(UserWarning, match="times those of the stated background"):
        warnings.filterwarnings("ignore", "(?!.*stated background)")
        imaged("cell", referenced, **options)
    levelled = imaged("cell", referenced, fit=["level"], **options)
    assert miss(levelled) < blur(method)
    assert_allclose(levelled.reference_conductivity, MESH.by_region(TISSUES), rtol=0.15)


def test_a_background_that_misses_the_reference_is_a_finding():
    unlike = MESH.by_region(TISSUES) * np.where(MESH.centroids[:, 0] > 0, 3, 0.7)
    with pytest.warns(UserWarning, match="misses the reference"):
        imaged(background=unlike, method="linear", screen=False)


def test_screening_starts_from_the_background():
    """Next to a barrier, sound readings are far from those of any homogeneous body."""
    tissues = TISSUES | {"skull": 1e-3}
    model = MODELS["cell"].replace(protocol=ek.protocols.adjacent(16, 1e-3))
    readings = ek.simulate(model, tissues, noise=1e-3)
    options = ek.imaging.Options(background=tissues)
    screened = ek.imaging.screen(model, readings, options=options)
    assert not screened.findings
    assert not np.isnan(screened.readings).any()
    loose = np.where(model.protocol.involves(5), 0, readings)
    found = ek.imaging.screen(model, loose, options=options).findings
    assert [finding.electrodes for finding in found] == [(5,)]


@pytest.mark.slow
@pytest.mark.parametrize("basis", MODELS)
@pytest.mark.parametrize("sample", [False, True])
def test_the_segmentation_starts_from_the_background(basis, sample):
    found = imaged(basis, background=TISSUES, within=["brain"]).segment(sample=sample)
    (bleed,) = found.objects
    assert np.linalg.norm(np.subtract(bleed.position, PLACE)) < 0.05
    assert bleed.conductivity > 1.5 * TISSUES["brain"]


@pytest.mark.parametrize("pixels", [40, "nodes"])
def test_pixels_within_a_region(pixels):
    if pixels == "nodes":
        pixels = ek.inverse.maps.Interpolation(ek.meshes.disk(size=0.25), MESH, "node", "cell")
    image = imaged(background=TISSUES, within=["brain"], pixels=pixels)
    assert miss(image) < 0.1
    assert_allclose(outside_the_brain(image), 0, atol=1e-9)
    assert pixels != 40 or len(image.unknowns) == 40


@pytest.mark.parametrize("referenced", [True, False])
@pytest.mark.parametrize("method", ["pdipm", "linear"])
def test_complex_readings(method, referenced):
    turned = {name: value * np.exp(0.2j) for name, value in TISSUES.items()}
    after = Phantom(turned, [(Disk(PLACE, 0.2), 0.75 * np.exp(0.2j))])
    model = MODELS["node"]
    reference = ek.simulate(model, turned, noise=5e-4, seed=1) if referenced else None
    background = turned if method == "linear" else TISSUES
    options = {"method": method, "background": background, "within": ["brain"]}
    image = ek.reconstruct(
        model, ek.simulate(model, after, noise=5e-4), reference=reference, **options
    )
    assert miss(image) < blur(method)
    assert np.abs(outside_the_brain(image)).max() < 0.01


def test_frames_on_a_background():
    options = {"background": TISSUES, "within": ["brain"]}
    images = ek.imaging.Reconstructor(MODELS["node"], measured(False), **options)
    expected = imaged("node", method="linear", **options)
    assert_allclose(images.image(measured(True)).change, expected.change, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"background": TISSUES | {"skull": -1}}, "must be positive"),
        ({"background": {"brain": 1}}, "no value for"),
        ({"background": np.ones(5)}, "background"),
        ({"within": ["lung"]}, "no region 'lung'"),
        ({"within": [0]}, "names of regions"),
        ({"within": ["skull"], "basis": "node"}, 'basis="cell"'),
    ],
)
def test_mistakes_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        imaged(**options)


def test_fitted_regions_cannot_be_fixed():
    fixed = MESH.by_region(TISSUES) * np.where(MESH.centroids[:, 0] > 0, 1, np.nan)
    with pytest.raises(ValueError, match="what the pixels fix"):
        imaged(fit=["regions"], pixels=ek.inverse.Pixels(MESH.graph("cell"), 20, fixed))


def test_regions_cannot_be_fitted_without_any(model, readings):
    with pytest.raises(ValueError, match="needs a mesh with regions"):
        ek.reconstruct(model, readings, fit=["regions"])


SETUP = """
[mesh]
file = "head.vtu"
[model]
contact_impedance = 0.01
[protocol]
pattern = "skip"
skip = 4
current = 1e-3
"""
STATED = """
[reconstruction]
background = { scalp = 0.3, skull = 0.08, brain = 0.3 }
within = ["brain"]
fit = ["regions"]
"""
FLAGS = "--background scalp=0.3 --background skull=0.08 --background brain=0.3 --within brain"


@pytest.mark.parametrize(("stated", "flags"), [(STATED, ""), ("", FLAGS + " --fit regions")])
def test_a_setup_or_flags_state_the_tissues(tmp_path, monkeypatch, capsys, stated, flags):
    monkeypatch.chdir(tmp_path)
    ek.io.write_mesh("head.vtu", MESH)
    (tmp_path / "head.toml").write_text(SETUP + stated)
    np.savetxt("after.txt", measured(True))
    np.savetxt("before.txt", measured(False))
    command = "reconstruct after.txt --reference before.txt --setup head.toml --out out " + flags
    assert main(command.split()) == 0
    expected = imaged(background=GUESSED, within=["brain"], fit=["regions"])
    image = ek.Image.load("out/after.npz")
    assert image.fitted == pytest.approx(expected.fitted, rel=1e-3)
    assert miss(image) < 0.1
    assert f"skull {image.fitted['skull']:.3g} S/m" in capsys.readouterr().out


@pytest.mark.parametrize("prior", ["greit", "lungs"])
def test_a_chest_is_an_ordinary_mesh(prior):
    chest = ek.meshes.chest()
    plain = Mesh(chest.points, chest.cells, chest.electrodes, regions=chest.regions)
    organs = {"right lung": 0.35, "left lung": 0.35, "heart": 1.5, "other": 1.0}
    models = [ek.CEM(mesh, ek.protocols.adjacent(16)) for mesh in (chest, plain)]
    before, after = (ek.simulate(models[1], organs | {"left lung": v}) for v in (0.35, 0.3))
    options = {"reference": before, "method": "linear", "prior": prior, "normalise": True}
    first, second = (ek.reconstruct(model, after, alpha=5, **options) for model in models)
    assert_allclose(first.change, second.change)


def test_a_chest_setup_without_a_background_means_the_typical_organs(tmp_path):
    released = '[mesh]\nshape = "chest"\n[reconstruction]\nmethod = "linear"\nprior = "greit"\n'
    (tmp_path / "a.toml").write_text(released + "normalise = true\nalpha = 5\n")
    found, stated = (ek.io.read_setup(name) for name in (tmp_path / "a.toml", "chest-adult"))
    assert found.tables["reconstruction"] == stated.tables["reconstruction"]


def test_magnitudes_get_the_signs_of_the_background(tmp_path):
    """A barrier along one half of the wall reverses some small readings."""
    barrier = np.isin(np.arange(MESH.n_cells), MESH.regions["skull"]) & (MESH.centroids[:, 0] > 0)
    mesh = Mesh(MESH.points, MESH.cells, MESH.electrodes, regions={"barrier": barrier})
    ek.io.write_mesh(tmp_path / "head.vtu", mesh)
    stated = "[data]\nmagnitudes = true\n[reconstruction]\nbackground = {barrier = 1e-3, other = 1}"
    (tmp_path / "head.toml").write_text(SETUP + stated)
    setup = ek.io.read_setup(tmp_path / "head.toml")
    readings = setup.model().predict({"barrier": 1e-3, "other": 1})
    assert np.any(readings * setup.model().predict(1.0) < 0)
    np.savetxt(tmp_path / "sizes.txt", np.abs(readings))
    assert_allclose(setup.load(tmp_path / "sizes.txt")[1], readings)
