"""How often a sound measurement gets a finding, and how often a fault is found."""

import warnings
from functools import cache
from itertools import product

import numpy as np

import eitkit as ek
from eitkit.cases import Table
from eitkit.imaging import Options, screen
from eitkit.screening.expectation import readings_through
from eitkit.synthetic import Disk, Noise, Phantom, measure, random_phantom


def half(n):
    rows = ek.protocols.adjacent(n).abmn
    return ek.protocols.from_abmn(n, rows[rows[:, 0] < rows[:, 2]])


PROTOCOLS = {
    "adjacent": ek.protocols.adjacent,
    "half of adjacent": half,
    "skip 2": lambda n: ek.protocols.skip(n, 2),
    "opposite": ek.protocols.opposite,
    "with driven": lambda n: ek.protocols.adjacent(n, include_driven=True),
    "trigonometric": ek.protocols.trigonometric,
    "voltage drive": ek.protocols.voltage_driven,
}
LEVELS = (1e-4, 1e-3, 3e-3, 0.01, 0.03)


@cache
def models(name, n):
    """The model that reconstructs, and the finer one that measures."""
    mesh = ek.meshes.disk(n_electrodes=n, size=0.1)
    model = ek.CEM(mesh, PROTOCOLS[name](n), 0.01, basis="node")
    return model, model.replace(mesh=ek.meshes.finer(mesh), basis="cell")


def clean_findings(seed):
    """The findings on a sound measurement; the seed picks all about it."""
    rng = np.random.default_rng(seed)
    model, fine = models(list(PROTOCOLS)[seed % 7], int(rng.choice([8, 12, 16, 16, 24, 32])))
    level = rng.choice(LEVELS)
    noise = Noise(relative=level) if rng.random() < 0.7 else Noise(spread=level / 3)
    truth = random_phantom(model.mesh, seed)
    readings = measure(fine, truth, noise, [seed, 0])
    reference = measure(fine, 1.0, noise, [seed, 1]) if rng.random() < 0.5 else None
    method = rng.choice([None, None, None, "linear", "mlsqr"])
    image = ek.reconstruct(model, readings, reference=reference, method=method)
    error, flat = (
        ek.metrics.relative_error(model.mesh, values, truth)
        for values in (image.conductivity, np.ones(model.n_parameters))
    )
    # Where the noise hides the objects, the finding that says so is no false alarm.
    return tuple(f for f in image.findings if f.kind != "coverage" or error < 0.9 * flat)


def spoilt(fault, fine, body, bad, rng, noise):
    """Readings with a fault at the electrodes `bad`."""
    protocol = fine.protocol
    if fault == "high contact impedance":
        impedances = np.where(np.isin(range(protocol.n_electrodes), bad), 10.0, 0.01)
        fine = fine.replace(contact_impedance=impedances)
    values = np.array(measure(fine, body, noise, rng.integers(2**31)))
    through, errors = readings_through(protocol)[bad].any(axis=0), rng.normal(size=len(values))
    sensed, typical = protocol.senses[:, bad].any(axis=1), np.median(np.abs(values))
    wrong = {
        "dead": 0.003 * typical * errors,
        "only noise": typical * errors,
        "20 % noise": values * (1 + 0.2 * errors),
        "saturated": np.abs(values).max() * np.sign(values),
        "senses 30 % low": np.where(sensed, 0.7 * values, values),
        "all readings halved": values / 2,
        "high contact impedance": values,
    }
    return np.where(through, wrong[fault], values)


def named(model, readings, reference=None):
    try:
        findings = screen(model, readings, reference, Options()).findings
    except ValueError:
        return set()
    return {electrode for finding in findings for electrode in finding.electrodes}


def detected(fault, name, count, seed):
    """Whether just the bad ones of 16 electrodes are named. No two of them are neighbours."""
    (model, fine), rng = models(name, 16), np.random.default_rng(seed)
    bad = ((rng.integers(16) + np.array([0, 5, 9])) % 16)[:count]
    noise = LEVELS[1 + seed % 3]
    readings = spoilt(fault, fine, random_phantom(model.mesh, seed), bad, rng, noise)
    reference = measure(fine, 1.0, noise, [seed, 1]) if seed % 2 else None
    return named(model, readings, reference) == set(bad)


def blamed_for_an_object(name, gap, seed):
    """Whether an electrode is named because a disk of contrast 10 or 1,000 lies before it."""
    (model, fine), rng = models(name, 16), np.random.default_rng(seed)
    radius, contrast = rng.uniform(0.08, 0.35), [1e-3, 0.1, 10, 1e3][seed % 4]
    center = model.mesh.electrode_centers[seed % 16]
    disk = Disk(tuple((1 - radius - gap) * center / np.linalg.norm(center)), radius)
    return bool(named(model, measure(fine, Phantom(1.0, [(disk, contrast)]), 0.003, seed)))


def alarmed_by_a_crowd(name, seed):
    """Whether two to four large objects of metal and plastic get readings left out, or refused."""
    model, fine = models(name, (16, 32)[seed % 2])
    family = {"count": (2, 4), "radius": (0.1, 0.22), "contrast": (10, 1000), "clearance": 0.02}
    readings = measure(fine, random_phantom(model.mesh, seed, **family), 0.002, seed)
    try:
        return bool(screen(model, readings).findings)
    except ValueError:
        return True


def false_alarms():
    alarms = {seed: found for seed in range(200) if (found := clean_findings(seed))}
    print(f"Sound measurements with a finding: {len(alarms)} of 200", *alarms.items(), sep="\n")
    counts = [sum(alarmed_by_a_crowd(name, seed) for seed in range(50)) for name in PROTOCOLS]
    print(Table(["", *PROTOCOLS], [["Crowded tanks with an alarm, of 50", *counts]]), end="\n\n")


def detection():
    faults = ["dead", "only noise", "20 % noise", "saturated", "senses 30 % low"]
    rows = []
    for fault, count in product([*faults, "all readings halved", "high contact impedance"], (1, 3)):
        rates = (
            np.mean([detected(fault, name, count, s) for s in range(20)]) for name in PROTOCOLS
        )
        rows.append([fault, count, *(round(100 * rate) for rate in rates)])
    print(Table(["Found, %", "Electrodes", *PROTOCOLS], rows), end="\n\n")
    rows = [
        [gap, *(sum(blamed_for_an_object(name, gap, s) for s in range(20)) for name in PROTOCOLS)]
        for gap in (0.05, 0.02, 0.0)
    ]
    print(Table(["Blamed of 20, gap", *PROTOCOLS], rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    false_alarms()
    detection()
