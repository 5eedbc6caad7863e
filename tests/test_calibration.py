import numpy as np
import pytest
from numpy.testing import assert_allclose

import eitkit as ek
from checks import near
from eit_meshes.sliding import Sliding
from eitkit.calibration import consistency
from eitkit.synthetic import Noise

FULL = ek.protocols.adjacent(16, include_driven=True)


def test_contact_impedances_and_background(model):
    model, impedances = (
        model.replace(protocol=FULL),
        np.random.default_rng(0).uniform(0.05, 0.3, 16),
    )
    found = ek.calibrate(
        model, ek.simulate(model.replace(contact_impedance=impedances), 2.0, noise=1e-4)
    )
    assert found.background == pytest.approx(2, rel=0.02)
    assert_allclose(found.model.contact_impedance, impedances, atol=0.02)


def test_channel_gains(model, reference):
    gains = np.random.default_rng(0).normal(1, 0.03, 16)[model.protocol.abmn[:, 2]]
    found = ek.calibrate(model, reference * gains).gains
    assert np.std(found / gains) < 0.2 * gains.std()


def test_electrode_positions(model):
    moves = np.zeros((16, 2))
    moves[5, 0] = 0.15
    true = Sliding.of(model.mesh).moved(moves.ravel())
    found = ek.calibrate(model, ek.simulate(model.replace(mesh=true), 1.0, noise=1e-3)).model.mesh
    before, after = (
        np.linalg.norm(m.electrode_centers - true.electrode_centers) for m in (model.mesh, found)
    )
    assert after < before / 2


def test_faults_are_estimated_with_the_image(model, phantom):
    model = model.replace(protocol=FULL)
    impedances = np.random.default_rng(0).uniform(0.05, 0.3, 16)
    readings = ek.simulate(model.replace(contact_impedance=impedances), phantom, noise=1e-3)
    image = ek.reconstruct(model, readings)
    assert_allclose(image.calibration.model.contact_impedance, impedances, atol=0.03)
    assert ek.metrics.relative_error(model.mesh, image.conductivity, phantom) < 0.25


def test_background_drift(model, readings, reference):
    image = ek.reconstruct(model, readings / 1.08, reference=reference)
    assert near(model.mesh, image.conductivity, (0.3, -0.6), 0.25) == pytest.approx(1.08, rel=0.02)


@pytest.mark.parametrize("level", [0.001, 0.03])
def test_noise_from_redundancy(model, phantom, level):
    readings = ek.simulate(model, phantom, noise=level)
    found = consistency(model.protocol, readings)
    assert np.median(found.deviations / np.abs(readings)) == pytest.approx(level, rel=0.3)
    assert not found.suspects


def test_a_bad_electrode_is_a_suspect(model, readings):
    spoilt = np.where(model.protocol.involves(6), Noise(relative=0.2).apply(readings), readings)
    assert consistency(model.protocol, spoilt).suspects == [6]
