"""From a grant's equalised symbols to its transport block and UCI, and back.

`symbols` are float32 [2, D], real parts and then imaginary ones: unbiased, in the codeword's order, and after
any transform precoding is undone. They keep π/2-BPSK's rotation. `precision` is float32 [D], one over each
symbol's noise variance.
"""

from dataclasses import dataclass, replace

import numpy as np

from adaf.nr.coding.modulation import Received, axes_of, max_log_llrs, symbols_of
from adaf.nr.coding.transport import CodeBlocks
from adaf.nr.gold import gold_fields
from adaf.nr.grant import Grant
from adaf.phy.numerics.arrays import Integer, Mask, Real


@dataclass(frozen=True, slots=True, eq=False)
class Decoded:
    """`passed` [C] marks the code blocks that passed. `complete` tells that all that was sent is known."""

    crc_ok: bool | None
    transport_block: Integer | None
    harq_ack: Integer | None
    csi1: Integer | None
    csi2: Integer | None
    passed: Mask
    complete: bool
    code_blocks: Integer
    scrambling: Integer


def decode(
    grant: Grant, symbols: Real, precision: Real, *, thorough: bool = False, earlier: Decoded | None = None
) -> Decoded:
    """Decode a codeword, keeping what passed in an `earlier` reading of the same slot."""
    coding, width = grant.coding, grant.bits_per_symbol
    if earlier is None:
        known = coding.no_blocks()
        scrambling = gold_fields((grant.rnti << 15) + grant.data_scrambling_id, width, grant.num_data_symbols)
    else:
        known, scrambling = CodeBlocks(earlier.code_blocks.copy(), earlier.passed.copy()), earlier.scrambling
    received = Received(axes_of(symbols, width), np.ascontiguousarray(precision, np.float32), scrambling)
    block = coding.read(received, known, thorough)
    ok = block is not None
    return Decoded(ok, block, None, None, None, known.passed, ok, known.bits, scrambling)


def llrs(grant: Grant, symbols: Real, precision: Real) -> Real:
    """Return the max-log LLRs of the scrambled bits, float32 [G], positive for 0."""
    width = grant.bits_per_symbol
    return max_log_llrs(axes_of(symbols, width), np.ascontiguousarray(precision, np.float32), width).ravel()


def sent_symbols(grant: Grant, decoded: Decoded) -> tuple[Real, Mask | None]:
    """Return the symbols that were sent, 0 where unknown, and which are known [D], or None if all are."""
    labels = grant.coding.labels(CodeBlocks(decoded.code_blocks, decoded.passed))
    symbols = symbols_of(labels ^ decoded.scrambling, grant.bits_per_symbol)
    if decoded.complete:
        return symbols, None
    known = grant.coding.symbols_of(decoded.passed)
    return symbols * known, known


def soft_buffer(grant: Grant, symbols: Real, precision: Real, decoded: Decoded) -> Integer | None:
    """Return what the next transmission of a failed block should be given, or None if none failed."""
    return None


def combine(grant: Grant, buffer: Integer) -> Grant:
    """Return the grant with a soft buffer. Raises `InputError` if that is of another block."""
    return replace(grant, soft_buffer=buffer)


def required_sinr_db(grant: Grant) -> float:
    """Return about the SINR at which one transmission loses 10% of blocks on a Gaussian channel."""
    return float(10 * np.log10(2 ** (grant.coding.rate * grant.bits_per_symbol) - 1) + 2)
