"""What `Image.plot` shows: which values, about which level, and with which words."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from eit_meshes import Mesh
from eitkit import plot
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.plot.canvas import panels

PARTS = ("conductivity", "permittivity")
_MOST_NOTED = 4
_RELATIVE = ("linear", "backprojection")  # these tell no more than a relative change
_VACUUM = 8.8541878e-12  # its permittivity, in F/m
# The colours of a susceptivity span at least this share of the conductivity each way, so that one
# which is next to nothing looks flat.
_LEAST_REACH = 0.002


class Picture(NamedTuple):
    """The attributes of an `Image` that are drawn."""

    mesh: Mesh
    conductivity: Array
    change: Array
    background: float
    settings: dict[str, Any]
    converged: bool
    findings: tuple[Finding, ...]
    unseen: Array | None

    @classmethod
    def of(cls, image: Any) -> "Picture":
        """Return those of an `Image`."""
        return cls(*(getattr(image, name) for name in cls._fields))


def draw(image: Picture, change: bool | None, part: str | None, options: dict[str, Any]) -> Figure:
    """Draw an image; see `Image.plot`."""
    if part not in (None, *PARTS):
        raise ValueError(f"part must be one of {list(PARTS)}, not {part!r}.")
    if part == "permittivity" and not np.iscomplexobj(image.conductivity):
        raise ValueError("The permittivity needs complex readings, and these were real.")
    if part is None and "ax" not in options and has_two_parts(image.settings):
        figure, (left, right) = panels(1, 2, (5.2, 4.6))
        draw(image, change, "conductivity", options | {"ax": left})
        shared = {name: options[name] for name in ("numbers", "plane") if name in options}
        draw(image, change, "permittivity", shared | {"ax": right, "title": None, "note": None})
        return figure

    values, style = _shown(image, change, part)
    style["blind"] = image.unseen
    return plot.image(image.mesh, values, **(style | options))


def view(image: Picture, change: bool | None, options: dict[str, Any]) -> Any:
    """Return an image's view that can be turned; see `Image.interactive`."""
    values, style = _shown(image, change, "conductivity")
    return plot.interactive(image.mesh, values, **(style | options))


def _shown(image: Picture, change: bool | None, part: str | None) -> tuple[Array, dict[str, Any]]:
    """Return the values to draw, and the options that go with them."""
    has_tissues = isinstance(image.settings.get("background"), dict | list)
    has_tissues |= "regions" in image.settings.get("fit", ())
    relative = (
        has_tissues or image.settings.get("method") in _RELATIVE if change is None else change
    )
    shown, style = (_permittivity if part == "permittivity" else _conductivity)(image, relative)
    frames = np.atleast_2d(shown)
    values = frames[np.nansum(np.abs(frames - style["background"]), axis=1).argmax()]
    style |= {"title": None if image.converged else "NOT converged", "note": _note(image)}
    return values, style


def has_two_parts(settings: dict[str, Any]) -> bool:
    """Return whether a nonlinear method made the image with these settings of complex readings."""
    return "background_susceptivity" in settings


def _conductivity(image: Picture, relative: bool) -> tuple[Array, dict[str, Any]]:
    if not relative:
        return image.conductivity.real, {"background": image.background}
    change = image.change.real
    if image.settings.get("method") not in _RELATIVE and change.max() > 1:  # a fall would not show
        return 1 + change, {"background": 1.0, "label": "conductivity over the reference's"}
    return change, {"background": 0.0, "label": "relative change of conductivity"}


def _permittivity(image: Picture, relative: bool) -> tuple[Array, dict[str, Any]]:
    if relative:
        return image.change.imag, {"background": 0.0, "label": "relative change, imaginary part"}
    values, frequency = image.conductivity.imag, image.settings.get("frequency")
    level = image.settings.get("background_susceptivity", float(np.median(values)))
    reach = max(np.abs(values - level).max(), _LEAST_REACH * image.background)
    unit = 1 if frequency is None else 2 * np.pi * frequency * _VACUUM
    return values / unit, {
        "background": level / unit,
        "limits": ((level - reach) / unit, (level + reach) / unit),
        "label": "susceptivity ωε (S/m)" if frequency is None else "relative permittivity",
    }


def _note(image: Picture) -> str:
    """Return the first sentence of each finding, as far as they fit under a picture."""
    lines = [finding.message.partition(". ")[0].rstrip(".") + "." for finding in image.findings]
    if len(lines) > _MOST_NOTED:
        lines[_MOST_NOTED - 1 :] = [f"And {len(lines) - _MOST_NOTED + 1} more findings."]
    return "\n".join(lines)
