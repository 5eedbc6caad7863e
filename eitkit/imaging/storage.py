"""An `Image` in files: its archive, and the formats of other programs."""

import json
from dataclasses import asdict
from typing import Any

from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.io import archive, volumes, write_mesh
from eitkit.io.files import PathLike, atomic, parsing, reading
from eitkit.io.time_series import write_time_series
from eitkit.segmentation import Segmentation

_SCALARS = ("alpha", "converged", "reason", "basis", "background")
_OPTIONAL = ("reference_conductivity", "unseen", "movement")


def save(
    image: Any, path: PathLike, grid: Any, segmentation: Segmentation | None, square: bool
) -> None:
    """Write an `Image` in the format that the path's suffix names; see `Image.save`."""
    name, is_recording = str(path).lower(), image.conductivity.ndim > 1
    if is_recording and not name.endswith((".npz", ".xdmf", ".html", ".htm")):
        raise ValueError(
            f"{path} can hold one image, and this is a recording. End its name with .xdmf or .npz, "
            "or save image.frame(k)."
        )
    if name.endswith((".html", ".htm")):
        from eitkit.plot.viewer import page_of

        page = page_of(image.interactive())
        with atomic(path) as temporary:
            temporary.write_text(page, "utf-8")
    elif volumes.is_nifti(path):
        volumes.write_nifti(path, image.mesh, image.conductivity)
    elif name.endswith(".npz"):
        _archive(image, path, grid, segmentation, square)
    elif is_recording:
        frames = map(image.frame, range(len(image.conductivity)))
        write_time_series(path, image.mesh, map(values_of, frames))
    else:
        write_mesh(path, image.mesh, **values_of(image))


def values_of(image: Any) -> dict[str, Array]:
    """Return the values that another program gets of an `Image`, by name."""
    values = {"conductivity": image.conductivity, "change": image.change}
    return values | _permittivity_if_known(image)


def fields_in(path: PathLike) -> dict[str, Any]:
    """Return the attributes of the `Image` in an archive."""
    mesh, settings, arrays = archive.read(path, [*_SCALARS, "conductivity", "unknowns"])
    history = {k.removeprefix("history_"): v for k, v in arrays.items() if "history_" in k}
    with reading(path), parsing("a result"):
        findings = tuple(
            Finding(item["kind"], item["message"], tuple(item["electrodes"]))
            for item in json.loads(str(arrays.get("findings", "[]")))
        )
    return dict(
        unknowns=arrays["unknowns"],
        parameters=arrays["conductivity"],
        history=history,
        mesh=mesh,
        settings=settings,
        findings=findings,
        **{name: arrays.get(name) for name in _OPTIONAL},
        **{name: arrays[name].item() for name in _SCALARS},
    )


def _archive(
    image: Any, path: PathLike, grid: Any, segmentation: Segmentation | None, square: bool
) -> None:
    arrays: dict[str, Any] = {name: getattr(image, name) for name in _SCALARS}
    arrays |= {"conductivity": image.conductivity, "unknowns": image.unknowns}
    arrays["change"] = image.change
    arrays |= _permittivity_if_known(image)
    optional = {name: getattr(image, name) for name in _OPTIONAL}
    arrays |= {name: values for name, values in optional.items() if values is not None}
    arrays |= {f"history_{name}": values for name, values in image.history.items()}
    findings = dict.fromkeys([*image.findings, *(segmentation.findings if segmentation else ())])
    arrays["findings"] = json.dumps([asdict(finding) for finding in findings])
    if grid is not None:
        arrays["image"] = image.grid(grid, square=square)
    if grid is not None and image.reference_conductivity is not None:
        arrays["change_image"] = image.grid(grid, square=square, change=True)
    if segmentation is not None:
        arrays["labels"] = segmentation.grid(grid or 256, square=square)
        arrays["objects"] = json.dumps([item._asdict() for item in segmentation.objects])
    if segmentation is not None and segmentation.posterior is not None:
        arrays |= segmentation.posterior.arrays(grid or 256, square=square)
    archive.write(path, image.mesh, image.settings | ({"square": True} if square else {}), arrays)


def _permittivity_if_known(image: Any) -> dict[str, Array]:
    return {"permittivity": image.permittivity} if image.settings.get("frequency") else {}
