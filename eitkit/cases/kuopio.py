"""The Kuopio Tomography Challenge 2023, on its training targets and on simulated tanks.

Räsänen et al., "Kuopio tomography challenge 2023 – electrical impedance tomography competition and
open dataset".
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eit_meshes import disk, refine
from eit_protocols import Protocol
from eitkit.calibration import Calibration, calibrate
from eitkit.common.arrays import Array
from eitkit.forward import CEM
from eitkit.imaging import reconstruct
from eitkit.io import matlab, read_setup
from eitkit.io.files import PathLike, reading
from eitkit.synthetic import Phantom, measure, random_phantom

LEVELS = range(1, 8)
MATERIALS = (0.02, 50.0)
"""Plastic and metal, as ratios to the water; as in the set-up "ktc2023"."""


class Target(NamedTuple):
    """One task of the challenge: the model, its calibration, the readings and the true labels."""

    level: int
    model: CEM
    calibration: Calibration
    readings: Array
    truth: Array


def at_level(protocol: Protocol, readings: Array, level: int) -> Array:
    """Return the readings without those that use the first 2 (level − 1) electrodes."""
    return np.where(protocol.involves(np.arange(2 * level - 2)), np.nan, readings)


def training(folder: PathLike, levels: range = LEVELS) -> Iterator[Target]:
    """Yield the four measured training targets at each level, from the folder with their files."""
    files = [Path(folder) / f"{name}.mat" for name in ("ref", "data1", "data2", "data3", "data4")]
    model, reference, *measured = read_setup("ktc2023").load(*files)
    calibration = calibrate(model, reference)
    for level in levels:
        for k, readings in enumerate(measured, 1):
            truth = _truth(Path(folder) / f"true{k}.mat")
            yield Target(
                level, model, calibration, at_level(model.protocol, readings, level), truth
            )


def simulated(model: CEM, seeds: range) -> Iterator[Target]:
    """Yield simulated tanks with one to five objects; the level is 1 + seed mod 7.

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


def like_measured(folder: PathLike, seeds: Iterable[int]) -> Iterator[Target]:
    """Yield simulated tanks with the real tank's errors; the level is 1 + seed mod 7.

    Each has one to five objects.

    The instrument is the one calibrated on the training reference: its electrodes, gains, offsets,
    amplifiers and leaks. A random mixture of what the best shapes leave of the four training
    targets is added, which holds their noise and their drift. The mesh has four times the cells.
    """
    targets = list(training(folder, range(1, 2)))
    model, calibration = targets[0].model, targets[0].calibration
    coarse, water = calibration.model.replace(basis="cell"), calibration.background

    def with_electronics(own: CEM, conductivity: Array) -> Array:
        assert calibration.electronics is not None
        fields = own.evaluate(conductivity)
        return fields.prediction + calibration.electronics.excess(own.protocol, fields.transfer)

    errors = []
    for target in targets:
        image = reconstruct(model, target.readings, reference=calibration)
        best = image.posterior(MATERIALS, draws=2, effort=0.3).segmentation.conductivity
        errors.append(calibration.correct(target.readings) - with_electronics(coarse, best))
    fine = coarse.replace(mesh=refine(coarse.mesh))
    # The calibration's offsets hold the coarse mesh's error for the empty tank.
    offsets = calibration.offsets + coarse.predict(water) - fine.predict(water)
    family: dict[str, Any] = {"count": (1, 5), "radius": (0.07, 0.18), "contrast": (50, 1000)}
    for seed in seeds:
        rng, level = np.random.default_rng(seed), 1 + seed % 7
        objects = random_phantom(model.mesh, seed, clearance=0.03, **family).objects
        # A cell's mean of the logarithm favours neither kind of object.
        logs = Phantom(0.0, [(shape, np.log(value)) for shape, value in objects])
        mixture = rng.normal(size=len(errors))
        clean = with_electronics(fine, water * rng.normal(1.02, 0.03) * np.exp(logs.on(fine.mesh)))
        readings = calibration.gains * (
            clean + offsets + mixture @ errors / np.hypot.reduce(mixture)
        )
        on_grid = logs(model.mesh.grid(256))
        truth = np.select([on_grid < 0, on_grid > 0], [1, 2])
        yield Target(level, model, calibration, at_level(model.protocol, readings, level), truth)


def evaluation(folder: PathLike, levels: Iterable[int] = LEVELS) -> Iterator[Target]:
    """Yield each level's three targets, from a folder laid out as the evaluation data.

    It holds `evaluation_datasets/level<k>/{ref,data1,data2,data3}.mat` and
    `GroundTruths/level_<k>/<i>_true.mat`. Readings that a level lacks are not used, even if a file
    has them.
    """
    root, levels = Path(folder), list(levels)
    names = ("ref", "data1", "data2", "data3")
    measured = {k: [root / f"evaluation_datasets/level{k}/{n}.mat" for n in names] for k in levels}
    truths = {k: [root / f"GroundTruths/level_{k}/{i}_true.mat" for i in (1, 2, 3)] for k in levels}
    for path in (path for k in levels for path in (*measured[k], *truths[k])):
        if not path.is_file():
            raise FileNotFoundError(
                f"{path} is missing. Give the folder that holds evaluation_datasets and "
                "GroundTruths, and only the levels that it has."
            )
    for level in levels:
        model, reference, *frames = read_setup("ktc2023").load(*measured[level])
        calibration = calibrate(model, reference)
        for readings, path in zip(frames, truths[level], strict=True):
            kept = at_level(model.protocol, readings, level)
            yield Target(level, model, calibration, kept, _truth(path))


def _truth(path: Path) -> Array:
    with reading(path):
        labels = np.asarray(matlab.load(path).get("truth"))
        if labels.shape != (256, 256) or not np.isin(labels, (0, 1, 2)).all():
            raise ValueError('It needs an array "truth" of 256×256 labels, each 0, 1 or 2.')
    return labels
