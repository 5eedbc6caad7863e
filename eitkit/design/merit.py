"""GREIT's figures of merit all over a body."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from eit_meshes.checks import require_count
from eitkit import metrics
from eitkit.common.arrays import Array, Values
from eitkit.design.signals import solved
from eitkit.forward import CEM
from eitkit.imaging import Reconstructor
from eitkit.inverse import Pixels
from eitkit.synthetic import Noise
from eitkit.synthetic.simulation import Simulator

_RADIUS = 0.028  # of a target, as a share of the body's extent: a twentieth of a disk's radius
_CHANGE = 1e-3  # of a target's conductivity, so small that the readings are linear in it


class MeritMap(NamedTuple):
    """The `metrics.FiguresOfMerit` of targets at (k, dim) `positions`, as arrays of k values."""

    positions: Array
    amplitude: Array
    position_error: Array
    resolution: Array
    shape_deformation: Array
    ringing: Array


def figures_of_merit(
    model: CEM, background: Values = 1.0, targets: int | ArrayLike = 200, **options: Any
) -> MeritMap:
    """Return GREIT's figures of merit for linear images of small targets all over the body.

    The targets' readings come from another mesh than the model's.

    Args:
        background: As for `CEM.predict`.
        targets: How many to spread evenly, or their (k, dim) positions.
        **options: Those of the `Reconstructor`, such as `prior="greit"`.

    Example:
        >>> import eitkit as ek
        >>> model = ek.CEM(ek.meshes.disk(size=0.1), ek.protocols.adjacent(16))
        >>> for prior in ("identity", "greit"):  # is the centre far blurrier than the rim?
        ...     figures = ek.design.figures_of_merit(model, targets=[(0, 0), (0, 0.8)], prior=prior)
        ...     print(figures.resolution[0] > 1.25 * figures.resolution[1])
        True
        False
    """
    mesh, positions = model.mesh, _positions(model, targets)
    solved(model, background)
    fine = Simulator.of(model, Noise()).model
    centroids, volumes = fine.mesh.centroids, fine.mesh.volumes
    body: Any = background
    if np.ndim(body):
        body = mesh.interpolation(centroids, model.basis) @ background
    fields = fine.evaluate(body)
    tree, radius = KDTree(centroids), _RADIUS * volumes.sum() ** (1 / mesh.dim)
    cells = tree.query_ball_point(positions, np.maximum(radius, 1.001 * tree.query(positions)[0]))
    owners = np.repeat(np.arange(len(cells)), list(map(len, cells)))
    changes = sparse.csc_array(
        (np.full(len(owners), _CHANGE), (np.concatenate(cells), owners)), (len(volumes), len(cells))
    )
    signals = fields.jacobian(sparse.diags_array(fields.conductivity) @ changes).T
    linear = Reconstructor(model, fields.prediction, background=background, screen=False, **options)
    strengths = volumes @ changes
    centres = changes.T @ (volumes[:, None] * centroids) / strengths[:, None]
    figures = [
        metrics.figures_of_merit(mesh, linear(fields.prediction + signal), centre, strength)
        for signal, centre, strength in zip(signals, centres, strengths, strict=True)
    ]
    return MeritMap(centres, *np.transpose(figures))


def _positions(model: CEM, targets: Any) -> Array:
    mesh = model.mesh
    if np.ndim(targets) == 0:
        require_count("targets", targets, 1, 10**5)
        return Pixels(mesh.graph("cell"), min(targets, mesh.n_cells)).graph.positions
    positions = np.atleast_2d(np.asarray(targets, float))
    if not (inside := mesh.sampler(positions, "cell")[1]).all():
        raise ValueError(f"The target at {positions[~inside][0].tolist()} is outside the body.")
    return positions
