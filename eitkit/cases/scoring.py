"""Any method beside eitkit's, on a data set or on the Kuopio Tomography Challenge 2023."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eit_meshes.checks import require_count
from eit_meshes.grids import centres
from eitkit.batch import Dataset
from eitkit.batch.dataset import MANIFEST
from eitkit.cases import kuopio
from eitkit.cases.common import Table
from eitkit.common.arrays import Array
from eitkit.common.reporting import collected_warnings
from eitkit.forward import CEM
from eitkit.imaging import Image, reconstruct
from eitkit.io.files import PathLike
from eitkit.metrics import ktc_score
from eitkit.segmentation import Segmentation
from eitkit.segmentation.outcomes import labels_of

Method = str | Mapping[str, Any] | Callable[[CEM, Array, Array | None], Any]

_UNCHANGED = 0.01  # a true pixel within this of the background, in the logarithm, is no object


class _Task(NamedTuple):
    """Readings, and the truth at the pixels' `positions`; NaN outside the body.

    Attributes:
        structure: The background there, up to a factor.
        conductivity: None if only the labels are known.
    """

    model: CEM
    readings: Array
    reference: Array | None
    positions: Array
    structure: Array
    labels: Array
    conductivity: Array | None


def score(
    methods: Method | Mapping[str, Method] | Sequence[Method],
    source: Dataset | PathLike,
    model: CEM | None = None,
    *,
    count: int | None = None,
) -> Table:
    """Return a `Table` of each method's mean error and Dice coefficient, and its median time.

    The error is the relative one of the conductivity. The Dice coefficient is the mean of those of
    the resistive and of the conductive objects; an image gets its labels by Otsu's threshold on the
    size of log(σ / background). KTC2023 has no true conductivity, and gets its own score instead.

    Args:
        methods: One, a list, or a dictionary by name. Each is a method of `reconstruct`, such as
            "pdipm", or a dictionary of its options. Or a function `(model, readings, reference)`,
            whose reference may be None. That returns an `Image`, a `Segmentation`, or values per
            cell, node or pixel: conductivities, or as whole numbers the labels 0, 1 for resistive
            and 2 for conductive.
        source: A `batch.Dataset` or its folder, or the folder of KTC2023's training or evaluation
            data. The training targets count at all seven levels.
        model: The one to reconstruct a data set with.
        count: Use only so many samples.

    Example:
        >>> import tempfile
        >>> import eitkit as ek
        >>> model = ek.CEM(ek.meshes.disk(size=0.15), ek.protocols.adjacent(16))
        >>> def flat(model, readings, reference):
        ...     return ek.Image.from_conductivity(model.mesh, [1.0] * model.n_parameters)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     samples = ek.batch.write_dataset(model, folder, 2, workers=1)
        ...     table = ek.cases.score(["pdipm", flat], samples, model)
        >>> table.header, table.rows[1][2]
        (['Method', 'Error', 'Dice', 'Seconds'], 0.0)
    """
    if count is not None:
        require_count("count", count, 1, 10**8)
    named = _named(methods)
    results: dict[str, list[tuple[float, float, float]]] = {name: [] for name in named}
    for task in islice(_tasks(source, model), count):
        for name, method in named.items():
            with collected_warnings():
                began = time.perf_counter()
                outcome = _run(method, task)
                seconds = time.perf_counter() - began
            results[name].append((*_scores(name, outcome, task), seconds))
    rows = [
        [name, *np.mean(own, axis=0)[:2].tolist(), float(np.median(own, axis=0)[2])]
        for name, own in results.items()
    ]
    return Table(
        ["Method", "KTC score" if task.conductivity is None else "Error", "Dice", "Seconds"], rows
    )


def _named(methods: Any) -> dict[str, Any]:
    if isinstance(methods, Mapping) and "method" not in methods:
        return dict(methods)
    listed = methods if isinstance(methods, list | tuple) else [methods]
    names = [getattr(method, "__name__", str(method)) for method in listed]
    if len(set(names)) < len(names):
        raise ValueError("Two methods have one name. Give a dictionary with a name for each.")
    return dict(zip(names, listed, strict=True))


def _run(method: Any, task: _Task) -> Any:
    if callable(method):
        return method(task.model, task.readings, task.reference)
    options = {"method": method} if isinstance(method, str) else method
    return reconstruct(task.model, task.readings, reference=task.reference, **options)


def _tasks(source: Dataset | PathLike, model: CEM | None) -> Iterator[_Task]:
    if isinstance(source, Dataset) or (Path(source) / MANIFEST).exists():
        if model is None:
            raise ValueError("A data set needs the `model` to reconstruct it with.")
        yield from _of_data_set(source if isinstance(source, Dataset) else Dataset(source), model)
        return
    is_evaluation = (Path(source) / "evaluation_datasets").is_dir()
    if not (is_evaluation or (Path(source) / "ref.mat").is_file()):
        raise FileNotFoundError(f"{source} holds neither a data set nor KTC2023's files.")
    for target in (kuopio.evaluation if is_evaluation else kuopio.training)(source):
        own, reference = model or target.model, target.calibration.readings
        pixels = target.model.mesh.grid(256)
        structure = target.model.mesh.sample(np.ones(target.model.mesh.n_nodes), pixels)
        yield _Task(own, target.readings, reference, pixels, structure, target.truth, None)


def _of_data_set(samples: Dataset, model: CEM) -> Iterator[_Task]:
    box, shape = samples.settings.get("box"), samples[0]["images"].shape
    positions = model.mesh.grid(shape)
    if box is not None:  # that of the set's own mesh, which may not be the model's
        positions[..., : len(shape)] = centres(np.array(box)[:, : len(shape)], shape)
    for k, sample in enumerate(samples):
        truth, background = sample["images"], samples.background(k) if box else None
        if isinstance(background, dict):
            cells = model.mesh.interpolation(positions, "cell")
            background = (cells @ model.mesh.by_region(background)).reshape(shape)
        elif background is None:
            background = np.nanmedian(np.abs(truth))
        structure = np.where(np.isnan(truth), np.nan, np.abs(background))
        labels = _labels(np.log(np.abs(truth) / structure), _UNCHANGED)
        readings = sample["readings"], sample.get("reference")
        yield _Task(model, *readings, positions, structure, labels, truth)


def _scores(name: str, outcome: Any, task: _Task) -> tuple[float, float]:
    """Return the error or the challenge's score, and the Dice coefficient."""
    inside = ~np.isnan(task.structure)
    values, found = _at_pixels(name, outcome, task, inside)
    if found is None:
        logs = np.log(np.maximum(np.abs(values), 1e-300) / task.structure[inside])
        logs -= np.median(logs)
        found = _labels(logs, max(_otsu(np.abs(logs)), _UNCHANGED))
    labels = np.zeros(inside.shape, int)
    labels[inside] = found
    pairs = [(labels == k, task.labels == k) for k in (1, 2)]
    dice = [2 * np.sum(a & b) / (a.sum() + b.sum()) for a, b in pairs if a.any() or b.any()]
    if task.conductivity is None:
        error = ktc_score(labels, task.labels)
    else:
        truth = task.conductivity[inside]
        error = float(np.linalg.norm(values - truth) / np.linalg.norm(truth))
    return error, float(np.mean(dice or 1))


