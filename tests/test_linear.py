import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eitkit as ek
from checks import near
from eitkit.synthetic import Disk, Phantom

SPOT = Disk((0.5, 0.1), 0.1)


def spot(value, background=1.0):
    return Phantom(background, [(SPOT, value)])


@pytest.mark.parametrize("normalise", [False, True])
@pytest.mark.parametrize("prior", ["smoothness", "noser", "identity", "greit"])
def test_figures_of_merit(model, prior, normalise):
    linear = ek.Reconstructor(model, ek.simulate(model, 1.0), prior=prior, normalise=normalise)
    change = linear(ek.simulate(model, spot(1.1)))
    merit = ek.metrics.figures_of_merit(model.mesh, change, SPOT.center, 0.1 * np.pi * 0.01)
    assert 0.5 < merit.amplitude < 1.25
    assert abs(merit.position_error) < 0.08
    assert merit.resolution < 0.45


def test_it_is_the_tikhonov_solution(model, reference, readings):
    prior = ek.inverse.priors.identity(model.mesh.graph("node"))
    linear = ek.Reconstructor(model, reference, prior=prior, alpha=0.01, background=1.0)
    scale = np.sqrt(np.mean(model.predict(1.0) ** 2))
    jacobian, change = model.jacobian(1.0) / scale, (readings - reference) / scale
    normal = jacobian.T @ jacobian + 0.01 * np.diag(model.mesh.masses("node"))
    assert_allclose(linear(readings), np.linalg.solve(normal, change @ jacobian), atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*miss their reciprocals")
def test_normalising_cancels_gains(model, reference, readings):
    gains = np.random.default_rng(0).uniform(0.8, 1.2, 208)
    plain = ek.Reconstructor(model, reference, normalise=True)(readings)
    found = ek.Reconstructor(model, reference * gains, normalise=True)(readings * gains)
    assert_allclose(found, plain, atol=0.01)


def test_time_and_frequency_difference_of_admittivity(model):
    model, base = model.replace(contact_impedance=1e-5), 1 + 0.3j
    reference = ek.simulate(model, base)
    timed = ek.Reconstructor(model, reference)(ek.simulate(model, spot(base * (1 + 0.2j), base)))
    other = 1.5 + 0.9j
    weighted = ek.Reconstructor(model, reference, rescale=True)(
        ek.simulate(model, spot(other * (1 + 0.2j), other))
    )
    for change in (timed, weighted):
        assert np.angle(near(model.mesh, change, SPOT.center, 0.15)) == pytest.approx(
            np.pi / 2, abs=0.25
        )


def test_a_frame_with_gaps_is_solved_without_them(model, reference, readings):
    lost = model.protocol.involves(3)
    linear = ek.Reconstructor(model, reference, background=1.0)
    apart = ek.Reconstructor(
        model, np.where(lost, np.nan, reference), alpha=linear.alpha, background=1.0
    )
    both = linear([readings, np.where(lost, np.nan, readings)], grid=16)
    assert_allclose(pickle.loads(pickle.dumps(linear))(readings, 16), both[0])
    assert_allclose(both, [linear(readings, 16), apart(readings, 16)], atol=1e-9)


def test_a_recording_streams(model, reference, tmp_path):
    linear, phases = ek.Reconstructor(model, reference), np.sin(np.arange(40_000) / 50)
    change = ek.simulate(model, spot(2.0)) - ek.simulate(model, 1.0)
    np.save(tmp_path / "long.npy", reference + phases[:, None] * change)
    frames = ek.io.read(tmp_path / "long.npy").readings
    assert isinstance(frames, np.memmap)
    stack = linear.stream(frames, tmp_path / "stack.npy", 16)
    assert_allclose(stack[[7, -1]], linear(frames[[7, -1]], 16), atol=1e-6)
    curve = linear.curve(frames[:300], SPOT)
    assert np.corrcoef(curve, phases[:300])[0, 1] > 0.999


def test_a_curve_is_the_mean_over_its_region(model, reference, readings):
    linear, region = ek.Reconstructor(model, reference), Disk((0.4, 0.3), 0.25)
    change, masses = linear(readings), model.mesh.masses("node")
    inside = np.linalg.norm(model.mesh.points - (0.4, 0.3), axis=1) < 0.25
    [within], [whole] = linear.curve(readings[None], region), linear.curve(readings[None])
    assert within == pytest.approx(np.average(change, weights=masses * inside)) and within < -0.3
    assert whole == pytest.approx(np.average(change, weights=masses))


def bump(mesh):
    return np.exp(-(mesh.points**2).sum(axis=1) / (2 * 0.25**2))


@pytest.mark.parametrize("dtype", ["uint16", "uint64", "int16", "float32", "float16"])
def test_any_dtype_gives_the_image_of_floats(model, reference, readings, dtype):
    scale = 30_000 / np.abs([reference, readings]).max()
    counts = np.abs(scale * np.array([reference, readings])).astype(dtype)
    with pytest.warns(UserWarning, match="signs"):
        given, floats = (
            ek.Reconstructor(model, values[0])(values[1])
            for values in (counts, counts.astype(float))
        )
    assert floats.min() < -0.2 < 0.2 < floats.max()
    assert_allclose(given, floats)


def test_noise_weights_normalised_differences(model, reference, readings):
    doubtful = model.protocol.involves(3)
    linear = ek.Reconstructor(model, reference, normalise=True, noise=np.where(doubtful, 1, 1e-6))
    assert_allclose(linear(np.where(doubtful, 2 * readings, readings)), linear(readings), atol=1e-4)


def test_a_calibration_gives_its_background_to_many_frames(model, reference, readings):
    calibration = ek.calibrate(model, reference / 3)
    frames = np.array([readings, reference]) / 3
    image = ek.reconstruct(model, frames, reference=calibration, method="linear")
    assert image.background == calibration.background == pytest.approx(3, rel=0.02)
    assert near(model.mesh, image.conductivity[0], (0.4, 0.3), 0.2) < 2.2
    assert_allclose(image.conductivity[1], calibration.background)


def test_a_complex_background_keeps_its_phase(model):
    base, model = 1 + 0.5j, model.replace(contact_impedance=1e-5)
    linear = ek.Reconstructor(model, ek.simulate(model, base), background=base)
    change = linear(ek.simulate(model, spot(1.1 * base, base)))
    assert np.angle(near(model.mesh, change, SPOT.center, 0.15)) == pytest.approx(0, abs=0.02)


def test_the_prior_has_its_mean(model, reference, readings):
    prior = ek.inverse.priors.identity(model.mesh.graph("node")).replace(mean=0.25)
    assert_allclose(
        ek.Reconstructor(model, reference, prior=prior, alpha=1e9)(readings), 0.25, 1e-4
    )


@pytest.mark.parametrize("protocol", [ek.protocols.adjacent(16), ek.protocols.voltage_driven(16)])
def test_the_background_gets_the_phase_of_the_reference(model, protocol):
    model = model.replace(protocol=protocol, contact_impedance=1e-6)
    background = ek.Reconstructor(model, ek.simulate(model, 2 + 1j)).background
    assert np.angle(background) == pytest.approx(np.angle(2 + 1j), abs=0.01)
