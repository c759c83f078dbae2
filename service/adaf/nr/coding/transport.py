"""A transport block's way to coded bits and back: TS 38.212 section 6.2."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from adaf.nr.coding import blocks, decoder, ldpc
from adaf.nr.coding.crc import CRC16, CRC24A, CRC24B, NO_CRC, Crc
from adaf.nr.coding.modulation import Received, unpacked
from adaf.phy.interruption import checkpoint
from adaf.phy.numerics.arrays import Integer, Mask, Real

# By base graph: section 5.2.2's largest code block, and table 5.4.2.1-2's k0 / Z for each version.
_LARGEST_BLOCK = {1: 8448, 2: 3840}
_VERSION_STARTS = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}
_LIFTINGS = sorted(ldpc.LIFTING_SETS)
NO_SOFT_BITS: Integer = np.empty((0, 0), np.int16)


class CodeBlocks(NamedTuple):
    """`bits` [C, K'] hold the code blocks that `passed` [C], with their CRCs."""

    bits: Integer
    passed: Mask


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
        """K, a code block's bits with filler."""
        return self.code.message_columns * self.code.lifting

    @property
    def buffer_bits(self) -> int:
        """N_cb, the length of the circular buffer: section 5.4.2.1."""
        whole = (self.code.num_columns - ldpc.PUNCTURED_COLUMNS) * self.code.lifting
        return min(whole, 3 * self.tbs_lbrm // (2 * self.num_blocks)) if self.tbs_lbrm else whole

    def shortened(self, bits: int) -> "TransportFormat":
        own = self.bits_per_symbol, self.num_layers, self.redundancy_version, self.graph, self.tbs_lbrm
        return transport_format(self.size, self.rate, self.num_coded_bits - bits, *own)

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
        return ldpc.lifted_code(self.base_graph, _LIFTINGS[bisect_left(_LIFTINGS, self.block_bits / columns)])

    @cached_property
    def layout(self) -> blocks.Layout:
        """Section 5.4.2.1."""
        size, ring, layers = self.code.lifting, self.buffer_bits, self.num_layers
        whole = (self.code.num_columns - ldpc.PUNCTURED_COLUMNS) * size
        start = _VERSION_STARTS[self.base_graph][self.redundancy_version] * ring // whole * size
        share, longer = divmod(self.num_coded_bits // (self.bits_per_symbol * layers), self.num_blocks)
        return blocks.Layout(
            self.block_bits,
            self.padded_bits,
            ldpc.PUNCTURED_COLUMNS * size,
            ldpc.PUNCTURED_COLUMNS * size + start,
            ldpc.PUNCTURED_COLUMNS * size + ring,
            self.bits_per_symbol,
            share * layers,
            self.num_blocks - longer,
            layers,
        )

    def segment(self, transport_block: Integer) -> CodeBlocks:
        """Sections 6.2.1 and 6.2.3."""
        parts = self.crc.attach(transport_block).reshape(self.num_blocks, -1)
        return CodeBlocks(np.array([*map(self.block_crc.attach, parts)]), np.ones(self.num_blocks, bool))

    def no_blocks(self) -> CodeBlocks:
        bits = np.empty((self.num_blocks, self.block_bits), np.uint8)
        return CodeBlocks(bits, np.zeros(self.num_blocks, bool))

    def labels(self, known: CodeBlocks) -> Integer:
        """Return each symbol's bits in a byte, before scrambling: sections 6.2.4 to 6.2.6."""
        return blocks.encode(self.code, self.layout, *known)

    def symbols_of(self, chosen: Mask) -> Mask:
        """Mark the symbols that carry the `chosen` code blocks."""
        if chosen.all():
            return np.ones(self.num_coded_bits // self.bits_per_symbol, bool)
        longer = np.arange(self.num_blocks) >= self.layout.shorter_blocks
        return chosen.repeat(self.layout.symbols + self.num_layers * longer)

    def read(
        self, received: Received, known: CodeBlocks, thorough: bool, earlier: Integer = NO_SOFT_BITS
    ) -> Integer | None:
        """Add the code blocks that pass to `known`, and return the transport block if its CRC passes too.

        `earlier` are the `soft_bits` of the transmissions before this one.
        """
        code, layout, (bits, passed) = self.code, self.layout, known
        own = self.block_crc if self.num_blocks > 1 else self.crc
        failed = blocks.decode(code, layout, *received, earlier, own.powers, thorough, bits, passed)
        if failed and thorough:
            for block in np.flatnonzero(~passed).tolist():
                checkpoint()
                llrs = np.zeros(code.num_columns * code.lifting, np.int16)
                blocks.gather(layout, block, *received, earlier, llrs)
                found = decoder.decode(code, llrs * np.float32(1 / blocks.STEPS), self.block_bits)
                if found is not None and own.passes(found):
                    bits[block], passed[block], failed = found, True, failed - 1
        if failed:
            return None
        if self.num_blocks == 1:
            return bits[0, : self.size].copy()
        whole = bits[:, : -CRC24B.length].ravel()
        if self.crc.passes(whole):
            return whole[: self.size]
        passed[:] = False  # Some block is wrong, and nothing tells which.
        return None

    def soft_bits(self, received: Received, wanted: Mask, earlier: Integer = NO_SOFT_BITS) -> Integer:
        """Return the `wanted` blocks' circular buffers, int16 [blocks, N_cb], in `blocks.STEPS`."""
        words = np.zeros((np.count_nonzero(wanted), self.layout.end), np.int16)
        for block, word in zip(np.flatnonzero(wanted).tolist(), words, strict=True):
            blocks.gather(self.layout, block, *received, earlier, word)
        return words[:, self.layout.first :]

    def encode(self, transport_block: Integer) -> Integer:
        """Return the coded bits [G] of a block [A], before scrambling."""
        return unpacked(self.labels(self.segment(transport_block)), self.bits_per_symbol)

    def decode(self, llrs: Real) -> Integer | None:
        """Return the block [A] that descrambled `llrs` [G] hold, or None unless every CRC passes."""
        # Out of the interleaver's order, they are as BPSK symbols of the same code blocks.
        width, count = self.bits_per_symbol, self.num_coded_bits
        ends = [sum(blocks.span(self.layout, block)) for block in range(self.num_blocks - 1)]
        line = np.concatenate([part.T.ravel() for part in np.split(llrs.reshape(-1, width), ends)])
        plain = replace(self, bits_per_symbol=1, num_layers=width * self.num_layers)
        axes, precision = line[None].clip(-99, 99).astype(np.float32), np.full(count, 0.25, np.float32)
        received = Received(axes, precision, np.zeros(count, np.uint8))
        return plain.read(received, self.no_blocks(), True)


transport_format = lru_cache(maxsize=1024)(TransportFormat)


def base_graph_for(size: int, rate: float) -> int:
    """Section 6.2.2."""
    return 2 if size <= 292 or (size <= 3824 and rate <= 0.67) or rate <= 0.25 else 1
