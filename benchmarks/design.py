"""100 chosen readings beside 100 adjacent and 100 random ones, on phantoms that they never saw."""

import warnings

import numpy as np

import eitkit as ek
from common import report, timed
from eitkit.synthetic import Disk, Noise, random_phantom

COUNT, SEEDS, REGION = 100, range(20), Disk((0, 0), 0.5)


def error(model, noise):
    """The default image's mean relative error within the region."""
    positions = model.mesh.grid(64).reshape(-1, 2)
    positions, found = positions[REGION.distance(positions) < 0], []
    for seed in SEEDS:
        body = random_phantom(model.mesh, seed, contrast=(1.5, 3), count=(2, 3))
        readings, empty = ek.simulate(model, [body, 1.0], noise=noise, seed=seed)
        image, truth = ek.reconstruct(model, readings, reference=empty), body(positions)
        misses = model.mesh.sample(image.conductivity, positions) - truth
        found.append(np.linalg.norm(misses) / np.linalg.norm(truth))
    return float(np.mean(found))


def row(n, floor):
    mesh, rng = ek.meshes.disk(n_electrodes=n, size=0.1), np.random.default_rng(0)
    model = ek.CEM(mesh, ek.protocols.adjacent(n), 0.01, basis="node")
    noise = Noise(relative=0.005, absolute=floor * np.median(np.abs(model.predict(1.0))))
    seconds, chosen = timed(lambda: ek.design.choose_readings(model, COUNT, REGION, noise=noise))
    independent = np.sort(model.protocol.redundancy[0])
    adjacent = model.protocol.select(np.sort(rng.choice(independent, COUNT, replace=False)))
    random = ek.protocols.from_abmn(n, [rng.permutation(n)[:4] for _ in range(COUNT)])
    errors = [error(model.replace(protocol=own), noise) for own in (chosen, adjacent, random)]
    return [n, f"{floor:.0%}", *errors, seconds]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = ["Electrodes", "Noise floor", "Chosen", "Adjacent", "Random", "Seconds to choose"]
    report("Errors with 100 readings", header, [row(n, f) for n in (16, 32) for f in (0, 0.02)])
