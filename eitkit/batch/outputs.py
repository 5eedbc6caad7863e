"""Image one measurement file, and write its archive and pictures."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from eit_meshes.regions import OTHER
from eitkit.batch.job import Job
from eitkit.batch.naming import FURTHER_FORMATS
from eitkit.batch.recordings import is_iterative, save_figure, write_recording
from eitkit.imaging import Image, Options, reconstruct
from eitkit.imaging.converted import Converted
from eitkit.imaging.drawing import PARTS, has_two_parts
from eitkit.io import Measurement
from eitkit.plot.canvas import private_figures, private_panels
from eitkit.segmentation import Segmentation

_CHANGE = "change from the reference"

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
    if model.mesh.dim == 2 and (solid := sorted(set(job.also) - {"vtu", "xdmf"})):
        raise ValueError(f"{solid[0]} is for 3D images, and this body is 2D. Leave it out.")
    notes += measurement.notes
    used = model.protocol.drives.any(axis=0) | model.protocol.senses.any(axis=0)
    if not used.all():
        notes.append(
            f"no reading uses the electrodes {', '.join(np.array(model.mesh.names)[~used])}"
        )
    frames = Converted.of(job.setup, measurement, model)
    if len(frames) > 1 and not is_iterative(options):
        options.setdefault("method", "linear")
    if job.z is not None and (len(frames) == 1 or model.mesh.dim == 2):
        raise ValueError("z is for the frames of a 3D recording, and this is none. Leave it out.")
    if job.reference is None and job.reference_frequency is not None:
        job = job.against(source)
    options["frequency"] = _frequency(job, measurement, options.get("method") == "linear")
    chosen = Options.from_keywords(**options).for_model(model, job.with_phase)
    options |= {"method": chosen.method, "pixels": chosen.pixels}
    voltages = frames.drive_voltages if chosen.screen else None
    if job.segment and (chosen.images_differences or chosen.matrix_free or len(frames) > 1):
        raise ValueError("Segmenting needs a single frame, and pdipm, ripgn or gauss-newton.")
    reference, on_reference = job.baseline(model, chosen)
    if reference is None and measurement.reference is not None:
        reference = job.used(frames.convert(measurement.reference), chosen)

    if len(frames) > 1:
        image = write_recording(job, model, frames, reference, options, path, notes)
    else:
        readings = job.used(frames[0], chosen)
        if np.iscomplexobj(measurement.readings) and not np.iscomplexobj(readings):
            notes.append("the real part was used; --complex images the permittivity too")
        if voltages is not None:
            options.setdefault("drive_voltages", voltages[0])
        image = reconstruct(model, readings, reference=reference, **options)
    image = replace(image, findings=(*measurement.findings, *on_reference, *image.findings))
    notes.append(repr(image))
    if image.fitted:
        units = dict.fromkeys([*model.mesh.regions, OTHER], "S/m")
        values = (f"{k} {v:.3g} {units.get(k, 'm')}" for k, v in image.fitted.items())
        notes.append("fitted: " + ", ".join(values))
    image.settings.update(source=source.name, setup=job.setup.tables, notes=list(measurement.notes))
    found = image.segment(**job.setup.tables["segmentation"]) if job.segment else None
    if found is not None:
        image = replace(image, findings=(*image.findings, *found.findings))
    _write_image(job, image, found, source.name, path, notes)
    for kind in job.also:
        if kind != "xdmf" or len(frames) == 1:
            image.save(path(FURTHER_FORMATS[kind]))
    return image


def _frequency(job: Job, measurement: Measurement, linear: bool) -> float | None:
    """Return the frequency for the image's permittivity, if it is to have one."""
    asked, stated = job.options.get("frequency"), job.setup.tables["data"].get("frequency")
    if job.reference_frequency is not None and measurement.frequency is not None:
        assert job.reference is not None
        if measurement.frequency == job.reference.frequency:
            raise ValueError(
                f"The readings and the reference are both at {measurement.frequency:g} Hz. Give "
                "the readings another with --frequency."
            )
    if job.with_phase or (linear and asked and np.iscomplexobj(measurement.readings)):
        return measurement.frequency or stated
    if asked and measurement.frequency is None:
        raise ValueError("It lists no frequencies to choose from. Drop --frequency.")
    return None


def _write_image(
    job: Job, image: Image, found: Segmentation | None, name: str, path: _Namer, notes: list[str]
) -> None:
    grid = job.grid or (256 if job.segment else None)
    image.save(path(".npz"), grid=grid, segmentation=found, square=job.square)
    name = name.encode(errors="surrogateescape").decode(errors="replace")  # fonts take no bytes
    title = name + ("" if image.converged else " (NOT converged)")
    # On top of a reference with structure, the conductivity alone would hide what has changed.
    structured = np.asarray(image.reference_conductivity).size > 1
    with private_figures():
        if found is None and (image.mesh.dim == 3 or not structured):  # 3D takes three panels
            relative = structured or image.settings.get("rescale")
            figure = image.plot(title=title, change=relative or None)
        elif has_two_parts(image.settings):
            figure, axes = private_panels(2, 2, (5.2, 4.6))
            image.plot(change=False, ax=axes[0], title=title)
            image.plot(change=False, ax=axes[1], part="permittivity", note=None)
            for ax, part in zip(axes[2:], PARTS, strict=True):
                image.plot(change=True, ax=ax, part=part, title=_CHANGE, note=None)
        else:
            figure, axes = private_panels(1, 1 + structured + (found is not None), (5.2, 4.6))
            image.plot(
                change=None if image.settings["method"] == "linear" else False,
                ax=axes[0],
                title=title,
            )
            if structured:
                image.plot(change=True, ax=axes[1], title=_CHANGE, note=None)
    if found is not None and found.posterior is not None:
        found.posterior.plot(ax=axes[-1], title="probabilities, and the best guess")
        notes.append(repr(found.posterior))
    elif found is not None:
        found.plot(ax=axes[-1], title="resistive (blue) and conductive (red) objects")
        notes.append(repr(found))
    save_figure(figure, path(".png"))
