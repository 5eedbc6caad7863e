"""Pictures of a 3D body: cuts through it, and the surfaces of its strongest features."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection
from numpy.typing import ArrayLike

from eit_meshes import Mesh
from eit_meshes.grids import Plane, plane_frame
from eit_meshes.mesh import interfaces
from eitkit.common.arrays import Array, Values, values_on
from eitkit.plot import marks
from eitkit.plot.canvas import colour_bar, colours, panels
from eitkit.plot.features import Features

BLUE, RED = "#2166ac", "#b2182b"
_CREASE = 0.8  # an edge of the surface is drawn where the cosine between its facets is below this
_SLIVER = 0.03  # a facet that is narrower than about this share of its length may face any way


class View(NamedTuple):
    """A plane through a body, as a picture shows it.

    Attributes:
        axes: (2, 3) the picture's right and up.
        flat: (n, n, 2) its pixels in those coordinates.
    """

    point: Array
    normal: Array
    axes: Array
    flat: Array

    @classmethod
    def of(cls, mesh: Mesh, plane: Plane) -> "View":
        """Return the view of a plane, and refuse one that misses the body."""
        point, normal, axes = plane_frame(mesh.points, plane)
        low, high = (mesh.points @ axes.T).min(axis=0), (mesh.points @ axes.T).max(axis=0)
        flat = np.stack(np.meshgrid(*np.linspace(low, high, 401)[1::2].T), axis=-1)
        return cls(point, normal, axes, flat)

    @property
    def places(self) -> Array:
        """(n, n, 3) the pixels in space."""
        return self.flat @ self.axes + self.point @ self.normal * self.normal


def solid(
    mesh: Mesh,
    values: Values,
    *,
    background: float | None = None,
    limits: tuple[float, float] | None = None,
    label: str | None = marks.CONDUCTIVITY,
    title: str | None = None,
    note: str | None = None,
    blind: ArrayLike | None = None,
) -> Figure:
    """Draw a horizontal and a vertical cut through the strongest features, and their surfaces.

    The vertical cut goes through the two strongest. The surfaces lie at half of the strongest's
    departure from the background, which is the median unless it is given. The other arguments are
    those of `image`.
    """
    given = values_on(mesh, values)
    features = Features.of(mesh, given, background)
    figure, axes = panels(1, 3)
    style = colours(given, background, limits)
    for ax, plane in zip(axes, features.planes, strict=False):
        drawn = cut(ax, mesh, given, plane, True, style, blind)
    if label is not None:
        colour_bar(drawn, axes[:2], label, given)
    place = axes[2].get_subplotspec()
    axes[2].remove()
    _surfaces(figure.add_subplot(place, projection="3d"), mesh, features)
    _caption(figure, title, note, 3)
    return figure


def slices(
    mesh: Mesh,
    values: Values,
    planes: Sequence[Plane] | None = None,
    *,
    background: float | None = None,
    limits: tuple[float, float] | None = None,
    label: str | None = marks.CONDUCTIVITY,
    title: str | None = None,
    note: str | None = None,
) -> Figure:
    """Draw cuts through a 3D body, each a point and a normal; by default one across each axis."""
    if mesh.dim != 3:
        raise ValueError("Slices are for a 3D mesh. Use plot.image in 2D.")
    given, planes = (
        values_on(mesh, values),
        planes or [(mesh.grid(1)[0, 0], normal) for normal in np.eye(3)[::-1]],
    )
    figure, axes = panels(1, len(planes))
    style = colours(given, background, limits)
    for ax, plane in zip(axes, planes, strict=True):
        drawn = cut(ax, mesh, given, plane, True, style)
    if label is not None:
        colour_bar(drawn, axes, label, given)
    _caption(figure, title, note, len(planes))
    return figure


def cut(
    ax: Any,
    mesh: Mesh,
    values: Array,
    plane: Plane,
    numbers: bool,
    style: dict[str, Any],
    blind: ArrayLike | None = None,
) -> Any:
    """Draw the values on a plane, and return the picture."""
    point, normal, axes, flat = view = View.of(mesh, plane)
    level, heights = point @ normal, mesh.points @ normal
    low, high = (mesh.points @ axes.T).min(axis=0), (mesh.points @ axes.T).max(axis=0)
    picture = mesh.sample(values, view.places)
    extent = (low[0], high[0], low[1], high[1])
    drawn = ax.imshow(picture, origin="lower", extent=extent, **style)
    if blind is not None:
        marks.hatch(ax, flat, mesh.sample(1.0 * np.asarray(blind), view.places))
    inside = np.pad(~np.isnan(picture), 1) * 1.0
    ax.contour(inside, [0.5], colors="0.5", linewidths=0.6, extent=extent)
    if mesh.regions:
        marks.borders(ax, _crossings(mesh.points, interfaces(mesh), heights - level) @ axes.T)
    cut = [
        k for k, e in enumerate(mesh.electrodes) if heights[e].min() <= level <= heights[e].max()
    ]
    places = mesh.electrode_centers[cut] @ axes.T
    ax.plot(*places.T, "s", color="black", markersize=3)
    if numbers:
        marks.number(ax, [mesh.names[k] for k in cut], places, low, high)
    marks.frame(ax, low, high, 0.1 if numbers else 0.02)
    axis = int(np.abs(normal).argmax())
    aligned = abs(normal[axis]) > 0.999
    where = f"{'xyz'[axis]} = {round(point[axis], 9) + 0:.3g} m"
    across = "cut across ({:g}, {:g}, {:g})".format(*normal.round(2) + 0)
    ax.set_title(where if aligned else across, fontsize=10)
    return drawn


def draw_edges(ax: Any, mesh: Mesh, view: View) -> None:
    """Draw the lines in which a plane crosses the cells' facets."""
    facets = np.vstack([mesh.boundary_facets, mesh.interior_facets])
    lines = _crossings(mesh.points, facets, (mesh.points - view.point) @ view.normal) @ view.axes.T
    ax.add_collection(LineCollection(list(lines), colors="0.6", lw=0.2))


