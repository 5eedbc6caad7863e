"""The numba kernels behind the Jacobian.

K_k = ∂K/∂σ_k touches only the unknowns of one cell, or of the cells round one node. It is summed
into a small dense block over those unknowns, as in Appendix E of Jauhiainen, Kuusela, Seppänen and
Valkonen, "Relaxed Gauss–Newton methods with applications to electrical impedance tomography".
Without a mass term K_k annihilates constants. The fields are then taken relative to their value at
the block's first unknown, whose row and column are left out: less work, and less cancellation.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from eitkit.common.arrays import Array, Matrix
from eitkit.linalg.buffers import BufferPool
from eitkit.linalg.compiling import kernel, subroutine
from eitkit.linalg.threads import in_parallel
from eitkit.linalg.tiles import multiply
from eitkit.linalg.vectors import combine_rows

_OVERHEAD = 2000  # multiplications that take as long as gathering one block


class ElementMatrices(NamedTuple):
    """Matrices K_k, each a weighted sum of a few element matrices.

    Attributes:
        values: (n_cells · per_cell, pairs) the element matrices' lower triangles, row by row.
        dofs: (n_cells, local) the unknowns of each cell.
        starts, members, weights: Which element matrices make up each K_k, as compressed columns.
        largest: No K_k has more unknowns than this.
        has_mass: Whether the matrices do not annihilate constants.
    """

    values: Array
    dofs: Array
    starts: Array
    members: Array
    weights: Array
    largest: int
    has_mass: bool


def compressed_columns(matrix: Matrix) -> tuple[Array, Array, Array]:
    """Return the starts, rows and values of a sparse matrix's columns, in the kernel's types."""
    columns = sparse.csc_array(matrix, dtype=float)
    return columns.indptr.astype(np.int64), columns.indices.astype(np.int64), columns.data


def sensitivities(
    matrices: ElementMatrices,
    left: Array,
    right: Array,
    pairs: Array,
    chain: Matrix,
    spare: BufferPool,
) -> Array:
    """Return the (len(pairs), n) matrix of left[:, p]ᵀ (Σ_k chain[k, j] K_k) right[:, s].

    The sum over k is taken inside the kernel, so no matrix with a column per k is formed.
    """
    if np.iscomplexobj(chain):
        parts = [
            sensitivities(matrices, left, right, pairs, c, spare) for c in (chain.real, chain.imag)
        ]
        return parts[0] + 1j * parts[1]
    if np.iscomplexobj(left):  # by three real products, as Gauss multiplied complex numbers
        real, imaginary, both = (
            sensitivities(matrices, part(left), part(right), pairs, chain, spare)
            for part in (np.real, np.imag, lambda z: z.real + z.imag)
        )
        return real - imaginary + 1j * (both - real - imaginary)
    left, right, most = np.ascontiguousarray(left), np.ascontiguousarray(right), matrices.largest
    sums, (n_left, n_right) = compressed_columns(chain), (left.shape[1], right.shape[1])
    places = (pairs[:, 0] * n_right + pairs[:, 1]).astype(np.uint32)
    out = spare.matrix(chain.shape[1], len(pairs))

    def columns(start: int, stop: int) -> None:
        total = np.empty((n_left, n_right))
        room = _Workspace(
            place=np.full(len(left), -1, np.int32),
            dofs=np.empty(most, np.uint64),
            rows=np.empty(matrices.dofs.shape[1], np.uint64),
            block=np.zeros((most, most)),
            left=np.empty((most, n_left)),
            right=np.empty((most, n_right)),
            applied=np.empty((most, n_left)),
            total=total,
            flat=total.ravel(),
        )
        _sensitivities(matrices, *sums, left, right, places, room, out, start, stop)

    per_term = most * n_left * (most + n_right) + _OVERHEAD
    in_parallel(columns, len(out), len(sums[1]) * per_term + 20 * out.size)
    return out.T


def forms(elements: Array, dofs: Array, starts: Array, fields: Array, *, has_mass: bool) -> Array:
    """Return Uᵀ K U for the columns U of `fields`, and for each sum K of a run of element matrices.

    Args:
        elements, dofs: As in `ElementMatrices`, with one matrix for each row of `dofs`.
        starts: Where each run begins.
    """
    if np.iscomplexobj(elements):
        parts = (np.ascontiguousarray(part) for part in (elements.real, elements.imag))
        real, imaginary = (forms(part, dofs, starts, fields, has_mass=has_mass) for part in parts)
        return real + 1j * imaginary
    count, width = len(elements), fields.shape[1]
    numbers, ones = np.arange(count + 1), np.ones(count)
    single = ElementMatrices(elements, dofs, numbers, numbers, ones, dofs.shape[1], has_mass)
    runs = sparse.csc_array((ones, numbers[:-1], starts), (count, len(starts) - 1))
    pairs = np.argwhere(np.ones((width, width)))
    return sensitivities(single, fields, fields, pairs, runs, BufferPool()).T.reshape(
        -1, width, width
    )


class _Workspace(NamedTuple):
    """One thread's working arrays.

    Attributes:
        place, dofs: Each unknown's row in the block or −1, and the unknown of each row.
        rows: The rows of one cell's unknowns.
        left, right: The fields at the block's unknowns.
        applied: block @ left.
        total, flat: appliedᵀ right, as a matrix and as a vector.
    """

    place: Array
    dofs: Array
    rows: Array
    block: Array
    left: Array
    right: Array
    applied: Array
    total: Array
    flat: Array


@kernel
def _sensitivities(
    matrices: ElementMatrices,
    sum_starts: Array,
    terms: Array,
    weights: Array,
    left: Array,
    right: Array,
    places: Array,
    room: _Workspace,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Set out[j] to the given flat entries of Σ weight · leftᵀ K_k right, over sum j's terms k."""
    first, kept = (0, 0.0) if matrices.has_mass else (1, 1.0)
    total = room.total[:, :]
    for j in range(start, stop):
        if sum_starts[j] == sum_starts[j + 1]:
            _clear(total)
        for term in range(sum_starts[j], sum_starts[j + 1]):
            n = _sum_block(matrices, terms[term], room)
            origin = room.dofs[0]
            for a in range(first, n):
                combine_rows(room.left, a, 1.0, left, room.dofs[a], -kept, left, origin)
                combine_rows(room.right, a, 1.0, right, room.dofs[a], -kept, right, origin)
            applied, block = room.applied[first:n, :], room.block[first:n, first:n]
            multiply(applied, block, room.left[first:n, :], weights[term], 0.0)
            multiply(total, applied.T, room.right[first:n, :], 1.0, 1.0 * (term > sum_starts[j]))
            _clear(room.block[:n, :n])
        for r in range(len(places)):
            out[j, r] = room.flat[places[r]]


