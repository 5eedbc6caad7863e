"""Pictures of values on a mesh."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import ArrayLike
from PIL.Image import fromarray

from eit_meshes import Mesh
from eitkit.common.arrays import Array, Values, values_on
from eitkit.plot import marks
from eitkit.plot.canvas import axes_of, colour_bar, colours, panels, private_panels
from eitkit.plot.features import Features
from eitkit.plot.solids import Plane, cut, solid

_MOST_FRAMES = 300
_LABEL_COLOURS, _KINDS = ["white", "#2166ac", "#b2182b"], ("resistive", "conductive")
_HATCH_GRID = 200


def image(
    mesh: Mesh,
    values: Values,
    *,
    background: float | None = None,
    limits: tuple[float, float] | None = None,
    label: str | None = marks.CONDUCTIVITY,
    title: str | None = None,
    numbers: bool = True,
    plane: Plane | None = None,
    note: str | None = None,
    blind: ArrayLike | None = None,
    ax: Any = None,
) -> Figure:
    """Draw values per cell, node or region, and return the figure.

    A 3D body gets one plane if `ax` or `plane` is given, and is drawn by `solid` otherwise.

    Args:
        background: The centre of a diverging colour map; without it the map is sequential.
        limits: The ends of the colour map.
        label: Of the colour bar; None for no bar.
        numbers: Write each electrode's name beside it.
        plane: A point and a normal; by default horizontal, through the strongest feature.
        note: Text in red below the picture.
        blind: A flag for each cell or node; those are hatched.
    """
    given = values_on(mesh, values)
    basis, style = mesh.basis_of(given), colours(given, background, limits)
    if mesh.dim == 3 and ax is None and plane is None:
        texts: dict[str, Any] = {"label": label, "title": title, "note": note, "blind": blind}
        return solid(mesh, given, background=background, limits=limits, **texts)
    ax = axes_of(ax)
    if mesh.dim == 3:
        plane = plane or Features.of(mesh, given, background).planes[0]
        drawn = cut(ax, mesh, given, plane, numbers, style, blind)
    else:
        shading = "gouraud" if basis == "node" else "flat"
        drawn = ax.tripcolor(
            *mesh.points.T, mesh.cells, given, shading=shading, rasterized=True, **style
        )
        if blind is not None:
            places = mesh.grid(_HATCH_GRID)
            marks.hatch(ax, places, mesh.sample(1.0 * np.asarray(blind), places))
        marks.outline(ax, mesh, numbers)
    if label is not None:
        colour_bar(drawn, ax, label, given)
    if title is not None:
        ax.set_title(title, parse_math=False)
    if note:
        ax.text(
            0.5,
            0,
            marks.wrapped(note, 1),
            transform=ax.transAxes,
            ha="center",
            va="top",
            **marks.NOTE,
        )
    return ax.figure


def compare(
    mesh: Mesh,
    images: Mapping[str, Values],
    *,
    background: float | None = None,
    limits: tuple[float, float] | None = None,
    label: str = marks.CONDUCTIVITY,
    title: str | None = None,
    plane: Plane | None = None,
    size: float = 2.4,
    columns: int | None = None,
) -> Figure:
    """Draw named images side by side on one colour scale; see `image` for the arguments.

    The scale spans all values unless `limits` are given. An arrow on its bar marks a cut.

    Args:
        size: The width of each panel, in inches.
        columns: The most panels in a row.
    """
    every = np.concatenate([values_on(mesh, values) for values in images.values()])
    norm = colours(every, background, limits)["norm"]
    style: dict[str, Any] = {"background": background, "limits": (norm.vmin, norm.vmax)}
    if mesh.dim == 3 and plane is None:  # all are cut where the first has its strongest feature
        first = values_on(mesh, next(iter(images.values())))
        plane = Features.of(mesh, first, background).planes[0]
    columns = min(columns or len(images), len(images))
    figure, axes = panels(-(-len(images) // columns), columns, (size + 1 / columns, size + 0.3))
    for ax in axes[len(images) :]:
        ax.set_axis_off()
    for ax, (name, values) in zip(axes, images.items(), strict=False):
        image(mesh, values, label=None, title=name, numbers=False, plane=plane, ax=ax, **style)
    colour_bar(ScalarMappable(**colours(every, **style)), axes, label, every)
    if title is not None:
        figure.suptitle(title, parse_math=False)
    return figure


def labels(mesh: Mesh, grid: ArrayLike, *, title: str | None = None, ax: Any = None) -> Figure:
    """Draw labels on the mesh's grid: 1, resistive, is blue, and 2, conductive, is red."""
    ax = axes_of(ax)
    palette = ListedColormap(_LABEL_COLOURS)
    ax.imshow(grid, palette, vmin=0, vmax=2, extent=extent_of(mesh), interpolation="nearest")
    marks.outline(ax, mesh, False)
    if title is not None:
        ax.set_title(title, parse_math=False)
    return ax.figure


