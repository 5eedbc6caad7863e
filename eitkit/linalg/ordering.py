"""Orders of elimination that keep a Cholesky factor sparse."""

import hashlib

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from eitkit.common.arrays import Array
from eitkit.common.recent import Recent

try:
    import pymetis
except (ImportError, OSError):  # it has no wheel for Windows, or for Linux on ARM
    pymetis = None  # type: ignore[assignment]

# A mesh and its priors have the same pattern, and ordering costs as much as several factors.
_RECENT = Recent(2)


def fill_reducing_order(rows: Array, columns: Array, n: int) -> Array:
    """Return an order of n unknowns: nested dissection by METIS, or else minimum degree.

    Args:
        rows, columns: The entries of one triangle, each once. Those beyond n are left out.
    """
    inner = (rows != columns) & (np.maximum(rows, columns) < n)
    if not inner.any():
        return np.arange(n)
    pairs = np.array([rows[inner], columns[inner]], np.int64)
    half = sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), (pairs.max() + 1,) * 2)
    graph = (half + half.T).tocsr()
    key = hashlib.sha256(np.append(graph.indptr, graph.indices).tobytes()).digest()
    order = _RECENT.get(key, lambda: _order_of(graph))
    return np.append(order, np.arange(len(order), n))


def _order_of(graph: sparse.csr_array) -> Array:
    if pymetis is not None:
        adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
        return np.array(pymetis.nested_dissection(adjacency)[0])
    # SciPy offers SuperLU's order only with a factor, so it gets one that drops all it can.
    dominant = sparse.csc_array(graph + sparse.diags_array(2 * graph.sum(axis=0) + 1))
    options = {"SymmetricMode": True}
    return np.argsort(spilu(dominant, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", options=options).perm_c)
