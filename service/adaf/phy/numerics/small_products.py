"""Complex matrix products for kernels, where a side is some tens long.

BLAS spends a third of such a product on copying both operands and on its edge cases, and Numba cannot keep
a tile of sums in vector registers. So the loops are written in LLVM's vectors, which suit any processor.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from adaf.phy.numerics.arrays import Complex
from adaf.phy.numerics.blas import H, N
from adaf.phy.numerics.jit import kernel

# A tile's rows, and the bytes of each. Its sums and their factors just fill AVX's sixteen registers.
_ROWS, _BYTES = 5, 64
_FUSED = ("contract",)

# What a product may skip: nothing, the result above its diagonal, or the zeros above the first factor's.
FULL, LOWER_RESULT, LOWER_FACTOR = range(3)


class _Operand:
    """A matrix under N, T or H, as generated code sees it. Indices past its edge repeat the edge."""

    def __init__(self, builder: Any, array: Any, operation: Any) -> None:
        self._builder, self._data = builder, builder.bitcast(array.data, cgutils.voidptr_t)
        plain, self.conjugated = (builder.icmp_signed("==", operation, operation.type(op)) for op in (N, H))
        self.shape, self._strides = (
            [builder.select(plain, *pair), builder.select(plain, *pair[::-1])]
            for pair in (
                cgutils.unpack_tuple(builder, array.shape),
                cgutils.unpack_tuple(builder, array.strides),
            )
        )

    def clamped(self, axis: int, first: Any, count: int) -> list[Any]:
        builder = self._builder
        last = builder.sub(self.shape[axis], first.type(1))
        indices = [builder.add(first, first.type(i)) for i in range(count)]
        return [builder.select(builder.icmp_signed("<", index, last), index, last) for index in indices]

    def at(self, row: Any, column: Any, kind: Any) -> Any:
        builder = self._builder
        offset = builder.add(builder.mul(row, self._strides[0]), builder.mul(column, self._strides[1]))
        return builder.bitcast(builder.gep(self._data, [offset]), kind.as_pointer())


class _Product:
    """Writes the loops: for each strip of b's columns, a copy of it, and then every tile of the result."""

    def __init__(self, builder: Any, real: Any, width: int, operands: list[_Operand]) -> None:
        self._builder, self._real, self._width = builder, real, width
        self._a, self._b, self._out, self._panel = operands
        self._vector, self._pair = ir.VectorType(real, 2 * width), ir.VectorType(real, 2)
        self._index = self._out.shape[0].type

    def write(self, shape: Any) -> None:
        builder, index, (height, columns) = self._builder, self._index, self._out.shape
        lower_result, lower_factor = (
            builder.icmp_signed("==", shape, index(kind)) for kind in (LOWER_RESULT, LOWER_FACTOR)
        )
        with cgutils.for_range_slice(builder, index(0), columns, index(self._width)) as (start, _):
            # The last strip overlaps the one before, unless it is the only one.
            last = builder.sub(columns, index(self._width))
            narrow = builder.icmp_signed("<", last, index(0))
            first = builder.select(builder.or_(narrow, builder.icmp_signed("<", start, last)), start, last)
            self._copy_strip(first)
            highest = builder.select(lower_result, start, index(0))
            with cgutils.for_range_slice(builder, highest, height, index(_ROWS)) as (top, _):
                rows = self._out.clamped(0, top, _ROWS)
                terms = builder.select(lower_factor, builder.add(rows[-1], index(1)), self._b.shape[0])
                self._store(rows, first, self._tile(rows, terms), narrow)

    def _copy_strip(self, first: Any) -> None:
        """Fill each row of the panel with what a's real part multiplies, and what its imaginary part does."""
        builder, columns = self._builder, self._b.clamped(1, first, self._width)
        flip = builder.select(self._b.conjugated, self._signs(1, -1), self._signs(1, 1))
        turn = builder.select(self._a.conjugated, self._signs(1, -1), self._signs(-1, 1))
        with cgutils.for_range(builder, self._b.shape[0]) as loop:
            parts = [builder.load(self._b.at(loop.index, column, self._pair), align=1) for column in columns]
            while len(parts) > 1:
                lanes = range(2 * parts[0].type.count)
                parts = [self._shuffled(*two, lanes) for two in zip(parts[::2], parts[1::2], strict=True)]
            plain = builder.fmul(parts[0], flip)
            swapped = self._shuffled(plain, plain, [lane ^ 1 for lane in range(2 * self._width)])
            for value, place in zip(
                (plain, builder.fmul(swapped, turn)), self._factors(loop.index), strict=True
            ):
                builder.store(value, place, align=1)

    def _tile(self, rows: list[Any], terms: Any) -> list[Any]:
        builder = self._builder
        sums = [cgutils.alloca_once_value(builder, self._vector(None)) for _ in rows]
        with cgutils.for_range(builder, terms) as loop:
            for part, place in enumerate(self._factors(loop.index)):
                factor = builder.load(place, align=1)
                for row, total in zip(rows, sums, strict=True):
                    entry = builder.gep(self._a.at(row, loop.index, self._real), [self._index(part)])
                    scalar = builder.insert_element(self._pair(None), builder.load(entry), self._index(0))
                    term = builder.fmul(
                        self._shuffled(scalar, scalar, [0] * 2 * self._width), factor, flags=_FUSED
                    )
                    builder.store(builder.fadd(builder.load(total), term, flags=_FUSED), total)
        return [builder.load(total) for total in sums]

    def _store(self, rows: list[Any], first: Any, sums: list[Any], narrow: Any) -> None:
        builder, spare = self._builder, cgutils.alloca_once(self._builder, self._vector)
        for row, total in zip(rows, sums, strict=True):
            place = self._out.at(row, first, self._vector)
            builder.store(total, builder.select(narrow, spare, place), align=1)
            with builder.if_then(narrow):
                cgutils.raw_memcpy(builder, place, spare, self._out.shape[1], _BYTES // self._width)

    def _factors(self, row: Any) -> list[Any]:
        return [self._panel.at(row, self._index(column), self._vector) for column in (0, self._width)]

    def _signs(self, real: float, imaginary: float) -> Any:
        return self._vector([float(real), float(imaginary)] * self._width)

    def _shuffled(self, one: Any, other: Any, lanes: Any) -> Any:
        return self._builder.shuffle_vector(one, other, ir.VectorType(ir.IntType(32), len(lanes))([*lanes]))


def _type_product(
    _context: Any, a: Any, _op_a: Any, b: Any, _op_b: Any, out: Any, panel: Any, _shape: Any
) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        plain = context.get_constant(types.intp, N)
        given = zip(
            (a, b, out, panel), (*values[:4:2], *values[4:6]), (*values[1:4:2], plain, plain), strict=True
        )
        operands = [
            _Operand(builder, context.make_array(kind)(context, builder, x), op) for kind, x, op in given
        ]
        real = context.get_value_type(out.dtype.underlying_float)
        _Product(builder, real, 8 * _BYTES // out.dtype.bitwidth, operands).write(values[6])
        return context.get_dummy_value()

    return types.none(a, types.intp, b, types.intp, out, panel, types.intp), generate


_product = intrinsic(_type_product)


@kernel
def write_product(a: Complex, op_a: int, b: Complex, op_b: int, out: Complex, shape: int) -> None:
    """out = op(a) @ op(b). `shape` is FULL, LOWER_RESULT or LOWER_FACTOR."""
    panel = np.empty((b.shape[0] if op_b == N else b.shape[1], 2 * _BYTES // a.itemsize), a.dtype)
    _product(a, op_a, b, op_b, out, panel, shape)


@kernel
def product(a: Complex, op_a: int, b: Complex, op_b: int) -> Complex:
    """Return op(a) @ op(b)."""
    out = np.empty(
        (a.shape[0] if op_a == N else a.shape[1], b.shape[1] if op_b == N else b.shape[0]), a.dtype
    )
    write_product(a, op_a, b, op_b, out, FULL)
    return out


@kernel
def narrowed(matrix: Complex, scale: float) -> Complex:
    """Return `scale` times the matrix, in single precision. Numba's `astype` is slow to compile."""
    out = np.empty(matrix.shape, np.complex64)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[i, j] = complex(scale * matrix[i, j].real, scale * matrix[i, j].imag)
    return out
