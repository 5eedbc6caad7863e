"""How near the default alpha comes to the best one, on random phantoms."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from eit_meshes import disk, extrude
from eit_protocols import adjacent, rings
from eitkit.common.arrays import Array
from eitkit.forward import CEM
from eitkit.imaging import Options, estimate_errors, pose_problem, screen, solve
from eitkit.metrics import relative_error
from eitkit.synthetic import Disk, Phantom, random_phantom, simulate

FACTORS = 2.0 ** np.arange(-6, 5)
NOISES = np.geomspace(1e-4, 0.03, 5)
FAINT_NOISES = (0.001, 0.01, 0.03)


class Trial(NamedTuple):
    """One phantom's noise, and the relative errors of three images of it."""

    noise: float
    default: float
    best: float
    flat: float
    factor: float  # the best alpha over the default


def sample(seed: int, dim: int = 2) -> tuple[CEM, Phantom, float, Array]:
    """Return a model, a phantom, its noise from 0.01 % to 3 % of each reading, and readings.

    The body is a disk with 16 electrodes, or a cylinder with two rings of 12.
    """
    if dim == 2:
        model = CEM(disk(size=0.08), adjacent(16), 0.01, basis="node")
    else:
        mesh = extrude(disk(1, 12, 0.25, 0.25, edge_size=0.125), 1.5, 7, rings=[0.5, 1.0])
        model = CEM(mesh, rings(2, 12), 0.05, basis="node")
    truth, noise = random_phantom(model.mesh, seed), float(NOISES[seed % len(NOISES)])
    return model, truth, noise, simulate(model, truth, noise=noise, seed=seed)


def faint_sample(seed: int) -> tuple[CEM, Phantom, float, Array]:
    """Return what `sample` does in 2D, for one or two large disks with a contrast of 1.3 to 2.5."""
    model, rng = CEM(disk(size=0.08), adjacent(16), 0.01, basis="node"), np.random.default_rng(seed)
    angle = rng.uniform(0, 2 * np.pi)
    place = 0.45 * np.array([np.cos(angle), np.sin(angle)])
    objects = [(Disk(place, 0.3), 2.0), (Disk(-place, 0.3), 0.4)]
    if seed % 2:
        contrast = rng.uniform(1.3, 2) ** rng.choice([-1, 1])
        objects = [(Disk(rng.random() * place, rng.uniform(0.3, 0.5)), contrast)]
    truth, noise = Phantom(1.0, objects), FAINT_NOISES[seed % len(FAINT_NOISES)]
    return model, truth, noise, simulate(model, truth, noise=noise, seed=seed)


def trial(seed: int, dim: int = 2, *, faint: bool = False, **options: Any) -> Trial:
    """Reconstruct a `sample` or `faint_sample` with the default alpha times each of `FACTORS`."""
    model, truth, noise, readings = faint_sample(seed) if faint else sample(seed, dim)
    mesh = model.mesh
    chosen = Options.from_keywords(progress=False, **options).for_model(model)
    error_model = estimate_errors(screen(model, readings, None, chosen), chosen)

    def reconstructed(alpha: float | None) -> tuple[float, float]:
        own = chosen if alpha is None else replace(chosen, alpha=alpha)
        result = solve(pose_problem(error_model, own), own)
        return result.alpha, relative_error(mesh, result.parameters, truth)

    alpha, default = reconstructed(None)
    errors = [reconstructed(alpha * factor)[1] for factor in FACTORS]
    mean = np.full(mesh.n_cells, np.average(truth.on(mesh), weights=mesh.volumes))
    flat = relative_error(mesh, mean, truth)
    return Trial(noise, default, min(errors), flat, float(FACTORS[np.argmin(errors)]))
