"""From a grant's equalised symbols to its transport block and UCI, and back.

`symbols` are float32 [2, D], real parts and then imaginary ones: unbiased, in the codeword's order, and after
any transform precoding is undone. They keep π/2-BPSK's rotation. `precision` is float32 [D], one over each
symbol's noise variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from adaf.nr import control
from adaf.nr.coding import soft_buffer as buffers
from adaf.nr.coding.modulation import Received, axes_of, descrambled_llrs, symbols_of, unpacked
from adaf.nr.coding.multiplexing import around, between
from adaf.nr.coding.thresholds import threshold_db
from adaf.nr.coding.transport import NO_SOFT_BITS, CodeBlocks, TransportFormat
from adaf.nr.coding.uci import EVIDENCE_ALONE, agreement
from adaf.nr.control import Control
from adaf.nr.gold import gold_fields
from adaf.nr.grant import Grant
from adaf.phy.numerics.arrays import Integer, Mask, Real


@dataclass(frozen=True, slots=True, eq=False)
class Decoded:
    """`passed` [C] marks the code blocks that passed. `complete` tells that the block and all UCI did.

    The other fields are for this module: the `code_blocks` [C, K'], each symbol's `scrambling` label, and
    the `control` information that is believed.
    """

    crc_ok: bool | None
    transport_block: Integer | None
    harq_ack: Integer | None
    csi1: Integer | None
    csi2: Integer | None
    passed: Mask
    complete: bool
    code_blocks: Integer
    scrambling: Integer
    control: Control | None


def encode(grant: Grant, transport_block: Integer, uci: Sequence[Integer] = ()) -> Integer:
    """Return the label of each of the codeword's symbols, scrambled. `uci` holds all three parts, or none."""
    blocks = grant.coding.segment(transport_block) if grant.ul_sch else None
    carried = control.sent(grant, grant.uci_shares, uci) if grant.uci_shares else None
    return _labels(grant, blocks, carried, _scrambling(grant))[0]


def decode(
    grant: Grant, symbols: Real, precision: Real, *, thorough: bool = False, earlier: Decoded | None = None
) -> Decoded:
    """Decode a codeword, keeping what passed in an `earlier` reading of the same slot.

    Unless `thorough`, only the quick decoder runs, and it stops at the second code block that fails.
    """
    received = _received(grant, symbols, precision, earlier.scrambling if earlier else _scrambling(grant))
    carried = control.read(grant, grant.uci_shares, received) if grant.uci_shares else None
    if carried and earlier and earlier.control:
        carried = carried.merged(earlier.control)
    coding = _coding(grant, carried)
    if not grant.ul_sch:
        block, known = None, CodeBlocks(np.empty((0, 0), np.uint8), np.empty(0, bool))
    elif earlier and earlier.crc_ok:
        block, known = earlier.transport_block, CodeBlocks(earlier.code_blocks, earlier.passed)
    else:
        block, known = _read_blocks(grant, coding, _data(received, carried), thorough, earlier)
    parts: list[Integer | None] = [None] * 3
    complete = block is not None or not grant.ul_sch
    if carried:
        carried = carried.believed(block is not None or bool(known.passed.any()))
        for index, (reading, bits) in enumerate(zip(carried.readings, grant.uci_bits, strict=True)):
            parts[index] = reading.message if reading and bits else None
            complete &= reading is not None or not bits
    crc_ok = block is not None if grant.ul_sch else None
    ack, csi1, csi2 = parts
    return Decoded(
        crc_ok, block, ack, csi1, csi2, known.passed, complete, known.bits, received.scrambling, carried
    )


def llrs(grant: Grant, symbols: Real, precision: Real) -> Real:
    """Return the max-log LLRs of the scrambled bits, float32 [G], positive for 0."""
    received = _received(grant, symbols, precision, np.zeros(len(precision), np.uint8))
    return descrambled_llrs(*received, grant.bits_per_symbol)


def sent_symbols(grant: Grant, decoded: Decoded) -> tuple[Real, Mask | None]:
    """Return the symbols that were sent, 0 where unknown, and which are known [D], or None if all are."""
    blocks = CodeBlocks(decoded.code_blocks, decoded.passed) if grant.ul_sch else None
    labels, known = _labels(grant, blocks, decoded.control, decoded.scrambling)
    symbols = symbols_of(labels, grant.bits_per_symbol)
    return (symbols, None) if known is None or known.all() else (symbols * known, known)


def soft_buffer(grant: Grant, symbols: Real, precision: Real, decoded: Decoded) -> Integer | None:
    """Return what the next transmission of a failed block should be given, or None if none failed."""
    if decoded.crc_ok is not False:
        return None
    coding, received = (
        _coding(grant, decoded.control),
        _received(grant, symbols, precision, decoded.scrambling),
    )
    before = NO_SOFT_BITS if grant.soft_buffer is None else buffers.unpack(grant.soft_buffer, coding)[1]
    soft_bits = coding.soft_bits(_data(received, decoded.control), ~decoded.passed, before)
    return buffers.pack(grant.buffer_owner, CodeBlocks(decoded.code_blocks, decoded.passed), soft_bits)


def combine(grant: Grant, buffer: Integer) -> Grant:
    """Return the grant with a soft buffer. Raises `InputError` if that is of another block."""
    return replace(grant, soft_buffer=buffer)


def required_sinr_db(grant: Grant) -> float:
    """Return about the SINR at which one transmission loses 10% of blocks on a Gaussian channel."""
    coding, width = grant.coding, grant.bits_per_symbol
    if not grant.ul_sch:
        parts = zip(grant.uci_bits, grant.uci_shares or (), strict=False)
        return max(
            threshold_db(bits + EVIDENCE_ALONE, 1, taken * grant.num_layers, width)
            for bits, taken in parts
            if bits
        )
    return threshold_db(coding.block_bits, coding.num_blocks, coding.layout.symbols, width)


def _scrambling(grant: Grant) -> Integer:
    """TS 38.211 section 6.3.1.1."""
    seed = (grant.rnti << 15) + grant.data_scrambling_id
    return gold_fields(seed, grant.bits_per_symbol, grant.num_data_symbols)


def _received(grant: Grant, symbols: Real, precision: Real, scrambling: Integer) -> Received:
    # The kernels check no index.
    if symbols.shape != (2, count := grant.num_data_symbols) or precision.shape != (count,):
        raise ValueError(f"expected {count} symbols, not {symbols.shape} with precision {precision.shape}")
    return Received(
        axes_of(symbols, grant.bits_per_symbol), np.ascontiguousarray(precision, "f4"), scrambling
    )


def _coding(grant: Grant, carried: Control | None) -> TransportFormat:
    return grant.coding_beside(carried.shares) if carried else grant.coding


def _data(received: Received, carried: Control | None) -> Received:
    """Return UL-SCH's symbols."""
    if carried is None:
        return received
    axes, precision, scrambling = received
    precision, gaps = control.without_punctured(precision, carried.where), carried.where.gaps
    if len(gaps) == 1:
        return Received(axes, precision, scrambling)
    return Received(
        between(axes, gaps), between(precision[None], gaps)[0], between(scrambling[None], gaps)[0]
    )


def _read_blocks(
    grant: Grant, coding: TransportFormat, data: Received, thorough: bool, earlier: Decoded | None
) -> tuple[Integer | None, CodeBlocks]:
    known, before = coding.no_blocks(), NO_SOFT_BITS
    if grant.soft_buffer is not None:
        # The buffer may be of an older block of the same size, so what this slot shows alone comes first.
        if (block := coding.read(data, known, False)) is not None:
            return block, known
        alone, (known, before) = known, buffers.unpack(grant.soft_buffer, coding)
        if known.passed.all() and not _repeats(coding, data, known):
            known = alone
    if earlier:
        known.bits[earlier.passed], known.passed[earlier.passed] = earlier.code_blocks[earlier.passed], True
    return coding.read(data, known, thorough, before), known


def _repeats(coding: TransportFormat, data: Received, known: CodeBlocks) -> bool:
    """Tell whether the symbols carry a block that passed before."""
    width = coding.bits_per_symbol
    coded = unpacked(coding.labels(known), width)
    return agreement(descrambled_llrs(*data, width), coded) >= 2 * EVIDENCE_ALONE


def _labels(
    grant: Grant, blocks: CodeBlocks | None, carried: Control | None, scrambling: Integer
) -> tuple[Integer, Mask | None]:
    """Return the codeword's scrambled labels, and which are known. Those that nothing fills are not."""
    coding = _coding(grant, carried)
    if carried is None:
        assert blocks is not None
        return coding.labels(blocks) ^ scrambling, None if blocks.passed.all() else coding.symbols_of(
            blocks.passed
        )
    labels: Integer
    if blocks is None:
        labels, known = np.zeros(len(scrambling), np.uint8), np.zeros(len(scrambling), bool)
    else:
        labels = around(coding.labels(blocks), carried.where.gaps)
        known = around(coding.symbols_of(blocks.passed).view(np.uint8), carried.where.gaps).view(bool)
    labels ^= scrambling
    control.write(grant, carried, labels, scrambling, known)
    return labels, known
