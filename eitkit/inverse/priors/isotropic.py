"""The default prior: total variation that prefers no direction of the mesh.

Jumps between cells charge an oblique edge for its whole staircase, so a disk on a triangular
lattice comes out as a hexagon. Gradients within cells do the same, more mildly. A gradient that is
taken over the patch of cells round a node does not. By itself it would miss a checkerboard, so a
share of the plain term stays.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from eit_meshes import Graph
from eitkit.common.arrays import Array, Matrix
from eitkit.inverse.priors.operators import total_variation, unitless
from eitkit.inverse.priors.prior import Prior

# The plain term's share. With less, single values overshoot at the edges of conductors; with more,
# corners grow back.
_PLAIN_ON_NODES, _PLAIN_ON_CELLS = 0.5, 0.15
_COLLINEAR = 0.05  # a patch at the rim tells no slope along which its cells spread less than this


def edge_preserving(graph: Graph, *, outside: float | None = None) -> Prior:
    """Return `total_variation` without a unit, as `reconstruct` uses it.

    On a 2D mesh it is isotropic also on cells. In 3D that would make each factorisation several
    times slower, so there it is plain `total_variation`.
    """
    plain = total_variation(graph, outside=outside)
    if graph.dim != 2 or graph.cells is None:
        return unitless(plain, graph)
    corners = np.repeat(np.arange(len(graph.cells)), graph.cells.shape[1])
    touching = sparse.csr_array((np.ones(len(corners)), (graph.cells.ravel(), corners)))
    mixed = _on_cells if graph.gradient is None else _on_nodes
    return unitless(mixed(plain, graph, touching), graph)


def reweighted(prior: Prior, scales: ArrayLike) -> Prior:
    """Return the prior with each term divided by the mean of `scales` over its unknowns.

    An L1 prior then expects slopes that are so many times as large there.
    """
    n_groups = prior.operator.shape[0] // prior.group
    rows = sparse.kron(sparse.eye_array(n_groups), np.ones((1, prior.group)), format="csr")
    members = rows @ abs(prior.operator)
    expected = members @ np.asarray(scales, dtype=float) / (members @ np.ones(prior.size))
    return prior.replace(weights=prior.weights / expected)


def _on_nodes(plain: Prior, graph: Graph, touching: Matrix) -> Prior:
    """Mix each cell's gradient with the mean of the gradients round its corners."""
    assert graph.gradient is not None
    slopes, volumes = graph.gradient
    patches = _averaging(touching.T) @ _averaging(touching @ sparse.diags_array(volumes))
    mixing = _PLAIN_ON_NODES * sparse.eye_array(len(volumes)) + (1 - _PLAIN_ON_NODES) * patches
    mixed = sparse.kron(mixing, sparse.eye_array(graph.dim), format="csr") @ slopes
    return plain.replace(operator=sparse.vstack([mixed, plain.operator[mixed.shape[0] :]], "csr"))


def _on_cells(plain: Prior, graph: Graph, touching: Matrix) -> Prior:
    """Add the slope of the plane that fits the cells round each node, and weaken the jumps."""
    dim, entries = graph.dim, touching.tocoo()
    node, cell = entries.row, entries.col
    centres = _averaging(touching @ sparse.diags_array(graph.masses)) @ graph.positions
    offsets = graph.positions[cell] - centres[node]
    moments = np.zeros((touching.shape[0], dim, dim))
    np.add.at(moments, node, np.einsum("e,ea,eb->eab", graph.masses[cell], offsets, offsets))
    inverses = np.linalg.pinv(moments, _COLLINEAR, hermitian=True)
    values = np.einsum("eab,eb,e->ea", inverses[node], offsets, graph.masses[cell])
    rows = (dim * node[:, None] + np.arange(dim)).ravel()
    slopes = sparse.csr_array((values.ravel(), (rows, np.repeat(cell, dim))))
    patches = touching @ graph.masses / (dim + 1)
    # A corner with one cell has no slope.
    kept = np.diff(touching.indptr) > 1
    shares: Array = np.where(
        np.arange(np.size(plain.weights)) < len(graph.pairs), _PLAIN_ON_CELLS, 1
    )
    jumps = sparse.kron(plain.operator, np.eye(dim, 1), format="csr")  # in groups of dim rows too
    return plain.replace(
        operator=sparse.vstack([slopes[np.repeat(kept, dim)], jumps], "csr"),
        weights=np.append((1 - _PLAIN_ON_CELLS) * patches[kept], shares * plain.weights),
        group=dim,
    )


def _averaging(weights: Matrix) -> Matrix:
    """Return the matrix with each row scaled to add up to 1."""
    return sparse.diags_array(1 / weights.sum(axis=1)) @ weights
