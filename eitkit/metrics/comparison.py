"""Compare an image with the truth: its error, and its values along a line."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from eit_meshes import Mesh
from eitkit.common.arrays import Array
from eitkit.synthetic.phantoms import Phantom, as_phantom, placed

_CELLS_AT_ONCE = 200_000

Truth = Callable[[Array], Array] | Mapping[str, float] | tuple[Mesh, Array]
"""A function of position, such as a phantom; values by region; or values on another mesh."""


def relative_error(mesh: Mesh, values: ArrayLike, truth: Truth) -> float:
    """Return ‖values − truth‖ / ‖truth‖, with the L² norm over the body.

    Args:
        values: One per cell or node.
        truth: A function of position, such as a `synthetic.Phantom`, a value for each region, or a
            pair of another mesh and the values on it.
    """
    given, basis = np.asarray(values), mesh.basis_of(values)
    if isinstance(truth, Phantom | Mapping):
        truth = placed(as_phantom(truth), mesh)
    # Every cell is sampled at the same scattered points, and at their mirror images.
    drawn = np.random.default_rng(0).dirichlet(np.ones(mesh.dim + 1), 8 if mesh.dim == 2 else 2)
    shares = np.vstack([np.roll(drawn, k, axis=1) for k in range(mesh.dim + 1)])
    squares = np.zeros(2)
    for cells in np.array_split(np.arange(mesh.n_cells), 1 + mesh.n_cells // _CELLS_AT_ONCE):
        positions = (shares @ mesh.points[mesh.cells[cells]]).reshape(-1, mesh.dim)
        if callable(truth):
            true = truth(positions)
        else:
            true = truth[0].interpolation(positions, truth[0].basis_of(truth[1])) @ truth[1]
        true = true.reshape(len(cells), -1)
        own = given[mesh.cells[cells]] @ shares.T if basis == "node" else given[cells, None]
        squares += [mesh.volumes[cells] @ (np.abs(x) ** 2).mean(axis=1) for x in (own - true, true)]
    return float(np.sqrt(squares[0] / squares[1]))


def profile(
    mesh: Mesh, values: ArrayLike, start: ArrayLike, end: ArrayLike, count: int = 200
) -> tuple[Array, Array]:
    """Return (count,) distances along a line in metres, and the values there; NaN outside."""
    positions = np.linspace(np.asarray(start, float), np.asarray(end, float), count)
    return np.linalg.norm(positions - positions[0], axis=1), mesh.sample(values, positions)
