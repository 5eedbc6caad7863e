"""Each nuisance's columns are the derivatives of what it does, and every method uses the list."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eitkit as ek
from checks import taylor_order
from conftest import ROOT
from eitkit.forward.prism import Prism
from eitkit.imaging import Options, estimate_errors, pose_problem, screen, solve
from eitkit.instrument import Instrument, Nuisance
from eitkit.instrument.channels import Gains, Offsets, indicators
from eitkit.instrument.contacts import ContactImpedances
from eitkit.instrument.depth import Depth
from eitkit.instrument.electrodes import ElectrodeMoves
from eitkit.instrument.electronics import Electronics
from eitkit.instrument.leaks import AmplifiersAndLeaks
from eitkit.instrument.outline import OutlineBends
from eitkit.instrument.regions import FixedPartErrors, RegionValues
from eitkit.inverse import Pixels, gauss_newton
from eitkit.metrics import relative_error
from eitkit.synthetic import Disk, Phantom

MESH = ek.meshes.disk(size=0.14, edge_size=0.04)
MODEL = ek.CEM(MESH, ek.protocols.adjacent(16), 0.01, basis="node")
DRIVEN = MODEL.replace(protocol=ek.protocols.adjacent(16, include_driven=True))
ROD = Phantom(1.0, [(Disk((0.4, 0.3), 0.3), 0.3)])
CHANNELS = indicators(DRIVEN.protocol.channels[1])
GAINS = np.random.default_rng(0).uniform(0.7, 1.3, 256)


def reading(instrument):
    return instrument.read(instrument.model.evaluate(instrument.background))


def along(nuisance, instrument, seed=0):
    """The readings as a function of the amounts, a random direction, and its derivative."""
    columns = nuisance.columns(instrument, instrument.model.evaluate(instrument.background))
    direction = np.random.default_rng(seed).normal(size=columns.shape[1])
    return (
        lambda amounts: reading(nuisance.apply(instrument, amounts)),
        direction,
        columns @ direction,
    )


@pytest.mark.parametrize("nuisance", [ContactImpedances(), OutlineBends()], ids=type)
def test_the_remainder_of_a_curved_nuisance_is_quadratic(nuisance):
    instrument = Instrument(DRIVEN, ROD.on(MESH, "node"), GAINS)
    function, direction, derivative = along(nuisance, instrument)
    assert taylor_order(function, 0 * direction, direction, derivative) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    "nuisance", [Gains(CHANNELS), Offsets(0.1 * CHANNELS), AmplifiersAndLeaks()], ids=type
)
def test_a_linear_nuisance_has_no_remainder(nuisance):
    instrument = Instrument(DRIVEN, ROD.on(MESH, "node"), GAINS, 0.01)
    function, direction, derivative = along(nuisance, instrument)
    assert np.abs(derivative).max() > 0.1
    assert_allclose(function(0.01 * direction) - reading(instrument), 0.01 * derivative, atol=1e-12)


def test_the_regions_values_change_the_readings_as_their_columns_say():
    inner = np.linalg.norm(MESH.centroids, axis=1) < 0.7
    model = DRIVEN.replace(mesh=MESH.replace(regions={"inner": inner}), basis="cell")
    function, direction, derivative = along(RegionValues(), Instrument(model, ROD.on(MESH), GAINS))
    assert taylor_order(function, 0 * direction, direction, derivative) == pytest.approx(2, abs=0.1)


def test_the_errors_of_a_fixed_part_lie_outside_the_changeable_regions():
    inner = np.linalg.norm(MESH.centroids, axis=1) < 0.7
    mesh = ek.meshes.Mesh(MESH.points, MESH.cells, MESH.electrodes, regions={"inner": inner})
    instrument = Instrument(DRIVEN.replace(mesh=mesh, basis="cell"), ROD.on(MESH), GAINS)
    nuisance = FixedPartErrors(["inner"])
    function, direction, derivative = along(nuisance, instrument)
    assert taylor_order(function, 0 * direction, direction, derivative) == pytest.approx(2, abs=0.1)
    changed = nuisance.apply(instrument, direction).background != instrument.background
    assert np.array_equal(changed, ~inner)


def test_electrodes_slide_and_grow_as_their_columns_say():
    """The columns leave out that a larger electrode has a better contact, so that is made small."""
    instrument = Instrument(DRIVEN.replace(contact_impedance=1e-6), ROD.on(MESH, "node"), GAINS)
    function, direction, derivative = along(ElectrodeMoves(), instrument)
    central = (function(0.01 * direction) - function(-0.01 * direction)) / 0.02
    assert np.linalg.norm(central - derivative) < 0.01 * np.linalg.norm(derivative)


@pytest.mark.parametrize("stated", [MODEL, MODEL.replace(ring=(0.2, 0.4))], ids=["flat", "ring"])
def test_the_depth_changes_the_readings_as_its_columns_say(stated):
    instrument = Depth(stated).first_guess(Instrument(stated, ROD.on(MESH, "node")), None)
    function, direction, derivative = along(Depth(stated), instrument, seed=3)
    assert len(direction) == (2 if stated.ring is None else 1)
    central = (function(0.01 * direction) - function(-0.01 * direction)) / 0.02
    assert np.linalg.norm(central - derivative) < 0.1 * np.linalg.norm(derivative)


class PickUp(Nuisance):
    """A signal that the readings share, which obeys reciprocity as a body's does."""

    deviation = 1.0
    shape = MODEL.predict(Phantom(1.0, [(Disk((-0.4, -0.3), 0.25), 3.0)]).on(MESH, "node"))
    shape = shape - MODEL.predict(1.0)
    least = 1.0  # or the evidence could as well take it for an object

    def columns(self, instrument, fields):
        return self.shape[:, None]

    def apply(self, instrument, amounts):
        return instrument.replace(offsets=instrument.offsets + self.shape * amounts)


