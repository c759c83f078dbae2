"""A value for kernels that holds eight complex64 numbers, in one or a few vector registers.

Left to itself, the compiler keeps the sums of short loops in memory. `+`, `-`, `*` and `/` work on the
sixteen floats, and so a complex product is `a * reals(b) + times_j(a) * imags(b)`.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8

_VECTOR, _INDEX = ir.VectorType(ir.FloatType(), 2 * LANES), ir.IntType(32)
_READ_DATA_SOON = 0, 2, 1  # LLVM's codes: for reading, into the second cache, and as data.
_FLAGS = ("contract",)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES = _LanesType("lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


for _operator, _name in zip(
    (operator.add, operator.sub, operator.mul, operator.truediv),
    ("fadd", "fsub", "fmul", "fdiv"),
    strict=True,
):
    type_callable(_operator)(lambda _context: lambda a, b: _LANES if a == b == _LANES else None)
    lower_builtin(_operator, _LANES, _LANES)(
        lambda _context, builder, _signature, values, name=_name: getattr(builder, name)(
            *values, flags=_FLAGS
        )
    )


def _shuffled(builder: Any, first: Any, second: Any, source: Callable[[int], int]) -> Any:
    order = [source(i) for i in range(2 * LANES)]
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, 2 * LANES)(order))


def _address(context: Any, builder: Any, kinds: Any, values: Any, target: Any = _VECTOR) -> Any:
    kind, index = kinds[:2]
    array = context.make_array(kind)(context, builder, values[0])
    pairs = zip(cgutils.unpack_tuple(builder, values[1]), index, strict=True)
    place = [context.cast(builder, value, own, types.intp) for value, own in pairs]
    return builder.bitcast(
        cgutils.get_item_pointer(context, builder, kind, array, place), target.as_pointer()
    )


def _load(_context: Any, array: Any, index: Any) -> Any:
    """Return the values from array[index] on, along the last axis of a C-contiguous complex64 array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature.args, values), align=4)

    return _LANES(array, index), generate


def _store(_context: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature.args, values), align=4)

    return types.void(array, index, value), generate


def _prefetch(_context: Any, array: Any, index: Any) -> Any:
    """Start to bring array[index] into the cache. It may lie past the end."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[_INDEX] * 3])
        address = _address(context, builder, signature.args, values, ir.IntType(8))
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, *map(_INDEX, _READ_DATA_SOON)])

    return types.void(array, index), generate


def _filled(_context: Any, _real: Any, _imag: Any) -> Any:
    """Return one number in every lane."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        pair = _VECTOR(None)
        for place, value in enumerate(values):
            pair = builder.insert_element(pair, value, _INDEX(place))
        return _shuffled(builder, pair, pair, lambda i: i % 2)

    return _LANES(types.float32, types.float32), generate


def _add_times(_context: Any, _total: Any, _value: Any, _turned: Any, array: Any, index: Any) -> Any:
    """Return total + value · array[index], given `turned`, which is times_j(value)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total = values[0]
        start = _address(context, builder, signature.args[3:], values[3:], ir.FloatType())
        for place, factor in enumerate(values[1:3]):
            part = builder.load(builder.gep(start, [_INDEX(place)]))
            single = builder.insert_element(_VECTOR(None), part, _INDEX(0))
            term = builder.fmul(factor, _shuffled(builder, single, single, lambda _: 0), flags=_FLAGS)
            total = builder.fadd(total, term, flags=_FLAGS)
        return total

    return _LANES(_LANES, _LANES, _LANES, array, index), generate


def _maximum(_context: Any, _first: Any, _second: Any) -> Any:
    """Return the larger of each two floats, and the second for a NaN."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values), *values)

    return _LANES(_LANES, _LANES), generate


def _rearranging(source: Callable[[int], int]) -> Any:
    """Float i of the result is float source(i) of the value, followed by its negative."""

    def rearranged(_context: Any, _value: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            return _shuffled(builder, values[0], builder.fneg(values[0]), source)

        return _LANES(_LANES), generate

    return intrinsic(rearranged)


load, store, prefetch = map(intrinsic, (_load, _store, _prefetch))
filled, add_times, maximum = map(intrinsic, (_filled, _add_times, _maximum))
# Each number's real or imaginary part, in both of its floats.
reals, imags = _rearranging(lambda i: i & ~1), _rearranging(lambda i: i | 1)
times_j = _rearranging(lambda i: i - 1 if i % 2 else i + 1 + 2 * LANES)
