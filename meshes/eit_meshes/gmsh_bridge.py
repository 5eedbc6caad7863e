"""Meshing through pygmsh, which is imported only when it is needed."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from eit_meshes.checks import require_positive
from eit_meshes.gmsh_session import empty_model
from eit_meshes.mesh import Mesh
from eit_meshes.outline import GROWTH, Grading
from eit_meshes.regions import without_overlaps
from eit_meshes.simplices import Array

_SIMPLEX_TYPES = {1: 1, 2: 2, 3: 4}  # gmsh's numbers for segment, triangle and tetrahedron


def from_geometry(
    describe: Callable[[Any], object],
    electrodes: Sequence[str],
    size: float,
    *,
    edge_size: float | None = None,
    kernel: str = "occ",
) -> Mesh:
    """Mesh a geometry that you draw with pygmsh, in metres, and return the `Mesh`.

    Args:
        describe: Gets an empty pygmsh geometry and draws the body in it, a 2D body in the plane
            z = 0. It labels each electrode's curves (2D) or surfaces (3D) with `add_physical`.
            Parts of the body that it labels so become regions; of two that overlap, the smaller.
        electrodes: Those labels, in the order in which the electrodes count.
        size: The largest cell size.
        edge_size: Cell size at the electrodes' edges; half of `size` by default.
        kernel: "occ" for `pygmsh.occ.Geometry`, "geo" for `pygmsh.geo.Geometry`.
    """
    require_positive(size=size, edge_size=edge_size)
    if kernel not in ("occ", "geo"):
        raise ValueError(f'kernel must be "occ" or "geo", not {kernel!r}.')
    with empty_model() as gmsh:
        import pygmsh

        geometry = getattr(pygmsh, kernel).Geometry()  # entering it would take over the session
        describe(geometry)
        # pygmsh creates its physical groups only when it meshes, and the grading needs them.
        # Meshing the points alone costs nothing, but pygmsh then fails to export the groups.
        with suppress(AssertionError, IndexError):
            geometry.generate_mesh(dim=0, verbose=False)
        dim = gmsh.model.getDimension()
        if dim < 2:
            raise ValueError("The geometry has no surface or volume. Add the body itself.")
        groups = _labelled(gmsh, dim - 1, electrodes)
        _grade(gmsh, groups, dim, Grading(size, min(size, edge_size or size / 2)))
        gmsh.model.mesh.generate(dim)
        return _read(gmsh, dim, groups, electrodes)


def _labelled(gmsh: Any, dim: int, names: Sequence[str]) -> list[list[int]]:
    """Return the entities of each named physical group."""
    groups = {
        gmsh.model.getPhysicalName(*group): gmsh.model.getEntitiesForPhysicalGroup(*group).tolist()
        for group in gmsh.model.getPhysicalGroups(dim)
    }
    for name in names:
        if name not in groups:
            raise ValueError(
                f"No {'curve' if dim == 1 else 'surface'} is labelled {name!r}; the labels are "
                f"{sorted(groups)}. Label each electrode with add_physical."
            )
    return [groups[name] for name in names]


def _grade(gmsh: Any, groups: list[list[int]], dim: int, grading: Grading) -> None:
    patches = [[(dim - 1, tag) for tag in group] for group in groups]
    rims = [gmsh.model.getBoundary(patch, oriented=False) for patch in patches]
    # An electrode that is a closed curve has no ends: its corners stand in for them.
    rims = [
        rim or gmsh.model.getBoundary(patch, combined=False, oriented=False)
        for rim, patch in zip(rims, patches, strict=True)
    ]
    field = gmsh.model.mesh.field
    distance, threshold = field.add("Distance"), field.add("Threshold")
    listing = "PointsList" if dim == 2 else "CurvesList"
    field.setNumbers(distance, listing, [abs(tag) for rim in rims for _, tag in rim])
    field.setNumber(distance, "Sampling", 60)
    field.setNumber(threshold, "InField", distance)
    field.setNumber(threshold, "SizeMin", grading.edge_size)
    field.setNumber(threshold, "SizeMax", grading.size)
    field.setNumber(threshold, "DistMin", 0)
    field.setNumber(threshold, "DistMax", max(grading.size - grading.edge_size, 1e-300) / GROWTH)
    field.setAsBackgroundMesh(threshold)
    gmsh.option.setNumber("Mesh.MeshSizeMax", grading.size)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)


def _read(gmsh: Any, dim: int, groups: list[list[int]], names: Sequence[str]) -> Mesh:
    """Read through gmsh itself, because pygmsh's cell sets hold global element tags."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    points = np.zeros((int(tags.max()) + 1, 3))
    points[tags] = coordinates.reshape(-1, 3)
    if dim == 2 and np.ptp(points[tags, 2]) > 1e-9 * np.ptp(points[tags]):
        raise ValueError("The geometry has surfaces out of the plane but no volume. Add one.")

    def simplices(k: int, entity: int) -> Array:
        nodes = gmsh.model.mesh.getElementsByType(_SIMPLEX_TYPES[k], entity)[1]
        return nodes.astype(np.int64).reshape(-1, k + 1)

    electrodes = [np.vstack([simplices(dim - 1, tag) for tag in group]) for group in groups]
    parts = {tag: simplices(dim, tag) for _, tag in gmsh.model.getEntities(dim)}
    entities = np.repeat(list(parts), [len(cells) for cells in parts.values()])
    labelled = {
        gmsh.model.getPhysicalName(*group) or str(group[1]): np.flatnonzero(
            np.isin(entities, gmsh.model.getEntitiesForPhysicalGroup(*group))
        )
        for group in gmsh.model.getPhysicalGroups(dim)
    }
    regions = without_overlaps(labelled, len(entities))
    return Mesh(points[:, :dim], np.vstack(list(parts.values())), electrodes, names, regions)
