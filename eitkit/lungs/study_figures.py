"""The pictures of a study, in which all steps share their scales."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from eit_meshes import Mesh
from eitkit.common.arrays import Array
from eitkit.lungs import figures
from eitkit.plot.canvas import panels

_MOST_IN_A_ROW = 4


def overview(steps: Sequence[Any], crossing: float | None, mesh: Mesh | None) -> Figure:
    """Return each step's tidal image, the end-expiratory levels, and any curves of a trial."""
    count = len(steps) + 1 + is_trial(steps)
    columns = min(count, _MOST_IN_A_ROW)
    figure, axes = panels(-(-count // columns), columns)
    limit = largest([step.analysis.tidal_image for step in steps])
    for number, (ax, step) in enumerate(zip(axes, steps, strict=False), 1):
        figures.tidal_image(ax, step.analysis, mesh, limit)
        ax.set_title(label(number, step))
    levels(axes[len(steps)], steps)
    if is_trial(steps):
        trial_curves(axes[len(steps) + 1], steps, crossing)
    for ax in axes[count:]:
        ax.remove()
    return figure


def is_trial(steps: Sequence[Any]) -> bool:
    """Return whether collapse and overdistension are known."""
    return any(step.collapse is not None for step in steps)


def largest(images: Sequence[Array | None]) -> float:
    """Return the largest size in any of the images, for a colour scale."""
    sizes = [np.nanmax(np.abs(image)) for image in images if image is not None]
    return float(max(sizes, default=0)) or 1.0


def label(number: int, step: Any) -> str:
    """Return a short name for a step."""
    return f"step {number}" + ("" if step.peep is None else f", PEEP {step.peep:g}")


def levels(ax: Any, steps: Sequence[Any]) -> None:
    """Draw each step's end-expiratory level, with a bar up to the end of its inspirations."""
    for number, step in enumerate(steps, 1):
        if (level := step.analysis.end_expiratory_level) is not None:
            ax.bar(number, step.analysis.tidal_change, 0.5, bottom=level, color="#92c5de")
            ax.plot(number, level, "o", color="#2166ac")
    ax.use_sticky_edges = False
    ax.set(xticks=range(1, len(steps) + 1), xlabel="step", ylabel=figures.LABEL)
    ax.set_title("end-expiratory level and tidal change", fontsize="medium")


def trial_curves(ax: Any, steps: Sequence[Any], crossing: float | None) -> None:
    """Draw collapse and overdistension against PEEP."""
    known = sorted((step for step in steps if step.collapse is not None), key=lambda s: s.peep)
    for name, style in [("collapse", "o-"), ("overdistension", "s--")]:
        shares = [100 * getattr(step, name) for step in known]
        ax.plot([step.peep for step in known], shares, style, label=name)
    if crossing is not None:
        ax.axvline(crossing, color="0.4", linestyle=":", label=f"equal at {crossing:.1f}")
    ax.set(xlabel="PEEP (cmH₂O)", ylabel="% of the best compliance")
    figures.legend(ax)
