"""The posterior over shapes, and the Kuopio challenge."""

import json
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import eitkit as ek
from checks import taylor_order
from conftest import ROOT
from eitkit.cases import kuopio
from eitkit.instrument.electronics import electronics_modes
from eitkit.inverse import Problem, priors
from eitkit.linalg.threads import one_thread
from eitkit.segmentation.sampling import decision, modes
from eitkit.segmentation.sampling.likelihood import Likelihood
from eitkit.segmentation.sampling.sampler import sample
from eitkit.segmentation.sampling.shapes import Shapes
from eitkit.segmentation.source import SourceImage
from eitkit.synthetic import Ball, Disk, Ellipse, Phantom, Polygon, RandomField

QUICK = {"effort": 0.2, "draws": 40}
MATERIALS = (0.02, 50)
MODEL = ek.CEM(ek.meshes.disk(size=0.09), ek.protocols.adjacent(16), 0.01, basis="node")


def likelihood_of(model, readings, noise, materials=None):
    model = model.replace(basis="cell")
    problem = Problem(model, readings, priors.identity(model.mesh.graph("cell")), weights=1 / noise)
    return Likelihood(problem, 1.0, Shapes(model.mesh, materials))


def centre_of(state):
    mesh = state.likelihood.model.mesh
    return np.average(mesh.centroids[:, 0], weights=state.shares[0] * mesh.volumes)


def cylinder():
    mesh = ek.meshes.extrude(ek.meshes.disk(1, 8, 0.4, 0.22), 1.2, 6, rings=[0.3, 0.9])
    return ek.CEM(mesh, ek.protocols.rings(2, 8), 0.05, order=1, basis="node")


@pytest.fixture(scope="module")
def posterior(phantom):
    readings = ek.simulate(MODEL, phantom, noise=0.003)
    reference = ek.simulate(MODEL, 1.0, noise=0.003, seed=1)
    return ek.reconstruct(MODEL, readings, reference=reference).posterior(**QUICK)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_derivatives_of_objects_that_overlap(dim):
    model, rng = MODEL if dim == 2 else cylinder(), np.random.default_rng(0)
    likelihood = likelihood_of(model, model.predict(1.0), 1.0)
    centres = np.array([[0.1, 0, 0.6], [0.5, 0.3, 0.6], [0.55, 0.5, 0.5]])[:, :dim]
    objects = np.array(list(map(likelihood.shapes.ball, centres, [0.3] * 3, [-1, 1, 1])))
    state = likelihood.at(objects, 0.1)
    spread = modes.deviations(state)
    state = state.moved(0.3 * spread * rng.normal(size=len(spread)))
    step = 0.02 * spread * rng.normal(size=len(spread))
    for function, jacobian in [
        (lambda x: state.moved(x).residual, state.jacobian()),
        (lambda x: state.moved(x).overlaps[0], state.overlaps[1]),
    ]:
        assert taylor_order(function, 0 * step, step, jacobian @ step) > 1.8


def test_the_evidence_and_the_draws_agree_with_importance_sampling():
    """The readings are so noisy that samples from the prior give the posterior's integrals."""
    model, rng = MODEL.replace(order=1), np.random.default_rng(0)
    readings = ek.simulate(model, Phantom(1.0, [(Disk((0.2, 0.1), 0.25), 0.02)]), order=1)
    likelihood = likelihood_of(model, readings, 0.04 * np.abs(readings), MATERIALS)
    ball = likelihood.shapes.ball(np.array([0.2, 0.1]), 0.25, -1)
    mode = modes.find_mode(likelihood.at(ball[None], 0.0), 1.0, 20)
    # The samples come from a widened Laplace approximation, and are weighted by the true density.
    root = 1.1 * np.linalg.cholesky(np.linalg.inv(mode.quadratic(1.0)[2]))
    logs, places = [], []
    for z in rng.normal(size=(1500, len(root))):
        state, offsets = mode.state.moved(modes.deviations(mode.state) * (root @ z)), root @ z
        squares = [state.residual, mode.offsets + offsets, state.overlaps[0]]
        logs.append((z @ z - sum(own @ own for own in squares)) / 2)
        places.append(centre_of(state))
    weights = np.exp(logs - np.max(logs))
    integral = np.max(logs) + np.log(weights.mean()) + np.log(root.diagonal()).sum()
    wanted = integral + likelihood.shapes.log_prior(mode.state.objects)
    assert mode.evidence(1.0) == pytest.approx(wanted, abs=1.0)
    drawn = [modes.draw(mode, 1.0, 5, rng) for _ in range(150)]
    drawn = list(map(centre_of, drawn))
    spread = np.sqrt(np.cov(places, aweights=weights))
    assert np.mean(drawn) == pytest.approx(np.average(places, weights=weights), abs=spread)
    assert np.std(drawn) == pytest.approx(spread, rel=0.3)


