"""Image a file with many frames, and write their stack, its animation and its curve."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eitkit import plot
from eitkit.batch.job import Job
from eitkit.batch.naming import FURTHER_FORMATS
from eitkit.calibration import Calibration
from eitkit.common.arrays import Array
from eitkit.common.locks import warnings_ignored
from eitkit.forward import CEM
from eitkit.imaging import Image, Options, Reconstructor, Recording, reconstruct
from eitkit.imaging.converted import Converted
from eitkit.imaging.grids import Grid
from eitkit.imaging.recording import screen_recording
from eitkit.imaging.screening import mean_frame
from eitkit.imaging.sequence import reconstruct_frames
from eitkit.imaging.stated import background_for
from eitkit.io import files
from eitkit.io.time_series import write_time_series
from eitkit.io.writing import in_single_precision, write_rows
from eitkit.plot.canvas import private_panels

_STACK_GRID, _FRAMES_AT_ONCE = 64, 64
_MOST_AVERAGED = 4096  # frames, for a recording's picture


def is_iterative(options: dict[str, Any]) -> bool:
    """Return whether a recording gets an iterative method; by default it gets the linear one."""
    is_named = options.get("method") or options.get("temporal")
    return bool(is_named) and not Options.from_keywords(**options).images_differences


def write_recording(
    job: Job,
    model: CEM,
    frames: Converted,
    reference: Array | Calibration | None,
    options: dict[str, Any],
    path: Callable[[str], Path],
    notes: list[str],
) -> Image:
    """Write the outputs that only a recording has. Return the image of its extreme frames."""
    chosen = Options.from_keywords(**options)
    job.used(frames[0], chosen)  # it refuses a phase that is not there
    grid = Grid(job.grid or _STACK_GRID, job.z, job.square)
    sampler = grid.sampler(model.mesh, model.basis)
    if chosen.method != "linear":
        convert = frames.convert
        frames = replace(frames, convert=lambda values: job.used(convert(values), chosen))
    voltages, recording = frames.drive_voltages if chosen.screen else None, None
    if reference is None and chosen.images_differences:
        recording = frames.screened(background_for(chosen, model).relative_model, chosen.screen)
        reference = recording.mean()
        notes.append("the reference is the mean of all frames")

    if chosen.method == "linear":
        assert reference is not None
        linear = Reconstructor(model, reference, **options)
        recording = recording or linear.screen(frames, voltages)
        stack = linear.stream(recording, path(".frames.npy"), grid.size, square=job.square, z=job.z)
        curve = linear.curve(recording).real
        if "xdmf" in job.also:
            pieces = linear.pieces(recording)
            values = ({"change": change} for piece in pieces for change in piece)
            write_time_series(path(FURTHER_FORMATS["xdmf"]), model.mesh, values)
        image = _of_extreme_frames(linear, recording, curve)
    else:
        chosen = replace(chosen, drive_voltages=voltages)
        screened, recording = screen_recording(model, frames, reference, chosen)
        if chosen.images_differences:
            series = reconstruct(model, frames[:], reference=reference, **options)
        else:
            series = reconstruct_frames(
                screened, recording, chosen, job.workers, job.cluster, path(".images.npy")
            )
        pieces = (in_single_precision(sampler.images(piece)) for piece in _changes(series))
        write_rows(target := path(".frames.npy"), len(frames), pieces)
        stack, masses = np.load(target, mmap_mode="r"), model.mesh.masses(model.basis)
        curve = np.concatenate([piece.real @ masses for piece in _changes(series)]) / masses.sum()
        if "xdmf" in job.also:
            series.save(path(FURTHER_FORMATS["xdmf"]))
        image = series.frame(int(np.nanargmax(np.abs(curve))))

    planes = stack if stack.ndim == 3 else stack[:, stack.shape[1] // 2]
    with files.atomic(path(".gif")) as temporary, warnings_ignored():
        plot.animation(model.mesh, planes, temporary, square=job.square)
    save_figure(_curve_figure(curve, recording), path(".curve.png"))
    return image


def save_figure(figure: Any, path: Path) -> None:
    """Write a figure whole or not at all."""
    # The warnings are of glyphs that the font lacks. Its lock also lets one thread draw at a time.
    with files.atomic(path) as temporary, warnings_ignored():
        figure.savefig(temporary, dpi=130)


def _changes(series: Image) -> Iterator[Array]:
    starts = range(0, len(series.conductivity), _FRAMES_AT_ONCE)
    return (series.frame(slice(start, start + _FRAMES_AT_ONCE)).change for start in starts)


def _of_extreme_frames(linear: Reconstructor, recording: Recording, curve: Array) -> Image:
    """Return the image of the mean of the tenth of the frames that differ most."""
    order = np.argsort(-curve * np.sign(curve[np.abs(curve).argmax()]))
    extreme = np.sort(order[: min(1 + len(order) // 10, _MOST_AVERAGED)])
    image = linear.image(mean_frame(recording[extreme])[None]).frame(0)
    own = [finding for finding in image.findings if finding.kind in ("misfit", "movement")]
    return replace(image, findings=(*recording.findings, *own))


def _curve_figure(curve: Array, recording: Recording) -> Any:
    figure, [ax] = private_panels(1, 1, (7, 3))
    ax.plot(curve)
    ax.set(xlabel="frame", ylabel="mean relative change of conductivity")
    if bad := [frame for frame, defects in enumerate(recording.defects) if defects is not None]:
        ax.plot(bad, curve[bad], ".", color="#b2182b", label="bad readings were left out")
        ax.legend()
    return figure
