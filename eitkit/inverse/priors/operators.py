"""The standard priors: total variation, smoothness, random fields, subspaces and barriers."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from eit_meshes import Graph
from eitkit import linalg
from eitkit.common.arrays import Array
from eitkit.inverse.priors.penalties import Absolute, Barrier, Square
from eitkit.inverse.priors.prior import Prior

MAX_DENSE = 12_000
"""The most unknowns under a dense prior, whose matrix then takes 1.2 GB."""


def total_variation(
    graph: Graph, *, free: ArrayLike | None = None, outside: float | None = None
) -> Prior:
    """Return the prior ∫ |∇x|, which keeps edges.

    On nodes it is isotropic. Elsewhere it is the sum of the jumps, each times the size of its
    border.

    Args:
        free: A label for each value. Borders between labels are known edges and cost nothing.
        outside: A value beyond the surface, the jump to which also counts. Without it, an object
            gains by spreading to the surface wherever no electrode objects.
    """
    return smoothness(graph, free=free, outside=outside).replace(penalty=Absolute())


def smoothness(
    graph: Graph, *, free: ArrayLike | None = None, outside: float | None = None
) -> Prior:
    """Return the prior ½ ∫ |∇x|².

    The options are those of `total_variation`. The value `outside` lies a tenth of the body's
    extent beyond its surface.
    """
    if graph.gradient is None:
        operator = sparse.diags_array(1 / graph.distances) @ graph.differences
        weights, group = graph.borders * graph.distances, 1
    else:
        (operator, weights), group = graph.gradient, graph.dim
    if free is not None:
        if np.shape(free) != (len(graph),):
            raise ValueError(f"free must hold one label for each of the {len(graph)} values.")
        labels = np.unique(np.asarray(free), return_inverse=True)[1]
        weights = weights * (np.ptp(labels[operator.indices].reshape(len(weights), -1), 1) == 0)
    if outside is None:
        return Prior(operator, weights=weights, group=group)
    exposures, distance = np.broadcast_to(graph.exposures, len(graph)), graph.extent / 10
    rim = np.flatnonzero(exposures)
    entries = (np.full(len(rim), 1 / distance), (group * np.arange(len(rim)), rim))
    jumps = sparse.csr_array(entries, (group * len(rim), len(graph)))
    weights = np.append(weights, exposures[rim] * distance)
    return Prior(sparse.vstack([operator, jumps], "csr"), Square(), weights, group, outside)


def unitless(prior: Prior, graph: Graph) -> Prior:
    """Return a prior on slopes with its lengths in the body's extent, so that α has no unit."""
    return prior.replace(
        operator=prior.operator * graph.extent, weights=prior.weights / graph.masses.sum()
    )


def anisotropic(graph: Graph, normals: ArrayLike, factor: float = 0.01) -> Prior:
    """Return `smoothness` with the slope across expected edges weighted by `factor`.

    Args:
        normals: (n, dim) the direction across the edge at each value, or zero away from edges.
    """
    given = np.asarray(normals, dtype=float)
    if given.shape != graph.positions.shape:
        raise ValueError(f"normals must have shape {graph.positions.shape}, not {given.shape}.")
    unit = given / np.maximum(np.linalg.norm(given, axis=1, keepdims=True), 1e-300)
    prior = smoothness(graph)
    touched = prior.operator[:: prior.group].indices.reshape(np.size(prior.weights), -1)
    across = np.einsum("gva,gvb->gab", unit[touched], unit[touched]) / touched.shape[1]
    tensors = np.eye(graph.dim) - (1 - factor) * across
    if graph.gradient is None:
        along = prior.operator @ graph.positions
        return prior.replace(
            weights=prior.weights * np.einsum("ga,gab,gb->g", along, tensors, along)
        )
    index = np.arange(len(tensors) + 1)
    roots = sparse.bsr_array((np.linalg.cholesky(tensors).swapaxes(1, 2), index[:-1], index))
    return prior.replace(operator=roots.tocsr() @ prior.operator)


def identity(graph: Graph) -> Prior:
    """Return Tikhonov's original prior, ½ ∫ x²."""
    return Prior(sparse.eye_array(len(graph), format="csr"), weights=graph.masses)


def differences(graph: Graph, *, weighted: bool = False) -> Prior:
    """Return the prior ½ Σ (x_i − x_j)² on neighbours; `weighted` scales each by its border."""
    scale = graph.borders if weighted else np.ones(len(graph.pairs))
    return Prior(sparse.diags_array(scale) @ graph.differences)


def laplacian(graph: Graph) -> Prior:
    """Return the prior ½ Σ_i (Σ_j (x_i − x_j))², where j runs over the neighbours of i."""
    return Prior(sparse.csr_array(graph.differences.T @ graph.differences))


