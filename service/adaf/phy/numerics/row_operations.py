"""The inner loops of small factorisations, on parts of rows of C-contiguous complex128 matrices.

LLVM's own vector loops only pay from some tens of values on. These take two values at a time from the first.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_MATRIX, _INDEX = types.complex128[:, ::1], types.intp
_ROWS = (_MATRIX, _INDEX, _MATRIX, _INDEX, _INDEX, _INDEX)
_FUSED = ("contract",)


def _in_vectors(context: Any, builder: Any, values: Any, body: Callable[[Any, Any], None]) -> None:
    """Call `body` on both rows' addresses: as vectors of two values in a loop, and then of an odd one."""
    (start, end), index = values[4:6], values[4].type
    rows = []
    for matrix, row in (values[0:2], values[2:4]):
        array = context.make_array(_MATRIX)(context, builder, matrix)
        rows.append(builder.gep(array.data, [builder.mul(row, builder.extract_value(array.shape, 1))]))

    def visit(column: Any, count: int) -> None:
        pointer = ir.VectorType(ir.DoubleType(), 2 * count).as_pointer()
        body(*(builder.bitcast(builder.gep(row, [column]), pointer) for row in rows))

    last = builder.sub(end, index(1))
    with cgutils.for_range_slice(builder, start, last, index(2)) as (column, _):
        visit(column, 2)
    with builder.if_then(builder.trunc(builder.sub(end, start), ir.IntType(1))):
        visit(last, 1)


def _lanes(builder: Any, vector: Any, order: list[int]) -> Any:
    """Pick lanes of `vector`. Those past its end are 0."""
    return builder.shuffle_vector(vector, vector.type(None), ir.VectorType(ir.IntType(32), len(order))(order))


def _type_subtract_row(
    _context: Any, a: Any, i: Any, b: Any, k: Any, start: Any, end: Any, factor: Any
) -> Any:
    """a[i, start:end] -= factor · b[k, start:end], for start ≤ end."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        real, imag = cgutils.unpack_tuple(builder, values[6], 2)
        parts = ir.VectorType(real.type, 3)(None)
        for lane, part in enumerate((builder.fneg(real), imag, builder.fneg(imag))):
            parts = builder.insert_element(parts, part, ir.IntType(32)(lane))

        def body(target: Any, source: Any) -> None:
            total, plain = builder.load(target, align=8), builder.load(source, align=8)
            count = plain.type.count // 2
            for value, order in (
                (plain, [0, 0]),
                (_lanes(builder, plain, [1, 0, 3, 2][: 2 * count]), [1, 2]),
            ):
                term = builder.fmul(value, _lanes(builder, parts, order * count), flags=_FUSED)
                total = builder.fadd(total, term, flags=_FUSED)
            builder.store(total, target, align=8)

        _in_vectors(context, builder, values, body)
        return context.get_dummy_value()

    return types.none(*_ROWS, types.complex128), generate


def _type_row_product(_context: Any, a: Any, i: Any, b: Any, k: Any, start: Any, end: Any) -> Any:
    """Return the sum of a[i, start:end] times the conjugate of b[k, start:end], for start ≤ end."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        sums = [cgutils.alloca_once_value(builder, ir.VectorType(ir.DoubleType(), 4)(None)) for _ in range(2)]

        def body(first: Any, second: Any) -> None:
            one, other = (_lanes(builder, builder.load(at, align=8), [0, 1, 2, 3]) for at in (first, second))
            for total, value in zip(sums, (other, _lanes(builder, other, [1, 0, 3, 2])), strict=True):
                term = builder.fmul(one, value, flags=_FUSED)
                builder.store(builder.fadd(builder.load(total), term, flags=_FUSED), total)

        _in_vectors(context, builder, values, body)
        parts = []
        for total, combine in zip(map(builder.load, sums), (builder.fadd, builder.fsub), strict=True):
            pair = builder.fadd(_lanes(builder, total, [0, 1]), _lanes(builder, total, [2, 3]))
            parts.append(combine(*(builder.extract_element(pair, ir.IntType(32)(lane)) for lane in (1, 0))))
        return cgutils.make_anonymous_struct(builder, parts)

    return types.complex128(*_ROWS), generate


subtract_row, row_product = intrinsic(_type_subtract_row), intrinsic(_type_row_product)
