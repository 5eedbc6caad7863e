"""Measures of an image's quality. Each takes a mesh and values per cell or per node."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from eit_meshes import Mesh
from eitkit.arrays import Array

Truth = Callable[[Array], Array] | tuple[Mesh, Array]
"""A function of position, such as a phantom, or values on another mesh."""


def relative_error(mesh: Mesh, values: ArrayLike, truth: Truth) -> float:
    """‖values − truth‖ / ‖truth‖ in L²: integrals over the body, so independent of either mesh."""
    given, basis = np.asarray(values), mesh.basis_of(values)
    # Every cell is sampled at the same scattered points, and at their mirror images.
    drawn = np.random.default_rng(0).dirichlet(np.ones(mesh.dim + 1), 8 if mesh.dim == 2 else 2)
    shares = np.vstack([np.roll(drawn, k, axis=1) for k in range(mesh.dim + 1)])
    positions = (shares @ mesh.points[mesh.cells]).reshape(-1, mesh.dim)
    if callable(truth):
        true = truth(positions)
    else:
        true = truth[0].interpolation(positions, truth[0].basis_of(truth[1])) @ truth[1]
    true = true.reshape(mesh.n_cells, -1)
    own = given[mesh.cells] @ shares.T if basis == "node" else given[:, None]
    squares = [mesh.volumes @ (np.abs(x) ** 2).mean(axis=1) for x in (own - true, true)]
    return float(np.sqrt(squares[0] / squares[1]))


def half_amplitude_set(mesh: Mesh, change: ArrayLike) -> Array:
    """A mask of the largest values of |change| that together hold half of its integral."""
    sizes = np.abs(np.asarray(change))
    order = np.argsort(-sizes)
    amounts = (sizes * mesh.masses(mesh.basis_of(change)))[order]
    mask = np.zeros(len(sizes), bool)
    mask[order[np.cumsum(amounts) - amounts < amounts.sum() / 2]] = True
    return mask


def blur_radius(mesh: Mesh, change: ArrayLike) -> float:
    """The half-amplitude set's radius over the body's: (its share of the volume)^(1/dim)."""
    masses = mesh.masses(mesh.basis_of(change))
    return float((masses[half_amplitude_set(mesh, change)].sum() / masses.sum()) ** (1 / mesh.dim))


def profile(
    mesh: Mesh, values: ArrayLike, start: ArrayLike, end: ArrayLike, count: int = 200
) -> tuple[Array, Array]:
    """Distances along a line, and the values there; NaN outside the body."""
    positions = np.linspace(np.asarray(start, float), np.asarray(end, float), count)
    return np.linalg.norm(positions - positions[0], axis=1), mesh.sample(values, positions)


class FiguresOfMerit(NamedTuple):
    """GREIT's measures for the image of a small target. The "blob" exceeds a quarter of the peak.

    Attributes:
        amplitude: The image's integral over the target's.
        position_error: How much nearer to the body's centre the blob lies than the target.
        resolution: The blob's radius over the body's.
        shape_deformation: The blob's share that is outside a disk or ball of its size.
        ringing: The integral of opposite sign outside that disk, over the integral inside.
    """

    amplitude: float
    position_error: float
    resolution: float
    shape_deformation: float
    ringing: float


def figures_of_merit(
    mesh: Mesh, change: ArrayLike, target: ArrayLike, strength: float
) -> FiguresOfMerit:
    """For a target at a position whose change of conductivity times its volume is `strength`."""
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
        float(-amounts[~disk & (values < 0)].sum() / amounts[disk].sum()),
    )


def ktc_score(labels: ArrayLike, truth: ArrayLike) -> float:
    """The score of the Kuopio Tomography Challenge 2023 for 256×256 labels; 1 is perfect.

    It is the mean SSIM of the masks of classes 1 and 2, with a Gaussian window of 80 pixels.
    """
    first, second = np.asarray(labels), np.asarray(truth)
    if first.shape != (256, 256) or second.shape != (256, 256):
        raise ValueError(f"The score is for 256×256 labels, not {first.shape} and {second.shape}.")
    apart = np.arange(256) - np.arange(256)[:, None]
    window = np.exp(-((apart / 80) ** 2) / 2) * (np.abs(apart) <= 160)
    window /= window.sum(axis=1, keepdims=True)
    scores = []
    for label in (1, 2):
        x, y = first == label, second == label
        mx, my, mxy = (window @ mask @ window.T for mask in (x, y, x & y))
        spread = mx - mx**2 + my - my**2  # a mask is its own square
        similarity = (2 * mx * my + 1e-4) * (2 * (mxy - mx * my) + 9e-4)
        scores.append(np.mean(similarity / ((mx**2 + my**2 + 1e-4) * (spread + 9e-4))))
    return float(np.mean(scores))
