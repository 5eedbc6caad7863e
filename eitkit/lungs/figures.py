"""The pictures of an analysis. The front is at the top, and the subject's left on the right."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from eit_meshes import Mesh
from eitkit.common.arrays import Array
from eitkit.io import Event
from eitkit.lungs import regions
from eitkit.lungs.outcome import Measures
from eitkit.plot import marks
from eitkit.plot.canvas import axes_of, panels

PALETTE = "RdBu"
"""Blue for more air, and red for less."""

LABEL = "relative change of impedance"
_MOST_DRAWN = 6000  # points of a curve; a longer one is drawn as the band between its extremes
_BREATHS_IN_DETAIL = 12
_MOST_NAMED_EVENTS = 30
_ROOM_FOR_A_ROW = 4.5  # inches, for a legend


def overview(analysis: Measures, mesh: Mesh | None) -> Figure:
    """Return the global curve beside the tidal image."""
    figure, [unused] = panels(1, 1, (11, 3.4))
    unused.remove()
    curve, tidal = figure.subplots(1, 2, width_ratios=[2, 1])
    global_curve(curve, analysis)
    tidal_image(tidal, analysis, mesh)
    return figure


def global_curve(
    ax: Any, analysis: Measures, events: Sequence[Event] = (), frames: slice = slice(None)
) -> None:
    """Draw the curve and its breathing part, and mark each breath's start and peak."""
    times, level = analysis.times[frames], analysis.breathing.level[frames]
    _line(ax, times, analysis.global_curve[frames], color="0.7", label="as imaged")
    _line(ax, times, level, color="#2166ac", label="breathing")
    breaths = [b for b in analysis.breaths if times[0] <= b.start and b.peak <= times[-1]]
    size = 4 if len(breaths) < 100 else 1.5
    for label, moments, marker, colour in [
        ("start", [b.start for b in breaths], "v", "#1b7837"),
        ("peak", [b.peak for b in breaths if b.regular], "^", "black"),
        ("irregular breath", [b.peak for b in breaths if not b.regular], "x", "#b2182b"),
    ]:
        if moments:
            heights = np.interp(moments, times, level)
            ax.plot(moments, heights, marker, color=colour, markersize=size, label=label)
    for number, event in enumerate(events, 1):
        if times[0] <= (time := event.frame / analysis.frame_rate) <= times[-1]:
            ax.axvline(time, color="0.4", linestyle=":", linewidth=1)
            if len(events) <= _MOST_NAMED_EVENTS:
                ax.text(time, 0.98, f" {number}", transform=ax.get_xaxis_transform(), va="top")
    ax.set(xlabel="time (s)", ylabel=LABEL, xlim=times[[0, -1]])
    legend(ax)


def regional_curves(
    axes: Sequence[Any], analysis: Measures, curves: dict[str, Array], detail: slice
) -> None:
    """Draw the layers into the first axes, the quadrants into the next, and then heartbeats."""
    times = analysis.times
    for ax, names in zip(axes, (regions.LAYERS, regions.QUADRANTS), strict=False):
        for name in names:
            _line(ax, times, curves[name] - curves[name].min(), label=name)
        ax.set(xlim=times[[0, -1]])
    if analysis.pulse_per_minute is not None:
        times = times[detail]
        beats = analysis.heartbeat.images(detail).reshape(len(times), -1)
        strongest = beats[:, np.nan_to_num(beats.std(axis=0)).argmax()]
        _line(axes[2], times, strongest, color="#b2182b", label="heartbeat, in its strongest pixel")
        axes[2].set(xlim=times[[0, -1]])
    for ax in axes:
        legend(ax)
    axes[-1].set(xlabel="time (s)")
    axes[0].figure.supylabel(LABEL, fontsize="medium")


def change_image(
    ax: Any, values: Array, mesh: Mesh | None, limit: float, title: str, label: str = LABEL
) -> tuple[Array, Array]:
    """Draw changes of air on a scale from −limit to limit, and return the image's corners."""
    ax.set_title(title)
    return _pixels(ax, values, mesh, label, cmap=PALETTE, vmin=-limit, vmax=limit)


def plot_image(
    values: Array,
    mesh: Mesh | None = None,
    *,
    limit: float | None = None,
    title: str = "",
    ax: Any = None,
) -> Figure:
    """Draw (rows, columns) changes of impedance with a colour bar and the sides; return the figure.

    Args:
        mesh: The chest's, to draw it in its true shape with the electrodes.
        limit: The end of the colour scale; by default the largest change.
    """
    ax = axes_of(ax)
    change_image(ax, values, mesh, limit or np.nanmax(np.abs(values)), title)
    return ax.figure


