"""The numba kernels behind the Jacobian.

K_k = ∂K/∂σ_k touches only the unknowns of one cell, or of the cells round one node. It is kept
as a small dense block with the list of those unknowns, as in Appendix E of Jauhiainen, Kuusela,
Seppänen and Valkonen, "Relaxed Gauss–Newton methods with applications to electrical impedance
tomography". K_k annihilates constants, so the fields are taken relative to their value at the
block's first unknown, and that row and column are left out: less work, and less cancellation. A
matrix with a mass term does not, so its blocks start with a further unknown at which fields are
zero.
"""

import numpy as np

from eitkit.common.arrays import Array
from eitkit.linalg.threads import kernel
from eitkit.linalg.tiles import HEIGHT, multiply


@kernel
def dense_blocks(
    starts: Array, entries: Array, values: Array, rows: Array, columns: Array, size: int, extra: int
) -> tuple[Array, Array, Array, Array]:
    """From the scatter's columns: each block's unknowns, and its lower triangle row by row.

    With `extra` = 1 rather than 0, each block starts with the unknown number `size`.
    """
    count = len(starts) - 1
    dof_starts, block_starts = np.zeros(count + 1, np.int64), np.zeros(count + 1, np.int64)
    for k in range(count):
        n = extra
        for entry in range(starts[k], starts[k + 1]):
            n += rows[entries[entry]] == columns[entries[entry]]
        dof_starts[k + 1] = dof_starts[k] + n
        block_starts[k + 1] = block_starts[k] + n * (n - 1) // 2

    dofs, blocks = np.zeros(dof_starts[-1], np.int64), np.zeros(block_starts[-1])
    place = np.zeros(size, np.int64)
    for k in range(count):
        n, dofs[dof_starts[k]] = extra, size
        for entry in range(starts[k], starts[k + 1]):
            if rows[entries[entry]] == columns[entries[entry]]:
                dofs[dof_starts[k] + n], place[rows[entries[entry]]] = rows[entries[entry]], n - 1
                n += 1
        for entry in range(starts[k], starts[k + 1]):
            i, j = place[rows[entries[entry]]], place[columns[entries[entry]]]
            if j >= 0:
                blocks[block_starts[k] + i * (i + 1) // 2 + j] = values[entry]
    return dof_starts, dofs, block_starts, blocks


@kernel
def sensitivities(
    dof_starts: Array,
    dofs: Array,
    block_starts: Array,
    blocks: Array,
    sum_starts: Array,
    members: Array,
    weights: Array,
    left: Array,
    right: Array,
    places: Array,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """out[j] = the given flat places of Σ weight · leftᵀ K_k right, over the members k of sum j."""
    most = 0
    for k in range(len(dof_starts) - 1):
        most = max(most, dof_starts[k + 1] - dof_starts[k] + HEIGHT)
    block = np.zeros((most, most))
    near_left, applied = np.zeros((most, left.shape[1])), np.zeros((most, left.shape[1]))
    near_right = np.zeros((most, right.shape[1]))
    flat = np.zeros(left.shape[1] * right.shape[1])
    total = flat.reshape(left.shape[1], right.shape[1])

    for j in range(start, stop):
        if sum_starts[j] == sum_starts[j + 1]:
            multiply(total, applied, near_right, 0, len(total), False)
        for member in range(sum_starts[j], sum_starts[j + 1]):
            k = members[member]
            n, entry = dof_starts[k + 1] - dof_starts[k] - 1, block_starts[k]
            origin = dofs[dof_starts[k]]
            for a in range(n):
                dof = dofs[dof_starts[k] + 1 + a]
                for c in range(left.shape[1]):
                    near_left[a, c] = left[dof, c] - left[origin, c]
                for c in range(right.shape[1]):
                    near_right[a, c] = right[dof, c] - right[origin, c]
                for b in range(a + 1):
                    block[a, b] = block[b, a] = weights[member] * blocks[entry + b]
                entry += a + 1
            multiply(applied, block, near_left, n, n, False)
            multiply(total, applied, near_right, n, len(total), member > sum_starts[j])
        for r in range(len(places)):
            out[j, r] = flat[places[r]]


@kernel
def sampled_products(
    rows: Array, columns: Array, left: Array, right: Array, out: Array, start: int, stop: int
) -> None:
    """The entries of left rightᵀ in a lower triangle, each with its mirror image added."""
    for entry in range(start, stop):
        i, j = rows[entry], columns[entry]
        total = 0 * left[i, 0] * right[i, 0]
        for c in range(left.shape[1]):
            total += left[i, c] * right[j, c] + left[j, c] * right[i, c]
        out[entry] = total / 2 if i == j else total
