"""A 3D view that can be turned, on plotly."""

import html
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from eit_meshes import Mesh
from eit_meshes.regions import labels_of
from eitkit.common.arrays import Array, Values, values_on
from eitkit.plot import marks
from eitkit.plot.canvas import colours
from eitkit.plot.features import Features, crossed_edges
from eitkit.plot.solids import BLUE, RED, creases_of

_SLICES = 15  # across each axis
_SCENE = {"aspectmode": "data", "camera": {"eye": {"x": 1.2, "y": -1.5, "z": 1.0}}}
_UNLIT = {"ambient": 1, "diffuse": 0, "specular": 0, "fresnel": 0}
# The browser itself refuses any request. plotly compiles its shaders' calls with eval.
_PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><title>eitkit</title>
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data: blob:;
 script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline'">
<link rel="icon" href="data:,"></head><body style="margin:0">{}</body></html>
"""


def interactive(
    mesh: Mesh,
    values: Values | None = None,
    *,
    background: float | None = None,
    limits: tuple[float, float] | None = None,
    label: str = marks.CONDUCTIVITY,
    title: str | None = None,
    note: str | None = None,
) -> Any:
    """Return a plotly figure of a 3D body, which a notebook shows inline. It needs plotly.

    It has the outline, the regions, the electrodes with their names, the surfaces of the strongest
    features, and a slice that a slider moves across each axis. The legend shows and hides each.

    Args:
        values: Per cell, node or region; without them the slice shows the regions. The other
            arguments are those of `image`.
    """
    if mesh.dim != 3:
        raise ValueError("This view is for a 3D mesh. Use plot.image in 2D.")
    plotly = _plotly()
    traces = [*_outline(mesh), *_regions(mesh), *_electrodes(mesh)]
    bar: dict[str, Any]
    if values is None:
        given = 1.0 * labels_of(mesh.regions, mesh.n_cells)
        shares, centre = (given + 1) / max(len(mesh.regions), 1), mesh.grid(1)[0, 0]
        bar = {"colorscale": _scale("Set3"), "showscale": False}
    else:
        given = values_on(mesh, values).real
        features, style = Features.of(mesh, given, background), colours(given, background, limits)
        shares, centre = np.ma.filled(style["norm"](given), 0), features.planes[0][0]
        ticks = np.linspace(0, 1, 5)
        texts = [f"{value:.3g}" for value in style["norm"].inverse(ticks)]
        titled = {"text": _text(label), "side": "right"}
        bar = {"colorscale": _scale(style["cmap"])}
        bar["colorbar"] = {"title": titled, "tickvals": ticks, "ticktext": texts, "len": 0.7}
        for sign, colour, name in [(-1, BLUE, "lower"), (1, RED, "higher")]:
            if len(corners := features.surface(sign)):
                points, triangles = np.unique(corners.reshape(-1, 3), return_inverse=True, axis=0)
                traces.append(_surface(points, triangles.reshape(-1, 3), name, color=colour))
    slices, sliders = _slices(mesh, shares, centre, len(traces))
    lines = [_text(title)] if title else []
    lines += [f"<sub>{_text(line)}</sub>" for line in marks.wrapped(note or "", 2).splitlines()]
    layout = {
        "scene": {**_SCENE, **{f"{axis}axis": {"title": f"{axis} (m)"} for axis in "xyz"}},
        "coloraxis": bar | {"cmin": 0, "cmax": 1},
        "sliders": sliders,
        "legend": {"x": 0, "y": 0.95},
        "title": {"text": "<br>".join(lines), "y": 0.97, "yanchor": "top"},
        "margin": {"l": 10, "r": 10, "t": 20 + 22 * len(lines), "b": 10},
        "template": "plotly_white",
    }
    return plotly.Figure([*traces, *slices], layout)


def page_of(figure: Any) -> str:
    """Return a plotly figure as an HTML page that needs no other file."""
    options = {"config": {"displaylogo": False}, "default_height": "100vh", "div_id": "view"}
    return _PAGE.format(figure.to_html(include_plotlyjs=True, full_html=False, **options))


def _outline(mesh: Mesh) -> list[dict[str, Any]]:
    group = {"legendgroup": "outline"}
    wall = _surface(
        mesh.points, mesh.boundary_facets, "outline", color="grey", opacity=0.12, **group
    )
    ends = np.pad(mesh.points[creases_of(mesh)], [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
    lines = {"type": "scatter3d", "mode": "lines", "line": {"color": "grey"}, "showlegend": False}
    return [wall, lines | group | {"hoverinfo": "skip"} | _coordinates(ends.reshape(-1, 3))]


def _regions(mesh: Mesh) -> list[dict[str, Any]]:
    """Return each region's surface. They would hide the rest, so the legend must turn them on."""
    labels, traces = labels_of(mesh.regions, mesh.n_cells), []
    for k, name in enumerate(mesh.regions):
        inner = mesh.interior_facets[(labels[mesh.neighbours] == k).sum(axis=1) == 1]
        facets = np.vstack([inner, mesh.boundary_facets[labels[mesh.boundary_cells] == k]])
        style = {"color": to_hex(colormaps["Set2"](k % 8)), "opacity": 0.3, "visible": "legendonly"}
        traces.append(_surface(mesh.points, facets, name, **style))
    return traces


