"""Evaluates the signal model of Eq. (4), and its derivatives in the CFOs, about the present fit."""

import numpy as np
from scipy.linalg import blas

from adaf.phy.estimation.gauss_newton import couple, expand
from adaf.phy.estimation.kernel_records import Basis, Pilots, Signals
from adaf.phy.numerics.arrays import Complex, Integer, Real
from adaf.phy.numerics.blas import H, N, gemm, unit_phasor
from adaf.phy.numerics.jit import kernel
from adaf.phy.numerics.small_products import FULL, write_product
from adaf.phy.numerics.vectors import add_times, dot, floats

_TILE_VALUES = 1 << 15  # All users' signals over a tile of samples fit in half of a 512 kB cache.
_SHORTEST_TILE = 64  # Products over fewer samples spend their time on packing.
_RIDGE = 1e-6  # Outweighs the rounding of a Gram matrix that is singular.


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
def subtract(block: Complex, pilots: Pilots, turned: Complex, signals: Signals, crowded: bool) -> Real:
    """Write the residual and the phase errors, and return the CFOs' curvatures [K, K].

    Those between two users count only where the pilots are `crowded`.
    """
    (size, antennas), users = block.shape, len(pilots.times)
    tile = min(max(_TILE_VALUES // (users * antennas), _SHORTEST_TILE), size)
    # Each user's signal is made a quarter turn ahead, so that all but one step below is real.
    ahead, parts = np.empty_like(signals.channels), np.empty((users, tile, antennas), np.complex64)
    for row in range(len(ahead)):
        for m in range(antennas):
            ahead[row, m] = complex(-signals.channels[row, m].imag, signals.channels[row, m].real)
    values, left = floats(parts).reshape(users, tile, -1), floats(signals.residual).reshape(size, -1)
    curvatures = np.zeros((users, users))
    for first in range(0, size, tile):
        last = min(first + tile, size)
        total = np.zeros((last - first, antennas), np.complex64)
        for k in range(users):
            low, high = pilots.starts[k], pilots.starts[k + 1]
            write_product(
                turned[low:high, first:last], H, ahead[low:high, :], N, parts[k, : last - first, :], FULL
            )
            add_times(total, parts[k, : last - first], 1.0)
        for n in range(last - first):
            source, target = block[first + n], signals.residual[first + n]
            for m in range(antennas):
                target[m] = complex(source[m].real - total[n, m].imag, source[m].imag + total[n, m].real)
        for k in range(users):
            for n in range(last - first):
                own, time = values[k, n], np.float32(pilots.times[k, first + n])
                signals.phase_errors[k, first + n] = dot(own, left[first + n])
                signals.sample_energies[k, first + n] = energy = dot(own, own)
                curvatures[k, k] += time * time * energy
                for i in range(len(own) if crowded else 0):
                    own[i] *= time
            for other in range(k if crowded else 0):
                shared = dot(floats(parts[k, : last - first]), floats(parts[other, : last - first]))
                curvatures[k, other] = curvatures[other, k] = curvatures[k, other] + shared
    return curvatures


@kernel
def grams(pilots: Pilots, turned: Complex, panels: Integer) -> tuple[Complex, Complex]:
    """Return the Gram matrix [J, J] of the turned pilots, and its derivative in the CFO of each column.

    Both are 0 outside the `panels` [*, 4], each given by its first and last row and column.
    """
    times, ramped, ramp = pilots.times, np.empty_like(turned), np.empty(turned.shape[1], np.float32)
    for n in range(len(ramp)):
        ramp[n] = times[0, n]
    for row in range(len(turned)):
        source, target = turned[row].view(np.float32), ramped[row].view(np.float32)
        for n in range(len(ramp)):
            real, imag = source[2 * n], source[2 * n + 1]
            target[2 * n], target[2 * n + 1] = real - ramp[n] * imag, imag + ramp[n] * real
    # One product holds both, as its Hermitian and its skew part. The users' times are lines in each other.
    both = np.zeros((len(turned), len(turned)), np.complex64)
    for p in range(len(panels)):
        top, bottom, left, right = panels[p, 0], panels[p, 1], panels[p, 2], panels[p, 3]
        gemm(ramped[top:bottom], N, turned[left:right], H, both[top:bottom, left:right], 1.0, 0.0)
    gram, slope = np.empty_like(both), np.empty_like(both)
    for k in range(len(times)):
        scale = (times[k, -1] - times[k, 0]) / (times[0, -1] - times[0, 0])
        offset = 1j * (times[k, 0] - scale * times[0, 0])
        for j in range(pilots.starts[k], pilots.starts[k + 1]):
            for i in range(len(both)):
                gram[i, j] = 0.5 * (both[i, j] + np.conj(both[j, i]))
                slope[i, j] = scale * (both[i, j] - gram[i, j]) + offset * gram[i, j]
            gram[j, j] += _RIDGE
    return gram, slope


def lone_gram(pilots: Pilots, cfos: Real) -> Complex:
    """Return the first of `grams` alone, which takes half as long."""
    turned: Complex = np.empty((len(pilots.powers), pilots.times.shape[1]), np.complex64)
    turn_pilots(pilots, cfos, turned)
    lower = blas.cherk(1, turned.T, trans=2).T
    gram: Complex = lower + lower.conj().T
    np.fill_diagonal(gram, 1 + _RIDGE)
    return np.ascontiguousarray(gram)


@kernel
def tangents_of(slope: Complex, x: Complex, basis: Basis) -> Complex:
    """Return `Linearised.tangents`, from the second of `grams`."""
    spread = np.empty((len(x), basis.spatial.overlaps.shape[2]), np.complex64)
    expand(x, basis, basis.spatial.overlaps, spread)
    tangents = np.zeros((len(basis.ranks), len(x), x.shape[1]), np.complex64)
    for k in range(len(tangents)):
        couple(slope, spread, basis.starts[k], basis.starts[k + 1], basis, tangents[k])
    return tangents
