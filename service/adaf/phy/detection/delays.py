"""The delay-and-rotate step of the signal model, and its adjoint."""

import numpy as np

from adaf.phy.numerics.arrays import Complex, Integer
from adaf.phy.numerics.jit import kernel


@kernel
def spread(signals: Complex, rotations: Complex, delays: Integer) -> Complex:
    """Return [K, L, B, N]: `signals` [K, B, N], cyclically delayed, times `rotations` [K, N]."""
    users, blocks, size = signals.shape
    out = np.empty((users, len(delays), blocks, size), signals.dtype)
    twice = np.empty(2 * size, signals.dtype)
    for k in range(users):
        for b in range(blocks):
            for n in range(size):
                twice[n] = twice[size + n] = signals[k, b, n]
            for tap in range(len(delays)):
                source, target, turn = twice[size - delays[tap] % size :], out[k, tap, b], rotations[k]
                for n in range(size):
                    target[n] = source[n] * turn[n]
    return out


@kernel
def gather(outputs: Complex, rotations: Complex, delays: Integer) -> Complex:
    """The adjoint of `spread`: derotate `outputs` [K, L, B, N], undo the delays and sum, to [K, B, N]."""
    users, _, blocks, size = outputs.shape
    out = np.empty((users, blocks, size), outputs.dtype)
    twice = np.empty(2 * size, outputs.dtype)
    for k in range(users):
        for b in range(blocks):
            twice[:] = 0
            for tap in range(len(delays)):
                source, target, turn = outputs[k, tap, b], twice[size - delays[tap] % size :], rotations[k]
                for n in range(size):
                    target[n] += source[n] * np.conj(turn[n])
            for n in range(size):
                out[k, b, n] = twice[n] + twice[size + n]
    return out
