"""Known tensors that the conductivity multiplies."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from eit_meshes import Mesh
from eit_meshes.regions import OTHER, labels_of, require_named
from eitkit.common.arrays import Array

Anisotropy = Array | dict[str, Array]
"""One tensor, one per cell, or one for some regions by name."""

_ASYMMETRY = 1e-6  # of a tensor's size; less is round-off, as in a file


def checked_anisotropy(mesh: Mesh, given: ArrayLike | Mapping[str, ArrayLike]) -> Anisotropy:
    """Return symmetric tensors, and refuse any that no passive material has."""
    square = (mesh.dim, mesh.dim)
    if not isinstance(given, Mapping):
        return _checked("anisotropy", given, [square, (mesh.n_cells, *square)])
    require_named(mesh.regions, given)
    return {name: _checked(f"The anisotropy of {name!r}", v, [square]) for name, v in given.items()}


def in_each_cell(anisotropy: Anisotropy | None, mesh: Mesh) -> Array | None:
    """Return (n_cells, dim, dim) tensors; a region without one gets the identity."""
    if isinstance(anisotropy, dict):
        tensors = [anisotropy.get(name, np.eye(mesh.dim)) for name in [*mesh.regions, OTHER]]
        return np.array(tensors)[labels_of(mesh.regions, mesh.n_cells)]
    shape = (mesh.n_cells, mesh.dim, mesh.dim)
    return None if anisotropy is None else np.broadcast_to(anisotropy, shape)


def carried_over(anisotropy: Anisotropy | None, source: Mesh, target: Mesh) -> Anisotropy | None:
    """Return the anisotropy for another mesh of the same body."""
    per_cell = isinstance(anisotropy, np.ndarray) and anisotropy.ndim == 3
    if not per_cell or np.array_equal(source.cells, target.cells):
        return anisotropy
    return np.asarray(anisotropy)[source.interpolation(target.centroids, "cell").indices]


def _checked(name: str, given: ArrayLike, shapes: list[tuple[int, ...]]) -> Array:
    tensors = np.asarray(given)
    if tensors.dtype.kind not in "iuf" or tensors.shape not in shapes:
        raise ValueError(
            f"{name} must be real, with the shape {' or '.join(map(str, shapes))}, not "
            f"{tensors.dtype.name} of shape {tensors.shape}."
        )
    stack = np.nan_to_num(tensors, nan=0, posinf=0, neginf=0).reshape(-1, *shapes[0])
    symmetric = (stack + stack.swapaxes(1, 2)) / 2
    sound = np.abs(stack - symmetric).max(axis=(1, 2)) <= _ASYMMETRY * np.abs(stack).max(
        axis=(1, 2)
    )
    sound &= np.isfinite(tensors.reshape(stack.shape)).all(axis=(1, 2))
    sound &= np.linalg.eigvalsh(symmetric)[:, 0] > 0
    if not sound.all():
        cell = int(sound.argmin())
        raise ValueError(
            f"{name} must be symmetric and positive definite, but is "
            f"{tensors.reshape(stack.shape)[cell].tolist()}{f' in cell {cell}' * (len(stack) > 1)}."
        )
    symmetric.flags.writeable = False
    return symmetric.reshape(tensors.shape)
