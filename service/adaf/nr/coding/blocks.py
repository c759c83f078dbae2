"""Rate matching and interleaving, between code blocks and symbols: TS 38.212 section 5.4.2.

The interleaver's rows are the symbols' first bits, their second bits and so on. So each bit of a run of
symbols is a run of the circular buffer, and no table of places is needed.
"""

from typing import NamedTuple

import numpy as np
from numba import float32, int16, int32, uint8
from numba import uint64 as u

from adaf.nr.coding import ldpc, min_sum
from adaf.nr.coding.min_sum import STEPS as STEPS
from adaf.nr.coding.modulation import mirrored, scaled, sign_metric
from adaf.phy.numerics.arrays import Integer, Mask, Real, Single
from adaf.phy.numerics.jit import kernel

_SUREST_SYMBOL = np.int32(24 * STEPS)
SUREST = 2**15 - 1
_FAILURES = 2  # After so many, a quick reading leaves the other blocks untried.


class Layout(NamedTuple):
    """How codewords fill symbols of `width` bits.

    A codeword's circular buffer runs from `first` to `end`, less the filler from `block_bits` to
    `padded_bits`, and is read from `start`. The first `shorter_blocks` fill so many `symbols` each, and the
    others `layers` more.
    """

    block_bits: int
    padded_bits: int
    first: int
    start: int
    end: int
    width: int
    symbols: int
    shorter_blocks: int
    layers: int


@kernel
def span(layout: Layout, block: int) -> tuple[int, int]:
    """Return a code block's first symbol, and their number."""
    longer = block - layout.shorter_blocks
    first = block * layout.symbols + max(longer, 0) * layout.layers
    return first, layout.symbols + (longer >= 0) * layout.layers


@kernel
def _run(layout: Layout, at: int, most: int) -> tuple[int, int]:
    """Return where the buffer goes on from `at`, and for how many of `most` bits it runs unbroken."""
    at = layout.first if at == layout.end else at
    at = layout.padded_bits if layout.block_bits <= at < layout.padded_bits else at
    return at, min(most, (layout.block_bits if at < layout.block_bits else layout.end) - at)


@kernel
def _reach(layout: Layout, count: int) -> int:
    """Return the end of the part of a codeword that `count` symbols can carry."""
    filler = max(layout.padded_bits - max(layout.block_bits, layout.start), 0)
    return min(layout.start + filler + count * layout.width, layout.end)


@kernel
def _columns(code: ldpc.Code, reach: int) -> int:
    return max(-(-reach // code.lifting), code.message_columns + ldpc.CORE_ROWS)


@kernel
def encode(code: ldpc.Code, layout: Layout, bits: Integer, known: Mask) -> Integer:
    """Return the labels of the symbols that carry code blocks `bits` [C, K'], 0 but for the `known`."""
    labels = np.zeros(span(layout, len(bits))[0], np.uint8)
    word = np.zeros(code.num_columns * code.lifting, np.uint8)
    for block in range(len(bits)):
        if not known[block]:
            continue
        first, count = span(layout, block)
        for i in range(u(layout.block_bits)):
            word[i] = bits[u(block), i]
        ldpc.encode(code, word, _columns(code, _reach(layout, count)))
        at = layout.start
        for bit in range(layout.width):
            done, weight = 0, uint8(1 << bit)
            while done < count:
                at, length = _run(layout, at, count - done)
                for i in range(u(length)):
                    labels[u(first + done) + i] |= weight if word[u(at) + i] else uint8(0)
                at, done = at + length, done + length
    return labels


@kernel
def _soft_bit(llr: Single) -> int:
    return min(max(int32(llr), -_SUREST_SYMBOL), _SUREST_SYMBOL)  # type: ignore[return-value]


@kernel
def gather(
    layout: Layout,
    block: int,
    axes: Real,
    precision: Real,
    scrambling: Integer,
    earlier: Integer,
    soft: Integer,
) -> None:
    """Demap and descramble a block's symbols into its codeword's `soft` bits, which come in as zeros.

    `earlier` [C, N_cb] are added, unless there are none.
    """
    first, count = span(layout, block)
    if len(earlier):
        for i in range(u(earlier.shape[1])):
            soft[u(layout.first) + i] = earlier[u(block), i]
    places, gains = scaled(axes, precision, layout.width, first, count, float32(STEPS))
    line, at = np.empty(count, np.int16), layout.start
    for bit in range(layout.width):
        axis, points, weight = u(bit % 2), float32(1 << (layout.width - 1 - bit) // 2), uint8(1 << bit)
        if points == 1:
            for i in range(u(count)):
                line[i] = _soft_bit(places[axis, i] * gains[i])
        else:
            for i in range(u(count)):
                line[i] = _soft_bit(sign_metric(places[axis, i], points) * gains[i])
                places[axis, i] = mirrored(places[axis, i], points)
        done = 0
        while done < count:
            at, length = _run(layout, at, count - done)
            for i in range(u(length)):
                new = line[u(done) + i]
                new = int16(-new) if uint8(scrambling[u(first + done) + i] & weight) else new
                soft[u(at) + i] = int16(min(max(soft[u(at) + i] + new, -SUREST - 1), SUREST))
            at, done = at + length, done + length


@kernel
def decode(
    code: ldpc.Code,
    layout: Layout,
    axes: Real,
    precision: Real,
    scrambling: Integer,
    earlier: Integer,
    crc: Integer,
    every: bool,
    bits: Integer,
    passed: Mask,
) -> int:
    """Decode into `bits` [C, K'] the blocks that have not `passed`. Return how many are still missing."""
    soft, missing = np.empty(code.num_columns * code.lifting, np.int16), 0
    for block in range(len(bits)):
        if not passed[block] and (every or missing < _FAILURES):
            columns = _columns(code, layout.end if len(earlier) else _reach(layout, span(layout, block)[1]))
            for i in range(u(columns * code.lifting)):
                soft[i] = 0
            gather(layout, block, axes, precision, scrambling, earlier, soft)
            passed[block] = min_sum.decode(code, soft, columns, crc, bits[block])
        missing += not passed[block]
    return missing