def _crossings(points: Array, triangles: Array, heights: Array) -> Array:
    """Return the (k, 2, 3) segments in which triangles cross the level 0 of the nodes' heights."""
    ends = np.stack([triangles, np.roll(triangles, 1, axis=1)], axis=2)
    first, second = ends[(heights[ends[..., 0]] > 0) != (heights[ends[..., 1]] > 0)].T
    shares = (heights[first] / (heights[first] - heights[second]))[:, None]
    # A triangle that is crossed has just two such edges.
    return ((1 - shares) * points[first] + shares * points[second]).reshape(-1, 2, 3)


def _caption(figure: Figure, title: str | None, note: str | None, n_panels: int) -> None:
    if title is not None:
        figure.suptitle(title, parse_math=False)
    if note:
        figure.supxlabel(marks.wrapped(note, n_panels), **marks.NOTE)


def _surfaces(ax: Any, mesh: Mesh, features: Features) -> None:
    """Draw the features inside the body's wall, its creases and its electrodes."""
    corners = mesh.points[mesh.boundary_facets]
    ax.add_collection3d(Poly3DCollection(corners, color="0.5", alpha=0.05, lw=0, rasterized=True))
    if len(creases := creases_of(mesh)):
        ax.add_collection3d(Line3DCollection(mesh.points[creases], colors="0.5", linewidths=0.6))
    ax.plot(*mesh.electrode_centers.T, ".", color="black", markersize=3)
    for sign, colour in ((-1, BLUE), (1, RED)):
        if len(triangles := features.surface(sign)):
            ax.add_collection3d(Poly3DCollection(triangles, facecolors=colour, shade=True, lw=0))
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    x, y, z = np.column_stack([low, high])
    ax.set(xlim=x, ylim=y, zlim=z, xlabel="x (m)", ylabel="y (m)", zlabel="z (m)")
    ax.set_box_aspect(high - low, zoom=0.82)
    ax.view_init(elev=25, azim=-70)
    ax.locator_params(nbins=3)
    ax.tick_params(labelsize=7, pad=0)
    ax.grid(False)


def creases_of(mesh: Mesh) -> Array:
    """Return the (k, 2) edges at which the surface turns sharply."""
    facets = mesh.boundary_facets
    sides = mesh.points[facets[:, 1:]] - mesh.points[facets[:, :1]]
    normals = np.cross(sides[:, 0], sides[:, 1])
    areas = np.linalg.norm(normals, axis=1)
    normals /= areas[:, None]
    is_sliver = areas < _SLIVER * np.sum(sides**2, axis=(1, 2))
    edges = np.concatenate([mesh.edge_numbers(*ends) for ends in combinations(facets.T, 2)])
    # On a closed surface each edge has two facets, which sorting brings together.
    order = np.argsort(edges)
    first, second = (order % len(facets)).reshape(-1, 2).T
    sharp = np.abs(np.einsum("ea,ea->e", normals[first], normals[second])) < _CREASE
    sharp &= ~is_sliver[first] & ~is_sliver[second]
    return mesh.edges[edges[order[::2]][sharp]]
