"""The stages on their own, a solver of one's own, and each option's refusals."""

from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eitkit as ek
from checks import near
from eitkit import inverse
from eitkit.imaging import Options, assess, estimate_errors, pose_problem, screen, solve
from eitkit.inverse import penalties, priors


@pytest.mark.parametrize("method", ["pdipm", "mlsqr", "linear"])
def test_the_stages_in_turn_are_reconstruct(model, readings, reference, method):
    options = Options(method=method)
    posed = pose_problem(
        estimate_errors(screen(model, readings, reference, options), options), options
    )
    result = solve(posed, options)
    image = ek.Image.from_result(posed, result, options, assess(posed, result, options))
    whole = ek.reconstruct(model, readings, reference=reference, method=method)
    assert_allclose(image.conductivity, whole.conductivity)
    assert (image.settings, image.findings) == (whole.settings, ())


def test_options_are_frozen():
    with pytest.raises(FrozenInstanceError):
        Options().alpha = 1


def test_a_reconstructor_is_the_linear_method(model, readings, reference):
    options = {"prior": "noser", "normalise": True, "noise_figure": 0.8}
    linear = ek.Reconstructor(model, reference, **options)
    image = ek.reconstruct(model, readings, reference=reference, method="linear", **options)
    assert_allclose(linear.image(readings).conductivity, image.conductivity)
    assert_allclose(linear(readings), image.unknowns)
    assert image.conductivity.min() > 0


def test_a_solver_of_ones_own(model, readings, phantom, image):
    def mine(problem, start, steps):
        return inverse.pdipm(problem, start, tolerance=1e-3, max_iterations=steps)

    own = ek.reconstruct(model, readings, method=mine, steps=50)
    assert_allclose(own.conductivity, image.conductivity)
    assert (own.alpha, own.settings["method"], own.settings["steps"]) == (image.alpha, "mine", 50)
    with pytest.raises(TypeError, match="stepz"):
        ek.reconstruct(model, readings, method=mine, stepz=50)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda result: result.unknowns, "must return an inverse.Result"),
        (lambda result: replace(result, unknowns=result.unknowns * np.nan), "finite unknowns"),
        (lambda result: replace(result, parameters=result.unknowns), r"problem.map\(unknowns\)"),
    ],
)
def test_a_wrong_result_of_ones_own_is_refused(model, readings, spoil, message):
    def mine(problem, start):
        return spoil(inverse.Result(start, problem.map(start), problem.alpha, True, "", {}))

    with pytest.raises((TypeError, ValueError), match=message):
        ek.reconstruct(model, readings, method=mine)


def test_a_solver_that_leaves_the_bounds_is_reported(model, readings):
    def careless(problem, start):
        return inverse.Result(start, problem.map(start), problem.alpha, True, "", {})

    with pytest.warns(ek.FindingWarning, match="outside the bounds"):
        image = ek.reconstruct(model, readings, method=careless, bounds=(0.8, 1.2))
    assert image.conductivity.max() > 1.3  # and nothing hides it


def test_the_solver_starts_at_start(model, readings, image):
    seen = []
    again = ek.reconstruct(model, readings, start=image.conductivity, callback=seen.append)
    assert_allclose(seen[0].parameters, image.conductivity)
    assert len(seen) == again.iterations + 1
    assert np.median(np.abs(again.conductivity / image.conductivity - 1)) < 0.01


@pytest.mark.parametrize(("norm", "penalty"), [(1, penalties.Absolute), (2, penalties.Square)])
def test_prior_norm_acts_on_a_given_prior(model, readings, norm, penalty):
    for build in (priors.smoothness, priors.total_variation):
        prior = build(model.mesh.graph("node"))
        posed = ek.pose(model, readings, prior=prior, prior_norm=norm)
        assert isinstance(posed.problem.prior.penalty, penalty)


@pytest.mark.filterwarnings("ignore:The image sits on its bounds")
def test_bounds_as_an_array_and_by_node(model, readings):
    upper = np.where(model.mesh.points[:, 1] < -0.2, 1.3, 10)
    pair = ek.reconstruct(model, readings, bounds=np.array([0.6, 1.7]), callback=None)
    assert pair.conductivity.max() == pytest.approx(1.7, rel=0.03)
    image = ek.reconstruct(model, readings, bounds=(0.1, upper), pixels=80)
    assert np.all(image.conductivity <= upper)
    assert near(model.mesh, image.conductivity, (-0.4, -0.05), 0.12) > 1.6


