"""Cutting a mesh so that it follows a phantom's objects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from eit_meshes import Mesh
from eit_meshes.cutting import Cut, edges_of
from eit_meshes.refinement import as_cut, as_mesh
from eit_meshes.simplices import signed_volumes
from eitkit.common.arrays import Array
from eitkit.synthetic.phantoms import Phantom, inner_points
from eitkit.synthetic.shapes import Shape
from eitkit.synthetic.surfaces import Field, Surface

MOST_ADDED = 1_000_000
"""The objects may add this many cells. A needle takes about 400 for each radius of its length."""

_THINNEST = 1e-8  # as a share of the body's width; a thinner layer is lost in round-off
# A cut within this share of an edge's end, and of the shape's thickness, goes through that end.
# Less would leave slivers, and more would close the gaps between nested objects.
_SNAP, _SNAP_OF_THICKNESS = 1e-4, 1e-2
# A sheet is a perfect conductor, to 1 over this, once its contrast is so many times its length
# over its thickness. A needle needs the square of that ratio.
_PERFECT = 1e3
_MOST_SHIFT = 0.1  # of a shape's thickness, by which its surface may move to keep its volume
# Where the conductivity cannot be followed, a cell is halved so many times, by the dimension, while
# its arithmetic and harmonic means differ by this share.
_HALVINGS, _UNEVEN = {2: 3, 3: 1}, 2e-3


@dataclass(frozen=True, eq=False)
class DataMesh:
    """A mesh that follows a phantom, and the phantom on it.

    Attributes:
        origins: For each cell, the one of the first mesh that it is a part of.
        arithmetic, harmonic: The conductivity's two means over each cell. They differ only where it
            varies within a cell, and its effect then lies between theirs, by Wiener's bounds.
    """

    mesh: Mesh
    origins: Array
    arithmetic: Array
    harmonic: Array


def following(mesh: Mesh, phantom: Phantom, fineness: float = 1.0) -> DataMesh:
    """Refine a mesh where a phantom needs it, and cut it along the objects' surfaces.

    Args:
        fineness: The cells at the objects are so many times smaller than they need to be.
    """
    shapes = [shape for shape, _ in phantom.objects]
    surfaces = [_surface_of(shape, mesh) for shape in shapes]
    cut = _refined(as_cut(mesh), surfaces, fineness)
    unresolved = callable(phantom.background) or not all(s.is_resolved for s in surfaces)
    if unresolved:
        cut = _refined_where_uneven(cut, mesh, phantom, surfaces)
    for shape, surface in zip(shapes, surfaces, strict=True):
        for face in surface.faces:
            levels = face.level(cut.points)[:, None]
            cut, _ = _cut_at_zero(cut, levels, 0, surface, (face.gap, shape.distance))

    # All curved surfaces are made flat in the same cells. Their errors are then alike, and a thin
    # layer between two of them keeps its thickness.
    curved = [(k, level) for k, surface in enumerate(surfaces) for level in surface.curved]
    levels = np.reshape(
        [_flattened(cut, f, surfaces[k]) for k, f in curved], (-1, len(cut.points))
    ).T
    for column, (k, _) in enumerate(curved):
        cut, levels = _cut_at_zero(cut, levels, column, surfaces[k], (shapes[k].distance,))

    insides: list[Array | None] = []
    centroids, negative = _means(cut.points, cut.cells), _means(levels, cut.cells) < 0
    for k, surface in enumerate(surfaces):
        inside = np.array(negative[:, [owner == k for owner, _ in curved]].all(axis=1))
        for level in surface.flat:
            inside[inside] = level(centroids[inside]) < 0
        insides.append(inside if surface.is_resolved else None)
    means = _two_means(cut, mesh, _with_metals_capped(phantom, surfaces, mesh), insides, unresolved)
    return DataMesh(as_mesh(cut, mesh), cut.origins, *means)


def _surface_of(shape: Shape, mesh: Mesh) -> Surface:
    shape.distance(mesh.points[:1])  # it refuses a body of too few dimensions
    surface = shape._surface(mesh.dim)
    if surface.thickness < _THINNEST * np.ptp(mesh.points):
        raise ValueError(
            f"{shape} is thinner than {_THINNEST:g} of the body. Widen it, and keep its width over "
            "its conductivity if it insulates, or their product if it conducts."
        )
    return surface


def _with_metals_capped(phantom: Phantom, surfaces: Sequence[Surface], mesh: Mesh) -> Phantom:
    """Lower each conductivity that passes a perfect conductor's, since round-off grows with it."""
    around = np.abs(Phantom(phantom.background).on(mesh, "node")).max()
    objects = []
    for (shape, value), surface in zip(phantom.objects, surfaces, strict=True):
        slenderness = surface.length / surface.thickness if surface.is_resolved else 1
        most = around * _PERFECT * max(slenderness ** (mesh.dim - 1), _PERFECT)
        objects.append((shape, value * most / abs(value) if most < abs(value) < np.inf else value))
    return Phantom(phantom.background, objects)