def test_linear_potentials_are_corrected_near_a_body(image):
    source = image._source("posterior")
    first, second = (
        Phantom(1.0, [(Disk((0.4, 0.2), radius), 0.02)]).on(source.mesh) for radius in (0.3, 0.32)
    )
    exact, near = source.on_cells, source.near(first)
    wanted = exact.model.predict(second) - exact.readings
    corrected, plain = (near.model.predict(second) - own.readings for own in (near, exact))
    signal = exact.model.predict(second) - exact.model.predict(first)
    assert near.model.order == 1
    assert np.std(corrected - wanted) < 0.15 * np.std(signal)
    assert np.std(corrected - wanted) < 0.2 * np.std(plain - wanted)


def test_objects_with_their_intervals(posterior, phantom):
    model, readings = MODEL, ek.simulate(MODEL, phantom, noise=0.003)
    assert np.mean(posterior.counts == 2) > 0.8 and posterior.segmentation.findings == ()
    objects = sorted(posterior.objects, key=lambda item: item.label)
    for item, (shape, value) in zip(objects, phantom.objects, strict=True):
        (left, right), (bottom, top) = item.position_interval(0.98)
        least, most = item.size_interval()
        assert left < shape.center[0] < right < left + 0.15 and bottom < shape.center[1] < top
        assert (
            least < item.typical.size < most < 1.5 * item.typical.size and item.probability > 0.95
        )
        # The readings fix the product of size and polarisation far better than either.
        moment = item.typical.size * np.tanh(np.log(item.typical.conductivity) / 2)
        assert moment == pytest.approx(np.pi * 0.25**2 * (value - 1) / (value + 1), rel=0.15)
        assert item.typical.conductivity == pytest.approx(value, rel=0.6)
    assert posterior.conductivities.shape == (40, model.mesh.n_cells)
    on_cells = model.replace(basis="cell")
    misfits = [np.std(on_cells.predict(own) / readings) for own in posterior.conductivities]
    assert np.median(misfits) < 0.015 and posterior.conductivities.std(axis=0).max() > 0.3
    truth, grid = phantom(model.mesh.grid(48)), posterior.grid(48)
    labels, inside = np.select([truth < 1, truth > 1], [1, 2]), ~np.isnan(grid[0])
    assert_allclose(grid.sum(axis=0)[inside], 1, atol=1e-6)
    assert np.mean(grid.argmax(axis=0)[inside] == labels[inside]) > 0.96
    assert np.mean(posterior.segmentation.grid(48) == labels) > 0.97


@pytest.mark.parametrize(("level", "reach"), [({}, 1.645), ({"level": 0.5}, 0.674)])
def test_an_interval_holds_its_share_of_the_draws(level, reach):
    draws = np.random.default_rng(0).normal(size=(100_000, 3))
    item = ek.UncertainInclusion(1, 1.0, draws[:, :2], 10 + draws[:, 2], np.ones(len(draws)))
    assert_allclose(item.position_interval(**level), [[-reach, reach]] * 2, atol=0.02)
    assert_allclose(item.size_interval(**level), [10 - reach, 10 + reach], atol=0.02)


def test_the_result_depends_on_the_seed_and_not_on_the_threads(monkeypatch, image):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    options = {"effort": 0.02, "draws": 4}
    with one_thread():
        alone = image.posterior(**options).conductivities
    assert_allclose(image.posterior(**options).conductivities, alone, rtol=1e-6)
    assert not np.allclose(image.posterior(seed=1, **options).conductivities, alone)


def test_noise_makes_no_object(model, reference):
    found = ek.reconstruct(model, reference).posterior(MATERIALS, **QUICK)
    assert found.objects == [] and np.mean(found.counts == 0) > 0.9
    assert not found.segmentation.grid(32).any() and found.plot().axes


def test_where_electrodes_are_missing_the_data_say_less():
    body = Phantom(1.0, [(Disk((0.55, 0), 0.2), 0.02), (Disk((-0.55, 0), 0.2), 0.02)])
    lost = MODEL.protocol.involves(np.flatnonzero(MODEL.mesh.electrode_centers[:, 0] < -0.5))
    readings = np.where(lost, np.nan, ek.simulate(MODEL, body, noise=0.002))
    found = ek.reconstruct(MODEL, readings).posterior(MATERIALS, **QUICK)
    hidden, seen = sorted(found.objects, key=lambda item: item.typical.position)
    assert_allclose(hidden.typical.position, (-0.55, 0), atol=0.1)
    vague, sharp = (np.diff(item.position_interval()).sum() for item in (hidden, seen))
    assert vague > 2 * sharp
    x, y = MODEL.mesh.centroids.T
    assert found.blind[x < -0.8].mean() > 0.9 > 0.1 > found.blind[(x > 0) & (abs(y) > 0.6)].mean()
    assert "small objects unseen" in [t.get_text() for t in found.plot().axes[0].legend_.texts]


