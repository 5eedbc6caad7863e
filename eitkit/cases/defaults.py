"""How near the default alpha comes to the best one, on random phantoms."""

from typing import Any, NamedTuple

import numpy as np

from eit_meshes import disk
from eit_protocols import adjacent
from eitkit.common.arrays import Array
from eitkit.common.reporting import collected_warnings
from eitkit.forward import CEM
from eitkit.imaging import reconstruct
from eitkit.metrics import relative_error
from eitkit.synthetic import Phantom, random_phantom, simulate

FACTORS = 2.0 ** np.arange(-6, 5)


class Trial(NamedTuple):
    """One phantom's noise, and the relative errors of three images of it."""

    noise: float
    default: float
    best: float
    flat: float
    factor: float  # the best alpha over the default


def sample(seed: int) -> tuple[CEM, Phantom, float, Array]:
    """A 16-electrode disk, a phantom, its noise from 0.1 % to 3 % of each reading, and readings."""
    model = CEM(disk(size=0.08), adjacent(16), 0.01, basis="node")
    truth, noise = random_phantom(model.mesh, seed), 0.001 * 30 ** (seed % 5 / 4)
    return model, truth, noise, simulate(model, truth, noise=noise, seed=seed)


def trial(seed: int, **options: Any) -> Trial:
    """Reconstruct a `sample` with the default alpha, and with each of its multiples `FACTORS`."""
    model, truth, noise, readings = sample(seed)
    mesh = model.mesh
    image = reconstruct(model, readings, progress=False, **options)
    with collected_warnings():  # an extreme alpha is expected to give a doubtful image
        others = [
            reconstruct(model, readings, alpha=image.alpha * factor, progress=False, **options)
            for factor in FACTORS
        ]
    errors = [relative_error(mesh, other.conductivity, truth) for other in others]
    mean = np.full(mesh.n_cells, np.average(truth.on(mesh), weights=mesh.volumes))
    default, flat = (relative_error(mesh, values, truth) for values in (image.conductivity, mean))
    return Trial(noise, default, min(errors), flat, float(FACTORS[np.argmin(errors)]))
