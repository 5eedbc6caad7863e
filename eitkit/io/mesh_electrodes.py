"""A mesh's electrodes in meshio's terms: groups of facets, and of single nodes."""

import re
from typing import Any, NamedTuple

import numpy as np

from eit_meshes import Mesh
from eit_meshes.simplices import cells_of
from eitkit.common.arrays import Array
from eitkit.common.reporting import warn

_WALL = 3.0  # a wall is at least so many times as large as a typical electrode
_ELECTRODE, _PASSIVE = r"(?i).*ele[ck].*|el?[ _-]?\d+", r"passive \d+"


class Block(NamedTuple):
    """Facets, or nodes, of conductors.

    Attributes:
        numbers: Each one's electrode from 1, or passive conductor from −1 down.
        cells: For each, a cell that it belongs to.
    """

    corners: Array
    numbers: Array
    cells: Array


def blocks_of(mesh: Mesh) -> list[Block]:
    """Return a block of the conductors' facets and one of their nodes, unless it would be empty."""
    numbered = [*enumerate(mesh.electrodes, 1), *((-k, e) for k, e in enumerate(mesh.passive, 1))]
    blocks = []
    for width in (mesh.dim, 1):
        if chosen := [(k, own) for k, own in numbered if own.shape[1] == width]:
            corners = np.vstack([own for _, own in chosen])
            numbers = np.concatenate([np.full(len(own), k) for k, own in chosen])
            blocks.append(Block(corners, numbers, cells_of(mesh.cells, corners)))
    return blocks


def groups_of(source: Any, dim: int) -> dict[str, Array]:
    """Return facets by their group's name or number, and single nodes that are electrodes."""
    numbered = "electrode" in source.cell_data
    nodes = {
        name: own
        for name, own in _groups(source, 1).items()
        if len(own) == 1 and (numbered or re.fullmatch(_ELECTRODE, name))
    }
    return {
        k: own if np.ptp(own) else own[:, :1] for k, own in _groups(source, dim).items()
    } | nodes


def passive_names(groups: dict[str, Array]) -> list[str]:
    """Return the groups that `write_mesh` gave to passive conductors."""
    return sorted((name for name in groups if re.fullmatch(_PASSIVE, name)), key=_numbers_in)


def _numbers_in(name: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", name)]


def _groups(source: Any, dim: int) -> dict[str, Array]:
    """Return the simplices with `dim` corners by their group's name, or else by its number."""
    blocks = [k for k, block in enumerate(source.cells) if block.dim == dim - 1]
    if not blocks:
        return {}
    facets = np.vstack([source.cells[k].data[:, :dim] for k in blocks])
    starts = np.cumsum([0, *(len(source.cells[k]) for k in blocks)])
    groups = {}
    for name, members in source.cell_sets.items():
        parts = [
            s + np.asarray(members[k], int)
            for s, k in zip(starts, blocks, strict=False)
            if members[k] is not None
        ]
        if not name.startswith("gmsh:") and any(part.size for part in parts):
            groups[name] = facets[np.concatenate(parts)]
    whole = [name for name, data in source.cell_data.items() if data[0].dtype.kind in "iu"]
    for key in [k for k in ("electrode", "gmsh:physical", *whole) if k in source.cell_data][:1]:
        tags = np.concatenate([source.cell_data[key][k].ravel() for k in blocks]).astype(int)
        names = {
            int(v[0]): name
            for name, v in source.field_data.items()
            if np.size(v) == 2 and v[1] == dim - 1
        }
        if key != "gmsh:geometrical":
            groups = {
                names.get(t, str(t)): facets[tags == t] for t in np.unique(tags[tags > 0])
            } | groups
        if key == "electrode":
            groups |= {f"passive {-t - 1}": facets[tags == t] for t in np.unique(tags[tags < 0])}
    return groups


def electrode_names(groups: dict[str, Array], points: Array) -> list[str]:
    """Return the groups that are electrodes, in order."""
    marked = [name for name in groups if re.fullmatch(_ELECTRODE, name)]
    numbered = {name: facets for name, facets in groups.items() if re.search(r"\d", name)}
    names = marked or _without_walls(numbered or groups, points)
    return sorted(names, key=_numbers_in)


def _without_walls(groups: dict[str, Array], points: Array) -> list[str]:
    """Return the groups but for large ones that touch another, as no electrodes do."""
    if not groups:
        return []
    nodes = {name: np.unique(facets) for name, facets in groups.items()}
    shared = np.bincount(np.concatenate(list(nodes.values()))) > 1
    edges = {name: points[f[:, 1:]] - points[f[:, :1]] for name, f in groups.items()}
    sizes = {name: np.sqrt(np.linalg.det(e @ e.swapaxes(1, 2))).sum() for name, e in edges.items()}
    largest = _WALL * np.quantile(list(sizes.values()), 0.5, method="lower")
    walls = [name for name in groups if sizes[name] > largest and shared[nodes[name]].any()]
    if walls:
        message = f"The mesh's groups {walls} were taken as its wall, and not as electrodes."
        warn(UserWarning(f"{message} Name the electrodes with `electrodes` to say otherwise."))
    return [name for name in groups if name not in walls]
