"""The Kuopio Tomography Challenge 2023, on its training targets and on simulated tanks.

Räsänen et al., "Kuopio tomography challenge 2023 – electrical impedance tomography competition and
open dataset".
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eit_meshes import disk
from eit_protocols import Protocol
from eitkit.calibration import Calibration, calibrate
from eitkit.common.arrays import Array
from eitkit.forward import CEM
from eitkit.io import matlab, read_setup
from eitkit.io.files import PathLike
from eitkit.synthetic import Phantom, measure, random_phantom

LEVELS = range(1, 8)


class Target(NamedTuple):
    """One task of the challenge: the model, its calibration, the readings and the true labels."""

    level: int
    model: CEM
    calibration: Calibration
    readings: Array
    truth: Array


def at_level(protocol: Protocol, readings: Array, level: int) -> Array:
    """The readings without those that use the first 2 (level − 1) electrodes."""
    return np.where(protocol.involves(np.arange(2 * level - 2)), np.nan, readings)


def training(folder: PathLike, levels: range = LEVELS) -> Iterator[Target]:
    """The four measured targets at each level."""
    files = [Path(folder) / f"{name}.mat" for name in ("ref", "data1", "data2", "data3", "data4")]
    model, reference, *measured = read_setup("ktc2023").load(*files)
    calibration = calibrate(model, reference)
    for level in levels:
        for k, readings in enumerate(measured, 1):
            truth = matlab.load(Path(folder) / f"true{k}.mat")["truth"]
            yield Target(
                level, model, calibration, at_level(model.protocol, readings, level), truth
            )


def simulated(model: CEM, seeds: range) -> Iterator[Target]:
    """Tanks with one to five objects; the level is 1 + seed mod 7.

    The instrument errs as the real one does. Its electrodes are a fifth wider than stated and
    differ among themselves, gains are off by a few per cent, two channels are noisy, and the
    background and the contacts drift between the reference and each target.
    """
    rng, protocol, background = np.random.default_rng(2023), model.protocol, 7e-4
    widths = model.mesh.electrode_sizes * rng.normal(1.2, 0.03, 32)
    mesh = disk(0.115, 32, widths, 0.0027, first_angle=90.3, clockwise=False)
    impedances = rng.lognormal(np.log(0.02), 0.8, 32)
    channels = protocol.senses.argmax(axis=1)
    gains = rng.normal(1, 0.02, protocol.n_patterns)[protocol.patterns]
    gains *= rng.normal(1, 0.005, 32)[channels] * rng.normal(1, 0.003, protocol.n_readings)
    fine = CEM(mesh, protocol, impedances)

    def readings(phantom: Phantom, rng: np.random.Generator) -> Array:
        drifted = fine.replace(contact_impedance=impedances * rng.lognormal(0, 0.2, 32))
        clean = gains * measure(drifted, phantom)
        floor = np.sqrt(np.mean(clean**2)) * np.where(channels >= 29, 0.01, 0.002)
        return clean + np.hypot(floor, 0.003 * clean) * rng.normal(size=len(clean))

    calibration = calibrate(model, readings(Phantom(background), rng))
    grid = model.mesh.grid(256)
    for seed in seeds:
        rng, level = np.random.default_rng(seed), 1 + seed % 7
        drift = background * rng.normal(1, 0.01)
        options = {
            "count": (1, 5),
            "radius": (0.06, 0.17),
            "contrast": (15, 200),
            "clearance": 0.03,
        }
        phantom = random_phantom(mesh, seed, background=drift, **options)  # type: ignore[arg-type]
        truth = np.select([phantom(grid) < drift, phantom(grid) > drift], [1, 2])
        yield Target(
            level, model, calibration, at_level(protocol, readings(phantom, rng), level), truth
        )
