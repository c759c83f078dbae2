"""BLAS for kernels, on row-major views with any row stride.

Numba's own `dot` copies every slice and conjugate, which costs more than the arithmetic
at these sizes. These wrappers call SciPy's routine directly, by name, so kernels stay cacheable.
"""

import math
from typing import Any, cast

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from adaf.phy.numerics.arrays import Array, Complex
from adaf.phy.numerics.jit import kernel
from adaf.phy.numerics.row_operations import subtract_row

# What to do to an operand: nothing, transpose, or conjugate transpose.
# They are NumPy integers, since Numba compiles a kernel again for each Python constant that it is given.
N, T, H = cast("list[int]", [*np.array([*b"NTC"])])

for _name in ("cgemm", "zgemm"):
    binding.add_symbol(f"adaf_{_name}", get_cython_function_address("scipy.linalg.cython_blas", _name))


def _type_gemm(_context: Any, arguments: Any) -> Any:
    """Call gemm in the precision of its first array.

    Everything goes by reference. A matrix goes as its address and then its leading dimension.
    """
    dtype = next(kind.dtype for kind in arguments if isinstance(kind, types.Array))
    symbol = "adaf_cgemm" if dtype == types.complex64 else "adaf_zgemm"

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        def slot(value: Any, kind: Any, target: Any) -> Any:
            return cgutils.alloca_once_value(builder, context.cast(builder, value, kind, target))

        pointers = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[0]), strict=True):
            if not isinstance(kind, types.Array):
                pointers.append(slot(value, kind, types.int32 if isinstance(kind, types.Integer) else dtype))
                continue
            array = context.make_array(kind)(context, builder, value)
            stride = builder.sdiv(builder.extract_value(array.strides, 0), array.itemsize)
            width = builder.extract_value(array.shape, 1)
            leading = builder.select(builder.icmp_signed(">", stride, width), stride, width)
            pointers += [array.data, slot(leading, types.intp, types.int32)]
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        routine = cgutils.get_or_insert_function(builder.module, prototype, symbol)
        builder.call(routine, [builder.bitcast(pointer, cgutils.voidptr_t) for pointer in pointers])
        return context.get_dummy_value()

    return types.none(arguments), generate


_gemm = intrinsic(_type_gemm)


@kernel
def gemm(a: Complex, op_a: int, b: Complex, op_b: int, out: Complex, scale: float, keep: float) -> None:
    """out = scale · op(a) @ op(b) + keep · out. Each row must be contiguous."""
    inner = a.shape[1] if op_a == N else a.shape[0]
    # A row-major matrix is its own transpose to Fortran, so the operands swap.
    _gemm((op_b, op_a, out.shape[1], out.shape[0], inner, scale, b, a, keep, out))


@kernel
def product(a: Complex, op_a: int, b: Complex, op_b: int) -> Complex:
    """Return op(a) @ op(b)."""
    out = np.empty(
        (a.shape[0] if op_a == N else a.shape[1], b.shape[1] if op_b == N else b.shape[0]), a.dtype
    )
    gemm(a, op_a, b, op_b, out, 1.0, 0.0)
    return out


@kernel
def whiten(gram: Complex) -> float:
    """Overwrite a Hermitian G, of which the lower triangle is read, with the lower T for which T G Tᴴ = I.

    Returns log det G, or NaN if G is not positive definite.
    """
    # Gaussian elimination, which builds T where it has cleared G. At tens of rows, LAPACK is slower.
    size, log_det, one = np.uint64(len(gram)), 0.0, np.uint64(1)
    for k in range(size):
        pivot = gram[k, k].real
        if not pivot > 0:
            return np.nan
        log_det += np.log(pivot)
        scale, gram[k, k] = 1 / np.sqrt(pivot), 1
        for j in range(k + one):
            gram[k, j] *= scale
        for j in range(k + one, size):
            gram[k, j], gram[j, k] = np.conj(gram[j, k]) * scale, 0
        for i in range(k + one, size):
            subtract_row(gram, i, gram, k, 0, i + one, np.conj(gram[k, i]))
        for j in range(k + one, size):
            gram[k, j] = 0
    return log_det


@kernel
def energy(values: Array) -> float:
    """Return the squared norm of a complex matrix."""
    total = 0.0
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            total += values[i, j].real ** 2 + values[i, j].imag ** 2
    return total


@kernel
def unit_phasor(angle: float) -> complex:
    """Return exp(j·angle). Numba's complex exponential takes half a second to compile."""
    return complex(math.cos(angle), math.sin(angle))


@kernel
def rotation(cfo: float, size: int) -> Complex:
    """Return exp(j·cfo·t) for t = 2π(n - (N-1)/2)/N. Time centred on the block decouples CFO from phase."""
    step, value = unit_phasor(2 * np.pi * cfo / size), unit_phasor(-np.pi * cfo * (size - 1) / size)
    out = np.empty(size, np.complex128)
    for n in range(size):
        out[n] = value
        value *= step
    return out
