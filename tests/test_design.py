"""The tools to design an experiment, against simulation and analytic values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eitkit as ek
from eitkit import design
from eitkit.design.selection import _best_rows
from eitkit.synthetic import Ball, Disk, Noise, Phantom, RandomField

MODEL = ek.CEM(ek.meshes.disk(size=0.08), ek.protocols.adjacent(16), 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "contrast"), [(2, 1e-6), (2, 3.0), (3, 1e-6), (3, 1e6)])
def test_the_smallest_object_is_just_visible(dim, contrast):
    solid = ek.meshes.extrude(ek.meshes.disk(1, 8, 0.3, 0.22), 1.0, 4)
    model = MODEL if dim == 2 else ek.CEM(solid, ek.protocols.adjacent(8), 0.01)
    cell = np.linalg.norm(model.mesh.centroids - (0.3, 0.2, 0.5)[:dim], axis=1).argmin()
    radius = design.smallest_object(model, 2.0, 0.002, contrast=contrast)[cell]
    body = Phantom(2.0, [(Ball(model.mesh.centroids[cell], radius), 2 * contrast)])
    assert design.distinguishability(model, 2.0, body, 0.002) == pytest.approx(3, rel=0.06)


def test_the_resolution_counts_the_independent_readings_whatever_the_mesh():
    radii = design.resolution(MODEL, noise=1e-9)
    assert MODEL.mesh.volumes @ radii**-2 / np.pi == pytest.approx(104, rel=0.05)
    nodal = ek.CEM(ek.meshes.disk(size=0.05), MODEL.protocol, 0.01, basis="node")
    places = [(0, 0), (0.8, 0)]
    first, second = (own.mesh.sample(design.resolution(own), places) for own in (MODEL, nodal))
    assert_allclose(first, second, 0.12)
    assert first[0] > 1.5 * first[1]
    lost = MODEL.mesh.sample(design.resolution(MODEL, noise=Noise(0.005, lost=[3, 4, 5])), places)
    assert lost[1] > 1.3 * first[1]


def test_the_best_currents_for_a_central_disk_are_cosines():
    body = Phantom(1.0, [(Disk((0, 0), 0.4), 3.0)])
    protocol, sizes = design.best_currents(MODEL.replace(contact_impedance=10), 1.0, body, 4)
    power = np.abs(np.fft.rfft(protocol.drives)) ** 2
    assert np.all(power[range(4), [1, 1, 2, 2]] > 0.999 * power.sum(axis=1))
    # Isaacson's 2 μ r²ⁿ / (n (1 + μ r²ⁿ)), for a current density of 16 I / 2π.
    n = np.array([1, 1, 2, 2])
    assert_allclose(sizes, 16 / (2 * np.pi) * 0.4 ** (2 * n) / n / (1 + 0.4 ** (2 * n) / 2), 0.02)


def test_figures_of_merit_are_those_of_a_simulated_target():
    found = design.figures_of_merit(MODEL, targets=[(0.5, 0.1)], prior="greit")
    linear = ek.Reconstructor(MODEL, ek.simulate(MODEL, 1.0), prior="greit", screen=False)
    image = linear(ek.simulate(MODEL, Phantom(1.0, [(Disk(found.positions[0], 0.05), 1.01)])))
    true = ek.metrics.figures_of_merit(
        MODEL.mesh, image, found.positions[0], 0.01 * np.pi * 0.05**2
    )
    assert_allclose(np.ravel(found[1:]), true, atol=0.03)
    assert design.figures_of_merit(MODEL, targets=30).ringing.shape == (30,)


def test_no_exchange_improves_the_choice():
    rng = np.random.default_rng(0)
    signals, wanted = rng.normal(size=(30, 8)), rng.normal(size=(3, 8))

    def variance(rows):
        return np.trace(wanted @ np.linalg.solve(np.eye(8) + rows.T @ rows, wanted.T))

    chosen = set(_best_rows(signals, wanted, 6))
    others = [chosen - {old} | {new} for old in chosen for new in set(range(30)) - chosen]
    assert variance(signals[[*chosen]]) < min(variance(signals[[*own]]) for own in others)


@pytest.mark.slow
def test_chosen_readings_image_their_region_better():
    region, noise = Disk((0, 0), 0.5), Noise(absolute=5e-4)
    adjacent = MODEL.protocol.select(np.linspace(0, 207, 60).astype(int))
    bodies, errors = [RandomField(1.0, 0.1, 0.25, seed=k) for k in range(4)], []
    inside = MODEL.mesh.centroids[region.distance(MODEL.mesh.centroids) < 0]
    for protocol in (design.choose_readings(MODEL, 60, region, noise=noise), adjacent):
        model = MODEL.replace(protocol=protocol)
        known = {"reference": ek.simulate(model, 1.0), "noise": 5e-4, "method": "gauss-newton"}
        images = [
            ek.reconstruct(model, own, **known) for own in ek.simulate(model, bodies, noise=noise)
        ]
        found = [model.mesh.sample(image.conductivity, inside) for image in images]
        errors.append(np.std(np.subtract(found, [body(inside) for body in bodies])))
    assert errors[0] < 0.9 * errors[1]


@pytest.mark.parametrize("drive", ["far", "near"])
def test_protocols_for_a_surface_measure_all_that_there_is(drive):
    places = np.random.default_rng(0).normal(size=(12, 3))
    protocol = ek.protocols.scattered(places, drive=drive)
    assert protocol.n_readings == 108 and len(protocol.redundancy[0]) == 54
    spans = np.linalg.norm(np.subtract(*places[protocol.abmn[:, :2].T]), axis=1).mean()
    assert (spans > np.linalg.norm(places - places[:, None], axis=2).mean()) == (drive == "far")
    pairs = ek.protocols.grid(3, 4).abmn.reshape(-1, 2)
    rows, columns = np.divmod(pairs, 4)
    assert np.all(np.ptp(rows, axis=1) + np.ptp(columns, axis=1) == 1)
    assert len(ek.protocols.grid(3, 4).redundancy[0]) == 54


@pytest.mark.slow
def test_a_linear_images_deviation_is_about_its_error():
    noise, empty = Noise(absolute=1e-4), ek.simulate(MODEL, 1.0)
    bodies = [RandomField(1.0, 0.05, 0.25, seed=k) for k in range(10)]
    linear = ek.Reconstructor(MODEL, empty, screen=False)
    image = linear.image(ek.simulate(MODEL, bodies, noise=noise))
    errors = image.change + 1 - [body(MODEL.mesh.centroids) for body in bodies]
    assert 0.6 < errors.std() / np.sqrt(np.mean(image.deviation() ** 2)) < 1.8
    centre, rim = MODEL.mesh.sample(image.deviation(), [(0, 0), (0.8, 0)])
    assert centre > rim


def test_the_best_currents_peak_at_the_protocols_current():
    model = MODEL.replace(protocol=ek.protocols.adjacent(16, current=3e-3))
    body = Phantom(1.0, [(Disk((0.3, 0.2), 0.3), 2.0)]).on(model.mesh)
    drives = design.best_currents(model, 1.0, body, 3)[0].drives
    assert_allclose(np.abs(drives).max(axis=1), 3e-3)
