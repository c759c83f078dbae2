"""Indexing by whole numbers, views of contiguous arrays, and new arrays."""

from functools import partial, reduce
from itertools import repeat
from typing import Any

from numba import types
from numba.core import cgutils
from numba.np.arrayobj import load_item, store_item

from adaf.phy.numerics.compiler.registers import RegisterLowering

_ZERO, _ONE = cgutils.intp_t(0), cgutils.intp_t(1)


def whole_numbers(kind: Any) -> list[Any]:
    """Return the types in an index or a shape, if all are integers."""
    members = list(kind) if isinstance(kind, types.BaseTuple) else [kind]
    return members if all(isinstance(member, types.Integer) for member in members) else []


class ArrayLowering(RegisterLowering):
    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if (address := self._address(value, index, rows=True)) is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        array, kind = self.typeof(value.name), signature.return_type
        if isinstance(kind, types.Array):
            item = self._alias(value, kind, address, self._shape(value)[-kind.ndim :])
        else:
            item = load_item(self.context, self.builder, array, address)
        return self._cast(item, kind, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        if (address := self._address(target_var, index_var, rows=False)) is None:
            return super().lower_setitem(target_var, index_var, value_var, signature)
        array = self.typeof(target_var.name)
        store_item(self.context, self.builder, array, self._load(value_var, array.dtype), address)

    def _address(self, array: Any, index: Any, *, rows: bool) -> Any:
        """Return the address that whole numbers name: of one value or, with `rows`, of a contiguous part."""
        kind, axes, build = self.typeof(array.name), whole_numbers(self.typeof(index.name)), self.builder
        plain = type(kind) is types.Array and isinstance(kind.dtype, types.Number | types.Boolean)
        if not (plain and axes) or self.context.enable_boundscheck:
            return None
        if len(axes) < kind.ndim and not (rows and kind.layout == "C"):
            return None
        sizes, places = self._shape(array), self._integers(self.loadvar(index.name), self.typeof(index.name))
        for at, axis in enumerate(axes):
            if axis.signed and getattr(axis, "literal_value", -1) < 0:
                places[at] = self._once(
                    (places[at], sizes[at]), partial(self._wrapped, places[at], sizes[at])
                )
        places += [_ZERO] * (kind.ndim - len(axes))
        (data,) = self._fields(array, "data")
        if kind.layout == "C":
            offset = places[0]
            for size, place in zip(sizes[1:], places[1:], strict=True):
                offset = build.add(build.mul(offset, size), place)
            return build.gep(data, [offset])
        strides = self._parts(*self._fields(array, "strides"))
        return cgutils.get_item_pointer2(self.context, build, data, sizes, strides, kind.layout, places)

    def _wrapped(self, place: Any, size: Any) -> Any:
        build = self.builder
        return build.select(build.icmp_signed("<", place, _ZERO), build.add(place, size), place)

    def _viewed(self, array: Any, source: Any, kind: Any) -> Any:
        """View a contiguous array as numbers that are no larger."""
        times, odd = divmod(self._width(source), self._width(kind))
        *sizes, last = self._shape(array)
        sizes.append(self.builder.mul(last, last.type(times)))
        return None if odd else self._alias(array, kind, self._fields(array, "data")[0], sizes)

    def _reshaped(self, array: Any, kind: Any, sizes: list[Any]) -> Any:
        build, (data, count) = self.builder, self._fields(array, "data", "nitems")
        unknown = [build.icmp_signed("<", size, _ZERO) for size in sizes]
        known = reduce(build.mul, map(build.select, unknown, repeat(_ONE), sizes))
        rest = build.sdiv(count, build.select(build.icmp_signed(">", known, _ZERO), known, _ONE))
        sizes = [*map(build.select, unknown, repeat(rest), sizes)]
        self._refuse(
            build.icmp_signed("!=", reduce(build.mul, sizes), count), "the new shape has another size"
        )
        return self._alias(array, kind, data, sizes)

    def _allocated(self, kind: Any, sizes: list[Any], *, zeroed: bool) -> Any:
        build, length = self.builder, cgutils.intp_t(self._width(kind))
        wrong = build.icmp_signed("<", reduce(build.or_, sizes), _ZERO)
        for size in sizes:
            length, overflow = self._parts(build.smul_with_overflow(length, size))
            wrong = build.or_(wrong, overflow)
        self._refuse(wrong, "an array's size is negative or too large")
        alignment = self.context.get_preferred_array_alignment(kind.dtype)
        memory = self.context.nrt.meminfo_alloc_aligned(build, length, alignment)
        data = self.context.nrt.meminfo_data(build, memory)
        if zeroed:
            cgutils.memset(build, data, length, 0)
        return self._contiguous(kind, memory, data, sizes)

    def _alias(self, array: Any, kind: Any, data: Any, sizes: list[Any]) -> Any:
        """Return a new reference to a contiguous part of `array`."""
        value = self._contiguous(kind, self._fields(array, "meminfo")[0], data, sizes)
        self.incref(kind, value)
        return value

    def _contiguous(self, kind: Any, memory: Any, data: Any, sizes: list[Any]) -> Any:
        build, width, counts = self.builder, cgutils.intp_t(self._width(kind)), [_ONE]
        for size in reversed(sizes):
            counts.insert(0, build.mul(counts[0], size))
        shape, strides = (
            cgutils.pack_array(build, each) for each in (sizes, [build.mul(n, width) for n in counts[1:]])
        )
        start = build.bitcast(data, self.context.get_data_type(kind.dtype).as_pointer())
        parent = self.context.get_constant_null(types.pyobject)
        return self._record(kind, memory, parent, counts[0], width, start, shape, strides)

    def _refuse(self, condition: Any, message: str) -> None:
        with cgutils.if_unlikely(self.builder, condition):
            self.context.call_conv.return_user_exc(self.builder, ValueError, (message,))

    def _integers(self, value: Any, kind: Any) -> list[Any]:
        values = self._parts(value) if isinstance(kind, types.BaseTuple) else [value]
        return [*map(self._cast, values, whole_numbers(kind), repeat(types.intp))]

    def _shape(self, array: Any) -> list[Any]:
        return self._parts(*self._fields(array, "shape"))

    def _width(self, kind: Any) -> int:
        return int(self.context.get_abi_sizeof(self.context.get_data_type(kind.dtype)))
