"""Pictures of a model: its mesh, and the field of a drive."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from eit_meshes import Mesh
from eit_meshes.regions import OTHER, labels_of
from eitkit.common.arrays import Values
from eitkit.plot import marks
from eitkit.plot.canvas import axes_of, colour_bar
from eitkit.plot.solids import Plane, View, cut, draw_edges

_PIXELS = 200


def mesh(
    body: Mesh, *, plane: Plane | None = None, title: str | None = None, ax: Any = None
) -> Figure:
    """Draw a mesh's cells, regions and electrodes; in 3D on a plane.

    Args:
        plane: A point and a normal; by default horizontal, at the electrodes' mean height.
    """
    plane, ax, labels = _checked(body, plane), axes_of(ax), labels_of(body.regions, body.n_cells)
    shades = ["0.96", *colormaps["Set3"](np.arange(len(body.regions)) % 12)]
    style = {"cmap": ListedColormap(shades), "norm": Normalize(-1.5, len(body.regions) - 0.5)}
    if plane is None:
        ax.tripcolor(
            *body.points.T,
            body.cells,
            facecolors=labels,
            edgecolors="0.6",
            linewidths=0.25,
            **style,
        )
        marks.outline(ax, body, True)
    else:
        cut(ax, body, 1.0 * labels, plane, True, style | {"interpolation": "nearest"})
        draw_edges(ax, body, View.of(body, plane))
    if body.regions:
        shown = np.unique(labels)
        keys, names = [Patch(fc=shades[k + 1], ec="0.6") for k in shown], [*body.regions, OTHER]
        legend = ax.legend(keys, [names[k] for k in shown], loc=(1, 0.4), fontsize=8, frameon=False)
        for text in legend.texts:
            text.set_parse_math(False)
    if title is not None:
        ax.set_title(title, parse_math=False)
    return ax.figure


def potential(
    model: Any,
    conductivity: Values,
    pattern: int = 0,
    *,
    plane: Plane | None = None,
    title: str | None = None,
    ax: Any = None,
) -> Figure:
    """Draw the potential of one drive of a `CEM`, with its current lines; in 3D on a plane.

    Of a complex field it draws the real part, and on a plane the current's part along it.

    Args:
        pattern: The number of the drive.
        plane: As for `mesh`.
    """
    body, count = model.mesh, model.protocol.n_patterns
    if not isinstance(pattern, int | np.integer) or not 0 <= pattern < count:
        raise ValueError(f"pattern must be a number from 0 to {count - 1}, not {pattern!r}.")
    plane, fields = _checked(body, plane), model.evaluate(conductivity)
    volts, currents = fields.potentials()[pattern].real, fields.current_density()[pattern].real
    ax, reach = axes_of(ax), np.quantile(np.abs(volts - np.median(volts)), 0.97)
    style = {"cmap": "RdBu_r", "norm": Normalize(*np.median(volts) + reach * np.array([-1.5, 1.5]))}
    if plane is None:
        places = flat = body.grid(_PIXELS)[::-1]
        drawn = ax.tripcolor(*body.points.T, body.cells, volts, shading="gouraud", **style)
        marks.outline(ax, body, True)
    else:
        view, drawn = View.of(body, plane), cut(ax, body, volts, plane, True, style)
        places, flat, currents = view.places, view.flat, currents @ view.axes.T
    matrix, inside = body.sampler(places, "cell")
    along = np.where(inside[:, None], matrix @ currents, np.nan).reshape(flat.shape)
    x, y = np.linspace(flat[0, 0], flat[-1, -1], len(flat)).T
    lines: dict[str, Any] = {"color": "0.15", "linewidth": 0.5, "arrowsize": 0.6, "density": 1.2}
    ax.streamplot(x, y, *np.ma.masked_invalid(np.moveaxis(along, -1, 0)), **lines)
    colour_bar(drawn, ax, "potential (V)", volts)
    if title is not None:
        ax.set_title(title, parse_math=False)
    return ax.figure


def _checked(body: Mesh, plane: Plane | None) -> Plane | None:
    if body.dim == 2 and plane is not None:
        raise ValueError("plane is for a 3D mesh. Leave it out.")
    return None if body.dim == 2 else plane or (body.grid(1)[0, 0], (0, 0, 1))