def test_two_objects_that_the_image_merges_are_parted():
    body = Phantom(1.0, [(Disk((0.35, y), 0.2), 0.02) for y in (-0.26, 0.26)])
    readings = ek.simulate(MODEL, body, noise=0.001)
    merged = Phantom(1.0, [(Ellipse((0.35, 0), (0.2, 0.45)), 0.1)]).on(MODEL.mesh, "node")
    found = sample(
        SourceImage(ek.pose(MODEL, readings).problem, MODEL.mesh, merged), MATERIALS, **QUICK
    )
    places = sorted(item.typical.position[1] for item in found.objects)
    assert_allclose(places, [-0.26, 0.26], atol=0.05)


def test_an_unlikely_kind_is_not_labelled():
    shapes = Shapes(MODEL.mesh, MATERIALS)
    sure, doubtful = (shapes.ball(np.array([x, 0]), 0.25, x) for x in (-0.4, 0.4))
    for count, wanted in [(3, False), (7, True)]:
        draws = [np.array([sure, doubtful][: 1 + (k < count)]) for k in range(10)]
        resistive, conductive = decision.best_levels(shapes, draws)
        assert_allclose(resistive, 0.25 - np.hypot(*(MODEL.mesh.points + np.array([0.4, 0])).T))
        assert (conductive.max() > 0) == wanted


