"""Complex readings in the nonlinear methods, and frequency difference."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eitkit as ek
from checks import near, taylor_order
from conftest import ROOT
from eitkit.cli import main
from eitkit.inverse import Admittivity, Components, Problem, penalties, priors
from eitkit.inverse.maps import Log
from eitkit.synthetic import Disk, Phantom

MESH = ek.meshes.disk(size=0.14, edge_size=0.08)
MODEL = ek.CEM(MESH, ek.protocols.adjacent(16, 1e-3), 0.01, basis="node")
UPPER, LOWER, ASIDE = (0.4, 0.3), (-0.4, -0.2), (0.2, -0.6)
WATER = 1 + 0.1j


def body(upper=1 + 0.5j, lower=0.3 + 0.1j, background=WATER):
    """By default the upper object differs only in permittivity, and the lower in conductivity."""
    return Phantom(background, [(Disk(UPPER, 0.25), upper), (Disk(LOWER, 0.25), lower)])


@cache
def measured(empty=False):
    return ek.simulate(MODEL, WATER if empty else body(), noise=0.002, seed=empty)


@cache
def image_with(**options):
    return ek.reconstruct(MODEL, measured(), **options)


def cores(image, values=None):
    values = image.conductivity if values is None else values
    return np.array([near(image.mesh, values, place, 0.15) for place in (UPPER, LOWER, ASIDE)])


def assert_parts_are_apart(image, tolerance=0.1):
    assert image.converged
    assert_allclose(cores(image), [1 + 0.5j, 0.3 + 0.1j, WATER], atol=tolerance)
    # The contrasts are 0.4 and 0.7. A smooth prior cannot fit their edges, and so mixes them more.
    mixing = 0.08 if image.posed.problem.prior.penalty == penalties.Square() else 0.04
    assert abs(cores(image)[0].real - 1) < mixing > abs(cores(image)[1].imag - 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("dense", [False, True])
def test_the_derivatives_of_both_components(dense):
    graph, rng = MESH.graph("node"), np.random.default_rng(0)
    parts = Components(MODEL, (np.exp(0.3j), 1j * np.exp(0.3j)))
    prior = priors.paired(priors.smoothness(graph))
    problem = Problem(parts, parts.of(measured()), prior, map=Admittivity(Log(), 0.2, 0.5))
    x, step = rng.normal(0, 0.3, (2, 2 * len(graph)))
    point = problem.at(x).with_dense_jacobian() if dense else problem.at(x)
    change, weights = point.jacobian @ step, rng.normal(size=parts.n_readings)
    assert taylor_order(lambda x: problem.at(x).residual, x, step, change) > 1.95
    assert weights @ change == pytest.approx(point.jacobian.rmatvec(weights) @ step)


def test_joint_total_variation_of_two_ramps():
    graph = MESH.graph("node")
    ramps, area = np.concatenate([3 * MESH.points[:, 0], 4 * MESH.points[:, 1]]), MESH.volumes.sum()
    variation = priors.total_variation(graph)
    assert priors.paired(variation)(ramps) == pytest.approx(7 * area)
    assert priors.paired(variation, joint=True)(ramps) == pytest.approx(5 * area)


@pytest.mark.slow
@pytest.mark.parametrize("referenced", [False, True])
@pytest.mark.parametrize("method", ["pdipm", "ripgn", "gauss-newton"])
def test_an_object_that_differs_only_in_permittivity(method, referenced):
    reference = measured(True) if referenced else None
    image = ek.reconstruct(MODEL, measured(), reference=reference, method=method)
    assert_parts_are_apart(image)
    assert image.findings == ()
    # The change is from one value. Without a reference that is the rim's, where a smooth image
    # rings by 2 to 3 %.
    before = image.conductivity / (1 + image.change)
    assert_allclose(before, before[0], rtol=1e-12)
    rings = method == "gauss-newton" and not referenced
    assert before[0] == pytest.approx(WATER, abs=0.04 if rings else 0.015)
    assert_allclose(MODEL.predict(image.conductivity), measured(), rtol=0.03)


@pytest.mark.parametrize(
    "options",
    [
        {"pixels": 150},
        {"quantity": "conductivity"},
        {"data_norm": 1},
        {"calibrate": False},
        {"bounds": (0.3, 1.1)},
        {"noise": 2e-8},
        {"prior": priors.matern(MESH.graph("node"), 0.4)},
    ],
    ids=lambda options: next(iter(options)),
)
def test_the_other_options_still_hold(options):
    image = ek.reconstruct(MODEL, measured(), **options)
    assert_parts_are_apart(image, 0.15)
    lower, upper = options.get("bounds", (0, np.inf))
    assert lower <= image.conductivity.real.min() <= image.conductivity.real.max() <= upper


def test_voltage_drive_and_missing_readings():
    model = MODEL.replace(protocol=ek.protocols.voltage_driven(16))
    readings = ek.simulate(model, body(), noise=0.001)
    readings[::7] = np.nan
    assert_parts_are_apart(ek.reconstruct(model, readings), 0.15)


@pytest.mark.slow
def test_a_cylinder():
    mesh = ek.meshes.extrude(ek.meshes.disk(1, 12, 0.25, 0.25), 1, 4, rings=[0.3, 0.7])
    model = ek.CEM(mesh, ek.protocols.rings(2, 12), 0.05, order=1, basis="node")
    readings, reference = (
        ek.simulate(model, own, noise=0.002, seed=seed, order=1)
        for seed, own in enumerate([body(), WATER])
    )
    upper, lower, _ = cores(ek.reconstruct(model, readings, reference=reference)) - WATER
    assert upper.imag > 0.25 > 4 * abs(upper.real) and -lower.real > 0.45 > 6 * abs(lower.imag)


def test_an_oval_that_is_imaged_as_a_disk():
    oval = ek.meshes.Mesh(MESH.points * [1.1, 0.9], MESH.cells, MESH.electrodes)
    readings = ek.simulate(MODEL.replace(mesh=oval), body(), noise=0.002)
    assert_parts_are_apart(ek.reconstruct(MODEL, readings, fit=["outline"]), 0.2)


def test_a_complex_calibration_serves_the_linear_method():
    # A reference with errors would have them taken for the instrument's, and the models differ.
    exact = MODEL.predict(WATER)
    images = [
        ek.Reconstructor(MODEL, own)(measured()) for own in (ek.calibrate(MODEL, exact), exact)
    ]
    assert_allclose(*images, atol=0.01)


@pytest.mark.slow
def test_each_part_has_its_own_weight():
    plain = image_with()
    weight = plain.settings["permittivity_alpha"]
    again = image_with(alpha=plain.alpha, permittivity_alpha=weight)
    assert_allclose(again.conductivity, plain.conductivity, atol=1e-9)
    variation = priors.edge_preserving(MESH.graph("node"))
    for options, calmer, other in [
        ({"permittivity_alpha": 20 * weight}, np.imag, np.real),
        ({"alpha": 20 * plain.alpha}, np.real, np.imag),
    ]:
        image = image_with(**options)
        now, before, level = image.conductivity, plain.conductivity, image.posed.errors.background
        assert variation(calmer(now)) < variation(calmer(before))
        assert variation(other(now)) > variation(other(before))  # it takes up some of the rest
        penalty = image.alpha * variation(np.log(now.real))
        penalty += image.settings["permittivity_alpha"] * variation(now.imag / level)
        assert image.posed.problem.at(image.unknowns).terms[1].value == pytest.approx(penalty)


def test_joint_edges_help_where_the_edges_are_shared():
    truth = body(2 + 0.35j, 0.4 + 0.02j)
    readings = ek.simulate(MODEL, truth, noise=0.01)
    images = [ek.reconstruct(MODEL, readings, joint_edges=joint) for joint in (False, True)]
    wanted, masses = truth.on(MESH, "node").imag, MESH.masses("node")
    apart, joint = (masses @ (image.conductivity.imag - wanted) ** 2 for image in images)
    assert joint < 0.85 * apart


def test_a_large_phase():
    truth = body(1 + 3j, 0.1 + 0.5j, 1 + 0.5j)
    image = ek.reconstruct(MODEL, ek.simulate(MODEL, truth, noise=0.002))
    assert image.findings == ()
    assert_allclose(cores(image), [1 + 3j, 0.1 + 0.5j, 1 + 0.5j], rtol=0.25)


def test_complex_contacts_and_gains_are_calibrated():
    rng = np.random.default_rng(0)
    model = MODEL.replace(protocol=ek.protocols.adjacent(16, 1e-3, include_driven=True))
    contacts = (0.05 - 0.3j) * rng.lognormal(0, 0.3, 16)
    gains = np.exp(rng.normal(0, 0.02, (16, 2)) @ [1, 1j] - 0.4j)[model.protocol.channels[1]]
    readings, reference = (
        gains * ek.simulate(model.replace(contact_impedance=contacts), own, noise=0.001, seed=seed)
        for seed, own in enumerate([body(), WATER])
    )
    found = ek.calibrate(model, reference, background_phase=np.degrees(np.angle(WATER)))
    assert found.background == pytest.approx(WATER, abs=0.015)
    assert_allclose(found.model.contact_impedance, contacts, rtol=0.1)
    assert np.std(np.angle(found.gains / gains)) < 0.3 * np.std(np.angle(gains))
    assert_allclose(found.readings, reference)
    assert_parts_are_apart(ek.reconstruct(model, readings, reference=found))


def test_a_negative_permittivity_is_a_finding():
    with pytest.warns(ek.FindingWarning, match="conjugate"):
        image = ek.reconstruct(MODEL, measured().conj())
    assert [finding.kind for finding in image.findings] == ["phase"]
    stated = ek.reconstruct(MODEL, measured() * np.exp(0.5j), background_phase=5.7)
    assert stated.findings == ()
    assert_parts_are_apart(stated)


def two_frequencies(model, real=False):
    """The upper object follows the background, and the lower one alone changes its contrast."""
    low, high = (1, 1.8) if real else (1 + 0.05j, 1.5 + 0.4j)
    contrast = 0.7 if real else 0.7 + 0.15j
    bodies = body(0.3 * low, 0.35 * low, low), body(0.3 * high, contrast * high, high)
    return [ek.simulate(model, own, noise=0.001, seed=k) for k, own in enumerate(bodies)]


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize(("method", "tolerance"), [("pdipm", 0.3), ("gauss-newton", 0.5)])
def test_frequency_difference_shows_only_what_changes_its_contrast(method, tolerance, real):
    low, high = two_frequencies(MODEL, real)
    image = ek.reconstruct(MODEL, high, reference=low, rescale=True, method=method)
    upper, lower, aside = cores(image, image.change)
    assert lower == pytest.approx(1 if real else 1 + 0.43j, abs=tolerance)
    assert abs(upper) < tolerance / 6 > abs(aside) and image.findings == ()


def test_the_permittivity_is_saved_and_drawn(tmp_path):
    image = image_with(frequency=1e5)
    assert cores(image, image.permittivity)[0] == pytest.approx(0.5 / (2e5 * np.pi), rel=0.15)
    image.save(tmp_path / "a.npz", grid=16), image.save(tmp_path / "a.vtu")
    loaded = ek.Image.load(tmp_path / "a.npz")
    assert_allclose(np.load(tmp_path / "a.npz")["permittivity"], image.permittivity)
    assert_allclose(loaded.change, image.change)
    assert b"permittivity" in (tmp_path / "a.vtu").read_bytes()
    labels = [ax.get_ylabel() for ax in loaded.plot().axes]
    assert labels[-2:] == ["conductivity (S/m)", "relative permittivity"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: image_with().permittivity, "option frequency"),
        (lambda: image_with().segment(), "real part"),
        (lambda: image_with(method="mlsqr"), "need real"),
        (lambda: image_with(prior="sparse"), "need real"),
        (lambda: image_with(joint_edges=True, prior_norm=2), "joint_edges"),
        (lambda: image_with(joint_edges=True, method="linear"), "joint_edges"),
        (lambda: image_with(background_phase=100), "0 to 80"),
        (lambda: image_with(frequency=-1), "frequency"),
        (lambda: image_with(rescale=True), "needs a reference"),
        (lambda: ek.reconstruct(MODEL, measured().real, permittivity_alpha=1), "complex readings"),
        (lambda: ek.reconstruct(MODEL, measured().real, frequency=1), "complex readings"),
        (lambda: ek.reconstruct(MODEL, measured(), reference=measured(True).real), "is real"),
        (lambda: ek.reconstruct(MODEL, measured().real, reference=measured(True)), "is complex"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_the_command_line(tmp_path, capsys):
    (tmp_path / "own.toml").write_text(
        '[mesh]\nshape = "disk"\nsize = 0.14\nn_electrodes = 16\n[model]\nbasis = "node"\n'
        '[protocol]\npattern = "adjacent"\ncurrent = 1e-3\n'
    )
    pairs = zip((1e3, 1e5), two_frequencies(MODEL), strict=True)
    lines = [f"{f:g},{v.real:.9g},{v.imag:.9g}" for f, readings in pairs for v in readings]
    (tmp_path / "a.csv").write_text("\n".join(["frequency,voltage,imaginary", *lines]))

    def run(*flags):
        paths = [tmp_path / "a.csv", "--setup", tmp_path / "own.toml", "--out", tmp_path / "out"]
        status = main(["reconstruct", *map(str, paths), *flags])
        return capsys.readouterr().err if status else ek.Image.load(tmp_path / "out" / "a.npz")

    assert not np.iscomplexobj(run().conductivity) and "--complex" in capsys.readouterr().out
    high = run("--complex", "--frequency", "1e5")
    assert cores(high, high.permittivity)[2] == pytest.approx(0.4 / (2e5 * np.pi), rel=0.05)
    difference = run("--joint-edges", "--frequency", "1e5", "--reference-frequency", "1e3")
    upper, lower, aside = cores(difference, difference.change)
    assert lower.real > 0.6 and lower.imag > 0.2 and abs(upper) < 0.05 > abs(aside)
    assert "both at 1000 Hz" in run("--reference-frequency", "1000")
    assert "real images" in run("--complex", "--segment")


@pytest.mark.slow
def test_the_agar_chest_has_next_to_no_permittivity(data):
    files = [data / "rpi-chest" / f"ACT{name}.txt" for name in ("2000r", "2000q", "2006r", "2006q")]
    model, *parts = ek.io.read_setup(ROOT / "docs/setups/rpi-chest.toml").load(*files)
    image = ek.reconstruct(model, parts[0] + 1j * parts[1], reference=parts[2] + 1j * parts[3])
    places = 0.15 * np.array([(0.05, -0.5), (0.55, 0.2), (-0.55, 0.2)])
    found = np.array([near(model.mesh, image.conductivity, place, 0.02) for place in places])
    assert_allclose(found.real, [0.75, 0.24, 0.24], rtol=0.3)
    assert np.abs(image.conductivity.imag).max() < 0.03 * image.background


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eitkit.FindingWarning")
def test_the_small_tank_with_its_phase(data, tmp_path):
    file, setup = data / "small-tank/metal-at-1-plastic-at-5.csv", "docs/setups/small-tank.toml"
    flags = ["--setup", ROOT / setup, "--background-phase", 0, "--out", tmp_path]
    assert main(["reconstruct", *map(str, [file, *flags])]) == 0
    image = ek.Image.load(tmp_path / f"{file.stem}.npz")
    metal, plastic = (near(image.mesh, image.change, p, 0.1) for p in [(0, 0.7), (0.7, 0)])
    assert metal.real > 1 and plastic.real < -0.4
    assert np.abs(image.conductivity.imag).max() < 0.1 * image.background
