"""Loops over ranges, complex arithmetic, and the commonest calls."""

import operator
from functools import reduce
from itertools import repeat
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.npydecl import parse_dtype
from numba.cpython.builtins import do_minmax

from adaf.phy.numerics.compiler.arrays import ArrayLowering, whole_numbers

_FIELDS = {
    (types.Complex, "real"): "real",
    (types.Complex, "imag"): "imag",
    (types.Array, "shape"): "shape",
    (types.Array, "size"): "nitems",
}
_ARITHMETIC = {operator.add: "fadd", operator.sub: "fsub", operator.mul: "fmul", operator.truediv: "fdiv"}


def own_result(context: Any, callee: Any, kinds: Any) -> Any:
    """Return the type of a call that is written out here, for which Numba would compile a function."""
    function, kinds = getattr(callee, "typing_key", None), [*map(types.unliteral, kinds)]
    if (
        function in (min, max)
        and len(kinds) > 1
        and types.integer_domain.union(types.real_domain) >= {*kinds}
    ):
        return context.unify_types(*kinds)
    if function in (np.empty, np.zeros) and 0 < len(kinds) < 3 and (axes := whole_numbers(kinds[0])):
        dtype = parse_dtype(kinds[1]) if len(kinds) > 1 else types.float64
        return types.Array(dtype, len(axes), "C") if dtype else None
    return None


class KernelLowering(ArrayLowering):
    """Each `_on_<op>` returns an expression's value, or None to leave it to Numba."""

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        shortcut = getattr(self, f"_on_{expr.op}", None)
        value = shortcut(resty, expr) if shortcut else None
        return super().lower_expr(resty, expr) if value is None else value

    def _on_getattr(self, resty: Any, expr: Any) -> Any:
        field = _FIELDS.get((type(self.typeof(expr.value.name)), expr.attr))
        return self._fields(expr.value, field)[0] if field else None

    def _on_binop(self, resty: Any, expr: Any) -> Any:
        function, build = (expr.fn if expr.op == "binop" else expr.immutable_fn), self.builder
        kind, right = self.fndesc.calltypes[expr].return_type, self.typeof(expr.rhs.name)
        power = getattr(right, "literal_value", None) if function is operator.pow else None
        if power in (2, 3, 4) and isinstance(kind, types.Float | types.Integer):
            times = build.fmul if isinstance(kind, types.Float) else build.mul
            return self._cast(reduce(times, [self._load(expr.lhs, kind)] * power), kind, resty)
        if not isinstance(kind, types.Complex) or function not in _ARITHMETIC:
            return None
        (a, b), (c, d) = (self._parts(self._load(side, kind)) for side in (expr.lhs, expr.rhs))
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
        kind = self.fndesc.calltypes[expr].return_type
        value = None if expr.kws else self._called(expr, kind)
        return None if value is None else self._cast(value, kind, resty)

    def _called(self, expr: Any, kind: Any) -> Any:
        callee, given = self.typeof(expr.func.name), expr.args
        function = getattr(callee, "typing_key", None)
        kinds, values = (
            [self.typeof(each.name) for each in given],
            [self.loadvar(each.name) for each in given],
        )
        if expr.vararg:
            kinds += self.typeof(expr.vararg.name)
            values += self._parts(self.loadvar(expr.vararg.name))
        if own_result(self.context.typing_context, callee, kinds):
            if function in (np.empty, np.zeros):
                return self._allocated(kind, self._integers(values[0], kinds[0]), zeroed=function is np.zeros)
            values = [*map(self._cast, values, kinds, repeat(kind))]
            beats = operator.gt if function is max else operator.lt
            return do_minmax(self.context, self.builder, [kind] * len(values), values, beats)
        if expr.vararg or not given:
            return None
        first = kinds[0]
        if function in ("array.view", "array.reshape") and callee.this.layout == "C" and callee.this.ndim:
            if function == "array.view":
                return self._viewed(expr.func, callee.this, kind)
            if all(isinstance(size, types.Integer) for size in kinds):
                return self._reshaped(expr.func, kind, [self._load(size, types.intp) for size in given])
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
        return self._fields(expr.value, "first")[0] if isinstance(resty, types.Number) else None

    def _on_pair_second(self, resty: Any, expr: Any) -> Any:
        return self._fields(expr.value, "second")[0]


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
