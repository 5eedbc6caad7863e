"""Coordinates within a plane, for flat meshes that are stored in three dimensions."""

import numpy as np

from eitkit.common.arrays import Array

_FLAT = 1e-5  # of the extent; many formats hold single precision, or six digits


def in_its_plane(points: Array) -> Array:
    """Return (n, 2) coordinates of points that lie in one plane.

    Across an axis, those are the other two coordinates. In a tilted plane they are the two that it
    is most nearly parallel to, projected on it and made orthonormal.
    """
    points = np.asarray(points, float)
    if points.shape[1] == 2:
        return points
    if not is_flat(points):
        raise ValueError("Its triangles are not in one plane. Mesh the volume that they enclose.")
    normal = _normal(points)
    kept = np.delete(np.arange(3), np.abs(normal).argmax())
    if np.abs(normal[kept]).max() < _FLAT:
        return points[:, kept]
    axes, sizes = np.linalg.qr((np.eye(3) - np.outer(normal, normal))[:, kept])
    return points @ (axes * np.sign(sizes.diagonal()))


def is_flat(points: Array) -> bool:
    """Return whether points lie in one plane."""
    points = np.asarray(points, float)
    # The round-off of stored coordinates grows with their distance from the origin.
    allowed = _FLAT * (np.ptp(points, axis=0).max() + np.abs(points).max())
    return points.shape[1] == 2 or bool(np.ptp(points @ _normal(points)) <= allowed)


def _normal(points: Array) -> Array:
    centred = points - points.mean(axis=0)
    return np.linalg.eigh(centred.T @ centred)[1][:, 0]
