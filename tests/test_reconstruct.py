from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eitkit as ek
from checks import near
from eitkit.cases import defaults, norms
from eitkit.imaging.quantity import Quantity
from eitkit.inverse.maps import Interpolation
from eitkit.metrics import relative_error
from eitkit.synthetic import Disk, Noise, Phantom

METHODS = ["pdipm", "ripgn", "mlsqr", "gauss-newton", "linear"]
SPOTS = Phantom(1.0, [(Disk((0.45, 0.2), 0.3), 0.4), (Disk((-0.45, -0.2), 0.3), 2.5)])


@cache
def small(dim, drive):
    mesh = ek.meshes.disk(1, 10, 0.3, 0.3, edge_size=0.16)
    mesh = mesh if dim == 2 else ek.meshes.extrude(mesh, 0.4, 1)
    protocol = ek.protocols.adjacent(10) if drive == "current" else ek.protocols.voltage_driven(10)
    model = ek.CEM(mesh, protocol, 0.05)
    return model, *(
        ek.simulate(model, body, noise=0.002, seed=k) for k, body in enumerate([SPOTS, 1.0])
    )


@pytest.mark.sweep
@pytest.mark.parametrize("missing", [False, True], ids=["whole", "missing"])
@pytest.mark.parametrize("referenced", [False, True], ids=["absolute", "reference"])
@pytest.mark.parametrize("basis", ["cell", "node"])
@pytest.mark.parametrize("drive", ["current", "voltage"])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("method", METHODS)
def test_every_pairing_finds_both_objects(method, dim, drive, basis, referenced, missing):
    model, readings, reference = small(dim, drive)
    readings = np.where(model.protocol.involves(0) & missing, np.nan, readings)
    image = ek.reconstruct(
        model.replace(basis=basis),
        readings,
        method=method,
        reference=reference if referenced else None,
    )
    low, high = (
        near(model.mesh, image.conductivity, shape.center, 0.25) for shape, _ in SPOTS.objects
    )
    assert image.converged
    assert low < 0.8 < 1.2 < high


def test_total_variation_is_sharper_than_smoothness(model, readings, phantom, image):
    smooth = ek.reconstruct(model, readings, prior_norm=2)
    errors = [relative_error(model.mesh, x.conductivity, phantom) for x in (image, smooth)]
    assert errors[0] < min(0.25, errors[1])
    assert image.background == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize("method", METHODS)
def test_alpha_passed_back_gives_the_same_image(model, readings, method):
    first = ek.reconstruct(model, readings, method=method)
    again = ek.reconstruct(model, readings, method=method, alpha=first.alpha)
    assert_allclose(again.conductivity, first.conductivity, rtol=1e-9)


@pytest.mark.sweep
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("current", "conductivity", "length"), 1 + 999 * np.eye(3))
def test_units_do_not_matter(model, readings, method, current, conductivity, length):
    # Late in a run, round-off may decide at which iterate MLSQR stops.
    options = {"method": method} | ({"inner_iterations": 15} if method == "mlsqr" else {})
    mesh = ek.meshes.Mesh(length * model.mesh.points, model.mesh.cells, model.mesh.electrodes)
    protocol, impedance = ek.protocols.adjacent(16, 1e-3 * current), 0.01 * length / conductivity
    scaled = ek.CEM(mesh, protocol, impedance, basis="node", thickness=length)
    found = ek.reconstruct(scaled, readings * current / conductivity / length, **options)
    wanted = ek.reconstruct(model, readings, **options)
    assert_allclose(found.conductivity / conductivity, wanted.conductivity, rtol=2e-3)
    assert found.alpha == pytest.approx(wanted.alpha, rel=2e-3)


@pytest.mark.parametrize("prior_norm", [1, 2])
@pytest.mark.parametrize("data_norm", [1, 2])
def test_automatic_alpha_with_and_without_outliers(model, phantom, data_norm, prior_norm):
    errors = []
    for outliers in (0, 4):
        readings = ek.simulate(model, phantom, noise=Noise(relative=0.005, outliers=outliers))
        image = ek.reconstruct(
            model, readings, data_norm=data_norm, prior_norm=prior_norm, screen=False
        )
        errors.append(relative_error(model.mesh, image.conductivity, phantom))
    assert errors[1] < 1.15 * errors[0] < 0.33


def test_l1_data_shrugs_off_outliers_and_l2_does_not():
    tank, truth = norms.Tank(quick=True), norms.INCLUSIONS
    clean, spoilt = (tank.readings(truth, outliers=outliers) for outliers in (0, 4))
    robust = [tank.best(truth, readings, "L1-L2").error for readings in (clean, spoilt)]
    assert robust[1] < 1.15 * robust[0]
    assert tank.best(truth, spoilt, "L2-L2").error > 1.5 * robust[1]


@pytest.mark.sweep
@pytest.mark.parametrize("quantity", ["log", "conductivity", "resistivity"])
@pytest.mark.parametrize("method", ["pdipm", "ripgn", "gauss-newton"])
def test_bounds_hold_exactly(model, readings, method, quantity):
    with pytest.warns(ek.FindingWarning, match="sits on its bounds"):
        image = ek.reconstruct(model, readings, method=method, quantity=quantity, bounds=(0.6, 1.7))
    assert 0.6 <= image.conductivity.min() < 0.62
    assert 1.65 < image.conductivity.max() <= 1.7
    # The solver itself kept them: this is what it returned, and it beats the clipped free image.
    problem = image.posed.problem
    assert_allclose(problem.map(image.unknowns), image.conductivity, rtol=1e-9)
    free = ek.reconstruct(model, readings, method=method, quantity=quantity)
    assert problem.at(image.unknowns).objective < 0.9 * problem.at(free.unknowns).objective