def probabilities(
    mesh: Mesh,
    grid: ArrayLike,
    *,
    labels: ArrayLike | None = None,
    blind: ArrayLike | None = None,
    title: str | None = None,
    ax: Any = None,
) -> Figure:
    """Draw (3, N, N) probabilities on the mesh's grid: blue resistive, red conductive.

    Args:
        labels: (N, N), which are outlined.
        blind: (N, N) flags, which are hatched.
    """
    ax, (_, resistive, conductive) = axes_of(ax), np.asarray(grid)
    # Where both kinds are possible, their colours mix rather than cancel.
    shares = np.nan_to_num(np.stack([resistive, conductive], axis=-1))
    inks = 1 - np.array([to_rgb(colour) for colour in _LABEL_COLOURS[1:]])
    ax.imshow(np.clip(1 - shares @ inks, 0, 1), extent=extent_of(mesh))
    x, y = np.moveaxis(mesh.grid(len(resistive))[..., :2], -1, 0)
    keys = [Patch(color=_LABEL_COLOURS[k], label=f"surely {_KINDS[k - 1]}") for k in (1, 2)]
    if labels is not None and np.any(labels):
        ax.contour(x, y, np.asarray(labels) > 0, [0.5], colors="black", linewidths=0.7)
    if blind is not None and marks.hatch(ax, np.stack([x, y], axis=-1), blind):
        keys.append(Patch(fc="none", ec="0.55", hatch=marks.HATCH, label="small objects unseen"))
    marks.outline(ax, mesh, False)
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": 3}
    ax.legend(handles=keys, fontsize=7, frameon=False, columnspacing=1, **place)
    if title is not None:
        ax.set_title(title, parse_math=False)
    return ax.figure


def animation(
    mesh: Mesh, stack: Array, path: Any, *, rate: float = 10.0, square: bool = False
) -> None:
    """Write (n_frames, N, N) relative changes as a GIF; a long stack is thinned to 300 frames.

    `square` says whether they are on a grid of square pixels.
    """
    stride = -(-len(stack) // _MOST_FRAMES)
    frames = np.real(stack[::stride])
    ax = private_panels(1, 1)[1][0]
    style = colours(np.nanpercentile(frames, [0.05, 99.95]), 0.0)
    drawn = ax.imshow(frames[0], extent=extent_of(mesh, square), **style)
    marks.outline(ax, mesh, True)
    colour_bar(drawn, ax, "relative change of conductivity", frames)

    # Only the pixels and the title are drawn anew.
    canvas, title = FigureCanvasAgg(ax.figure), ax.set_title(" ")
    ax.figure.set_dpi(80)
    canvas.draw()
    still = canvas.copy_from_bbox(ax.figure.bbox)
    pictures: list[Any] = []
    for k, frame in enumerate(frames):
        canvas.restore_region(still)
        drawn.set_data(frame)
        title.set_text(f"frame {k * stride}")
        for artist in (drawn, *ax.collections, title):
            ax.draw_artist(artist)
        pictures.append(fromarray(np.asarray(canvas.buffer_rgba())[..., :3]).quantize())
    pictures[0].save(path, save_all=True, append_images=pictures[1:], duration=1000 / rate, loop=0)


def network(
    model: Any,
    values: ArrayLike,
    *,
    limits: tuple[float, float] | None = None,
    label: str | None = "resistance (Ω)",
    title: str | None = None,
    ax: Any = None,
) -> Figure:
    """Draw one value for each resistor of a `ResistorNetwork`; dots mark the electrodes."""
    ax, given = axes_of(ax), np.asarray(values)
    style = colours(given, None, limits)
    lines = LineCollection(model.points[model.resistors], array=given, linewidths=5, **style)
    ax.add_collection(lines)
    ax.plot(*model.points[model.electrodes].T, "o", color="black", markersize=6)
    ax.set(aspect="equal", title=title)
    ax.axis("off")
    if label is not None:
        colour_bar(lines, ax, label, given)
    return ax.figure


def extent_of(mesh: Mesh, square: bool = False) -> tuple[float, ...]:
    """Return the left, right, bottom and top of the mesh's grid."""
    (left, top), (right, bottom) = mesh.grid(2, square=square)[[0, 1], [0, 1], :2]
    dx, dy = (right - left) / 2, (top - bottom) / 2
    return left - dx, right + dx, bottom - dy, top + dy
