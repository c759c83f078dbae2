"""From equalised symbols to decisions, bits and LLRs."""

import math
from typing import NamedTuple

import numpy as np

from adaf.phy.detection.slicing import decide
from adaf.phy.frame.qam import BITS_PER_SYMBOL, constellation
from adaf.phy.numerics.arrays import Complex, Integer, Real


class SoftSymbols(NamedTuple):
    """Unbiased, aligned `values` (complex64) and their error `variances` (float32), both flat.

    `doubts` is each one's chance of saying nothing of what was sent: of being lost, or on another turn.
    """

    values: Complex
    variances: Real
    doubts: Real


class Demapped(NamedTuple):
    """`symbols` [S], and `bits` and `llrs` [S × bits per symbol]."""

    symbols: Complex
    bits: Integer
    llrs: Real | None
    evm: float | None


def demap(data: SoftSymbols, modulation: str, bit_mapping: str, include_llrs: bool) -> Demapped:
    """Decide the symbols. LLRs are positive for bit 0, and exact for Gaussian errors if not in doubt."""
    shape = (data.values.size, BITS_PER_SYMBOL[modulation])
    symbols, bits = np.empty_like(data.values), np.empty(shape, np.uint8)
    llrs = np.empty(shape if include_llrs else (0, 0), np.float32)
    distance = decide(
        data.values.view(np.float32).reshape(-1, 2),
        data.variances,
        constellation(modulation, bit_mapping),
        symbols.view(np.float32).reshape(-1, 2),
        bits,
        llrs,
    )
    if include_llrs and (doubted := data.doubts > 0).any():
        # A bit's mean sign shrinks by the chance that it is random.
        signs = np.tanh(llrs[doubted].astype(np.float64) / 2) * (1 - data.doubts[doubted, None])
        llrs[doubted] = 2 * np.arctanh(signs)
    return Demapped(
        symbols,
        bits.ravel(),
        llrs.ravel() if include_llrs else None,
        math.sqrt(distance) if len(bits) else None,
    )
