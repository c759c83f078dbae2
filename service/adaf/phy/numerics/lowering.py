"""Short LLVM code for what kernels do most: indexing, loops over ranges, and complex arithmetic.

Numba takes each of these through memory, in dozens of instructions which Python must build and LLVM must
then remove. Here they stay in registers. Whatever is not known here goes to Numba. One result differs: a
complex division by zero gives NaN or infinity, as NumPy's does, where Numba's raises.
"""

import operator
from functools import reduce
from itertools import repeat
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.lowering import Lower
from numba.np.arrayobj import load_item, store_item

_SCALARS = (types.Number, types.Boolean, types.RangeType, types.RangeIteratorType)
_FIELDS = {
    (types.Complex, "real"): "real",
    (types.Complex, "imag"): "imag",
    (types.Array, "shape"): "shape",
    (types.Array, "size"): "nitems",
}
_ARITHMETIC = {operator.add: "fadd", operator.sub: "fsub", operator.mul: "fmul", operator.truediv: "fdiv"}


class KernelLowering(Lower):  # type: ignore[misc]
    """Each `_on_<op>` returns an expression's value, or None to leave it to Numba."""

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        shortcut = getattr(self, f"_on_{expr.op}", None)
        value = shortcut(resty, expr) if shortcut else None
        return super().lower_expr(resty, expr) if value is None else value

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if (address := self._address(value, index)) is None:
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

    def delvar(self, name: str) -> None:
        if not isinstance(self.typeof(name), _SCALARS):
            super().delvar(name)

    def incref(self, typ: Any, val: Any) -> None:
        if not isinstance(typ, _SCALARS):
            super().incref(typ, val)

    def decref(self, typ: Any, val: Any) -> None:
        if not isinstance(typ, _SCALARS):
            super().decref(typ, val)

    def _on_getattr(self, resty: Any, expr: Any) -> Any:
        field = _FIELDS.get((type(self.typeof(expr.value.name)), expr.attr))
        return self._fields(expr.value, field)[0] if field else None

    def _on_binop(self, resty: Any, expr: Any) -> Any:
        function, build = (expr.fn if expr.op == "binop" else expr.immutable_fn), self.builder
        kind, right = self.fndesc.calltypes[expr].return_type, self.typeof(expr.rhs.name)
        if function is operator.pow and isinstance(kind, types.Float) and right == types.literal(2):
            base = self._load(expr.lhs, kind)
            return self._cast(build.fmul(base, base), kind, resty)
        if not isinstance(kind, types.Complex) or function not in _ARITHMETIC:
            return None
        (a, b), (c, d) = (
            cgutils.unpack_tuple(build, self._load(side, kind)) for side in (expr.lhs, expr.rhs)
        )
        combine = getattr(build, _ARITHMETIC[function])
        if function in (operator.add, operator.sub):
            parts = combine(a, c), combine(b, d)
        elif not isinstance(right, types.Complex):
            parts = combine(a, c), combine(b, c)
        else:
            parts = (_product if function is operator.mul else _quotient)(build, a, b, c, d)
        return self._cast(self._record(kind, *parts), kind, resty)

    _on_inplace_binop = _on_binop

    def _on_call(self, resty: Any, expr: Any) -> Any:
        function, given = getattr(self.typeof(expr.func.name), "typing_key", None), expr.args
        if expr.kws or expr.vararg or not given:
            return None
        first, kind = self.typeof(given[0].name), self.fndesc.calltypes[expr].return_type
        if kind != resty:
            return None
        if function in ("array.view", "array.reshape"):
            return self._recast(expr.func, function, given, kind)
        if function is len and isinstance(first, types.Array) and first.ndim:
            return self._shape(given[0])[0]
        if function is np.conj and isinstance(first, types.Complex):
            real, imag = self._fields(given[0], "real", "imag")
            return self._record(kind, real, self.builder.fneg(imag))
        if function is range and len(given) < 3:
            *start, stop = (self._load(bound, kind.dtype) for bound in given)
            return self._record(kind, *(start or [stop.type(0)]), stop, stop.type(1))
        return None

    def _on_getiter(self, resty: Any, expr: Any) -> Any:
        """Start on a range that was just made with no step."""
        made = self.func_ir._definitions[expr.value.name]
        if not (len(made) == 1 and getattr(made[0], "op", "") == "call" and not made[0].vararg):
            return None
        if getattr(self.typeof(made[0].func.name), "typing_key", None) is not range or len(made[0].args) > 2:
            return None
        build, (start, stop, step) = self.builder, self._fields(expr.value, "start", "stop", "step")
        span, zero = build.sub(stop, start), stop.type(0)
        count = build.select(build.icmp_signed(">", span, zero), span, zero)
        place, left = (cgutils.alloca_once_value(build, value) for value in (start, count))
        return self._record(resty, place, stop, step, left)

    def _on_iternext(self, resty: Any, expr: Any) -> Any:
        if not isinstance(self.typeof(expr.value.name), types.RangeIteratorType):
            return None
        build, (place, step, left) = self.builder, self._fields(expr.value, "iter", "step", "count")
        value, count = build.load(place), build.load(left)
        build.store(build.add(value, step), place)
        build.store(build.sub(count, count.type(1), flags=["nsw"]), left)
        return self._record(resty, value, build.icmp_signed(">", count, count.type(0)))

    def _on_pair_first(self, resty: Any, expr: Any) -> Any:
        return self._fields(expr.value, "first")[0] if isinstance(resty, _SCALARS) else None

    def _on_pair_second(self, resty: Any, expr: Any) -> Any:
        return self._fields(expr.value, "second")[0]

    def _address(self, array: Any, index: Any, rows: bool = True) -> Any:
        """Return the address that whole numbers name: of one value or, with `rows`, of a contiguous part."""
        kind, given, build = self.typeof(array.name), self.typeof(index.name), self.builder
        several = isinstance(given, types.BaseTuple)
        axes = list(given) if several else [given]
        if (
            not (
                type(kind) is types.Array
                and isinstance(kind.dtype, _SCALARS)
                and all(isinstance(axis, types.Integer) for axis in axes)
                and (len(axes) == kind.ndim or (rows and kind.layout == "C"))
            )
            or self.context.enable_boundscheck
        ):
            return None
        value, sizes, zero = self.loadvar(index.name), self._shape(array), cgutils.intp_t(0)
        places = cgutils.unpack_tuple(build, value, len(axes)) if several else [value]
        for at, axis in enumerate(axes):
            places[at] = place = self._cast(places[at], axis, types.intp)
            if axis.signed:
                places[at] = build.select(
                    build.icmp_signed("<", place, zero), build.add(place, sizes[at]), place
                )
        places += [zero] * (kind.ndim - len(axes))
        (data,) = self._fields(array, "data")
        if kind.layout == "C":
            offset = places[0]
            for size, place in zip(sizes[1:], places[1:], strict=True):
                offset = build.add(build.mul(offset, size), place)
            return build.gep(data, [offset])
        strides = cgutils.unpack_tuple(build, *self._fields(array, "strides"))
        return cgutils.get_item_pointer2(self.context, build, data, sizes, strides, kind.layout, places)

    def _recast(self, method: Any, name: str, given: list[Any], kind: Any) -> Any:
        """Reshape a contiguous array to stated sizes, or view it as smaller numbers."""
        build, source = self.builder, self.typeof(method.name).this
        if source.layout != "C" or not source.ndim:
            return None
        data, count = self._fields(method, "data", "nitems")
        if name == "array.view":
            old, new = (
                self.context.get_abi_sizeof(self.context.get_data_type(k.dtype)) for k in (source, kind)
            )
            *sizes, last = self._shape(method)
            return (
                None
                if old % new
                else self._alias(method, kind, data, [*sizes, build.mul(last, last.type(old // new))])
            )
        if not all(isinstance(self.typeof(size.name), types.Integer) for size in given):
            return None
        sizes, zero, one = [self._load(size, types.intp) for size in given], count.type(0), count.type(1)
        unknown = [build.icmp_signed("<", size, zero) for size in sizes]
        known = reduce(build.mul, map(build.select, unknown, repeat(one), sizes))
        rest = build.sdiv(count, build.select(build.icmp_signed(">", known, zero), known, one))
        sizes = [*map(build.select, unknown, repeat(rest), sizes)]
        with cgutils.if_unlikely(build, build.icmp_signed("!=", reduce(build.mul, sizes), count)):
            self.return_exception(ValueError, ("total size of new array must be unchanged",))
        return self._alias(method, kind, data, sizes)

    def _alias(self, array: Any, kind: Any, data: Any, sizes: list[Any]) -> Any:
        """Return a new reference to a contiguous part of `array`."""
        build, element = self.builder, self.context.get_data_type(kind.dtype)
        width, counts = cgutils.intp_t(self.context.get_abi_sizeof(element)), [cgutils.intp_t(1)]
        for size in reversed(sizes):
            counts.insert(0, build.mul(counts[0], size))
        strides = [build.mul(count, width) for count in counts[1:]]
        value = self._record(
            kind,
            *self._fields(array, "meminfo"),
            self.context.get_constant_null(types.pyobject),
            counts[0],
            width,
            build.bitcast(data, element.as_pointer()),
            *(cgutils.pack_array(build, each) for each in (sizes, strides)),
        )
        self.incref(kind, value)
        return value

    def _shape(self, array: Any) -> list[Any]:
        return list(cgutils.unpack_tuple(self.builder, *self._fields(array, "shape")))

    def _fields(self, variable: Any, *names: str) -> list[Any]:
        kind, value = self.typeof(variable.name), self.loadvar(variable.name)
        # A method's value is that of its object.
        model = self.context.data_model_manager[getattr(kind, "this", kind)]
        return [self.builder.extract_value(value, model.get_field_position(name)) for name in names]

    def _record(self, kind: Any, *fields: Any) -> Any:
        value = self.context.get_value_type(kind)(ir.Undefined)
        for position, field in enumerate(fields):
            value = self.builder.insert_value(value, field, position)
        return value

    def _load(self, variable: Any, kind: Any) -> Any:
        return self._cast(self.loadvar(variable.name), self.typeof(variable.name), kind)

    def _cast(self, value: Any, source: Any, target: Any) -> Any:
        if source == target or not (isinstance(target, types.Complex) and isinstance(source, types.Number)):
            return self.context.cast(self.builder, value, source, target)
        part = target.underlying_float
        if isinstance(source, types.Complex):
            parts = cgutils.unpack_tuple(self.builder, value, 2)
            return self._record(target, *(self._cast(each, source.underlying_float, part) for each in parts))
        real = self._cast(value, source, part)
        return self._record(target, real, real.type(0))


def _product(build: Any, a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    """Return the parts of (a + jb)(c + jd)."""
    return build.fsub(build.fmul(a, c), build.fmul(b, d)), build.fadd(build.fmul(a, d), build.fmul(b, c))


def _quotient(build: Any, a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    """Return the parts of (a + jb) / (c + jd). The divisor is scaled, so that its square cannot overflow."""
    size = build.module.declare_intrinsic("llvm.fabs", [c.type])
    scale = build.fadd(build.call(size, [c]), build.call(size, [d]))
    conjugate = build.fdiv(c, scale), build.fdiv(build.fneg(d), scale)
    real, imag = _product(build, a, b, *conjugate)
    divisor, _ = _product(build, c, d, *conjugate)
    return build.fdiv(real, divisor), build.fdiv(imag, divisor)
