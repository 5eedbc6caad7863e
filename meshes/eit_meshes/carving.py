"""Carving a 3D body of any shape, and its regions, out of a lattice of tetrahedra."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from eit_meshes.checks import require_positive
from eit_meshes.conforming import Labeller, conformed
from eit_meshes.cutting import Cut
from eit_meshes.mesh import Mesh
from eit_meshes.simplices import Array, match_facets, signed_volumes

MAX_LATTICE = 3_000_000
"""The most cells of the lattice over a body's bounding box."""

_CELLS_ACROSS = 20  # by default, along the cube root of the bounding box's volume
_STEP = 1.25  # of the lattice, over the size; that gives about as many cells as gmsh does
_OFFSET = np.array([0.2913, 0.3761, 0.1847])  # in cells; it keeps nodes off planes at round numbers
# Cells are refined, in so many rounds, where the cut gives too much the wrong material: this share
# of the geometric mean of a cell's volume and the lattice's.
_ROUNDS, _WRONG_SHARE = 3, 0.08
_LOOSE_SHARE = 0.01  # of the volume; smaller loose pieces are specks, and are dropped
_VOLUME_ERROR = 0.1  # of a region, which is worth a warning
# The weights of a tetrahedron's corners at the four points of its Gauss rule.
_GAUSS = 0.1381966 + 0.4472136 * np.eye(4)


class Part(NamedTuple):
    """A piece of a body that must not be missed, even if it is smaller than a cell.

    Attributes:
        points: (n, 3) some points all over it.
    """

    points: Array
    volume: float


def carved(
    label_at: Labeller,
    names: Mapping[int, str],
    bounds: Array,
    size: float | None,
    parts: Sequence[Part] = (),
) -> Mesh:
    """Return the mesh of all that has a label other than 0.

    Args:
        names: The region of each label; several may share one.
        bounds: (2, 3) the least and the greatest coordinates of the body.
        size: The length of the cells' edges, away from small or sharp features.
    """
    require_positive(size=size)
    size = size or float(np.prod(bounds[1] - bounds[0]) ** (1 / 3)) / _CELLS_ACROSS
    lattice, largest = _refined_for(_lattice(bounds, size), parts), (_STEP * size) ** 3 / 12
    for left in reversed(range(_ROUNDS + 1)):
        cut, materials = conformed(Cut.of(lattice.points, lattice.cells), label_at)
        volumes = np.abs(signed_volumes(cut.points, cut.cells))
        true = label_at((_GAUSS @ cut.points[cut.cells]).reshape(-1, 3)).reshape(-1, 4)
        wrong = np.bincount(cut.origins, volumes * (true != materials[:, None]).mean(axis=1))
        coarse = wrong > _WRONG_SHARE * np.sqrt(largest * np.bincount(cut.origins, volumes))
        if not left or not coarse.any():
            break
        lattice = _halved(lattice, coarse)
    for label, name in names.items():
        _check_volume(name, volumes @ (materials == label), volumes @ (true == label).mean(axis=1))
    kept = np.flatnonzero(materials != 0)
    if not kept.size:
        raise ValueError(f"No cell of size={size:g} lies in the body. Give a smaller size.")
    kept = kept[_main_piece(cut.points, cut.cells[kept], volumes[kept])]
    regions = {
        name: np.isin(materials[kept], [label for label in names if names[label] == name])
        for name in names.values()
    }
    regions = {name: flags for name, flags in regions.items() if flags.any()}
    return Mesh(cut.points, cut.cells[kept], regions=regions)


def _lattice(bounds: Array, size: float) -> Cut:
    """Return the body-centred cubic lattice over a box, whose tetrahedra are all alike."""
    step = _STEP * size
    shape = np.ceil((bounds[1] - bounds[0]) / step + _OFFSET) + 2
    if 12 * shape.prod() > MAX_LATTICE:
        raise ValueError(
            f"size={size:g} would make {12 * shape.prod():.1e} cells over a body of "
            f"{(bounds[1] - bounds[0]).round(6).tolist()}, and the limit is {MAX_LATTICE:,}. Use a "
            "larger size, in the same unit as the body."
        )
    index = np.indices(shape.astype(int))
    places = index.reshape(3, -1).T - _OFFSET - 0.5
    points = bounds[0] + step * np.vstack([places, places + 0.5])
    numbers = np.arange(len(places)).reshape(index.shape[1:])
    cells = []
    for axis in range(3):
        # Each joins two neighbouring cubes' centres to one edge of the face between those cubes.
        corner = np.moveaxis(numbers, axis, 0)
        centres = corner[:-1, :-1, :-1] + len(places), corner[1:, :-1, :-1] + len(places)
        face = [corner[1:, :-1, :-1], corner[1:, 1:, :-1], corner[1:, 1:, 1:], corner[1:, :-1, 1:]]
        cells += [np.stack([*centres, face[k - 1], face[k]], -1).reshape(-1, 4) for k in range(4)]
    return Cut.of(points, np.vstack(cells))


def _refined_for(lattice: Cut, parts: Sequence[Part]) -> Cut:
    """Return the lattice with cells at each part that are smaller than it."""
    for part in parts:
        tree, size = KDTree(part.points), part.volume ** (1 / 3) / 2
        while True:
            edges = lattice.longest_edges(lattice.cells)
            edges = edges[lattice.lengths(edges) > size]
            distances = tree.query(lattice.points[edges].mean(axis=1))[0]
            if not len(edges := edges[distances < lattice.lengths(edges)]):
                break
            lattice = lattice.bisected(edges)
    return lattice


def _halved(lattice: Cut, flags: Array) -> Cut:
    """Return the lattice with the flagged cells bisected twice."""
    lattice = Cut.of(lattice.points, lattice.cells)
    for _ in range(2):
        lattice = lattice.bisected(lattice.longest_edges(lattice.cells[flags[lattice.origins]]))
    return lattice


def _check_volume(name: str, meshed: float, true: float) -> None:
    if not meshed or abs(meshed - true) > _VOLUME_ERROR * true:
        found = (
            f"has {meshed / true:.0%} of its volume" if true else "is empty, or hidden by others"
        )
        message = f"In the mesh, the region {name!r} {found}. If it is thin, give a smaller size."
        warnings.warn(message, stacklevel=4)


def _main_piece(points: Array, cells: Array, volumes: Array) -> Array:
    """Return flags for the largest connected piece, and refuse a body with other large ones."""
    neighbours = match_facets(cells)[3]
    links = sparse.coo_array((np.ones(len(neighbours)), neighbours.T), (len(cells),) * 2)
    pieces = connected_components(links, directed=False)[1]
    sizes = np.bincount(pieces, volumes)
    if sizes.sum() - sizes.max() > _LOOSE_SHARE * sizes.sum():
        loose = pieces == np.argsort(sizes)[-2]
        place = np.average(points[cells[loose]].mean(axis=1), axis=0, weights=volumes[loose])
        raise ValueError(
            f"The body has a loose piece about {format_place(place)}, with "
            f"{volumes[loose].sum() / sizes.sum():.0%} of its volume. Join it to the rest, or "
            "leave it out. If a thin bridge joins them, give a smaller size."
        )
    return pieces == sizes.argmax()


def format_place(place: Array) -> str:
    """Return coordinates as a message gives them."""
    return f"({', '.join(f'{value:.4g}' for value in place)})"