@subroutine
def _clear(matrix: Array) -> None:
    multiply(matrix, matrix[:, :0], matrix[:0, :], 0.0, 0.0)


@subroutine
def _sum_block(matrices: ElementMatrices, k: int, room: _Workspace) -> int:
    """Add K_k to the room's block, and return the number of its unknowns."""
    per_cell, n = len(matrices.values) // len(matrices.dofs), 0
    block, rows = room.block, room.rows
    for member in range(matrices.starts[k], matrices.starts[k + 1]):
        element, weight = matrices.members[member], matrices.weights[member]
        dofs, values = matrices.dofs[element // per_cell], matrices.values[element]
        entry = np.uint64(0)
        for a in range(len(dofs)):
            dof = np.uint64(dofs[a])
            if room.place[dof] < 0:
                room.place[dof], room.dofs[n] = n, dof
                n += 1
            row = rows[a] = np.uint64(room.place[dof])
            for b in range(a + 1):
                block[row, rows[b]] = block[rows[b], row] = (
                    block[row, rows[b]] + weight * values[entry]
                )
                entry += np.uint64(1)
    for a in range(n):
        room.place[room.dofs[a]] = -1
    return n


@kernel
def sampled_products(
    rows: Array, columns: Array, left: Array, right: Array, out: Array, start: int, stop: int
) -> None:
    """Fill in the entries of left rightᵀ in a lower triangle, each with its mirror image added."""
    for entry in range(start, stop):
        i, j = rows[entry], columns[entry]
        total = 0 * left[i, 0] * right[i, 0]
        for c in range(left.shape[1]):
            total += left[i, c] * right[j, c] + left[j, c] * right[i, c]
        out[entry] = total / 2 if i == j else total
