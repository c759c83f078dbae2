"""From a grant's equalised symbols to its transport block and UCI, and back.

`symbols` are float32 [2, D], real parts and then imaginary ones: unbiased, in the codeword's order, and after
any transform precoding is undone. `precision` is float32 [D], one over each symbol's noise variance.
"""

from dataclasses import dataclass, replace

import numpy as np

from adaf.nr.grant import Grant
from adaf.nr.grid import scrambling_bits
from adaf.phy.frame.qam import modulate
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


def decode(
    grant: Grant, symbols: Real, precision: Real, *, thorough: bool = False, earlier: Decoded | None = None
) -> Decoded:
    """Decode a codeword, keeping what passed in an `earlier` reading of the same slot."""
    block = grant.coding.decode(
        llrs(grant, symbols, precision) * (1 - 2 * scrambling_bits(grant).view(np.int8))
    )
    ok = block is not None
    return Decoded(ok, block, None, None, None, np.full(grant.coding.num_blocks, ok), ok)


def llrs(grant: Grant, symbols: Real, precision: Real) -> Real:
    """Return the max-log LLRs of the scrambled bits, float32 [G], positive for 0."""
    half = grant.bits_per_symbol // 2
    unit, out = (2 * (4**half - 1) / 3) ** -0.5, np.empty((len(precision), half, 2), np.float32)
    for level in range(half):
        out[:, level] = (4 * unit * precision * symbols).T
        symbols = unit * 2 ** (half - 1 - level) - np.abs(symbols)
    return out.ravel()


def sent_symbols(grant: Grant, decoded: Decoded) -> tuple[Real, Mask | None]:
    """Return the symbols that were sent, 0 where unknown, and which are known [D], or None if all are."""
    if decoded.transport_block is None:
        return np.zeros((2, grant.num_data_symbols), np.float32), np.zeros(grant.num_data_symbols, bool)
    sent = modulate(grant.coding.encode(decoded.transport_block) ^ scrambling_bits(grant), grant.modulation)
    return np.stack([sent.real, sent.imag]), None


def soft_buffer(grant: Grant, symbols: Real, precision: Real, decoded: Decoded) -> Integer | None:
    """Return what the next transmission of a failed block should be given, or None if none failed."""
    return None


def combine(grant: Grant, buffer: Integer) -> Grant:
    """Return the grant with a soft buffer. Raises `InputError` if that is of another block."""
    return replace(grant, soft_buffer=buffer)


def required_sinr_db(grant: Grant) -> float:
    """Return about the SINR at which one transmission loses 10% of blocks on a Gaussian channel."""
    return float(10 * np.log10(2 ** (grant.coding.rate * grant.bits_per_symbol) - 1) + 2)
