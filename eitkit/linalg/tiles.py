"""Matrix products inside kernels, in tiles that are held in vector registers.

A Jacobian or a sparse factor is millions of products with an inner dimension of 2 to 100. BLAS
spends longer on each call than on its arithmetic, and numba does not vectorise loops this short.
So the tiles are written as LLVM vector instructions, which compile for any processor. Large
products are blocked for the caches as in Goto and van de Geijn, "Anatomy of high-performance matrix
multiplication".
"""

from itertools import product
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils

from eitkit.common.arrays import Array
from eitkit.linalg.compiling import MATRIX, shared, subroutine
from eitkit.linalg.vectors import (
    LANES,
    Lanes,
    Strided,
    combine_rows,
    has_wide_registers,
    primitive,
    scratch,
)

# A tile has this many rows, and as many vectors in each as fill half of the registers.
_HEIGHT, _VECTORS = 4, 4 if has_wide_registers() else 1
# A block of the right factor fills most of the first cache, and one of the left part of the second.
_DEPTH, _COLUMNS, _ROWS = 128, 32, 256
_FEW_ROWS = 32  # up to these, copying the right factor does not pay


_PRODUCT = types.void(MATRIX, MATRIX, MATRIX, types.float64, types.float64)
_SINGLES = types.float32[:, :]


@shared(_PRODUCT)
def _by_tiles(out: Array, left: Array, right: Array, alpha: float, beta: float) -> None:
    _all_tiles(out, left, right, alpha, beta)


@subroutine
def _by_blocks(
    out: Array, left: Array, right: Array, alpha: float, beta: float, tiles: Any, width: int
) -> None:
    room = scratch(out, _DEPTH, width)
    for i in range(0, len(out), _ROWS):
        for d in range(0, len(right), _DEPTH):
            for j in range(0, out.shape[1], width):
                block = right[d : d + _DEPTH, j : j + width]
                copy = room[: block.shape[0], : block.shape[1]]
                for k in range(len(block)):
                    combine_rows(copy, k, 1.0, block, k, 0.0, block, k)
                rows = left[i : i + _ROWS, d : d + _DEPTH]
                tiles(out[i : i + _ROWS, j : j + width], rows, copy, alpha, 1.0 if d else beta)


@shared(_PRODUCT)
def multiply(out: Array, left: Array, right: Array, alpha: float, beta: float) -> None:
    """Set out = alpha · left @ right + beta · out. With beta = 0, `out` may hold anything.

    The rows of `out` and of `right` must be contiguous.
    """
    if len(out) <= _FEW_ROWS or len(right) <= 2 * LANES or right.size <= _DEPTH * _COLUMNS:
        _by_tiles(out, left, right, alpha, beta)
    else:
        _by_blocks(out, left, right, alpha, beta, _by_tiles, _COLUMNS)


@shared(types.void(_SINGLES, _SINGLES, _SINGLES))
def multiply_singles(out: Array, left: Array, right: Array) -> None:
    """Set out = left @ right in single precision, as `multiply` does. `right` must have rows."""
    _by_blocks(out, left, right, 1.0, 0.0, _all_tiles, 2 * _COLUMNS)


