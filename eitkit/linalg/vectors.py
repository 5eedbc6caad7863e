"""What kernels need and numba lacks: vector instructions, and matrices that own no memory.

Each primitive is LLVM code, beside plain Python that does the same. That runs under
NUMBA_DISABLE_JIT, which debuggers and coverage tools set.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic

from eitkit.common.arrays import Array

LANES = 8
"""The doubles in a vector. LLVM splits it where the registers are narrower."""

_INT = ir.IntType(32)
_SETTINGS: Any = config


def primitive(compiled: Callable[..., Any], plain: Callable[..., Any]) -> Any:
    """Return the numba intrinsic that `compiled` defines, or `plain` if nothing is compiled."""
    return plain if _SETTINGS.DISABLE_JIT else intrinsic(compiled)


def has_wide_registers() -> bool:
    """Return whether kernels are compiled for AVX-512, whose 32 registers each hold a vector."""
    given = _SETTINGS.CPU_FEATURES
    return "+avx512f" in (codegen.get_host_cpu_features() if given is None else given)


class Strided:
    """A matrix in compiled code, of numbers with this many bits."""

    def __init__(self, builder: Any, array: Any, bits: int) -> None:
        self._builder, self._data, self._bits = builder, array.data, bits
        self.shape = cgutils.unpack_tuple(builder, array.shape)
        strides = cgutils.unpack_tuple(builder, array.strides)
        self._steps = [
            builder.ashr(stride, stride.type(2 if bits == 32 else 3)) for stride in strides
        ]

    @classmethod
    def all(cls, context: Any, builder: Any, kinds: Sequence[Any], values: Any) -> list["Strided"]:
        """Return the matrices of these numba types among an intrinsic's arguments."""
        return [
            cls(builder, context.make_array(kind)(context, builder, value), kind.dtype.bitwidth)
            for kind, value in zip(kinds, values, strict=False)
        ]

    def lanes(self, count: Any = None) -> "Lanes":
        """Return the `Lanes` for this matrix's numbers."""
        return Lanes(self._builder, self._bits, count)

    def address(self, row: Any, column: Any) -> Any:
        """Emit the address of an entry."""
        offsets = map(self._builder.mul, (row, column), self._steps)
        return self._builder.gep(self._data, [self._builder.add(*offsets)])

    def along_row(self, row: Any, column: Any) -> Any:
        """Emit the same for contiguous rows, which takes fewer registers."""
        first = self._builder.gep(self._data, [self._builder.mul(row, self._steps[0])])
        return self._builder.gep(first, [column])


class Lanes:
    """Emits vector instructions that touch memory only in the first `count` lanes, or in all."""

    def __init__(self, builder: Any, bits: int, count: Any) -> None:
        self._builder, self._mask, self.size = builder, None, LANES * 64 // bits
        self._vector = ir.VectorType(ir.FloatType() if bits == 32 else ir.DoubleType(), self.size)
        self._suffix, self._align = f"v{self.size}f{bits}", bits // 8
        self.zero = ir.Constant(self._vector, None)
        if count is not None:
            numbers = ir.Constant(ir.VectorType(count.type, self.size), list(range(self.size)))
            self._mask = builder.icmp_signed("<", numbers, self.spread(count))

    def load(self, address: Any) -> Any:
        """Emit a load; the other lanes are zero."""
        pointer = self._builder.bitcast(address, self._vector.as_pointer())
        if self._mask is None:
            return self._builder.load(pointer, align=self._align)
        return self._call(
            f"masked.load.{self._suffix}",
            self._vector,
            pointer,
            _INT(self._align),
            self._mask,
            self.zero,
        )

    def store(self, vector: Any, address: Any) -> None:
        """Emit a store."""
        pointer = self._builder.bitcast(address, self._vector.as_pointer())
        if self._mask is None:
            self._builder.store(vector, pointer, align=self._align)
        else:
            self._call(
                f"masked.store.{self._suffix}",
                ir.VoidType(),
                vector,
                pointer,
                _INT(self._align),
                self._mask,
            )

    def prefetch(self, address: Any) -> None:
        """Emit a hint that this address will soon be written."""
        pointer = self._builder.bitcast(address, cgutils.voidptr_t)
        self._call("prefetch", ir.VoidType(), pointer, _INT(1), _INT(3), _INT(1))

    def add_product(self, total: Any, first: Any, second: Any) -> Any:
        """Emit total + first · second, fused where the processor can."""
        term = self._builder.fmul(first, second, flags=["contract"])
        return self._builder.fadd(total, term, flags=["contract"])

    def spread(self, scalar: Any) -> Any:
        """Emit a vector with this number in each lane."""
        empty = ir.Constant(ir.VectorType(scalar.type, self.size), None)
        first = self._builder.insert_element(empty, scalar, _INT(0))
        return self._builder.shuffle_vector(
            first, empty, ir.Constant(ir.VectorType(_INT, self.size), None)
        )

    def _call(self, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self._builder.module, kind, f"llvm.{name}")
        return self._builder.call(function, arguments)


