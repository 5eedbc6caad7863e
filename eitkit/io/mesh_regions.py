"""A mesh's regions in meshio's terms: physical groups, cell sets and arrays of labels."""

import re
from typing import Any
from urllib.parse import quote, unquote

import numpy as np

from eit_meshes import Mesh
from eit_meshes.regions import Regions, labels_of
from eitkit.common.arrays import Array

NO_REGION = "(no region)"
"""The physical group of the cells that are in no region, since Gmsh drops cells without one."""

_PREFIX = "region:"  # of an array of flags; most formats have no table of names
_LABELS = (
    r"(?i)gmsh:physical|netgen:index|\w+:ref|.*(region|material|tissue|label|domain|entityid).*"
)


def groups_of(source: Any, blocks: list[int], dim: int) -> Regions:
    """Return the cells of each group, counted through these blocks of a `meshio.Mesh`.

    A group without a name gets its number, unless it is the whole body.
    """

    def joined(key: str) -> Array:
        return np.concatenate([np.ravel(source.cell_data[key][k]) for k in blocks])

    keys = [key for key in source.cell_data if key.startswith(_PREFIX)]
    groups = {key.removeprefix(_PREFIX): np.flatnonzero(joined(key)) for key in keys}
    starts = np.cumsum([0, *(len(source.cells[k]) for k in blocks)])
    for name, members in source.cell_sets.items():
        sets = [(start, members[k]) for start, k in zip(starts, blocks, strict=False)]
        parts = [start + np.asarray(cells, int) for start, cells in sets if cells is not None]
        if not name.startswith("gmsh:") and any(part.size for part in parts):
            groups[name] = np.concatenate(parts)
    names = {
        int(value[0]): name
        for name, value in source.field_data.items()
        if np.size(value) == 2 and value[1] == dim
    }
    for key in [] if keys else [key for key in source.cell_data if re.fullmatch(_LABELS, key)][:1]:
        tags = joined(key)
        if len(tags) == starts[-1] and np.all(tags % 1 == 0):
            found = [int(tag) for tag in np.unique(tags) if tag or key != "gmsh:physical"]
            for tag in (tag for tag in found if tag in names or np.ptp(tags)):
                groups.setdefault(names.get(tag, str(tag)), np.flatnonzero(tags == tag))
    return {unquote(name): cells for name, cells in groups.items() if name != NO_REGION}


def as_arrays(mesh: Mesh) -> dict[str, Array]:
    """Return values per cell: the number of its region from 1, and flags for each region."""
    labels = labels_of(mesh.regions, mesh.n_cells)
    names = [_PREFIX + quote(name, safe="") for name in mesh.regions]
    flags = {name: (labels == k).astype(np.int32) for k, name in enumerate(names)}
    return {"region": labels + 1} | flags if flags else {}


def as_physical_groups(mesh: Mesh, first: int) -> tuple[Array, dict[str, Array]]:
    """Return each cell's tag, which is `first` or above, and the table of the tags' names."""
    labels = 1 + labels_of(mesh.regions, mesh.n_cells)
    names = [NO_REGION, *(_physical_name(name) for name in mesh.regions)]
    tags = {names[k]: np.array([first + k, mesh.dim]) for k in np.unique(labels)}
    return first + labels, tags if mesh.regions else {}


def _physical_name(name: str) -> str:
    """Return a name without quotes or line breaks, which is not an electrode's either."""
    return re.sub(r"^e(?=lectrode \d+$)", "%65", quote(name, safe=" "))
