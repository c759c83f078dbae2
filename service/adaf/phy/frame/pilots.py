"""Generated pilots, and the test of whether two pilots can be told apart."""

import hashlib
import math

import numpy as np
from scipy import fft

from adaf.phy.errors import InputError, check_integer
from adaf.phy.numerics.arrays import Complex, Integer, Real

_GOLD_OFFSET = 1600  # N_C of TS 38.211 section 5.2.1.
_ALIKE = 0.99  # Pilots this well correlated differ by under -17 dB, which no fit can rely on.


def qpsk_pilot(length: int, seed: int) -> Complex:
    """Return `length` unit-power QPSK symbols.

    Bit i is the low bit of byte i of SHAKE-128 over the seed in decimal, mapped as in TS 38.211
    section 5.1.3. A hash keeps the values the same in every release and every language.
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


def gold_sequence(length: int, seed: int) -> Integer:
    """Return `length` bits c(n) of TS 38.211 section 5.2.1, with c_init = `seed`."""
    check_integer("length", length, 0)
    check_integer("seed", seed, 0, 2**31 - 1)
    bits: Integer = _m_sequence(length, 1, (0, 3)) ^ _m_sequence(length, int(seed), (0, 1, 2, 3))
    return bits


def _m_sequence(length: int, state: int, taps: tuple[int, ...]) -> Integer:
    """Bit i of `state` is the sequence's ith, and it grows from its first 31."""
    total, filled = _GOLD_OFFSET + length, 31
    while filled < total:
        # The recurrence also holds with its lags doubled, so each step can be as long as all before it.
        stride, new = 1 << ((filled // 31).bit_length() - 1), 0
        for tap in taps:
            new ^= state >> (filled - (31 - tap) * stride)
        state |= (new & ((1 << 28 * stride) - 1)) << filled
        filled += 28 * stride
    packed = np.frombuffer(state.to_bytes(filled // 8 + 1, "little"), np.uint8)
    return np.unpackbits(packed, count=total, bitorder="little")[_GOLD_OFFSET:]


def likeness(one: Complex, others: Complex, bins: Integer, num_subcarriers: int) -> Real:
    """Return how alike pilots `one` [P, A] are to each of `others` [K, P, A], from 0 to 1, as [K, N].

    Entry d compares `one` with the other delayed by d samples, cyclically.
    """
    one, others = one.astype(np.complex128), others.astype(np.complex128)
    products = np.zeros((len(others), num_subcarriers), np.complex128)
    products[:, bins] = np.einsum("kpa,pa->ka", others, one.conj())
    norms = np.linalg.norm(one) * np.linalg.norm(others, axis=(1, 2))
    alike: Real = np.abs(fft.fft(products)) / (norms[:, None] + 1e-300)
    return alike


def lookalike_pairs(
    pilots: Complex, bins: Integer, num_subcarriers: int, num_taps: int
) -> list[tuple[int, int]]:
    """List the pairs of `pilots` [K, P, A] that are equal but for a gain and a delay inside the taps."""
    lags = np.arange(1 - num_taps, num_taps) % num_subcarriers
    pairs = []
    for first in range(len(pilots) - 1):
        alike = likeness(pilots[first], pilots[first + 1 :], bins, num_subcarriers)[:, lags].max(axis=1)
        pairs += [(first, first + 1 + int(other)) for other in np.flatnonzero(alike > _ALIKE)]
    return pairs