def _combine(
    typing: Any, out: Any, i: Any, a: Any, first: Any, j: Any, b: Any, second: Any, k: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        out, first, second = Strided.all(context, builder, signature.args[::3], arguments[::3])
        (i, j, k), (a, b) = arguments[1::3], arguments[2::3]

        def vector(lanes: Lanes, column: Any) -> None:
            total = builder.fmul(lanes.spread(a), lanes.load(first.along_row(j, column)))
            total = lanes.add_product(
                total, lanes.spread(b), lanes.load(second.along_row(k, column))
            )
            lanes.store(total, out.along_row(i, column))

        width, number = out.shape[1], i.type
        whole = builder.and_(width, number(-(size := out.lanes().size)))
        with cgutils.for_range_slice(builder, number(0), whole, number(size)) as (column, _):
            vector(out.lanes(), column)
        with builder.if_then(builder.icmp_signed("<", whole, width)):
            vector(out.lanes(builder.sub(width, whole)), whole)

    index, real = types.intp, out.dtype
    return types.void(out, index, real, first, index, real, second, index), generate


def _plain_combine(
    out: Array, i: int, a: float, first: Array, j: int, b: float, second: Array, k: int
) -> None:
    out[i] = a * first[j] + b * second[k]


def _matrix(context: Any, builder: Any, kind: Any, data: Any, rows: Any, columns: Any) -> Any:
    matrix, size = context.make_array(kind)(context, builder), rows.type(kind.dtype.bitwidth // 8)
    strides = [builder.mul(columns, size), size]
    context.populate_array(
        matrix, data=data, shape=[rows, columns], strides=strides, itemsize=size, meminfo=None
    )
    return matrix._getvalue()


def _view(typing: Any, vector: Any, start: Any, rows: Any, columns: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return _matrix(context, builder, kind, builder.gep(data, [arguments[1]]), *arguments[2:])

    kind = types.Array(vector.dtype, 2, "C")
    return kind(vector, types.intp, types.intp, types.intp), generate


def _plain_view(vector: Array, start: int, rows: int, columns: int) -> Array:
    return vector[start : start + rows * columns].reshape(rows, columns)


def _on_stack(typing: Any, like: Any, rows: Any, columns: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = builder.alloca(context.get_data_type(like.dtype), builder.mul(*arguments[1:]))
        data.align = 8 * LANES
        return _matrix(context, builder, kind, data, *arguments[1:])

    kind = types.Array(like.dtype, 2, "C")
    return kind(like, types.intp, types.intp), generate


combine_rows = primitive(_combine, _plain_combine)
"""combine_rows(out, i, a, first, j, b, second, k) sets out[i] = a · first[j] + b · second[k]."""

matrix_at = primitive(_view, _plain_view)
"""matrix_at(vector, start, rows, columns) is the matrix stored by rows at that place."""

scratch = primitive(_on_stack, lambda like, *shape: np.empty(shape, like.dtype))
"""scratch(like, rows, columns) is a small matrix on the stack, until the function returns."""
