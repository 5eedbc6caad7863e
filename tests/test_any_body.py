"""Sound readings of any body get an image, and an image that is wrong gets a finding."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import eitkit as ek
from conftest import ROOT
from eitkit.cases.bodies import Case
from eitkit.instrument.electronics import electronics_modes
from eitkit.screening import Inspector
from eitkit.screening.body import Body, share_shown
from eitkit.synthetic import Disk, Noise, Phantom

pytestmark = pytest.mark.filterwarnings("ignore::eitkit.FindingWarning")

FOLDER = ROOT / "tests" / "fixtures" / "instruments"
QUIET, ROD = Noise(relative=1e-3), (-0.33, -0.38)


def imaged(case, **options):
    readings, reference, _ = case.measured()
    return ek.reconstruct(case.model, readings, reference=reference, **options)


def kinds(image):
    return [finding.kind for finding in image.findings]


def lowest(image):
    """The centre of where the change passes half of its lowest value."""
    weights = image.mesh.masses(image.basis) * (image.change < image.change.min() / 2)
    return np.average(image.mesh.positions(image.basis), axis=0, weights=weights)


@pytest.mark.sweep
@pytest.mark.parametrize("referenced", [False, True])
@pytest.mark.parametrize(
    "choices",
    [
        ("disk", 16, "adjacent", "layer", 0.02),
        ("disk", 12, "voltage", "gradient", 0.001),
        ("disk", 12, "trigonometric", "gradient", 1000),
        ("disk", 12, "adjacent", "large", 0.01),
        ("hole", 24, "adjacent", "layer", 0.02),
        ("column", 16, "skip 2", "gradient", 100),
    ],
    ids=lambda choices: " ".join(map(str, choices)),
)
def test_a_body_far_from_homogeneous_gets_a_good_image(choices, referenced):
    assert Case(*choices, QUIET, referenced).verdict() == "good"


def test_a_dead_electrode_is_found_on_a_layered_body():
    case = Case("disk", 16, "adjacent", "layer", 0.02, QUIET, False)
    readings = np.where(case.model.protocol.involves(9), 0, case.measured()[0])
    findings = ek.imaging.screen(case.model, readings).findings
    assert [finding.electrodes for finding in findings] == [(9,)]


@pytest.mark.parametrize(("dead_from", "blamed"), [(0, [(9,)]), (2, []), (5, [])])
def test_only_an_electrode_that_is_dead_in_all_frames_of_a_layered_body_is_lost(dead_from, blamed):
    case = Case("disk", 16, "adjacent", "layer", 0.02, QUIET, False)
    frames = case.measured()[0] * np.random.default_rng(0).normal(1, 1e-3, (5, 208))
    own = case.model.protocol.involves(9)
    frames[dead_from:, own] = 0
    inspector, typical = Inspector.of(case.model).with_reference(frames)
    assert [finding.electrodes for finding in inspector.findings] == blamed
    assert_allclose(typical, np.where(own & bool(blamed), np.nan, frames[0]), rtol=0.01)


@pytest.mark.parametrize("share", [0.0, 0.4])
def test_the_share_of_a_contrast_that_another_body_shows(model, share):
    spot = 2.0 * (np.linalg.norm(model.mesh.points - (0, 1), axis=1) < 0.3)
    elsewhere = 1.0 * (model.mesh.points[:, 0] > 0.9)
    whole, other = (Body(3 * np.exp(k * spot + elsewhere), 0.0) for k in (1, share))
    assert share_shown(model, whole, by=other) == pytest.approx(share, abs=1e-9)


@pytest.mark.parametrize("method", ["pdipm", "mlsqr", "linear"])
@pytest.mark.parametrize("spread", [0.25, 2.0])
def test_a_reference_cancels_fixed_gains(model, method, spread):
    gains = np.exp(spread * np.random.default_rng(0).normal(size=model.n_readings))
    bodies = Phantom(1.0, [(Disk(ROD, 0.25), 0.2)]), 1.0
    after, before = (
        gains * ek.simulate(model, b, noise=1e-3, seed=k) for k, b in enumerate(bodies)
    )
    image = ek.reconstruct(model, after, reference=before, method=method)
    assert kinds(image) == ["gains"]
    assert_allclose(lowest(image), ROD, atol=0.07)


@pytest.mark.parametrize("body", [1.0, Phantom(1.0, [(Disk((0, 0), 0.8), 0.1)])])
def test_unequal_amplifiers_are_not_taken_for_fixed_gains(model, body):
    errors = 0.01 * (-1) ** np.arange(16)
    model = model.replace(contact_impedance=0.5)  # which raises the common mode
    clean = ek.simulate(model, body, noise=1e-3)
    transfer = model.evaluate(1.0).transfer
    leaked = electronics_modes(model.protocol, transfer)[0] @ errors
    assert np.abs(leaked).sum() > 0.12 * np.abs(clean).sum()
    assert "gains" not in kinds(ek.imaging.screen(model, clean + leaked, clean + leaked))


def test_random_numbers_are_refused_even_with_a_reference(model):
    first, second = -np.random.default_rng(0).uniform(size=(2, model.n_readings))
    with pytest.raises(ValueError, match="do not fit the protocol"):
        ek.reconstruct(model, first, reference=second)


def test_magnitudes_with_a_noise_floor():
    files = FOLDER / "rms-rod.csv", FOLDER / "rms-empty.csv"
    model, after, before = ek.io.read_setup("disk").load(*files)
    image = ek.Reconstructor(model, before).image(after)
    assert kinds(image) == ["gains"] and "noise floor" in image.findings[0].message
    assert_allclose(lowest(image), ROD, atol=0.07)


def test_unscreened_readings_of_the_other_sign_get_a_finding(model, readings, reference):
    image = ek.reconstruct(model, -readings, reference=-reference, method="linear", screen=False)
    assert "contradict the model's signs" in image.findings[0].message


def test_the_top_of_a_column_grows_wetter(gmsh):
    files = FOLDER / "column-wet.csv", FOLDER / "column-dry.csv"
    model, wet, dry = ek.io.read_setup(FOLDER / "column.toml").load(*files)
    change, heights = ek.reconstruct(model, wet, reference=dry).change, model.mesh.points[:, 2]
    low, high = (np.median(change[abs(heights - z) < 0.05]) for z in (0.15, 0.35))  # between rings
    assert high > low + 0.5


def test_what_a_layer_hides_is_named_and_hatched(tmp_path, gmsh):
    image = imaged(Case("one side", 8, "adjacent", "layer", 100, QUIET, True))
    assert kinds(image) == ["coverage"]
    x, y = image.mesh.points.T
    assert image.unseen[y < -0.4].all() and not image.unseen[(y > 0.4) & (abs(x) < 0.5)].any()
    assert any(
        getattr(part, "hatches", None) == ["///"] for part in image.plot().axes[0].collections
    )
    image.save(tmp_path / "image.npz")
    assert_array_equal(ek.Image.load(tmp_path / "image.npz").unseen, image.unseen)


def test_a_faint_gradient_is_not_put_down_to_gains(gmsh):
    along = [(x, y) for y in (0.2, -0.2) for x in np.sign(y) * np.linspace(-1.83, 1.83, 12)]
    mesh = ek.meshes.rectangle((4, 0.4), positions=along, electrode_width=0.125, size=0.1)
    model = ek.CEM(mesh, ek.protocols.adjacent(24), 0.01, basis="node")
    body = Phantom(lambda points: 1.02 ** (points[:, 0] / 4))
    image = ek.reconstruct(model, ek.simulate(model, body, noise=1e-3))
    assert np.corrcoef(image.conductivity, mesh.points[:, 0])[0, 1] > 0.8


@pytest.mark.parametrize("noise", [1e-4, 1e-3, 1e-2])
@pytest.mark.parametrize("referenced", [False, True])
def test_an_empty_tank_has_no_finding(model, referenced, noise):
    after, before = (ek.simulate(model, 1.0, noise=noise, seed=seed) for seed in (2, 3))
    assert not ek.reconstruct(model, after, reference=before if referenced else None).findings


def test_a_linear_image_far_out_of_its_range_names_another_method(model):
    readings = ek.simulate(model, Phantom(1.0, [(Disk((0.1, 0.1), 0.75), 3.0)]), noise=0.003)
    (finding,) = ek.reconstruct(model, readings, method="linear").findings
    assert finding.kind == "misfit" and 'method="pdipm"' in finding.message


def test_no_shape_is_fitted_to_a_reference_with_fixed_gains(model, readings, reference):
    gains = np.exp(2 * np.random.default_rng(0).normal(size=model.n_readings))
    with pytest.raises(ValueError, match="reference readings do not fit"):
        ek.reconstruct(model, gains * readings, reference=gains * reference, fit=["outline"])


def test_small_readings_between_electrodes_in_metal_are_not_those_of_a_dead_one(gmsh):
    image = imaged(Case("square", 24, "adjacent", "at the wall", 100, QUIET, True))
    assert "electrode" not in kinds(image)


def test_a_faint_image_that_is_mostly_a_guess_says_so():
    model = ek.CEM(ek.meshes.disk(1, 8, size=0.14), ek.protocols.adjacent(8), 0.01, basis="node")
    faint, clear = (Phantom(1.0, [(Disk((0.3, 0.2), 0.45), value)]) for value in (0.98, 0.5))
    found = [
        kinds(ek.reconstruct(model, ek.simulate(model, b, noise=3e-3))) for b in (faint, clear)
    ]
    assert found == [["coverage"], []]
