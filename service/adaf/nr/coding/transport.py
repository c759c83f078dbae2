"""A transport block's way to coded bits and back: TS 38.212 section 6.2, with no limited buffer."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from adaf.nr.coding import decoder, ldpc
from adaf.nr.coding.crc import CRC16, CRC24A, CRC24B, NO_CRC, Crc
from adaf.phy.numerics.arrays import Integer, Real

# By base graph: section 5.2.2's largest code block, and table 5.4.2.1-2's k0 / Z for each version.
_LARGEST_BLOCK = {1: 8448, 2: 3840}
_VERSION_STARTS = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}
_PUNCTURED_COLUMNS = 2  # Section 5.3.2: the first 2·Z bits of a codeword are never sent.


@dataclass(frozen=True)
class TransportFormat:
    """How a block of A = `size` bits, at the target `rate`, becomes G = `num_coded_bits`."""

    size: int
    rate: float
    num_coded_bits: int
    bits_per_symbol: int
    num_layers: int = 1
    redundancy_version: int = 0
    graph: int | None = None
    tbs_lbrm: int | None = None

    @property
    def crc(self) -> Crc:
        """Section 6.2.1."""
        return CRC24A if self.size > 3824 else CRC16

    @property
    def base_graph(self) -> int:
        """Section 6.2.2."""
        return self.graph or base_graph_for(self.size, self.rate)

    @property
    def splits_evenly(self) -> bool:
        return (self.size + self.crc.length) % (8 * self.num_blocks) == 0

    @property
    def padded_bits(self) -> int:
        return self.code.message_columns * self.code.lifting

    @property
    def buffer_bits(self) -> int:
        whole = (self.code.num_columns - _PUNCTURED_COLUMNS) * self.code.lifting
        return min(whole, 3 * self.tbs_lbrm // (2 * self.num_blocks)) if self.tbs_lbrm else whole

    def shortened(self, bits: int) -> "TransportFormat":
        return replace(self, num_coded_bits=self.num_coded_bits - bits)

    @cached_property
    def num_blocks(self) -> int:
        """C, the number of code blocks: section 5.2.2."""
        total, largest = self.size + self.crc.length, _LARGEST_BLOCK[self.base_graph]
        return 1 if total <= largest else -(-total // (largest - CRC24B.length))

    @property
    def block_crc(self) -> Crc:
        """Section 5.2.2."""
        return CRC24B if self.num_blocks > 1 else NO_CRC

    @cached_property
    def block_bits(self) -> int:
        """K', a code block's bits with its CRC and without filler."""
        return (self.size + self.crc.length) // self.num_blocks + self.block_crc.length

    @cached_property
    def code(self) -> ldpc.Code:
        """The code of the least lifting size that holds a block: section 5.2.2."""
        total = self.size + self.crc.length
        # K_b, the columns that the message fills.
        short = 10 if total > 640 else 9 if total > 560 else 8 if total > 192 else 6
        columns = 22 if self.base_graph == 1 else short
        lifting = min(size for size in ldpc.LIFTING_SETS if columns * size >= self.block_bits)
        return ldpc.lifted_code(self.base_graph, lifting)

    def encode(self, transport_block: Integer) -> Integer:
        """Return the coded bits [G] of a block [A], before scrambling: sections 6.2.1 to 6.2.6."""
        code = self.code
        messages = np.zeros((self.num_blocks, code.message_columns * code.lifting), np.uint8)
        parts = self.crc.attach(transport_block).reshape(self.num_blocks, -1)
        messages[:, : self.block_bits] = [self.block_crc.attach(part) for part in parts]
        words = ldpc.encode(code, messages)
        return np.concatenate([word[sent] for word, sent in zip(words, self._selections, strict=True)])

    def decode(self, llrs: Real) -> Integer | None:
        """Return the block [A] that descrambled `llrs` [G] hold, or None unless every CRC passes."""
        code, parts, first = self.code, [], 0
        for sent in self._selections:
            # Bits that were sent more than once add up.
            combined = np.bincount(sent, llrs[first : first + len(sent)], code.num_columns * code.lifting)
            bits = decoder.decode(code, combined.astype(float, copy=False), self.block_bits)
            if bits is None or not self.block_crc.passes(bits):
                return None
            parts.append(bits[: self.block_bits - self.block_crc.length])
            first += len(sent)
        whole = np.concatenate(parts)
        return whole[: self.size] if self.crc.passes(whole) else None

    @cached_property
    def _selections(self) -> tuple[Integer, ...]:
        """For each code block, the place in its codeword of each bit that is sent."""
        code, width = self.code, self.bits_per_symbol
        # Section 5.4.2.1: read the circular buffer from k0, and pass over the filler.
        ring = np.arange(_PUNCTURED_COLUMNS * code.lifting, code.num_columns * code.lifting)
        ring = np.roll(ring, -_VERSION_STARTS[self.base_graph][self.redundancy_version] * code.lifting)
        ring = ring[(ring < self.block_bits) | (ring >= code.message_columns * code.lifting)]
        unit = width * self.num_layers
        share, longer = divmod(self.num_coded_bits // unit, self.num_blocks)
        # Section 5.4.2.2: write by rows, one for each bit of a symbol, and read by columns.
        short, long = (np.resize(ring, (width, n * self.num_layers)).T.ravel() for n in (share, share + 1))
        return (short,) * (self.num_blocks - longer) + (long,) * longer


transport_format = lru_cache(maxsize=64)(TransportFormat)


def base_graph_for(size: int, rate: float) -> int:
    """Section 6.2.2."""
    return 2 if size <= 292 or (size <= 3824 and rate <= 0.67) or rate <= 0.25 else 1
