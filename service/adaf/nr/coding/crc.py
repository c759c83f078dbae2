"""The CRCs of TS 38.212 section 5.1.

A remainder is the sum of those of the bits that are set, which vectorises where a shift register does not.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numba import uint32
from numba import uint64 as u

from adaf.phy.numerics.arrays import Integer
from adaf.phy.numerics.jit import kernel

_CHUNK, _LONGEST = 2048, 24


class Crc(NamedTuple):
    """A generator polynomial, with its leading term."""

    polynomial: int

    @property
    def length(self) -> int:
        return self.polynomial.bit_length() - 1

    @property
    def powers(self) -> Integer:
        """The table that `remainder` takes."""
        return _powers(self.polynomial)

    def attach(self, bits: Integer) -> Integer:
        """Return `bits` [n] followed by their parity bits."""
        word = np.zeros(len(bits) + self.length, np.uint8)
        word[: len(bits)] = bits
        word[len(bits) :] = remainder(word, self.powers, 0) >> np.arange(self.length)[::-1] & 1
        return word

    def passes(self, bits: Integer) -> bool:
        """Tell whether `bits` [n] end with their own parity bits."""
        return remainder(np.ascontiguousarray(bits, np.uint8), self.powers, 0) == 0


CRC24A, CRC24B, CRC16 = Crc(0x1864CFB), Crc(0x1800063), Crc(0x11021)
CRC11, CRC6, NO_CRC = Crc(0xE21), Crc(0x61), Crc(1)


@cache
def _powers(polynomial: int) -> Integer:
    """Return the remainders of descending powers of x, down to 1."""
    powers, power = [], 1
    for _ in range(_CHUNK + _LONGEST):
        power = min(power, power ^ polynomial)
        powers.append(power)
        power <<= 1
    return np.array(powers[::-1], np.uint32)


@kernel
def remainder(bits: Integer, powers: Integer, earlier: int) -> int:
    """Return the remainder of `bits`, which follow others whose remainder is `earlier`."""
    for first in range(0, len(bits), _CHUNK):
        count = min(len(bits) - first, _CHUNK)
        at, total = len(powers) - count, uint32(0)
        for bit in range(_LONGEST):
            total = uint32(total ^ powers[at - 1 - bit] & -(earlier >> bit & 1))
        for i in range(u(count)):
            total = uint32(total ^ powers[u(at) + i] & uint32(-np.int32(bits[u(first) + i])))
        earlier = np.int64(total)  # type: ignore[assignment]
    return earlier
