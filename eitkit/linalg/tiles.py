"""Products of tiny matrices, held in vector registers.

A Jacobian is millions of products with an inner dimension of 2 to 100. BLAS spends longer on
each call than on its arithmetic, and numba does not vectorise loops this short, so one tile of
the product is written as LLVM vector instructions, which compile for any processor.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from eitkit.common.arrays import Array
from eitkit.linalg.threads import kernel

HEIGHT, WIDTH = 4, 8


def padded(matrix: Array) -> Array:
    """A C-ordered copy with zero columns added up to a whole number of tiles."""
    result = np.zeros((len(matrix), -(-matrix.shape[1] // WIDTH) * WIDTH), matrix.dtype)
    result[:, : matrix.shape[1]] = matrix
    return result


@kernel
def multiply(out: Array, left: Array, right: Array, depth: int, rows: int, add: bool) -> None:
    """out[:rows] = left[:depth, :rows].T @ right[:depth], or += if `add`.

    Whole tiles are read and written, so all three arrays must be padded.
    """
    for i in range(0, rows, HEIGHT):
        for j in range(0, right.shape[1], WIDTH):
            _tile(out, left, right, depth, i, j, add)


@intrinsic
def _vector_tile(
    typing: Any, out: Any, left: Any, right: Any, depth: Any, i: Any, j: Any, add: Any
) -> Any:
    vector = ir.VectorType(ir.DoubleType(), WIDTH)
    first_lane = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
    zero, fused = ir.Constant(vector, None), ["contract"]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        depth, i, j, add = arguments[3:]

        def address(which: int, row: Any, column: Any) -> Any:
            kind = signature.args[which]
            array = context.make_array(kind)(context, builder, arguments[which])
            return cgutils.get_item_pointer(context, builder, kind, array, [row, column])

        def lanes(which: int, row: Any) -> Any:
            return builder.bitcast(address(which, row, j), vector.as_pointer())

        rows = [builder.add(i, i.type(k)) for k in range(HEIGHT)]
        starts = [builder.select(add, builder.load(lanes(0, row), align=8), zero) for row in rows]
        sums = [cgutils.alloca_once_value(builder, start) for start in starts]
        with cgutils.for_range(builder, depth) as loop:
            factors = builder.load(lanes(2, loop.index), align=8)
            for row, total in zip(rows, sums, strict=True):
                scalar = builder.load(address(1, loop.index, row))
                spread = builder.insert_element(zero, scalar, ir.IntType(32)(0))
                spread = builder.shuffle_vector(spread, zero, first_lane)
                term = builder.fmul(spread, factors, flags=fused)
                builder.store(builder.fadd(builder.load(total), term, flags=fused), total)
        for row, total in zip(rows, sums, strict=True):
            builder.store(builder.load(total), lanes(0, row), align=8)

    index = types.intp
    return types.void(out, left, right, index, index, index, types.boolean), generate


def _plain_tile(
    out: Array, left: Array, right: Array, depth: int, i: int, j: int, add: bool
) -> None:
    product = left[:depth, i : i + HEIGHT].T @ right[:depth, j : j + WIDTH]
    tile = out[i : i + HEIGHT, j : j + WIDTH]
    tile[:] = tile + product if add else product


# Debuggers and coverage tools set NUMBA_DISABLE_JIT, and an intrinsic cannot run as Python.
_tile: Any = _plain_tile if config.DISABLE_JIT else _vector_tile  # type: ignore[attr-defined]
