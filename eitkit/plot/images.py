"""Pictures of values on a mesh."""

from collections.abc import Mapping, Sequence
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL.Image import fromarray

from eit_meshes import Mesh
from eitkit.common.arrays import Array
from eitkit.plot.canvas import axes_of, colour_bar, colours, panels, private_panels

Plane = tuple[ArrayLike, ArrayLike]
"""A point and a normal."""

_CONDUCTIVITY = "conductivity (S/m)"
_MOST_FRAMES = 300
_NOTE: dict[str, Any] = {"color": "#b2182b", "fontsize": 7.5, "parse_math": False}
_NOTE_WIDTH = 72  # characters under one panel


def image(
    mesh: Mesh,
    values: ArrayLike,
    *,
    background: float | None = None,
    limits: tuple[float, float] | None = None,
    label: str | None = _CONDUCTIVITY,
    title: str | None = None,
    numbers: bool = True,
    plane: Plane | None = None,
    note: str | None = None,
    ax: Any = None,
) -> Figure:
    """Values per cell or per node. A 3D body gets one plane in `ax`, and `slices` otherwise.

    Args:
        background: The centre of a diverging colour map; without it the map is sequential.
        limits: The ends of the colour map.
        label: Of the colour bar; None for no bar.
        numbers: Write each electrode's name beside it.
        plane: A point and a normal; by default horizontal, at the electrodes' mean height.
        note: Text in red below the picture.
    """
    given = np.asarray(values)
    basis, style = mesh.basis_of(given), colours(given, background, limits)
    if mesh.dim == 3 and ax is None and plane is None:
        texts: dict[str, Any] = {"label": label, "title": title, "note": note}
        return slices(mesh, given, background=background, limits=limits, **texts)
    ax = axes_of(ax)
    if mesh.dim == 3:
        drawn = _cut(ax, mesh, given, plane or _planes(mesh)[0], numbers, style)
    else:
        shading = "gouraud" if basis == "node" else "flat"
        drawn = ax.tripcolor(
            *mesh.points.T, mesh.cells, given, shading=shading, rasterized=True, **style
        )
        _outline(ax, mesh, numbers)
    if label is not None:
        colour_bar(drawn, ax, label, given)
    if title is not None:
        ax.set_title(title, parse_math=False)
    if note:
        ax.text(0.5, 0, _wrapped(note, 1), transform=ax.transAxes, ha="center", va="top", **_NOTE)
    return ax.figure


def compare(
    mesh: Mesh,
    images: Mapping[str, ArrayLike],
    *,
    background: float | None = None,
    limits: tuple[float, float] | None = None,
    label: str = _CONDUCTIVITY,
    title: str | None = None,
    plane: Plane | None = None,
    size: float = 2.4,
) -> Figure:
    """Named images side by side, on one colour scale. See `image` for the shared arguments.

    The scale spans all values unless `limits` are given. An arrow on its bar marks a cut.

    Args:
        size: The width of each panel, in inches.
    """
    every = np.concatenate([np.ravel(values) for values in images.values()])
    norm = colours(every, background, limits)["norm"]
    style: dict[str, Any] = {"background": background, "limits": (norm.vmin, norm.vmax)}
    figure, axes = panels(1, len(images), (size + 1 / len(images), size + 0.3))
    for ax, (name, values) in zip(axes, images.items(), strict=True):
        image(mesh, values, label=None, title=name, numbers=False, plane=plane, ax=ax, **style)
    colour_bar(ScalarMappable(**colours(every, **style)), axes, label, every)
    if title is not None:
        figure.suptitle(title, parse_math=False)
    return figure


def slices(
    mesh: Mesh,
    values: ArrayLike,
    planes: Sequence[Plane] | None = None,
    *,
    background: float | None = None,
    limits: tuple[float, float] | None = None,
    label: str | None = _CONDUCTIVITY,
    title: str | None = None,
    note: str | None = None,
) -> Figure:
    """Cuts through a 3D body, each plane a point and a normal; by default one across each axis."""
    if mesh.dim != 3:
        raise ValueError("Slices are for a 3D mesh. Use plot.image in 2D.")
    given, planes = np.asarray(values), planes or _planes(mesh)
    figure, axes = panels(1, len(planes))
    style = colours(given, background, limits)
    for ax, plane in zip(axes, planes, strict=True):
        drawn = _cut(ax, mesh, given, plane, True, style)
    if label is not None:
        colour_bar(drawn, axes, label, given)
    if title is not None:
        figure.suptitle(title, parse_math=False)
    if note:
        figure.supxlabel(_wrapped(note, len(planes)), **_NOTE)
    return figure


def labels(mesh: Mesh, grid: ArrayLike, *, title: str | None = None, ax: Any = None) -> Figure:
    """Labels on the mesh's grid: 1, resistive, is blue, and 2, conductive, is red."""
    ax = axes_of(ax)
    palette = ListedColormap(["white", "#2166ac", "#b2182b"])
    ax.imshow(grid, palette, vmin=0, vmax=2, extent=_extent(mesh), interpolation="nearest")
    _outline(ax, mesh, False)
    if title is not None:
        ax.set_title(title, parse_math=False)
    return ax.figure


