"""The sampler's births and moves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import eitkit as ek
from eitkit.inverse import Problem, priors
from eitkit.segmentation.sampling import births
from eitkit.segmentation.sampling.likelihood import Likelihood
from eitkit.segmentation.sampling.modes import find_mode
from eitkit.segmentation.sampling.moves import MOST_OBJECTS, Moves
from eitkit.segmentation.sampling.shapes import CONTRAST, RADIUS, Shapes
from eitkit.synthetic import Disk, Phantom

MODEL = ek.CEM(ek.meshes.disk(size=0.06), ek.protocols.adjacent(16), 0.01, order=1)
SHAPES = Shapes(MODEL.mesh, (0.02, 50))
EMPTY = MODEL.predict(1.0)


def mode_at(objects, readings=EMPTY, noise=0.01):
    """These objects as they are, with the problem linearised there."""
    prior = priors.identity(MODEL.mesh.graph("cell"))
    problem = Problem(MODEL, readings, prior, weights=1 / (noise * np.abs(EMPTY)))
    objects = np.reshape(objects, (-1, len(SHAPES.deviations)))
    return find_mode(Likelihood(problem, 1.0, SHAPES).at(objects, 0.0), 1.0, 0)


def ball(x, y, radius, sign):
    return SHAPES.ball(np.array([x, y]), radius, sign)


def with_disk(centre, radius, conductivity):
    """On the same mesh, since this tests a formula and no image."""
    return MODEL.predict(Phantom(1.0, [(Disk(centre, radius), conductivity)]).on(MODEL.mesh))


def moves_of(*objects, seed=0):
    mode, newborn = mode_at(objects), lambda: ball(0, -0.6, 0.1, 1)
    return Moves(mode, np.ones(len(objects)), newborn, np.random.default_rng(seed))


def areas(objects):
    return np.exp(2 * objects[:, RADIUS]) * np.pi


@pytest.mark.parametrize(("conductivity", "kind"), [(0.02, 0), (50, 1)])
def test_a_birth_is_where_an_object_is_missing(conductivity, kind):
    mode = mode_at([], with_disk((0.4, -0.3), 0.16, conductivity), noise=0.03)
    sites = births.Births(mode.state.likelihood)
    candidates = sites.candidates(mode, 1.0)
    found, _, site = np.unravel_index(candidates.scores.argmax(), candidates.scores.shape)
    assert found == kind
    assert_allclose(sites.centres[site], (0.4, -0.3), atol=0.1)
    rng = np.random.default_rng(0)
    born = np.array([sites.random(candidates, rng) for _ in range(200)])
    assert_allclose(np.median(born[:, SHAPES.centre], axis=0), (0.4, -0.3), atol=0.2)


def test_the_strength_of_a_ball_is_its_squared_signal():
    """A disk of polarisation p changes the readings as a change of 2 p σ does, to first order."""
    mode = mode_at([])
    sites = births.Births(mode.state.likelihood)
    site = np.linalg.norm(sites.centres - (0.3, 0.2), axis=1).argmin()
    faint = with_disk(tuple(sites.centres[site]), births.RADII[3] * SHAPES.extent, 1.002)
    signal = (faint - EMPTY) / 0.001 / (0.01 * np.abs(EMPTY))
    unlike_a_drift = signal - np.sign(EMPTY) * np.mean(signal * np.sign(EMPTY))
    strengths = sites.candidates(mode, 4.0).strengths
    assert strengths[3, site] == pytest.approx(unlike_a_drift @ unlike_a_drift / 4, rel=0.15)


def test_the_score_of_a_ball_is_its_bayes_factor():
    """With no residual, the factor is the mean of exp(−a² strength / 2) over the amplitudes a."""
    mode = mode_at([], noise=0.1)
    sites = births.Births(mode.state.likelihood)
    candidates, full = sites.candidates(mode, 1.0), np.tanh(np.log(50) / 2)

    def log_factor(strength):
        amplitudes = np.linspace(-3, 5, 4001)
        odds = stats.norm(1, 0.5).pdf(amplitudes) * np.exp(
            -((amplitudes * full) ** 2) * strength / 2
        )
        return np.log(integrate.trapezoid(odds, amplitudes))

    inner = np.flatnonzero(np.linalg.norm(sites.centres, axis=1) < 0.6)
    wanted = np.array([log_factor(strength) for strength in candidates.strengths[2, inner]])
    assert np.ptp(wanted) > 0.5
    assert np.ptp(candidates.scores[1, 2, inner] - wanted) < 1e-4


def test_an_object_is_not_born_twice():
    readings = with_disk((0.4, -0.3), 0.2, 0.02)
    lacking, whole = mode_at([], readings), mode_at(ball(0.4, -0.3, 0.2, -1), readings)
    whole = find_mode(whole.state, 1.0, 20)
    before, after = (
        births.Births(mode.state.likelihood).candidates(mode, 1.0).scores.max()
        for mode in (lacking, whole)
    )
    assert after < before / 20


def test_birth_and_death_leave_the_other_objects():
    large, small = ball(0.4, 0, 0.3, -1), ball(-0.4, 0, 0.05, 1)
    assert_array_equal(moves_of(large, small).birth(), [large, small, ball(0, -0.6, 0.1, 1)])
    left = np.array([moves_of(large, small, seed=seed).death() for seed in range(30)])
    assert left.shape == (30, 1, len(large))
    # The small one's place is 36 times as vague for its size.
    assert np.mean((left[:, 0] == large).all(axis=1)) > 0.8


@pytest.mark.parametrize("seed", range(3))
def test_a_split_shares_out_the_area_and_a_merge_restores_it(seed):
    whole = ball(0.2, 0.1, 0.35, -1)
    halves = moves_of(whole, seed=seed).split()
    assert halves.shape == (2, len(whole)) and np.all(halves[:, CONTRAST] < 0)
    centre = np.average(halves[:, SHAPES.centre], axis=0, weights=areas(halves))
    assert_allclose(centre, (0.2, 0.1), atol=0.02)
    halves[:, RADIUS] += 0.3  # they were shrunk, so that they start apart
    assert areas(halves).sum() == pytest.approx(np.pi * 0.35**2, rel=0.05)
    [joined] = moves_of(*halves).merge()
    assert_allclose(joined[SHAPES.centre], (0.2, 0.1), atol=0.04)
    assert np.exp(joined[RADIUS]) == pytest.approx(0.35, rel=0.12)


def test_only_objects_of_one_kind_are_merged():
    other = ball(0, 0.3, 0.12, 1)
    merged = moves_of(ball(-0.2, 0, 0.15, -1), other, ball(0.2, 0, 0.15, -1)).merge()
    assert_array_equal(merged[0], other)
    assert areas(merged)[1] == pytest.approx(2 * np.pi * 0.15**2, rel=0.15)


@pytest.mark.parametrize("move", ["replace", "reshape"])
def test_an_object_keeps_its_kind_and_about_its_size_and_place(move):
    old = ball(0.3, 0.2, 0.2, 1)
    new = np.vstack([getattr(moves_of(old, seed=seed), move)() for seed in range(40)])
    assert len(np.unique(new, axis=0)) == 40 and np.all(new[:, CONTRAST] > 0)
    assert np.exp(new[:, RADIUS].mean()) == pytest.approx(0.2, rel=0.12)
    assert_allclose(new[:, SHAPES.centre].mean(axis=0), (0.3, 0.2), atol=0.1)


def test_the_number_of_objects_stays_within_its_limits():
    crowd = [ball(x, 0, 0.08, -1) for x in np.linspace(-0.8, 0.8, MOST_OBJECTS)]
    full, empty = moves_of(*crowd), moves_of()
    assert {len(full.random()) for _ in range(40)} == {MOST_OBJECTS - 1, MOST_OBJECTS}
    assert {len(empty.random()) for _ in range(10)} == {1}
