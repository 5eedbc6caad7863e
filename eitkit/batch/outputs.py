"""Image one measurement file, and write its archive and pictures."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eitkit import plot
from eitkit.batch.job import Job
from eitkit.calibration import Calibration
from eitkit.common.arrays import Array
from eitkit.common.locks import warnings_ignored
from eitkit.forward import CEM
from eitkit.imaging import Image, Options, Reconstructor, Recording, reconstruct
from eitkit.imaging.converted import Converted
from eitkit.imaging.screening import mean_frame
from eitkit.io import files
from eitkit.plot.canvas import private_figures, private_panels
from eitkit.segmentation import Segmentation

_STACK_GRID = 64
_MOST_AVERAGED = 4096  # frames, for a recording's picture

_Namer = Callable[[str], Path]  # from an ending to the path of that output


def write_outputs(
    job: Job, source: Path, stem: Path, written: list[Path], notes: list[str]
) -> Image:
    """Return the file's image. `written` and `notes` grow as it goes, to outlast an error."""

    def path(suffix: str) -> Path:
        written.append(stem.with_name(stem.name + suffix))
        return written[-1]

    measurement = job.setup.read(source, job.options.get("screen"))
    model, options = job.model(measurement), dict(job.options)
    notes += measurement.notes
    frames = Converted.of(job.setup, measurement, model)
    if len(frames) > 1 and options.setdefault("method", "linear") != "linear":
        raise ValueError(f'It has {len(frames)} frames, which needs method "linear".')
    chosen = Options.from_keywords(**options).for_model(model)
    options |= {"method": chosen.method, "pixels": chosen.pixels}
    linear, voltages = chosen.method == "linear", frames.drive_voltages if chosen.screen else None
    if job.segment and (linear or chosen.matrix_free):
        raise ValueError("Segmenting needs a single frame, and pdipm, ripgn or gauss-newton.")
    reference, earlier = job.baseline(model, chosen)
    if reference is None and measurement.reference is not None:
        reference = frames.convert(measurement.reference)
        reference = reference if linear else reference.real

    if len(frames) > 1:
        assert not isinstance(reference, Calibration)
        if reference is None:
            recording = frames.screened(model, chosen.screen)
            reconstructor = Reconstructor(model, recording.mean(), **options)
            notes.append("the reference is the mean of all frames")
        else:
            reconstructor = Reconstructor(model, reference, **options)
            recording = reconstructor.screen(frames, voltages)
        image = _recording(model, reconstructor, recording, job, path)
    else:
        readings = frames[0]
        if np.iscomplexobj(readings) and not linear:
            readings = readings.real
            notes.append("the real part was used")
        if voltages is not None:
            options.setdefault("drive_voltages", voltages[0])
        image = reconstruct(model, readings, reference=reference, **options)
    image = replace(image, findings=(*measurement.findings, *earlier, *image.findings))
    notes.append(repr(image))
    if image.fitted:
        notes.append("fitted: " + ", ".join(f"{k} {v:.3g} m" for k, v in image.fitted.items()))
    image.settings.update(source=source.name, setup=job.setup.tables, notes=list(measurement.notes))
    found = image.segment(**job.setup.tables["segmentation"]) if job.segment else None
    if found is not None:
        image = replace(image, findings=(*image.findings, *found.findings))
    _write_image(job, image, found, source.name, path, notes)
    return image


def _write_image(
    job: Job, image: Image, found: Segmentation | None, name: str, path: _Namer, notes: list[str]
) -> None:
    grid = job.grid or (256 if job.segment else None)
    image.save(path(".npz"), grid=grid, segmentation=found, square=job.square)
    title = name + ("" if image.converged else " (NOT converged)")
    # On top of a reference with structure, the conductivity alone would hide what has changed.
    structured = np.asarray(image.reference_conductivity).size > 1
    with private_figures():
        if found is None and not structured:
            figure = image.plot(title=title)
        else:
            figure, axes = private_panels(1, 1 + structured + (found is not None), (5.2, 4.6))
            image.plot(ax=axes[0], title=title)
            if structured:
                image.plot(change=True, ax=axes[1], title="change from the reference", note=None)
    if found is not None:
        found.plot(ax=axes[-1], title="resistive (blue) and conductive (red) objects")
        notes.append(repr(found))
    _save(figure, path(".png"))


def _recording(
    model: CEM, linear: Reconstructor, recording: Recording, job: Job, path: _Namer
) -> Image:
    """Write the stack, its animation and its curve. Return the image of its extreme frames."""
    stack = linear.stream(
        recording, path(".frames.npy"), job.grid or _STACK_GRID, square=job.square
    )
    with files.atomic(path(".gif")) as temporary, warnings_ignored():
        plot.animation(model.mesh, stack, temporary, square=job.square)
    curve = linear.curve(recording).real
    _save(_curve_figure(curve, recording), path(".curve.png"))
    order = np.argsort(-curve * np.sign(curve[np.abs(curve).argmax()]))
    extreme = np.sort(order[: min(1 + len(order) // 10, _MOST_AVERAGED)])
    image = linear.image(mean_frame(recording[extreme]))
    misfits = [finding for finding in image.findings if finding.kind == "misfit"]
    return replace(image, findings=(*recording.findings, *misfits))


def _curve_figure(curve: Array, recording: Recording) -> Any:
    figure, [ax] = private_panels(1, 1, (7, 3))
    ax.plot(curve)
    ax.set(xlabel="frame", ylabel="mean relative change of conductivity")
    if bad := [frame for frame, defects in enumerate(recording.defects) if defects is not None]:
        ax.plot(bad, curve[bad], ".", color="#b2182b", label="bad readings were left out")
        ax.legend()
    return figure


def _save(figure: Any, path: Path) -> None:
    # The warnings are of glyphs that the font lacks. Its lock also lets one thread draw at a time.
    with files.atomic(path) as temporary, warnings_ignored():
        figure.savefig(temporary, dpi=130)