def room_for_gram(width: int) -> Array:
    """Return the working memory of `gram` for a matrix of this many columns."""
    return np.empty((-(-width // _COLUMNS) * _DEPTH, _COLUMNS))


@shared(types.void(MATRIX, MATRIX, MATRIX, MATRIX))
def gram(out: Array, matrix: Array, scales: Array, room: Array) -> None:
    """Set out = Bᵀ B, where B is the matrix times a column of scales. It must have rows."""
    width = len(out)
    for d in range(0, len(matrix), _DEPTH):
        rows = matrix[d : d + _DEPTH, :]
        for j in range(0, width, _COLUMNS):
            columns = rows[:, j : j + _COLUMNS]
            right = room[j // _COLUMNS * _DEPTH :, : columns.shape[1]][: len(rows), :]
            for k in range(len(rows)):
                combine_rows(right, k, scales[d + k, 0], columns, k, 0.0, columns, k)
            for i in range(0, j + 1, _COLUMNS):
                block = out[i : i + _COLUMNS, j : j + _COLUMNS]
                left = room[i // _COLUMNS * _DEPTH :, : len(block)][: len(rows), :]
                _by_tiles(block, left.T, right, 1.0, 1.0 if d else 0.0)
    for i in range(width):
        for j in range(i):
            out[i, j] = out[j, i]


def _vector_product(typing: Any, out: Any, left: Any, right: Any, alpha: Any, beta: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        matrices = Strided.all(context, builder, signature.args[:3], arguments)
        rows, columns = matrices[0].shape
        number, operands = rows.type, (*matrices, *arguments[3:])

        def row_of_tiles(i: Any, height: int, widths: set[int]) -> None:
            start, full = number(0), matrices[0].lanes()
            for vectors in sorted(widths, reverse=True):
                width = vectors * full.size
                stop = builder.and_(columns, number(-width))
                with cgutils.for_range_slice(builder, start, stop, number(width)) as (j, _):
                    _tile(builder, full, (i, j), (height, vectors), *operands)
                start = stop
            with builder.if_then(builder.icmp_signed("<", start, columns)):
                lanes = matrices[0].lanes(builder.sub(columns, start))
                _tile(builder, lanes, (i, start), (height, 1), *operands)

        with builder.if_else(builder.icmp_signed("==", rows, number(1))) as (single, several):
            with single:
                row_of_tiles(number(0), 1, {1})
            with (
                several,
                cgutils.for_range_slice(builder, number(0), rows, number(_HEIGHT)) as (i, _),
            ):
                row_of_tiles(i, _HEIGHT, {_VECTORS, max(_VECTORS // 2, 1), 1})

    return types.void(out, left, right, out.dtype, out.dtype), generate


def _tile(
    builder: Any,
    lanes: Lanes,
    corner: tuple[Any, Any],
    shape: tuple[int, int],
    out: Strided,
    left: Strided,
    right: Strided,
    alpha: Any,
    beta: Any,
) -> None:
    """Emit the tile of `multiply` that has this corner, and this many rows and vectors."""
    number = corner[0].type
    # Past the last row, that row is computed again, which costs less than a branch.
    last = builder.sub(out.shape[0], number(1))
    rows = [builder.add(corner[0], number(k)) for k in range(shape[0])]
    rows = [builder.select(builder.icmp_signed("<", row, last), row, last) for row in rows]
    columns = [builder.add(corner[1], number(k * lanes.size)) for k in range(shape[1])]
    places = [out.along_row(row, column) for row, column in product(rows, columns)]
    if shape[1] > 2:
        for place in places:
            lanes.prefetch(place)
    sums = [cgutils.alloca_once_value(builder, lanes.zero) for _ in places]
    with cgutils.for_range(builder, left.shape[1]) as loop:
        scalars = [lanes.spread(builder.load(left.address(row, loop.index))) for row in rows]
        vectors = [lanes.load(right.along_row(loop.index, column)) for column in columns]
        for total, factors in zip(sums, product(scalars, vectors), strict=True):
            builder.store(lanes.add_product(builder.load(total), *factors), total)
    alphas, betas = lanes.spread(alpha), lanes.spread(beta)
    for total in sums:
        builder.store(builder.fmul(alphas, builder.load(total)), total)
    with builder.if_then(builder.fcmp_ordered("!=", beta, beta.type(0))):
        for total, place in zip(sums, places, strict=True):
            builder.store(lanes.add_product(builder.load(total), betas, lanes.load(place)), total)
    for total, place in zip(sums, places, strict=True):
        lanes.store(builder.load(total), place)


def _plain_product(out: Array, left: Array, right: Array, alpha: float, beta: float) -> None:
    out[:] = alpha * (left @ right) + (beta * out if beta else 0)


_all_tiles = primitive(_vector_product, _plain_product)
