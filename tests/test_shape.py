"""An outline or a depth that is not the model's is named, and can be estimated."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eitkit as ek
from conftest import ROOT
from eit_meshes.bending import Bending
from eitkit.cli import main
from eitkit.synthetic import Disk, Phantom

pytestmark = pytest.mark.filterwarnings("ignore::eitkit.FindingWarning")

INPUTS = ROOT / "tests" / "fixtures" / "inputs"
BODY = Phantom(1.0, [(Disk((0.4, 0.3), 0.2), 0.2)])


def kinds(image):
    return [finding.kind for finding in image.findings]


def error(image):
    """As a share of a flat image's."""
    values, truth = image.grid(64), BODY(image.mesh.grid(64))
    squares = [(values / np.nanmedian(values) - truth) ** 2, (1 - truth) ** 2]
    return np.sqrt(np.nansum(squares[0]) / np.nansum(squares[1]))


def test_bending_keeps_the_lengths_and_makes_an_ellipse(model):
    mesh, bending = model.mesh, Bending.of(model.mesh, 4)
    bent = bending.bent(np.array([0.1, 0, 0.2, 0, 0, -0.1]))
    assert_allclose(*(m.facet_sizes(mesh.boundary_facets) for m in (bent, mesh)))
    # To first order, a tangent angle of a sin 2t makes the radius 1 ± (2a / 3) cos 2t.
    radii = np.linalg.norm(
        bending.bent(np.array([0, 0.03, 0, 0, 0, 0])).points[bending.rim], axis=1
    )
    assert (radii.min(), radii.max()) == pytest.approx((0.98, 1.02), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("reference", [None, "round", "alike"])
def test_a_squeezed_tank(gmsh, model, reference):
    angles = np.linspace(np.pi / 2, -1.5 * np.pi, 400, endpoint=False)
    radii = 1 + 0.12 * np.cos(2 * angles + 0.7) + 0.05 * np.cos(3 * angles)
    outline = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    outline *= 2 * np.pi / np.linalg.norm(outline - np.roll(outline, 1, 0), axis=1).sum()
    true = ek.meshes.polygon(outline, 16, np.pi / 16, 0.05)
    readings = ek.simulate(model, BODY, noise=0.002, mesh=true)
    empty = ek.simulate(
        model, 1.0, noise=0.002, seed=1, mesh=true if reference == "alike" else None
    )
    empty = empty if reference else None
    assert "outline" in kinds(ek.reconstruct(model, readings, reference=empty))

    def misplaced(mesh):
        """The electrodes' root mean square error, apart from a shift and a turn."""
        own, other = (m.electrode_centers @ [1, 1j] for m in (mesh, true))
        own, other = own - own.mean(), other - other.mean()
        return np.std(own * np.exp(1j * np.angle(own.conj() @ other)) - other)

    image = ek.reconstruct(model, readings, reference=empty, fit=["outline"])
    assert image.findings == ()
    assert misplaced(image.mesh) < 0.02 < 0.08 < misplaced(model.mesh)
    assert error(image) < 0.6


def test_the_command_fits_an_oval_and_saves_it(tmp_path, capsys):
    flags = ["--setup", "disk", "--grid", "64", "--square", "--out", str(tmp_path)]
    assert main(["reconstruct", str(INPUTS / "oval-tank.csv"), "--fit", "outline", *flags]) == 0
    assert "fitted: width 2.2" in capsys.readouterr().out
    image, stored = ek.Image.load(tmp_path / "oval-tank.npz"), np.load(tmp_path / "oval-tank.npz")
    assert image.fitted["width"] / image.fitted["height"] == pytest.approx(1.15**2, rel=0.02)
    assert np.ptp(image.mesh.points[:, 0]) == pytest.approx(image.fitted["width"])
    assert json.loads(str(stored["findings"])) == []
    assert np.isnan(stored["image"][:7]).all()  # an oval leaves a square's top empty
    assert error(image) < 0.55


@pytest.mark.slow
def test_a_deep_tank_is_named_and_its_depth_is_found(model):
    model, readings = ek.io.read_setup("disk").load(INPUTS / "deep-tank.csv")
    model = model.replace(mesh=ek.meshes.disk(size=0.1))
    assert "depth" in kinds(ek.reconstruct(model, readings))
    image = ek.reconstruct(model, readings, fit="depth")
    assert image.findings == ()
    assert image.fitted["depth"] == pytest.approx(1, rel=0.15)
    assert error(image) < 0.45


@pytest.mark.slow
@pytest.mark.parametrize("before", [None, 1.0, 0.6], ids=["flat", "alike", "lower"])
def test_a_deep_tank_against_a_reference(model, before):
    def measured(phantom, depth, seed):
        rings = depth and [(depth / 2 - 0.1, depth / 2 + 0.1)]
        solid = ek.meshes.extrude(ek.meshes.disk(size=0.13), depth or 1, 10, rings=rings)
        return ek.simulate(model, phantom, noise=0.002, seed=seed, mesh=solid)

    readings, empty = measured(lambda points: BODY(points[:, :2]), 1.0, 0), measured(1.0, before, 1)
    assert "depth" in kinds(ek.reconstruct(model, readings, reference=empty))
    image = ek.reconstruct(model, readings, reference=empty, fit=["outline", "depth"])
    assert "depth" not in kinds(image)
    assert image.fitted["depth"] == pytest.approx(1, rel=0.2)
    assert image.fitted["largest move"] < 0.02
    assert error(image) < 0.5


@pytest.mark.slow
def test_a_round_flat_tank_stays_so(model, readings, image):
    fitted = ek.reconstruct(model, readings, fit=["depth", "outline"])
    assert fitted.fitted["depth"] == fitted.fitted["electrode height"] == model.thickness
    assert fitted.fitted["largest move"] < 0.01
    assert_allclose(fitted.conductivity, image.conductivity, rtol=0.1)


def test_a_calibration_carries_its_outline_to_the_linear_method(model):
    bent = Bending.of(ek.meshes.finer(model.mesh), 2).bent(np.array([0.2, 0]))
    readings, empty = (ek.simulate(model, body, noise=0.001, mesh=bent) for body in (BODY, 1.0))
    assert [f.kind for f in ek.calibrate(model, empty).findings] == ["outline"]
    calibration = ek.calibrate(model, empty, fit=["outline"])
    image = ek.reconstruct(model, readings, reference=calibration, method="linear")
    assert image.findings == ()
    assert_allclose(image.mesh.electrode_centers, bent.electrode_centers, atol=0.015)


@pytest.mark.parametrize("fit", ["size", ["outline", 3], True])
def test_what_cannot_be_fitted_is_refused(model, readings, fit):
    with pytest.raises(ValueError, match="fit must be"):
        ek.reconstruct(model, readings, fit=fit)


def test_a_3d_mesh_is_not_fitted(model, readings):
    solid = model.replace(mesh=ek.meshes.extrude(model.mesh, 1.0, 1), order=1)
    with pytest.raises(ValueError, match="fit is for 2D"):
        ek.reconstruct(solid, readings, fit="depth")