def second_differences(graph: Graph) -> Prior:
    """Return `laplacian` without its rows at the rim, so that slopes there cost nothing."""
    operator = laplacian(graph).operator
    degrees = operator.diagonal()
    return Prior(operator[degrees >= np.floor(np.median(degrees))])


def gaussian_high_pass(graph: Graph, width: float | None = None) -> Prior:
    """Return the prior ½ ∫ (x − G x)², where G is a Gaussian blur of the deviation `width`.

    The default is a tenth of the body's extent. After Adler and Guardo, as used by Borsic,
    Graham, Adler and Lionheart, "Total variation regularization in electrical impedance
    tomography".
    """
    _require_small(len(graph), "gaussian_high_pass")
    width = graph.extent / 10 if width is None else width
    tree = KDTree(graph.positions)
    near = tree.sparse_distance_matrix(tree, 3.5 * width, output_type="ndarray")
    values = np.exp(-((near["v"] / width) ** 2) / 2) * graph.masses[near["j"]]
    values /= np.bincount(near["i"], values)[near["i"]]
    operator = sparse.eye_array(len(graph)) - sparse.csr_array((values, (near["i"], near["j"])))
    if operator.nnz > len(graph) ** 2 / 30:
        operator = operator.toarray()
    return Prior(operator, weights=graph.masses)


def gaussian_kernel(graph: Graph, length: float, deviation: float, mean: float = 0.0) -> Prior:
    """Return the prior ½ (x − mean)ᵀ Γ⁻¹ (x − mean) of a Gaussian random field.

    Its covariance is Γ_ij = deviation² exp(−|p_i − p_j|² / 2 length²).

    Γ is singular to round-off, so 10⁻⁴ of the variance is taken as uncorrelated.
    """
    _require_small(len(graph), "gaussian_kernel")
    kernel = np.exp(-cdist(graph.positions, graph.positions, "sqeuclidean") / (2 * length**2))
    root = deviation * cholesky(kernel + 1e-4 * np.eye(len(graph)), lower=True)
    return Prior(solve_triangular(root, np.eye(len(graph)), lower=True), mean=mean)


def matern(graph: Graph, length: float, deviation: float = 1.0) -> Prior:
    """Return the prior ½ ∫ (x − length² Δx)², as a random field with this standard deviation.

    A sparse stand-in for `gaussian_kernel`. Near the surface the deviation is up to √2 larger.
    """
    stiffness = smoothness(graph).hessian()
    operator = sparse.eye_array(len(graph)) + length**2 * (stiffness / graph.masses[:, None])
    volume = (4, 4 * np.pi, 8 * np.pi)[graph.dim - 1] * length**graph.dim
    return Prior(sparse.csr_array(operator), weights=graph.masses / (volume * deviation**2))


def blur(graph: Graph, length: float) -> Callable[[Array], Array]:
    """Return a function that blurs images over about this length, in metres.

    It gives the image nearest to x under `smoothness` of the weight length². x may have columns.
    """
    masses = sparse.diags_array(graph.masses)
    solve = linalg.factor(masses + length**2 * smoothness(graph).hessian()).solve
    return lambda values: solve(masses @ values)


def noser(jacobian: Array, exponent: float = 1.0) -> Prior:
    """Return the NOSER prior ½ Σ diag(JᵀJ)^exponent · x², for an (n_readings, n) Jacobian J.

    Unknowns that the readings hardly see are hardly penalised.
    """
    weights = (np.abs(jacobian) ** 2).sum(axis=0) ** exponent
    return Prior(sparse.eye_array(len(weights), format="csr"), weights=weights)


def subspace(basis: ArrayLike) -> Prior:
    """Return the prior that is half the squared distance from the span of these columns."""
    orthonormal = np.linalg.qr(np.asarray(basis, dtype=float))[0]
    _require_small(len(orthonormal), "subspace")
    return Prior(np.eye(len(orthonormal)) - orthonormal @ orthonormal.T)


def principal_basis(examples: ArrayLike, count: int) -> Array:
    """Return the `count` columns that best span example images, for `subspace` or `Linear`."""
    return np.linalg.svd(np.asarray(examples, dtype=float), full_matrices=False)[2][:count].T


def barrier(graph: Graph, limit: float | Array, strength: float, *, upper: bool = False) -> Prior:
    """Return the prior ½ strength² Σ (x − limit)², summed over the values beyond a limit.

    Those are the values below it, or above it if `upper`.
    """
    operator = sparse.eye_array(len(graph), format="csr") * (-1 if upper else 1)
    return Prior(operator, Barrier(), strength**2, mean=limit)


def _require_small(size: int, name: str) -> None:
    if size > MAX_DENSE:
        raise ValueError(
            f"{name} is a dense prior, for at most {MAX_DENSE:,} unknowns, not {size:,}. "
            "Use coarse pixels, or the smoothness prior."
        )
