"""Bodies from volumes of labels, such as a segmented scan."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from eit_meshes.carving import Part, carved
from eit_meshes.checks import require_positive
from eit_meshes.mesh import Mesh, Scan
from eit_meshes.simplices import Array

MAX_VOXELS = 512**3
MAX_LABELS = 255

_BLUR, _REACH = 0.8, 4  # in voxels; less blur leaves stairs, and more closes gaps of one voxel
_SAMPLES, _STEPS = 200_000, 25  # points and steps with which the labels' weights are found


class _Blurred(NamedTuple):
    """One label's blurred indicator, over the box of voxels that begins at `start`."""

    start: Array
    values: Array

    def at(self, indices: Array) -> Array:
        """Return its values at (n, 3) fractional indices of the whole volume."""
        local, found = indices - self.start, np.zeros(len(indices), np.float32)
        near = np.flatnonzero(((local > 0) & (local < self.values.shape)).all(axis=1))
        found[near] = ndimage.map_coordinates(self.values, local[near].T, order=1)
        return found


def from_labels(
    labels: ArrayLike,
    spacing: ArrayLike,
    size: float | None = None,
    names: Mapping[int, str] | None = None,
) -> Mesh:
    """Mesh a volume of labels, with smooth interfaces and a region for each label.

    The stairs of the voxels are blurred away, and each label keeps its volume. `with_electrodes`
    then places the electrodes.

    Args:
        labels: Whole numbers, indexed [x, y, z]; 0 is outside the body.
        spacing: The voxels' size in metres, one or three; voxel (0, 0, 0) is centred on the origin.
            Or the (4, 4) affine map from a voxel's indices to its centre.
        size: As in `from_surfaces`.
        names: The region of each label; by default its number. Several may share one.

    Example:
        >>> import numpy as np
        >>> import eitkit as ek
        >>> radii = np.linalg.norm(np.indices((21, 21, 21)) - 10, axis=0)
        >>> labels = (radii < 9).astype(int) + (radii < 5)
        >>> list(ek.meshes.from_labels(labels, 0.01, size=0.04, names={2: "core"}).regions)
        ['1', 'core']
    """
    require_few_voxels(np.shape(labels))
    affine = _affine(spacing)
    values, numbered = _numbered(np.asarray(labels))
    if unknown := [label for label in names or {} if label not in values]:
        raise ValueError(
            f"names has the label {unknown[0]!r}, and the volume has {values.tolist()}."
        )
    boxes = ndimage.find_objects(numbered)
    blurred = [_blurred(numbered, label, box) for label, box in enumerate(boxes, 1)]
    weights, inverse = _weights(numbered, blurred), np.linalg.inv(affine)

    def label_at(points: Array) -> Array:
        indices = points @ inverse[:3, :3].T + inverse[:3, 3]
        found, best, outside = (
            np.zeros(len(points), int),
            np.zeros(len(points)),
            np.ones(len(points)),
        )
        for label, own in enumerate(blurred, 1):
            share = own.at(indices)
            found[weights[label] * share > best] = label
            best, outside = np.maximum(best, weights[label] * share), outside - share
        return np.where(weights[0] * outside > best, 0, found)

    def places(indices: Array) -> Array:
        return indices @ affine[:3, :3].T + affine[:3, 3]

    parts, corners, voxel = [], [], abs(np.linalg.det(affine))
    for label, box in enumerate(boxes, 1):
        own = np.argwhere(numbered[box] == label) + [part.start for part in box]
        parts.append(Part(places(own[:: 1 + len(own) // 500]), voxel * len(own)))
        ends = [(part.start - 1, part.stop) for part in box]
        corners.append(places(np.stack(np.meshgrid(*ends), axis=-1).reshape(-1, 3)))
    bounds = np.array([np.min(corners, axis=(0, 1)), np.max(corners, axis=(0, 1))])
    titles = {k: (names or {}).get(value, str(value)) for k, value in enumerate(values.tolist(), 1)}
    mesh = carved(label_at, titles, bounds, size, parts)
    # The scan's unit is taken as the millimetre, as it is in nearly all files.
    return mesh.replace(scan=Scan(np.diag([1e3, 1e3, 1e3, 1]) @ affine, numbered.shape, 1e-3))


def require_few_voxels(shape: tuple[int, ...]) -> None:
    """Refuse a volume that is not 3D, or has more than `MAX_VOXELS`."""
    if len(shape) != 3 or min(shape) < 1:
        raise ValueError(f"The labels must be a 3D volume, not one of shape {tuple(shape)}.")
    if np.prod(shape, dtype=float) > MAX_VOXELS:
        raise ValueError(
            f"The volume has {' × '.join(map(str, shape))} voxels, and the limit is {MAX_VOXELS:,} "
            "in all. Crop it, or take every second voxel."
        )


def _affine(spacing: ArrayLike) -> Array:
    if np.shape(spacing) in ((), (3,)):
        require_positive(spacing=spacing)
        return np.diag([*np.broadcast_to(np.asarray(spacing, float), 3), 1])
    affine = np.asarray(spacing, float)
    if affine.shape != (4, 4) or not np.isfinite(affine).all() or not np.linalg.det(affine[:3, :3]):
        raise ValueError(
            "spacing must be one or three lengths, or an invertible (4, 4) affine map."
        )
    return np.vstack([affine[:3], np.eye(4)[3]])


def _numbered(labels: Array) -> tuple[Array, Array]:
    """Return the labels other than 0, and the volume with those numbered from 1."""
    values = np.unique(labels) if labels.dtype.kind in "biuf" else np.array([np.nan])
    whole = np.isfinite(values).all() and np.all(values % 1 == 0) and values[0] >= 0
    if not whole or len(values := values[values > 0].astype(int)) > MAX_LABELS:
        raise ValueError(
            f"The labels must be whole numbers from 0, with at most {MAX_LABELS} different ones. "
            "Segment a scan of grey values first."
        )
    if not len(values):
        raise ValueError("All labels are 0, which is outside. Give the body a label of 1 or more.")
    numbered = np.zeros(labels.shape, np.uint8)
    for plane, own in zip(numbered, labels, strict=True):
        plane[:] = np.searchsorted(values, own, "right")
    return values, numbered


def _blurred(numbered: Array, label: int, box: tuple[slice, ...]) -> _Blurred:
    indicator = np.pad(numbered[box] == label, _REACH).astype(np.float32)
    start = np.array([part.start for part in box]) - _REACH
    return _Blurred(start, ndimage.gaussian_filter(indicator, _BLUR, output=indicator))


def _weights(numbered: Array, blurred: list[_Blurred]) -> Array:
    """Return a factor on each blurred label, from 0 on, with which it wins its own volume.

    Without those, blurring would wear a thin layer away.
    """
    padded, rng = np.pad(numbered, 2), np.random.default_rng(0)
    mixed = np.argwhere(ndimage.maximum_filter(padded, 3) != ndimage.minimum_filter(padded, 3))
    voxels = mixed[rng.integers(len(mixed), size=_SAMPLES)]
    indices = voxels - 2 + rng.uniform(-0.5, 0.5, voxels.shape)
    shares = np.array([own.at(indices) for own in blurred])
    shares, weights = np.vstack([1 - shares.sum(axis=0), shares]), np.ones(len(blurred) + 1)
    wanted = np.bincount(padded[*voxels.T], minlength=len(weights))
    for _ in range(_STEPS):
        won = np.bincount((weights[:, None] * shares).argmax(axis=0), minlength=len(weights))
        weights *= np.clip((wanted + 1) / (won + 1), 0.5, 2) ** 0.5
    return weights
