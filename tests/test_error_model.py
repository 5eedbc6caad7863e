"""The options that concern the readings' errors, and the uncertainty that follows from them."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eitkit as ek
from checks import taylor_order
from eitkit.calibration import error_fit
from eitkit.imaging import estimate_errors, screen
from eitkit.inverse import priors
from eitkit.metrics import relative_error
from eitkit.screening.floating import FloatingOffsets
from eitkit.synthetic import Noise


def error_of(image, phantom):
    """The image's error over that of a flat one."""
    flat = np.ones(len(image.conductivity))
    return relative_error(image.mesh, image.conductivity, phantom) / relative_error(
        image.mesh, flat, phantom
    )


@cache
def without_reciprocals(model):
    rows = model.protocol.abmn
    return model.replace(protocol=model.protocol.select(rows[:, 0] < rows[:, 2]))


@pytest.mark.sweep
@pytest.mark.parametrize("level", [1e-4, 1e-3, 0.03])
@pytest.mark.parametrize("method", ["pdipm", "mlsqr"])
@pytest.mark.parametrize("half", [False, True], ids=["208", "104"])
def test_a_known_noise_is_no_worse_than_an_unknown_one(model, phantom, half, method, level):
    model = without_reciprocals(model) if half else model
    readings = ek.simulate(model, phantom, noise=level)
    unknown, known = (
        error_of(ek.reconstruct(model, readings, method=method, noise=noise), phantom)
        for noise in (None, level * np.abs(readings))
    )
    assert known < 1.03 * unknown < 0.72


@pytest.mark.parametrize("seed", range(3))
def test_mlsqr_finds_the_noise_without_reciprocity(model, phantom, seed):
    half = without_reciprocals(model)
    image = ek.reconstruct(half, ek.simulate(half, phantom, noise=0.03, seed=seed), method="mlsqr")
    assert half.n_readings == 104
    assert image.converged
    assert error_of(image, phantom) < 0.7


@pytest.mark.parametrize("level", [0.001, 0.03])
def test_the_noise_is_estimated(model, phantom, level):
    readings = ek.simulate(model, phantom, noise=level)
    errors = estimate_errors(screen(model, readings))
    assert errors.converged
    assert np.median(errors.noise / np.abs(readings)) == pytest.approx(level, rel=0.25)


def test_a_known_noise_is_in_the_unit_of_the_readings(model, readings, reference):
    # The channel's gain divides its readings, and so must divide their noise.
    gains = np.where(model.protocol.abmn[:, 2] == 4, 1.5, 1)
    stated = np.full(208, 0.1 * np.abs(readings).mean())
    posed = ek.pose(model, gains * readings, reference=gains * reference, noise=stated)
    noise = posed.errors.noise
    assert np.median(noise[gains == 1]) / np.median(noise[gains > 1]) == pytest.approx(1.5, rel=0.1)


def test_an_estimate_that_does_not_settle_is_a_finding(model, readings, monkeypatch):
    monkeypatch.setattr(error_fit, "_MOST_STEPS", 1)
    with pytest.warns(ek.ConvergenceWarning, match="estimate of the noise"):
        image = ek.reconstruct(model, readings)
    assert not image.posed.errors.converged
    assert [finding.kind for finding in image.findings] == ["convergence"]


def test_without_calibration_the_instrument_is_taken_as_stated(model, phantom):
    model = model.replace(protocol=ek.protocols.adjacent(16, include_driven=True))
    true = model.replace(contact_impedance=np.random.default_rng(0).uniform(0.05, 0.3, 16))
    readings, reference = (ek.simulate(true, body, noise=1e-3) for body in (phantom, 1.0))
    for given in (None, reference):
        stated = ek.pose(model, readings, reference=given, calibrate=False).calibration
        assert stated.model.mesh is model.mesh
        assert_allclose(stated.model.contact_impedance, 0.01)
        assert_allclose(stated.gains, 1)
        fitted = ek.pose(model, readings, reference=given).calibration
        assert fitted.model.contact_impedance.min() > 0.03