def animation(mesh: Mesh, stack: Array, path: Any, *, rate: float = 10.0) -> None:
    """Write (n_frames, N, N) relative changes as a GIF; a long stack is thinned to 300 frames."""
    stride = -(-len(stack) // _MOST_FRAMES)
    frames = np.real(stack[::stride])
    ax = private_panels(1, 1)[1][0]
    style = colours(np.nanpercentile(frames, [0.05, 99.95]), 0.0)
    drawn = ax.imshow(frames[0], extent=_extent(mesh), **style)
    _outline(ax, mesh, True)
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
    """One value for each resistor of a `ResistorNetwork`; dots mark the electrodes."""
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


def _wrapped(note: str, n_panels: int) -> str:
    return "\n".join(fill(line, _NOTE_WIDTH * n_panels) for line in note.split("\n"))


def _extent(mesh: Mesh) -> tuple[float, ...]:
    return tuple(np.column_stack([mesh.points.min(axis=0), mesh.points.max(axis=0)])[:2].flat)


def _outline(ax: Any, mesh: Mesh, numbers: bool) -> None:
    flat = mesh.points[:, :2]
    if mesh.dim == 2:
        ax.add_collection(LineCollection(list(flat[mesh.boundary_facets]), colors="0.5", lw=0.6))
    for facets in mesh.electrodes:
        ax.add_collection(LineCollection(list(flat[facets]), colors="black", lw=2.5))
    low, high = flat.min(axis=0), flat.max(axis=0)
    if numbers:
        _number(ax, mesh.names, mesh.electrode_centers[:, :2], low, high)
    _frame(ax, low, high, 0.1 if numbers else 0.02)


def _number(ax: Any, names: Sequence[str], places: Array, low: Array, high: Array) -> None:
    outward = places - (low + high) / 2
    outward /= np.maximum(np.linalg.norm(outward, axis=1, keepdims=True), 1e-300)
    size = 8 if len(names) <= 32 else 5
    for name, place in zip(names, places + 0.055 * (high - low).max() * outward, strict=True):
        ax.text(*place, name, ha="center", va="center", fontsize=size, parse_math=False)


def _frame(ax: Any, low: Array, high: Array, share: float) -> None:
    margin = share * (high - low).max()
    x, y = np.column_stack([low - margin, high + margin])
    ax.set(xlim=x, ylim=y, aspect="equal")
    ax.axis("off")


def _planes(mesh: Mesh) -> list[Plane]:
    center = mesh.grid(1)[0, 0]
    return [(center, normal) for normal in np.eye(3)[::-1]]


def _cut(
    ax: Any, mesh: Mesh, values: Array, plane: Plane, numbers: bool, style: dict[str, Any]
) -> Any:
    point, normal = (np.asarray(part, dtype=float) for part in plane)
    if point.shape != (3,) or normal.shape != (3,) or not normal.any():
        raise ValueError("A plane is a point (x, y, z) and a normal (x, y, z) that is not zero.")
    normal = normal / np.linalg.norm(normal)
    up = np.eye(3)[1 if abs(normal[2]) > 0.999 else 2]
    up = (up - normal * (up @ normal)) / np.sqrt(1 - (up @ normal) ** 2)
    right = np.cross(up, normal)
    axes = np.array([right * np.sign(right[np.abs(right).argmax()]), up])
    level, heights = point @ normal, mesh.points @ normal
    if not heights.min() <= level <= heights.max():
        raise ValueError(f"The plane through {point.tolist()} misses the body. Move it inside.")
    low, high = (mesh.points @ axes.T).min(axis=0), (mesh.points @ axes.T).max(axis=0)
    flat = np.stack(np.meshgrid(*np.linspace(low, high, 401)[1::2].T), axis=-1)
    picture = mesh.sample(values, flat @ axes + level * normal)
    extent = (low[0], high[0], low[1], high[1])
    drawn = ax.imshow(picture, origin="lower", extent=extent, **style)
    inside = np.pad(~np.isnan(picture), 1) * 1.0
    ax.contour(inside, [0.5], colors="0.5", linewidths=0.6, extent=extent)
    cut = [
        k for k, e in enumerate(mesh.electrodes) if heights[e].min() <= level <= heights[e].max()
    ]
    places = mesh.electrode_centers[cut] @ axes.T
    ax.plot(*places.T, "s", color="black", markersize=3)
    if numbers:
        _number(ax, [mesh.names[k] for k in cut], places, low, high)
    _frame(ax, low, high, 0.1 if numbers else 0.02)
    axis = int(np.abs(normal).argmax())
    aligned = abs(normal[axis]) > 0.999
    where = f"{'xyz'[axis]} = {round(point[axis], 9) + 0:.3g}"
    ax.set_title(where if aligned else f"normal {normal.round(2).tolist()}", fontsize=10)
    return drawn
