"""Measures of how sharply an image shows a small target."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from eit_meshes import Mesh
from eitkit.common.arrays import Array


def half_amplitude_set(mesh: Mesh, change: ArrayLike) -> Array:
    """Return a mask of the largest values of |change| that hold half of its integral."""
    sizes = np.abs(np.asarray(change))
    order = np.argsort(-sizes)
    amounts = (sizes * mesh.masses(mesh.basis_of(change)))[order]
    mask = np.zeros(len(sizes), bool)
    mask[order[np.cumsum(amounts) - amounts < amounts.sum() / 2]] = True
    return mask


def blur_radius(mesh: Mesh, change: ArrayLike) -> float:
    """Return the radius of the `half_amplitude_set`, divided by the body's.

    That is its share of the area or volume, to the power 1/dim.
    """
    masses = mesh.masses(mesh.basis_of(change))
    return float((masses[half_amplitude_set(mesh, change)].sum() / masses.sum()) ** (1 / mesh.dim))


class FiguresOfMerit(NamedTuple):
    """GREIT's measures for the image of a small target.

    The "blob" is the part of the image that exceeds a quarter of its peak.

    Attributes:
        amplitude: The image's integral over the target's.
        position_error: How much nearer to the body's centre the blob lies than the target.
        resolution: The blob's radius over the body's.
        shape_deformation: The blob's share that is outside a disk or ball of its size.
        ringing: The integral of opposite sign, over the blob's. The paper takes that disk in place
            of the blob; this is how EIDORS computes it.
    """

    amplitude: float
    position_error: float
    resolution: float
    shape_deformation: float
    ringing: float


def figures_of_merit(
    mesh: Mesh, change: ArrayLike, target: ArrayLike, strength: float
) -> FiguresOfMerit:
    """Return the `FiguresOfMerit` of the image of a small target.

    Args:
        change: The image, per cell or node.
        target: The target's position, in metres.
        strength: Its change of conductivity, in the image's unit, times its area or volume.
    """
    basis = mesh.basis_of(change)
    positions, masses = mesh.positions(basis), mesh.masses(basis)
    values = np.asarray(change) * np.sign(strength)
    blob = values >= values.max() / 4
    size, middle = masses[blob].sum(), np.average(positions, axis=0, weights=masses)
    center = np.average(positions[blob], axis=0, weights=masses[blob])
    nearest = KDTree(positions).query(center, len(positions))[1]
    disk = np.zeros(len(values), bool)
    disk[nearest[np.cumsum(masses[nearest]) <= size + masses[nearest] / 2]] = True
    amounts = values * masses
    return FiguresOfMerit(
        float(amounts.sum() / abs(strength)),
        float(np.linalg.norm(target - middle) - np.linalg.norm(center - middle)),
        float((size / masses.sum()) ** (1 / mesh.dim)),
        float(masses[blob & ~disk].sum() / size),
        float(-amounts[values < 0].sum() / amounts[blob].sum()),
    )