@pytest.mark.parametrize("drive", ["adjacent", "voltage_driven"])
@pytest.mark.parametrize("basis", ["cell", "node"])
def test_the_shape_jacobian_is_the_derivative_by_the_nodes(model, phantom, basis, drive):
    model = model.replace(basis=basis, protocol=getattr(ek.protocols, drive)(16))
    mesh, conductivity = model.mesh, phantom.on(model.mesh, basis)
    # All nodes move but the electrodes', whose sizes the derivative takes as fixed.
    velocity = 0.3 * np.sin(3 * mesh.points[:, ::-1] + 1)
    for facets, shift in zip(
        mesh.electrodes, 0.3 * np.sin(3 * mesh.electrode_centers[:, ::-1] + 1), strict=True
    ):
        velocity[np.unique(facets)] = shift

    def predict(points):
        moved = ek.meshes.Mesh(points, mesh.cells, mesh.electrodes)
        return model.replace(mesh=moved).predict(conductivity)

    derivative = model.evaluate(conductivity).shape_jacobian(velocity.reshape(-1, 1))[:, 0]
    assert taylor_order(predict, mesh.points, velocity, derivative) == pytest.approx(2, abs=0.1)


def test_the_deviation_is_the_spread_of_repeated_reconstructions(model):
    """Bodies are drawn from a Gaussian prior, and reconstructed under that prior."""
    graph, rng = model.mesh.graph("node"), np.random.default_rng(0)
    prior = priors.matern(graph, 0.1 * graph.extent)
    root = np.linalg.cholesky(np.linalg.inv(prior.hessian().toarray()))
    root *= 0.1 / np.sqrt((root**2).sum(axis=1).mean())
    errors, deviations = [], []
    for seed in range(12):
        truth = np.exp(root @ rng.normal(size=len(graph)))
        # The same mesh on purpose: this tests a variance, and no image's quality.
        readings = Noise(relative=0.002).apply(model.predict(truth), seed)
        image = ek.reconstruct(model, readings, prior=prior, calibrate=False)
        errors.append(np.log(image.conductivity / truth))
        deviations.append(image.deviation())
    radii = np.linalg.norm(graph.positions, axis=1)
    for ring in (radii < 0.5, radii > 0.8):
        spread, stated = (np.sqrt(np.mean(np.array(x)[:, ring] ** 2)) for x in (errors, deviations))
        assert stated == pytest.approx(spread, rel=0.15)


@pytest.mark.parametrize("quantity", ["conductivity", "resistivity"])
def test_the_deviation_is_a_share_whatever_the_unknowns_are(model, quantity):
    weak = ek.synthetic.Phantom(5.0, [(ek.synthetic.Disk((0.4, 0.3), 0.3), 5.5)])
    readings = ek.simulate(model, weak, noise=0.001)
    usual, other = (ek.reconstruct(model, readings, quantity=q) for q in ("log", quantity))
    assert_allclose(other.deviation(), usual.deviation(), rtol=0.2)


@pytest.mark.parametrize("dead", [[], [5]])
def test_floating_readings_lose_their_offsets(tmp_path, phantom, dead):
    (tmp_path / "tank.toml").write_text(
        '[mesh]\nshape = "disk"\nn_electrodes = 16\nsize = 0.14\n'
        '[protocol]\npattern = "adjacent"\ndifferential = false\ninclude_driven = true\n'
        "[data]\nfloating = true\n"
    )
    setup = ek.io.read_setup(tmp_path / "tank.toml")
    model = setup.model()
    true = np.array(ek.simulate(model, phantom))
    lost = model.protocol.involves(dead)
    offsets = np.random.default_rng(0).normal(size=16)[model.protocol.patterns]
    np.save(tmp_path / "frame.npy", np.where(lost, np.nan, true + offsets))
    readings = setup.load(tmp_path / "frame.npy")[1]
    assert np.array_equal(np.isnan(readings), lost)
    # No reading tells a pattern's level against an electrode that is gone; it is nearly right.
    assert_allclose(
        readings[~lost], true[~lost], atol=(0.01 if dead else 1e-9) * np.abs(true).max()
    )
    assert error_of(ek.reconstruct(model, readings), phantom) < 0.6


def test_reciprocity_gives_the_offsets_of_patterns_that_lack_readings(model, phantom):
    protocol = ek.protocols.adjacent(16, differential=False, include_driven=True)
    model, rng = model.replace(protocol=protocol), np.random.default_rng(0)
    true = np.array(ek.simulate(model, phantom))
    true[rng.random(len(true)) < 0.1] = np.nan
    found = FloatingOffsets(model).removed(true + rng.normal(size=16)[protocol.patterns])
    assert_allclose(found, true, atol=1e-4 * np.nanmax(true))
