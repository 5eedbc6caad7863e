"""The mesh: points, cells, electrodes and regions."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, fields
from itertools import combinations
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from eit_meshes import checks, grids
from eit_meshes.graph import Graph
from eit_meshes.lazy import lazy
from eit_meshes.location import locate
from eit_meshes.regions import Regions, cell_values, checked_regions, labels_of
from eit_meshes.simplices import Array, facet_sizes, hat_gradients, match_facets, signed_volumes


def _frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


def _checked_names(names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    given = tuple(map(str, range(count) if names is None else names))
    if len(set(given)) != len(given) or len(given) != count:
        raise ValueError(f"Give {count} different names, one for each electrode.")
    return given


class Scan(NamedTuple):
    """The voxels that a mesh was made from.

    Attributes:
        affine: (4, 4) from a voxel's indices to its centre, in the file's own unit.
        shape: The number of voxels along each index.
        scale: Metres per unit of the file.
    """

    affine: Array
    shape: tuple[int, ...]
    scale: float


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Mesh:
    """A connected body of triangles or tetrahedra, with electrodes.

    Cells keep their order and are turned to have positive volume. Points that no cell uses
    are dropped; the others keep their order.

    Args:
        points: (n_nodes, dim) coordinates in metres, with dim 2 or 3.
        cells: (n_cells, dim + 1) point numbers, counted from 0.
        electrodes: For each, a (k, dim) array of facets, or one node for a point electrode. They
            may lie on the surface or inside.
        names: What errors and plots call the electrodes; their numbers by default.
        regions: For each name, such as a tissue's, the numbers of its cells or a flag per cell.
            They must not overlap, and need not cover the body.
        passive: The facets of each conductor that is neither driven nor read, such as a metal wall.
        scan: The voxels that it was made from, on which its images are saved as NIfTI.

    Attributes:
        electrodes: A point electrode's array has the shape (1, 1).
        regions: For each name, the sorted numbers of its cells.
        boundary_facets: (k, dim) facets that belong to one cell.
        boundary_cells: (k,) that cell.
        interior_facets: (k, dim) facets between two cells.
        neighbours: (k, 2) the two cells beside each interior facet.
    """

    points: Array
    cells: Array
    electrodes: tuple[Array, ...]
    names: tuple[str, ...]
    boundary_facets: Array
    boundary_cells: Array
    interior_facets: Array
    neighbours: Array
    regions: Regions
    passive: tuple[Array, ...] = ()
    scan: Scan | None = None

    def __init__(
        self,
        points: ArrayLike,
        cells: ArrayLike,
        electrodes: Sequence[ArrayLike] = (),
        names: Sequence[str] | None = None,
        regions: Mapping[str, ArrayLike] | None = None,
        *,
        passive: Sequence[ArrayLike] = (),
        scan: Scan | None = None,
    ) -> None:
        points = checks.checked_points(points)
        n, dim = points.shape
        cells = checks.oriented(points, checks.checked_indices("cells", cells, dim + 1, n))
        names = _checked_names(names, len(electrodes))
        labels = [*names, *(f"passive {k}" for k in range(len(passive)))]
        patches = [
            checks.checked_electrode(f"Electrode {label}", facets, dim, n)
            for label, facets in zip(labels, [*electrodes, *passive], strict=True)
        ]
        boundary, outer, interior, neighbours = match_facets(cells)
        checks.require_connected(len(cells), neighbours)
        checks.require_facets(patches, labels, cells)

        used = np.bincount(cells.ravel(), minlength=n) > 0
        number = np.cumsum(used) - 1
        conductors = tuple(_frozen(number[facets]) for facets in patches)
        checked = {
            "points": _frozen(points[used]),
            "cells": _frozen(number[cells]),
            "electrodes": conductors[: len(names)],
            "passive": conductors[len(names) :],
            "scan": scan,
            "names": names,
            "boundary_facets": _frozen(number[boundary]),
            "boundary_cells": _frozen(outer),
            "interior_facets": _frozen(number[interior]),
            "neighbours": _frozen(neighbours),
            "regions": checked_regions(regions, len(cells)),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        regions = f", {len(self.regions)} region{'s' * (len(self.regions) > 1)}"
        return (
            f"Mesh({self.dim}D, {self.n_nodes:,} nodes, {self.n_cells:,} cells, "
            f"{self.n_electrodes} electrodes{regions if self.regions else ''})"
        )

    @property
    def dim(self) -> int:
        """The dimension of space, which is 2 or 3."""
        return self.points.shape[1]

    @property
    def n_nodes(self) -> int:
        """The number of points."""
        return len(self.points)

    @property
    def n_cells(self) -> int:
        """The number of triangles or tetrahedra."""
        return len(self.cells)

    @property
    def n_electrodes(self) -> int:
        """The number of electrodes."""
        return len(self.electrodes)

    @lazy
    def volumes(self) -> Array:
        """(n_cells,) areas in m² in 2D, and volumes in m³ in 3D."""
        return _frozen(signed_volumes(self.points, self.cells))

    @lazy
    def centroids(self) -> Array:
        """(n_cells, dim) centres of the cells, in metres."""
        return _frozen(self.points[self.cells].mean(axis=1))

    @lazy
    def gradients(self) -> Array:
        """(n_cells, dim + 1, dim) gradient in each cell of each of its corners' hat functions."""
        return _frozen(hat_gradients(self.points, self.cells))

    @lazy
    def edges(self) -> Array:
        """(n_edges, 2) point numbers, the smaller first, in lexicographic order."""
        return _frozen(np.column_stack(np.divmod(self._edge_keys, self.n_nodes)))

    @lazy
    def electrode_sizes(self) -> Array:
        """(n_electrodes,) lengths in metres in 2D, and areas in m² in 3D; 0 for a point."""
        return _frozen(np.array([self.facet_sizes(e).sum() for e in self.electrodes]))

    @lazy
    def electrode_centers(self) -> Array:
        """(n_electrodes, dim) centres of mass of the electrodes, in metres."""
        centers = [
            np.average(
                self.points[e].mean(axis=1), axis=0, weights=self.facet_sizes(e) + (e.size == 1)
            )
            for e in self.electrodes
        ]
        return _frozen(np.reshape(centers, (-1, self.dim)))

    def replace(self, **changes: Any) -> "Mesh":
        """Return a `Mesh` with some arguments changed."""
        if changes.keys() == {"points"} and np.shape(changes["points"]) == self.points.shape:
            points = checks.checked_points(changes["points"])
            if np.array_equal(checks.oriented(points, self.cells), self.cells):
                moved = object.__new__(Mesh)  # its facets need not be matched again
                moved.__dict__.update({f.name: getattr(self, f.name) for f in fields(self)})
                moved.__dict__["points"] = _frozen(points)
                return moved
        kept = ("points", "cells", "electrodes", "names", "regions", "passive", "scan")
        return Mesh(**{name: getattr(self, name) for name in kept} | changes)

    def with_passive(self, electrodes: Sequence[int | str]) -> "Mesh":
        """Return the mesh in which these electrodes, by number or name, are passive conductors.

        The protocol then does not count them.

        Example:
            >>> import eitkit as ek
            >>> ek.meshes.disk(n_electrodes=17).with_passive([16]).n_electrodes
            16
        """
        numbers = {key: k for k, name in enumerate(self.names) for key in (k, name)}
        if unknown := [key for key in electrodes if key not in numbers]:
            raise ValueError(f"The mesh has no electrode {unknown[0]!r}, only {list(self.names)}.")
        chosen = sorted({numbers[key] for key in electrodes})
        kept = [k for k in range(self.n_electrodes) if k not in chosen]
        return self.replace(
            electrodes=[self.electrodes[k] for k in kept],
            names=[self.names[k] for k in kept],
            passive=[*self.passive, *(self.electrodes[k] for k in chosen)],
        )

    def renamed(self, names: Sequence[str]) -> Self:
        """Return the same mesh with other names for its electrodes."""
        other = copy(self)
        object.__setattr__(other, "names", _checked_names(names, self.n_electrodes))
        return other

    def facet_sizes(self, facets: Array) -> Array:
        """Return the (k,) lengths (2D) or areas (3D) of facets, given as (k, dim) nodes."""
        return facet_sizes(self.points, facets)

    def edge_numbers(self, start: Array, end: Array) -> Array:
        """Return the rows of `edges` that join the given points."""
        return np.searchsorted(self._edge_keys, self._edge_key(start, end))

    def basis_of(self, values: ArrayLike) -> str:
        """Return "cell" or "node", whichever the number of these values matches."""
        shape = np.shape(values)
        if shape not in ((self.n_cells,), (self.n_nodes,)):
            raise ValueError(
                f"Give one value per cell ({self.n_cells}) or per node ({self.n_nodes}) of "
                f"this mesh, not an array of shape {shape}."
            )
        return "cell" if shape == (self.n_cells,) else "node"

    def positions(self, basis: str) -> Array:
        """Return the (n, dim) centroids for the basis "cell", and the points for "node"."""
        return self.centroids if self._is_cell(basis) else self.points

    def masses(self, basis: str) -> Array:
        """Return the (n,) area or volume that belongs to each cell or node."""
        if self._is_cell(basis):
            return self.volumes
        corners = self.dim + 1
        return np.bincount(self.cells.ravel(), np.repeat(self.volumes / corners, corners))

    def on_nodes(self, values: ArrayLike) -> Array:
        """Return (n_nodes,) values. Values per cell are averaged by volume; others stay."""
        if self.basis_of(values) == "node":
            return np.asarray(values)
        if np.iscomplexobj(values):
            return self.on_nodes(np.real(values)) + 1j * self.on_nodes(np.imag(values))
        amounts = np.repeat(self.volumes * values, self.dim + 1) / (self.dim + 1)
        return np.bincount(self.cells.ravel(), amounts) / self.masses("node")

    def by_region(self, values: Mapping[str, Any], basis: str = "cell") -> Array:
        """Return (n,) values per cell or node, from one for each region's name.

        The key "other" is for the cells in no region. A node gets the mean of its cells.

        Example:
            >>> import eitkit as ek
            >>> square = [(0, 0), (1, 0), (1, 1), (0, 1)]
            >>> mesh = ek.meshes.Mesh(square, [(0, 1, 2), (0, 2, 3)], regions={"bone": [1]})
            >>> mesh.by_region({"bone": 0.02, "other": 0.4})
            array([0.4 , 0.02])
        """
        per_cell = cell_values(self.regions, self.n_cells, values)
        return per_cell if self._is_cell(basis) else self.on_nodes(per_cell)

    def exposures(self, basis: str) -> Array:
        """Return the (n,) length or area of the surface that belongs to each cell or node."""
        sizes = self.facet_sizes(self.boundary_facets)
        if self._is_cell(basis):
            return np.bincount(self.boundary_cells, sizes, self.n_cells)
        shares = np.repeat(sizes / self.dim, self.dim)
        return np.bincount(self.boundary_facets.ravel(), shares, self.n_nodes)

    def grid(
        self,
        n: int | Sequence[int],
        z: float | None = None,
        *,
        square: bool = False,
        plane: grids.Plane | None = None,
    ) -> Array:
        """Return the (n, n, dim) centres of pixels over the bounding box, row 0 at the top.

        Args:
            n: Also (ny, nx); or in 3D (nz, ny, nx) for a volume, whose slice 0 is the lowest.
            z: In 3D, the pixels' height; by default the mean height of the electrodes.
            square: Widen the box about its middle, so that the pixels are square.
            plane: In 3D, a point and a normal in place of `z`. The top is then toward z.
        """
        shape = grids.grid_shape(n, self.dim)
        if plane is not None and (z is not None or (len(shape), self.dim) != (2, 3)):
            raise ValueError("plane is for a slice of a 3D body, and replaces z. Drop either.")
        if z is not None and len(shape) == 3:
            raise ValueError("z is for a slice, and this grid is a volume. Drop either.")
        if plane is not None:
            point, normal, axes = grids.plane_frame(self.points, plane)
            flat = grids.centres(self.points @ axes.T, shape, square)
            return flat @ axes + point @ normal * normal
        flat = grids.centres(self.points[:, : len(shape)], shape, square)
        if len(shape) == self.dim:
            return flat
        marks = self.electrode_centers if self.electrodes else self.points
        return np.dstack([flat, np.full(shape, marks[:, 2].mean() if z is None else z)])

    def graph(self, basis: str) -> Graph:
        """Return the `Graph` of the cells or nodes, on which priors are built."""
        positions, masses, exposures = (
            self.positions(basis),
            self.masses(basis),
            self.exposures(basis),
        )
        if self._is_cell(basis):
            borders = self.facet_sizes(self.interior_facets)
            return Graph(positions, masses, self.neighbours, borders, exposures, cells=self.cells)
        ends = [self.edge_numbers(*pair) for pair in combinations(self.cells.T, 2)]
        shares = np.bincount(np.ravel(ends), np.tile(self.volumes, len(ends))) / len(ends)
        lengths = np.linalg.norm(np.subtract(*self.points[self.edges.T]), axis=1)
        columns = np.repeat(self.cells, self.dim, axis=0)
        starts = np.arange(len(columns) + 1) * (self.dim + 1)
        slopes = sparse.csr_array(
            (self.gradients.swapaxes(1, 2).flatten(), columns.ravel(), starts)
        )
        borders = self.dim * shares / lengths
        return Graph(
            positions, masses, self.edges, borders, exposures, (slopes, self.volumes), self.cells
        )

    def interpolation(self, positions: ArrayLike, basis: str) -> sparse.csr_array:
        """Return the sparse matrix from cell or node values to those at (k, dim) positions.

        A position outside the body takes its value from a nearby cell, which suits two meshes
        whose outlines differ slightly.
        """
        return self.sampler(positions, basis)[0]

    def sample(self, values: ArrayLike, positions: ArrayLike) -> Array:
        """Return cell or node values at (..., dim) positions; NaN outside the body."""
        matrix, inside = self.sampler(positions, self.basis_of(values))
        sampled = np.where(inside, matrix @ np.asarray(values), np.nan)
        return sampled.reshape(np.shape(positions)[:-1])

    def sampler(self, positions: ArrayLike, basis: str) -> tuple[sparse.csr_array, Array]:
        """Return the `interpolation` matrix, and flags for the positions inside the body."""
        positions = np.asarray(positions, dtype=float)
        if positions.shape[-1:] != (self.dim,) or not np.isfinite(positions).all():
            raise ValueError(f"Each position needs {self.dim} finite coordinates on this mesh.")
        cell, weights, inside = locate(
            self.points[self.cells], self.gradients, positions.reshape(-1, self.dim)
        )
        columns = self.cells[cell]
        if self._is_cell(basis):
            columns, weights = cell[:, None], np.ones((len(cell), 1))
        starts = np.arange(len(cell) + 1) * columns.shape[1]
        shape = (len(cell), len(self.positions(basis)))
        return sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=shape), inside

    @staticmethod
    def _is_cell(basis: str) -> bool:
        if basis not in ("cell", "node"):
            raise ValueError(f'basis must be "cell" or "node", not {basis!r}.')
        return basis == "cell"

    def _edge_key(self, start: Array, end: Array) -> Array:
        return np.minimum(start, end) * self.n_nodes + np.maximum(start, end)

    @lazy
    def _edge_keys(self) -> Array:
        keys = np.sort([self._edge_key(*pair) for pair in combinations(self.cells.T, 2)], axis=None)
        return keys[np.append(True, np.diff(keys) > 0)]


def interfaces(mesh: Mesh) -> Array:
    """Return the (k, dim) facets between one region and another, or the rest of the body."""
    labels = labels_of(mesh.regions, mesh.n_cells)[mesh.neighbours]
    return mesh.interior_facets[labels[:, 0] != labels[:, 1]]


def electrode_widths(mesh: Mesh) -> Array:
    """Return each electrode's length, or the side of a square as large in 3D.

    A point electrode acts as one about as wide as its cells, and gets their size.
    """
    widths = mesh.electrode_sizes ** (1 / (mesh.dim - 1))
    for k in np.flatnonzero(widths == 0):
        around = (mesh.cells == mesh.electrodes[k].item()).any(axis=1)
        widths[k] = mesh.volumes[around].mean() ** (1 / mesh.dim)
    return widths