def _refined(cut: Cut, surfaces: Sequence[Surface], fineness: float) -> Cut:
    """Halve edges until none is longer than the surfaces allow at its ends."""
    sizes, most = np.empty(0), len(cut.cells) + MOST_ADDED * fineness**2
    while surfaces:
        known = len(sizes)
        new = np.min([surface.sizes(cut.points[known:]) for surface in surfaces], axis=0)
        sizes = np.append(sizes, new / fineness)
        cells = cut.cells[cut.cells.max(axis=1) >= known]
        edges = cut.longer_than(sizes, cells)
        if not len(edges):
            break
        if len((cut := cut.bisected(edges)).cells) > most:
            raise ValueError(
                f"Following the objects would add over {MOST_ADDED:,} cells. Use fewer or thicker "
                "ones; a thicker needle acts alike if its conductivity times its section stays."
            )
    return cut


def _refined_where_uneven(
    cut: Cut, mesh: Mesh, phantom: Phantom, surfaces: Sequence[Surface]
) -> Cut:
    """Halve the cells in which the conductivity varies, other than by the resolved objects."""
    pairs = zip(phantom.objects, surfaces, strict=True)
    rest = Phantom(phantom.background, [own for own, surface in pairs if not surface.is_resolved])
    known = 0
    for _ in range(_HALVINGS[mesh.dim]):
        new, known = cut.cells.max(axis=1) >= known, len(cut.points)
        part = replace(cut, cells=cut.cells[new], origins=cut.origins[new])
        arithmetic, harmonic = _two_means(part, mesh, rest, [None] * len(rest.objects), True)
        uneven = np.abs(arithmetic - harmonic) > _UNEVEN * np.abs(arithmetic)
        if not uneven.any():
            break
        cut = cut.bisected(edges_of(part.cells[uneven]))
    return cut


def _flattened(cut: Cut, distance: Field, surface: Surface) -> Array:
    """Return nodal values whose linear interpolant is zero on a curved surface, on average.

    The function's own values would put chords inside a convex shape, and shrink it. So each node
    gets the mean error of that interpolant in its cells, which for a quadratic function is
    (d + 1) / (d + 2) of the error at a cell's centre.
    """
    levels, corners = distance(cut.points), cut.cells.shape[1]
    near = np.zeros(len(levels), bool)
    near[cut.cells[_crossed(levels, cut.cells)]] = True
    cells = cut.cells[near[cut.cells].any(axis=1)]
    errors = (distance(_means(cut.points, cells)) - _means(levels, cells)) * corners / (corners + 1)
    volumes = np.abs(signed_volumes(cut.points, cells))
    sums, weights = (
        np.bincount(cells.ravel(), np.repeat(values, corners), len(levels))
        for values in (errors * volumes, volumes)
    )
    most = _MOST_SHIFT * surface.thickness if surface.is_resolved else 0
    return levels + np.clip(sums / np.maximum(weights, 1e-300), -most, most)


def _cut_at_zero(
    cut: Cut, levels: Array, column: int, surface: Surface, gaps: Sequence[Field]
) -> tuple[Cut, Array]:
    """Cut along the zeros of one of the (n_nodes, k) levels, in the cells that reach the shape."""
    cells = cut.cells[_crossed(levels[:, column], cut.cells)]
    for gap in gaps:
        centroids = _means(cut.points, cells)
        reaches = np.linalg.norm(cut.points[cells] - centroids[:, None], axis=2).max(axis=1)
        cells = cells[gap(centroids) < reaches]
    return cut.at_zero(
        edges_of(cells), levels, column, _SNAP, _SNAP_OF_THICKNESS * surface.thickness
    )


def _two_means(
    cut: Cut, mesh: Mesh, phantom: Phantom, insides: Sequence[Array | None], sample: bool
) -> tuple[Array, Array]:
    """Return the arithmetic and the harmonic mean of the conductivity in each cell.

    Args:
        insides: For each object the flags of its cells, or None if it must be sampled.
        sample: Whether anything must be sampled.
    """
    background, dim = phantom.background, mesh.dim
    weights = inner_points(dim, 4 - dim if sample else 0)
    places = (weights @ cut.points[cut.cells]).reshape(-1, dim) if sample else np.empty((0, dim))
    shape = len(cut.cells), len(weights)
    if callable(background):
        values = Phantom(background)(places).reshape(shape)
    else:
        values = Phantom(background).on(mesh)[cut.origins, None]
    for (own, value), inside in zip(phantom.objects, insides, strict=True):
        flags = own.distance(places).reshape(shape) < 0 if inside is None else inside[:, None]
        values = np.where(flags, value, values)
    if not (sound := np.isfinite(values) & (values.real > 0)).all():
        cell, place = np.argwhere(~sound)[0]
        raise ValueError(
            f"The conductivity must be positive, but is {values[cell, place]:g} near "
            f"{cut.points[cut.cells[cell]].mean(axis=0).round(4).tolist()}. Give an insulator a "
            "small one, such as a millionth of the body's."
        )
    means = values.mean(axis=1)
    return means, 1 / np.mean(1 / values, axis=1) if sample else means


def _crossed(levels: Array, cells: Array) -> Array:
    """Return flags for the cells that have corners on both sides of zero."""
    negative = sum((levels < 0).view(np.int8)[corner] for corner in cells.T)
    return (negative > 0) & (negative < cells.shape[1])


def _means(values: Array, cells: Array) -> Array:
    """Return the mean of nodal values over each cell's corners."""
    return sum(values[corner] for corner in cells.T) / cells.shape[1]
