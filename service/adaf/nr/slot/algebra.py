"""Small kernels that the stages share."""

import numpy as np
from numba import uint64 as u

from adaf.phy.numerics.arrays import Array, Real
from adaf.phy.numerics.jit import kernel


@kernel
def fill_phasors(out: Real, size: float, angle: float, step: float) -> None:
    """Set float32 `out` [2, n] to the real and imaginary parts of size·exp(j(angle + i·step))."""
    real, imag, count, done = out[0], out[1], out.shape[1], 1
    real[0], imag[0] = size * np.cos(angle), size * np.sin(angle)
    while done < count:
        cos, sin = np.float32(np.cos(done * step)), np.float32(np.sin(done * step))
        next_real, next_imag = real[done:], imag[done:]
        for i in range(u(min(done, count - done))):
            next_real[i] = real[i] * cos - imag[i] * sin
        for i in range(u(min(done, count - done))):
            next_imag[i] = real[i] * sin + imag[i] * cos
        done *= 2


@kernel
def invert(matrix: Array) -> float:
    """Invert a positive definite matrix in place, and return the logarithm of its determinant."""
    size, logarithm = u(len(matrix)), 0.0
    for k in range(size):
        row = matrix[k]
        pivot = max(row[k].real, 1e-300)
        logarithm += np.log(pivot)
        row[k] = 1
        for j in range(size):
            row[j] *= 1 / pivot
        for i in range(size):
            if i != k:
                other = matrix[i]
                factor, other[k] = other[k], 0
                for j in range(size):
                    other[j] -= factor * row[j]
    return logarithm
