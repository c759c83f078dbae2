"""The CRCs of TS 38.212 section 5.1."""

from typing import NamedTuple

import numpy as np

from adaf.phy.numerics.arrays import Integer
from adaf.phy.numerics.jit import kernel


class Crc(NamedTuple):
    """A generator polynomial, with its leading term."""

    polynomial: int

    @property
    def length(self) -> int:
        return self.polynomial.bit_length() - 1

    def attach(self, bits: Integer) -> Integer:
        """Return `bits` [n] followed by their parity bits."""
        parity = self._parity(bits) >> np.arange(self.length)[::-1] & 1
        return np.concatenate([bits, parity]).astype(np.uint8)

    def passes(self, bits: Integer) -> bool:
        """Tell whether `bits` [n] end with their own parity bits."""
        return self._parity(bits) == 0

    def _parity(self, bits: Integer) -> int:
        return _remainder(np.array(bits, np.uint8), self.polynomial, self.length)


CRC24A, CRC24B, CRC16 = Crc(0x1864CFB), Crc(0x1800063), Crc(0x11021)
NO_CRC = Crc(1)


@kernel
def _remainder(bits: Integer, polynomial: int, length: int) -> int:
    register = 0
    for bit in bits:
        register = (register << 1) ^ (np.int64(bit) << length)  # type: ignore[assignment]
        register ^= polynomial & -(register >> length)
    return register
