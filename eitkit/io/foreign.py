"""Models from EIDORS and pyEIT."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from eit_meshes import Mesh
from eit_meshes.regions import Regions, without_overlaps
from eit_protocols import Protocol, from_abmn
from eitkit.common.arrays import Array
from eitkit.common.reporting import warn
from eitkit.io import files, matlab
from eitkit.io.planes import in_its_plane

# What the points and the cells are called in EIDORS, and in its forerunners.
_MESH_NAMES = (("nodes", "elems"), ("vtx", "tri"), ("vtx", "simp"))
_OTHER_PHYSICS = ("current_density", "extra_nodes", "system_mat_instrument")
_OTHER_SOURCES = ("volt_pattern", "interior_sources")
_PLAIN = {
    "solve": ("eidors_default", "fwd_solve_1st_order", "aa_fwd_solve", "np_fwd_solve"),
    "system_mat": (
        "eidors_default",
        "system_mat_1st_order",
        "aa_calc_system_mat",
        "np_calc_system_mat",
    ),
    "measured_quantity": ("voltage",),
}


class EidorsModel(NamedTuple):
    """A `fwd_model`.

    Attributes:
        selected: Flags for the values of a whole frame that are the protocol's readings.
    """

    mesh: Mesh
    protocol: Protocol | None
    impedances: Array
    selected: Array | None


class _OtherPhysicsError(ValueError):
    """A model is not the complete electrode model with current drive."""


def read_eidors(
    path: files.PathLike,
    variable: str | None = None,
    *,
    scale: float = 1.0,
    points: str | None = None,
    cells: str | None = None,
) -> tuple[Mesh, Protocol | None, Array]:
    """Read an EIDORS `fwd_model`, and return its mesh, protocol and contact impedances.

    The protocol is None if the model has no stimulation. An electrode of one node is a point
    electrode. If a reading or a drive is against `gnd_node`, that node is one more electrode, the
    last. A field that changes the readings in any other way is refused.

    A file or a structure with `vtx` and `tri` or `simp` gives a mesh without electrodes. Its
    regions are those of `mat_idx`, or of a structure `materials` with `ref` and `names`.

    Args:
        variable: Which structure, if several in the file have electrodes.
        scale: Metres per unit of the file. The contact impedances are left as they are.
        points, cells: The arrays that hold those, if they have other names. One in a structure is
            named like "head.p".
    """
    return read_model(path, variable, scale=scale, points=points, cells=cells)[:3]


def read_model(
    path: files.PathLike,
    variable: str | None = None,
    *,
    scale: float = 1.0,
    points: str | None = None,
    cells: str | None = None,
) -> EidorsModel:
    """Return what `read_eidors` does, and the model's `meas_select`."""
    with files.reading(path) as file:
        return _converted(_chosen(file, variable, points, cells), scale)


def read_body(path: files.PathLike, scale: float, with_electrodes: bool) -> Mesh:
    """Return a model's mesh alone, on which its stimulation and its solver have no bearing."""
    kept = ["nodes", "elems", "materials", "mat_idx", "mat_names"]
    kept += ["electrode", "system_mat_fields"] if with_electrodes else []
    with files.reading(path) as file:
        model = _chosen(file, None, None, None)
        return _converted({name: model[name] for name in kept if name in model}, scale).mesh


def _chosen(
    file: Path, variable: str | None, points: str | None, cells: str | None
) -> dict[str, Any]:
    """Return the fields of the file's one model, or of the one that is named."""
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
    if not models and not (models := {k: m for k, m in {"": _as_model(variables)}.items() if m}):
        raise ValueError(
            f"None of its arrays has a mesh's usual name. They are {_listing(arrays)}. Name "
            "the two with `points` and `cells`, for read_eidors or under [mesh]."
        )
    wired = [name for name, model in models.items() if len(model.get("electrode", ()))]
    if variable not in models and (variable is not None or len(wired or models) != 1):
        raise ValueError(f"Its fwd_model structures are {list(models)}. Name one with `variable`.")
    return models[variable or (wired or list(models))[0]]


