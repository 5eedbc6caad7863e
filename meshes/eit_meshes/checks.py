"""Checks of a mesh's arrays and of a generator's arguments."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from eit_meshes.simplices import Array, cells_of, facet_sizes, signed_volumes

MAX_CELLS = 20_000_000
MAX_ELECTRODES = 1024
MAX_GRID = 4096

_FLAT = 1e-12  # a cell's height over its width


def require_positive(**values: ArrayLike | None) -> None:
    """Refuse any given value that is not a positive, finite number."""
    for name, value in values.items():
        if value is None:
            continue
        array = np.asarray(value)
        if array.dtype.kind not in "iuf" or not np.all(np.isfinite(array) & (array > 0)):
            raise ValueError(f"{name} must be a positive number, not {value!r}.")


def require_count(name: str, value: int, least: int = 2, most: int = MAX_ELECTRODES) -> None:
    """Refuse a count that is not a whole number within its limits."""
    if not isinstance(value, int | np.integer) or not least <= value <= most:
        raise ValueError(f"{name} must be a whole number from {least} to {most}, not {value!r}.")


def require_affordable(volume: float, size: float, dim: int) -> None:
    """Refuse, before any work, a mesh size that would make too many cells."""
    cells = volume / size**dim * (2.3 if dim == 2 else 5.0)
    if cells > MAX_CELLS:
        raise ValueError(
            f"size={size:g} would make about {cells:.1e} cells, and the limit is {MAX_CELLS:,}. "
            "Use a larger size, in the same unit as the other lengths."
        )


def checked_points(points: ArrayLike) -> Array:
    """Return the points as an (n, 2) or (n, 3) array, and refuse any that are not finite."""
    array = np.array(points, dtype=float)
    if array.ndim != 2 or array.shape[1] not in (2, 3):
        raise ValueError(f"points must have shape (n, 2) or (n, 3), not {array.shape}.")
    if (bad := np.flatnonzero(~np.isfinite(array).all(axis=1))).size:
        raise ValueError(f"Point {bad[0]} is {array[bad[0]].tolist()}. Give finite coordinates.")
    return array


def checked_indices(name: str, indices: ArrayLike, width: int, n_points: int) -> Array:
    """Return a non-empty (k, width) array of point numbers."""
    array = np.asarray(indices)
    if array.ndim != 2 or array.shape[1] != width or not len(array):
        raise ValueError(
            f"{name} must be a (k, {width}) array of point numbers with k ≥ 1 to go with these "
            f"points, but its shape is {array.shape}."
        )
    if array.dtype.kind not in "iuf" or np.any(array != np.round(array)):
        raise ValueError(f"{name} must hold whole point numbers.")
    if array.min() < 0 or array.max() >= n_points:
        raise ValueError(
            f"{name} uses points {array.min():g} to {array.max():g}, but the points count "
            f"from 0 to {n_points - 1}. Subtract 1 from numbers that count from 1."
        )
    return array.astype(np.int64)


def oriented(points: Array, cells: Array) -> Array:
    """Return the cells, each with positive volume. Flat ones are refused."""
    volumes = signed_volumes(points, cells)
    # The least height is the volume over the largest facet. A needle is thin, but is not flat.
    extent = np.max([np.ptp(axis[cells.T.copy()], axis=0) for axis in points.T], axis=0)
    flat = np.flatnonzero(np.abs(volumes) <= _FLAT * extent ** points.shape[1])
    facets = [facet_sizes(points, np.delete(cells[flat], k, 1)) for k in range(cells.shape[1])]
    flat = flat[np.abs(volumes[flat]) <= _FLAT * extent[flat] * np.max(facets, axis=0)]
    if flat.size:
        raise ValueError(
            f"Cell {flat[0]} (points {cells[flat[0]].tolist()}) is flat; {flat.size} in all. "
            "Remove flat cells, or mesh the body again."
        )
    cells = cells.copy()
    cells[volumes < 0, :2] = cells[volumes < 0, 1::-1]
    return cells


def require_connected(n_cells: int, neighbours: Array) -> None:
    """Refuse cells that do not form one body."""
    graph = sparse.coo_array((np.ones(len(neighbours)), neighbours.T), shape=(n_cells, n_cells))
    count, piece = connected_components(graph, directed=False)
    if count > 1:
        smallest = np.flatnonzero(piece == np.bincount(piece).argmin())
        raise ValueError(
            f"The mesh has {count} disconnected pieces; the smallest has {smallest.size} cells, "
            f"among them cell {smallest[0]}. Merge coincident points, or remove the loose piece."
        )


def checked_electrode(name: str, given: ArrayLike, dim: int, n_points: int) -> Array:
    """Return an electrode's (k, dim) facets, or the (1, 1) node of a point electrode."""
    if np.size(given) == 1:
        return checked_indices(name, np.reshape(given, (1, 1)), 1, n_points)
    return checked_indices(name, given, dim, n_points)


def require_facets(electrodes: Sequence[Array], names: Sequence[str], cells: Array) -> None:
    """Refuse electrodes that are not made of the cells' facets or nodes, or that share one."""
    owner: dict[tuple[int, ...], str | None] = {}
    for width in {own.shape[1] for own in electrodes}:
        given = np.sort(np.vstack([own for own in electrodes if own.shape[1] == width]))
        owner |= dict.fromkeys(map(tuple, given[cells_of(cells, given) >= 0].tolist()))
    for name, own in zip(names, electrodes, strict=True):
        for facet in map(tuple, np.sort(own, axis=1).tolist()):
            if facet not in owner:
                raise ValueError(
                    f"Electrode {name} is off the surface: points {list(facet)} are not a facet of "
                    "any cell. Give each electrode as facets of the mesh, or as one of its nodes."
                )
            if owner[facet] == name:
                raise ValueError(f"Electrode {name} lists facet {list(facet)} twice. List it once.")
            if owner[facet] is not None:
                raise ValueError(
                    f"Electrodes {owner[facet]} and {name} overlap on facet {list(facet)}. "
                    "Give each facet to one electrode."
                )
            owner[facet] = name