def ghost(values):
    return abs(MESH.sample(values, [(-0.4, -0.3)])[0])


@pytest.mark.sweep
@pytest.mark.parametrize("referenced", [False, True])
@pytest.mark.parametrize("method", ["pdipm", "gauss-newton", "mlsqr", "linear"])
def test_a_nuisance_of_ones_own_is_no_object(method, referenced):
    readings = ek.simulate(MODEL, ROD, noise=0.001) + PickUp.shape
    options = {"method": method, "noise": 0.001 * np.abs(readings)}
    options["reference"] = ek.simulate(MODEL, 1.0) if referenced else None
    plain, aware = (
        ek.reconstruct(MODEL, readings, nuisances=n, **options) for n in ([], [PickUp()])
    )
    assert ghost(plain.change) > 0.35 and ghost(aware.change) < 0.2
    assert MESH.sample(aware.change, [(0.4, 0.3)]) < -0.5


def test_complex_readings_and_shapes_use_the_same_nuisances():
    readings = ek.simulate(MODEL, ROD, noise=0.001) + PickUp.shape
    image = ek.reconstruct(MODEL, readings, nuisances=[PickUp()])
    assert len(ek.reconstruct(MODEL, readings).segment().objects) == 2
    assert [item.label for item in image.segment().objects] == [1]
    assert [item.label for item in image.posterior(effort=0.1, draws=10).objects] == [1]
    turned = ek.simulate(MODEL, Phantom(1 + 0.1j, [(ROD.objects[0][0], 0.3)]), noise=0.001)
    both = ek.reconstruct(MODEL, turned + (1 + 0.5j) * PickUp.shape, nuisances=PickUp())
    assert ghost(both.change) < 0.15


@pytest.mark.parametrize("columns", [np.ones(208), np.ones((5, 1)), np.full((208, 1), np.nan)])
def test_wrong_columns_are_refused_by_name(columns):
    class Wrong(PickUp):
        def columns(self, instrument, fields):
            return columns

    with pytest.raises(ValueError, match=r"Wrong\.columns must return"):
        ek.reconstruct(MODEL, ek.simulate(MODEL, ROD), nuisances=[Wrong()])
    with pytest.raises(TypeError, match="nuisances must be"):
        Options(nuisances=["gains"])


