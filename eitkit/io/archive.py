"""The result archive: a NumPy .npz file of plain arrays and JSON text."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from eit_meshes import Chest, Mesh
from eit_meshes.mesh import Scan
from eit_meshes.regions import labels_of
from eitkit.common.arrays import Array
from eitkit.io import files

FORMAT_VERSION = 1

_MESH = ("points", "cells", "electrode_facets", "electrode_of_facet", "electrode_names")
_PASSIVE = ("passive_facets", "passive_of_facet")
_SCAN = ("scan_affine", "scan_shape", "scan_scale")


def write(
    path: files.PathLike, mesh: Mesh, settings: dict[str, Any], arrays: dict[str, Any]
) -> None:
    """Write a mesh, settings and further arrays."""
    parts = (mesh.points, mesh.cells, *_stacked(mesh.electrodes, mesh.dim), mesh.names)
    content: dict[str, Any] = dict(zip(_MESH, parts, strict=True)) | arrays
    if mesh.passive:
        content |= dict(zip(_PASSIVE, _stacked(mesh.passive, mesh.dim), strict=True))
    if mesh.scan is not None:
        content |= dict(zip(_SCAN, mesh.scan, strict=True))
    if isinstance(mesh, Chest):
        content |= {"region_names": list(mesh.regions), "regions": list(mesh.regions.values())}
    elif mesh.regions:
        labels = labels_of(mesh.regions, mesh.n_cells)
        content |= {"region_names": list(mesh.regions), "region_of_cell": labels}
    content |= {"format_version": FORMAT_VERSION, "settings": json.dumps(plain(settings))}
    with files.atomic(path) as temporary, open(temporary, "wb") as file:
        np.savez_compressed(file, **content)


def read(
    path: files.PathLike, wanted: Sequence[str]
) -> tuple[Mesh, dict[str, Any], dict[str, Array]]:
    """Return the mesh, the settings and all arrays, among which the `wanted` must be."""
    with files.reading(path) as file:
        arrays = files.npz(file)
        version = arrays.get("format_version")
        files.require_version(
            None if version is None else version.tolist(), FORMAT_VERSION, "a result"
        )
        if lacking := sorted({*_MESH, "settings", *wanted} - set(arrays)):
            raise ValueError(f"It is not a whole result: it lacks {lacking}.")
        points, cells, facets, owners, names = (arrays[name] for name in _MESH)
        electrodes, regions, scan = _unstacked(facets, owners), {}, None
        passive = _unstacked(*(arrays[name] for name in _PASSIVE)) if _PASSIVE[0] in arrays else []
        if _SCAN[0] in arrays:
            affine, shape, scale = (arrays[name] for name in _SCAN)
            scan = Scan(affine, tuple(shape.tolist()), float(scale))
        if "region_of_cell" in arrays:
            numbered = enumerate(arrays["region_names"].tolist())
            regions = {name: arrays["region_of_cell"] == k for k, name in numbered}
        mesh = Mesh(points, cells, electrodes, names.tolist(), regions, passive=passive, scan=scan)
        if "regions" in arrays:
            named = zip(arrays["region_names"].tolist(), arrays["regions"], strict=True)
            mesh = Chest(mesh, dict(named))
        return mesh, json.loads(str(arrays["settings"])), arrays


def _stacked(electrodes: Sequence[Array], dim: int) -> tuple[Array, Array]:
    """Return all facets, and the electrode of each. A point is a facet with one node repeated."""
    facets = [np.broadcast_to(own, (len(own), dim)) for own in electrodes]
    owners = np.repeat(np.arange(len(facets)), [len(own) for own in facets])
    return np.vstack([np.empty((0, dim), int), *facets]), owners


def _unstacked(facets: Array, owners: Array) -> list[Array]:
    electrodes = [facets[owners == k] for k in np.unique(owners)]
    return [own if np.ptp(own) else own[:, :1] for own in electrodes]


def plain(value: Any) -> Any:
    """Return what JSON can hold of a value; other objects become their descriptions."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if (
        value is None
        or isinstance(value, str | int)
        or (isinstance(value, float) and np.isfinite(value))
    ):
        return value
    return getattr(value, "__name__", repr(value))
