"""Every pair of options changes the image in the way that each of them says, or is refused."""

import warnings
from dataclasses import fields
from functools import cache
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eitkit as ek
from eitkit.inverse import gauss_newton, penalties, priors
from eitkit.synthetic import Disk, Phantom

DISK = ek.meshes.disk(1, 10, 0.3, 0.3, edge_size=0.16)
BAND = np.abs(DISK.centroids @ (-0.4, 0.9)) < 0.55  # it holds both spots
MESH = ek.meshes.Mesh(DISK.points, DISK.cells, DISK.electrodes, regions={"band": BAND})
MODEL = ek.CEM(MESH, ek.protocols.adjacent(10), 0.05, basis="node")
SPOTS = Phantom(1.0, [(Disk((0.45, 0.2), 0.3), 0.3), (Disk((-0.45, -0.2), 0.3), 3.0)])
MATERN = priors.matern(MESH.graph("node"), 0.4)
NOISE = np.where(MODEL.protocol.involves(2), 0.003, 0.0003)
GIVEN = {}  # the options of each image


@cache
def measured(empty):
    return ek.simulate(MODEL, 1.0 if empty else SPOTS, noise=0.002, seed=empty)


def own_solver(problem, start, **limits):
    return gauss_newton(problem.smoothed(), start, tolerance=1e-3, **limits)


class PickUp(ek.instrument.Nuisance):
    """A signal that a change of the body could give as well."""

    least, shape = 100.0, MODEL.jacobian(1.0) @ np.sin(3 * MESH.points[:, 1]) / 4

    def columns(self, instrument, fields):
        return self.shape[:, None]

    def apply(self, instrument, amounts):
        return instrument.replace(offsets=instrument.offsets + self.shape * amounts)


def free(image):
    """The nodes that may change."""
    return image.posed.errors.unknowns.free


def contrast(image):
    return np.ptp(np.log(image.conductivity))


def again(image, readings, **changes):
    """The image of other readings, with the same options."""
    with warnings.catch_warnings(action="ignore"):
        return ek.reconstruct(MODEL, readings, **GIVEN[image] | changes)


def difference(first, second):
    return np.linalg.norm(first.change - second.change)


def assert_less_disturbed(image, without, readings, reference, share=0.75):
    """These readings change the image less with the option than without it."""
    changes = [
        difference(
            again(either, readings, reference=reference),
            again(either, measured(False), reference=measured(True)),
        )
        for either in (image, without)
    ]
    assert changes[0] < share * changes[1]


def is_calmer(image, without):
    assert image.alpha == 300
    assert contrast(image) < contrast(without) or image.iterations == 1


def has_an_l1_misfit(image, without):
    residual = image.posed.problem.at(image.unknowns).residual
    assert image.history["misfit"][-1] == pytest.approx(np.abs(residual).sum(), rel=0.1)


def has_a_quadratic_prior(image, without):
    assert image.posed is None or image.posed.problem.prior.penalty == penalties.Square()


def has_that_prior(image, without):
    if image.posed is not None:
        assert (image.posed.problem.prior.operator != MATERN.operator[:, free(image)]).nnz == 0


def has_twelve_values(image, without):
    held = np.isclose(image.change, 0, atol=1e-12) & ("within" in GIVEN[image])
    assert 3 < len(np.unique(image.conductivity[~held].round(9))) <= 12


def solves_for_resistivity(image, without):
    resistivities = 1 / image.conductivity
    scaled = (1 + image.unknowns) / image.posed.errors.background
    assert_allclose([scaled.min(), scaled.max()], [resistivities.min(), resistivities.max()])


def stays_within_the_bounds(image, without):
    solved = image.posed.problem.map(image.unknowns)
    assert 0.93 - 1e-9 <= solved.min() <= solved.max() <= 1.05 + 1e-9


def starts_there(image, without):
    assert_allclose(image.posed.problem.map(image.posed.start)[free(image)], 0.95)
    assert image.history["objective"][0] != without.history["objective"][0]


