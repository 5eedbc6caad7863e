"""From measurement files to a folder of images and archives."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import pyplot

from eit_meshes.checks import MAX_GRID, require_count
from eitkit import plot
from eitkit.batch.engine import spread
from eitkit.batch.naming import output_stems
from eitkit.calibration import Calibration
from eitkit.common.arrays import Array
from eitkit.common.locks import warnings_ignored
from eitkit.common.reporting import collected_warnings
from eitkit.forward import CEM
from eitkit.imaging import Image, Options, Reconstructor, reconstruct
from eitkit.imaging.error_model import calibration_for
from eitkit.inverse import ConvergenceWarning
from eitkit.io import Measurement, Setup, files
from eitkit.plot.canvas import panels

_STACK_GRID = 64
_FRAMES_AT_ONCE = 4096


class Outcome(NamedTuple):
    """What became of one file. `error` is empty unless it failed or did not converge."""

    source: Path
    written: list[Path]
    notes: list[str]
    error: str = ""


def reconstruct_files(
    paths: Sequence[files.PathLike],
    setup: Setup,
    out: files.PathLike,
    *,
    reference: files.PathLike | None = None,
    grid: int | None = None,
    segment: bool = False,
    workers: int | None = None,
    cluster: str | None = None,
    **options: Any,
) -> Iterator[Outcome]:
    """What `eitkit reconstruct` does, yielding each file's outcome; a bad file stops no other.

    Args:
        workers: How many local processes; by default one per core.
        cluster: The address of a Dask scheduler whose workers see the same files.
        **options: For `reconstruct`, on top of the set-up's.
    """
    if grid is not None:
        require_count("The grid size", grid, 1, MAX_GRID)
    sources, folder = [Path(path) for path in paths], Path(out).resolve()
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{out} is a file. Name a folder for the output.")
    baseline = None if reference is None else setup.read(reference)
    inputs = [*sources, setup.path, *([] if reference is None else [Path(reference)])]
    stems = [folder / stem for stem in output_stems(sources, inputs, folder)]
    settings = {"progress": len(sources) == 1} | setup.tables["reconstruction"]
    if "alpha" in options:
        settings.pop("noise_figure", None)  # the set-up's way to choose alpha is overruled
    job = _Job(setup, baseline, str(reference), grid, segment, settings | options)
    tasks = [(source, source.resolve(), stem) for source, stem in zip(sources, stems, strict=True)]
    return spread(_outcome, job, tasks, workers, cluster)


@dataclass(frozen=True, eq=False)
class _Job:
    """All that files share. Each worker builds a model and calibrates it once per protocol."""

    setup: Setup
    reference: Measurement | None
    reference_name: str
    grid: int | None
    segment: bool
    options: dict[str, Any]
    _models: dict[bytes, CEM] = field(default_factory=dict)
    _calibrations: dict[CEM, Calibration] = field(default_factory=dict)

    def model(self, measurement: Measurement) -> CEM:
        own = measurement.protocol
        parts = (own.drives, own.senses, own.patterns) if own else [measurement.readings.shape[-1:]]
        key = b"".join(np.asarray(part).tobytes() for part in parts)
        if key not in self._models:
            self._models[key] = self.setup.model(measurement)
        return self._models[key]

    def baseline(self, model: CEM, options: Options) -> Array | Calibration | None:
        if self.reference is None:
            return None
        try:
            readings = _mean(self.reference.readings, self.setup.converter(self.reference, model))
        except ValueError as error:
            raise ValueError(
                f"The reference {self.reference_name} does not match. {error}"
            ) from None
        if options.method == "linear":
            return readings
        if model not in self._calibrations:
            self._calibrations[model] = calibration_for(model, readings.real, options)
        return self._calibrations[model]


def _outcome(job: _Job, task: tuple[Path, Path, Path]) -> Outcome:
    source, resolved, stem = task
    written: list[Path] = []
    notes: list[str] = []
    with collected_warnings() as issued:
        try:
            image = _process(job, resolved, stem, written, notes)
            error = "" if image.converged else f"The solver did not converge: {image.reason}."
        except (ValueError, TypeError, OSError, MemoryError) as failure:
            error = str(failure).removeprefix(f"{resolved}: ")
    # A solver that did not converge is the error already.
    notes += [str(w) for w in issued if not (error and isinstance(w, ConvergenceWarning))]
    return Outcome(source, written, notes, error)


def _process(job: _Job, source: Path, stem: Path, written: list[Path], notes: list[str]) -> Image:
    def path(suffix: str) -> Path:
        written.append(stem.with_name(stem.name + suffix))
        return written[-1]

    measurement = job.setup.read(source)
    model, options = job.model(measurement), dict(job.options)
    notes += measurement.notes
    convert, recording = job.setup.converter(measurement, model), measurement.n_frames > 1
    if recording and options.setdefault("method", "linear") != "linear":
        raise ValueError(f'It has {measurement.n_frames} frames, which needs method "linear".')
    chosen = Options.from_keywords(**options).for_model(model)
    options |= {"method": chosen.method, "pixels": chosen.pixels}
    linear = chosen.method == "linear"
    if job.segment and (linear or chosen.matrix_free):
        raise ValueError("Segmenting needs a single frame, and pdipm, ripgn or gauss-newton.")
    reference = job.baseline(model, chosen)
    if reference is None and measurement.reference is not None:
        reference = convert(measurement.reference)
        reference = reference if linear else reference.real

    if recording:
        if reference is None:
            reference = _mean(measurement.readings, convert)
            notes.append("the reference is the mean of all frames")
        assert not isinstance(reference, Calibration)
        image = _recording(job, model, _Converted(measurement, convert), reference, options, path)
    else:
        readings = convert(measurement.readings)
        if np.iscomplexobj(readings) and not linear:
            readings = readings.real
            notes.append("the real part was used")
        image = reconstruct(model, readings, reference=reference, **options)
    notes.append(repr(image))
    image.settings.update(source=source.name, setup=job.setup.tables)

    found = image.segment(**job.setup.tables["segmentation"]) if job.segment else None
    image.save(path(".npz"), grid=job.grid or (256 if job.segment else None), segmentation=found)
    title = source.name + ("" if image.converged else " (NOT converged)")
    if found is None:
        figure = image.plot(title=title)
    else:
        figure, axes = panels(1, 2, (5.2, 4.6))
        image.plot(ax=axes[0], title=title)
        found.plot(ax=axes[1], title="resistive (blue) and conductive (red) objects")
        notes.append(repr(found))
    _save(figure, path(".png"))
    return image


@dataclass(frozen=True, eq=False)
class _Converted:
    """A recording whose frames are converted as they are sliced out."""

    measurement: Measurement
    convert: Callable[[Array], Array]

    def __len__(self) -> int:
        return self.measurement.n_frames

    def __getitem__(self, frames: Any) -> Array:
        return self.convert(self.measurement.readings[frames])


def _recording(
    job: _Job,
    model: CEM,
    frames: _Converted,
    reference: Array,
    options: dict[str, Any],
    path: Callable[[str], Path],
) -> Image:
    """Write the stack, its animation and its curve. Give the image of its extreme frames."""
    linear = Reconstructor(model, reference, **options)
    stack = linear.stream(frames, path(".frames.npy"), job.grid or _STACK_GRID)
    with files.atomic(path(".gif")) as temporary:
        plot.animation(model.mesh, stack, temporary)
    curve = linear.curve(frames)
    ax = panels(1, 1, (7, 3))[1][0]
    ax.plot(curve.real)
    ax.set(xlabel="frame", ylabel="mean relative change of conductivity")
    _save(ax.figure, path(".curve.png"))
    order = np.argsort(-curve.real * np.sign(curve.real[np.abs(curve.real).argmax()]))
    extreme = np.sort(order[: min(1 + len(order) // 10, _FRAMES_AT_ONCE)])
    return linear.image(_mean(frames.measurement.readings[extreme], frames.convert))


def _mean(readings: Array, convert: Callable[[Array], Array]) -> Array:
    """Of each reading over the frames that have it."""
    frames = np.atleast_2d(readings)
    total: Any = 0
    counts: Any = 0
    for start in range(0, len(frames), _FRAMES_AT_ONCE):
        piece = convert(frames[start : start + _FRAMES_AT_ONCE])
        total, counts = total + np.nansum(piece, axis=0), counts + np.isfinite(piece).sum(axis=0)
    return np.where(counts, total / np.maximum(counts, 1), np.nan)


def _save(figure: Any, path: Path) -> None:
    with files.atomic(path) as temporary, warnings_ignored():  # of glyphs that the font lacks
        figure.savefig(temporary, dpi=130)
    pyplot.close(figure)