def test_noise_may_be_nan_where_a_reading_is_missing(model, readings):
    partial = np.where(model.protocol.involves(3), np.nan, readings)
    noise = 0.003 * np.abs(partial)
    for method in ("pdipm", "mlsqr", "linear"):
        values = ek.reconstruct(model, partial, noise=noise, method=method).conductivity
        assert near(model.mesh, values, (-0.4, -0.2), 0.2) > 1.4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": np.r_[np.nan, np.ones(207)]}, "noise is NaN at reading 0"),
        ({"noise": np.ones(5)}, "noise must be one"),
        ({"noise": 0}, "noise must be positive"),
        ({"bounds": (2, 1)}, "bounds must"),
        ({"bounds": 2}, "bounds must be a pair"),
        ({"bounds": (np.ones(5), 2)}, "bounds must have one value"),
        ({"start": -1}, "start must"),
        ({"start": np.ones(5)}, "start must have one value"),
        ({"callback": 3}, "callback must be a function"),
        ({"prior": "greit"}, 'is for method="linear"'),
        ({"prior": priors.identity(ek.meshes.Graph.line(5))}, "prior is for 5 unknowns"),
        ({"calibrate": "no"}, "calibrate must be"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_option_is_refused_by_name(model, readings, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ek.reconstruct(model, readings, **options)


def test_the_linear_method_refuses_total_variation(model, readings):
    prior = priors.total_variation(model.mesh.graph("node"))
    with pytest.raises(ValueError, match="quadratic prior"):
        ek.reconstruct(model, readings, method="linear", prior=prior)


def test_complex_contacts_are_refused_by_name(model, readings):
    model = model.replace(contact_impedance=0.01 + 0.01j)
    for work in (ek.reconstruct, ek.calibrate):
        with pytest.raises(ValueError, match="contact_impedance is complex"):
            work(model, readings)


def test_a_calibration_of_another_protocol_is_refused(model, readings):
    other = model.replace(protocol=ek.protocols.skip(16, 2, 1e-3))
    calibration = ek.calibrate(other, ek.simulate(other, 1.0, noise=0.001))
    with pytest.raises(ValueError, match="calibration of another model"):
        ek.reconstruct(model, readings, reference=calibration)


def test_an_image_from_elsewhere_is_saved_and_drawn(tmp_path, model, phantom):
    image = ek.Image.from_conductivity(model.mesh, 2 * phantom.on(model.mesh))
    image.save(tmp_path / "truth.npz")
    loaded = ek.Image.load(tmp_path / "truth.npz")
    assert (loaded.basis, loaded.background, loaded.iterations) == ("cell", 2, 0)
    assert_allclose(loaded.grid(5)[[1, 2], [3, 2]], [0.6, 2])
    assert loaded.plot().axes


def test_findings_are_saved(tmp_path, image):
    findings = (ek.Finding("electrode", 'Text with "quotes" and Ω.', (3, 4)),)
    replace(image, findings=findings).save(tmp_path / "image.npz")
    assert ek.Image.load(tmp_path / "image.npz").findings == findings


def test_a_reference_ties_the_rim_to_the_background(model, readings, reference):
    def cost_of_a_constant(**options):
        prior = ek.pose(model, readings, **options).problem.prior
        return prior(np.ones(prior.size))

    assert cost_of_a_constant() == pytest.approx(0, abs=1e-9)
    assert cost_of_a_constant(reference=reference) > 1


def test_the_calibration_of_an_image_keeps_the_offsets_of_its_reference(model, readings, reference):
    offsets = ek.calibrate(model, reference).offsets
    assert np.abs(offsets).max() > 1e-8
    assert_allclose(ek.pose(model, readings, reference=reference).calibration.offsets, offsets)


def test_a_start_on_the_mesh_is_averaged_over_each_pixel(model, readings):
    start = 2 + model.mesh.points[:, 0]
    posed = ek.pose(model, readings, pixels=80, start=start)
    assert_allclose(posed.problem.map(posed.start), start, atol=0.25)