def _electrodes(mesh: Mesh) -> list[dict[str, Any]]:
    names = {
        "text": [_text(name) for name in mesh.names],
        "hoverinfo": "text",
        "name": "electrodes",
    }
    dots = {"type": "scatter3d", "mode": "markers+text", "marker": {"size": 2, "color": "black"}}
    traces = [dots | names | {"legendgroup": "electrodes"} | _coordinates(mesh.electrode_centers)]
    for name, conductors, colour in [
        ("electrodes", mesh.electrodes, "black"),
        ("passive conductors", mesh.passive, "dimgrey"),
    ]:
        if facets := [own for own in conductors if own.size > 1]:
            style = {"color": colour, "legendgroup": name, "showlegend": name != "electrodes"}
            traces.append(_surface(mesh.points, np.vstack(facets), name, opacity=0.6, **style))
    return traces


def _slices(
    mesh: Mesh, shares: Array, centre: Array, first: int
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """Return a trace for each place of the slice, and the sliders that show one of them.

    Args:
        centre: One slice across each axis goes through it, and the horizontal one is shown.
        first: The number that the first of these traces has in the figure.
    """
    traces: list[dict[str, Any]] = []
    sliders, numbers = [], list(range(first, first + 3 * _SLICES))
    for axis, name in enumerate("xyz"):
        heights, steps = mesh.points[:, axis], []
        levels = np.linspace(heights.min(), heights.max(), 2 * _SLICES + 1)[1::2]
        levels[(active := int(np.abs(levels - centre[axis]).argmin()))] = centre[axis]
        for k, level in enumerate(levels):
            shown = {"visible": [number == first + len(traces) for number in numbers]}
            steps.append({"label": f"{level:.3g}", "method": "restyle", "args": [shown, numbers]})
            traces.append(_slice(mesh, shares, heights - level))
            traces[-1]["visible"] = name == "z" and k == active
        place = {"x": axis / 3, "len": 0.31, "currentvalue": {"prefix": f"slice at {name} = "}}
        sliders.append(place | {"steps": steps, "active": active, "font": {"size": 10}})
    return traces, sliders


def _slice(mesh: Mesh, shares: Array, heights: Array) -> dict[str, Any]:
    inner, outer, cells = crossed_edges(mesh, heights)
    keys, triangles = np.unique(inner * mesh.n_nodes + outer, return_inverse=True)
    inner, outer = np.divmod(keys, mesh.n_nodes)
    along = heights[inner] / (heights[inner] - heights[outer])
    points = mesh.points[inner] + along[:, None] * (mesh.points[outer] - mesh.points[inner])
    if mesh.basis_of(shares) == "cell":
        mode, values = "cell", shares[cells]
    else:
        mode, values = "vertex", shares[inner] + along * (shares[outer] - shares[inner])
    style = {"intensity": values.astype(np.float32), "intensitymode": mode, "lighting": _UNLIT}
    return _surface(points, triangles.reshape(-1, 3), "slice", coloraxis="coloraxis", **style)


def _surface(points: Array, triangles: Array, name: str, **style: Any) -> dict[str, Any]:
    used, triangles = np.unique(triangles, return_inverse=True)
    corners = dict(zip("ijk", triangles.reshape(-1, 3).T, strict=True))
    named = {"type": "mesh3d", "name": _text(name), "showlegend": True, "hoverinfo": "skip"}
    return named | _coordinates(points[used]) | corners | style


def _coordinates(points: Array) -> dict[str, Any]:
    return dict(zip("xyz", points.T.astype(np.float32), strict=True))


def _scale(name: str) -> list[str]:
    return [to_hex(colour) for colour in colormaps[name](np.linspace(0, 1, 21))]


def _text(words: str) -> str:
    """Return words in which plotly finds no markup and no formula."""
    return html.escape(words, quote=False).replace("$", "&#36;")


def _plotly() -> Any:
    try:
        from plotly import graph_objects
    except ImportError:
        raise ImportError("This view needs plotly. Run `pip install eitkit[plotly]`.") from None
    return graph_objects
