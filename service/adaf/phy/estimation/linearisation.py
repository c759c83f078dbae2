"""Evaluates the signal model of Eq. (4), and its derivatives in the CFOs, about the present fit."""

import numpy as np

from adaf.phy.estimation.kernel_records import Pilots, Signals
from adaf.phy.numerics.arrays import Complex, Integer, Real
from adaf.phy.numerics.blas import H, N, gemm, product, unit_phasor
from adaf.phy.numerics.jit import kernel
from adaf.phy.numerics.vectors import add_times, floats, multiply

_TILE_VALUES = 1 << 15  # All users' signals over a tile of samples fit in half of a 512 kB cache.
_SHORTEST_TILE = 64  # Products over fewer samples spend their time on packing.


@kernel
def turn_pilots(pilots: Pilots, cfos: Real, turned: Complex) -> None:
    """Write the conjugates of the bases, turned by the `cfos`, to `turned` [J, S]."""
    turn = np.empty(turned.shape[1], np.complex64)
    for k in range(len(cfos)):
        for n in range(len(turn)):
            turn[n] = unit_phasor(cfos[k] * pilots.times[k, n])
        for row in range(pilots.starts[k], pilots.starts[k + 1]):
            source, target = pilots.bases[k, row - pilots.starts[k]], turned[row]
            for n in range(len(turn)):
                target[n] = np.conj(source[n] * turn[n])


@kernel
def subtract(block: Complex, pilots: Pilots, turned: Complex, signals: Signals, tangents: Complex) -> None:
    """Write the residual and the phase errors; and the `tangents` [K, S, M], unless that is empty."""
    (size, antennas), users = block.shape, len(pilots.times)
    tile = min(max(_TILE_VALUES // (users * antennas), _SHORTEST_TILE), size)
    # Each user's signal is made a quarter turn ahead, so that all but one step below is real.
    ahead, parts = np.empty_like(signals.channels), np.empty((users, tile, antennas), np.complex64)
    for row in range(len(ahead)):
        for m in range(antennas):
            ahead[row, m] = complex(-signals.channels[row, m].imag, signals.channels[row, m].real)
    values, left = floats(parts).reshape(users, tile, -1), floats(signals.residual).reshape(size, -1)
    for first in range(0, size, tile):
        last = min(first + tile, size)
        total = np.zeros((last - first, antennas), np.complex64)
        for k in range(users):
            low, high = pilots.starts[k], pilots.starts[k + 1]
            gemm(turned[low:high, first:last], H, ahead[low:high], N, parts[k, : last - first], 1.0, 0.0)
            add_times(total, parts[k, : last - first], 1.0)
        for n in range(last - first):
            source, target = block[first + n], signals.residual[first + n]
            for m in range(antennas):
                target[m] = complex(source[m].real - total[n, m].imag, source[m].imag + total[n, m].real)
        for k in range(users):
            for n in range(last - first):
                own, rest, energy, error = values[k, n], left[first + n], np.float32(0), np.float32(0)
                for i in range(len(own)):
                    energy += own[i] * own[i]
                    error += own[i] * rest[i]
                signals.sample_energies[k, first + n], signals.phase_errors[k, first + n] = energy, error
                if len(tangents):
                    time, out = (
                        np.float32(pilots.times[k, first + n]),
                        tangents[k, first + n].view(np.float32),
                    )
                    for i in range(len(own)):
                        out[i] = time * own[i]


@kernel
def grams(pilots: Pilots, turned: Complex) -> tuple[Complex, Complex]:
    """Return the Gram matrix [J, J] of the turned pilots, and its derivative in the CFO of each column."""
    times, ramp, ramped = pilots.times, np.empty(turned.shape[1], np.complex64), np.empty_like(turned)
    for n in range(len(ramp)):
        ramp[n] = complex(1, times[0, n])
    for row in range(len(turned)):
        multiply(turned[row], ramp, ramped[row])
    # One product holds both, as its Hermitian and its skew part. The users' times are lines in each other.
    both = product(ramped, N, turned, H)
    gram, slope = np.empty_like(both), np.empty_like(both)
    for k in range(len(times)):
        scale = (times[k, -1] - times[k, 0]) / (times[0, -1] - times[0, 0])
        offset = 1j * (times[k, 0] - scale * times[0, 0])
        for j in range(pilots.starts[k], pilots.starts[k + 1]):
            for i in range(len(both)):
                gram[i, j] = 0.5 * (both[i, j] + np.conj(both[j, i]))
                slope[i, j] = scale * (both[i, j] - gram[i, j]) + offset * gram[i, j]
    return gram, slope


@kernel
def basis_tangents(slope: Complex, channels: Complex, starts: Integer) -> Complex:
    """Return the tangents in the pilot bases, [K, J, M], from the second of `grams`."""
    tangents = np.empty((len(starts) - 1, len(slope), channels.shape[1]), np.complex64)
    for k in range(len(tangents)):
        low, high = starts[k], starts[k + 1]
        gemm(slope[:, low:high], N, channels[low:high], N, tangents[k], 1.0, 0.0)
    return tangents