@pytest.mark.parametrize("method", METHODS)
def test_other_unknowns(model, readings, method):
    coarse = Interpolation(ek.meshes.disk(size=0.2, edge_size=0.2), model.mesh)
    for pixels in (80, coarse):
        values = ek.reconstruct(model, readings, method=method, pixels=pixels).conductivity
        assert (
            near(model.mesh, values, (0.4, 0.3), 0.2)
            < 0.7
            < 1.3
            < near(model.mesh, values, (-0.4, -0.2), 0.2)
        )


@pytest.mark.parametrize("method", METHODS)
def test_an_empty_tank_stays_flat(model, reference, method):
    assert_allclose(ek.reconstruct(model, reference, method=method).conductivity, 1, atol=0.05)


def test_no_convergence_is_reported(model, readings):
    with pytest.warns(ek.ConvergenceWarning, match="max_iterations"):
        image = ek.reconstruct(model, readings, max_iterations=1)
    assert not image.converged
    assert "NOT converged" in image.plot().axes[0].get_title()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda r: r[:-1], {}, "208 readings"),
        (lambda r: r * np.nan, {}, "missing"),
        (lambda r: r * 1j, {}, "complex"),
        (lambda r: np.random.default_rng(0).normal(size=208), {}, "do not fit"),
        (lambda r: r, {"method": "tv"}, "method must be"),
        (lambda r: r, {"aplha": 1}, "Unknown option 'aplha'"),
        (lambda r: r, {"alpha": -1}, "alpha"),
        (lambda r: r, {"data_norm": 3}, "1 or 2"),
        (lambda r: r, {"method": "mlsqr", "data_norm": 1}, "Use pdipm"),
        (lambda r: r, {"method": "linear", "prior_norm": 1}, "Use pdipm"),
    ],
)
def test_bad_requests_are_refused(model, readings, change, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ek.reconstruct(model, change(readings), **options)


def test_a_wrong_order_is_named(model, phantom):
    rotating = model.replace(protocol=ek.protocols.adjacent(16, 1e-3, rotating=True))
    with pytest.raises(ValueError, match="rotating with the drive"):
        ek.reconstruct(model, ek.simulate(rotating, phantom))


def test_an_image_that_misses_the_readings_gets_a_warning(model, readings):
    with pytest.warns(UserWarning) as issued:
        ek.reconstruct(model, readings * np.resize([-1, 1, 1], 208))
    assert any("misses the readings" in str(warning.message) for warning in issued)


def test_magnitudes_get_their_signs(model, readings, image):
    with pytest.warns(UserWarning, match="signs"):
        assert_allclose(ek.reconstruct(model, np.abs(readings)).conductivity, image.conductivity)


@pytest.mark.slow
def test_default_alpha_is_near_the_best():
    trials = [defaults.trial(seed) for seed in range(20)]
    assert sum(trial.default <= 1.2 * trial.best for trial in trials) >= 18
    assert all(trial.default < trial.flat for trial in trials)


@pytest.mark.parametrize("seed", [4, 10, 16])
def test_alpha_is_near_the_best_for_two_large_faint_disks(seed, monkeypatch):
    monkeypatch.setattr(defaults, "FACTORS", np.array([0.5, 2, 4, 8]))
    trial = defaults.trial(seed, faint=True)
    assert trial.noise == 0.01
    assert trial.default < 1.2 * trial.best


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 6, 11])
def test_a_conductor_in_3d_does_not_overshoot_and_no_object_sinks_to_the_floor(seed):
    model, truth, _, readings = defaults.sample(seed, 3)
    mesh, image = model.mesh, ek.reconstruct(model, readings)
    flat = np.full(mesh.n_cells, np.average(truth.on(mesh), weights=mesh.volumes))
    errors = [ek.metrics.relative_error(mesh, x, truth) for x in (image.conductivity, flat)]
    assert errors[0] < errors[1]
    assert image.conductivity.max() < 2.5 * truth.on(mesh).max()


def test_the_root_quantity_inverts_its_map_and_has_its_derivative():
    quantity, ratios = Quantity("root", 3.0), np.array([0.1, 0.9, 1.0, 1.2, 30.0])
    unknowns, to_conductivity = quantity.unknowns(ratios), quantity.map(5)
    np.testing.assert_allclose(to_conductivity(unknowns), 3 * ratios)
    slopes = (to_conductivity(unknowns + 1e-6) - to_conductivity(unknowns - 1e-6)) / 2e-6
    np.testing.assert_allclose(to_conductivity.derivative(unknowns).diagonal(), slopes, 1e-6)


def test_the_background_beside_a_large_object(model):
    """A smooth image rings, and would put it 10 % off."""
    phantom = ek.synthetic.Phantom(1.0, [(ek.synthetic.Disk((0.1, 0), 0.6), 8.0)])
    image = ek.reconstruct(model, ek.simulate(model, phantom, noise=0.01))
    assert image.background == image.calibration.background == pytest.approx(1, abs=0.03)