def _at_pixels(name: str, outcome: Any, task: _Task, inside: Array) -> tuple[Array, Array | None]:
    """Return the conductivity at the pixels inside, NaN if unknown, and the labels if known."""
    mesh = getattr(outcome, "mesh", task.model.mesh)

    def sampled(values: Array) -> Array:
        if values.shape == inside.shape:
            return values[inside]
        if values.shape not in ((mesh.n_cells,), (mesh.n_nodes,)):
            raise ValueError(
                f"{name} gave values of the shape {values.shape}. Return one per cell or node, an "
                f"array of the shape {inside.shape}, an Image or a Segmentation."
            )
        return mesh.interpolation(task.positions[inside], mesh.basis_of(values)) @ values

    if isinstance(outcome, Segmentation):
        return sampled(outcome.conductivity), labels_of(np.array([*map(sampled, outcome.levels)]))
    given = np.asarray(outcome.conductivity if isinstance(outcome, Image) else outcome)
    if given.dtype.kind in "iu":
        shares = [sampled(1.0 * (given == k)) for k in range(3)]
        return np.full(inside.sum(), np.nan), np.argmax(shares, axis=0)
    if not np.isfinite(values := sampled(given)).all():
        raise ValueError(f"{name} gave values that are not finite inside the body.")
    return values, None


def _labels(logs: Array, threshold: float) -> Array:
    return np.select([logs < -threshold, logs > threshold], [1, 2])


def _otsu(values: Array) -> float:
    """Return the threshold with the greatest variance between the values below and above it."""
    ordered, below = np.sort(values), np.arange(1, len(values))
    excess = np.cumsum(ordered - ordered.mean())[:-1]
    return float(ordered[(excess**2 / (below * below[::-1])).argmax()])
