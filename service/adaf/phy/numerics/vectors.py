"""Element-wise work on contiguous complex64 arrays, written on floats so that it vectorises."""

import numpy as np

from adaf.phy.numerics.arrays import Complex, Real
from adaf.phy.numerics.jit import kernel


@kernel
def floats(values: Complex) -> Real:
    """View an array as one row of real and imaginary parts."""
    return values.reshape(values.size).view(np.float32)


@kernel
def dot(first: Real, second: Real) -> float:
    total = np.float32(0)
    for i in range(len(first)):
        total += first[i] * second[i]
    return float(total)


@kernel
def add_scaled(target: Complex, source: Complex, weights: Real, scale: float) -> None:
    """target += scale · weights · source."""
    out, values, factors = floats(target), floats(source), weights.reshape(weights.size)
    for i in range(len(factors)):
        factor = np.float32(scale) * factors[i]
        real, imag = out[2 * i] + factor * values[2 * i], out[2 * i + 1] + factor * values[2 * i + 1]
        out[2 * i], out[2 * i + 1] = real, imag


@kernel
def add_times(target: Complex, source: Complex, scale: float) -> None:
    """target += scale · source."""
    out, values, factor = floats(target), floats(source), np.float32(scale)
    for i in range(len(out)):
        out[i] += factor * values[i]