def allows_for_the_noise(image, without):
    assert image.posed is None or np.all(image.posed.errors.noise > 0.5 * NOISE)


def leaves_the_instrument_alone(image, without):
    if image.calibration is not None:
        assert_allclose(image.calibration.gains, 1)
        assert_allclose(image.calibration.model.contact_impedance, 0.05)


def leaves_nothing_out(image, without):
    zeros = np.where(MODEL.protocol.involves(7), 0, measured(False))
    assert "electrode" not in [finding.kind for finding in again(image, zeros).findings]
    assert "electrode" in [finding.kind for finding in again(without, zeros).findings]


def names_the_loose_electrode(image, without):
    assert [f.electrodes for f in image.findings if f.kind == "electrode"] == [(7,)]


def ignores_that_signal(image, without):
    assert_less_disturbed(image, without, measured(False) + PickUp.shape, measured(True))


def has_its_own_outline(image, without):
    assert image.fitted["width"] == pytest.approx(np.ptp(image.mesh.points[:, 0]))
    assert not np.array_equal(image.mesh.points, without.mesh.points)


def forms_no_jacobian(image, without):
    assert image.settings["method"] in ("mlsqr", "own_solver")
    assert not image.posed.errors.smooth_image.any()


def has_a_reference(image, without):
    """An error that the readings share with it leaves the image."""
    size = 0.05 * np.abs(measured(True)).mean()
    error = np.random.default_rng(0).normal(0, size, MODEL.n_readings)
    spoilt = again(image, measured(False) + error, reference=measured(True) + error)
    alone = again(without, measured(False) + error)
    assert difference(spoilt, image) < 0.7 * difference(alone, without)


def takes_one_step(image, without):
    assert image.iterations == 1


def has_a_smaller_alpha(image, without):
    assert image.alpha < without.alpha


def has_that_background(image, without):
    assert_allclose(image.reference_conductivity, 1.1)


def changes_only_the_band(image, without):
    outside = np.unique(MESH.cells[~BAND])
    assert np.abs(image.change[outside]).max() < 1e-9 < np.abs(without.change[outside]).max()


def tells_the_moves(image, without):
    assert image.movement.shape == (10, 2) and without.movement is None


def cancels_gains(image, without):
    gains = np.random.default_rng(0).uniform(0.9, 1.1, MODEL.n_readings)
    assert_less_disturbed(image, without, gains * measured(False), gains * measured(True))


def cancels_a_common_factor(image, without):
    assert_less_disturbed(image, without, 1.5 * measured(False), measured(True), share=0.5)


# Each option's value, and what it promises of the image, given the image without it.
OPTIONS = {
    "alpha": (300.0, is_calmer),
    "data_norm": (1, has_an_l1_misfit),
    "prior_norm": (2, has_a_quadratic_prior),
    "prior": (MATERN, has_that_prior),
    "pixels": (12, has_twelve_values),
    "quantity": ("resistivity", solves_for_resistivity),
    "bounds": ((0.93, 1.05), stays_within_the_bounds),
    "start": (0.95, starts_there),
    "noise": (NOISE, allows_for_the_noise),
    "screen": (False, leaves_nothing_out),
    "drive_voltages": (np.where(np.isin(range(10), [6, 7]), 2, 1), names_the_loose_electrode),
    "calibrate": (False, leaves_the_instrument_alone),
    "nuisances": ([PickUp()], ignores_that_signal),
    "fit": (["outline"], has_its_own_outline),
    "matrix_free": (True, forms_no_jacobian),
    "reference": (None, has_a_reference),
    "max_iterations": (1, takes_one_step),
    "noise_figure": (0.8, has_a_smaller_alpha),
    "normalise": (True, cancels_gains),
    "rescale": (True, cancels_a_common_factor),
    "background": (1.1, has_that_background),
    "within": (["band"], changes_only_the_band),
    "movement": (True, tells_the_moves),
}
LINEAR_ONLY = {"noise_figure", "normalise", "movement"}
NOT_LINEAR = {"data_norm", "quantity", "bounds", "start", "matrix_free", "fit", "max_iterations"}
NOT_MLSQR = {"data_norm", "quantity", "bounds", "fit"}