def _converted(model: dict[str, Any], scale: float) -> EidorsModel:
    """Return a `fwd_model` in our terms."""
    try:
        _refuse_other_physics(model)
        electrodes = _listed(model.get("electrode", ()))
        impedances = np.array([e.get("z_contact", 1e-4) for e in electrodes]).ravel()
        corners = np.atleast_2d(np.asarray(model["elems"], int))
        corners = corners - min(corners.min(), 1)
        places = np.asarray(model["nodes"], float)
        places = in_its_plane(places) if corners.shape[1:] == (3,) == places.shape[1:] else places
        given = [(_numbers(e.get("faces", ())), _numbers(e.get("nodes", ()))) for e in electrodes]
        patterns = [
            (_dense(s["stim_pattern"]).ravel(), _dense(s["meas_pattern"]).reshape(-1, len(given)))
            for s in _listed(model.get("stimulation", ()))
        ]
        inner = _numbers(model.get("system_mat_fields", {}).get("CEM_boundary", ()))
        ground, selected = _numbers(model.get("gnd_node", ())), _selected(model)
    except _OtherPhysicsError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"Its model lacks a field, or has one of another kind than EIDORS gives ({error}). "
            "Each electrode needs nodes, and each stimulation stim_pattern and meas_pattern."
        ) from None
    bare = Mesh(places, corners)  # it checks them, and drops the points that no cell has
    surface = np.vstack([np.unique(corners)[bare.boundary_facets], inner.reshape(-1, bare.dim)])
    facets = [_electrode(k, faces, nodes, surface) for k, (faces, nodes) in enumerate(given)]
    protocol = None
    if patterns:
        drives, senses = np.array([p[0] for p in patterns]), np.vstack([p[1] for p in patterns])
        owners = np.repeat(np.arange(len(drives)), [len(p[1]) for p in patterns])
        if not (_are_balanced(drives) and _are_balanced(senses)):
            facets, drives, senses = _with_ground(facets, drives, senses, ground)
            impedances = np.resize(impedances, len(facets))
        protocol = Protocol(drives, senses, owners)
        if selected is not None and len(selected) == protocol.n_readings:
            protocol = protocol.select(selected)
    mesh = Mesh(scale * places, corners, facets, regions=_regions(model, len(corners)))
    return EidorsModel(mesh, protocol, impedances, selected)


def _refuse_other_physics(model: dict[str, Any]) -> None:
    """Refuse fields with which EIDORS would give other readings than the plain model's."""
    found = [name for name in _OTHER_PHYSICS if np.size(model.get(name, ()))]
    for stimulation in _listed(model.get("stimulation", ())):
        found += [name for name in _OTHER_SOURCES if _dense(stimulation.get(name, 0)).any()]
    found += [
        f"{name} = {value!r}"
        for name, plain in _PLAIN.items()
        if isinstance(value := model.get(name), str) and value not in plain
    ]
    if found:
        raise _OtherPhysicsError(
            f"Its model has {found[0]}, which changes the readings and is not supported. If it "
            "does not matter, remove that field in EIDORS, and save the model again."
        )


def _electrode(number: int, faces: Array, nodes: Array, surface: Array) -> Array:
    """Return an electrode's own faces, its one node, or the surface's facets among its nodes."""
    if faces.size or nodes.size == 1:
        return faces.reshape(-1, surface.shape[1]) if faces.size else nodes
    covered = surface[np.isin(surface, nodes).all(axis=1)]
    if not len(covered):
        raise ValueError(
            f"Electrode {number} has {nodes.size} nodes, which cover no facet of the surface. Give "
            "it one node, or its `faces`."
        )
    return np.unique(np.sort(covered), axis=0)


def _are_balanced(rows: Array) -> bool:
    """Return whether each row adds up to 0, apart from the rounding of its numbers."""
    return bool(np.all(np.abs(rows.sum(axis=1)) <= 1e-4 * np.abs(rows).sum(axis=1)))


def _with_ground(
    electrodes: list[Array], drives: Array, senses: Array, ground: Array
) -> tuple[list[Array], Array, Array]:
    """Make the ground node an electrode, which each row is read against or returns through."""
    if ground.size != 1:
        warn(UserWarning("The model has no gnd_node, so the electrodes' mean is the ground."))
        return electrodes, drives, senses
    same = [np.array_equal(own, ground) for own in electrodes]
    if not any(same):
        electrodes, same = [*electrodes, ground], [*same, True]
    drives, senses = (np.pad(r, [(0, 0), (0, len(same) - r.shape[1])]) for r in (drives, senses))
    drives, senses = (rows - np.outer(rows.sum(axis=1), same) for rows in (drives, senses))
    return electrodes, drives, senses


def _selected(model: dict[str, Any]) -> Array | None:
    """Return the flags `meas_select`, which may be given as numbers from 1."""
    given = _dense(model.get("meas_select", ())).ravel(order="F")
    if not given.size or given.max() <= 1:
        return given > 0 if given.size else None
    count = max(len(_listed(model.get("electrode", ()))) ** 2, int(given.max()))
    return np.isin(np.arange(count) + 1, given)


def _numbers(given: Any) -> Array:
    """Return node numbers that count from 0, row by row."""
    return np.ravel(given).astype(int) - 1


def from_pyeit(mesh: Any, protocol: Any, current: float = 1.0) -> tuple[Mesh, Protocol]:
    """Return a mesh and a protocol for those of pyEIT, in pyEIT's order and sign.

    The electrodes are points, so `order=1` gives pyEIT's readings.
    """
    cells, senses = np.asarray(mesh.element), np.asarray(protocol.meas_mat)
    if senses.ndim == 3:
        patterns, senses = np.repeat(np.arange(len(senses)), senses.shape[1]), senses.reshape(-1, 2)
    else:
        patterns, senses = senses[:, 2], senses[:, :2]
    rows = np.column_stack([np.asarray(protocol.ex_mat)[patterns], senses])
    own = Mesh(mesh.node[:, : cells.shape[1] - 1], cells, list(mesh.el_pos))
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


def _listed(structures: Any) -> list[dict[str, Any]]:
    return [structures] if isinstance(structures, dict) else list(structures)


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix, float)