@pytest.mark.parametrize("seed", [0, 4])
def test_reconstruct_corrects_for_amplifiers_and_leaks(seed):
    rng, fine = (
        np.random.default_rng(seed),
        DRIVEN.replace(mesh=ek.meshes.finer(MESH), basis="cell"),
    )
    electronics = Electronics(rng.normal(0, 0.02, 16), rng.uniform(0, 0.02, 16))
    empty, readings = (
        reading(Instrument(fine, body, electronics=electronics)) + rng.normal(0, 1e-5, 256)
        for body in (1.0, ROD.on(fine.mesh))
    )
    calibration = ek.calibrate(DRIVEN, empty)
    sound = (
        ek.simulate(DRIVEN, ROD)
        - ek.simulate(DRIVEN, 1.0)
        + calibration.model.predict(calibration.background)
    )
    corrected, plain = (
        ek.pose(DRIVEN, readings, reference=c).problem.readings
        for c in (calibration, replace(calibration, electronics=None))
    )
    free = ~DRIVEN.protocol.on_driven
    assert np.std((corrected - sound)[free]) < 0.1 * np.std((plain - sound)[free])


def test_mlsqr_calibrates_by_its_reference():
    true = DRIVEN.replace(contact_impedance=np.random.default_rng(0).uniform(0.05, 0.3, 16))
    readings, empty = (
        ek.simulate(true, body, noise=1e-3, seed=k) for k, body in enumerate([ROD, 1.0])
    )
    fitted, stated = (
        ek.reconstruct(DRIVEN, readings, reference=empty, method="mlsqr", calibrate=calibrate)
        for calibrate in (True, False)
    )
    assert_allclose(fitted.calibration.model.contact_impedance, true.contact_impedance, atol=0.03)
    assert_allclose(stated.calibration.model.contact_impedance, 0.01)
    assert relative_error(MESH, fitted.conductivity, ROD) < 0.15


def test_the_linear_image_minimises_its_problem():
    readings, empty = ek.simulate(MODEL, ROD, noise=0.002), ek.simulate(MODEL, 1.0)
    readings[MODEL.protocol.involves(3)] = np.nan
    options = Options(method="linear", normalise=True, nuisances=[PickUp()])
    linear = pose_problem(
        estimate_errors(screen(MODEL, readings, empty, options), options), options
    )
    found = gauss_newton(linear.problem(readings), 0.0, tolerance=1e-10)
    assert_allclose(found.unknowns, linear.solve(readings), atol=1e-4)


def test_a_whitener_of_ones_own_is_kept_under_the_sparse_prior():
    options, readings = Options(prior="sparse"), ek.simulate(MODEL, ROD, noise=0.002)
    errors = estimate_errors(screen(MODEL, readings), options)
    whitener = np.diag(1 / (0.002 * np.abs(readings)))
    assert pose_problem(replace(errors, whitener=whitener), options).problem.weights is whitener


def test_stages_refuse_the_options_of_another_method():
    screened, linear = screen(MODEL, ek.simulate(MODEL, ROD, noise=0.002)), Options(method="linear")
    errors, differences = estimate_errors(screened), estimate_errors(screened, linear)
    for stage, given, options in [
        (pose_problem, errors, linear),
        (solve, pose_problem(errors), linear),
        (pose_problem, differences, Options(method="pdipm")),
        (pose_problem, differences, Options(prior="sparse")),
    ]:
        with pytest.raises(ValueError, match="linear"):
            stage(given, options)


