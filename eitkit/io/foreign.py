"""Models from EIDORS and pyEIT."""

from typing import Any

import numpy as np
from scipy import sparse

from eit_meshes import Mesh
from eit_meshes.placement import facets_of_nodes
from eit_meshes.regions import Regions, without_overlaps
from eit_protocols import Protocol, from_abmn
from eitkit.common.arrays import Array
from eitkit.io import files, matlab
from eitkit.io.planes import in_its_plane

# What the points and the cells are called in EIDORS, and in its forerunners.
_MESH_NAMES = (("nodes", "elems"), ("vtx", "tri"), ("vtx", "simp"))


def read_eidors(
    path: files.PathLike,
    variable: str | None = None,
    *,
    scale: float = 1.0,
    points: str | None = None,
    cells: str | None = None,
) -> tuple[Mesh, Protocol | None, Array]:
    """Read an EIDORS `fwd_model`, and return its mesh, protocol and contact impedances.

    The protocol is None if the model has no stimulation.

    A file or a structure with `vtx` and `tri` or `simp` gives a mesh without electrodes. Its
    regions are those of `mat_idx`, or of a structure `materials` with `ref` and `names`.

    Args:
        variable: Which structure, if several in the file have electrodes.
        scale: Metres per unit of the file. The contact impedances are left as they are.
        points, cells: The arrays that hold those, if they have other names. One in a structure is
            named like "head.p".
    """
    with files.reading(path) as file:
        variables = matlab.load(file)
        arrays = matlab.flattened(variables)
        if points is not None or cells is not None:
            if points not in arrays or cells not in arrays or variable is not None:
                raise ValueError(
                    f"Its arrays are {_listing(arrays)}. Name one as points and one as cells, and "
                    "give no variable."
                )
            variables = {"nodes": arrays[points], "elems": arrays[cells]}
        structures = {k: v.get("fwd_model", v) for k, v in variables.items() if isinstance(v, dict)}
        models = {k: model for k, v in structures.items() if (model := _as_model(v))}
        if not models and not (
            models := {k: m for k, m in {"": _as_model(variables)}.items() if m}
        ):
            raise ValueError(
                f"None of its arrays has a mesh's usual name. They are {_listing(arrays)}. Name "
                "the two with `points` and `cells`, for read_eidors or under [mesh]."
            )
        wired = [name for name, model in models.items() if len(model.get("electrode", ()))]
        if variable not in models and (variable is not None or len(wired or models) != 1):
            raise ValueError(
                f"Its fwd_model structures are {list(models)}. Name one with `variable`."
            )
        model = models[variable or (wired or list(models))[0]]
        try:
            electrodes = _listed(model.get("electrode", ()))
            nodes = [
                np.ravel(e["faces"] if np.size(e.get("faces", ())) else e["nodes"]).astype(int) - 1
                for e in electrodes
            ]
            impedances = np.array([e.get("z_contact", 1e-4) for e in electrodes]).ravel()
            corners = np.atleast_2d(np.asarray(model["elems"], int))
            corners = corners - min(corners.min(), 1)
            patterns = [
                (
                    _dense(s["stim_pattern"]).ravel(),
                    _dense(s["meas_pattern"]).reshape(-1, len(nodes)),
                )
                for s in _listed(model.get("stimulation", ()))
            ]
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"Its model lacks a field, or has one of another kind than EIDORS gives ({error}). "
                "Each electrode needs nodes, and each stimulation stim_pattern and meas_pattern."
            ) from None
        places = np.asarray(model["nodes"], float)
        places = in_its_plane(places) if corners.shape[1:] == (3,) == places.shape[1:] else places
        mesh = _with_nodes(scale * places, corners, nodes, _regions(model, len(corners)))
        if not patterns:
            return mesh, None, impedances
        drives, senses = zip(*patterns, strict=True)
        owners = np.repeat(np.arange(len(drives)), [len(rows) for rows in senses])
        return mesh, Protocol(np.array(drives), np.vstack(senses), owners), impedances


def from_pyeit(mesh: Any, protocol: Any, current: float = 1.0) -> tuple[Mesh, Protocol]:
    """Return a mesh and a protocol for those of pyEIT, in pyEIT's order and sign.

    Each point electrode becomes the surface facets that touch its node.
    """
    cells, senses = np.asarray(mesh.element), np.asarray(protocol.meas_mat)
    if senses.ndim == 3:
        patterns, senses = np.repeat(np.arange(len(senses)), senses.shape[1]), senses.reshape(-1, 2)
    else:
        patterns, senses = senses[:, 2], senses[:, :2]
    rows = np.column_stack([np.asarray(protocol.ex_mat)[patterns], senses])
    own = _with_nodes(mesh.node[:, : cells.shape[1] - 1], cells, list(mesh.el_pos))
    return own, from_abmn(own.n_electrodes, rows, current)


def _listing(arrays: dict[str, Array]) -> str:
    """Return the arrays' names, each with its shape."""
    shapes = {name: " × ".join(map(str, array.shape)) or "1" for name, array in arrays.items()}
    return ", ".join(f"{name} ({shape})" for name, shape in sorted(shapes.items())) or "none"


def _as_model(fields: dict[str, Any]) -> dict[str, Any] | None:
    """Return a structure with the names of a `fwd_model`; None if it holds no mesh."""
    for points, cells in _MESH_NAMES:
        if points in fields and cells in fields:
            rows = [np.asarray(fields[name]) for name in (points, cells)]
            rows = [a.T if a.ndim == 2 and a.shape[1] > 4 >= len(a) else a for a in rows]
            return fields | {"nodes": rows[0], "elems": rows[1]}
    return None


def _regions(model: dict[str, Any], n_cells: int) -> Regions:
    """Return a model's materials by their names, or else by their numbers from 1."""
    materials = model.get("materials")
    if isinstance(materials, dict) and "ref" in materials:
        labels, names = np.ravel(materials["ref"]), materials.get("names", ())
        if labels.dtype.kind not in "iuf" or len(labels) != n_cells or not np.all(labels >= 0):
            raise ValueError(f"materials.ref must number each of the {n_cells} cells' material.")
        members = {int(k): np.flatnonzero(labels == k) for k in np.unique(labels[labels > 0])}
    else:
        listed, names = model.get("mat_idx", []), model.get("mat_names", ())
        several = isinstance(listed, list) or np.asarray(listed).dtype == object
        members = {
            k: np.ravel(c).astype(int) - 1 for k, c in enumerate(listed if several else [listed], 1)
        }
    titles = dict(enumerate((str(name).strip() for name in np.ravel(names)), 1))
    groups: Regions = {}
    for k, cells in members.items():
        if np.any((cells < 0) | (cells >= n_cells)):
            raise ValueError(f"mat_idx must hold cell numbers from 1 to {n_cells}. Correct it.")
        name = titles.get(k) or str(k)
        groups[name] = np.append(groups.get(name, cells[:0]), cells)
    return without_overlaps(groups, n_cells)


def _with_nodes(
    points: Array, cells: Array, electrodes: list[Array], regions: Regions | None = None
) -> Mesh:
    bare = Mesh(points, cells)
    used = np.unique(cells)  # `bare` has dropped the other points
    renumbered = [np.flatnonzero(np.isin(used, nodes)) for nodes in electrodes]
    return Mesh(bare.points, bare.cells, facets_of_nodes(bare, renumbered), regions=regions)


def _listed(structures: Any) -> list[dict[str, Any]]:
    return [structures] if isinstance(structures, dict) else list(structures)


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix, float)