def tidal_image(ax: Any, analysis: Measures, mesh: Mesh | None, limit: float | None = None) -> None:
    """Draw the tidal image, with the edge of the lung region and the centre of ventilation."""
    if analysis.tidal_image is None or analysis.centre_of_ventilation is None:
        ax.text(0.5, 0.5, "no breath", ha="center")
        ax.axis("off")
        return
    values = analysis.tidal_image
    low, high = change_image(ax, values, mesh, limit or np.nanmax(values), "tidal image")
    extent, lungs = (low[0], high[0], low[1], high[1]), np.asarray(analysis.lung_region, float)
    if np.ptp(lungs):
        ax.contour(lungs, [0.5], colors="black", linewidths=0.7, extent=extent, origin="upper")
    rows, columns = np.nonzero(analysis.breathing.inside)
    across, down = (
        (used.min() + share * (np.ptp(used) + 1)) / count
        for used, share, count in zip(
            (columns, rows), analysis.centre_of_ventilation, values.shape[::-1], strict=True
        )
    )
    ax.plot(*(low + (high - low) * [across, 1 - down]), "+", color="black", markersize=9)


def delay_image(ax: Any, analysis: Measures, mesh: Mesh | None) -> None:
    """Draw the regional ventilation delay, which must be known."""
    assert analysis.delay_image is not None
    values = 100 * analysis.delay_image
    middle, reach = np.nanmedian(values), max(10, 2 * np.nanstd(values))
    _pixels(ax, values, mesh, "% of the inspiration", vmin=middle - reach, vmax=middle + reach)
    ax.set_title("ventilation delay")


def time_constants(ax: Any, analysis: Measures, mesh: Mesh | None) -> None:
    """Draw the time constants of expiration, which must be known."""
    assert analysis.time_constant_image is not None and analysis.time_constant is not None
    values, most = analysis.time_constant_image, 2 * analysis.time_constant
    _pixels(ax, values, mesh, "seconds", cmap="cividis", vmin=0, vmax=most)
    ax.set_title("time constant of expiration")


def silent_spaces(ax: Any, analysis: Measures, mesh: Mesh | None) -> None:
    """Draw the ventilation in the lung region, and its silent spaces in a colour of their own."""
    assert analysis.ventilation_image is not None
    values = 100 * analysis.ventilation_image / np.nanmax(analysis.ventilation_image)
    colours = matplotlib.colormaps["Blues"].with_extremes(under="#9e3d94")
    _pixels(ax, values, mesh, "% of the largest", "min", cmap=colours, vmin=100 * regions.SILENT)
    ax.set_title("silent spaces, in purple")


def detail(analysis: Measures) -> slice:
    """Return the frames of a dozen breaths in a row, of which as many as possible are regular."""
    breaths, count = analysis.breaths, _BREATHS_IN_DETAIL
    if len(breaths) <= 2 * count:
        return slice(0, min(len(analysis.times), _MOST_DRAWN))
    first = int(np.convolve([b.regular for b in breaths], np.ones(count), "valid").argmax())
    start, stop = np.searchsorted(
        analysis.times, [breaths[first].start, breaths[first + count - 1].end]
    )
    return slice(start, min(stop + 1, start + _MOST_DRAWN))


def box(shape: tuple[int, ...], mesh: Mesh | None) -> tuple[Array, Array]:
    """Return the lower left and the upper right corner of images of this shape."""
    if mesh is None:
        return np.zeros(2), np.array(shape[::-1], float)
    return mesh.points[:, :2].min(axis=0), mesh.points[:, :2].max(axis=0)


def _pixels(
    ax: Any, values: Array, mesh: Mesh | None, label: str, extend: str = "neither", **style: Any
) -> tuple[Array, Array]:
    """Draw an image with its sides lettered, and return its corners."""
    low, high = box(values.shape, mesh)
    drawn = ax.imshow(values, extent=(low[0], high[0], low[1], high[1]), **style)
    ax.figure.colorbar(drawn, ax=ax, label=label, shrink=0.75, extend=extend)
    if mesh is None:
        marks.letter_sides(ax, low, high)
    else:
        marks.outline(ax, mesh, True, sides=True)
    return low, high


def _line(ax: Any, times: Array, values: Array, **style: Any) -> None:
    if len(times) <= _MOST_DRAWN:
        ax.plot(times, values, linewidth=1, **style)
        return
    starts = np.linspace(0, len(times), _MOST_DRAWN // 4, endpoint=False).astype(int)
    extremes = (extreme.reduceat(values, starts) for extreme in (np.minimum, np.maximum))
    ax.fill_between(times[starts], *extremes, linewidth=0.5, alpha=0.7, **style)


def legend(ax: Any) -> None:
    """Put the legend above the axes, in as many columns as the figure's width allows."""
    columns = 5 if ax.get_position().width * ax.figure.get_figwidth() > _ROOM_FOR_A_ROW else 2
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, fontsize=8, frameon=False)