@pytest.mark.filterwarnings("ignore::eitkit.FindingWarning")
def test_none_stands_for_the_default_of_a_switch():
    assert Options(screen=None, calibrate=None).screen and Options(calibrate=None).calibrate
    dead = np.where(MODEL.protocol.involves(5), 0, ek.simulate(MODEL, 1.0, noise=0.002))
    for work in (ek.reconstruct, ek.calibrate):
        assert work(MODEL, dead, screen=None).findings[0].electrodes == (5,)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"thickness": 0.5}, "thickness"),
        ({"ring": (0.4, 0.6)}, "ring"),
        ({"mesh": ek.meshes.Mesh(1.1 * MESH.points, MESH.cells, MESH.electrodes)}, "mesh"),
        ({"mesh": ek.meshes.Mesh(MESH.points * [-1, 1], MESH.cells, MESH.electrodes)}, "mesh"),
        ({"mesh": ek.meshes.Mesh(MESH.points * [1.05, 0.95], MESH.cells, MESH.electrodes)}, "mesh"),
    ],
)
def test_a_calibration_does_not_replace_another_model(changes, named):
    calibration, other = ek.calibrate(MODEL, ek.simulate(MODEL, 1.0)), MODEL.replace(**changes)
    for method in ("pdipm", "linear"):
        with pytest.raises(ValueError, match=f"another model.*{named}"):
            ek.reconstruct(other, other.predict(2.0), reference=calibration, method=method)


def test_a_calibration_takes_the_order_of_the_model():
    calibration = ek.calibrate(MODEL, ek.simulate(MODEL, 1.0, noise=0.001))
    readings = ek.simulate(MODEL, ROD, noise=0.001, seed=1)
    image = ek.reconstruct(MODEL.replace(order=1), readings, reference=calibration)
    assert image.settings["order"] == 1 and relative_error(MESH, image.conductivity, ROD) < 0.15


@pytest.mark.parametrize("method", ["pdipm", "mlsqr", "linear"])
@pytest.mark.parametrize("calibrated", [False, True])
def test_fixed_pixels_do_not_change(method, calibrated):
    plate = Disk((-0.45, -0.2), 0.25)
    held = plate.distance(MESH.centroids) < 0
    model, before = MODEL.replace(basis="cell"), Phantom(1.0, [(plate, 0.05)])
    after = Phantom(1.0, [*before.objects, *ROD.objects])
    empty, readings = (
        ek.simulate(model, body, noise=0.001, seed=k) for k, body in enumerate([before, after])
    )
    pixels = Pixels(MESH.graph("cell"), 150, np.where(held, 0.05, np.nan))
    reference = ek.calibrate(model, empty) if calibrated else empty
    image = ek.reconstruct(model, readings, reference=reference, pixels=pixels, method=method)
    assert_allclose(image.conductivity[held], 0.05)
    assert_allclose(image.change[held], 0, atol=1e-12)
    assert MESH.sample(image.change, [(0.4, 0.3)]) < -0.5


@pytest.mark.filterwarnings("ignore::eitkit.FindingWarning")
def test_the_misfit_is_a_share_of_the_readings():
    readings = ek.simulate(MODEL, Phantom(1.0, [(Disk((0.3, 0.3), 0.5), 0.1)]), noise=0.001)
    image = ek.reconstruct(MODEL, readings, alpha=1e9, calibrate=False)
    share = np.abs(MODEL.predict(image.conductivity) - readings).sum() / np.abs(readings).sum()
    [finding] = [f for f in image.findings if f.kind == "misfit"]
    assert f"by {share:.1%}" in finding.message


@pytest.mark.filterwarnings("ignore::eitkit.FindingWarning")
@pytest.mark.parametrize("sound_solves", [0, 4, 10])
def test_a_trial_shape_that_cannot_be_solved_aborts_no_image(monkeypatch, sound_solves):
    model, readings = ek.io.read_setup("disk").load(ROOT / "tests/fixtures/inputs/deep-tank.csv")
    model, solve_prism, calls = model.replace(mesh=MESH), Prism.solve, []

    def failing(*arguments):
        calls.append(1)
        if len(calls) > sound_solves:
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        return solve_prism(*arguments)

    monkeypatch.setattr(Prism, "solve", failing)
    assert np.isfinite(ek.reconstruct(model, readings).conductivity).all()
    assert len(calls) > sound_solves


@pytest.mark.filterwarnings("ignore::eitkit.FindingWarning")
@pytest.mark.parametrize("seed", range(4))
def test_readings_that_no_body_gives_get_a_finding_without_screening(seed):
    negated = -ek.simulate(MODEL, ek.synthetic.random_phantom(MESH, seed), noise=0.003, seed=seed)
    assert ek.reconstruct(MODEL, negated, screen=False).findings
