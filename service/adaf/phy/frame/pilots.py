"""Generated pilots, and the test of whether two pilots can be told apart."""

import hashlib
import math

import numpy as np
from scipy import fft

from adaf.phy.errors import InputError, check_integer
from adaf.phy.numerics.arrays import Complex, Integer, Real


def qpsk_pilot(length: int, seed: int) -> Complex:
    """Return `length` unit-power QPSK symbols.

    Bit i is the low bit of byte i of SHAKE-128 over the seed in decimal, mapped as in TS 38.211.
    A hash keeps the values the same in every release and every language.
    """
    check_integer("length", length, 1)
    check_integer("seed", seed, 0)
    stream = hashlib.shake_128(str(seed).encode()).digest(2 * length)
    levels: Real = (1 - 2.0 * (np.frombuffer(stream, np.uint8) & 1)) / math.sqrt(2)
    return levels.astype(np.float32).view(np.complex64)


def zadoff_chu_pilot(length: int, root: int) -> Complex:
    """Return exp(-jπ·root·n(n + length mod 2) / length); `root` must be coprime with `length`."""
    check_integer("length", length, 2)
    check_integer("root", root, 1, length - 1)
    if math.gcd(root, length) != 1:
        raise InputError(
            "invalid_pilot", f"root is {root}; expected a number coprime with the length {length}"
        )
    n = np.arange(length)
    half_turns = n * (n + length % 2) % (2 * length) * root % (2 * length)
    pilot: Complex = np.exp(-1j * np.pi * half_turns / length).astype(np.complex64)
    return pilot


def lookalike_pairs(
    pilots: Complex, bins: Integer, num_subcarriers: int, num_taps: int
) -> list[tuple[int, int]]:
    """List the pairs of `pilots` [K, A] that are equal but for a gain and a delay inside the taps."""
    unit = pilots.astype(np.complex128)
    unit /= np.linalg.norm(unit, axis=1, keepdims=True)
    lags = np.arange(1 - num_taps, num_taps) % num_subcarriers
    pairs = []
    for first in range(len(unit) - 1):
        products = np.zeros((len(unit) - first - 1, num_subcarriers), np.complex128)
        products[:, bins] = unit[first + 1 :] * unit[first].conj()
        likeness = np.abs(fft.fft(products)[:, lags]).max(axis=1)
        pairs += [(first, first + 1 + int(other)) for other in np.flatnonzero(likeness > 0.99)]
    return pairs