def test_a_body_without_objects_of_one_conductivity_is_a_finding():
    readings = ek.simulate(MODEL, RandomField(1.0, 0.25, 0.3), noise=0.001)
    with pytest.warns(ek.FindingWarning, match="trust the image"):
        found = ek.reconstruct(MODEL, readings).posterior(MATERIALS, effort=0.05, draws=4)
    assert [finding.kind for finding in found.segmentation.findings] == ["segmentation"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The shapes explain")  # the mesh is coarse for the ball
def test_a_ball_in_3d():
    model, centre = cylinder(), (0.3, -0.2, 0.6)
    readings, reference = (
        ek.simulate(model, body, noise=0.002, seed=seed, order=1)
        for seed, body in enumerate([Phantom(1.0, [(Ball(centre, 0.35), 0.1)]), 1.0])
    )
    found = ek.reconstruct(model, readings, reference=reference).posterior(effort=0.1, draws=20)
    assert_allclose(found.objects[0].typical.position, centre, atol=0.06)
    assert found.objects[0].label == 1 and found.plot().axes


def test_a_posterior_is_saved(posterior, image, tmp_path):
    image.save(tmp_path / "a.npz", grid=32, segmentation=posterior.segmentation)
    saved = np.load(tmp_path / "a.npz")
    assert_allclose(saved["probabilities"], posterior.grid(32), atol=1e-6)
    assert_allclose(saved["draws"], posterior.conductivities, rtol=1e-6)
    assert_allclose(
        json.loads(str(saved["intervals"]))[1]["size"], posterior.objects[1].size_interval()
    )
    assert ek.Image.load(tmp_path / "a.npz").alpha == image.alpha


@pytest.mark.parametrize(
    "options", [{"draws": 1}, {"effort": 0}, {"seed": -1}, {"materials": (2, 3)}], ids=str
)
def test_bad_options_are_named(image, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        image.posterior(**options)


def test_the_electronics_against_a_circuit():
    """Kirchhoff's laws for the body with leaks, measured from the grounded sink."""
    protocol, rng = ek.protocols.adjacent(16, include_driven=True), np.random.default_rng(0)
    model = MODEL.replace(protocol=protocol)
    gains, leaks = rng.normal(0, 0.01, 16), rng.uniform(0, 0.002, 16)

    def measured(fields):
        voltages = np.zeros((16, 16))
        for row, drive in zip(voltages, protocol.drives, strict=True):
            free = np.arange(16) != drive.argmin()
            matrix = np.linalg.pinv(fields.transfer, 1e-9) + np.diag(leaks)
            row[free] = np.linalg.solve(matrix[np.ix_(free, free)], drive[free])
        return (protocol.senses * (1 + gains) * voltages[protocol.patterns]).sum(axis=1)

    empty = model.evaluate(1.0)
    full = model.evaluate(Phantom(1.0, [(Disk((0.5, 0.3), 0.35), 0.02)]).on(model.mesh, "node"))
    by_gain, by_leak = electronics_modes(protocol, full.transfer)
    error = measured(full) - full.prediction
    assert np.std(by_gain @ gains + by_leak @ leaks - error) < 0.03 * np.std(error)

    found = ek.calibrate(model, measured(empty) + rng.normal(0, 1e-5, 256))
    left = found.correct(measured(full)) - found.model.predict(full.conductivity)
    excess = found.electronics.excess(protocol, full.transfer)
    assert np.std(left - excess) < 0.4 * np.std(left)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eitkit.FindingWarning")
def test_intervals_hold_the_truth_and_are_narrow():
    calibration, grid = ek.calibrate(MODEL, ek.simulate(MODEL, 1.0)), MODEL.mesh.grid(256)
    held, widths = [], []
    for seed in range(700, 716):
        body = ek.synthetic.random_phantom(MODEL.mesh, seed)
        readings = ek.simulate(MODEL, body, noise=0.003, seed=seed)
        found = ek.reconstruct(MODEL, readings, reference=calibration).posterior(**QUICK).objects
        for shape, _ in body.objects:
            own = grid[(shape.distance(grid.reshape(-1, 2)) < 0).reshape(256, 256)]
            truth = [*own.mean(axis=0), len(own) * (2 / 256) ** 2]
            item = min(found, key=lambda o: np.linalg.norm(o.typical.position - own.mean(axis=0)))
            lower, upper = np.vstack([item.position_interval(), item.size_interval()]).T
            held.append((lower < truth) & (truth < upper))
            widths.append((upper - lower) / [1, 1, truth[2]])
    assert np.mean(held, axis=0).min() >= 0.8
    assert np.all(np.median(widths, axis=0) < [0.1, 0.1, 1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eitkit.FindingWarning")
def test_sampling_gains_on_tanks_with_the_real_errors(data):
    """Seeds of levels 6 and 7 that played no part in choosing the constants."""
    scores = []
    for target in kuopio.like_measured(data / "ktc2023", [705, 706, 712, 713]):
        image = ek.reconstruct(target.model, target.readings, reference=target.calibration)
        sampled = image.posterior(kuopio.MATERIALS, effort=0.5, draws=40).segmentation
        both = image.segment(kuopio.MATERIALS), sampled
        scores.append([ek.metrics.ktc_score(own.grid(256), target.truth) for own in both])
    plain, sampled = np.mean(scores, axis=0)
    assert sampled > plain + 0.03


@pytest.mark.slow
def test_the_script_scores_a_simulated_evaluation_folder(tmp_path):
    pairs = [(a, (a + step) % 32) for step in (2, 6, 14) for a in range(0, 32, 2)]
    drives = 1.5 * np.array([np.eye(32)[a] - np.eye(32)[b] for a, b in pairs]).T
    senses = -np.diff(np.eye(32), axis=1)
    protocol = ek.protocols.from_matrices(1e-3 * drives.T, senses.T)
    model = ek.io.read_setup("ktc2023").model().replace(protocol=protocol)
    square = Polygon([(0.02, -0.06), (0.06, -0.06), (0.06, -0.02), (0.02, -0.02)])
    objects = [(Disk((0.04, 0.04), 0.025), 1e-5), (square, 0.04)]
    objects.append((Ellipse((-0.03, -0.05), (0.03, 0.018)), 1e-5))
    measured, truths = tmp_path / "evaluation_datasets/level5", tmp_path / "GroundTruths/level_5"
    measured.mkdir(parents=True), truths.mkdir(parents=True)
    empty = ek.simulate(model, 7e-4, noise=0.001)
    savemat(measured / "ref.mat", {"Injref": drives, "Mpat": senses, "Uelref": empty[:, None]})
    for k in (1, 2, 3):
        body = Phantom(7e-4, objects[:k])
        readings = ek.simulate(model, body, noise=0.001, seed=k)
        readings = kuopio.at_level(protocol, readings, 5) if k == 1 else readings
        savemat(
            measured / f"data{k}.mat", {"Inj": drives, "Mpat": senses, "Uel": readings[:, None]}
        )
        values = body(model.mesh.grid(256))
        savemat(
            truths / f"{k}_true.mat", {"truth": np.select([values < 7e-4, values > 7e-4], [1, 2])}
        )

    def run(*flags):
        script = ROOT / "benchmarks" / "kuopio_evaluation.py"
        command = [sys.executable, script, tmp_path, *flags]
        return subprocess.run(command, capture_output=True, text=True)

    lacking = [np.isnan(target.readings) for target in kuopio.evaluation(tmp_path, [5])]
    assert_array_equal(lacking, [protocol.involves(np.arange(8))] * 3)
    total, most = run("--levels", "5").stdout.split("Total: ")[1].split(" of ")
    assert 2.7 < float(total) < float(most) == 3
    assert "level1/ref.mat is missing" in run().stderr