@cache
def image_with(method, *names):
    options = {name: OPTIONS[name][0] for name in names}
    if "reference" in options:
        options["reference"] = measured(True)
    with warnings.catch_warnings(action="ignore"):  # some of these values make poor images
        image = ek.reconstruct(MODEL, measured(False), method=method, **options)
    GIVEN[image] = options | {"method": method}
    return image


def clashes(method, names):
    """The options of which the error must name one; none if the combination has to work."""
    if method == "linear":
        clashing = names & NOT_LINEAR | (names if names == {"alpha", "noise_figure"} else set())
    else:
        clashing = names & LINEAR_ONLY | (set() if "reference" in names else names & {"rescale"})
    if method == "mlsqr":
        clashing |= names & NOT_MLSQR
    if method in ("ripgn", "gauss-newton") or (method is None and names & NOT_MLSQR):
        clashing |= names & {"matrix_free"}
    if names == {"screen", "drive_voltages"}:
        return names
    return clashing or ({"prior"} if names == {"prior", "pixels"} else set())


def already_so(method, name, others):
    """Whether the option asks for what the method or the other option gives anyway."""
    return (
        (name == "prior_norm" and (method in ("linear", "gauss-newton") or "prior" in others))
        or name == "screen"  # these readings are sound
        or (name == "calibrate" and method == "linear" and "reference" in others)
        or (name == "matrix_free" and method == "mlsqr")
    )


def check(method, names):
    if clashing := clashes(method, set(names)):
        with pytest.raises((ValueError, TypeError), match="|".join(clashing)):
            image_with(method, *names)
        return
    image = image_with(method, *names)
    for name in names:
        others = [other for other in names if other != name]
        if clashes(method, set(others)):  # rescale does not stand without its reference
            continue
        without = image_with(method, *others)
        OPTIONS[name][1](image, without)
        same = np.allclose(image.conductivity, without.conductivity, rtol=1e-9, atol=0)
        same &= name != "background" or difference(image, without) < 1e-9
        assert same == already_so(method, name, others), name


def test_the_table_has_every_option():
    neutral = {"method", "memory", "progress", "solver_options"}  # tested on their own
    neutral |= {
        "permittivity_alpha",
        "joint_edges",
        "background_phase",
        "frequency",
    }  # test_complex
    neutral |= {"timing", "temporal"}  # test_recordings
    assert {f.name for f in fields(ek.imaging.Options)} - set(OPTIONS) == neutral


@pytest.mark.sweep
@pytest.mark.parametrize("method", [None, "linear"])
@pytest.mark.parametrize("names", list(combinations(OPTIONS, 2)), ids="+".join)
def test_two_options(method, names):
    check(method, names)


@pytest.mark.sweep
@pytest.mark.parametrize("method", ["ripgn", "mlsqr", "gauss-newton", "linear", own_solver])
@pytest.mark.parametrize("name", OPTIONS)
def test_an_option_and_a_method(method, name):
    check(method, [name])
    if not clashes(method, {name}):
        assert image_with(method, name).settings["method"] == getattr(method, "__name__", method)


@pytest.mark.parametrize("name", [name for name in OPTIONS if not clashes(None, {name})])
def test_an_option_beside_memory_and_progress(name):
    options = {name: measured(True) if name == "reference" else OPTIONS[name][0]}
    with warnings.catch_warnings(action="ignore"):
        image = ek.reconstruct(MODEL, measured(False), memory=1e9, progress=False, **options)
    assert_allclose(image.conductivity, image_with(None, name).conductivity)
    with pytest.raises(MemoryError, match="limit"):
        ek.reconstruct(MODEL, measured(False), memory=1e3, **options)
